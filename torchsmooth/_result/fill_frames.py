"""A long or a wide table of pandas, polars or pyarrow, with an estimate's values in its gaps."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsmooth._extras import require
from torchsmooth._inputs.frames import frame_roles, numbers
from torchsmooth._inputs.modes import Array, Labels
from torchsmooth._inputs.rounding import as_kind, like_observed, mark_name
from torchsmooth._inputs.variables import frame_columns
from torchsmooth._io.options import Options
from torchsmooth._io.tabular import respelled
from torchsmooth._result.fit import Fit
from torchsmooth._result.lookup import estimates_at


class Patch(NamedTuple):
    """New values for some rows of one column."""

    column: int
    rows: Array
    values: Array

    def marks(self, length: int) -> Array:
        return np.isin(np.arange(length), self.rows)


def filled_frame(fit: Fit, y: Any, mark: bool) -> Any:
    result = y.copy()
    for patch in _patches(fit, y):
        column = with_values(y.iloc[:, patch.column], patch.rows, patch.values)
        result.isetitem(patch.column, column)
        if mark:
            result[mark_name(column.name, result.columns)] = patch.marks(len(y))
    return result


def filled_polars(fit: Fit, y: Any, mark: bool) -> Any:
    narwhals = require("narwhals", "tables")
    frame = narwhals.from_native(y)
    table = filled_arrow(fit, frame.to_arrow(), mark)
    return narwhals.from_arrow(table, backend=frame.implementation).to_native()


def filled_arrow(fit: Fit, table: Any, mark: bool, options: Options | None = None) -> Any:
    """`options` has the file's own spellings of a missing value."""
    arrow, frame = require("pyarrow", "tables"), table.to_pandas()
    frame = respelled(frame, options) if options else frame
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    places = [n for n, name in enumerate(table.column_names) if name not in stored]
    for patch in _patches(fit, frame, options):
        place = places[patch.column]
        field, order = table.field(place), np.arange(len(table))
        values = arrow.array(_fitting(patch.values, field.type)).cast(field.type)
        order[patch.rows] = len(table) + np.arange(len(values))
        both = arrow.chunked_array([*table.column(place).chunks, values])
        table = table.set_column(place, field, both.take(order))
        if mark:
            name = mark_name(field.name, table.column_names)
            table = table.append_column(name, arrow.array(patch.marks(len(table))))
    return table


def with_values(y: Any, rows: Array, values: Array) -> Any:
    """A copy of a pandas Series, with the values in those rows."""
    result, kind = y.copy(), require("pandas", "tables").api.types.infer_dtype(y)
    if not len(values):
        return result
    if kind == "string":  # numbers that are held as text
        values = np.array([f"{value:.15g}" for value in values], object)
    elif y.dtype == object:
        values = as_kind(values, np.dtype({"boolean": bool, "integer": int}.get(kind, float)))
    elif y.dtype.kind in "biuf":
        values = as_kind(values, np.dtype(getattr(y.dtype, "numpy_dtype", y.dtype)))
    else:
        raise TypeError(f"column {y.name!r} has gaps, but is of {y.dtype}; convert it to numbers")
    result.iloc[rows] = values
    return result


def _fitting(values: Array, kind: Any) -> Array:
    """Values that can be cast to a type of pyarrow's without loss."""
    types = require("pyarrow.types", "tables")
    if types.is_decimal(kind):
        return values.astype(np.float64).round(kind.scale)
    if types.is_null(kind):
        raise TypeError("a column has no type, as all of it is missing; cast it to numbers")
    if types.is_boolean(kind) or types.is_integer(kind) or types.is_floating(kind):
        return as_kind(values, np.dtype(kind.to_pandas_dtype()))
    return np.array([f"{value:.15g}" for value in values])


def _patches(fit: Fit, frame: Any, options: Options | None = None) -> Iterator[Patch]:
    """One for each column of values that has a gap to fill."""
    keys = _mode_columns(fit, frame)
    columns = [_value_column(fit, frame)] if keys else _matrix_columns(fit, frame)
    given = numbers(frame.iloc[:, columns], "y")
    given = options.without_codes(given) if options else given
    places, rows = np.isnan(given).T.nonzero()
    if keys:
        codes, levels = zip(*(key.factorize(use_na_sentinel=False) for key in keys), strict=True)
        labels, shape = Labels.of_modes(fit.modes, levels), [*map(len, levels)]
        if len(keys) == 1:  # a series' labels may repeat, or be no more than the rows' numbers
            labels, shape, codes = Labels.of_modes(fit.modes, keys), [len(frame)], ()
        values = estimates_at(fit, labels, shape, [c[rows] for c in codes] or [rows])
    else:
        index = _named(frame, fit.modes[0])
        axes = [frame.index if index is None else index, frame.columns[columns]]
        labels = Labels.of_modes([axes[0].name, frame.columns.name], axes)
        values = estimates_at(fit, labels, given.shape, (rows, places))
    exists = ~np.isnan(values)  # a cell outside the domain stays missing
    ends = np.searchsorted(places[exists], range(1, len(columns)))
    parts = zip(np.split(rows[exists], ends), np.split(values[exists], ends), strict=True)
    for column, own, (gaps, estimates) in zip(columns, given.T, parts, strict=True):
        if len(gaps):
            yield Patch(column, gaps, like_observed(estimates, own[own == own]))


def _named(frame: Any, name: str) -> Any:
    """The column or the level of the index that has the name, if any."""
    if name in (names := [*map(str, frame.columns)]):
        return frame.iloc[:, names.index(name)]
    levels = [*map(str, frame.index.names)]
    return frame.index.get_level_values(levels.index(name)) if name in levels else None


def _mode_columns(fit: Fit, frame: Any) -> Sequence[Any]:
    """Each mode's labels row by row; empty if the table is not long."""
    keys = [_named(frame, mode) for mode in fit.modes]
    if all(key is not None for key in keys):
        return keys
    if frame.shape[1] == 1 and frame.index.nlevels == len(fit.shape):
        return [frame.index.get_level_values(n) for n in range(len(fit.shape))]
    if len(fit.shape) != 2:
        raise ValueError(f"y lacks a column of labels; give one for each of {list(fit.modes)}")
    return []


def _value_column(fit: Fit, frame: Any) -> int:
    names = [*map(str, frame.columns)]
    if fit._labels.value_column in names:
        return names.index(fit._labels.value_column)
    found = [
        n for n, c in enumerate(frame_columns(frame)) if c.is_variable and c.name not in fit.modes
    ]
    if len(found) != 1:
        raise ValueError(
            f"beside its modes, y has {len(found)} columns of numbers; keep the one to fill"
        )
    return found[0]


def _matrix_columns(fit: Fit, frame: Any) -> list[int]:
    """Those that the fit knows by name, and any other numbers, which it will have to refuse."""
    known = {*map(str, fit.labels[1])} if fit._labels.values[1] is not None else set()
    variables, carried = set(frame_roles(frame).values), {fit.modes[0], *fit._labels.carried}
    return [
        number
        for number, name in enumerate(map(str, frame.columns))
        if name in known or (number in variables and name not in carried)
    ]
