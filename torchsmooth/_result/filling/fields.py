"""Find the empty fields of a text table, and format their estimates."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from torchsmooth._inputs.modes import Array
from torchsmooth._inputs.tables.categories import Categories
from torchsmooth._inputs.tables.fields import NumberReader, as_label
from torchsmooth._inputs.times.dates import readings
from torchsmooth._io.tables.body import step_numbers
from torchsmooth._io.tables.header import Row
from torchsmooth._io.tables.rows import Form
from torchsmooth._result.filling.gaps import Locate, Request, mark_name, table_patches
from torchsmooth._result.fit import Fit

_DIGITS = 6  # significant digits, where a column shows no number of decimals to follow


class Filling(NamedTuple):
    fields: dict[int, dict[int, str]]  # the new text, by line and column
    lines: list[int]  # the line numbers of all rows of data
    marks: dict[int, str]  # for each column that had a gap, the name of the one that marks it
    numeric: Sequence[int]  # the columns of numbers
    decimal: str


def filling(
    fit: Fit,
    all_rows: Sequence[Row],
    form: Form,
    delimiter: str,
    request: Request,
    locked: Collection[tuple[int, int]] = (),
) -> Filling:
    """Return the new text for each gap. A field whose (line, column) is `locked` is not filled."""
    options, plan = form
    assert plan is not None
    rows, steps = _data_rows(fit, all_rows, form)
    lines = [line for line, _ in rows]
    columns = plan.columns.values if plan.columns else plan.roles.values if plan.roles else []
    reader = NumberReader(options.decimal, delimiter, options.missing)
    texts = {column: [fields[column] for _, fields in rows] for column in plan.used}
    parts = [reader.read_with_limits(texts[column], lines) for column in columns]
    reader.finish()
    given = options.without_codes(np.stack(parts, 1))
    measured = [column for column in columns if column not in plan.codes]
    others = [column for column in plan.used if request.categories and column not in measured]
    categories = {n: Categories.of_fields(texts[n], options.missing) for n in others}
    locate = _locator(fit, texts, steps, form)
    result = Filling({}, lines, {}, measured, reader.mark)
    patches = table_patches(fit, given, columns, plan.codes, locate, categories, request)
    for column, gaps, values in patches:
        spelled = values.tolist()
        if column in measured:
            is_seen = ~np.isnan(given[:, columns.index(column)])
            seen = {text.strip() for text in itertools.compress(texts[column], is_seen)}
            spelled = _spelled(values, seen, reader.mark)
        new = {lines[row]: text for row, text in zip(gaps, spelled, strict=True)}
        new = {line: text for line, text in new.items() if (line, column) not in locked}
        for line, text in new.items():
            result.fields.setdefault(line, {})[column] = text
        if new:
            name = plan.header[column] or f"column_{column + 1}"
            result.marks[column] = mark_name(name, [*plan.header, *result.marks.values()])
    return result


def _data_rows(fit: Fit, all_rows: Sequence[Row], form: Form) -> tuple[list[Row], Array]:
    """Return the rows and their step numbers. A blank row is included if the fit has its step."""
    options, plan = form
    assert plan is not None
    blank_lines: list[int] = []
    rows = list(plan.body.rows(all_rows, options, blank_lines))
    steps = step_numbers([line for line, _ in rows], blank_lines)
    if plan.roles and plan.roles.label is None and fit.shape[0] > len(rows):
        blanks = [line for line in blank_lines if rows[0][0] < line < rows[-1][0]]
        rows = sorted([*rows, *((line, [""] * len(plan.header)) for line in blanks)])
        steps = np.arange(len(rows))
    return rows, steps


def _locator(fit: Fit, texts: dict[int, list[str]], steps: Array, form: Form) -> Locate:
    """Return a function that maps the table's rows and value columns to the fit's indices."""
    options, plan = form
    assert plan is not None

    def indices(mode: int, column: int) -> Array:
        return _found(fit, mode, [as_label(text) for text in texts[column]])

    if plan.columns:
        by_row = [indices(*pair) for pair in enumerate(plan.columns.modes)]
        columns = plan.columns.values if options.variables else []
    else:
        assert plan.roles is not None
        label, columns = plan.roles
        by_row = [_found(fit, 0, steps.tolist()) if label is None else indices(0, label)]
    names = [plan.header[column] for column in columns]
    known = fit._labels.values[-1]
    is_unmoved = known is None or names == known.tolist() or not any(names)
    by_column = np.arange(len(names)) if is_unmoved else _found(fit, len(by_row), names)

    def locate(cells: Sequence[Array]) -> Array:
        last = [by_column[cells[1]]] if columns else []
        return np.stack([*(each[cells[0]] for each in by_row), *last], 1)

    return locate


def _found(fit: Fit, mode: int, labels: list[str]) -> Array:
    """Return the fit's index of each label.

    Dates are also matched by value, since adding absent steps reformats dates that end in the year.
    """
    found = fit._labels.find(mode, fit.shape[mode], labels, strict=False)
    for dates in readings(labels) if -1 in found else ():
        if -1 not in (found := fit._labels.find(mode, fit.shape[mode], dates, strict=False)):
            break
    if -1 in found:
        found = fit._labels.find(mode, fit.shape[mode], labels)
    return np.array(found, np.int64)


def _spelled(values: Array, seen: set[str], mark: str) -> list[str]:
    """Format values like the column's other fields, with the same booleans and decimals."""
    if seen and all(text.lower() in ("true", "false") for text in seen):
        word = min(seen)
        case = str.upper if word.isupper() else str.lower if word.islower() else str.title
        return [case(str(bool(value))) for value in values]
    if not seen or any("e" in text.lower() for text in seen):
        return [f"{value:.{_DIGITS}g}".replace(".", mark) for value in values]
    ends = (re.search(rf"{re.escape(mark)}(\d+)$", text) for text in seen)
    decimals = max((len(end[1]) for end in ends if end), default=0)
    return [f"{value:z.{decimals}f}".replace(".", mark) for value in values.tolist()]
