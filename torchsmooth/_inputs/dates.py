"""Labels that are dates with the year at the end, or with the month spelled out."""

import contextlib
import datetime
import re
from collections.abc import Sequence

MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(MONTHS.split(), 1)
    for length in (3, 4, None)
}
_TIME = re.compile(r"(?:[ ,]+|t)(\d\d?):(\d\d)(?::(\d\d))?(?: ?([ap])m)?$")
_NUMBERS = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)")
_MONTH, _DAY, _YEAR = r"(?P<m>[a-z]{3,9})", r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<y>\d{4}|\d\d)"
_UNAMBIGUOUS = [
    re.compile(r"[ ,./-]*".join(parts) if parts[0] is _DAY else r"[ ,./-]+".join(parts))
    for parts in (
        (_DAY, _MONTH, _YEAR),
        (_MONTH, _DAY, _YEAR),
        (r"(?P<y>\d{4})", _MONTH, _DAY),
        (r"(?P<m>[a-z]{3,9}|\d\d?)", r"(?P<y>\d{4})"),
        (r"(?P<y>\d{4})", _MONTH),
        (_MONTH, r"(?P<y>\d\d)"),  # "Jan-24"; were the number a day, see `readings`
    )
]
_LAST_SHORT_YEAR = 68  # two digits up to this are in the 2000s, as POSIX has it

Reading = list[datetime.datetime]


def readings(labels: Sequence[str]) -> list[Reading]:
    """Each way in which all the labels are dates: none, one, or both day first and month first."""
    found: list[Reading] = []
    for is_day_first in (True, False):
        with contextlib.suppress(ValueError):
            dates = [_date(label.strip().lower(), is_day_first) for label in labels]
            found += [dates] * (dates not in found)
    # "Jan 15" could be a day or a year. With a space it is the former, in any one leap year.
    with contextlib.suppress(ValueError):
        if all(re.fullmatch(r"[A-Za-z]{3,9}\.? \d\d?|\d\d?[ -][A-Za-z]{3,9}", x) for x in labels):
            return [[_date(f"{label.lower()} 2000", True) for label in labels]]
    return found


def date_orders(labels: Sequence[str]) -> list[list[int]]:
    """The different orders that the readings give."""
    orders = (sorted(range(len(labels)), key=dates.__getitem__) for dates in readings(labels))
    return [list(order) for order in dict.fromkeys(map(tuple, orders))]


def _date(text: str, is_day_first: bool) -> datetime.datetime:
    clock = datetime.timedelta()
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "p") if time[4] else int(time[1])
        clock = datetime.timedelta(hours=hour, minutes=int(time[2]), seconds=int(time[3] or 0))
        text = text[: time.start()]
    if numbers := _NUMBERS.fullmatch(text):
        first, mark, second, year = numbers.groups()
        # Nobody who writes dates with dots puts the month first.
        day, month = (first, second) if is_day_first or mark == "." else (second, first)
    elif parts := next(filter(None, (form.fullmatch(text) for form in _UNAMBIGUOUS)), None):
        day, month, year = parts.groupdict().get("d", "1"), parts["m"], parts["y"]
    else:
        raise ValueError(f"{text!r} is no date")
    century = 0 if len(year) == 4 else 2000 if int(year) <= _LAST_SHORT_YEAR else 1900
    number = _MONTH_NUMBERS.get(month) or int(month)
    return datetime.datetime(century + int(year), number, int(day)) + clock
