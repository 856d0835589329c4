"""Heuristic orderings of points along a curve, such as the slices of a smooth tensor."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from torch import Tensor

from torchsmooth._core.assignment import assign
from torchsmooth._core.runtime import CPU, widest_float
from torchsmooth._core.scores import invert, stable_order
from torchsmooth._core.solve import solve_factored
from torchsmooth._core.spectrum import iterated, leading

RANK = 12  # coordinates per slice; a smooth curve needs few, and the rest is noise
# Optimal leaf ordering and assignment take cubic time.
_LONGEST_PATH = 600
_LONGEST_ASSIGNMENT = 256
# Along a curve, a step of inverse iteration leaves a quarter of the Fiedler vector's error.
_INVERSE_STEPS = 6
_SHIFT = 1e-5  # It keeps the Laplacian of a graph that falls apart definite.


def principal_points(rows: Tensor, unit: Tensor | float = 1.0) -> Tensor:
    """Return the leading principal coordinates of `rows / unit`, on the CPU."""
    rows = rows / unit
    rows -= rows.mean(0)
    if rows.shape[1] <= rows.shape[0]:
        return rows.cpu().double() @ leading((rows.T @ rows).cpu().double())[1][:, :RANK]
    energies, vectors = leading((rows @ rows.T).cpu().double())
    return (vectors * energies.sqrt())[:, :RANK]


def seriate(points: Tensor, basis: Tensor) -> Tensor:
    """Return (n, d) orderings of the points, ranked by how well an orthonormal basis fits them."""
    size = len(points)
    points = points - points.mean(0)
    # A block-wise basis fits the blocks equally well in any sequence. Adding as many cosines
    # favours a continuous curve.
    steps = torch.arange(size, dtype=basis.dtype, device=CPU)
    cosines = torch.outer(steps + 0.5, steps[: basis.shape[1]] * math.pi / size).cos()
    basis = torch.cat([basis, cosines / cosines.norm(dim=0)], 1) / math.sqrt(2)
    orders = _refined(points, basis, torch.stack(guessed_orders(points)))
    return orders[_curve_fit(points, basis, orders).argsort(descending=True, stable=True)]


def guessed_orders(points: Tensor) -> list[Tensor]:
    """Return orderings by the first coordinate, by neighbour graphs, and by a dendrogram."""
    size = len(points)
    guesses = [stable_order(points[:, 0])]
    if size > 3 and (points != points[0]).any():
        neighbours = sorted({min(n, size - 1) for n in (3, 2 + size // 25, 2 + size // 8)})
        guesses += graph_orders(points, neighbours, invert(guesses[0]))
        if size <= _LONGEST_PATH:
            tree = hierarchy.linkage(pdist(points.numpy()), "average", optimal_ordering=True)
            guesses.append(torch.from_numpy(hierarchy.leaves_list(tree)).long())
    return guesses


def graph_orders(points: Tensor, neighbours: Sequence[int], ranks: Tensor) -> Tensor:
    """Return two spectral orderings of (..., d, r) points for each number of neighbours.

    One sorts the Fiedler vector, which suits an open curve. The other sorts the angle between two
    eigenvectors, which suits a closed curve. The (..., d) `ranks` are as in `iterated`.
    """
    distances = torch.cdist(points, points).square()
    nearest = distances.topk(max(neighbours) + 1, largest=False).values
    bandwidths = torch.stack([nearest[..., count] for count in neighbours], -2)[..., None]
    distances = distances[..., None, :, :]
    bandwidths = bandwidths.maximum(1e-9 * distances.amax((-2, -1), keepdim=True) + 1e-30).sqrt()
    affinity = (-distances / (bandwidths * bandwidths.mT)).clamp_(min=-20).exp_()
    affinity = affinity.to(widest_float(points.device))
    degrees = affinity.sum(-1, keepdim=True)
    # Adding this product moves the constant vector from the bottom of the spectrum to its top.
    trivial = degrees * degrees.mT / degrees.sum(-2, keepdim=True)
    scale = degrees.rsqrt()
    laplacian = trivial.sub_(affinity).mul_(scale).mul_(scale.mT)
    laplacian.diagonal(dim1=-2, dim2=-1).add_(1 + _SHIFT)
    inverse = partial(solve_factored, torch.linalg.cholesky_ex(laplacian).L)
    vectors = iterated(inverse, ranks[..., None, :].expand(scale.shape[:-1]), 2, _INVERSE_STEPS)
    fiedler, second = (vectors * scale).unbind(-1)
    keys = torch.stack([fiedler, torch.atan2(second, fiedler)], -2)
    return stable_order(keys.flatten(-3, -2), precision=points.dtype)


def _refined(points: Tensor, basis: Tensor, orders: Tensor) -> Tensor:
    """Take the best cyclic shift of each ordering, then alternate curve fits and assignments."""
    size = len(points)
    positions = torch.arange(len(points), device=CPU)
    rotations = orders[:, (positions + positions[:: 1 + size // 200, None]) % size]
    best = _curve_fit(points, basis, rotations.flatten(0, 1)).view(len(orders), -1).argmax(1)
    orders = rotations.take_along_dim(best[:, None, None], 1)[:, 0]
    for _ in range(3 if size <= _LONGEST_ASSIGNMENT else 0):
        orders = assign(-points @ (basis @ (basis.T @ points[orders])).mT)
    return orders


def _curve_fit(points: Tensor, basis: Tensor, orders: Tensor) -> Tensor:
    """Return how much of the (d, r) points an orthonormal basis explains under each ordering."""
    chunks = orders.split(max(1, (1 << 22) // max(points.numel(), basis.numel())))
    explained = torch.cat([(basis.T @ points[chunk]).square().sum((1, 2)) for chunk in chunks])
    # An ordering and its reverse fit equally well, and rounding errors must not choose between
    # them.
    return (explained / points.square().sum().clamp(min=1e-300) * 1e7).round()
