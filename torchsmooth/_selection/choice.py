"""Check the likelihood that was asked for, or choose one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU
from torchsmooth._likelihoods.likelihood import Likelihood
from torchsmooth._likelihoods.likelihoods import LIKELIHOODS
from torchsmooth._selection.pilot import FEWEST_CELLS, Pilot
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.unit import Unit

_WORST_SCORED = 0.98  # likelihoods are compared without the worst cells, which may be outliers
_WILD = 0.999  # and values past twice this quantile are kept from the fit that they are scored with
_MARGIN = 1.5  # standard errors, by which a likelihood must beat an earlier one


def chosen_likelihood(data: Resident, name: str, pilot: Pilot) -> Likelihood:
    if name != "auto":
        return _checked(data, LIKELIHOODS[name])
    plain = (each for each in LIKELIHOODS.values() if not each.trims_tails)
    allowed = [each for each in plain if not _contradicted(data, each).any()]
    if len(allowed) > 1:
        values = data.own_values()[data.cell_weights > 0]
        if not data.holds_every_cell:  # some zeros stand for the absent ones
            values = torch.cat([values, torch.zeros_like(values)])
        allowed = [each for each in allowed if each.is_plausible(values)]
    if certain := [each for each in allowed if each.is_certain]:
        return certain[0]
    if not data.holds_every_cell:  # whole numbers among countless zeros are counts
        return allowed[-1]
    if len(allowed) == 1 or data.count < FEWEST_CELLS:
        return allowed[0]
    return _likeliest(data, allowed, pilot)


def working_cells(data: Resident, likelihood: Likelihood) -> Resident:
    if likelihood.link == "identity":
        return data
    return data.with_cells(likelihood.working(data.own_values()), data.weights, Unit())


def _checked(data: Resident, likelihood: Likelihood) -> Likelihood:
    if (wrong := _contradicted(data, likelihood)).any():
        cell = data.labels.describe(data.cells_where(wrong)[0].tolist())
        raise ValueError(
            f"likelihood={likelihood.name!r} needs every value to be {likelihood.requirement}, "
            f"but the cell {cell} holds {float(data.own_values()[wrong][0]):g}; correct it, set it "
            "to NaN, or use likelihood='auto'"
        )
    return likelihood


def _contradicted(data: Resident, likelihood: Likelihood) -> Tensor:
    return likelihood.contradicted(data.own_values()) & (data.cell_weights > 0)


def _likeliest(data: Resident, allowed: Sequence[Likelihood], pilot: Pilot) -> Likelihood:
    """The one that gives held-out cells the highest probability. One fit serves them all."""
    scale, working = allowed[-1], working_cells(data, allowed[-1])
    cells, values, _ = pilot.held_out(working)
    if len(values) < 2:
        return allowed[0]
    ceiling = values.quantile(_WILD, interpolation="lower")
    fit = pilot.fit(working.without(working.values > 2 * ceiling.abs() + 1))
    fitted, values = (
        working.unit.restore(x.to(CPU, torch.float64))
        for x in (working.predict(fit, cells), values)
    )
    misses = (values - fitted).abs()
    usual = misses <= misses.quantile(_WORST_SCORED)
    fitted, values = fitted[usual], scale.observed(values[usual]).round()
    mean = scale.response(fitted, values, torch.ones_like(values), len(values))(fitted)
    best = allowed[0]
    for each in allowed[1:]:
        gains = each.score(mean, values) - best.score(mean, values)
        best = each if gains.mean() * math.sqrt(len(gains)) > _MARGIN * gains.std() else best
    return best
