"""Choose the likelihood, the slices' units, the outliers and the slices' noise, in that order."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU
from torchsmooth._likelihoods.likelihood import Likelihood
from torchsmooth._likelihoods.likelihoods import LIKELIHOODS
from torchsmooth._models.means import index_means
from torchsmooth._selection import outliers
from torchsmooth._selection.gaps import Gaps
from torchsmooth._selection.pilot import Pilot
from torchsmooth._selection.scales import SliceUnit, at_cells, noise_scales
from torchsmooth._selection.view import View
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.unit import Unit

_FEWEST_CELLS = 24  # fewer show neither a tail nor a scale
_CLEARLY = 2.0  # standard errors of a gain on held-out cells
_UNIT_SPREAD = 0.5  # of the slices' log deviations, from which they may be different units
_UNIT_CELLS = 12  # in every slice, for its mean and deviation to be worth anything
_NOISE_ROUNDS = 3  # an unweighted fit follows the noisy slices, and so understates their noise
_HEAVY_SHARE = 0.01  # of the cells beyond `outliers.TAIL`, from which trimming is tried
_BALANCE = 0.3  # the rarer sign's least share of them; trimming a skewed tail would bias the mean
# Float32 is twice as fast, and loses nothing once the noise has this share of the variance.
_NOISY, _MANY_CELLS = 3e-4, 1 << 14
_WORST_SCORED = 0.98  # likelihoods are compared without the worst cells, which may be outliers


def prepare(data: Resident, gaps: Gaps, name: str, seed: int) -> View:
    pilot, is_auto = Pilot(data, seed), name == "auto"
    likelihood = _likeliest(data, pilot) if is_auto else _checked(data, LIKELIHOODS[name])
    data = _working(data, likelihood)
    dropped, noise = torch.zeros_like(data.values, dtype=torch.bool), None
    outer, units, dtype = Unit(), list[SliceUnit](), data.dtype
    is_noisy = likelihood.link != "identity"
    if likelihood.least_noise is not None and data.holds_every_cell and data.count >= _FEWEST_CELLS:
        screens, least = is_auto or likelihood.trims_tails, likelihood.least_noise / data.unit.scale
        if screens:  # first against plain means, as a wild cell would ruin any better fit
            rough = data.values - data.evaluate(index_means(data).terms)
            dropped = _outliers(data, outliers.deviations(data, rough, least))
        if likelihood.has_units and (units := _units(_without(data, dropped), gaps, pilot)):
            outer = data.unit
            for unit in units:
                data = unit.standardised(data)
            data = data.with_cells(data.values, data.weights, Unit())
        residuals = _residuals(data, dropped, pilot)
        if screens:
            dropped, residuals = _screened(data, dropped, residuals, likelihood, least, pilot)
        is_noisy = float(residuals.abs()[data.cell_weights > 0].median()) ** 2 > _NOISY * float(
            data.totals.variance
        )
        data, noise = _evened(_without(data, dropped), residuals, pilot)
    if dropped.any() and likelihood is LIKELIHOODS["gaussian"]:
        likelihood = LIKELIHOODS["robust"]
    cells, data = data.cells_where(dropped), data.standardised()
    if is_noisy and data.stored > _MANY_CELLS:
        data = data.in_float32()
    return View(data, dtype, likelihood, cells, outer, units, noise)


def _checked(data: Resident, likelihood: Likelihood) -> Likelihood:
    values = data.own_values()
    if (wrong := _contradicted(data, likelihood)).any():
        cell = data.labels.describe(data.cells_where(wrong)[0].tolist())
        raise ValueError(
            f"likelihood={likelihood.name!r} needs every value to be {likelihood.requirement}, "
            f"but the cell {cell} holds {float(values[wrong][0]):g}; correct it, set it to NaN, "
            "or use likelihood='auto'"
        )
    return likelihood


def _contradicted(data: Resident, likelihood: Likelihood) -> Tensor:
    return likelihood.contradicted(data.own_values()) & (data.cell_weights > 0)


def _likeliest(data: Resident, pilot: Pilot) -> Likelihood:
    """Of those that the values allow, the one that gives held-out cells the highest probability."""
    allowed = [
        each
        for each in LIKELIHOODS.values()
        if not each.trims_tails and not _contradicted(data, each).any()
    ]
    if len(allowed) > 1:
        values = data.own_values()[data.cell_weights > 0]
        values = values if data.holds_every_cell else torch.cat([values, torch.zeros_like(values)])
        allowed = [each for each in allowed if each.is_plausible(values)]
    if len(allowed) == 1 or not data.holds_every_cell or data.count < _FEWEST_CELLS:
        return next(
            (each for each in allowed if each.least_noise is None),
            allowed[0 if data.holds_every_cell else -1],
        )
    # One fit serves all, on the scale that large values disturb least.
    scale, working = allowed[-1], _working(data, allowed[-1])
    cells, values, _ = pilot.held_out(working)
    fitted = working.predict(pilot.fit(working), cells)
    fitted, values = (working.unit.restore(x.to(CPU, torch.float64)) for x in (fitted, values))
    if not len(values):
        return allowed[0]
    misses = (values - fitted).abs()
    usual = misses <= misses.quantile(_WORST_SCORED)
    fitted, values = fitted[usual], scale.observed(values[usual]).round()
    mean = scale.response(fitted, values, torch.ones_like(values), len(values))(fitted)
    return max(allowed, key=lambda each: each.score(mean, values))


def _working(data: Resident, likelihood: Likelihood) -> Resident:
    if likelihood.link == "identity":
        return data
    return data.with_cells(likelihood.working(data.own_values()), data.weights, Unit())


def _without(data: Resident, dropped: Tensor) -> Resident:
    return data.without(dropped) if dropped.any() else data


def _residuals(data: Resident, dropped: Tensor, pilot: Pilot) -> Tensor:
    """Of all cells, from a fit that leaves some out."""
    return data.values - data.evaluate(pilot.fit(_without(data, dropped)))


def _outliers(data: Resident, scores: Tensor) -> Tensor:
    suspects = outliers.beyond_the_tail(scores, data.count, data.copies)
    return outliers.isolated(data, scores, _mirrored(data, suspects))


def _mirrored(data: Resident, chosen: Tensor) -> Tensor:
    """In a symmetric grid, a cell and its images are one observation."""
    for _ in range(len(data.shape) - 1 if data.is_symmetric and data.is_grid else 0):
        for mode in range(1, len(data.shape)):
            chosen = chosen | (chosen.transpose(0, mode) & (data.cell_weights > 0))
    return chosen


def _screened(
    data: Resident,
    dropped: Tensor,
    residuals: Tensor,
    likelihood: Likelihood,
    least: float,
    pilot: Pilot,
) -> tuple[Tensor, Tensor]:
    """The outliers as the pilot sees them, with a heavy tail if that helps; and the residuals."""
    scores = outliers.deviations(data, residuals, least)
    if not torch.equal(found := _outliers(data, scores), dropped):
        dropped, residuals = found, _residuals(data, found, pilot)
        scores = outliers.deviations(data, residuals, least)
        dropped = _outliers(data, scores)
    tail = _mirrored(data, scores.abs() > outliers.TAIL) & ~dropped
    count, high = torch.stack([tail.sum(), (tail & (scores > 0)).sum()]).tolist()
    is_heavy = count > _HEAVY_SHARE * data.count and min(high, count - high) > _BALANCE * count
    if not (likelihood.trims_tails or (is_heavy and likelihood.has_units)):
        return dropped, residuals
    trimmed = dropped | outliers.isolated(data, scores, tail)
    after, kept = _residuals(data, trimmed, pilot), _without(data, dropped)
    # Squared errors are decided by the tail itself, so they are only asked not to object.
    helps = pilot.evidence(kept, residuals.abs(), after.abs()) > _CLEARLY
    helps = helps and pilot.evidence(kept, residuals.square(), after.square()) > -1
    return (trimmed, after) if helps or likelihood.trims_tails else (dropped, residuals)


def _units(data: Resident, gaps: Gaps, pilot: Pilot) -> list[SliceUnit]:
    """Standardise the slices of a mode where their noise is as unequal as they are, or it helps."""
    units: list[SliceUnit] = []
    # A slice that is held out whole must not give its own mean away.
    closed = {gap.region.modes[0] for gap in gaps.shapes if len(gap.region.modes) == 1}
    for mode in sorted(range(len(data.shape)), key=data.shape.__getitem__):
        too_few = data.slice_cells[mode].min() < _UNIT_CELLS
        if data.is_symmetric or mode in closed or data.shape[mode] < 2 or too_few:
            continue
        unit = SliceUnit.of(data, mode)
        logs, index = unit.scales.log(), data.indices[mode]
        if (spread := float(logs.std())) < _UNIT_SPREAD:
            continue
        standard = unit.standardised(data)
        after = pilot.residuals(standard)
        noise = SliceUnit.of(standard.with_cells(after, data.weights), mode).scales
        weights = data.cell_weights / (noise * unit.scales).square()[index]
        before = pilot.residuals(_reweighted(data, weights)) / unit.scales[index]
        evidence = pilot.evidence(data, (before / noise[index]).abs(), (after / noise[index]).abs())
        noise_follows = float(noise.log().std()) < spread / 2
        if evidence > (-_CLEARLY if noise_follows else _CLEARLY):
            units, data = [*units, unit], standard
    return units


def _evened(
    data: Resident, residuals: Tensor, pilot: Pilot
) -> tuple[Resident, Sequence[Tensor] | None]:
    """Weigh the slices by their noise, if the pilot then does better on held-out cells."""
    after = residuals
    for _ in range(_NOISE_ROUNDS):
        if (noise := noise_scales(data, after)) is None:
            return data, None
        evened = _reweighted(data, data.cell_weights / at_cells(noise, data.indices).square())
        after = pilot.residuals(evened)
    helps = pilot.evidence(data, evened.weigh(residuals.square()), evened.weigh(after.square())) > 1
    return (evened, noise) if helps else (data, None)


def _reweighted(data: Resident, weights: Tensor) -> Resident:
    total = float(weights.sum())
    return data.with_cells(
        data.values, weights * (data.count / total if math.isfinite(total) else 1)
    )
