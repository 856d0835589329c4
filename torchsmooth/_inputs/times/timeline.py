"""Convert labels of any type to moments in time, and back to labels of the same type."""

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsmooth._inputs.modes import Array
from torchsmooth._inputs.times.dates import ISO_TIME, iso_times, readings

TICK = datetime.timedelta(microseconds=1)
DAY = datetime.timedelta(days=1) // TICK
_EPOCH = datetime.datetime(1970, 1, 1)  # the origin of durations and of times of day
_ZEROS = "-01 00:00:00.000000000"  # the end of an ISO time, which may be left off
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[012])(\d\d)?")  # 202401, 20240131
_QUARTER = re.compile(r"(\d{4})[ -]?Q([1-4])|Q([1-4])[ ,./-]+(\d{4})", re.IGNORECASE)

Moment = Any  # a datetime, of the standard library or of cftime
Spelling = Callable[[Moment, Any], Any]  # formats a moment like a given label


class Timeline(NamedTuple):
    """The moments of some labels. `spell` is None if new labels cannot be formatted like them."""

    moments: Sequence[Moment]
    spell: Spelling | None

    def clocks(self) -> Array:
        """Return the local clock times, in ticks since the first moment."""
        local = self.moments
        if getattr(local[0], "tzinfo", None):
            local = [moment.replace(tzinfo=None) for moment in local]
        return np.array([(moment - local[0]) // TICK for moment in local], np.int64)

    def instants(self) -> Array:
        """Return the elapsed times, in ticks since the first moment."""
        if not getattr(self.moments[0], "tzinfo", None):
            return self.clocks()
        offsets = np.array([moment.utcoffset() // TICK for moment in self.moments], np.int64)
        return self.clocks() - (offsets - offsets[0])


def timeline(labels: Array | None) -> Timeline | None:
    """Return the labels as moments, or None unless all of them are unambiguous times."""
    if labels is None or not len(labels) or labels.dtype.kind in "bf":
        return None
    with contextlib.suppress(ValueError, OverflowError):
        if labels.dtype.kind in "mM":
            return _of_numpy(labels)
        if labels.dtype.kind in "iu" or all(isinstance(x, str | int) for x in labels):
            return _of_texts([str(label) for label in labels])
        if len({type(label) for label in labels}) == 1:
            return _of_objects(labels)
    return None


def is_model_time(label: object) -> bool:
    """Return whether the label is a cftime date, in a climate model's calendar."""
    return type(label).__module__.startswith("cftime")


def is_period(label: object) -> bool:
    return type(label).__name__ == "Period" and hasattr(label, "freqstr")


def _of_numpy(labels: Array) -> Timeline | None:
    is_date = labels.dtype.kind == "M"
    moments = (labels if is_date else np.datetime64(_EPOCH) + labels).astype("M8[us]").tolist()
    if not all(isinstance(moment, datetime.datetime) for moment in moments):  # NaT
        return None
    return Timeline(
        moments, lambda m, _: np.datetime64(m) if is_date else np.timedelta64(m - _EPOCH)
    )


def _of_objects(labels: Array) -> Timeline | None:
    first = labels[0]
    if is_model_time(first):
        return Timeline(list(labels), lambda moment, _: moment)
    if is_period(first):
        starts = [label.start_time.to_pydatetime() for label in labels]
        return Timeline(starts, lambda moment, like: type(like)(moment, like.freq))
    if isinstance(first, datetime.datetime):
        if len({label.utcoffset() is None for label in labels}) > 1:
            return None
        if not hasattr(first, "to_pydatetime"):
            return Timeline(list(labels), lambda moment, _: moment)
        moments = [label.to_pydatetime(warn=False) for label in labels]
        return Timeline(moments, lambda moment, like: type(like)(moment))
    if isinstance(first, datetime.date):
        days = [datetime.datetime.combine(label, datetime.time()) for label in labels]
        return Timeline(days, lambda moment, _: moment.date())
    if isinstance(first, datetime.time):
        clocks = [datetime.datetime.combine(_EPOCH, label, None) for label in labels]
        return Timeline(clocks, lambda moment, _: moment.time())
    return None


def _of_texts(texts: list[str]) -> Timeline | None:
    if moments := iso_times(texts):
        return Timeline(moments, _as_iso)
    if parts := _groups(_CLOCK, texts):
        seconds = (3600 * int(h) + 60 * int(m) + int(s or 0) for h, m, s in parts)
        return Timeline([_EPOCH + datetime.timedelta(seconds=s) for s in seconds], _as_clock)
    if parts := _groups(_COMPACT, texts):
        days = [datetime.datetime(int(y), int(m), int(d or 1)) for y, m, d in parts]
        return Timeline(days, lambda m, like: type(like)(f"{m:%Y%m%d}"[: len(str(like))]))
    if parts := _groups(_QUARTER, texts):
        starts = [datetime.datetime(int(a or d), 3 * int(b or c) - 2, 1) for a, b, c, d in parts]
        return Timeline(starts, _as_quarter)
    return Timeline(found[0], None) if len(found := readings(texts)) == 1 else None


def _groups(form: re.Pattern[str], texts: list[str]) -> list[tuple[str, ...]]:
    """Return each text's regex groups, or an empty list unless every text matches."""
    if not all(map(form.fullmatch, texts)):
        return []
    return [match.groups() for match in map(form.fullmatch, texts) if match]


def _as_iso(moment: Moment, like: str) -> str:
    parts = ISO_TIME.fullmatch(like)
    assert parts is not None
    local = moment.replace(tzinfo=None).isoformat("T" if "T" in parts["local"] else " ")
    local += ".000000000" if moment.microsecond == 0 else "000"
    # Spreadsheets omit a time of midnight, so `like` may be too short for this moment.
    rest = local.replace("T", " ")
    needed = next(n for n in (7, 10, 16, 19, 23, 26) if _ZEROS.endswith(rest[n:]))
    text = local[: max(len(parts["local"]), needed)]
    return (text.replace("-", "/") if "/" in like else text) + (parts["offset"] or "")


def _as_clock(moment: Moment, like: str) -> str:
    hours = (moment - _EPOCH) // datetime.timedelta(hours=1)
    seconds = f":{moment:%S}" if like.count(":") > 1 or moment.second > 0 else ""
    return f"{hours:02}:{moment:%M}{seconds}"


def _as_quarter(moment: Moment, like: str) -> str:
    text = re.sub(r"(?i)(?<=Q)[1-4]", str((moment.month + 2) // 3), like)
    return re.sub(r"\d{4}", str(moment.year), text)
