"""Infer bounds on the values from cells that pile up at an extreme."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.ranges import Ranges, variable_numbers
from torchsmooth._core.surface import Bounds, bounded
from torchsmooth._core.ties import Ties
from torchsmooth._sources.resident import PerCell, Resident
from torchsmooth._warnings import warn

# Noise never puts several cells on exactly the extreme value, so this many there mark a limit.
_FEWEST_CELLS, _LEAST_SHARE = 3, 0.001
_CROWDED_TOP = 0.01  # counts can tie at their largest value by chance, so the top needs more
_CROWDED = 0.2  # of the cells
_FINEST_SCALE = 1 << 12  # steps, as in the pixels of a scientific camera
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


class Extremes(NamedTuple):
    """The lowest and the highest value of each variable, or of all cells if there are none."""

    ends: Tensor  # (2, variables)
    cells: Tensor  # (2, variables): how many have that value
    counts: Tensor  # of each variable's cells

    @classmethod
    def of(
        cls, cells: Tensor, values: Tensor, shape: Sequence[int], mode: int | None
    ) -> "Extremes":
        reduced = _by_variable(cells, values, shape, mode)
        ends = torch.stack([reduced(values, "amin"), reduced(values, "amax")])
        at_ends = values == ends[:, variable_numbers(cells.unbind(1), mode)]
        counts = reduced(torch.ones_like(values), "sum")
        return cls(ends, torch.stack([reduced(each, "sum") for each in at_ends]), counts)

    @property
    def is_crowded(self) -> Tensor:
        """Whether the cells at an end are so many as to be a kind apart, like structural zeros."""
        is_many = (self.cells > _CROWDED * self.counts) & (self.cells >= _FEWEST_CELLS)
        return is_many & (self.cells < self.counts)


def _by_variable(
    cells: Tensor, like: Tensor, shape: Sequence[int], mode: int | None
) -> Callable[[Tensor, str], Tensor]:
    """Return a function that reduces a number per cell to a number per variable."""
    index = variable_numbers(cells.unbind(1), mode).expand(len(cells))
    start = like.new_zeros(1 if mode is None else shape[mode])
    return lambda x, how: start.scatter_reduce(0, index, x.to(like.dtype), how, include_self=False)


def above_floor(data: Resident, mode: int | None) -> PerCell | None:
    """Return a test for the cells above their variable's crowded floor; None if none has one."""
    cells, values, _ = data.overview
    extremes = Extremes.of(cells, values, data.shape, mode)
    if not (is_crowded := extremes.is_crowded[0]).any():
        return None
    lows = extremes.ends[0]
    is_lowest = values == lows[variable_numbers(cells.unbind(1), mode)]
    reduced = _by_variable(cells, values, data.shape, mode)
    seconds = reduced(values.masked_fill(is_lowest, math.inf), "amin")
    thresholds = lows.lerp(seconds, 0.5).where(is_crowded, -math.inf)
    return lambda batch: batch.values > thresholds[variable_numbers(batch.indices, mode)]


def has_crowded_median(data: Resident) -> bool:
    """Whether many cells have the very same middle value, as the zeros of a signed graph do."""
    values = data.overview.values
    return float((values == values.median()).float().mean()) > _CROWDED


def has_one_step(data: Resident) -> bool:
    """Whether the values could all be grades of one scale, as ratings and pixels are."""
    grades = data.overview.values.unique()
    return len(grades) < 2 or bool(grades.diff().min() * _FINEST_SCALE >= grades[-1] - grades[0])


def evident_ranges(data: Resident, mode: int | None, has_bounds: bool) -> Ranges | None:
    """Return each variable's floor and ceiling, and whether it is integer.

    A variable ends where its cells pile up, and otherwise keeps its sign. Without `has_bounds`,
    only integer variables are detected. The result is None if nothing is. Without a mode, all
    cells are one variable, whose piles are left to `evident_bounds`.
    """
    if not data.holds_every_cell:
        return None
    cells, values, _ = data.overview if mode is None else data.sample(_RANGE_CELLS, 0)
    values = data.unit.restore(values)
    ends, at_ends, counts = Extremes.of(cells, values, data.shape, mode)
    rounding = 8 * torch.finfo(values.dtype).eps * (values.abs() + abs(data.unit.centre))
    is_fraction = (values - values.round()).abs() > rounding
    fractions = _by_variable(cells, values, data.shape, mode)(is_fraction, "sum")
    is_whole = (fractions == 0) & (counts > 1)
    ends = ends.round().where(is_whole, ends)
    is_end = at_ends >= (_CROWDED_TOP * counts).clamp(min=_FEWEST_CELLS)
    is_end |= is_whole & (ends[1] - ends[0] < _MOST_GRADES / 2) & is_end.any(0)
    is_end &= mode is not None
    outwards = ends.new_tensor([[-1], [1]])
    has_sign = (ends * outwards <= 0) & (counts > 0)
    limits = ends.where(is_end, (outwards * math.inf).where(~has_sign, 0))
    limits = limits if has_bounds else (outwards * math.inf).expand_as(limits)
    if not (limits.isfinite().any(0) | is_whole).any():
        return None
    return Ranges(mode, limits[0], limits[1], is_whole.to(values.dtype))


def tied_bounds(bounds: Bounds, ties: Ties) -> Bounds:
    """Narrow the bounds so that they hold for a value's skew image too."""
    if not ties.skew:
        return bounds
    floors = [bounds[0], None if bounds[1] is None else ties.total - bounds[1]]
    floors += [0.0] if ties.total else []
    if (low := max((x for x in floors if x is not None), default=None)) is None:
        return None, None
    if low > ties.total / 2:
        raise ValueError(
            f"with skew, values lie on both sides of {ties.total / 2:g}, and bounds={bounds} "
            "allows only one; widen them"
        )
    return low, ties.total - low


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
