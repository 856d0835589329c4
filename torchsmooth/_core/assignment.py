"""Discrete moves on one mode's order: linear assignment, and the moves that it cannot make."""

import itertools

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchsmooth._core.runtime import CPU
from torchsmooth._core.scores import invert

_CUTS = 12  # the number of moves is cubic in this


def assign(cost: Tensor) -> Tensor:
    """The order that minimises the total of cost[..., index, position]."""
    by_position = cost.detach().mT.cpu().double()
    by_position = by_position - by_position.mean(-2, keepdim=True)  # the same optimum, found sooner
    matrices = by_position.reshape(-1, *cost.shape[-2:]).numpy()
    orders = [torch.from_numpy(linear_sum_assignment(matrix)[1]) for matrix in matrices]
    return torch.stack(orders).view(cost.shape[:-1]).to(cost.device)


def curve_fit(
    points: Tensor, basis: Tensor, orders: Tensor, weights: Tensor | None = None
) -> Tensor:
    """For each of (n, d) orders, how much of the (d, r) points an orthonormal basis explains."""
    chunks = orders.split(max(1, (1 << 22) // max(points.numel(), basis.numel())))
    if weights is None:
        explained = torch.cat([(basis.T @ points[chunk]).square().sum((1, 2)) for chunk in chunks])
    else:
        points = points * weights.sqrt()[:, None]
        explained = torch.cat(
            [_explained(points[c], basis * weights.sqrt()[c, None]) for c in chunks]
        )
    # Mirrored orders fit equally well, and rounding must not be what picks one.
    return (explained / points.square().sum().clamp(min=1e-300) * 1e7).round()


def _explained(points: Tensor, designs: Tensor) -> Tensor:
    gram = designs.mT @ designs
    gram.diagonal(dim1=1, dim2=2).add_(1e-9)
    root = torch.linalg.cholesky_ex(gram).L
    return (
        torch.linalg.solve_triangular(root, designs.mT @ points, upper=False).square().sum((1, 2))
    )


def insertions(order: Tensor, indices: Tensor) -> Tensor:
    """Every order that differs from this one only in where one of the indices stands."""
    p = torch.arange(len(order), device=CPU)
    old, new = invert(order)[indices, None, None], p[:, None]
    sources = p + ((old <= p) & (p < new)).long() - ((new < p) & (p <= old)).long()
    return order[torch.where(p == new, old, sources).flatten(0, 1)]


def rearrangements(points: Tensor, generator: torch.Generator) -> Tensor:
    """(n, d) shuffles of the positions of a path through (d, r) points, all on the CPU.

    They swap two points, reverse a segment, move a segment, or rotate the whole. A long path
    is cut only at its longest steps and at a few random places.
    """
    size = len(points)
    steps = points.diff(dim=0).square().sum(1)
    steps[torch.randperm(size - 1, generator=generator, device=CPU)[: _CUTS // 4]] = torch.inf
    inner = steps.argsort(descending=True, stable=True)[: _CUTS - 2].sort().values + 1
    cuts = torch.cat([inner.new_zeros(1), inner, inner.new_full((1,), size)])
    p = torch.arange(size, device=CPU)

    start, stop = cuts[_combinations(len(cuts), 2)][..., None]
    reversals = torch.where((start <= p) & (p < stop), start + stop - 1 - p, p)
    swaps = torch.where((p == start) | (p == stop - 1), reversals, p)
    rotations = (p + torch.cat([inner, p[1 :: 1 + size // 64]])[:, None]) % size

    # The segments [start, middle) and [middle, stop) change places; one may also turn round.
    start, middle, stop = cuts[_combinations(len(cuts), 3)][..., None]
    inside, leads = (start <= p) & (p < stop), p < start + stop - middle
    ahead, behind, turned = p + middle - start, p + middle - stop, start + stop - 1 - p
    moves = [
        torch.where(inside, torch.where(leads, first, second), p)
        for first, second in ((ahead, behind), (turned, behind), (ahead, turned))
    ]
    return torch.cat([swaps, reversals, rotations, *moves])


def _combinations(count: int, size: int) -> Tensor:
    return torch.tensor([*itertools.combinations(range(count), size)], device=CPU).T
