"""An ordering of a sparse graph's vertices that keeps its edges short."""

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh
from torch import Tensor

from torchsmooth._core.hashing import derive_seed
from torchsmooth._inputs.modes import Array

_SHIFT = -1e-6  # just below the Laplacian's null vector, so that it can be inverted
_MOST_DENSITY = 1 / 3  # in a denser graph the rows are long enough to be compared
# The spectral ordering shortens any graph's edges, even where the hidden ordering has long ones. It
# is accepted if their mean span is below the first share of a random ordering's, and the second
# share of the rival's.
_OF_CHANCE, _OF_RIVAL = 0.5, 0.9  # chosen on simulated bands, rings, blocks and products


def shorter_order(weights: Tensor, rival: Tensor, seed: int) -> Tensor | None:
    """Return the spectral ordering on the CPU, if it shows a band and `rival` does not."""
    weights = weights.clone().fill_diagonal_(0)  # a loop spans nothing in any order
    if not 0 < weights.count_nonzero() <= _MOST_DENSITY * weights.numel():
        return None
    graph = csr_array(weights.cpu().numpy()).astype(np.float64)
    graph = graph + graph.T
    order = _spectral_order(graph, seed)
    chance = (len(order) + 1) / 3
    limit = min(_OF_CHANCE * chance, _OF_RIVAL * _mean_span(graph, rival.cpu().numpy()))
    return torch.from_numpy(order) if _mean_span(graph, order) < limit else None


def _mean_span(graph: csr_array, order: Array) -> float:
    edges = graph.tocoo()
    places = order.argsort()
    return float(np.average(np.abs(places[edges.row] - places[edges.col]), weights=edges.data))


def _spectral_order(graph: csr_array, seed: int) -> Array:
    """Sort each component by its Fiedler vector, normalised as by Shi and Malik (2000)."""
    components = connected_components(graph, directed=False)[1]
    members = np.split(components.argsort(kind="stable"), np.bincount(components).cumsum()[:-1])
    random = np.random.default_rng(derive_seed(seed, "fiedler"))
    orders = [
        own[_fiedler(graph[own][:, own], random).argsort(kind="stable")] if len(own) > 2 else own
        for own in sorted(members, key=len)
    ]
    return np.concatenate(orders)


def _fiedler(graph: csr_array, random: np.random.Generator) -> Array:
    graph = graph / graph.max()
    degrees = diags_array(graph.sum(1)).tocsc()
    start = random.normal(size=graph.shape[0])
    energies, vectors = eigsh((degrees - graph).tocsc(), 2, degrees, _SHIFT, v0=start)
    return np.asarray(vectors[:, energies.argmax()])
