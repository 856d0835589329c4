"""Tables of samples by variables, and the text, dates and identifiers beside their numbers.

The module `layout` guesses a table's layout from its form. This module checks that guess against
what the columns hold.
"""

import collections
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsmooth._core.caching import cached_property
from torchsmooth._inputs.tables.fields import (
    MISSING_WORDS,
    is_fraction,
    is_placeholder,
    is_plain_number,
    is_value,
)
from torchsmooth._inputs.tables.layout import (
    LABEL_NAME,
    SPARSEST,
    VALUE_NAME,
    Verdict,
    are_numbered,
    is_unique,
    names_rows,
)
from torchsmooth._inputs.times.dates import iso_times, readings

SAMPLE_ROWS = 2000  # This many rows of a data frame are enough for labels to repeat.
IDENTIFIER = re.compile(r".*([ _.-](id|ID)|[a-z](Id|ID))")
CODE_NAME = re.compile(r"(?i)(.*[ _.-])?(zip|fips|(zip|post|postal)[ _.-]?code)")
_INDEX_NAME = re.compile(r"(?i)[a-z]|.*(_id|idx|index)|(mode|dim)_?\d+|user|item|row|col|from|to")
_REMARKS_NAME = re.compile(r"(?i).*(remark|note|comment|description)s?")
_COLLISIONS = 5  # If chance would repeat this many cells, only 1 table in 150 has no repeat.
_FULL_GRID = 0.5  # With this share of the cells listed once each, labels are no accident.
_FEW_LEVELS = 12  # Doses and depths have up to this many levels; measurements have more.
_REPEATS = 3  # A column could hold labels if it has this many rows per distinct field.
_ENOUGH_ROWS = 8  # In fewer rows, labels may fail to repeat by chance.
_SMALLEST_CODE = 1000  # Whole numbers this large are years or codes as often as measurements.
_PEAKED_IQR_RATIO = (
    0.36  # The interquartile range over the range is 0.5 if uniform, and 0.27 for 100 normal draws.
)
_LEAST_DENSITY = (
    # If a smaller share of the cells is listed, whole numbers need other evidence of being indices.
    1e-4
)


class Column:
    """A column's name and a sample of its fields."""

    def __init__(self, name: str, fields: Sequence[str]) -> None:
        self.name = name
        self.fields = fields
        self.counts = collections.Counter(fields)
        self.levels = [field for field in self.counts if field.lower() not in MISSING_WORDS]
        self.has_gaps = len(self.levels) < len(self.counts)

    @cached_property
    def is_text(self) -> bool:
        """Whether most fields are words. A few words among numbers are errors for the reader."""
        if not self.levels:
            return bool(_REMARKS_NAME.fullmatch(self.name))
        words = sum(self.counts[x] for x in self.levels if not (is_value(x) or is_placeholder(x)))
        return 2 * words > sum(self.counts[level] for level in self.levels)

    @cached_property
    def has_fractions(self) -> bool:
        return any(map(is_fraction, self.levels))

    @cached_property
    def is_variable(self) -> bool:
        is_named = self.name.lower() in ("id", "date") or bool(IDENTIFIER.fullmatch(self.name))
        return not self.is_text and not (is_named and not self.has_fractions)

    @property
    def is_code(self) -> bool:
        """Whether it holds numeric codes, judging by its name or by leading zeros."""
        if CODE_NAME.fullmatch(self.name):
            return not self.has_fractions
        is_digits = all(level.isdecimal() for level in self.levels)
        return is_digits and any(len(level) > 1 and level[0] == "0" for level in self.levels)

    @cached_property
    def numbers(self) -> list[float]:
        return sorted({float(level) for level in self.levels if is_plain_number(level)})

    @property
    def is_even(self) -> bool:
        """Whether its numbers are evenly spaced and each comes several times."""
        steps = np.diff(self.numbers)
        return self.repeats and len(steps) > 0 and bool(np.allclose(steps, steps[0]))

    @property
    def is_on_grid(self) -> bool:
        """Whether its numbers lie on a grid, like steps of 0.25, that rounding cannot explain."""
        steps = np.diff(self.numbers)
        if len(steps) < _ENOUGH_ROWS:
            return False
        multiples = steps / steps.min()
        digits = math.log10(steps.min())
        is_decimal = math.isclose(digits, round(digits), abs_tol=1e-6)
        return not is_decimal and np.allclose(multiples, multiples.round())

    @property
    def repeats(self) -> bool:
        return _REPEATS * len(self.levels) <= len(self.fields)

    @cached_property
    def is_measured(self) -> bool:
        """Whether it holds measurements and not labels.

        Labels have no gaps, and if they are fractions, they have few levels or equal steps.
        """
        is_designed = self.is_even or (self.repeats and len(self.levels) <= _FEW_LEVELS)
        is_designed = is_designed or self.is_on_grid
        return self.is_variable and (self.has_gaps or (self.has_fractions and not is_designed))

    @property
    def is_index(self) -> bool:
        if not self.is_variable or not self.numbers or _INDEX_NAME.fullmatch(self.name):
            return True
        low = self.numbers[0]
        high = self.numbers[-1]
        return 0 <= low <= max(1, high / 10) or low >= _SMALLEST_CODE or self.is_even

    @property
    def is_peaked(self) -> bool:
        """Whether its numbers cluster far from zero, as measurements do and indices do not."""
        numbers = [float(field) for field in self.fields if is_plain_number(field)]
        # too few to show a distribution
        is_few = self.repeats and len(self.levels) < 2 * _FEW_LEVELS
        if is_few or len(numbers) < _ENOUGH_ROWS or _INDEX_NAME.fullmatch(self.name):
            return False
        low, first, third, high = np.quantile(numbers, [0, 0.25, 0.75, 1])
        return bool(
            low > max(1, high / 20) and 0 < third - first < _PEAKED_IQR_RATIO * (high - low)
        )

    @property
    def is_time(self) -> bool:
        return self.is_text and bool(iso_times(self.levels) or readings(self.levels))


class Roles(NamedTuple):
    """Which columns of a matrix hold its row labels and its values. The rest are not fitted."""

    label: int | None
    values: list[int]


def frame_columns(frame: Any) -> list[Column]:
    """Return a DataFrame's columns. Categoricals and times count as text, whatever they hold."""
    columns = []
    for number, (name, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        series = frame.iloc[:, number]
        mark = "category " if dtype.name == "category" else ""
        is_thin = dtype.kind == "O" and series.iloc[:SAMPLE_ROWS].isna().all()
        sample = series.iloc[-SAMPLE_ROWS:] if is_thin else series.iloc[:SAMPLE_ROWS]
        pairs = zip(sample.tolist(), sample.isna().tolist(), strict=True)
        column = Column(str(name), ["" if gap else f"{mark}{field}" for field, gap in pairs])
        if dtype.kind in "biufc" and column.levels:
            column.is_text = False
        elif not column.levels and dtype.kind not in "biufc" and dtype.name != "object":
            column.is_text = True
        columns.append(column)
    return columns


def matrix_roles(columns: Sequence[Column], first_is_label: bool | None = None) -> Roles:
    """Return which columns hold the row labels and the values.

    Unless `first_is_label` decides it, the labels are a column of times, or else a first column of
    distinct labels.
    """
    label = 0 if first_is_label else None
    if first_is_label is None:
        keys = [n for n, c in enumerate(columns) if not c.is_variable and _is_key(c)]
        label = next((n for n in keys if columns[n].is_time), 0 if 0 in keys else None)
    # Among state codes, ID is Idaho and no identifier.
    are_codes = len(columns) > 3 and all(len(c.name) == 2 for c in columns[1:])
    values = [n for n, c in enumerate(columns) if c.is_variable or (are_codes and not c.is_text)]
    return Roles(label, [n for n in values if n != label])


def code_columns(columns: Sequence[Column], values: Sequence[int]) -> list[int]:
    """Return the columns among `values` that hold codes.

    If all of them look like codes, they are taken as zero-padded numbers instead.
    """
    codes = [n for n in values if columns[n].is_code]
    return codes if len(codes) < len(values) else []


def codes_note(names: Sequence[str]) -> str:
    return f"codes, in which fill puts no estimate: {', '.join(names)}"


def carried_note(names: Sequence[str]) -> str:
    return f"not estimated, and kept as they are by fill: {', '.join(names)}"


def checked_verdict(verdict: Verdict, columns: Sequence[Column]) -> Verdict:
    """Check a guess that the table lists cells: its label columns must behave like labels."""
    variables = [column for column in columns if column.is_variable]
    if verdict.kind not in ("long", None) or not variables or len(columns) < 2:
        return verdict
    value = _value_column(columns, variables)
    modes = _mode_columns(columns, value)
    if modes != list(columns[:-1]):
        places = [columns.index(mode) for mode in modes]
        listed = Verdict("long", "one column holds values", True, columns.index(value), places)
    else:
        listed = verdict
    if len(modes) == 1 and listed is not verdict and not _is_series(modes[0], value):
        return verdict
    numeric = [mode for mode in modes if mode.is_variable and not _is_attribute(mode, modes)]
    if not numeric or (value is not variables[-1]):
        return listed if modes else verdict
    samples = Verdict("samples", "several columns hold measurements, not labels")
    if len(columns) == 2:
        # Two columns may also be a series, whose labels are any distinct numbers.
        return samples if modes[0].is_measured and not _is_key(modes[0]) else verdict
    return _list_or_samples(listed, samples, modes, numeric, value)


def _list_or_samples(
    listed: Verdict, samples: Verdict, modes: list[Column], numeric: list[Column], value: Column
) -> Verdict:
    """Choose between a list of cells and samples, where some supposed `modes` are `numeric`."""
    measured = [mode for mode in numeric if mode.is_measured]
    rest = [mode for mode in modes if mode not in measured]
    texts = [mode for mode in modes if not mode.is_variable]
    rows = len(value.fields)
    if rows >= _ENOUGH_ROWS and any(_is_key(mode) for mode in texts):
        return samples
    if measured and _is_list(rest):
        is_named = any(VALUE_NAME.fullmatch(c.name) for c in (*measured, value))
        is_alone = len(measured) == 1 and not _have_separate_gaps(measured[0], value)
        if is_alone and (is_named or any(mode.is_variable for mode in rest)):
            odd = f"{measured[0].name!r} looks like values or row numbers, and not like labels"
            return Verdict(
                None, f"{odd} (for a list, name its modes=, and one or more value= columns)"
            )
        return samples
    if not measured and _is_list(texts) and not all(mode.is_index for mode in numeric):
        return samples
    unnamed = [mode for mode in numeric if not _INDEX_NAME.fullmatch(mode.name)]
    if not measured and unnamed and _is_list(texts) and _density(texts) > _FULL_GRID:
        odd = f"its text already tells the rows apart, and {unnamed[0].name!r} may hold values"
        return Verdict(None, f"{odd} (for a list, name its modes=, and one or more value= columns)")
    if _is_list(modes) or (
        _density(modes) * SPARSEST >= 1 and len(measured) < 2 and _nearly_lists_cells(modes)
    ):
        return listed
    doubt = Verdict(None, "its numbers could be measurements, or labels of a nearly empty tensor")
    if measured:
        is_plain = len(measured) > 1 or not measured[0].repeats or not measured[0].is_index
        is_plain |= measured[0].has_gaps and not VALUE_NAME.fullmatch(value.name)
        return samples if is_plain else doubt if measured[0].has_fractions else listed
    if _are_sorted(modes) or (
        VALUE_NAME.fullmatch(value.name) and LABEL_NAME.fullmatch(modes[0].name)
    ):
        return listed
    strays = [mode for mode in numeric if not mode.is_index]
    if len(strays) == len(numeric) and rows >= _ENOUGH_ROWS:
        is_plain = not any(mode.repeats for mode in strays) or not _are_distinct(modes)
        if len(strays) > 1 and is_plain and not VALUE_NAME.fullmatch(value.name):
            return samples
    is_empty = (
        len(unnamed) > 3
        and _density(modes) < _LEAST_DENSITY
        and not VALUE_NAME.fullmatch(value.name)
    )
    is_peaked = any(mode.is_peaked for mode in numeric) and not texts
    return doubt if 2 * len(strays) > len(modes) or is_empty or is_peaked else listed


def _have_separate_gaps(first: Column, second: Column) -> bool:
    """Return whether each column has gaps where the other has none.

    A value and its weight or error do not.
    """
    gaps = [
        {n for n, x in enumerate(c.fields) if x.lower() in MISSING_WORDS} for c in (first, second)
    ]
    return bool(gaps[0] - gaps[1] and gaps[1] - gaps[0])


def _value_column(columns: Sequence[Column], variables: Sequence[Column]) -> Column:
    """Return the value column.

    It is the last numeric one, unless that is needed as a label and another clearly holds the
    values.
    """
    last = variables[-1]
    found = [column for column in variables if column.is_measured]
    found = found or [column for column in variables if VALUE_NAME.fullmatch(column.name)]
    if len(found) == 1 and found[0] is not last:
        modes = _mode_columns(columns, found[0])
        if last in modes and _is_list(modes):
            return found[0]
    return last


def _mode_columns(columns: Sequence[Column], value: Column) -> list[Column]:
    """Return the mode columns. Often blank remarks are left out if the others list cells."""
    plain = [c for c in columns if not (c.is_text and 4 * c.counts[""] > len(c.fields))]
    if len(plain) < len(columns) and _is_list(modes := _key_columns(plain, value)):
        return modes
    return _key_columns(columns, value)


def _key_columns(columns: Sequence[Column], value: Column) -> list[Column]:
    """Return the columns before the value, and those after it needed to tell the rows apart."""
    place = columns.index(value)
    modes = list(columns[:place])
    for column in columns[place + 1 :]:
        # In the first rows of a sorted file, its slowest mode may not have changed yet.
        may_change = len(column.counts) == 1 and 2 * len(column.fields) > SAMPLE_ROWS
        if "" not in column.counts and (may_change or not _are_distinct(modes)):
            modes.append(column)
    return modes


def _is_key(column: Column) -> bool:
    return not column.has_gaps and names_rows(column.fields)


def _is_series(labels: Column, value: Column) -> bool:
    """Return whether two columns form a series, as opposed to a list of edges."""
    return labels.is_time or (len(labels.levels) > 1 and value.is_measured)


def _are_sorted(modes: Sequence[Column]) -> bool:
    """Return whether the cells are sorted, with too many tied first labels to be by chance."""
    rows = [*zip(*([(len(field), field) for field in mode.fields] for mode in modes), strict=True)]
    ties = len(rows) - len(modes[0].counts)
    return ties >= _ENOUGH_ROWS and _are_distinct(modes) and rows == sorted(rows)


def _are_distinct(modes: Sequence[Column]) -> bool:
    return bool(modes) and is_unique([*zip(*(mode.fields for mode in modes), strict=True)])


def _is_attribute(column: Column, modes: Sequence[Column]) -> bool:
    """Return whether a repeating label determines the column, as a station does its latitude."""
    return not column.has_gaps and any(
        len({*zip(mode.fields, column.fields, strict=True)}) == len(mode.counts)
        for mode in modes
        if not mode.is_variable and mode.repeats
    )


def _density(modes: Sequence[Column]) -> float:
    """Return the share of the tensor's cells that the rows would list."""
    return len(modes[0].fields) / math.prod(len(mode.counts) for mode in modes)


def _nearly_lists_cells(modes: Sequence[Column]) -> bool:
    """Return whether every label column repeats, while few rows repeat a cell."""
    rows = len(modes[0].fields)
    cells = {*zip(*(mode.fields for mode in modes), strict=True)}
    return all(mode.is_index and len(mode.counts) < rows for mode in modes) and (
        10 * len(cells) >= 9 * rows
    )


def _is_list(modes: Sequence[Column]) -> bool:
    """Return whether no cell repeats, in a full grid or where chance would have repeated some."""
    if len(modes) < 2 or not _are_distinct(modes) or len(modes[0].fields) < 2:
        return False
    pairs = math.comb(len(modes[0].fields), 2)
    chances = (sum(math.comb(n, 2) for n in mode.counts.values()) / pairs for mode in modes)
    is_grid = _density(modes) > _FULL_GRID and sum(len(mode.counts) > 1 for mode in modes) > 1
    return is_grid or pairs * math.prod(chances) >= _COLLISIONS


def is_long(columns: Sequence[Column]) -> bool:
    """Return whether a table with labels among its columns clearly lists one cell per row."""
    variables = [column for column in columns if column.is_variable]
    if len(variables) < 2:
        return not variables or _are_distinct([c for c in columns if not c.is_variable])
    if are_numbered([column.name for column in variables]):
        return False
    modes = _mode_columns(columns, _value_column(columns, variables))
    return _is_list(modes) and checked_verdict(Verdict("long", ""), columns).kind == "long"
