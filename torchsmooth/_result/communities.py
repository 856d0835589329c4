"""Clusters of a mode's indices, and an ordering that shows them, from a finished estimate.

The vertices of a sparse graph are placed by regularised spectral clustering (Qin and Rohe, 2013).
Otherwise each index is a point by its slice of the estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.cluster import hierarchy
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist, pdist

from torchsmooth._core.contraction import unfold
from torchsmooth._core.surface import Surface
from torchsmooth._core.tiles import spread_fibres
from torchsmooth._inputs.modes import Array
from torchsmooth._seriation.guesses import principal_points

_MOST_CHOSEN = 24  # clusters, unless more are asked for
_LANDMARKS = 256  # points from which a tree is grown; the others join the nearest cluster
_COMPARED_CELLS, _LEAST_FIBRES = 1 << 18, 64  # of an estimate, which has no noise to average out
_LLOYD_ROUNDS = 10
# The regularisation is a share of the mean degree. On two schools' contacts, more merges classes,
# and with less, dangling vertices dominate the leading eigenvectors. So would components below the
# second share of the largest, which are left out.
_REGULARISATION, _SMALL_COMPONENT = 0.05, 0.05
_PRECISION = 1e-3  # of the eigenvectors; more moves no vertex


@dataclass(frozen=True)
class Communities:
    """A point for each index. `graph` holds the pair counts, if the points are its eigenvectors."""

    points: Array
    graph: csr_array | None = None
    is_ranking: bool = False  # whether the points are the players' strengths

    @classmethod
    def of(
        cls,
        surface: Surface,
        edges: Array | None,
        shape: Sequence[int],
        device: torch.device,
        mode: int,
        variables: int | None,
        is_amounts: bool,
        least: int = 0,
    ) -> "Communities":
        """Embed the indices for `least` or more clusters. Amounts are compared by profile."""
        mode = surface.ties.of(mode)[0]
        graphs = (rule.pair_counts(mode) for rule in surface.graph_rules)
        graph = next((each for each in graphs if each is not None), None)
        if edges is not None:
            graph = csr_array((np.ones(len(edges)), tuple(edges.T)), tuple(shape[:2]))
        if graph is not None:
            return cls(_eigenvectors(graph, max(least, _MOST_CHOSEN)), graph)
        fibres = spread_fibres(shape, mode, max(_LEAST_FIBRES, _COMPARED_CELLS // shape[mode]))
        values = surface.on(fibres, device)
        if mode in surface.ties.skew:  # This is the estimate's Borda count.
            scores = unfold(values, mode).nanmean(1, keepdim=True).nan_to_num(0.0)
            return cls(scores.cpu().double().numpy(), is_ranking=True)
        values = values.nan_to_num(0.0)
        others = [axis for axis in range(values.ndim) if axis != variables]
        values = values / (values.abs().amax(others, True) + torch.finfo(values.dtype).tiny)
        if variables is not None:
            if not is_amounts:  # A profile needs amounts, which centring would make sum to 0.
                values = values - values.mean(others, keepdim=True)
            values = (values / values.square().mean(others, keepdim=True).sqrt()).nan_to_num(0.0)
        rows = unfold(values, mode)
        if is_amounts:
            rows = (rows / rows.sum(1, keepdim=True)).nan_to_num(0.0).clamp(min=0).sqrt()
        return cls(principal_points(rows).numpy().round(6))

    def labels(self, count: int | None = None) -> Array:
        """Return each index's cluster.

        The default count has the best modularity among those that a graph can show, or without a
        graph, the best silhouette.
        """
        if count is not None:
            return _clustered(self._for(count), count)
        counts = range(2, min(_MOST_CHOSEN, len(self.points) - 1) + 1)
        if self.graph is not None:
            most = _detectable(self.graph)
            found = [_clustered(self._for(each), each) for each in counts if each <= most]
            return max(found, key=self._modularity, default=np.zeros(len(self.points), int))
        landmarks = _landmarks(self.points)
        tree = hierarchy.linkage(pdist(landmarks), "ward") if counts else None
        cuts = (hierarchy.fcluster(tree, each, "maxclust") - 1 for each in counts)
        distances = cdist(landmarks, landmarks)
        scores = [0.0, *(_silhouette(distances, cut) for cut in cuts)]
        return _clustered(self.points, 1 + int(np.argmax(scores)))

    def order(self, smooth: Array) -> Array:
        """Return the ranking, or a graph's order along Ward's tree, or else the `smooth` one."""
        if self.graph is None:
            return self.points[:, 0].argsort(kind="stable") if self.is_ranking else smooth
        points = self._for(_MOST_CHOSEN)
        cells = _clustered(points, min(len(points), _LANDMARKS))
        centres = _centres(points, cells)
        if len(centres) < 3:
            return cells.argsort(kind="stable")
        tree = hierarchy.linkage(pdist(centres), "ward", optimal_ordering=True)
        return hierarchy.leaves_list(tree).argsort()[cells].argsort(kind="stable")

    def _for(self, count: int) -> Array:
        """Return the points for `count` clusters.

        Those of a graph are normalised, since a point's length only reflects its vertex's degree.
        """
        if self.graph is None:
            return self.points
        points = self.points[:, :count]
        return points / np.linalg.norm(points, axis=1, keepdims=True).clip(min=1e-12)

    def _modularity(self, labels: Array) -> float:
        assert self.graph is not None
        edges = self.graph.tocoo()
        shares = np.bincount(labels[edges.row], edges.data) / edges.data.sum()
        inside = np.average(labels[edges.row] == labels[edges.col], weights=edges.data)
        return float(inside - shares @ shares)


def arranged(labels: Array, order: Array) -> tuple[Array, Array]:
    """Make each cluster contiguous in the ordering, and number the clusters in that sequence."""
    middles = np.bincount(labels, order.argsort()) / np.bincount(labels)
    labels = middles.argsort(kind="stable").argsort()[labels]
    return order[labels[order].argsort(kind="stable")], labels


def _eigenvectors(graph: csr_array, count: int) -> Array:
    """Return the leading eigenvectors times their eigenvalues, which discounts the noisy ones."""
    # Otherwise a few pairs with large counts would dominate the leading eigenvectors.
    graph = graph.astype(float).sqrt()
    degrees = graph.sum(1)
    components = connected_components(graph, directed=False)[1]
    sizes = np.bincount(components)[components]
    is_large = sizes >= _SMALL_COMPONENT * sizes.max()
    scale = diags_array(is_large / np.sqrt(degrees + _REGULARISATION * degrees.mean()))
    energies, vectors = _leading(scale @ graph @ scale, count)
    return np.asarray(vectors * energies.clip(min=0))


def _detectable(graph: csr_array) -> int:
    """Count the Bethe Hessian's negative eigenvalues (Saade, Krzakala and Zdeborova, 2014).

    Modularity alone finds many communities even in a random graph, if it is sparse.
    """
    edges = (graph > 0).astype(float)
    degrees = edges.sum(1)
    branching = max(degrees @ degrees / degrees.sum() - 1, 1)
    scale = diags_array((branching - 1 + degrees).clip(min=1) ** -0.5)
    # The Hessian has a negative eigenvalue for each one above 1 of this matrix.
    energies, _ = _leading(scale @ edges @ scale * np.sqrt(branching), _MOST_CHOSEN)
    margin = len(degrees) ** (-2 / 3)  # by which the largest of the noise's fluctuates
    return int((energies > 1 + margin).sum())


def _leading(matrix: csr_array, count: int) -> tuple[Array, Array]:
    if matrix.shape[0] <= 2 * max(count, _LANDMARKS):
        energies, vectors = np.linalg.eigh(matrix.toarray())
    else:
        start = np.random.default_rng(0).normal(size=matrix.shape[0])
        energies, vectors = eigsh(matrix, count, which="LA", v0=start, tol=_PRECISION)
    return energies[::-1][:count], vectors[:, ::-1][:, :count]


def _landmarks(points: Array, least: int = 0) -> Array:
    count = max(least, _LANDMARKS)
    return points[np.random.default_rng(0).permutation(len(points))[:count]]


def _clustered(points: Array, count: int) -> Array:
    """Ward's clusters of the landmarks, refined on all points by Lloyd's algorithm."""
    if count == 1 or len(points) == 1:
        return np.zeros(len(points), np.int64)
    landmarks = _landmarks(points, 4 * count)
    labels = hierarchy.fcluster(hierarchy.linkage(pdist(landmarks), "ward"), count, "maxclust") - 1
    centres = _centres(landmarks, labels)
    for _ in range(_LLOYD_ROUNDS):
        nearest = (np.square(centres).sum(1) - 2 * points @ centres.T).argmin(1)
        previous = labels
        labels = np.unique(nearest, return_inverse=True)[1]
        if np.array_equal(labels, previous):
            break
        centres = _centres(points, labels)
    return labels


def _centres(points: Array, labels: Array) -> Array:
    members = csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    return np.asarray(members @ points / members.sum(1)[:, None])


def _silhouette(distances: Array, labels: Array) -> float:
    """Rousseeuw's (1987) mean width. A cluster of one point has the width 0."""
    members = labels[:, None] == np.arange(labels.max() + 1)
    if members.shape[1] == 1:
        return 0.0
    sums = distances @ members
    sizes = members.sum(0)
    own = sums[members] / (sizes[labels] - 1).clip(min=1)
    other = np.where(members, np.inf, sums / sizes).min(1)
    widths = (other - own) / np.maximum(own, other).clip(min=1e-12)
    return float(np.mean(widths * (sizes[labels] > 1)))
