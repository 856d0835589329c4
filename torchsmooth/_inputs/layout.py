"""Whether a table lists one cell a row, or is a matrix, by its form. `variables` checks that."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsmooth._inputs.dates import readings, repeat_only_at_clock_change
from torchsmooth._inputs.fields import is_fraction, is_number, is_odd, is_plain_number, is_value

_MOST_MODES = 6  # a table with more columns of labels than this is taken for a matrix
_TALL = 8  # rows per column from which a table of numbers is more likely a list
SPARSEST = 4  # a list that covers one cell in this many, or more, is plainly a grid
_FEW_ROWS = 12
_ALIKE = 3  # columns whose ranges are within this factor could hold the same kind of number
VALUE_NAME = re.compile(
    r"(?i).*(value|count|rating|weight|score|total|amount|freq\w*)s?|[nvwy]|val"
)
LABEL_NAME = re.compile(r"(?i).*id|i|row|user|from|source|src|year|mode_?\d|dim_?\d")


class Verdict(NamedTuple):
    # "long", "wide" (a header and row labels), "samples" (by variables), "matrix"; None in doubt
    kind: str | None
    reason: str
    has_labels: bool = True  # False if a matrix's first column is plainly values
    value: int | None = None  # a long table's value column, if that is not the last
    modes: Sequence[int] = ()  # and then its mode columns


def text_layout(
    first: list[str],
    names: list[str],
    columns: list[list[str]],
    index: int,
    header: bool | None = None,
) -> Verdict:
    """From the `first` row, its `names` as a header, and the `columns` below it.

    The first `index` columns have no name and only count the rows.
    """
    if len(names) < 3:
        return Verdict("long", "it has too few columns for a matrix")
    if not index and (across := _years_across(names, columns)):
        return across
    if odd := _odd_cells(columns[1:]):
        # They say nothing about the layout. A matrix's reader will name them.
        tidy = [
            columns[0],
            *([next(filter(is_value, c), "0") if f in odd else f for f in c] for c in columns[1:]),
        ]
        verdict = text_layout(first, names, tidy, index, header)
        return verdict if verdict.kind else Verdict(None, f"{verdict.reason}, and {min(odd)!r}")
    if not all(is_value(field) for column in columns[1:] for field in column):
        return Verdict("long", "several columns hold text")
    if all(map(is_value, names)) and names[0] and all(map(is_value, columns[0])) and not header:
        return _of_numbers(
            names, [[top, *rest] for top, rest in zip(first, columns, strict=True)], header
        )
    if not index and (alike := _of_alike_numbers(names, columns)):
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
    if _is_series(names[1:]) and not _is_series(names):
        return Verdict("wide", "its columns are numbered or many")
    return Verdict(None, "it holds whole numbers that could be labels or values")


def are_numbered(names: list[str]) -> bool:
    """Whether these columns are named by years, other numbers or dates, each by its own."""
    is_numbers = all(re.match(r"[A-Za-z]{0,2}[12][0-9]{3}\b", name) for name in names)
    is_numbers = is_numbers or (all(map(is_number, names)) and _could_be_header(["", *names]))
    return len(names) > 2 and is_unique(names) and (is_numbers or bool(readings(names)))


def _years_across(names: list[str], columns: list[list[str]]) -> Verdict | None:
    """For several columns of text under names, and then a column for each year."""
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


def _is_series(names: list[str]) -> bool:
    return len({re.sub(r"\d+", "0", name) for name in names}) == 1


def _are_sorted(columns: list[list[str]]) -> bool:
    """Whether the rows are in the order of a list of cells, with the first or last mode fastest."""
    rows = [[(len(field), field) for field in row] for row in zip(*columns, strict=True)]
    return rows in (sorted(rows), sorted(rows, key=lambda row: row[::-1]))


def _odd_cells(columns: list[list[str]]) -> set[str]:
    """The few fields that are no values, in columns that otherwise hold nothing else."""
    odd: set[str] = set()
    for column in columns:
        texts = [field for field in column if not is_value(field)]
        if 2 * sum(not is_odd(field) for field in texts) >= max(len(column), 1):
            return set()
        odd |= set(texts)
    return odd


def _of_alike_numbers(names: list[str], columns: list[list[str]]) -> Verdict | None:
    """For whole numbers whose columns all span about one range, in rows that are not sorted."""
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
    is_series = _is_series(names)
    if (is_series and spans[0] <= _ALIKE * max(spans[1:])) or (
        len(names) > _MOST_MODES + 1 and not is_unique(columns[0])
    ):
        return Verdict("wide", "its columns are numbered or many, and all alike", has_labels=False)
    if max(spans) <= _ALIKE * min(spans):
        return Verdict(None, "it holds whole numbers that could be labels or values")
    return None


def _of_numbers(names: list[str], columns: list[list[str]], header: bool | None) -> Verdict:
    """For a table of nothing but numbers, whose `columns` include the first row."""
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
        and _TALL * len(names) < len(columns[0])
        and len(names) <= _MOST_MODES
    ):
        return Verdict("long", "it is tall, and its first column repeats")
    elif not _could_be_header(names) and (
        _has_values(modes) or _is_signed(modes) or len(modes) > _MOST_MODES
    ):
        return Verdict("matrix", "its first columns hold values, not labels")
    return Verdict(None, "it holds only numbers")


def _could_be_header(names: list[str]) -> bool:
    """Numbers that name columns run one way; the first may stand above the row labels."""
    numbers = [float(name) for name in names[1:] if is_plain_number(name)]
    return len(set(numbers)) == len(names) - 1 and _is_monotonic(numbers)


def _is_monotonic(numbers: Sequence[float]) -> bool:
    return numbers in (sorted(numbers), sorted(numbers, reverse=True))


def _is_signed(columns: list[list[str]]) -> bool:
    """Whether every column has negative numbers that seldom repeat."""
    return all(any(f[0] == "-" for f in c) and 2 * len(set(c)) > len(c) for c in columns)


def frame_layout(frame: Any, presumed: str) -> Verdict:
    """For a pandas DataFrame, whose types and index say more than text does.

    It keeps the `presumed` layout unless something speaks against that.
    """
    if frame.index.nlevels > 1:
        return Verdict("long", "its index has several levels")
    *modes, value = [dtype.kind for dtype in frame.dtypes] or [""]
    numeric = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"]
    if presumed == "long" and len(numeric) < len(modes) and are_numbered(numeric):
        return Verdict("samples", "its columns of numbers are numbered")
    leading, numbered_rows = frame.iloc[:, :-1], frame.index.dtype.kind in "iu"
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
        if len(modes) > 1 and (alike := _of_alike_numbers([*map(str, frame.columns)], texts)):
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
    """Whether all columns but the last behave like labels of a tensor."""
    modes, rows = columns[:-1], len(columns[0])
    if len(modes) < 2 or not all(field for column in modes for field in column):
        return False
    sizes = [len(set(column)) for column in modes]
    if rows > max(sizes) and SPARSEST * rows >= math.prod(sizes):
        return True
    whole_numbers = not any(is_fraction(field) for column in modes for field in column)
    return whole_numbers and len(modes) <= _MOST_MODES and any(map(is_fraction, columns[-1]))
