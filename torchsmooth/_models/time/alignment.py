"""Put series that move together in one group, and shift those that lag so that they coincide."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from torch import Tensor
from torch.nn.functional import normalize

from torchsmooth._models.time.spectral import grouped
from torchsmooth._models.time.structure import Structure

GROUP = 96  # series whose lags are learned together; the cost per cell grows with them
STEPS_PER_SERIES = 4  # of a group, whose coherences they must show
_POWER_STEPS = 12  # an axis that needs more is hardly better than the next
_LONGEST_DELAY, _COMPARED_STEPS = 48, 4096
_CHANCE = 5.0  # deviations of a correlation, of which there are thousands
_CLEARER = 1.3  # times the correlation at no delay


class Alignment(NamedTuple):
    order: Tensor  # of the series, in groups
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
    """The (times, series) columns in equal groups. The last are repeats that fill a group up.

    All parts of the order are halved at once, each along its own principal axis.
    """
    count, device = series.shape[1], series.device
    width, steps = -(-count // groups), normalize(series.diff(dim=0).T.float())
    steps = steps[:, :: max(1, steps.shape[1] // 512)]
    order, sizes = torch.arange(count, device=device), [count]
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
    """Of each of (parts, rows, columns), by power iteration."""
    scores = rows @ rows[:, :1].mT
    for _ in range(_POWER_STEPS):
        scores = rows @ normalize(rows.mT @ scores, dim=1)
    return scores[..., 0]


def delays(series: Tensor) -> Tensor:
    """Of each series of (groups, times, series), along the tree of their strongest correlations."""
    steps = series[:, :_COMPARED_STEPS].diff(dim=1)
    steps = normalize(steps - steps.mean(1, keepdim=True), dim=1)
    length = steps.shape[1]
    best = (steps.mT @ steps).abs_().mul_(_CLEARER).clamp_(min=_CHANCE / math.sqrt(length))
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
