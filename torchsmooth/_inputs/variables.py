"""Tables of samples by variables, and the text, dates and identifiers beside their numbers.

`layout` judges a table by its form. Here that verdict is checked against what the columns hold.
"""

import collections
import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchsmooth._inputs.dates import iso_times, readings
from torchsmooth._inputs.fields import (
    MISSING_WORDS,
    is_fraction,
    is_odd,
    is_plain_number,
    is_value,
)
from torchsmooth._inputs.layout import (
    LABEL_NAME,
    SPARSEST,
    VALUE_NAME,
    Verdict,
    are_numbered,
    is_unique,
    names_rows,
)

SAMPLE_ROWS = 2000  # of a data frame; enough for labels to repeat
IDENTIFIER = re.compile(r".*([ _.-](id|ID)|[a-z](Id|ID))")
CODE_NAME = re.compile(r"(?i)(.*[ _.-])?(zip|fips|(zip|post|postal)[ _.-]?code)")
_INDEX_NAME = re.compile(r"(?i)[a-z]|.*(_id|idx|index)|(mode|dim)_?\d+|user|item|row|col|from|to")
_REMARKS_NAME = re.compile(r"(?i).*(remark|note|comment|description)s?")
_COLLISIONS = 5  # where chance would repeat this many cells, it repeats none once in 150 tables
_FEW_LEVELS = 12  # doses and depths have up to so many; measurements have more
_REPEATS = 3  # rows per distinct field from which a column could hold labels
_ENOUGH_ROWS = 8  # in fewer, labels fail to repeat by chance
_CODES = 1000  # whole numbers from here on are years or codes as often as measurements
_PEAKED = 0.36  # the interquartile range over the range: 0.5 if uniform, 0.27 for 100 normal draws
_EMPTY = 1e-4  # the share of cells listed, under which whole numbers need a sign of being indices


class Column:
    """A name, and the first fields below it."""

    def __init__(self, name: str, fields: Sequence[str]) -> None:
        self.name, self.fields = name, fields
        self.counts = collections.Counter(fields)
        self.levels = [field for field in self.counts if field.lower() not in MISSING_WORDS]
        self.has_gaps = len(self.levels) < len(self.counts)

    @cached_property
    def is_text(self) -> bool:
        """A few words among numbers are faults, which the reader will name."""
        if not self.levels:
            return bool(_REMARKS_NAME.fullmatch(self.name))
        words = sum(self.counts[x] for x in self.levels if not (is_value(x) or is_odd(x)))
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
        """Whether its whole numbers name things: by its name, or by their leading zeros."""
        if CODE_NAME.fullmatch(self.name):
            return not self.has_fractions
        is_digits = all(level.isdecimal() for level in self.levels)
        return is_digits and any(len(level) > 1 and level[0] == "0" for level in self.levels)

    @cached_property
    def numbers(self) -> list[float]:
        return sorted({float(level) for level in self.levels if is_plain_number(level)})

    @property
    def is_even(self) -> bool:
        """Whether it runs in equal steps, each of which comes several times."""
        steps = np.diff(self.numbers)
        return self.repeats and len(steps) > 0 and bool(np.allclose(steps, steps[0]))

    @property
    def is_on_grid(self) -> bool:
        """Whether it skips along in a step such as 0.25, which rounding does not explain."""
        steps = np.diff(self.numbers)
        if len(steps) < _ENOUGH_ROWS:
            return False
        multiples, digits = steps / steps.min(), math.log10(steps.min())
        is_decimal = math.isclose(digits, round(digits), abs_tol=1e-6)
        return not is_decimal and np.allclose(multiples, multiples.round())

    @property
    def repeats(self) -> bool:
        return _REPEATS * len(self.levels) <= len(self.fields)

    @cached_property
    def is_measured(self) -> bool:
        """Labels have no gaps, and are fractions only in a few or in equal steps."""
        is_designed = self.is_even or (self.repeats and len(self.levels) <= _FEW_LEVELS)
        is_designed = is_designed or self.is_on_grid
        return self.is_variable and (self.has_gaps or (self.has_fractions and not is_designed))

    @property
    def is_index(self) -> bool:
        if not self.is_variable or not self.numbers or _INDEX_NAME.fullmatch(self.name):
            return True
        low, high = self.numbers[0], self.numbers[-1]
        return 0 <= low <= max(1, high / 10) or low >= _CODES or self.is_even

    @property
    def is_peaked(self) -> bool:
        """Whether it gathers round a middle far from zero, as measurements do, unlike indices."""
        numbers = [float(field) for field in self.fields if is_plain_number(field)]
        is_few = self.repeats and len(self.levels) < 2 * _FEW_LEVELS  # to show a shape
        if is_few or len(numbers) < _ENOUGH_ROWS or _INDEX_NAME.fullmatch(self.name):
            return False
        low, first, third, high = np.quantile(numbers, [0, 0.25, 0.75, 1])
        return bool(low > max(1, high / 20) and 0 < third - first < _PEAKED * (high - low))

    @property
    def is_time(self) -> bool:
        return self.is_text and bool(iso_times(self.levels) or readings(self.levels))


class Roles(NamedTuple):
    """The columns of a matrix. The others are carried along."""

    label: int | None
    values: list[int]


def frame_columns(frame: Any) -> list[Column]:
    """Of a pandas DataFrame, in which categories and times are text whatever they hold."""
    columns = []
    for number, (name, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        series = frame.iloc[:, number]
        mark = "category " * (dtype.name == "category")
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
    """Unless that is settled, times label the rows, or else a first column of distinct labels."""
    label = 0 if first_is_label else None
    if first_is_label is None:
        keys = [n for n, c in enumerate(columns) if not c.is_variable and _is_key(c)]
        label = next((n for n in keys if columns[n].is_time), 0 if 0 in keys else None)
    are_codes = len(columns) > 3 and all(len(c.name) == 2 for c in columns[1:])  # ID is Idaho
    values = [n for n, c in enumerate(columns) if c.is_variable or (are_codes and not c.is_text)]
    return Roles(label, [n for n in values if n != label])


def code_columns(columns: Sequence[Column], values: Sequence[int]) -> list[int]:
    """Those among a matrix's `values`. If all look like codes, they are just padded numbers."""
    codes = [n for n in values if columns[n].is_code]
    return codes if len(codes) < len(values) else []


def codes_note(names: Sequence[str]) -> str:
    return f"codes, in which fill puts no estimate: {', '.join(names)}"


def carried_note(names: Sequence[str]) -> str:
    return f"not estimated, and kept as they are by fill: {', '.join(names)}"


def reviewed(verdict: Verdict, columns: Sequence[Column]) -> Verdict:
    """A guess that the table lists cells stands only if its would-be labels behave like labels."""
    variables = [column for column in columns if column.is_variable]
    if verdict.kind not in ("long", None) or not variables or len(columns) < 2:
        return verdict
    value = _value(columns, variables)
    modes = _modes(columns, value)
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
    if len(columns) == 2:  # or else a series, whose labels may be any distinct numbers
        return samples if modes[0].is_measured and not _is_key(modes[0]) else verdict
    return _weighed(listed, samples, modes, numeric, value)


def _weighed(
    listed: Verdict, samples: Verdict, modes: list[Column], numeric: list[Column], value: Column
) -> Verdict:
    """For a table with `numeric` columns among its would-be `modes`."""
    measured = [mode for mode in numeric if mode.is_measured]
    rest = [mode for mode in modes if mode not in measured]
    texts = [mode for mode in modes if not mode.is_variable]
    rows = len(value.fields)
    if rows >= _ENOUGH_ROWS and any(_is_key(mode) for mode in texts):
        return samples
    if measured and _is_list(rest):
        is_named = any(VALUE_NAME.fullmatch(c.name) for c in (*measured, value))
        is_alone = len(measured) == 1 and not _are_lost_apart(measured[0], value)
        if is_alone and (is_named or any(mode.is_variable for mode in rest)):
            odd = f"{measured[0].name!r} looks like values or row numbers, and not like labels"
            return Verdict(
                None, f"{odd} (for a list, name its modes=, and one or more value= columns)"
            )
        return samples
    if not measured and _is_list(texts) and not all(mode.is_index for mode in numeric):
        return samples
    if _is_list(modes) or (_share(modes) * SPARSEST >= 1 and len(measured) < 2 and _fills(modes)):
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
    unnamed = [mode for mode in numeric if not _INDEX_NAME.fullmatch(mode.name)]
    is_empty = len(unnamed) > 3 and _share(modes) < _EMPTY and not VALUE_NAME.fullmatch(value.name)
    is_peaked = any(mode.is_peaked for mode in numeric) and not texts
    return doubt if 2 * len(strays) > len(modes) or is_empty or is_peaked else listed


def _are_lost_apart(first: Column, second: Column) -> bool:
    """Whether each has gaps where the other has none, unlike a value and its weight or error."""
    gaps = [
        {n for n, x in enumerate(c.fields) if x.lower() in MISSING_WORDS} for c in (first, second)
    ]
    return bool(gaps[0] - gaps[1] and gaps[1] - gaps[0])


def _value(columns: Sequence[Column], variables: Sequence[Column]) -> Column:
    """The last column of numbers, unless that is needed as a label and another is plainly it."""
    last = variables[-1]
    found = [column for column in variables if column.is_measured]
    found = found or [column for column in variables if VALUE_NAME.fullmatch(column.name)]
    if len(found) == 1 and found[0] is not last:
        modes = _modes(columns, found[0])
        if last in modes and _is_list(modes):
            return found[0]
    return last


def _modes(columns: Sequence[Column], value: Column) -> list[Column]:
    """Without remarks, which are often blank, if the others list cells."""
    plain = [c for c in columns if not (c.is_text and 4 * c.counts[""] > len(c.fields))]
    if len(plain) < len(columns) and _is_list(modes := _needed(plain, value)):
        return modes
    return _needed(columns, value)


def _needed(columns: Sequence[Column], value: Column) -> list[Column]:
    """Those before the value, and those after it that are needed to tell the rows apart."""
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
    """Two columns could also list edges."""
    return labels.is_time or (len(labels.levels) > 1 and value.is_measured)


def _are_sorted(modes: Sequence[Column]) -> bool:
    """Whether cells are listed in order, where too many first labels tie for that to be chance."""
    rows = [*zip(*([(len(field), field) for field in mode.fields] for mode in modes), strict=True)]
    ties = len(rows) - len(modes[0].counts)
    return ties >= _ENOUGH_ROWS and _are_distinct(modes) and rows == sorted(rows)


def _are_distinct(modes: Sequence[Column]) -> bool:
    return bool(modes) and is_unique([*zip(*(mode.fields for mode in modes), strict=True)])


def _is_attribute(column: Column, modes: Sequence[Column]) -> bool:
    """Whether a label that repeats determines it, as a station does its latitude."""
    return not column.has_gaps and any(
        len({*zip(mode.fields, column.fields, strict=True)}) == len(mode.counts)
        for mode in modes
        if not mode.is_variable and mode.repeats
    )


def _share(modes: Sequence[Column]) -> float:
    """Of the tensor's cells, that the rows would list."""
    return len(modes[0].fields) / math.prod(len(mode.counts) for mode in modes)


def _fills(modes: Sequence[Column]) -> bool:
    """Whether every label column repeats, while few rows repeat a cell."""
    rows, cells = len(modes[0].fields), {*zip(*(mode.fields for mode in modes), strict=True)}
    return all(mode.is_index and len(mode.counts) < rows for mode in modes) and (
        10 * len(cells) >= 9 * rows
    )


def _is_list(modes: Sequence[Column]) -> bool:
    """Whether no cell comes twice, in a full grid or where chance would have repeated some."""
    if len(modes) < 2 or not _are_distinct(modes) or len(modes[0].fields) < 2:
        return False
    pairs = math.comb(len(modes[0].fields), 2)
    chances = (sum(math.comb(n, 2) for n in mode.counts.values()) / pairs for mode in modes)
    is_grid = _share(modes) > 0.5 and sum(len(mode.counts) > 1 for mode in modes) > 1
    return is_grid or pairs * math.prod(chances) >= _COLLISIONS


def is_long(columns: Sequence[Column]) -> bool:
    """Whether a table with labels among its columns plainly lists one cell a row."""
    variables = [column for column in columns if column.is_variable]
    if len(variables) < 2:
        return not variables or _are_distinct([c for c in columns if not c.is_variable])
    if are_numbered([column.name for column in variables]):
        return False
    modes = _modes(columns, _value(columns, variables))
    return _is_list(modes) and reviewed(Verdict("long", ""), columns).kind == "long"
