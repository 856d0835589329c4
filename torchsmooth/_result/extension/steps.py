"""A finished fit's model of time, and the errors of the new steps that it estimates."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.dependence import Dependence
from torchsmooth._core.spread import STEPS, WIDEST, Spread, on_scale
from torchsmooth._core.surface import Surface
from torchsmooth._core.tiles import whole
from torchsmooth._denoise.intervals.error_laws import SeriesLaw
from torchsmooth._families.time.state_space import StateSpace, state_space
from torchsmooth._inputs.memory import check_memory
from torchsmooth._result.extension.known import fitted_slices
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident

_MOST_CELLS, _FEWEST_STEPS = 1 << 20, 2048  # Of a longer series, only the end is learned from.
_BYTES_PER_CHANNEL, _BYTES_PER_PAIR = 200_000, 24  # of learning, and of grouping the channels


def inherited_model(spread: Spread | None, mode: int) -> StateSpace | None:
    """Return the model that gave an estimate of new steps along this mode, if one did."""
    law = spread.law[0] if spread and spread.law else None
    return law.model if isinstance(law, SeriesLaw) and law.mode == mode else None


def is_long(shape: Sequence[int], mode: int) -> bool:
    """Return whether the mode has more steps than a step has cells."""
    return shape[mode] ** 2 > math.prod(shape)


def recent_steps(data: Resident, ordered: Sequence[int]) -> Tensor | None:
    """Return the last (steps, ...) observations along the only ordered mode, with NaN in gaps."""
    if len(ordered) != 1 or not is_long(data.shape, mode := ordered[0]):
        return None
    if not isinstance(data, Grid) or data.is_streamed:
        return None
    tile = [*whole(data.shape)]
    tile[mode] = slice(data.shape[mode] - _step_count(data.shape, mode), data.shape[mode])
    batch = data.read(tuple(tile))
    values = data.unit.restore(batch.values).where(batch.cell_weights > 0, torch.nan)
    return values.movedim(mode, 0).contiguous()


def _step_count(shape: Sequence[int], mode: int) -> int:
    return min(shape[mode], max(_FEWEST_STEPS, _MOST_CELLS * shape[mode] // math.prod(shape)))


def time_model(
    surface: Surface,
    spread: Spread | None,
    noise: float,
    shape: Sequence[int],
    mode: int,
    recent: Tensor | None,
    device: torch.device,
) -> StateSpace:
    """Learn from the `recent` observations, and from the estimate where there are none."""
    channels = math.prod(shape) // shape[mode]
    needed = channels * (_BYTES_PER_CHANNEL + _BYTES_PER_PAIR * channels)
    check_memory(needed, device, f"a model of {channels:,} series", "fit some of them at a time")
    count = _step_count(shape, mode) if recent is None else len(recent)
    used = torch.arange(shape[mode] - count, shape[mode], device=device)
    steps, deviations, limits = fitted_slices(surface, spread, noise, shape, mode, used)
    limits = torch.stack([end.expand_as(deviations) for end in limits])
    if recent is None:
        return state_space(steps, deviations, deviations, limits)
    is_gap = recent.isnan()
    lacking = deviations * is_gap.to(steps.dtype).mean(0).sqrt()
    return state_space(steps.where(is_gap, recent), lacking, deviations, limits)


def steps_spread(old: Spread | None, law: SeriesLaw, estimates: Tensor) -> Spread:
    """Return normal errors with the law's sizes, on the scale on which the fit had its own."""
    scale = old.scale if old and not old.is_chance else "plain"
    noise = law.model.noise_deviations.unsqueeze(law.mode)
    others = [mode for mode in range(estimates.ndim) if mode != law.mode]
    ones = [estimates.new_ones(size) for size in estimates.shape]
    leverages = [0 * each for each in ones]
    leverages[law.mode] = (1 - (noise / law.sizes).square()).clamp(min=0).mean(others)
    if scale != "plain":
        law = law._replace(
            sizes=on_scale(estimates + law.sizes, scale) - on_scale(estimates, scale)
        )
    return Spread(
        scale=scale,
        outlier_share=0.0,
        slices=tuple(ones),
        leverages=tuple(leverages),
        knots=estimates.new_tensor([0, 1]),
        curves=estimates.new_zeros(1, 2),
        quantiles=torch.linspace(-WIDEST, WIDEST, STEPS).to(estimates)[None],
        deviations=estimates.new_ones(1, 2),
        dependence=Dependence.within_gaps(ones, [()], [0.0]),
        law=(law, (1.0,)),
        is_pooled=bool(old and old.is_pooled),
    )
