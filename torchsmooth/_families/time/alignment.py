"""Group series that are correlated, and shift those that lag so that they line up."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from torch import Tensor
from torch.nn.functional import normalize

from torchsmooth._families.time.spectral import grouped
from torchsmooth._families.time.structure import Structure

# The lags of this many series are learned together. The cost per cell grows with this number.
GROUP = 96
STEPS_PER_SERIES = 4  # A group needs this many time steps per series to estimate its coherences.
_POWER_STEPS = 12  # an axis that converges more slowly is hardly better than the next
_LONGEST_DELAY = 48
_COMPARED_STEPS = 4096
# A correlation must exceed this many standard errors, since thousands of them are tested.
_SIGNIFICANT_Z = 5.0
_LAG_MARGIN = 1.3  # a lagged correlation must exceed the unlagged one by this factor


class Alignment(NamedTuple):
    order: Tensor  # the ordering of the series, group by group
    delays: Tensor
    groups: int

    @classmethod
    def of(cls, fit: Structure) -> "Alignment":
        filled = (fit.values - fit.regular).where(fit.weights > 0, fit.wandering)
        count = filled.shape[1]
        steps = int(fit.weights.count_nonzero()) // count
        groups = -(-count // max(1, min(GROUP, steps // STEPS_PER_SERIES)))
        order = grouped_order(filled, groups)
        return cls(order, delays(grouped(filled[:, order], groups)).flatten(), groups)


def grouped_order(series: Tensor, groups: int) -> Tensor:
    """Return an ordering of the (times, series) columns that puts them in equal groups.

    The last entries are repeats that fill up the last group. The series are bisected recursively:
    all parts are halved at once, each along its own principal axis.
    """
    count = series.shape[1]
    device = series.device
    width = -(-count // groups)
    steps = normalize(series.diff(dim=0).T.float())
    steps = steps[:, :: max(1, steps.shape[1] // 512)]
    order = torch.arange(count, device=device)
    sizes = [count]
    while max(sizes) > width:
        ends = order.new_tensor(sizes).cumsum(0)
        places = torch.arange(count, device=device)
        parts = torch.bucketize(places, ends, right=True)
        slots = parts, ends[parts] - places - 1
        rows = steps.new_zeros(len(sizes), max(sizes), steps.shape[1])
        rows[slots] = steps[order]
        rows[slots] -= (rows.sum(1) / steps.new_tensor(sizes)[:, None])[parts]
        ranked = _principal_scores(rows)[slots].argsort(stable=True)
        order = order[ranked[parts[ranked].argsort(stable=True)]]
        cuts = [width * (-(-size // width) // 2) for size in sizes]
        sizes = [n for size, cut in zip(sizes, cuts, strict=True) for n in (cut, size - cut) if n]
    return torch.cat([order, order[: groups * width - count]])


def _principal_scores(rows: Tensor) -> Tensor:
    """Return the first principal scores of (parts, rows, columns) matrices by power iteration."""
    scores = rows @ rows[:, :1].mT
    for _ in range(_POWER_STEPS):
        scores = rows @ normalize(rows.mT @ scores, dim=1)
    return scores[..., 0]


def delays(series: Tensor) -> Tensor:
    """Return the delay of each series in a (groups, times, series) tensor.

    Pairwise lags are added up along the spanning tree of the strongest correlations.
    """
    steps = series[:, :_COMPARED_STEPS].diff(dim=1)
    steps = normalize(steps - steps.mean(1, keepdim=True), dim=1)
    length = steps.shape[1]
    best = (
        (steps.mT @ steps).abs_().mul_(_LAG_MARGIN).clamp_(min=_SIGNIFICANT_Z / math.sqrt(length))
    )
    lags = torch.zeros_like(best)
    for lag in range(1, min(_LONGEST_DELAY, length // 8) + 1):
        later = (steps[:, :-lag].mT @ steps[:, lag:]).abs_()
        lags.masked_fill_(later > best, lag)
        best = best.maximum(later)
    lags = lags.where(best >= best.mT, -lags.mT)
    best = best.maximum(best.mT)
    found = np.zeros(series.shape[::2], np.int64)
    for own, strengths, pairs in zip(found, *torch.stack([best, lags]).cpu().numpy(), strict=True):
        reached, parents = breadth_first_order(minimum_spanning_tree(2 - strengths), 0, False)
        for child in reached[1:]:
            own[child] = own[parents[child]] + pairs[parents[child], child]
    return torch.from_numpy(found).to(series.device)
