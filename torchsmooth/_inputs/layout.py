"""Whether a table lists one cell a row, or is a matrix. Nothing else guesses at this."""

import math
from typing import Any, NamedTuple

from torchsmooth._inputs.fields import is_fraction, is_number, is_value

_MOST_MODES = 6  # a table with more columns of labels than this is taken for a matrix
_TALL = 8  # rows per column from which a table of numbers is more likely a list
_SPARSEST = 4  # a list that covers one cell in this many, or more, is plainly a grid


class Verdict(NamedTuple):
    kind: str | None  # "long", "wide" (a header and row labels), "matrix", or None if in doubt
    reason: str


def text_layout(
    first: list[str], names: list[str], columns: list[list[str]], index: int
) -> Verdict:
    """From the `first` row, its `names` as a header, and the `columns` below it.

    The first `index` columns have no name and only count the rows.
    """
    if len(names) < 3:
        return Verdict("long", "it has too few columns for a matrix")
    if not all(is_value(field) for column in columns[1:] for field in column):
        return Verdict("long", "several columns hold text")
    if all(map(is_value, names)) and names[0] and all(map(is_value, columns[0])):
        return _of_numbers(names, [[top, *rest] for top, rest in zip(first, columns, strict=True)])
    if any(map(is_fraction, columns[0])) and not _lists_cells(columns):
        return Verdict("wide", "its first column holds fractions, not labels")
    numbered = all(map(is_number, names[1:]))
    if not is_unique(columns[0]):
        return Verdict("long", "the labels in its first column repeat")
    if _lists_cells(columns[index:]) and not numbered:
        return Verdict("long", "all columns but the last behave like labels")
    inner = [field for column in columns[1:-1] for field in column]
    if any(map(is_fraction, inner)) or not all(inner):
        return Verdict("wide", "its inner columns have fractions or gaps, which labels do not")
    if numbered or len(names) > _MOST_MODES + 1:
        return Verdict("wide", "its columns are numbered or many")
    if index and (len(names) == 3 or not all(map(is_number, columns[0]))):
        return Verdict("wide", "each row has a label of its own")
    return Verdict(None, "it holds whole numbers that could be labels or values")


def _of_numbers(names: list[str], columns: list[list[str]]) -> Verdict:
    """For a table of nothing but numbers, whose `columns` include the first row."""
    if _lists_cells(columns):
        return Verdict("long", "all columns but the last behave like labels")
    if names == [str(n) for n in range(len(names))]:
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
    return Verdict(None, "it holds only numbers")


def frame_layout(frame: Any, presumed: str) -> Verdict:
    """For a pandas DataFrame, whose types and index say more than text does.

    It keeps the `presumed` layout unless something speaks against that.
    """
    if frame.index.nlevels > 1:
        return Verdict("long", "its index has several levels")
    *modes, value = [dtype.kind for dtype in frame.dtypes] or [""]
    leading, numbered_rows = frame.iloc[:, :-1], frame.index.dtype.kind in "iu"
    if presumed == "wide":
        whole = 2 <= len(modes) <= _MOST_MODES and set(modes) <= set("iu") and numbered_rows
        if whole and (value == "f" or math.prod(leading.nunique()) == len(frame) > 3):
            return Verdict("long", "all columns but the last behave like labels")
    elif modes and {*modes, value} <= set("biuf") and frame.index.is_unique:
        if all(is_value(str(name)) for name in frame.columns):
            return Verdict("wide", "its columns are numbered")
        if not numbered_rows:
            return Verdict("wide", "each row has a label of its own")
        fractions = (leading.astype(float).fillna(0.5) % 1 > 0).any(axis=None)
        if fractions and frame.iloc[:, 0].is_unique:
            return Verdict("wide", "its inner columns have fractions or gaps, which labels do not")
    return Verdict(presumed, "nothing speaks against that")


def is_unique(column: list[str]) -> bool:
    return len(set(column)) == len(column)


def _lists_cells(columns: list[list[str]]) -> bool:
    """Whether all columns but the last behave like labels of a tensor."""
    modes, rows = columns[:-1], len(columns[0])
    if len(modes) < 2 or not all(field for column in modes for field in column):
        return False
    sizes = [len(set(column)) for column in modes]
    if rows > max(sizes) and _SPARSEST * rows >= math.prod(sizes):
        return True
    whole_numbers = not any(is_fraction(field) for column in modes for field in column)
    return whole_numbers and len(modes) <= _MOST_MODES and any(map(is_fraction, columns[-1]))
