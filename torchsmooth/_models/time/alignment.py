"""Put series that move together in one group, and shift those that lag so that they coincide."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from torch import Tensor
from torch.nn.functional import normalize

from torchsmooth._core.spectrum import spectrum

GROUP = 96  # series whose lags are learned together; the cost per cell grows with them
_LONGEST_DELAY, _COMPARED_STEPS = 48, 4096
_CHANCE = 5.0  # deviations of a correlation, of which there are thousands
_CLEARER = 1.3  # times the correlation at no delay


def grouped_order(series: Tensor, groups: int) -> Tensor:
    """The (times, series) columns in equal groups. The last are repeats that fill a group up."""
    width, steps = -(-series.shape[1] // groups), normalize(series.diff(dim=0).T.float())

    def split(members: Tensor) -> Sequence[Tensor]:
        if len(members) <= width:
            return [members]
        rows = steps[members, :: max(1, steps.shape[1] // 512)]
        ranked = members[spectrum(rows - rows.mean(0))[1][:, 0].argsort(stable=True)]
        cut = width * (-(-len(members) // width) // 2)
        return [*split(ranked[:cut]), *split(ranked[cut:])]

    order = torch.cat([*split(torch.arange(series.shape[1], device=series.device))])
    return torch.cat([order, order[: groups * width - len(order)]])


def delays(series: Tensor) -> Tensor:
    """Of each series of (groups, times, series), along the tree of their strongest correlations."""
    steps = series[:, :_COMPARED_STEPS].diff(dim=1)
    steps = normalize(steps - steps.mean(1, keepdim=True), dim=1)
    length = steps.shape[1]
    best = (steps.mT @ steps).abs_().mul_(_CLEARER).clamp_(min=_CHANCE / math.sqrt(length))
    lags = torch.zeros_like(best)
    for lag in range(1, min(_LONGEST_DELAY, length // 8) + 1):
        later = (steps[:, :-lag].mT @ steps[:, lag:]).abs_()
        for sign, each in ((1, later), (-1, later.mT)):
            lags.masked_fill_(each > best, sign * lag)
            best = best.maximum(each)
    found = np.zeros(series.shape[::2], np.int64)
    for own, strengths, pairs in zip(found, best.cpu().numpy(), lags.cpu().numpy(), strict=True):
        reached, parents = breadth_first_order(minimum_spanning_tree(2 - strengths), 0, False)
        for child in reached[1:]:
            own[child] = own[parents[child]] + pairs[parents[child], child]
    return torch.from_numpy(found).to(series.device)
