"""A unit for each slice of one mode, as the columns of a table have."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float
from torchsmooth._core.terms import Term, constant_like, scaled_rows
from torchsmooth._denoise.bounds import Extremes
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import PerCell, Resident

_UNIT_SPREAD = 0.3  # of the slices' log deviations, from which they may be different units
_STANDS_OUT = 2.5  # times any other mode's spread; a random low-rank factor seldom does
_NORMAL_KURTOSIS = 3.0
_MOST_KURTOSIS = 16.0
_LARGEST_WHOLE = 1 << 20  # Beyond this, float32 has too few digits left for fractions.
_DECISIVE = 12.0  # the log odds against chance, from which slices differ in kind

_FAINTEST = 0.01  # the least share of a slice's variance that is taken to be signal
_TOGETHER = 0.7  # the correlation of log noise and log signal that units give at least
_FOLLOWS = 0.5  # a slope halfway between that of one shared unit, 0, and that of own units, 1


class _Moments(NamedTuple):
    """The moments of each slice of a mode."""

    means: Tensor
    deviations: Tensor
    cells: Tensor
    varies: Tensor


def _moments(data: Resident, mode: int) -> _Moments:
    wide = widest_float(data.device)
    totals = data.totals.counts[mode].to(wide)
    cells = data.slice_cells[mode].to(wide)
    means = (data.totals.sums[mode] / totals).nan_to_num(0.0)

    centres = means.to(data.dtype)

    def distances(batch: Batch) -> Tensor:
        return (batch.values - centres[batch.indices[mode]]).abs_()

    # Each slice has a size of its own, or a small variable's fourth powers underflow in float32.
    sizes = data.slice_sums(lambda batch: [batch.weigh(distances(batch))])[mode][0] / totals
    sizes = sizes.where(sizes > torch.finfo(data.dtype).tiny, 1).to(data.dtype)

    def powers(batch: Batch) -> list[Tensor]:
        squares = (
            distances(batch) * batch.cell_weights.sign() / sizes[batch.indices[mode]]
        ).square_()
        weighted = batch.weigh(squares)
        return [weighted, weighted * squares]

    variances, fourth_moments = data.slice_sums(powers)[mode] / totals
    # A variable that is nearly always the same must not have its rare values blown up.
    variances = variances.maximum(fourth_moments / variances / _MOST_KURTOSIS)
    freedom = (cells - 1).clamp(min=0)
    deviations = sizes * (variances * cells / freedom).sqrt()
    varies = (deviations > 16 * torch.finfo(data.dtype).eps * means.abs()) & (freedom > 0)
    return _Moments(means, deviations, cells, varies)


class SliceUnit(NamedTuple):
    """Along one mode, value = offset + scale * standard value."""

    mode: int
    offsets: Tensor
    scales: Tensor

    @classmethod
    def of(cls, data: Resident, mode: int) -> "SliceUnit":
        """Each slice's mean and deviation, shrunk to the others' by as much as it is uncertain.

        The priors' widths are learned. So slices that are alike share a unit, and where they are
        not, even a slice with one value stays at that value.
        """
        means, deviations, cells, varies = _moments(data, mode)
        scales = _shrunk(deviations.log(), 2 * (cells - 1) * varies).exp()
        # A slice that has shown no variation may be in the smallest unit of all, or a smaller one.
        least = means.abs().where(means != 0, math.inf).clamp(max=scales.min())
        scales = scales.where(varies | (cells == 0), least)
        offsets = _shrunk(means, cells / scales.square())
        return cls(mode, offsets.to(data.dtype), scales.to(data.dtype))

    @property
    def spread(self) -> float:
        """The spread of the log scales. A fourth moment also detects one odd column among many."""
        logs = self.scales.log()
        return float((logs - logs.mean()).pow(4).mean() / _NORMAL_KURTOSIS) ** (1 / 4)

    def standardised(self, batch: Batch) -> Batch:
        index = batch.indices[self.mode]
        return batch._replace(values=(batch.values - self.offsets[index]) / self.scales[index])

    def restored(self, values: Tensor, indices: Sequence[Tensor]) -> Tensor:
        return values * self.scales[indices[self.mode]] + self.offsets[indices[self.mode]]

    def restored_terms(self, terms: Sequence[Term]) -> list[Term]:
        ones = constant_like(1.0, terms[0])
        scaled = [scaled_rows(term, self.mode, self.scales) for term in terms]
        return [*scaled, scaled_rows(ones, self.mode, self.offsets)]

    def is_borne_out(self, deviations: Tensor) -> bool:
        """Whether noise and signal grow together from slice to slice, as they do with a unit.

        If only the signal grows, the slices are of one smooth function. If the two grow apart,
        some slices are noisier than others. `deviations` are the noise's in this unit.
        """
        logs = self.scales.log()
        noise = logs + deviations.log()
        signal = logs + (1 - deviations.square()).clamp(min=_FAINTEST).log() / 2
        slope = torch.stack([logs, noise]).cov()[0, 1] / logs.var()
        correlation = torch.stack([signal, noise]).corrcoef()[0, 1]
        # Few slices cannot refute a unit, and lose little by one.
        return bool((slope > _FOLLOWS) & (correlation > _TOGETHER - 2 / math.sqrt(len(logs))))


def _shrunk(estimates: Tensor, precisions: Tensor) -> Tensor:
    """Posterior means under a normal prior that is matched to the estimates' moments."""
    is_known = precisions > 0
    known = estimates.where(is_known, math.nan)
    centre = known.nanmean().nan_to_num()
    error = precisions.where(is_known, math.nan).reciprocal().nanmedian()
    variance = ((known - centre).square().nanmean() - error).nan_to_num().clamp(min=0)
    reliability = 1 - 1 / (1 + precisions * variance)
    return centre.lerp(estimates.where(is_known, centre), reliability)


def in_varying_slices(outliers: Tensor, data: Resident, mode: int) -> Tensor:
    """Drop the outliers that are their slice's only variation, as the 1s of a rare trait are."""
    if not len(outliers):
        return outliers
    return outliers[_moments(data.without(outliers), mode).varies[outliers[:, mode]]]


def mode_of_kinds(data: Resident, excluded: Collection[int]) -> int | None:
    """The mode in which some slices hold only whole numbers, beyond chance, and others do not."""
    cells, values, _ = data.overview
    values = data.unit.restore(values)
    is_counted = values != 0  # Any variable can have structural zeros.
    is_whole = is_counted & (values == values.round()) & (values.abs() < _LARGEST_WHOLE)
    share = float(is_whole.sum() / is_counted.sum().clamp(min=1))
    if not 0 < share < 1:
        return None

    def evidence(mode: int) -> float:
        marks = torch.stack([is_whole, is_counted]).to(values.dtype)
        whole, counted = marks.new_zeros(2, data.shape[mode]).index_add_(1, cells[:, mode], marks)
        # A slice that is stuck at one value is no variable of whole numbers.
        varies = Extremes.of(cells, values, data.shape, mode).ends.diff(dim=0)[0] > 0
        longest = float((whole * (whole == counted) * varies).max())
        return -longest * math.log(share) - math.log(data.shape[mode])

    found = {mode: evidence(mode) for mode in range(len(data.shape)) if mode not in excluded}
    return max((a for a in found if found[a] > _DECISIVE), key=found.__getitem__, default=None)


def guessed_variables(
    data: Resident, excluded: Collection[int], is_measured: PerCell | None
) -> int | None:
    """The mode whose slices differ much in their spread, and describe the cells best.

    Structural zeros are left aside, since a slice of them has a small spread in any unit.
    """
    data = data.sketch.subset(is_measured, 1) if is_measured else data.sketch
    units = [SliceUnit.of(data, mode) for mode in range(len(data.shape)) if mode not in excluded]

    def chance(unit: SliceUnit) -> float:
        """Variables are few beside their values, and short slices have many spreads by chance."""
        return _UNIT_SPREAD * (1 + len(unit.scales) ** 2 / data.count)

    def misfit(unit: SliceUnit) -> float:
        logs = unit.scales.log()
        return float(logs @ data.slice_cells[unit.mode].to(logs)) + len(logs)

    best = min((unit for unit in units if unit.spread > chance(unit)), key=misfit, default=None)
    if best is None:
        return None
    # If the slices of another mode differ as much, the cause is the signal's amplitude, not units.
    standard = data.mapped(best.standardised)
    rivals = [SliceUnit.of(standard, unit.mode) for unit in units if unit is not best]
    others = [rival.spread * _UNIT_SPREAD / chance(rival) for rival in rivals]
    return best.mode if best.spread > chance(best) + _STANDS_OUT * max(others, default=0) else None
