"""Infer bounds on the values from cells that pile up at an extreme."""

import math

import torch
from torch import Tensor

from torchsmooth._core.ranges import Ranges
from torchsmooth._core.surface import Bounds, bounded
from torchsmooth._sources.resident import Resident
from torchsmooth._warnings import warn

# Noise never puts several cells on exactly the extreme value, so this many there mark a limit.
_FEWEST_CELLS, _LEAST_SHARE = 3, 0.001
_CROWDED_TOP = 0.01  # counts can tie at their largest value by chance, so the top needs more
_CROWDED_FLOOR = 0.2  # of the cells
_MOST_GRADES = 21  # a rating scale, such as 0 to 10 in halves
_RANGE_CELLS = 1 << 20
_LEAST_INSIDE = 0.1  # of the values, for bounds that were given


def warn_if_mostly_outside(data: Resident, bounds: Bounds) -> None:
    """Warn if nearly all values lie outside the bounds, which noise alone would not cause."""
    values = data.unit.restore(data.overview.values)
    if (
        data.holds_every_cell
        and (share := float((bounded(values.clone(), bounds) == values).float().mean()))
        < _LEAST_INSIDE
    ):
        warn(
            f"{1 - share:.0%} of the observed values are outside bounds={bounds}, and the estimate "
            "will be cut off there; give the bounds in the data's own unit",
            UserWarning,
        )


def crowded_floor(data: Resident) -> float | None:
    """Return a threshold just above the lowest value, if many cells have that value.

    Structural zeros are the usual case.
    """
    values = data.overview.values
    is_lowest = values == (lowest := values.min())
    if not _CROWDED_FLOOR < float(is_lowest.float().mean()) < 1:
        return None
    return float(lowest.lerp(values[~is_lowest].min(), 0.5))


def evident_ranges(data: Resident, mode: int, has_bounds: bool) -> Ranges | None:
    """Return each variable's floor and ceiling, if cells pile up there, and whether it is integer.

    Without `has_bounds`, only integer variables are detected. The result is None if nothing is.
    """
    cells, values, _ = data.sample(_RANGE_CELLS, 0)
    values = data.unit.restore(values)
    index = cells[:, mode]

    def reduced(x: Tensor, how: str) -> Tensor:
        start = values.new_zeros(data.shape[mode])
        return start.scatter_reduce_(0, index, x.to(values.dtype), how, include_self=False)

    counts = reduced(torch.ones_like(values), "sum")
    lows = reduced(values, "amin")
    highs = reduced(values, "amax")
    rounding = 8 * torch.finfo(values.dtype).eps * (values.abs() + abs(data.unit.centre))
    is_whole = (reduced((values - values.round()).abs() > rounding, "amax") == 0) & (counts > 1)
    lows, highs = (x.round().where(is_whole, x) for x in (lows, highs))
    fewest = (_CROWDED_TOP * counts).clamp(min=_FEWEST_CELLS)
    is_floor = reduced(values <= lows[index] + rounding, "sum") >= fewest
    is_ceiling = reduced(values >= highs[index] - rounding, "sum") >= fewest
    is_graded = is_whole & (highs - lows < _MOST_GRADES / 2) & (is_floor | is_ceiling)
    is_floor, is_ceiling = ((is_end | is_graded) & has_bounds for is_end in (is_floor, is_ceiling))
    if not (is_floor | is_ceiling | is_whole).any():
        return None
    lows = lows.where(is_floor, -math.inf)
    highs = highs.where(is_ceiling, math.inf)
    return Ranges(mode, lows, highs, is_whole.to(values.dtype))


def evident_bounds(data: Resident, has_ceiling: bool) -> Bounds:
    """Return a floor or a ceiling where cells pile up, or both ends of a rating scale."""
    data = data.sketch
    ends = []
    for batch in data.batches():
        values = data.unit.restore(batch.values).masked_fill(batch.cell_weights == 0, math.nan)
        if values.numel():
            lowest = values.nan_to_num(math.inf).min()
            highest = values.nan_to_num(-math.inf).max()
            counts = torch.stack([values == lowest, values == highest]).flatten(1).sum(1)
            ends.append([*torch.stack([lowest, highest]).tolist(), *counts.tolist()])
    low = min((e[0] for e in ends), default=0.0)
    high = max((e[1] for e in ends), default=0.0)
    if not data.holds_every_cell:
        return 0.0 if low >= 0 else None, 0.0 if high <= 0 else None
    at_low = sum(e[2] for e in ends if e[0] == low)
    at_high = sum(e[3] for e in ends if e[1] == high)
    fewest = _FEWEST_CELLS * data.copies
    is_floor = at_low >= max(fewest, _LEAST_SHARE * data.count)
    is_ceiling = has_ceiling and at_high >= max(fewest, _CROWDED_TOP * data.count)
    if has_ceiling and is_floor != is_ceiling:
        is_graded = len(data.overview.values.unique()) <= _MOST_GRADES
        is_floor = is_floor or is_graded
        is_ceiling = is_ceiling or is_graded
    return low if is_floor else None, high if is_ceiling else None
