"""Estimate new steps with a fit's model of time: a window with gaps, or a forecast."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsmooth._core.spread import Spread
from torchsmooth._denoise.intervals.error_laws import SeriesLaw
from torchsmooth._families.time.kalman import posterior
from torchsmooth._families.time.state_space import StateSpace
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.times.spacing import following
from torchsmooth._result.extension.known import fitted_slices
from torchsmooth._result.extension.posterior import extended
from torchsmooth._result.extension.prior import SlicePrior
from torchsmooth._result.extension.steps import inherited_model, is_long, steps_spread
from torchsmooth._result.fit import Fit, FitType
from torchsmooth._result.new_estimate import new_estimate

RECENT_STEPS = 512  # A forecast starts from so many, which no state of the model outlasts.
_PRIOR_SQUARES = 1.0  # A few hidden cells do not outweigh the model of time.
_BYTES_PER_CELL = 2000  # The filter keeps some matrices for each block of cells.


def forecast(fit: FitType, steps: int, axis: int) -> FitType:
    model = fit._time_model(axis)
    what = f"a forecast of {steps:,} steps"
    check_memory(_BYTES_PER_CELL * steps * model.mean.numel(), fit.device, what, "ask for fewer")
    if fit._recent is None:
        count = min(fit.shape[axis], RECENT_STEPS)
        last = torch.arange(fit.shape[axis] - count, fit.shape[axis], device=fit.device)
        past = fitted_slices(fit._surface, None, 0.0, fit._grid, axis, last)[0]
    else:
        past = fit._recent[-RECENT_STEPS:]
    future = past.new_full((steps, *past.shape[1:]), torch.nan)
    estimates, sizes = posterior(model, torch.cat([past, future])[None], True, True)[0, :, -steps:]
    if fit._recent is None:  # An estimate's smoothness says nothing of the errors to come.
        sizes = posterior(model._replace(start=0 * model.start), future[None], True, True)[0, 1]
    estimates = estimates.movedim(0, axis)
    sizes = sizes.movedim(0, axis)
    law = SeriesLaw(axis, torch.zeros_like(sizes), sizes, sizes.new_zeros(()), model)
    values = [*fit._labels.values]
    values[axis] = following(values[axis], steps)
    labels = replace(fit._labels, values=tuple(values), doubtful=())
    order = torch.arange(steps, device=fit.device)
    last = torch.full_like(order, fit.shape[axis] - 1)
    return replace(
        new_estimate(fit, estimates, axis, last, order, labels),
        method=f"{fit.method}, forecast",
        _spread=steps_spread(fit._spread, law, estimates),
    )


def is_time(fit: Fit, axis: int) -> bool:
    """Return whether the mode is ordered, and long enough to teach more than a slice's cells do."""
    is_free = axis in fit._ordered and axis not in fit._surface.ties
    return is_free and (is_long(fit.shape, axis) or inherited_model(fit._spread, axis) is not None)


def as_steps(fit: Fit, values: Tensor, axis: int) -> tuple[Tensor, Spread | None]:
    model = fit._time_model(axis)
    window = values.movedim(axis, 0).to(fit.dtype)
    estimates, deviations = posterior(model, window[None], False, True)[0]
    if len(model.noise) > 1:
        prior = fit._known_slices(axis).prior
        estimates = estimates.lerp(
            extended(prior, window)[0], _share_of_slices(model, prior, window)
        )
    sizes = deviations.where(window.isnan(), deviations.hypot(model.noise_deviations))
    seen = (~values.isnan()).to(fit.dtype)
    law = SeriesLaw(axis, seen, sizes.movedim(0, axis), sizes.new_ones(()), model)
    estimates = estimates.movedim(0, axis)
    return estimates, steps_spread(fit._spread, law, estimates)


def _share_of_slices(model: StateSpace, prior: SlicePrior, window: Tensor) -> Tensor:
    """Weigh each step's own estimate, which joins all channels, against that from time in groups.

    The weight is fitted to observed cells that are hidden in the pattern of the window's gaps.
    """
    is_hidden = window.isnan().roll(len(window) // 2, 0).roll(1, 1) & ~window.isnan()
    rest = window.masked_fill(is_hidden, torch.nan)
    in_time = posterior(model, rest[None], False, False)[0, 0]
    both = torch.stack([window, extended(prior, rest)[0]])
    misses, changes = ((both - in_time) / model.scale).where(is_hidden, 0.0)
    return ((misses * changes).sum() / (changes.square().sum() + _PRIOR_SQUARES)).clamp(0, 1)
