"""A symmetric tensor of 3 or 4 modes as a hypergraph, whose edges are its cells above zero.

A group of vertices is likely to be an edge if its pairs already lie in other edges (Benson and
others, 2018). A group's own edge is subtracted from every count, so all edges can be training
examples at once.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse import csr_array

from torchsmooth._core.caching import cached_property
from torchsmooth._families.paths.walks import Pairs, runs, with_data
from torchsmooth._inputs.entries import cell_keys
from torchsmooth._inputs.modes import Array

# Paths follow only this many of a vertex's strongest neighbours, which bounds the cost of hubs.
_STRONGEST = 128
_NEGLIGIBLE_WEIGHT = 1e-4  # a normalised walk weight below this is as good as zero
# These are the shares of four ways to draw a random group: uniformly, by degree, as a face plus any
# vertex, and as a face plus a neighbour. In a large hypergraph, only the last finds the likely
# groups.
_SHARES = np.array([1, 1, 1, 5]) / 8


class Hypergraph:
    """A hypergraph whose `edges` are sorted rows of distinct vertices.

    A *face* is an edge without one of its vertices.
    """

    def __init__(self, edges: Array, values: Array, size: int) -> None:
        self.edges = edges
        self.values = values
        self.size = size
        self.order = order = edges.shape[1]
        self._pairs = np.array([*itertools.combinations(range(order), 2)]).T
        self._face_modes = np.array([np.delete(np.arange(order), n) for n in range(order)])
        self.counts = self._pair_sums(np.ones(len(edges), np.float32))
        self._strengths = self._pair_sums(values) if (values != 1).any() else None
        self._degrees = np.bincount(edges.ravel(), minlength=size).astype(np.float32)
        self._face_keys, faces = np.unique(self._keys(edges), return_inverse=True)
        # Row f marks each vertex that completes face f with the number of that edge, counted from
        # 1.
        numbers = np.arange(1, len(edges) + 1).repeat(order)
        self._links = csr_array(
            (numbers, (faces.ravel(), edges.ravel())), shape=(len(self._face_keys) + 1, size)
        )

    def edge_numbers(self, groups: Array) -> Array:
        """Return the row of `edges` for each sorted group, or -1 if it is not an edge."""
        return _entries(self._links, self._faces(groups)[:, 0], groups[:, 0]) - 1

    def features(self, groups: Array) -> Array:
        """Return the (features, groups) array, leaving out each group's own edge."""
        return np.vstack([*self._features(groups)], dtype=np.float32)

    def drawn(self, count: int, random: np.random.Generator) -> Array:
        """Draw about `count` sorted random groups, with the probabilities that `rates` gives."""
        uniform, by_degree, anywhere, nearby = (count * _SHARES).round().astype(int)
        members = self.edges.ravel()  # each vertex appears in proportion to its degree
        faces = random.permuted(random.choice(self.edges, anywhere + nearby), axis=1)[:, 1:]
        added = [random.choice(members, anywhere), self._neighbours(faces[anywhere:, 0], random)]
        parts = [
            random.integers(self.size, size=(uniform, self.order)),
            random.choice(members, (by_degree, self.order)),
            np.c_[faces, np.concatenate(added)],
        ]
        groups = np.sort(np.vstack(parts), 1)
        return groups[np.diff(groups).all(1)]

    def rates(self, groups: Array) -> Array:
        """Return the probability of each sorted group in one draw, as if it were not an edge."""
        own = (self.edge_numbers(groups) >= 0)[:, None]
        degrees = self._degrees[groups].astype(float) - own
        chances = degrees / self.edges.size
        orders = math.factorial(self.order)
        faces = (np.diff(self._links.indptr)[self._faces(groups)] - own) / self.edges.size
        counts = np.zeros((len(groups), self.order, self.order))
        counts[:, *self._pairs] = _entries(self.counts, *self._ends(groups)).T - own
        steps = (counts + counts.swapaxes(1, 2)) / degrees.clip(min=1)[..., None]
        parts = [
            np.full(len(groups), orders / float(self.size) ** self.order),
            orders * chances.prod(1),
            (faces * chances).sum(1),
            (faces * steps.sum(1)).sum(1) / (self.order - 1) ** 2,
        ]
        return _SHARES @ parts

    def closures(self) -> Iterator[tuple[Array, Array]]:
        """Yield chunks of the groups that join a face to a common neighbour, with scores."""
        faces = distinct_rows(
            self.edges[:, self._face_modes].reshape(-1, self.order - 1), self.size
        )[0]
        near = with_data(self._strongest, np.log1p(self._strongest.data))
        for run in runs(np.diff(near.indptr)[faces].sum(1)):
            common = near[faces[run, 0]]
            for column in faces[run, 1:].T:
                common = common.multiply(near[column])
            found = common.tocoo()
            yield np.sort(np.c_[faces[run][found.row], found.col], 1), found.data

    def _features(self, groups: Array) -> Iterator[Array]:
        """Yield the features, sorted over the vertices, pairs or faces so as to be symmetric."""
        numbers = self.edge_numbers(groups)
        own = (numbers >= 0).astype(np.float32)
        first, second = self._pairs
        degrees = self._degrees[groups.T] - own
        counts = _entries(self.counts, *self._ends(groups)) - own
        roots = np.sqrt(degrees.clip(min=1))
        # A pair that lies in no other edge is adjacent only through this one.
        alone = np.zeros((self.order, self.order, len(groups)), np.float32)
        alone[first, second] = alone[second, first] = own * (counts == 0)
        neighbours = np.diff(self.counts.indptr)[groups.T] - alone.sum(1)
        for values in (degrees, neighbours, counts):
            yield np.log1p(np.sort(values, 0))
        yield np.sort(counts, 0) > 0
        yield np.sort(counts / roots[first] / roots[second], 0) ** 0.5
        walks = self._outside_walks(groups) / (roots[first] * roots[second])
        yield np.log1p(np.sort(walks, 0) / _NEGLIGIBLE_WEIGHT)
        yield np.sort(walks, 0) ** 0.5
        yield from self._completions(groups, own)
        if self._strengths is not None:
            strengths = _entries(self._strengths, *self._ends(groups)) - own * self.values[numbers]
            yield np.log1p(np.sort(strengths, 0).clip(min=0))

    def _outside_walks(self, groups: Array) -> Array:
        """Return each pair's weight of two-step walks through a vertex outside the group."""
        ends = self._ends(groups)
        keys, copies = np.unique(ends.first * self.size + ends.second, return_inverse=True)
        steps = self._steps
        walks = Pairs(*np.divmod(keys, self.size)).dots(steps, steps)[copies.ravel()]
        walks = walks.reshape(ends.first.shape)
        inside = np.zeros((self.order, self.order, len(groups)), np.float32)
        first, second = self._pairs
        inside[first, second] = _entries(steps, *ends)
        inside[second, first] = _entries(steps, *ends[::-1])
        outside = walks - (inside[first] * inside[second]).sum(1)
        return np.where(outside > 1e-5 * walks, outside, 0)  # anything less is a rounding error

    def _completions(self, groups: Array, own: Array) -> Iterator[Array]:
        """Yield how many other vertices complete two of a group's faces, three, and so on."""
        faces = self._faces(groups)
        links = self._links
        sizes = np.diff(links.indptr)[faces]
        marks = with_data(links, np.ones(links.nnz, np.int8))
        tallies = np.zeros((len(groups), self.order + 1), np.float32)
        (shared,) = np.nonzero((sizes > 0).sum(1) > 1)
        for run in runs(sizes[shared].sum(1)):
            rows = shared[run]
            starts = np.arange(len(rows) + 1) * self.order
            chosen = (np.ones(starts[-1], np.int8), faces[rows].ravel(), starts)
            found = (csr_array(chosen, shape=(len(rows), marks.shape[0])) @ marks).tocoo()
            places = found.row * (self.order + 1) + found.data
            tallies[rows] = np.bincount(places, minlength=tallies[rows].size).reshape(
                -1, self.order + 1
            )
        sizes = np.sort(sizes.T - own, 0)
        yield np.log1p(tallies[:, 2:].T)
        yield tallies[:, 2:].T / sizes[-2].clip(min=1)
        if self.order > 3:  # with three modes, the faces are just the pairs
            yield np.log1p(sizes)

    @cached_property
    def _strongest(self) -> csr_array:
        counts = self.counts
        rows = np.arange(self.size).repeat(np.diff(counts.indptr))
        ranks = np.lexsort((-counts.data, rows)).argsort() - counts.indptr[rows]
        kept = with_data(counts, counts.data * (ranks < _STRONGEST)).copy()
        kept.eliminate_zeros()
        return kept

    @cached_property
    def _steps(self) -> csr_array:
        """The pair counts, each divided by the square root of its target vertex's degree."""
        near = self._strongest
        return with_data(near, near.data / np.sqrt(self._degrees[near.indices]))

    def _neighbours(self, vertices: Array, random: np.random.Generator) -> Array:
        """Draw a neighbour for each vertex, in proportion to the edges that the two share."""
        totals = np.r_[0, self.counts.data.cumsum(dtype=np.int64)]
        starts = totals[self.counts.indptr]
        tickets = random.integers(starts[vertices], starts[vertices + 1])
        return self.counts.indices[np.searchsorted(totals, tickets, "right") - 1]

    def _pair_sums(self, values: Array) -> csr_array:
        first, second = (each.ravel() for each in self._ends(self.edges))
        entries = np.tile(values, self._pairs.shape[1])
        upper = csr_array((entries, (first, second)), shape=(self.size, self.size))
        return (upper + upper.T).tocsr()

    def _ends(self, groups: Array) -> Pairs:
        """Return the two vertices of each pair in each group, as (pairs, groups) arrays."""
        return Pairs(*groups.T[self._pairs])

    def _keys(self, groups: Array) -> Array:
        """Return the (groups, order) keys of the faces that leave out each vertex in turn."""
        return groups[:, self._face_modes] @ self.size ** np.arange(self.order - 1)[::-1]

    def _faces(self, groups: Array) -> Array:
        """Return each face's row of `_links`. The last row stands for all faces in no edge."""
        keys = self._keys(groups)
        known = self._face_keys
        places = np.searchsorted(known, keys)
        return np.where(known[places.clip(max=len(known) - 1)] == keys, places, len(known))


def _entries(matrix: csr_array, rows: Array, columns: Array) -> Array:
    if not rows.size:
        return np.zeros(rows.shape, matrix.dtype)
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def distinct_rows(groups: Array, size: int) -> tuple[Array, Array]:
    """Return the distinct rows of integers below `size`, and each row's index among them."""
    keys = cell_keys(torch.from_numpy(groups), [size] * groups.shape[1]).numpy()
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    return groups[first], copies
