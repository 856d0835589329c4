"""Features of pairs of vertices in an undirected graph, at a cost that grows with its edges.

Common neighbours and resource allocation (Zhou, Lü and Zhang, 2009) are exact. Longer paths are
counted by random walks from both ends (Liu and Lü, 2010), truncated as by Spielman and Teng (2013).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from torchsmooth._inputs.modes import Array

STEPS = 4  # the steps of the walk from each end of a pair
# A step from one vertex follows a limited number of edges, its reach. That is `_EDGES_FOLLOWED`
# divided by the number of vertices, within two limits. Small graphs thus get nearly exact walks.
_EDGES_FOLLOWED = 1 << 22
_LEAST_REACH = 64
_MOST_REACH = 1024
_NEGLIGIBLE_WEIGHT = 1e-5  # a normalised walk weight below this is as good as zero
_ENTRIES_AT_ONCE = 1 << 22  # bounds the temporaries


class Pairs(NamedTuple):
    """Two lists of vertices, or a column and a row of vertices that stand for all combinations."""

    first: Array
    second: Array

    def dots(self, left: csr_array, right: csr_array) -> Array:
        """Return the inner product of `left[first]` and `right[second]` for each pair."""
        if self.first.ndim == 2:
            return np.asarray((right[self.second[0]] @ left[self.first[:, 0]].T).toarray().T)
        sizes = np.diff(left.indptr)[self.first] + np.diff(right.indptr)[self.second]
        parts = (left[self.first[k]].multiply(right[self.second[k]]).sum(1) for k in runs(sizes))
        return np.concatenate([*parts])


def runs(sizes: Array) -> list[Array]:
    full = np.diff(sizes.cumsum() // _ENTRIES_AT_ONCE)
    return np.split(np.arange(len(sizes)), np.flatnonzero(full) + 1)


def adjacency(first: Array, second: Array, size: int) -> csr_array:
    """Return the adjacency matrix of the undirected graph with these edges, which may repeat."""
    ends = np.r_[first, second].astype(np.int32), np.r_[second, first].astype(np.int32)
    matrix = csr_array((np.ones(len(ends[0]), np.float32), ends), shape=(size, size))
    matrix.data[:] = 1
    return matrix


def is_among(keys: Array, known: Array) -> Array:
    """Return whether each key is in the sorted array `known`."""
    if not len(known):
        return np.zeros(keys.shape, bool)
    return np.asarray(known[np.searchsorted(known, keys).clip(max=len(known) - 1)] == keys)


def with_data(matrix: csr_array, data: Array) -> csr_array:
    return csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


class Walks:
    """Truncated random walks on a graph.

    With `two_sides`, the graph is bipartite and each pair joins the two sides, so all paths have
    odd length.
    """

    def __init__(self, graph: csr_array, two_sides: bool, steps: int = STEPS) -> None:
        self.graph = graph
        self._two_sides = two_sides
        self.degrees = np.diff(graph.indptr)
        self._shares = 1 / self.degrees.clip(min=1).astype(np.float32)
        self.walks = [*self._walks(steps)]
        self._components = connected_components(graph, directed=False)[1]
        one, two = self.walks[:2]
        returns = [
            one.multiply(one),
            two.multiply(two),
            *([] if two_sides else [one.multiply(two)]),
        ]
        self._vertices = [
            np.log1p(self.degrees, dtype=np.float32),
            self._shares * (self.degrees > 0),
            np.log1p(graph @ self.degrees * self._shares, dtype=np.float32),
            np.log(np.bincount(self._components), dtype=np.float32)[self._components],
            # The return weight after three steps measures clustering.
            *(np.sqrt(each.sum(1)) for each in returns),
        ]

    def _walks(self, steps: int) -> Iterator[csr_array]:
        """Yield powers of D^-1/2 A D^-1/2, ending walks below 1 / reach probability per edge."""
        size = len(self.degrees)
        roots = np.sqrt(self._shares)
        reach = min(max(_EDGES_FOLLOWED // size, _LEAST_REACH), _MOST_REACH)
        step = with_data(self.graph, np.repeat(roots, self.degrees) * roots[self.graph.indices])
        walk = csr_array(
            (np.ones(size, np.float32), *(np.arange(size + n, dtype=np.int32) for n in (0, 1)))
        )
        for _ in range(steps):
            chances = walk.data * np.repeat(roots, np.diff(walk.indptr)) * roots[walk.indices]
            continuing = with_data(walk, walk.data * (chances * reach >= 1)).copy()
            continuing.eliminate_zeros()
            walk = continuing @ step
            yield walk

    def common(self, pairs: Pairs) -> tuple[Array, Array]:
        """Return the number of common neighbours, and the sum of their inverse degrees."""
        graph = self.graph
        if pairs.first.ndim == 2:
            shared = with_data(graph, self._shares[graph.indices])
            return pairs.dots(graph, graph), pairs.dots(graph, shared)
        # Searching from the end with fewer neighbours bounds the cost of hubs.
        is_lower = self.degrees[pairs.first] <= self.degrees[pairs.second]
        low, high = np.where(is_lower, pairs, pairs[::-1])
        size = len(self.degrees)
        sums = np.zeros((2, len(low)), np.float32)
        edges = np.repeat(np.arange(size), self.degrees) * size + graph.indices
        ordering = high.argsort(kind="stable")  # so that the searches stay in the cache
        for run in runs(self.degrees[low[ordering]]):
            chosen = ordering[run]
            owners, middles = graph[low[chosen]].tocoo().coords
            found = is_among(high[chosen][owners] * size + middles, edges)
            for row, weights in zip(sums, (None, self._shares[middles[found]]), strict=True):
                row[chosen] = np.bincount(owners[found], weights, len(chosen))
        return sums[0], sums[1]

    def features(self, pairs: Pairs) -> Iterator[Array]:
        """Yield features that broadcast together. Without `two_sides` they are symmetric."""
        if not self._two_sides:
            count, allocation = self.common(pairs)
            yield from (
                np.log1p(count),
                np.sqrt(allocation),
                np.log1p(allocation / _NEGLIGIBLE_WEIGHT),
            )
        lengths = (3, 5, 7) if self._two_sides else (3, 4, 5, 6, 8)
        for length in (each for each in lengths if each <= 2 * len(self.walks)):
            short = self.walks[length // 2 - 1]
            long = self.walks[(length - 1) // 2]
            weights = pairs.dots(short, long)
            if length % 2:
                weights = (weights + pairs.dots(long, short)) / 2
            yield from (np.sqrt(weights), np.log1p(weights / _NEGLIGIBLE_WEIGHT))
        yield self._components[pairs.first] == self._components[pairs.second]
        for values in self._vertices:
            ends = values[pairs.first], values[pairs.second]
            yield from ends if self._two_sides else (np.minimum(*ends), np.maximum(*ends))
