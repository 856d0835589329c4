"""Take the blend back to the data's own unit, and say how well it should do there."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.links import Response
from torchsmooth._core.surface import Bounds, Part, bounded, respond
from torchsmooth._core.terms import CP
from torchsmooth._core.tiles import at_cells
from torchsmooth._denoise.blend import Blend
from torchsmooth._denoise.holdout.expectation import like_missing
from torchsmooth._denoise.holdout.held_out import HeldOut
from torchsmooth._denoise.race import Race


class Outcome(NamedTuple):
    """The blend's mean squared errors on cells like the missing ones; NaN if none was held out."""

    responses: tuple[Response, ...]
    gap_errors: list[float | None]
    candidate_errors: list[float]  # of standardised values, if the variables have units
    expected_error: float = math.nan
    means_error: float = math.nan
    constant_error: float = math.nan
    noise: float = math.nan
    held_out: HeldOut | None = None  # in the data's own unit, with the blend as its one row


def blend_deviations(race: Race, mix: Blend) -> list[Tensor]:
    """Return the factors of a cell's deviation, with each variable's matched to the blend's errors.

    The noise may have been learned from a fit that is far worse than the blend in some variables.
    """
    view = race.view
    deviations = view.deviations()
    if view.unit is None or mix.predictions is None or (held_out := race.held_out()) is None:
        return deviations
    cells = held_out.cells.unbind(1)
    residuals = view.working(held_out.given_values, cells) - view.working(mix.predictions, cells)
    squares = (residuals / at_cells(deviations, cells)).nan_to_num(0.0, 0.0, 0.0).square()
    rows = torch.stack([squares, torch.ones_like(squares)]) * (held_out.kinds == 0)
    mode = view.unit.mode
    sums = rows.new_ones(2, len(deviations[mode])).index_add_(1, cells[mode], rows)
    deviations[mode] = deviations[mode] * (sums[0] / sums[1]).sqrt().clamp(max=1)
    return deviations


def retransformation(race: Race, mix: Blend) -> list[Part]:
    """Return the correction for retransformation bias, which is added before the response."""
    view = race.view
    if not (gain := view.likelihood.variance_gain):
        return []
    deviations = blend_deviations(race, mix)
    variances = CP(tuple(each.square()[:, None].to(view.plain.dtype) for each in deviations))
    return [Part((variances,), shares=(gain,) * len(race.gaps.shares))]


def _post_stratified(held_out: HeldOut, rate: Tensor) -> HeldOut:
    """Reweight the scattered cells to the whole tensor's rate of ones.

    Otherwise the calibration would take a chance excess of ones among them for a bias of the fit.
    """
    is_scattered = held_out.kinds == 0
    shares = held_out.values
    weights = held_out.weights * is_scattered
    own_rate = (weights * shares).sum() / weights.sum()
    factors = (shares * rate / own_rate).nan_to_num(0.0)
    factors += ((1 - shares) * (1 - rate) / (1 - own_rate)).nan_to_num(0.0)
    return held_out._replace(weights=held_out.weights * factors.where(is_scattered, 1).to(weights))


def assess(race: Race, mix: Blend, bounds: Bounds) -> Outcome:
    view = race.view
    gaps = race.gaps
    held_out = race.held_out()
    likelihood = view.likelihood
    if held_out is None or mix.predictions is None:
        nothing = torch.empty(0, device=view.data.device)
        kinds = len(gaps.shares)
        responses = (likelihood.response(nothing, nothing, nothing, 0),) * kinds
        return Outcome(responses, [None] * kinds, [math.nan] * len(race.models))
    cells = held_out.cells.unbind(1)
    values = likelihood.observed(view.working(held_out.given_values, cells))
    own = held_out._replace(values=values, weights=held_out.given_weights.to(values.dtype))
    added = (
        likelihood.variance_gain
        and likelihood.variance_gain * at_cells(blend_deviations(race, mix), cells).square()
    )
    working = own._replace(predictions=view.working(mix.predictions, cells)[None] + added)
    if likelihood.scale == "binary" and not race.task.ties.skew:
        working = _post_stratified(working, view.plain.unit.restore(view.plain.totals.mean))
    parts = (working.where(own.kinds == kind) for kind in range(len(gaps.shares)))
    responses = tuple(
        likelihood.response(
            part.predictions[0], part.values, part.weights, len(part.boxes.unique())
        )
        for part in parts
    )
    missing = like_missing(own, view.data, gaps, view.learner.variables)

    def means_of(predictions: Tensor) -> Tensor:
        return bounded(
            respond(responses, view.working(predictions, cells) + added, own.kinds), bounds
        )

    blended = means_of(mix.predictions)
    overall = values @ own.weights / own.weights.sum()
    errors = [float(missing.errors(means_of(row))) for row in held_out.predictions]
    means_error = errors[0]
    if view.unit:  # Otherwise the variable with the largest numbers would decide.
        standardised = missing._replace(values=held_out.given_values.to(values.dtype))
        errors = standardised.errors(held_out.predictions.to(values.dtype)).tolist()
    scattered = held_out.kinds == 0
    # Fitting lowers the error on its own cells by the factor that it adds on others.
    unseen = float(held_out.where(scattered).errors(mix.predictions[scattered]))
    shrinkage = math.sqrt(mix.fitted_error / unseen) if unseen else 0.0
    noise = math.sqrt(float(own.where(scattered).errors(blended[scattered])) * shrinkage)
    by_kind = missing._replace(predictions=blended[None])
    parts = (by_kind.where(own.kinds == kind) for kind in range(len(gaps.shares)))
    return Outcome(
        responses,
        [float(part.errors(part.predictions[0])) if part.weights.any() else None for part in parts],
        errors,
        float(missing.errors(blended)),
        means_error,
        float(missing.errors(overall)),
        noise,
        own._replace(predictions=blended[None]),
    )
