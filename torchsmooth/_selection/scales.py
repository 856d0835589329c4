"""A scale for each slice: of its unit, and of its noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.terms import Term, constant_like, scaled_rows
from torchsmooth._core.tiles import at_cells
from torchsmooth._models.means import index_effects, index_means, shrunk_means
from torchsmooth._selection.gaps import Gaps
from torchsmooth._selection.pilot import CLEARLY, Pilot
from torchsmooth._sources.resident import Resident

_SLICE_CELLS = 12  # fewer say too little about a slice's scale
_NOISE_ROUNDS = 3  # an unweighted fit follows the noisy slices, and so understates their noise
_UNIT_SPREAD = 0.5  # of the slices' log deviations, from which they may be different units
_IN_STEP = 0.6  # the least slope of log signal and log noise on that, if they are
_LEAST_SPREAD = 0.15  # of log scales; below it, weights would gain under 5% and cost time
_FAR_CELL = 6.0  # deviations, which Gaussian noise reaches once in 500 million cells
_MEDIAN_CELLS = 1 << 17  # enough for a median to half a percent
_QUIETEST = 0.01  # of the median slice's variance; a constant slice must not get endless weight
_SOFTENING = 0.2  # of a cell's scale, added before the logarithm so that zeros do no harm


def median_of(values: Tensor, counted: Tensor | None) -> Tensor:
    """Over the cells where `counted` is not 0; of a large tensor, over an even sample of them."""
    step = (values.numel() // _MEDIAN_CELLS) | 1
    while math.gcd(step, values.numel()) > 1:  # or the sample might keep to a few slices
        step += 2
    chosen = values.flatten()[::step]
    if counted is not None:
        chosen = chosen.masked_fill(counted.flatten()[::step] == 0, math.nan)
    return chosen.nanmedian().nan_to_num()


def robust_scales(data: Resident, sizes: Tensor, counted: Tensor | None) -> Tensor:
    """Each cell's typical size, from means of logarithms, which outliers hardly move."""
    scales = median_of(sizes, counted) * 1e-3 + torch.finfo(sizes.dtype).tiny ** 0.5
    for _ in range(2):
        logs = data.with_cells(sizes.add(scales, alpha=_SOFTENING).log_(), counted)
        level, effects = index_effects(logs, rounds=1)
        del logs, scales  # each is as large as the data
        scales = at_cells(
            [(e + level / len(effects)).exp().to(sizes.dtype) for e in effects], data.indices
        )
    return scales


def looks_even(data: Resident) -> bool:
    """A glance at what plain means leave: whether no cell stands out, and no slice is noisier."""
    squares = data.weigh((data.values - data.evaluate(index_means(data).terms)).square_())
    if squares.max() > _FAR_CELL**2 * squares.sum() / data.count:
        return False
    slices = (
        (data.table(squares, [a]) / n)[n >= _SLICE_CELLS] for a, n in enumerate(data.slice_cells)
    )
    return not any(len(each) > 1 and each.log().std() > 2 * _LEAST_SPREAD for each in slices)


def evened(
    data: Resident, residuals: Tensor, pilot: Pilot, is_noisy: bool
) -> tuple[Resident, list[Tensor] | None]:
    """Weigh the slices by their noise, if the pilot then does better on held-out cells."""
    after = residuals
    for _ in range(_NOISE_ROUNDS):
        if (noise := _noise_scales(data, after)) is None:
            return data, None
        weighted = data.reweighted(at_cells(noise, data.indices) ** -2)
        after = pilot.residuals(weighted)
    losses = (weighted.weigh(each.square()) for each in (residuals, after))
    helps = pilot.evidence(data, *losses) > CLEARLY / 2
    if helps and not is_noisy:
        # What the pilot leaves of nearly exact data is often a pattern. Discounting true noise
        # helps the noisy slices too, while discounting a pattern gives them up.
        helps = pilot.evidence(data, residuals.square(), after.square()) > 0
    return (weighted, noise) if helps else (data, None)


def _noise_scales(data: Resident, residuals: Tensor) -> list[Tensor] | None:
    """The noise of each mode's slices relative to each other; None if they are all alike."""
    squares, seen = data.weigh(residuals.square()), data.cell_weights.sign()
    scales, is_uneven = [data.values.new_ones(size) for size in data.shape], False
    for mode in sorted(range(len(scales)), key=data.shape.__getitem__):
        counts, index = data.slice_cells[mode].to(data.dtype), data.indices[mode]
        variances = data.table(squares, [mode]) / counts.clamp(min=1)
        typical = variances[counts > 0].median()
        if not (typical > 0 and counts[counts > 0].median() >= _SLICE_CELLS):
            continue
        variances = variances.clamp(min=_QUIETEST * typical)
        # A log variance is as uncertain as the squares are spread within their slices.
        within = ((squares / variances[index] - 1).square_() * seen).sum()
        logs = (variances / typical).log()
        total = within + counts @ logs.square()
        shrunk = shrunk_means(counts * logs, counts, total, counts.sum(), data.copies)[1] / 2
        if float((counts @ shrunk.square() / counts.sum()).sqrt()) > _LEAST_SPREAD:
            scales[mode], is_uneven = shrunk.exp(), True
            squares = squares / scales[mode].square()[index]
    if is_uneven and data.is_symmetric:
        scales = [torch.stack(scales).log().mean(0).exp()] * len(scales)
    return scales if is_uneven else None


class SliceUnit(NamedTuple):
    """Along one mode, value = offset + scale * standard value."""

    mode: int
    offsets: Tensor
    scales: Tensor

    @classmethod
    def of(cls, data: Resident, mode: int) -> "SliceUnit":
        """Each slice's mean and standard deviation."""
        index, counts = data.indices[mode], data.totals.counts[mode]
        offsets = data.totals.scores(pooled=False)[mode].to(data.dtype)
        squares = data.table(data.weigh((data.values - offsets[index]).square_()), [mode])
        scales = (squares / counts.clamp(min=1e-30).to(squares.dtype)).sqrt()
        # A constant slice has no unit to speak of, and any will do.
        varies = scales > 16 * torch.finfo(data.dtype).eps * offsets.abs()
        return cls(mode, offsets, scales.where(varies, scales[varies].min() if varies.any() else 1))

    def standardised(self, data: Resident) -> Resident:
        index = data.indices[self.mode]
        values = (data.values - self.offsets[index]) / self.scales[index]
        return data.with_cells(values, data.weights)

    def restored(self, values: Tensor, indices: Sequence[Tensor]) -> Tensor:
        return values * self.scales[indices[self.mode]] + self.offsets[indices[self.mode]]

    def restored_terms(self, terms: Sequence[Term]) -> list[Term]:
        ones = constant_like(1.0, terms[0])
        scaled = [scaled_rows(term, self.mode, self.scales) for term in terms]
        return [*scaled, scaled_rows(ones, self.mode, self.offsets)]


def slice_units(data: Resident, gaps: Gaps, pilot: Pilot) -> list[SliceUnit]:
    """Standardise a mode's slices if signal and noise grow in step, or if it clearly helps."""
    units: list[SliceUnit] = []
    # A slice that is held out whole must not give its own mean away.
    closed = {gap.sliced_mode for gap in gaps.shapes}
    for mode in sorted(range(len(data.shape)), key=data.shape.__getitem__):
        too_few = data.slice_cells[mode].min() < _SLICE_CELLS
        if data.is_symmetric or mode in closed or data.shape[mode] < 2 or too_few:
            continue
        unit, index = SliceUnit.of(data, mode), data.indices[mode]
        logs = unit.scales.log() - unit.scales.log().mean()
        if logs.std() < _UNIT_SPREAD:
            continue

        standard = unit.standardised(data)
        after = pilot.residuals(standard) * unit.scales[index]
        noise = _spread(data, after, mode)
        before = pilot.residuals(data.reweighted(noise[index] ** -2))
        evidence = pilot.evidence(data, before.abs() / noise[index], after.abs() / noise[index])
        slopes = (
            torch.stack([noise, _spread(data, data.values - before, mode)]).log()
            @ logs
            / logs.square().sum()
        )
        if evidence > (-CLEARLY if slopes.min() > _IN_STEP else CLEARLY):
            units, data = [*units, unit], standard
    return units


def _spread(data: Resident, values: Tensor, mode: int) -> Tensor:
    return SliceUnit.of(data.with_cells(values, data.weights), mode).scales
