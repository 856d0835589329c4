"""Which columns of a long table hold the labels, the value and the weights."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torchsmooth._inputs.modes import label_array
from torchsmooth._inputs.tables.fields import is_fraction, is_number
from torchsmooth._inputs.tables.layout import Verdict, is_unique
from torchsmooth._inputs.tables.variables import IDENTIFIER, Column, carried_note, checked_verdict
from torchsmooth._inputs.times.dates import iso_times, readings
from torchsmooth._inputs.times.timeline import timeline
from torchsmooth._io.limits import check_order
from torchsmooth._io.options import Options, find_name, folded

_NO_VALUE = re.compile(r"timestamp|datetime|unixtime|epoch|date|(crea|upda)tedat|(uu|gu|row)?id")
_STEP_NAME = re.compile(
    r"t|.*(time|timestamp|step|epoch|year|month|week|day|date|hour|minute|second)s?"
)
_EPOCH_SECONDS = (3e8, 4.2e9)  # the years 1979 to 2103


class Columns(NamedTuple):
    modes: list[int]
    values: list[int]  # none if the rows are counted
    weights: int | None


def review_layout(verdict: Verdict, columns: Sequence[Column]) -> Verdict:
    """Check the verdict as `checked_verdict` does, with care for a last column of timestamps.

    A last column that may hold timestamps or identifiers is left for `find_columns` to reject.
    """
    *others, last = columns
    if last.is_variable and _non_value_kind(
        last.name, last.fields, [other.fields for other in others]
    ):
        without = checked_verdict(verdict, others)
        if without.kind == "samples" and sum(other.is_measured for other in others) > 1:
            return without
        listed = checked_verdict(verdict, columns)
        return listed if listed.value is not None else verdict
    return checked_verdict(verdict, columns)


def columns_from_verdict(
    header: Sequence[str], usable: Sequence[int], verdict: Verdict, options: Options
) -> Columns:
    """Return the columns of a long table whose value column is not its last."""
    assert verdict.value is not None
    modes = [usable[n] for n in verdict.modes]
    value = usable[verdict.value]
    check_order(len(modes), "name the mode columns with modes= (--modes), or use layout='matrix'")
    options.decide("modes", _names(header, modes), "they tell the rows apart")
    options.decide("value", _names(header, [value]), "the others hold labels or text")
    _note_carried(header, [n for n in usable if n not in (*modes, value)], options)
    return Columns(modes, [value], None)


def find_columns(
    header: Sequence[str],
    usable: Sequence[int],
    sample: Mapping[int, Sequence[str]],
    options: Options,
) -> Columns:
    """Return the columns that the user named. By default the last one holds the values.

    `sample` has the first fields of each column.
    """
    modes = [find_column(name, header) for name in options.modes or ()]
    value = None if options.value is None else find_column(options.value, header)
    weights = find_column(options.weights, header) if isinstance(options.weights, str) else None
    variables = [find_column(name, header) for name in options.variables]
    rest = [column for column in usable if column not in (*modes, value, weights, *variables)]
    is_guessed = not (options.values or options.count)
    if is_guessed:
        if not rest:
            raise ValueError(
                "no column is left for the value; to count rows, use count=True (--count)"
            )
        value = rest.pop()
        if modes and value in sample and Column("", sample[value]).is_text:  # It holds remarks.
            numeric = [n for n in rest if Column(header[n], sample[n]).is_variable]
            value = numeric[0] if len(numeric) == 1 else value
    if not modes and options.value is not None and value is not None:
        remarks = [n for n in rest if n > value and "" in sample.get(n, ())]
        remarks = [n for n in remarks if Column("", sample[n]).is_text]
        _note_carried(header, remarks, options)
        rest = [n for n in rest if n not in remarks]
    if not modes and variables and not options.repeated:
        rest = _key_columns(rest, header, sample, options)
    modes = modes or rest
    values = variables if value is None else [value]
    named = [column for column in (*modes, *values, weights) if column is not None]
    if len(set(named)) < len(named):
        raise ValueError("a column is named twice in modes, value and weights; name each once")
    if len(modes) < 2 and not (modes and _is_series(header, modes[0], value, sample, options)):
        raise ValueError(
            f"a tensor needs two or more mode columns, and it has {_names(header, usable)}; "
            "if rows are edges or events with no value, use count=True (--count), and for a "
            "single series, name its column of labels with modes= (--modes)"
        )
    check_order(len(modes), "name the mode columns with modes= (--modes), or use layout='wide'")
    if is_guessed and value is not None:
        others = [column for column in usable if column != value]
        if doubt := _non_value_kind(
            header[value], sample.get(value, ()), [sample.get(n, ()) for n in others]
        ):
            raise ValueError(
                f"the last column, {_names(header, [value])}, looks like {doubt}, not like values; "
                f"name the value with value= (--value) and the modes with modes= (--modes), from "
                f"{_names(header, usable)}; if the rows are samples, use layout='matrix' (--layout)"
            )
    options.decide(
        "modes", _names(header, modes), "as named" if options.modes else "the other columns"
    )
    reason = "the last column" if is_guessed else "as asked"
    options.decide("value", _names(header, values) or "the number of rows", reason)
    return Columns(modes, values, weights)


def _key_columns(
    columns: list[int], header: Sequence[str], sample: Mapping[int, Sequence[str]], options: Options
) -> list[int]:
    """Return the first columns that tell the rows apart.

    A later column that is constant in the sample is kept too, since it may vary further down.
    """
    for count in range(1, len(columns)):
        if is_unique([*zip(*(sample[n] for n in columns[:count]), strict=True)]):
            carried = [n for n in columns[count:] if len(set(sample[n])) > 1]
            _note_carried(header, carried, options)
            return [n for n in columns if n not in carried]
    return columns


def find_column(wanted: str, header: Sequence[str]) -> int:
    """Return the position of a column that is given by its name, or by its number from 1."""
    is_name = folded(wanted) in map(folded, header)
    if not is_name and wanted.isdecimal() and 1 <= int(wanted) <= len(header):
        return int(wanted) - 1
    if not any(header):
        raise ValueError(
            f"it has no header, and so no column {wanted!r}; give a number from 1 to {len(header)}"
        )
    return find_name(wanted, header, "column")


def _is_series(
    header: Sequence[str],
    mode: int,
    value: int | None,
    sample: Mapping[int, Sequence[str]],
    options: Options,
) -> bool:
    """Return whether a single column of labels means a series, and not a list of edges."""
    labels = [field for field in sample.get(mode, ()) if field]
    if options.modes or options.values or timeline(label_array(labels)):
        return True
    strays = [label for label in labels if not iso_times([label])]
    if strays and 2 * len(strays) < len(labels):
        raise ValueError(
            f"column {_names(header, [mode])} has {strays[0]!r} among times; remove or correct it"
        )
    if len(labels) < 2 or value is None or not all(map(options.is_value, sample[value])):
        return False
    if readings(labels):  # These are dates whose day and month are ambiguous.
        return True
    if not all(map(is_number, labels)) or len(set(labels)) < len(labels):
        return False
    is_measured = any(is_fraction(field) or not is_number(field) for field in sample[value])
    return is_measured or bool(_STEP_NAME.fullmatch(folded(header[mode])))


def column_name(header: Sequence[str], column: int) -> str:
    return header[column] or f"column {column + 1}"


def _names(header: Sequence[str], columns: Sequence[int]) -> str:
    return ", ".join(column_name(header, column) for column in columns[:40])


def _note_carried(header: Sequence[str], columns: Sequence[int], options: Options) -> None:
    if columns:
        options.notes.append(carried_note([_names(header, columns)]))


def _non_value_kind(
    name: str, fields: Sequence[str], others: Sequence[Sequence[str]]
) -> str | None:
    """Describe a column that looks like timestamps or identifiers. Return None for any other."""
    if _NO_VALUE.fullmatch(folded(name)) or IDENTIFIER.fullmatch(name):
        return "a timestamp or an identifier"
    if not fields or not all(re.fullmatch(r"[0-9]{1,19}(\.0*)?", field) for field in fields):
        return None
    numbers = [float(field) for field in fields]
    low = min(numbers)
    high = max(numbers)
    # A column before it that is not needed to tell the rows apart is more likely the value.
    is_spare = len(others) > 2 and len(set(others[-1])) > 1
    is_spare = is_spare and len({*zip(*others[:-1], strict=True)}) == len(fields)
    is_epoch = any(
        _EPOCH_SECONDS[0] * unit < low and high < min(_EPOCH_SECONDS[1] * unit, 2 * low)
        for unit in (1, 1e3, 1e6, 1e9)
    )
    is_time = folded(name) in ("time", "ts", "t", "year")
    if (is_epoch and (is_time or not name or len(others) > 2)) or (is_time and is_spare):
        return "a timestamp"
    counts_rows = len(set(numbers)) == len(numbers) > 3 and (
        high - low < len(numbers) or numbers == sorted(numbers)
    )
    return "an identifier or a timestamp" if counts_rows and is_spare else None
