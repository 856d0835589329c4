"""The range that the data says its values cannot leave."""

import math

from torchsmooth._core.surface import Bounds
from torchsmooth._sources.resident import Resident
from torchsmooth._warnings import warn

# Noise never puts several cells on exactly the extreme value, so this many there mark a limit.
_FEWEST_CELLS, _LEAST_SHARE = 3, 0.001
_CROWDED_TOP = 0.01  # counts can tie at their largest value by chance, so the top needs more
_MOST_GRADES = 21  # a rating scale, such as 0 to 10 in halves


def warn_if_mostly_outside(data: Resident, bounds: Bounds) -> None:
    """Noise may carry values past a bound, but hardly nine in ten."""
    values, (low, high) = data.own_values(), bounds
    is_inside = (values >= (-math.inf if low is None else low)).logical_and_(data.cell_weights)
    is_inside &= values <= (math.inf if high is None else high)
    if data.holds_every_cell and (share := int(is_inside.count_nonzero()) / data.count) < 0.1:
        warn(
            f"{1 - share:.0%} of the observed values are outside bounds={bounds}, and the estimate "
            "will be cut off there; give the bounds in the data's own unit",
            UserWarning,
        )


def evident_bounds(data: Resident, has_ceiling: bool) -> Bounds:
    """A floor or a ceiling where cells pile up, and both ends of a rating scale."""
    values = data.own_values()
    if data.weights is not None:  # picking the observed cells out would take far more memory
        values = values.masked_fill(data.weights == 0, math.nan)
    low = float(values.nan_to_num(math.inf).min()) if values.numel() else 0.0
    high = float(values.nan_to_num(-math.inf).max()) if values.numel() else 0.0
    if not data.holds_every_cell:
        return 0.0 if low >= 0 else None, 0.0 if high <= 0 else None
    at_low, at_high = (int((values == end).count_nonzero()) for end in (low, high))
    fewest = _FEWEST_CELLS * data.copies
    is_floor = at_low >= max(fewest, _LEAST_SHARE * data.count)
    is_ceiling = has_ceiling and at_high >= max(fewest, _CROWDED_TOP * data.count)
    if has_ceiling and is_floor != is_ceiling:
        is_graded = len(values.nan_to_num(low).unique()) <= _MOST_GRADES
        is_floor, is_ceiling = is_floor or is_graded, is_ceiling or is_graded
    return low if is_floor else None, high if is_ceiling else None
