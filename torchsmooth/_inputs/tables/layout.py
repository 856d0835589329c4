"""Guess from a table's form whether it lists one cell per row or is a matrix.

The module `variables` checks the guess against what the columns hold.
"""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsmooth._inputs.tables.fields import (
    is_fraction,
    is_number,
    is_placeholder,
    is_plain_number,
    is_value,
)
from torchsmooth._inputs.times.dates import readings, repeat_only_at_clock_change

_MOST_MODES = 6  # A table with more label columns than this is taken for a matrix.
_TALL_RATIO = 8  # With more rows per column than this, a table of numbers is likely a list.
SPARSEST = 4  # A list that covers at least one cell in this many is clearly a grid.
_FEW_ROWS = 12
_SIMILAR_RANGE_RATIO = (
    3  # Columns whose ranges are within this factor could hold the same quantity.
)
VALUE_NAME = re.compile(
    r"(?i).*(value|count|rating|weight|score|total|amount|freq\w*)s?|[nvwy]|val"
)
LABEL_NAME = re.compile(r"(?i).*id|i|row|user|from|source|src|year|mode_?\d|dim_?\d")


class Verdict(NamedTuple):
    # The kind is "long", "wide" (with a header and row labels), "samples" (by variables) or
    # "matrix". It is None if the layout is ambiguous.
    kind: str | None
    reason: str
    has_labels: bool = True  # False if a matrix's first column is plainly values
    value: int | None = None  # a long table's value column, if that is not the last
    modes: Sequence[int] = ()  # the mode columns, if `value` is set


def text_layout(
    first: list[str],
    names: list[str],
    columns: list[list[str]],
    index: int,
    header: bool | None = None,
) -> Verdict:
    """Guess the layout from the `first` row, its `names` as a header, and the `columns` below.

    The first `index` columns have no name and only count the rows.
    """
    if len(names) < 3:
        return Verdict("long", "it has too few columns for a matrix")
    if not index and (across := _years_across(names, columns)):
        return across
    if odd := _stray_fields(columns[1:]):
        # Stray fields say nothing about the layout. The reader will report them later.
        tidy = [
            columns[0],
            *([next(filter(is_value, c), "0") if f in odd else f for f in c] for c in columns[1:]),
        ]
        verdict = text_layout(first, names, tidy, index, header)
        return verdict if verdict.kind else Verdict(None, f"{verdict.reason}, and {min(odd)!r}")
    if not all(is_value(field) for column in columns[1:] for field in column):
        return Verdict("long", "several columns hold text")
    if all(map(is_value, names)) and names[0] and all(map(is_value, columns[0])) and not header:
        return _numeric_layout(
            names, [[top, *rest] for top, rest in zip(first, columns, strict=True)], header
        )
    if not index and (alike := _similar_ranges_layout(names, columns)):
        return alike
    if any(map(is_fraction, columns[0])) and not _lists_cells(columns):
        return Verdict("wide", "its first column holds fractions, not labels")
    numbered = all(map(is_number, names[1:])) or bool(readings(names[1:]))
    if not names_rows(columns[0]):
        return Verdict("long", "the labels in its first column repeat")
    if _lists_cells(columns[index:]) and not numbered:
        return Verdict("long", "all columns but the last behave like labels")
    if _has_values(columns[1:-1]):
        return Verdict("wide", "its inner columns have fractions or gaps, which labels do not")
    if numbered or len(names) > _MOST_MODES + 1:
        return Verdict("wide", "its columns are numbered or many")
    if index and (len(names) == 3 or not all(map(is_number, columns[0]))):
        return Verdict("wide", "each row has a label of its own")
    if _are_numbered_alike(names[1:]) and not _are_numbered_alike(names):
        return Verdict("wide", "its columns are numbered or many")
    return Verdict(None, "it holds whole numbers that could be labels or values")


def are_numbered(names: list[str]) -> bool:
    """Return whether the columns are named by distinct years, other numbers or dates."""
    is_numbers = all(re.match(r"[A-Za-z]{0,2}[12][0-9]{3}\b", name) for name in names)
    is_numbers = is_numbers or (all(map(is_number, names)) and _could_be_header(["", *names]))
    return len(names) > 2 and is_unique(names) and (is_numbers or bool(readings(names)))


def _years_across(names: list[str], columns: list[list[str]]) -> Verdict | None:
    """Recognise a wide table with several named columns of text, then a column per year."""
    count = next((n for n, name in enumerate(names) if re.search("[0-9]{4}|^[0-9]", name)), 0)
    is_headed = all(
        name not in column for name, column in zip(names[:count], columns, strict=False)
    )
    has_text = any(not is_value(field) for column in columns[1:count] for field in column)
    if not (is_headed and has_text and are_numbered(names[count:])):
        return None
    return Verdict("wide", "its last columns are numbered", has_labels=names_rows(columns[0]))


def _has_values(columns: list[list[str]]) -> bool:
    return any(is_fraction(field) or not is_number(field) for column in columns for field in column)


def _are_numbered_alike(names: list[str]) -> bool:
    return len({re.sub(r"\d+", "0", name) for name in names}) == 1


def _are_sorted(columns: list[list[str]]) -> bool:
    """Return whether the rows are sorted like cells, with the first or last mode fastest."""
    rows = [[(len(field), field) for field in row] for row in zip(*columns, strict=True)]
    return rows in (sorted(rows), sorted(rows, key=lambda row: row[::-1]))


def _stray_fields(columns: list[list[str]]) -> set[str]:
    """Return the few fields that are not values, if every column otherwise holds values."""
    odd: set[str] = set()
    for column in columns:
        texts = [field for field in column if not is_value(field)]
        if 2 * sum(not is_placeholder(field) for field in texts) >= max(len(column), 1):
            return set()
        odd |= set(texts)
    return odd


def _similar_ranges_layout(names: list[str], columns: list[list[str]]) -> Verdict | None:
    """Judge an unsorted table of whole numbers whose columns all span a similar range."""
    fields = [field for column in columns for field in column]
    if not all(re.fullmatch(r"-?[0-9]{1,18}", field) for field in fields) or len(columns[0]) < 3:
        return None
    numbers = [[*map(int, column)] for column in columns]
    is_sorted = any(_is_monotonic(c) and len(set(c)) > 1 for c in numbers[:-1])
    is_named = VALUE_NAME.fullmatch(names[-1]) or LABEL_NAME.fullmatch(names[0])
    is_list = _lists_cells(columns) and is_unique([*zip(*columns[:-1], strict=True)])
    if is_sorted or is_named or is_list:
        return None
    spans = [max(column) - min(column) + 1 for column in numbers]
    is_series = _are_numbered_alike(names)
    if (is_series and spans[0] <= _SIMILAR_RANGE_RATIO * max(spans[1:])) or (
        len(names) > _MOST_MODES + 1 and not is_unique(columns[0])
    ):
        return Verdict("wide", "its columns are numbered or many, and all alike", has_labels=False)
    if max(spans) <= _SIMILAR_RANGE_RATIO * min(spans):
        return Verdict(None, "it holds whole numbers that could be labels or values")
    return None


def _numeric_layout(names: list[str], columns: list[list[str]], header: bool | None) -> Verdict:
    """Judge a table that holds only numbers. Its `columns` include the first row."""
    *modes, last = columns
    # In a few rows, small whole numbers can form a grid by chance.
    is_plain = len(last) >= _FEW_ROWS or _are_sorted(modes) or any(map(is_fraction, last))
    is_plain = is_plain or math.prod(len(set(column)) for column in modes) == len(last)
    has_times = all(re.fullmatch("[0-9]{9,}", field) for field in last)
    if (is_plain and _lists_cells(columns)) or (has_times and _lists_cells(modes)):
        return Verdict("long", "all columns but the last behave like labels")
    if names == [str(n) for n in range(len(names))] and header is None:
        if any(map(is_fraction, columns[0])):
            return Verdict("wide", "its first row counts the columns")
    elif any(map(is_fraction, names[:-1])):
        return Verdict("matrix", "its first row holds fractions, not labels")
    elif (
        not is_unique(columns[0])
        and _TALL_RATIO * len(names) < len(columns[0])
        and len(names) <= _MOST_MODES
    ):
        return Verdict("long", "it is tall, and its first column repeats")
    elif not _could_be_header(names) and (
        _has_values(modes) or _is_signed(modes) or len(modes) > _MOST_MODES
    ):
        return Verdict("matrix", "its first columns hold values, not labels")
    return Verdict(None, "it holds only numbers")


def _could_be_header(names: list[str]) -> bool:
    """Return whether the numbers are distinct and monotonic, as column names would be.

    The first is ignored, since it may stand above the row labels.
    """
    numbers = [float(name) for name in names[1:] if is_plain_number(name)]
    return len(set(numbers)) == len(names) - 1 and _is_monotonic(numbers)


def _is_monotonic(numbers: Sequence[float]) -> bool:
    return numbers in (sorted(numbers), sorted(numbers, reverse=True))


def _is_signed(columns: list[list[str]]) -> bool:
    """Return whether every column has negative numbers and few repeats."""
    return all(any(f[0] == "-" for f in c) and 2 * len(set(c)) > len(c) for c in columns)


def frame_layout(frame: Any, presumed: str) -> Verdict:
    """Guess the layout of a pandas DataFrame, whose types and index say more than text does.

    The `presumed` layout is kept unless there is evidence against it.
    """
    if frame.index.nlevels > 1:
        return Verdict("long", "its index has several levels")
    *modes, value = [dtype.kind for dtype in frame.dtypes] or [""]
    numeric = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"]
    if presumed == "long" and len(numeric) < len(modes) and are_numbered(numeric):
        return Verdict("samples", "its columns of numbers are numbered")
    leading = frame.iloc[:, :-1]
    numbered_rows = frame.index.dtype.kind in "iu"
    if presumed == "wide":
        whole = 2 <= len(modes) <= _MOST_MODES and set(modes) <= set("iu") and numbered_rows
        if whole and (value == "f" or math.prod(leading.nunique()) == len(frame) > 3):
            return Verdict("long", "all columns but the last behave like labels")
    elif modes and {*modes, value} <= set("biuf") and names_rows(frame.index):
        if all(is_value(str(name)) for name in frame.columns):
            return Verdict("wide", "its columns are numbered")
        if not numbered_rows:
            return Verdict("wide", "each row has a label of its own")
        fractions = (leading.astype(float).fillna(0.5) % 1 > 0).any(axis=None)
        if fractions and frame.iloc[:, 0].is_unique:
            return Verdict("wide", "its inner columns have fractions or gaps, which labels do not")
        texts = [[*map(str, frame.iloc[:, n])] for n in range(frame.shape[1])]
        if len(modes) > 1 and (alike := _similar_ranges_layout([*map(str, frame.columns)], texts)):
            return alike
    elif len(modes) > 1 and names_rows(frame.iloc[:, 0]):
        texts = [[*map(str, frame.iloc[:, n])] for n in range(frame.shape[1])]
        names = [*map(str, frame.columns)]
        verdict = text_layout(names, names, texts, 0)
        if verdict.kind == "wide" and modes[0] not in "biuf":
            return verdict
    return Verdict(presumed, "nothing speaks against that")


def is_unique(column: Sequence[object]) -> bool:
    return len(set(column)) == len(column)


def names_rows(column: Sequence[object]) -> bool:
    return is_unique(column) or repeat_only_at_clock_change(column)


def _lists_cells(columns: list[list[str]]) -> bool:
    """Return whether all columns but the last behave like the labels of a tensor."""
    modes = columns[:-1]
    rows = len(columns[0])
    if len(modes) < 2 or not all(field for column in modes for field in column):
        return False
    sizes = [len(set(column)) for column in modes]
    if rows > max(sizes) and SPARSEST * rows >= math.prod(sizes):
        return True
    whole_numbers = not any(is_fraction(field) for column in modes for field in column)
    return whole_numbers and len(modes) <= _MOST_MODES and any(map(is_fraction, columns[-1]))
