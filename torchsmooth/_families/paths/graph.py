"""A 0/1 matrix as a graph: undirected if symmetric, else directed if square, else bipartite."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch

from torchsmooth._core.caching import cached_property
from torchsmooth._core.hashing import cell_folds, derive_seed
from torchsmooth._families.paths.walks import STEPS, Pairs, Walks, adjacency, is_among
from torchsmooth._inputs.modes import Array

# The edges are split into this many groups, which are removed in turn. Without one group, the graph
# is still much like the whole.
GROUPS = 10
# This is independent of the cross-validation folds, whose edges may have been removed already.
GROUP_SEED = derive_seed("paths")
# These are the numbers of non-edges drawn per edge. Uniform draws decide the ranking of most pairs,
# but in a large graph they never include the likely pairs. Draws by degree and through a common
# neighbour do.
UNIFORM = 3
BY_DEGREE = 1
_BY_WEDGE = 1


@dataclass(frozen=True, eq=False)
class Graph:
    """A graph whose `keys` are the sorted row-major indices of the ones, without loops."""

    keys: Array
    shape: tuple[int, int]
    is_undirected: bool
    steps: int = field(default=STEPS, kw_only=True)  # of the walk from each end of a pair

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

    def keys_at(self, indices: Sequence[Array]) -> Array:
        """Return the keys of a tensor's cells, given one array of indices per mode."""
        return self.keys_of(Pairs(*indices))

    def indices_of(self, keys: Array) -> list[Array]:
        return [*self.pairs_of(keys)]

    def is_loop(self, keys: Array) -> Array:
        first, second = self.pairs_of(keys)
        return np.asarray((first % self.shape[0] == second) & self.is_square)

    def mirrored(self, keys: Array) -> Array:
        return self.keys_of(Pairs(*self.pairs_of(keys)[::-1]))

    @cached_property
    def linked(self) -> Array:
        """The sorted keys of the pairs that have an edge in either direction."""
        return np.union1d(self.keys, self.mirrored(self.keys)) if self.is_directed else self.keys

    def groups(self, keys: Array) -> Array:
        """Return each pair's group, which is the same for both of its directions."""
        indices = [*map(torch.from_numpy, self.pairs_of(keys))]
        return cell_folds(indices, self.shape, GROUPS, GROUP_SEED).numpy()

    def without(self, group: int) -> Self:
        return replace(self, keys=self.keys[self.groups(self.keys) != group])

    @cached_property
    def plain(self) -> Walks:
        """The walks on a square matrix, ignoring the direction of the edges."""
        return Walks(adjacency(*self.pairs_of(self.keys), self.shape[0]), False, self.steps)

    @cached_property
    def sided(self) -> Walks:
        """The walks on the bipartite graph whose vertices are the rows and then the columns."""
        rows, columns = self.pairs_of(self.keys)
        return Walks(adjacency(rows, columns + self.shape[0], sum(self.shape)), True, self.steps)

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

    def near_pairs(self) -> tuple[Pairs, Array]:
        """Return the pairs that short walks join, and the weights of those walks."""
        rows = self.shape[0]
        if self.is_square:
            near = sum(self.plain.walks[2:3], self.plain.walks[1])
        else:
            walks = self.sided.walks
            third = walks[2] if len(walks) > 2 else walks[1] @ walks[0]
            near = third[:rows, rows:] + third[rows:, :rows].T
        near = near.tocoo()
        return Pairs(near.row.astype(np.int64), near.col), near.data

    def drawn(self, edges: int, random: np.random.Generator) -> Array:
        """Draw the keys of random pairs: uniformly, by degree, and through a common neighbour."""
        ends = [random.choice(each, BY_DEGREE * edges) for each in self.pairs_of(self.keys)]
        keys = [random.integers(math.prod(self.shape), size=UNIFORM * edges)]
        keys.append(self.keys_of(Pairs(*ends)))
        if self.is_square:
            keys.append(self.keys_of(self.wedges(edges, random)))
        return np.concatenate(keys)

    def rates(self, keys: Array) -> Array:
        """Return how often `drawn` is expected to give each pair, per edge."""
        pairs = self.pairs_of(keys)
        rates = BY_DEGREE * self.degree_products(pairs) / len(self.keys) ** 2
        rates += self.wedge_rates(pairs) if self.is_square else 0
        return np.asarray(rates + UNIFORM / math.prod(self.shape))

    def degree_products(self, pairs: Pairs) -> Array:
        rows, columns = map(np.bincount, self.pairs_of(self.keys), (None, None), self.shape)
        return np.asarray(rows[pairs.first] * columns[pairs.second])

    def wedges(self, edges: int, random: np.random.Generator) -> Pairs:
        """Draw pairs of neighbours of a vertex, which is drawn by its degree."""
        matrix = self.plain.graph
        middles = random.choice(matrix.indices, _BY_WEDGE * edges)
        starts, stops = matrix.indptr[middles], matrix.indptr[middles + 1]
        places = random.integers(starts, stops, (2, len(middles)))
        return Pairs(*matrix.indices[places].astype(np.int64))

    def wedge_rates(self, pairs: Pairs) -> Array:
        return np.asarray(_BY_WEDGE * self.plain.common(pairs)[1] / self.plain.graph.nnz)
