"""Estimate new slices from a finished fit: each on its own, or as steps in time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.dependence import Dependence
from torchsmooth._core.scores import invert
from torchsmooth._core.spread import Spread
from torchsmooth._core.tiles import tile_indices, whole
from torchsmooth._denoise.intervals.error_laws import RowLaw
from torchsmooth._families.kriging import kriged
from torchsmooth._inputs.covariates import by_mode, encoded_like
from torchsmooth._inputs.frames import aligned, as_labelled, as_new_rows
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.slices import matched
from torchsmooth._inputs.tables.categories import keyed_series
from torchsmooth._inputs.tensors import Data
from torchsmooth._result.extension.posterior import error_factors, extended
from torchsmooth._result.extension.prior import SlicePrior
from torchsmooth._result.fit import Fit, FitType
from torchsmooth._result.new_estimate import new_estimate
from torchsmooth._result.stepping import RECENT_STEPS, as_steps, is_time
from torchsmooth._sources.boundary import as_cells
from torchsmooth._warnings import UnderdeterminedWarning, warn


def extension(fit: FitType, y_new: Data, axis: int, mask: Data, covariates: Any) -> FitType:
    if len(fit.shape) == 1:
        raise ValueError(
            "a single series has no slices to extend; append the new steps to it, with NaN where "
            "they are unknown, and call denoise again, or use forecast"
        )
    mask = aligned(mask, y_new, "mask")
    names_its_slices = isinstance(y_new, Labelled)  # A DataFrame's index may only count its rows.
    y_new = as_new_rows(y_new, fit._labels) or as_labelled(y_new) or y_new
    series = keyed_series(y_new._context) if isinstance(y_new, Labelled) else None
    absent = y_new.absent if isinstance(y_new, Labelled) else "missing"
    values, labels = as_cells(y_new, mask, fit.device)
    values, labels = matched(values, labels, fit._labels, fit.shape, axis, absent)
    ties = fit._surface.ties.keeping(lambda group: axis not in group)
    values = ties.completed(values, values.ndim)
    known = fit._known_slices(axis)
    seen = ~values.isnan()
    if names_its_slices:
        _warn_if_forgetting(fit, labels, seen, axis)
    recent = None
    if covariates is None and is_time(fit, axis):
        estimates, spread = as_steps(fit, values, axis)
        like = known.nearest(extended(known.prior, estimates.movedim(axis, 0))[1])
        order = torch.arange(len(like), device=fit.device)
        if len(fit._ordered) == 1:
            recent = values.movedim(axis, 0)[-RECENT_STEPS:].to(fit.dtype, copy=True)
    else:
        new = None
        if covariates is not None:
            new = _new_covariates(fit, covariates, labels, axis, values.shape[axis])
        estimates, like = _as_slices(fit, y_new, values.movedim(axis, 0), axis, new)
        estimates = estimates.movedim(0, axis).to(fit.dtype)
        order = invert(fit.order[axis])[like].argsort(stable=True)
        spread = fit._spread and _new_spread(fit._spread, known.prior, seen, axis)
    return replace(
        new_estimate(fit, estimates, axis, like, order, labels),
        observed=float(seen.float().mean()),
        _spread=spread,
        _recent=recent,
        _places=series.places if series and not fit._ordered and axis == 0 else None,
    )


def _warn_if_forgetting(fit: Fit, labels: Labels, seen: Tensor, axis: int) -> None:
    """Asking for an empty slice under a known label is a mistake for `predict_labels`."""
    if (given := labels.values[axis]) is None or fit._labels.values[axis] is None:
        return
    is_empty = ~seen.movedim(axis, 0).flatten(1).any(1)
    empty = given[is_empty.cpu().numpy()]
    places = fit._labels.find(axis, fit.shape[axis], empty, False)
    if known := [label for label, place in zip(empty, places, strict=True) if place >= 0]:
        warn(
            f"the fit knows {fit.modes[axis]} {str(known[0])!r}, but extend takes every slice for "
            "a new one, and this one has no value; for known labels, use the fit's own "
            "predict_labels or fill",
            UnderdeterminedWarning,
        )


def _as_slices(
    fit: Fit, y_new: Data, slices: Tensor, axis: int, covariates: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the estimate of each slice on its own, and the fitted slice that is most like it."""
    known = fit._known_slices(axis)
    estimates, points = extended(known.prior, slices)
    if fit._neighbours and fit._neighbours.mode == axis:
        context = _new_context(fit, fit._neighbours.lookup, y_new, len(slices))
        estimates = fit._neighbours.rows.mixed_into(estimates, slices, context)
        estimates = estimates.clamp(*known.prior.limits)
    if covariates is not None and (empty := slices.isnan().flatten(1).all(1)).any():
        placed = _kriged_slices(fit, axis, known.indices, covariates[empty])
        placed = placed.view(-1, *slices.shape[1:])
        estimates[empty] = placed.to(estimates.dtype).clamp(*known.prior.limits)
        points[empty] = extended(known.prior, estimates[empty])[1]
    return estimates, known.nearest(points)


def _new_context(fit: Fit, lookup: Tensor | None, y_new: Data, count: int) -> Tensor | None:
    """Return the encoding of the new rows' text columns. An unseen level contributes nothing."""
    if lookup is None or not isinstance(y_new, Labelled):
        return None
    total = lookup.new_zeros(2, count, lookup.shape[2])
    tables = lookup.split([len(levels) for levels in fit._levels.values()], 1)
    for (name, levels), table in zip(fit._levels.items(), tables, strict=True):
        if column := y_new._context.get(name):
            known = {level: number for number, level in enumerate(levels)}
            places = [*(known.get(level, -1) for level in column.names), -1]
            codes = torch.tensor(places)[torch.from_numpy(column.codes)].to(lookup.device)
            total += table[:, codes] * (codes >= 0)[:, None]
    total[1].clamp_(max=1)
    return total


def _new_spread(spread: Spread, prior: SlicePrior, seen: Tensor, axis: int) -> Spread:
    """Return the error model of the new slices.

    It is that of scattered missing cells in a typical fitted slice, widened according to the cells
    that each new slice lacks.
    """
    count = seen.shape[axis]
    dtype = spread.knots.dtype

    def with_typical(per_mode: Sequence[Tensor]) -> tuple[Tensor, ...]:
        typical = per_mode[axis].square().mean().sqrt().expand(count)
        return (*per_mode[:axis], typical, *per_mode[axis + 1 :])

    law = spread.law
    factors = None
    if law and isinstance(law[0], RowLaw) and law[0].mode == axis:
        law = law[0]._replace(seen=seen.to(dtype)), law[1][:1]
    else:
        factors = error_factors(prior, seen.movedim(axis, 0)).movedim(0, axis).to(dtype)
        if law:  # The calibrated error scales are relative to the law's standard deviations.
            factors = factors * law[0].deviations().quantile(0.5, axis, keepdim=True)
        law = None
    slices = with_typical(spread.slices)
    return replace(
        spread,
        slices=slices,
        leverages=with_typical(spread.leverages),
        curves=spread.curves[:1],
        quantiles=spread.quantiles[:1],
        deviations=spread.deviations[:1],
        dependence=Dependence.within_gaps([*map(torch.ones_like, slices)], [()], [0.0]),
        horizon=None,
        law=law,
        factors=factors,
        atoms=spread.atoms if spread.atoms and spread.atoms.mode != axis else None,
    )


def _new_covariates(fit: Fit, given: Any, labels: Labels, axis: int, count: int) -> Tensor:
    name = fit.modes[axis]
    if isinstance(given, Mapping):
        if axis not in (tables := by_mode(given, labels)):
            raise ValueError(f"the new slices are of {name!r}; give the covariates of that mode")
        given = tables[axis]
    if axis not in fit._covariates:
        raise ValueError(
            f"this fit was made without covariates of {name!r}; leave them out, or give those of "
            "the old slices to denoise too"
        )
    return encoded_like(fit._covariates[axis], given, labels, axis, count)


def _kriged_slices(fit: Fit, axis: int, used: Tensor, new: Tensor) -> Tensor:
    """Predict a flattened slice per row of `new` covariates, by kriging the `used` slices."""
    indices = tile_indices(
        whole([*fit.shape[:axis], len(used), *fit.shape[axis + 1 :]]), fit.device
    )
    indices[axis] = used[indices[axis]]
    rows = (
        replace(fit._surface, domain=None)
        .of_slices(axis, used, indices)
        .movedim(axis, 0)
        .flatten(1)
    )
    return kriged(fit._covariates[axis].matrix[used], rows, new).contiguous()
