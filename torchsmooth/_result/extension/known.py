"""Gather from a finished fit what new slices are compared with."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.spread import Spread
from torchsmooth._core.surface import Surface
from torchsmooth._core.tiles import tile_indices, whole
from torchsmooth._inputs.memory import check_memory
from torchsmooth._result.extension.levels import widened_for_new_levels
from torchsmooth._result.extension.prior import SlicePrior, slice_prior

# Of a long mode, only so many slices are used: at most the second number, and no more cells than
# the third unless that leaves fewer than the first.
_FEWEST_SLICES, _MOST_SLICES, _MOST_CELLS = 48, 2048, 1 << 24
_NOISE_SLICES = 64  # over which each cell's noise is averaged
_LEAST_NOISE = {torch.float32: 1e-5, torch.float64: 1e-6}  # of the slices' spread; keeps digits


class KnownSlices(NamedTuple):
    prior: SlicePrior
    indices: Tensor  # of the fitted slices that were used
    points: Tensor  # theirs

    def nearest(self, points: Tensor) -> Tensor:
        """The index of the fitted slice that is most like each new one."""
        return self.indices[torch.cdist(points, self.points.to(points.dtype)).argmin(1)]


def known_slices(
    surface: Surface,
    spread: Spread | None,
    noise: float,
    orders: Sequence[Tensor],
    mode: int,
    has_units: bool,
) -> KnownSlices:
    shape, order = [len(each) for each in orders], orders[mode]
    cells = math.prod(shape) // shape[mode]
    count = min(shape[mode], _MOST_SLICES, max(_FEWEST_SLICES, _MOST_CELLS // cells))
    what = f"new slices of {cells:,} cells each"
    check_memory(40 * count * cells, order.device, what, "fit them together with the old ones")
    used = order[torch.arange(count, device=order.device) * len(order) // count]
    found = slice_prior(*fitted_slices(surface, spread, noise, shape, mode, used))
    prior, points = widened_for_new_levels(*found, has_units)
    return KnownSlices(prior, used, points)


def fitted_slices(
    surface: Surface,
    spread: Spread | None,
    noise: float,
    shape: Sequence[int],
    mode: int,
    used: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the `used` slices, the deviation of the noise in each of their cells, and limits."""
    count = len(used)
    indices = tile_indices(whole([*shape[:mode], count, *shape[mode + 1 :]]), used.device)
    indices[mode] = used[indices[mode]]
    values = replace(surface, domain=None).of_slices(mode, used, indices)
    slices = values.movedim(mode, 0)

    if spread is None:
        deviations = torch.full_like(slices[0], noise if math.isfinite(noise) else 0.0)
    else:
        some = (*[slice(None)] * mode, slice(None, None, math.ceil(count / _NOISE_SLICES)))
        indices[mode] = indices[mode][some]
        deviations = spread.variances(values[some], indices).mean(mode).sqrt().to(slices.dtype)
    least = _LEAST_NOISE[slices.dtype] * (slices - slices.mean(0)).abs().amax(0)
    least = least + 8 * torch.finfo(slices.dtype).eps * slices.abs().amax(0)
    deviations = deviations.maximum(least)
    deviations = deviations.where(deviations > 0, 1.0)
    return slices, deviations, _limits(surface, spread, slices, mode)


def _limits(surface: Surface, spread: Spread | None, slices: Tensor, mode: int) -> Tensor:
    low, high = surface.bounds or (None, None)
    limits = slices.new_tensor(
        [-math.inf if low is None else low, math.inf if high is None else high]
    )
    # A rate or a probability never reaches the end of its range, so nor may a new one.
    if spread is not None and spread.scale != "plain":
        limits[0] = slices.min()
        limits[1] = slices.max() if spread.scale == "binary" else limits[1]
    if (ranges := surface.ranges) is None or ranges.mode == mode:
        return limits
    shape = [-1 if a == ranges.mode else 1 for a in range(slices.ndim) if a != mode]
    return torch.stack([ranges.lows, ranges.highs]).to(limits).clamp(*limits).view(2, *shape)
