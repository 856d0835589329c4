"""Tell wrong cells from a heavy tail, and from true peaks."""

import math
from collections.abc import Collection
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.chunks import rows_where
from torchsmooth._inputs.entries import cell_keys
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.columns import collected
from torchsmooth._sources.resident import PerCell, Resident

NEAREST_OUTLIER = 5.0  # deviations
_NEAREST_CUT = 2.5  # The tail may change well inside that, so cuts are tried from here.
_MOST_OUTLIERS = 0.2  # of the cells; more would be a second population, not mistakes
_NEIGHBOURS = 30  # at least so many residuals below a cut show how fast the tail falls
# Above a cut, residuals are outliers if their tail is this many times heavier than below it. The
# second number is the allowance for chance, which a single cell needs most.
_HEAVIER, _CHANCE = 2.5, 7.0
_CLEAN_BREAK = 15.0  # A spacing this many times the usual one separates outliers from noise.
_SIGNIFICANCE_LEVEL = 1e-3  # the chance that any outlier is taken for part of a pattern
_LISTED_CELLS = 1 << 18  # the tail is studied on at least so many
_REACH = 2  # steps, so that the top of a peak may be missing
_SIMILAR = 4.0  # the most by which one step of a peak's flank rises


class FarCells(NamedTuple):
    """Cells with extreme residuals, as (n, modes) arrays of indices."""

    outliers: Tensor
    peaks: Tensor  # far out as well, but supported by their neighbours


def far_cells(
    data: Resident, scores_of: PerCell, ordered: Collection[int], sampled: Tensor | None = None
) -> FarCells:
    """Find the outliers: cells beyond `NEAREST_OUTLIER` deviations that no neighbour supports.

    Given some `sampled` scores, an outlier must also lie beyond the tail of the others.
    """
    least = _listing_cut(data.count)
    if sampled is not None and len(sampled):
        far_share = float((sampled.abs() > NEAREST_OUTLIER).float().mean())
        share = min(2 / 3, max(_LISTED_CELLS / data.count, 3 * far_share))
        least = min(least, float(sampled.abs().quantile(1 - share)))

    def far_part(batch: Batch) -> list[Tensor]:
        scores = scores_of(batch)
        excess = batch.weigh(scores.abs().sub_(least).relu_())
        return batch.where(excess.bool(), scores, batch.values)

    cells, scores, values = data.joined([collected(data.each(far_part), 0)])
    end = NEAREST_OUTLIER
    if sampled is not None:
        end = _end_of_tail(scores.abs(), data.count, data.copies)
    cells, scores, values = rows_where(scores.abs() > _NEAREST_CUT, cells, scores, values)
    is_peak = _has_support_nearby(cells, scores, values, data.shape, ordered)
    is_beyond = (scores.abs() >= end) & ~is_peak
    if len(rows := is_beyond.nonzero()[:, 0]):
        is_peak[rows] = ~_is_isolated(cells[rows], scores[rows], data.shape)
    return FarCells(cells[is_beyond & ~is_peak], cells[is_peak])


def _listing_cut(count: float) -> float:
    """The score from which cells are listed. It rises so that the list does not grow with y."""
    share = min(_LISTED_CELLS / max(count, 1), 1)
    gaussian = NormalDist().inv_cdf(1 - share / 2)
    return min(max(gaussian, _NEAREST_CUT), NEAREST_OUTLIER)


def _has_support_nearby(
    cells: Tensor, scores: Tensor, values: Tensor, shape: tuple[int, ...], ordered: Collection[int]
) -> Tensor:
    """Whether a cell next to it along an ordered mode is off by a similar amount.

    The very same value is no support, as that is how a code for "missing" repeats.
    """
    found = torch.zeros_like(scores, dtype=torch.bool)
    for mode in ordered:
        modes = [*range(mode), *range(mode + 1, len(shape)), mode]
        sequence = cell_keys(cells[:, modes], [shape[a] for a in modes]).argsort(stable=True)
        first = sequence[:-1]
        second = sequence[1:]
        steps = (cells[second] - cells[first]).abs()
        is_near = (steps.sum(1) == steps[:, mode]) & (steps[:, mode] <= _REACH)
        is_alike = (scores[first] / scores[second]).log().abs() < math.log(_SIMILAR)
        is_pair = is_near & is_alike & (values[first] != values[second])
        found[first] |= is_pair
        found[second] |= is_pair
    return found


def _end_of_tail(sizes: Tensor, count: float, copies: int) -> float:
    """Return the score from which residuals are outliers, or infinity if there is none.

    This compares Hill's (1975) estimates of the tail's weight above and below each cut.
    """
    top = np.sort(sizes.cpu().numpy())[::-copies].clip(1e-9)
    most = math.ceil(_MOST_OUTLIERS * count) // copies
    if (cuts := min(int((top > _NEAREST_CUT).sum()), most, len(top) - 4)) < 1:
        return math.inf
    ranks = np.arange(1, len(top))
    spacings = ranks * np.log(top[:-1] / top[1:])
    sums = spacings.cumsum()
    above = ranks[:cuts]
    ends = (above + above.clip(_NEIGHBOURS)).clip(max=len(sums))
    below = (sums[ends - 1] - sums[:cuts]) / (ends - above)
    # Whole numbers tie, which would make their tail seem to end; none is lighter than a Gaussian's.
    below = below.clip(1 / (2 * math.log(count + 2)))
    is_cut = sums[:cuts] / above > (_HEAVIER + _CHANCE / above**0.7) * below
    # The widest step among the possible cuts is where the noise ends, if one stands out.
    steps = spacings[:cuts] * is_cut
    is_cut &= (above <= steps.argmax() + 1) | (steps.max() < _CLEAN_BREAK * below)
    end = float(top[:cuts].min(initial=math.inf, where=is_cut))
    return max(end * (1 - 1e-4), NEAREST_OUTLIER)  # mirror images differ by rounding


def _is_isolated(cells: Tensor, scores: Tensor, shape: tuple[int, ...]) -> Tensor:
    """False for a cell whose fibres hold too many others that are off in the same direction."""
    signed = torch.cat([cells, (scores > 0).long()[:, None]], 1)
    others = torch.zeros_like(cells[:, 0])
    expected = 0.0
    for mode, size in enumerate(shape):
        fibres = signed.index_fill(1, signed.new_full((1,), mode), 0)
        _, members, counts = cell_keys(fibres, (*shape, 2)).unique(False, True, True)
        others += counts[members] - 1
        expected += len(cells) * (size - 1) / math.prod(shape)
    seen = others.cpu().double()
    chance = torch.special.gammainc(seen.clamp(min=1), torch.full_like(seen, expected))
    return ((seen < 2) | (chance * len(cells) > _SIGNIFICANCE_LEVEL)).to(cells.device)
