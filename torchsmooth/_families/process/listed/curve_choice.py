"""Choose the curves along which windows explain most of the cells that will be asked for."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor

from torchsmooth._families.process.listed.covariance import CellCovariance
from torchsmooth._families.process.listed.curve import (
    Axis,
    Digits,
    codes_of,
    keys_of,
    least_cutting_digits,
)
from torchsmooth._families.process.listed.windows import kriging_weights

_PROBES = 48  # Variances have no noise, so few cells tell two curves apart.
_NEIGHBOURS = 64  # of a probe, from which curves are proposed
_WIDEST_TRIAL = 256  # cells in a probe's window


def best_curves(
    covariance: CellCovariance,
    axes: Sequence[Axis],
    cells: Tensor,
    noises: Tensor,
    asked: Tensor,
    width: int,
) -> list[Digits]:
    """Return the curve that leaves the least posterior variance, and the best one unlike it.

    Only held-out values can decide between those two, and their mean is often better than either.
    """
    probes = asked[:: math.ceil(len(asked) / _PROBES)]
    strips = covariance.in_strips(cells[None], probes[None])
    nearest, places = torch.cat([each[0] for each in strips]).T.topk(min(_NEIGHBOURS, len(cells)))
    weights = kriging_weights(covariance, cells[places], noises[places], nearest)
    curves = least_cutting_digits(axes, probes, cells[places], weights.square())
    if width == len(cells):
        return curves[:1]
    cutting = math.ceil(math.log2(len(cells) / width))  # digits that choose a cell's window
    width = min(width, _WIDEST_TRIAL)

    def explained_variance(digits: Digits) -> float:
        codes = codes_of(axes, digits)
        keys, order = keys_of(codes, cells.unbind(1)).sort(stable=True)
        starts = torch.searchsorted(keys, keys_of(codes, probes.unbind(1))) - width // 2
        starts = starts.clamp(0, len(cells) - width)
        window = order[starts[:, None] + torch.arange(width, device=cells.device)]
        covariances = covariance.between(probes[:, None], cells[window])[:, 0]
        own = kriging_weights(covariance, cells[window], noises[window], covariances)
        return float((own * covariances).sum())

    best, *others = sorted(curves, key=explained_variance, reverse=True)

    def is_unlike(digits: Digits) -> bool:
        return 2 * (Counter(digits[:cutting]) & Counter(best[:cutting])).total() < cutting

    return [best, *islice(filter(is_unlike, others), 1)]
