"""Borda count (Lee and Wang, section 5.2): sort each mode by its slices' means, then regress.

    score(i) = the mean of the observed cells whose index in this mode is i

The rest of this file serves the layers. It sorts softly, and leaves padding out: a sample's own n
indices are ranked alone, and the ranks are spread over all d positions.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.scores import Totals, invert, or_one, stable_order
from torchsmooth._core.ties import Ties


def slice_means(totals: Totals, ties: Ties) -> list[Tensor]:
    """Return the mean of each slice's observed cells, or the overall mean if it has none.

    Tied modes pool their slices. The second of a skew pair holds the opponents' values.
    """
    mean = totals.mean[..., None]
    sums = list(totals.sums)
    if ties.skew:
        second = ties.skew[1]
        sums[second] = 2 * mean * totals.counts[second] - sums[second]
    sums, counts = ties.pooled(sums), ties.pooled(totals.counts)
    scores = list(sums)
    for mode, *_ in ties.classes(len(sums)):
        scores[mode] = torch.where(counts[mode] > 0, sums[mode] / or_one(counts[mode]), mean)
    return ties.shared(scores)


def borda_orders(
    totals: Totals, ties: Ties, ordered: Sequence[int], precision: torch.dtype
) -> list[Tensor]:
    """Sort each mode's indices by ascending score. The modes in `ordered` stay as they are."""
    size = totals.mean_square.detach().sqrt()[..., None]
    return [
        torch.arange(scores.shape[-1], device=scores.device).expand(scores.shape)
        if mode in ordered
        else stable_order(scores.detach(), size, precision)
        for mode, scores in enumerate(slice_means(totals, ties))
    ]


def own_indices(totals: Totals, ties: Ties) -> list[Tensor]:
    """Return a (..., d) mask per mode that is False for padding, after the last observed slice."""
    counts = ties.pooled(totals.counts)
    return [(count > 0).flip(-1).cumsum(-1).flip(-1) > 0 for count in counts]


def sorted_positions(
    totals: Totals, ties: Ties, ordered: Sequence[int], precision: torch.dtype, padded: bool
) -> list[Tensor]:
    """Per mode, the (..., d) positions by Borda count."""
    orders = borda_orders(totals, ties, ordered, precision)
    if not padded:
        return [invert(order) for order in orders]
    return [
        _spread((own.gather(-1, order).cumsum(-1) - 1).gather(-1, invert(order)), own)
        for order, own in zip(orders, own_indices(totals, ties), strict=True)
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
