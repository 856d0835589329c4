"""A 0/1 matrix as a graph: undirected if symmetric, else directed if square, else bipartite."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchsmooth._core.caching import cached_property
from torchsmooth._core.hashing import cell_folds, derive_seed
from torchsmooth._families.paths.walks import Pairs, Walks, adjacency, is_among
from torchsmooth._inputs.modes import Array

# The edges are split into this many groups, which are removed in turn. Without one group, the graph
# is still much like the whole.
GROUPS = 10
# This is independent of the cross-validation folds, whose edges may have been removed already.
_GROUP_SEED = derive_seed("paths")


@dataclass(frozen=True, eq=False)
class Graph:
    """A graph whose `keys` are the sorted row-major indices of the ones, without loops."""

    keys: Array
    shape: tuple[int, int]
    is_undirected: bool

    @property
    def is_square(self) -> bool:
        return self.shape[0] == self.shape[1]

    @property
    def is_directed(self) -> bool:
        return self.is_square and not self.is_undirected

    def keys_of(self, pairs: Pairs) -> Array:
        return pairs.first * self.shape[1] + pairs.second

    def pairs_of(self, keys: Array) -> Pairs:
        return Pairs(*np.divmod(keys, self.shape[1]))

    def mirrored(self, keys: Array) -> Array:
        return self.keys_of(Pairs(*self.pairs_of(keys)[::-1]))

    @cached_property
    def linked(self) -> Array:
        """The sorted keys of the pairs that have an edge in either direction."""
        return np.union1d(self.keys, self.mirrored(self.keys)) if self.is_directed else self.keys

    def groups(self, keys: Array) -> Array:
        """Return each pair's group, which is the same for both of its directions."""
        indices = [*map(torch.from_numpy, self.pairs_of(keys))]
        return cell_folds(indices, self.shape, GROUPS, _GROUP_SEED).numpy()

    def without(self, group: int) -> "Graph":
        return replace(self, keys=self.keys[self.groups(self.keys) != group])

    @cached_property
    def plain(self) -> Walks:
        """The walks on a square matrix, ignoring the direction of the edges."""
        return Walks(adjacency(*self.pairs_of(self.keys), self.shape[0]), two_sides=False)

    @cached_property
    def sided(self) -> Walks:
        """The walks on the bipartite graph whose vertices are the rows and then the columns."""
        rows, columns = self.pairs_of(self.keys)
        return Walks(adjacency(rows, columns + self.shape[0], sum(self.shape)), two_sides=True)

    def features(self, pairs: Pairs, is_returned: Array | bool = False) -> Array:
        """Return the (features, *pairs) array for pairs that have no edge in this graph.

        `is_returned` says whether a pair is reciprocated, that is, its reverse had an edge.
        """
        return np.stack(np.broadcast_arrays(*self._features(pairs, is_returned)), dtype=np.float32)

    def _features(self, pairs: Pairs, is_returned: Array | bool) -> Iterator[Array]:
        if self.is_square:
            yield from self.plain.features(pairs)
        if not self.is_undirected:
            yield from self.sided.features(Pairs(pairs.first, pairs.second + self.shape[0]))
        if self.is_directed:
            size = self.shape[0]
            both = self.sided.graph
            yield np.log1p(pairs.dots(both[:size, size:], both[size:, :size]))  # i -> k -> j
            yield np.asarray(is_returned)

    def is_returned(self, keys: Array) -> Array:
        """Return whether the graph is directed and has the reverse of each edge."""
        if not self.is_directed:
            return np.zeros(len(keys), bool)
        return is_among(self.mirrored(keys), self.keys)
