"""A tensor with a pair of modes for vertices, and further modes, as a graph in layers.

A pair has the paths within its layer, the paths in the union of all layers, and its own edges in
the other layers. The layers' matrices are stacked, so a key's row is layer * rows + vertex.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array

from torchsmooth._core.caching import cached_property
from torchsmooth._core.hashing import cell_folds
from torchsmooth._families.paths.graph import BY_DEGREE, GROUP_SEED, GROUPS, UNIFORM, Graph
from torchsmooth._families.paths.item_regression import ItemRegression
from torchsmooth._families.paths.walks import Pairs, is_among
from torchsmooth._inputs.modes import Array

# Within a layer, longer paths are left to the union. Where that has a regression of its columns,
# they add nothing there either.
_FEW_STEPS = 2
_SLIGHT_SCORE = 0.01  # Above it, a regression's score also counts by its logarithm.
_BY_UNION = 2  # non-edges drawn per edge among the pairs that some other layer links


@dataclass(frozen=True, eq=False)
class Layers(Graph):
    modes: tuple[int, ...]  # the tensor's two modes of vertices, and then the others
    sizes: tuple[int, ...]  # of those others, whose combinations are the layers

    def keys_at(self, indices: Sequence[Array]) -> Array:
        first, second, *others = (indices[mode] for mode in self.modes)
        return self._keys(np.ravel_multi_index(others, self.sizes), Pairs(first, second))

    def indices_of(self, keys: Array) -> list[Array]:
        layers, pairs = self._split(self.pairs_of(keys))
        indices = [*pairs, *np.unravel_index(layers, self.sizes)]
        return [indices[self.modes.index(mode)] for mode in range(len(indices))]

    def _keys(self, layers: Array, pairs: Pairs) -> Array:
        return self.keys_of(Pairs(layers * self.shape[0] + pairs.first, pairs.second))

    def _split(self, stacked: Pairs) -> tuple[Array, Pairs]:
        layers, first = np.divmod(stacked.first, self.shape[0])
        return layers, Pairs(first, stacked.second)

    @property
    def layers(self) -> int:
        return math.prod(self.sizes)

    def mirrored(self, keys: Array) -> Array:
        layers, pairs = self._split(self.pairs_of(keys))
        return self._keys(layers, Pairs(*pairs[::-1]))

    def groups(self, keys: Array) -> Array:
        """A pair's edges in different layers go separately, as they do when they are missed."""
        layers, pairs = self._split(self.pairs_of(keys))
        indices = [*map(torch.from_numpy, (*pairs, layers))]
        return cell_folds(indices, (*self.shape, 0), GROUPS, GROUP_SEED).numpy()

    @cached_property
    def _edges(self) -> tuple[Array, Pairs]:
        return self._split(self.pairs_of(self.keys))

    @cached_property
    def _edge_counts(self) -> Array:
        return np.bincount(self._edges[0], minlength=self.layers)

    @cached_property
    def union(self) -> Graph:
        keys = np.unique(self.keys_of(self._edges[1]))
        steps = self.steps if self.is_undirected else _FEW_STEPS
        return Graph(keys, self.shape, self.is_undirected, steps=steps)

    @cached_property
    def _vertices(self) -> list[Array]:
        """For the rows and for the columns, layer * size + index of those that have an edge."""
        layers, pairs = self._edges
        sides = [layers * size + index for size, index in zip(self.shape, pairs, strict=True)]
        return [np.union1d(*sides)] * 2 if self.is_square else [*map(np.unique, sides)]

    @cached_property
    def within(self) -> Graph:
        """All layers side by side, with only the vertices that have an edge, and a few to spare."""
        rows, columns = (len(each) + 2 for each in self._vertices)
        columns += rows == columns and not self.is_square
        first, second = self._numbered(*self._edges)
        keys = np.sort(first * columns + second)
        return Graph(keys, (rows, columns), self.is_undirected, steps=_FEW_STEPS)

    def _numbered(self, layers: Array, pairs: Pairs) -> Pairs:
        """Return the vertices in `within`. Each end that has no edge in its layer is a spare."""
        numbers = []
        for side, known in enumerate(self._vertices):
            vertices = layers * self.shape[side] + pairs[side]
            spare = len(known) + side
            numbers.append(np.where(is_among(vertices, known), known.searchsorted(vertices), spare))
        return Pairs(*numbers)

    def from_within(self, pairs: Pairs) -> Array:
        """Return the keys of those pairs of `within` whose two ends lie in one layer."""
        is_real = (pairs.first < len(self._vertices[0])) & (pairs.second < len(self._vertices[1]))
        (layers, first), (others, second) = (
            np.divmod(known[index[is_real]], size)
            for known, index, size in zip(self._vertices, pairs, self.shape, strict=True)
        )
        return self._keys(layers, Pairs(first, second))[layers == others]

    @cached_property
    def _memberships(self) -> tuple[csr_array, csr_array]:
        """Which layers have each edge of the union; and how often a layer has another's edges."""
        layers, pairs = self._edges
        rows = self.union.keys.searchsorted(self.keys_of(pairs))
        ones = np.ones(len(rows), np.float32)
        members = csr_array((ones, (rows, layers)), (len(self.union.keys), self.layers))
        overlaps = (members.T @ members).tocsr()
        overlaps.data /= self._edge_counts[overlaps.indices] + 1
        return members, overlaps

    @cached_property
    def _strengths(self) -> list[Array]:
        """The logarithms of each row's and each column's edges in all layers together."""
        counts = map(np.bincount, self._edges[1], (None, None), self.shape)
        return [np.log1p(each, dtype=np.float32) for each in counts]

    def features(self, pairs: Pairs, is_returned: Array | bool = False) -> Array:
        layers, plain = self._split(pairs)
        return self._joined(layers, plain, is_returned, self._of_union(plain))

    def box_features(self, pairs: Pairs, layers: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each layer's keys and features, for a column and a row of vertices."""
        shared = self._of_union(pairs)
        for layer in layers:
            yield self._keys(layer, pairs), self._joined(layer, pairs, False, shared)

    def _of_union(self, pairs: Pairs) -> Array:
        keys = self.keys_of(pairs)
        is_returned = self.union.is_returned(keys.ravel()).reshape(keys.shape)
        features = self.union.features(pairs, is_returned)
        if self.is_undirected:
            return features
        scores = self._regression.at(pairs)
        return np.concatenate([features, [scores, np.arcsinh(scores / _SLIGHT_SCORE)]])

    @cached_property
    def _regression(self) -> ItemRegression:
        ones = np.ones(len(self.union.keys), np.float32)
        return ItemRegression(csr_array((ones, self.pairs_of(self.union.keys)), self.shape))

    def _joined(
        self, layers: Array, pairs: Pairs, is_returned: Array | bool, of_union: Array
    ) -> Array:
        inner = self.within.features(self._numbered(layers, pairs), is_returned)
        across = np.broadcast_arrays(*self._across(layers, pairs))
        return np.concatenate([inner, of_union, across], dtype=np.float32)

    def _across(self, layers: Array, pairs: Pairs) -> Iterator[Array]:
        keys = self.keys_of(pairs)
        members, overlaps = self._memberships
        is_linked = is_among(keys, self.union.keys)
        rows = self.union.keys.searchsorted(keys[is_linked])
        counts, support = np.zeros((2, *keys.shape), np.float32)
        counts[is_linked] = np.diff(members.indptr)[rows]
        own_layers = np.broadcast_to(layers, keys.shape)[is_linked]
        support[is_linked] = Pairs(rows, own_layers).dots(members, overlaps)
        yield from (is_linked, np.log1p(counts), np.sqrt(support))
        yield np.log1p(self._edge_counts[layers])
        ends = [each[index] for each, index in zip(self._strengths, pairs, strict=True)]
        yield from (np.minimum(*ends), np.maximum(*ends)) if self.is_undirected else ends

    def drawn(self, edges: int, random: np.random.Generator) -> Array:
        """Draw keys uniformly; by degree or a common neighbour in a layer; and from the union."""
        layers, pairs = self._edges
        keys = [random.integers(self.layers * math.prod(self.shape), size=UNIFORM * edges)]
        one = random.integers(len(layers), size=BY_DEGREE * edges)
        other = layers.searchsorted(layers[one]) + random.integers(self._edge_counts[layers[one]])
        keys.append(self._keys(layers[one], Pairs(pairs.first[one], pairs.second[other])))
        linked = self.pairs_of(random.choice(self.union.keys, _BY_UNION * edges))
        keys.append(self._keys(random.choice(layers, _BY_UNION * edges), linked))
        if self.is_square:
            keys.append(self.from_within(self.within.wedges(edges, random)))
        return np.concatenate(keys)

    def rates(self, keys: Array) -> Array:
        layers, pairs = self._split(self.pairs_of(keys))
        within = self.within
        inner = self._numbered(layers, pairs)
        sizes = self._edge_counts[layers]
        rates = BY_DEGREE * within.degree_products(inner) / len(self.keys) / sizes.clip(min=1)
        is_linked = is_among(self.keys_of(pairs), self.union.keys)
        rates += _BY_UNION * is_linked * sizes / len(self.keys) / len(self.union.keys)
        rates += within.wedge_rates(inner) if self.is_square else 0
        return np.asarray(rates + UNIFORM / self.layers / math.prod(self.shape))
