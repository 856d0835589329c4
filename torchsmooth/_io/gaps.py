"""The empty fields of a table of text, and how their estimates are spelled."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchsmooth._inputs.dates import readings
from torchsmooth._inputs.fields import NumberReader, tidied, unguarded
from torchsmooth._inputs.modes import Array, Labels
from torchsmooth._inputs.rounding import like_observed, mark_name
from torchsmooth._io.header import Row
from torchsmooth._io.rows import Form

_DIGITS = 6  # significant ones, in a column that shows no number of decimals to follow


class Fitted(NamedTuple):
    """As much of an estimate as filling needs."""

    shape: tuple[int, ...]
    labels: Labels
    predict: Callable[[Array], Array]


class Filling(NamedTuple):
    fields: dict[int, dict[int, str]]  # the new text, by line and column
    lines: list[int]  # of all rows of data
    marks: dict[int, str]  # for each column that had a gap, the name of the one that marks it
    decimal: str


def filling(all_rows: Sequence[Row], form: Form, delimiter: str, fit: Fitted) -> Filling:
    options, plan = form
    rows = [row for row in all_rows if row[0] >= plan.first_line and "".join(row[1]).strip()]
    lines = [line for line, _ in rows]
    columns = _value_columns(form)
    reader = NumberReader(options.decimal, delimiter, options.missing)
    texts = [[fields[column] for _, fields in rows] for column in columns]
    parts = [reader.read_with_limits(column, lines) for column in texts]
    reader.finish()
    given = options.without_codes(np.stack(parts))
    places, gaps = np.isnan(given).nonzero()
    estimates = fit.predict(_cells(rows, gaps, places, form, fit))
    result = Filling({}, lines, {}, reader.mark)
    for place, column in enumerate(columns):
        own = (places == place) & ~np.isnan(estimates)  # outside the domain, a gap stays
        if not own.any():
            continue
        is_seen = ~np.isnan(given[place])
        seen = {text.strip() for text, is_in in zip(texts[place], is_seen, strict=True) if is_in}
        values = like_observed(estimates[own], given[place][is_seen])
        for row, text in zip(gaps[own], _spelled(values, seen, reader.mark), strict=True):
            result.fields.setdefault(lines[row], {})[column] = text
        name = plan.header[column] or f"column_{column + 1}"
        result.marks[column] = mark_name(name, [*plan.header, *result.marks.values()])
    return result


def _value_columns(form: Form) -> list[int]:
    if form.plan.roles:
        return form.plan.roles.values
    assert form.plan.columns is not None
    assert form.plan.columns.value is not None
    return [form.plan.columns.value]


def _cells(rows: Sequence[Row], gaps: Array, places: Array, form: Form, fit: Fitted) -> Array:
    """The fit's indices of the gaps, which are in these rows and value columns."""

    def indices(mode: int, column: int) -> Array:
        return _found(fit, mode, [unguarded(tidied(rows[row][1][column])) for row in gaps])

    plan = form.plan
    if plan.columns:
        return np.stack([indices(*pair) for pair in enumerate(plan.columns.modes)], 1)
    assert plan.roles is not None
    names, known = [plan.header[column] for column in plan.roles.values], fit.labels.values[1]
    is_unmoved = known is None or names == known.tolist() or not any(names)
    first = gaps if plan.roles.label is None else indices(0, plan.roles.label)
    return np.stack([first, places if is_unmoved else _found(fit, 1, names)[places]], 1)


def _found(fit: Fitted, mode: int, labels: list[str]) -> Array:
    """Adding absent steps respells dates that end in the year."""
    found = fit.labels.find(mode, fit.shape[mode], labels, strict=False)
    for dates in readings(labels) if -1 in found else ():
        if -1 not in (found := fit.labels.find(mode, fit.shape[mode], dates, strict=False)):
            break
    if -1 in found:
        found = fit.labels.find(mode, fit.shape[mode], labels)
    return np.array(found, np.int64)


def _spelled(values: Array, seen: set[str], mark: str) -> list[str]:
    """As the column's own fields are: the same words for booleans, and as many decimals."""
    if seen and all(text.lower() in ("true", "false") for text in seen):
        word = min(seen)
        case = str.upper if word.isupper() else str.lower if word.islower() else str.title
        return [case(str(bool(value))) for value in values]
    if not seen or any("e" in text.lower() for text in seen):
        return [f"{value:.{_DIGITS}g}".replace(".", mark) for value in values]
    ends = (re.search(rf"{re.escape(mark)}(\d+)$", text) for text in seen)
    decimals = max((len(end[1]) for end in ends if end), default=0)
    return [f"{value:z.{decimals}f}".replace(".", mark) for value in values.tolist()]
