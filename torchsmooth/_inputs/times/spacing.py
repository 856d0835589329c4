"""Find the even grid on which a mode's labels lie, and label its absent steps."""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsmooth._inputs.modes import Array, label_array
from torchsmooth._inputs.times.timeline import DAY, TICK, Moment, Timeline, timeline

# At least this share of the differences between labels must be one step. Otherwise any times would
# fit a grid with a tiny step.
_LEAST_SINGLE = 0.1
_MONTH_SLACK = 3  # days by which a monthly date moves: mid-month, or the last business day
_SHORTEST_MONTH = 28 - _MONTH_SLACK
_WEEKDAYS = 5
_UNITS = {"day": DAY, "hour": DAY // 24, "minute": 60_000_000, "second": 1_000_000}


class Spacing(NamedTuple):
    """An even grid of labels.

    Label i is `places[i]` steps from the first, and `after(i, n)` gives the label n steps after
    label i.
    """

    places: Array
    step: str  # in words
    after: Callable[[int, int], Any]
    labels: Array  # as given, unless new ones could not be spelled like them

    @property
    def size(self) -> int:
        return int(self.places[-1]) + 1

    @property
    def absent(self) -> int:
        return self.size - len(self.places)

    @property
    def single_share(self) -> float:
        return float(np.mean(np.diff(self.places) == 1))

    def absent_labels(self) -> Iterator[Any]:
        steps = np.diff(self.places)
        for index in np.flatnonzero(steps > 1).tolist():
            yield from (self.after(index, n) for n in range(1, steps[index]))

    def all_labels(self) -> Array:
        labels = np.empty(self.size, self.labels.dtype)
        is_new = np.ones(self.size, bool)
        labels[self.places] = self.labels
        is_new[self.places] = False
        labels[is_new] = label_array(self.absent_labels())
        return labels


def time_spacing(labels: Array | None) -> Spacing | None:
    """Return the even grid of the times, or None if they have none.

    The first unit that fits is used: calendar months, business days, elapsed time or the local
    clock.
    """
    if labels is None or len(labels) < 2 or (line := timeline(labels)) is None:
        return None
    moments, spell = line
    if spell is None:
        is_timed = any(moment.hour or moment.minute or moment.second for moment in moments)
        texts = (str(moment if is_timed else moment.date()) for moment in moments)
        return time_spacing(label_array(texts))
    for ticks, unit, move in _time_scales(line):
        if found := _grid_positions(ticks):
            places, step = found

            def after(index: int, n: int, move: Any = move, step: int = step) -> Any:
                return spell(move(moments[index], n * step), labels[index])

            words = counted(abs(step), unit) if unit else duration(abs(step))
            return Spacing(places, words, after, labels)
    return None


def number_spacing(labels: Array | None) -> Spacing | None:
    """Return the even grid of whole numbers, which may be text, or None if they have none."""
    texts = [] if labels is None else [str(label) for label in labels]
    if (
        labels is None
        or len(texts) < 2
        or not all(re.fullmatch(r"-?\d{1,18}(\.0)?", x) for x in texts)
    ):
        return None
    numbers = np.array([int(text.removesuffix(".0")) for text in texts])
    if not (found := _grid_positions(numbers)):
        return None
    places, step = found
    is_padded = any(re.match(r"0\d", text) for text in texts)
    width = min(len(x.removesuffix(".0")) for x in texts) if is_padded else 0
    end = ".0" if texts[0].endswith(".0") else ""

    def after(index: int, n: int) -> Any:
        number = int(numbers[index]) + n * step
        return str(number).zfill(width) + end if isinstance(labels[index], str) else number

    return Spacing(places, str(abs(step)), after, labels)


def following(labels: Array | None, count: int) -> Array | None:
    """Return the next labels at the usual step, or +1, +2, ... where there is no such step."""
    if labels is None:
        return None
    steps = range(1, count + 1)
    if spacing := time_spacing(labels) or number_spacing(labels):
        later = [spacing.after(len(labels) - 1, n) for n in steps]
        return label_array(
            np.array(later, spacing.labels.dtype) if labels.dtype != object else later
        )
    if labels.dtype.kind in "iufmM" and len(labels) > 1:
        usual = np.sort(np.diff(labels))[(len(labels) - 1) // 2]
        return labels[-1] + usual * np.array(steps)
    return label_array(f"+{n}" for n in steps)


def spans_of(lengths: Sequence[float], labels: Array | None) -> list[str]:
    """Describe lengths given in median steps, in units of time if the labels are times."""
    line = timeline(labels)
    if line and len(line.moments) > 1:
        if (months := month_numbers(line)) is not None:
            counts = [round(n * float(np.median(abs(np.diff(months))))) for n in lengths]
            return [counted(n, "month") if n % 12 else counted(n // 12, "year") for n in counts]
        if step := float(np.median(abs(np.diff(line.instants())))):
            return [duration(n * step) for n in lengths]
    return [counted(n, "step") for n in lengths]


def duration(ticks: float) -> str:
    # A cycle that was estimated at 23.98 hours is a day.
    unit = next((name for name, size in _UNITS.items() if ticks >= 0.995 * size), "second")
    return counted(ticks / _UNITS[unit], unit)


def counted(number: float, unit: str) -> str:
    text = f"{float(f'{number:.3g}'):g}" if number < 100 else f"{number:,.0f}"
    return f"{text} {unit}{'' if text == '1' else 's'}"


def _grid_positions(ticks: Array) -> tuple[Array, int] | None:
    """Return each tick's position on an even grid and the signed step, or None if none fits."""
    steps = np.diff(ticks)
    step = int(steps[abs(steps).argmin()])
    if not step or (steps % step).any() or (steps // step < 1).any():
        return None
    return ((ticks - ticks[0]) // step, step) if np.mean(steps == step) >= _LEAST_SINGLE else None


def _time_scales(line: Timeline) -> Iterator[tuple[Array, str, Callable[[Moment, int], Moment]]]:
    """Yield ways to count time: each moment's count, the unit, and a function that adds units."""
    moments = line.moments
    clocks = line.clocks()
    if (months := month_numbers(line)) is not None:
        days = [moment.day for moment in moments]
        is_end = all(_days_left(moment) == 0 for moment in moments)
        day = 31 if is_end else int(np.median(days))
        yield months, "month", lambda moment, n: _months_later(moment, n, day)
    is_daily = not (clocks % DAY).any()
    if is_daily and isinstance(moments[0], datetime.datetime):
        dates = np.datetime64(moments[0].date()) + clocks // DAY
        # Over a single weekend, two absent days are as likely an outage.
        has_weekends = np.ptp(dates) >= np.timedelta64(14, "D")
        if (
            has_weekends
            and np.is_busday(dates).all()
            and len({m.weekday() for m in moments}) == _WEEKDAYS
        ):
            counts = np.busday_count(dates.min(), dates)
            yield counts, "business day", _business_days_later
    if not is_daily:
        yield line.instants(), "", _later
    yield clocks, "", _later_by_the_clock


def month_numbers(line: Timeline) -> Array | None:
    """Return each moment's month number, if all fall on about the same day of their month."""
    if abs(np.diff(line.clocks())).min() < _SHORTEST_MONTH * DAY:
        return None
    days, left = zip(*((moment.day, _days_left(moment)) for moment in line.moments), strict=True)
    if min(np.ptp(days), np.ptp(left)) > _MONTH_SLACK:
        return None
    return np.array([12 * moment.year + moment.month for moment in line.moments])


def _days_left(moment: Moment) -> int:
    return int(_months_later(moment, 0, 31).day - moment.day)


def _months_later(moment: Moment, months: int, day: int) -> Moment:
    """Add months, and go to the given day, or to the last day if the month is shorter."""
    year, month = divmod(12 * moment.year + moment.month + months, 12)
    last = moment.replace(year=year, month=month + 1, day=1) - datetime.timedelta(days=1)
    return _rezoned(last.replace(day=min(day, last.day)))


def _business_days_later(moment: Moment, days: int) -> Moment:
    date = np.datetime64(moment.date())
    return _rezoned(moment + (np.busday_offset(date, days) - date).item())


def _later(moment: Moment, ticks: int) -> Moment:
    if zone := getattr(moment, "tzinfo", None):
        return (moment.astimezone(datetime.UTC) + ticks * TICK).astimezone(zone)
    return moment + ticks * TICK


def _later_by_the_clock(moment: Moment, ticks: int) -> Moment:
    return _rezoned(moment + ticks * TICK)


def _rezoned(moment: Moment) -> Moment:
    """Recompute the UTC offset, since a pytz zone keeps its old one when the date changes."""
    zone: Any = getattr(moment, "tzinfo", None)
    return zone.localize(moment.replace(tzinfo=None)) if hasattr(zone, "localize") else moment
