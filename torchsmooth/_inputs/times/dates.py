"""Parse dates in ISO form, with the year at the end, or with the month spelled out."""

import collections
import contextlib
import datetime
import re
from collections.abc import Iterable, Sequence

MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(MONTHS.split(), 1)
    for length in (3, 4, None)
}
_TIME = re.compile(r"(?:[ ,]+|t)(\d\d?):(\d\d)(?::(\d\d))?(?: ?([ap])m)?$")
_OFFSET = r" ?(?:Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)"
_ZONED = re.compile(rf"(.*:\d\d(?: ?[ap]m)?)({_OFFSET})", re.IGNORECASE)
ISO_TIME = re.compile(
    r"(?P<local>\d{4}[-/]\d\d(?:[-/]\d\d(?:[ T]\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?)?)?)?)"
    rf"(?P<offset>(?<=.{{13}}){_OFFSET})?"
)
_NUMBERS = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)")
_MONTH = r"(?P<m>[a-z]{3,9})"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_UNAMBIGUOUS = [
    re.compile(r"[ ,./-]*".join(parts) if parts[0] is _DAY else r"[ ,./-]+".join(parts))
    for parts in (
        (_DAY, _MONTH, _YEAR),
        (_MONTH, _DAY, _YEAR),
        (r"(?P<y>\d{4})", _MONTH, _DAY),
        (r"(?P<m>[a-z]{3,9}|\d\d?)", r"(?P<y>\d{4})"),
        (r"(?P<y>\d{4})", _MONTH),
        # This matches "Jan-24". `readings` handles the case where the number is a day.
        (_MONTH, r"(?P<y>\d\d)"),
    )
]
_LAST_SHORT_YEAR = 68  # As in POSIX, two-digit years up to this one are in the 2000s.
# Nearly everywhere, daylight saving time ends during a weekend night in autumn.
_CHANGE_MONTHS = (2, 3, 4, 9, 10, 11)
_CHANGE_DAYS = (5, 6)
_CHANGE_HOURS = (23, 0, 1, 2, 3)

Reading = list[datetime.datetime]


def readings(labels: Sequence[str]) -> list[Reading]:
    """Return each way to parse all the labels as dates.

    There may be none, one, or two if both day first and month first are possible.
    """
    found: list[Reading] = []
    for is_day_first in (True, False):
        with contextlib.suppress(ValueError):
            dates = [_date(label.strip().lower(), is_day_first) for label in labels]
            if dates not in found and _are_comparable(dates):
                found.append(dates)
    # In "Jan 15" the number could be a day or a year. After a space it is taken as a day, and a
    # leap year is assumed so that 29 February is valid.
    with contextlib.suppress(ValueError):
        if all(re.fullmatch(r"[A-Za-z]{3,9}\.? \d\d?|\d\d?[ -][A-Za-z]{3,9}", x) for x in labels):
            return [[_date(f"{label.lower()} 2000", True) for label in labels]]
    return found


def date_orders(labels: Sequence[str]) -> list[list[int]]:
    """Return the distinct chronological orderings that the labels' possible readings give."""
    found = [zoned] if (zoned := zoned_times(labels)) else readings(labels)
    orders = (sorted(range(len(labels)), key=dates.__getitem__) for dates in found)
    return [list(order) for order in dict.fromkeys(map(tuple, orders))]


def iso_times(labels: Sequence[str]) -> Reading:
    """Parse labels like 2024-01, 2024-01-31 or 2024-01-31 09:30+01:00.

    The result is empty unless all labels have such a form.
    """
    times = []
    for label in labels:
        if not (parts := ISO_TIME.fullmatch(label)):
            return []
        local = parts["local"].replace("/", "-") + ("-01" if len(parts["local"]) == 7 else "")
        if local[12:13] == ":":  # The hour has only one digit.
            local = f"{local[:11]}0{local[11:]}"
        try:
            time = datetime.datetime.fromisoformat(local)
            times.append(time.replace(tzinfo=_zone(parts["offset"])) if parts["offset"] else time)
        except ValueError:
            return []
    return times if _are_comparable(times) else []


def zoned_times(labels: Sequence[str]) -> Reading:
    """Parse ISO times with offsets from UTC. The result is empty unless all labels are such."""
    first = iso_times(labels[:1])
    return iso_times(labels) if first and first[0].tzinfo else []


def clock_change(label: object) -> str:
    """Return a hint for an error message if the label may repeat because the clocks went back.

    The result is empty for any label that is not such a local time.
    """
    text = str(label)
    times = iso_times([text]) or [dates[0] for dates in readings([text])]
    if ":" not in text or not any(
        time.tzinfo is None
        and time.month in _CHANGE_MONTHS
        and time.weekday() in _CHANGE_DAYS
        and time.hour in _CHANGE_HOURS
        for time in times
    ):
        return ""
    return (
        f"; the local hour of {re.sub(r'(?<=[0-9])T', ' ', text)} comes twice if the clocks went "
        "back then, so write the times in UTC or with their offsets (+01:00)"
    )


def repeat_only_at_clock_change(labels: Iterable[object]) -> bool:
    """Return whether most labels are unique, and the rest repeat as the clocks went back."""
    counts = collections.Counter(labels)
    repeats = [label for label, count in counts.items() if count > 1]
    return 2 * len(repeats) < len(counts) and all(map(clock_change, repeats))


def _are_comparable(times: Reading) -> bool:
    return len({time.tzinfo is None for time in times}) < 2


def _zone(offset: str) -> datetime.timezone:
    digits = re.sub(r"\D", "", offset).ljust(4, "0")
    shift = datetime.timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return datetime.timezone(-shift if "-" in offset else shift)


def _date(text: str, is_day_first: bool) -> datetime.datetime:
    if zoned := _ZONED.fullmatch(text):
        return _date(zoned[1], is_day_first).replace(tzinfo=_zone(zoned[2]))
    clock = datetime.timedelta()
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + (12 if time[4] == "p" else 0) if time[4] else int(time[1])
        clock = datetime.timedelta(hours=hour, minutes=int(time[2]), seconds=int(time[3] or 0))
        text = text[: time.start()]
    if numbers := _NUMBERS.fullmatch(text):
        first, mark, second, year = numbers.groups()
        # Nobody who writes dates with dots puts the month first.
        day, month = (first, second) if is_day_first or mark == "." else (second, first)
    elif parts := next(filter(None, (form.fullmatch(text) for form in _UNAMBIGUOUS)), None):
        day = parts.groupdict().get("d", "1")
        month = parts["m"]
        year = parts["y"]
    else:
        raise ValueError(f"{text!r} is no date")
    century = 0 if len(year) == 4 else 2000 if int(year) <= _LAST_SHORT_YEAR else 1900
    number = _MONTH_NUMBERS.get(month) or int(month)
    return datetime.datetime(century + int(year), number, int(day)) + clock
