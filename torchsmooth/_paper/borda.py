"""Where each index of each sample stands: hard and soft sorts that can leave padding out.

Sorted with the rest, padding would take the middle positions and cut a gap into the function. So
a sample's own n indices are ranked alone, and the ranks are spread over all d positions.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.scores import Totals, invert


def own_indices(totals: Totals, symmetric: bool) -> list[Tensor]:
    """Return a (..., d) mask per mode that is False for padding, after the last observed slice."""
    counts = totals.counts
    if symmetric:
        counts = [torch.stack([*counts]).sum(0)] * len(counts)
    return [(count > 0).flip(-1).cumsum(-1).flip(-1) > 0 for count in counts]


def sorted_positions(
    totals: Totals, symmetric: bool, ordered: Sequence[int], precision: torch.dtype, padded: bool
) -> list[Tensor]:
    """Per mode, the (..., d) positions by Borda count."""
    orders = totals.orders(symmetric, ordered, precision)
    if not padded:
        return [invert(order) for order in orders]
    return [
        _spread((own.gather(-1, order).cumsum(-1) - 1).gather(-1, invert(order)), own)
        for order, own in zip(orders, own_indices(totals, symmetric), strict=True)
    ]


def sorting_scores(scores: Tensor, own: Tensor, temperature: float) -> Tensor:
    """(..., d, d) log scores whose best assignment sorts the own indices and fixes the padding."""
    steps = torch.arange(scores.shape[-1], device=scores.device)
    ramp = standardised(steps.to(scores.dtype), own)
    products = standardised(scores, own)[..., None] * ramp[..., None, :] / temperature
    allowed = (own[..., None] & own[..., None, :]) | (steps[:, None] == steps)
    return products.masked_fill(~allowed, -math.inf)


def placing_scores(costs: Tensor, temperature: float) -> Tensor:
    """Return log scores for (..., d, d) costs. For collinear slices they equal `sorting_scores`."""
    costs = costs - costs.mean(-1, keepdim=True)
    costs = costs - costs.mean(-2, keepdim=True)
    return -costs * (costs.square().mean((-2, -1), keepdim=True) + 1e-12).rsqrt() / temperature


def spread_plan(plan: Tensor, own: Tensor) -> Tensor:
    """A soft permutation's weights, moved from ranks to positions."""
    positions = _spread(torch.arange(own.shape[-1], device=own.device), own)
    return torch.zeros_like(plan).scatter_add(-1, positions[..., None, :].expand_as(plan), plan)


def standardised(x: Tensor, own: Tensor) -> Tensor:
    """Standardise along the last axis over the `own` indices, and set the others to 0."""
    count = own.sum(-1, keepdim=True).clamp(min=1)
    centred = (x - (x * own).sum(-1, keepdim=True) / count) * own
    return centred * (centred.square().sum(-1, keepdim=True) / count + 1e-12).rsqrt()


def _spread(ranks: Tensor, own: Tensor) -> Tensor:
    """The position that holds the quantile (rank + 1/2) / n."""
    size = own.shape[-1]
    count = own.sum(-1, keepdim=True).clamp(min=1)
    return ((2 * ranks + 1) * size // (2 * count)).clamp(0, size - 1)
