"""Estimate the noise from residuals: its scale in each slice, its floor, and its tails."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import stdtrit as student_quantile
from torch import Tensor

from torchsmooth._core.tiles import at_cells
from torchsmooth._families.means import shrunk_means
from torchsmooth._sources.resident import Resident, Sample

# The residuals of a short slice share the error of its few parameters, which looks like a scale.
_FEW_CELLS = 8  # With this many cells per slice, a log scale is shrunk by half.
_POWER = 0.5  # the power of a residual whose mean outliers hardly move
_QUIETEST = 0.1  # of the median slice's deviation; a constant slice must not get infinite weight
_FAR_QUANTILE = 0.975  # of the residuals' sizes, whose ratio to their median shows the tail
_FREEDOMS = np.geomspace(1, 30, 24)


def slice_scales(sample: Sample, data: Resident) -> tuple[list[Tensor], float]:
    """A factor per slice, and a level, whose product is the deviation of a cell of weight 1.

    Each is matched to the mean of sqrt(|residual|), and shrunk by as much as it is uncertain.
    """
    cells, residuals, weights = sample
    sizes = (residuals * weights.sqrt()).abs_().pow_(_POWER)
    scales = [sizes.new_ones(size) for size in data.shape]
    pairs = torch.ones(2, len(sizes), dtype=sizes.dtype, device=sizes.device)
    for mode in sorted(range(len(scales)), key=data.shape.__getitem__):
        pairs[0] = sizes
        index = cells[:, mode]
        sums, counts = pairs.new_zeros(2, data.shape[mode]).index_add_(1, index, pairs)
        means = sums / counts  # NaN in an empty slice
        typical = means.nanmedian().clamp(min=1e-30)
        ratios = (means / typical).nan_to_num_(1.0).clamp_(min=_QUIETEST**_POWER)
        # The logarithm of a mean is as uncertain as the sizes are spread within their slices.
        logs = ratios.log()
        within = (sizes / (typical * ratios[index]) - 1).square_().sum()
        shrunk = shrunk_means(
            counts * logs, counts, within + counts @ logs.square(), counts.sum(), data.copies
        )[1]
        shrunk = shrunk / (1 + (_FEW_CELLS * data.shape[mode] / max(len(sizes), 1)) ** 2)
        scales[mode] = (shrunk / _POWER).exp()
        sizes = sizes / shrunk.exp()[index]
    if ties := data.ties:
        logs_by_mode = ties.pooled([each.log() for each in scales])
        scales = [(each / len(ties.of(a))).exp() for a, each in enumerate(logs_by_mode)]
        sizes = (residuals * weights.sqrt() / at_cells(scales, cells.unbind(1))).abs_().pow_(_POWER)
    of_normal = 2 ** (_POWER / 2) * math.gamma((_POWER + 1) / 2) / math.sqrt(math.pi)
    return scales, float(sizes.mean().nan_to_num() / of_normal) ** (1 / _POWER)


def unevenness(scales: Sequence[Tensor]) -> list[float]:
    """For each mode, the deviation of its scales' logarithms."""
    return torch.stack([each.log().std(correction=0) for each in scales]).tolist()


def variance_floor(sample: Sample) -> float:
    """The f under which variances in proportion to 1 / weight + f make the residuals likeliest.

    However precise a cell is, no model is exact. Without a floor a fit would bend to pass through
    a few such cells, and those that are held out would choose the blend.
    """
    _, residuals, weights = sample
    exponents = torch.linspace(-4, 1, 11, dtype=weights.dtype, device=weights.device)
    floors = 10**exponents / weights.median()
    deviations = (1 / weights + floors[:, None]).sqrt_()
    losses = (residuals / deviations).abs_().pow_(_POWER).mean(
        1
    ).log() / _POWER + deviations.log().mean(1)
    return float(floors[losses.argmin()])


def student_fit(scores: Tensor) -> tuple[float, float]:
    """The degrees of freedom and the scale of Student's t, by the lighter of the two tails.

    A tail on one side only is part of the mean, and discounting it would bias the estimate.
    """
    centred = (scores - scores.median()).cpu().numpy()
    middle = np.median(np.abs(centred))
    ends = np.quantile(centred, [(1 - _FAR_QUANTILE) / 2, (1 + _FAR_QUANTILE) / 2])
    ratios = student_quantile(_FREEDOMS, (1 + _FAR_QUANTILE) / 2) / student_quantile(
        _FREEDOMS, 0.75
    )
    freedom = float(np.interp(-np.abs(ends).min() / (middle or math.inf), -ratios, _FREEDOMS))
    return freedom, max(float(middle / student_quantile(freedom, 0.75)), 1e-3)
