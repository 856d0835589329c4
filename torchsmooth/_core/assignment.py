"""Discrete moves on the ordering of one mode: linear assignment, and moves of whole segments."""

import itertools

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchsmooth._core.runtime import CPU

_CUTS = 12  # the number of moves is cubic in this
_TIE_BREAK = 1e-7  # Neighbours among 2,048 indices then differ by a hundred rounding errors.


def assign(cost: Tensor) -> Tensor:
    """Return the ordering that minimises the total of cost[..., index, position]."""
    by_position = cost.detach().mT.cpu().double()
    # Centring leaves the optimum as it is, and the solver finds it sooner.
    by_position = by_position - by_position.mean(-2, keepdim=True)
    # Identical slices fit equally well in either order, and rounding must not choose.
    ramp = torch.linspace(0, 1, cost.shape[-1], dtype=torch.float64, device=CPU)
    size = by_position.abs().amax((-2, -1), keepdim=True)
    by_position = by_position.addcmul_(ramp.outer(ramp), size, value=-_TIE_BREAK)
    matrices = by_position.reshape(-1, *cost.shape[-2:]).numpy()
    orders = [torch.from_numpy(linear_sum_assignment(matrix)[1]) for matrix in matrices]
    return torch.stack(orders).view(cost.shape[:-1]).to(cost.device)


def rearrangements(points: Tensor, generator: torch.Generator) -> Tensor:
    """Return (n, d) permutations of the positions along a path through (d, r) CPU points.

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

    # The segments [start, middle) and [middle, stop) change places, and one may also be reversed.
    start, middle, stop = cuts[_combinations(len(cuts), 3)][..., None]
    inside = (start <= p) & (p < stop)
    leads = p < start + stop - middle
    ahead = p + middle - start
    behind = p + middle - stop
    turned = start + stop - 1 - p
    moves = [
        torch.where(inside, torch.where(leads, first, second), p)
        for first, second in ((ahead, behind), (turned, behind), (ahead, turned))
    ]
    return torch.cat([swaps, reversals, rotations, *moves])


def _combinations(count: int, size: int) -> Tensor:
    return torch.tensor([*itertools.combinations(range(count), size)], device=CPU).T
