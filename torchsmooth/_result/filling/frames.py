"""Fill the gaps of a long or a wide table of pandas, polars or pyarrow."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from torchsmooth._extras import require
from torchsmooth._inputs.frames import frame_codes, frame_roles, measurements
from torchsmooth._inputs.modes import VARIABLES, Array, Labels
from torchsmooth._inputs.tables.categories import Categories
from torchsmooth._inputs.tables.variables import frame_columns
from torchsmooth._io.options import Options
from torchsmooth._io.tables.tabular import with_missing_as_nan, with_plain_types
from torchsmooth._result.filling.gaps import (
    Locate,
    Patch,
    Request,
    as_kind,
    mark_name,
    table_patches,
)
from torchsmooth._result.fit import Fit
from torchsmooth._result.lookup import indices_in

_CHECKED_CELLS = 1 << 14  # enough to see a slope to a few percent
# Rows are taken for others if the slope of their values on their estimates is this far below 1,
# and by so many standard errors.
_SHORTFALL, _DEVIATIONS = 0.3, 3.0
_FEW_ROWS = 6  # With so few, the standard error is itself unsure, and is doubled.


def filled_frame(fit: Fit, y: Any, request: Request) -> Any:
    result = y.copy()
    for patch in _patches(fit, y, request):
        column = with_values(y.iloc[:, patch.column], patch.rows, patch.values)
        result.isetitem(patch.column, column)
        if request.mark:
            result[mark_name(column.name, result.columns)] = patch.marks(len(y))
    return result


def filled_polars(fit: Fit, y: Any, request: Request) -> Any:
    narwhals = require("narwhals", "tables")
    frame = narwhals.from_native(y)
    table = filled_arrow(fit, frame.to_arrow(), request)
    return narwhals.from_arrow(table, backend=frame.implementation).to_native()


def filled_arrow(fit: Fit, table: Any, request: Request, options: Options | None = None) -> Any:
    """Fill a pyarrow table. `options` has the file's own spellings of a missing value."""
    arrow = require("pyarrow", "tables")
    schema = table.schema
    table = with_plain_types(table)
    frame = table.to_pandas()
    frame = with_missing_as_nan(frame, options) if options else frame
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    places = [n for n, name in enumerate(table.column_names) if name not in stored]
    for patch in _patches(fit, frame, request, options):
        place = places[patch.column]
        field = table.field(place)
        order = np.arange(len(table))
        if patch.values.dtype == object:  # A category is copied from a row that has it.
            values = table.column(place).take(_rows_with(frame.iloc[:, patch.column], patch.values))
            values = values.combine_chunks()
        else:
            values = arrow.array(_castable(patch.values, field.type)).cast(field.type)
        order[patch.rows] = len(table) + np.arange(len(values))
        both = arrow.chunked_array([*table.column(place).chunks, values])
        table = table.set_column(place, field, both.take(order))
        if request.mark:
            name = mark_name(field.name, table.column_names)
            table = table.append_column(name, arrow.array(patch.marks(len(table))))
    fields = [*schema, *list(table.schema)[len(schema) :]]
    return table.cast(arrow.schema(fields, table.schema.metadata))


def _rows_with(series: Any, wanted: Array) -> list[int]:
    rows = dict(zip(series, range(len(series)), strict=True))
    return [rows[value] for value in wanted]


def with_values(y: Any, rows: Array, values: Array) -> Any:
    """Return a copy of a pandas Series, with `values` in the given rows."""
    result = y.copy()
    kind = require("pandas", "tables").api.types.infer_dtype(y)
    if not len(values):
        return result
    if isinstance(y.dtype, require("pandas", "tables").SparseDtype):
        return with_values(y.sparse.to_dense(), rows, values).astype(y.dtype)
    if values.dtype == object:  # These are categories of the column itself.
        values = y.array.take(_rows_with(y, values))
    elif kind == "string":  # The numbers are held as text.
        values = np.array([f"{value:.15g}" for value in values], object)
    elif y.dtype == object:
        values = as_kind(values, np.dtype({"boolean": bool, "integer": int}.get(kind, float)))
    elif y.dtype.kind in "biuf":
        values = as_kind(values, np.dtype(getattr(y.dtype, "numpy_dtype", y.dtype)))
    else:
        raise TypeError(f"column {y.name!r} has gaps, but is of {y.dtype}; convert it to numbers")
    result.iloc[rows] = values
    return result


def _castable(values: Array, kind: Any) -> Array:
    """Return values that can be cast to the pyarrow type `kind` without loss."""
    types = require("pyarrow.types", "tables")
    if types.is_decimal(kind):
        return values.astype(np.float64).round(kind.scale)
    if types.is_null(kind):
        raise TypeError("a column has no type, as all of it is missing; cast it to numbers")
    if types.is_boolean(kind) or types.is_integer(kind) or types.is_floating(kind):
        return as_kind(values, np.dtype(kind.to_pandas_dtype()))
    return np.array([f"{value:.15g}" for value in values])


def _patches(
    fit: Fit, frame: Any, request: Request, options: Options | None = None
) -> Iterator[Patch]:
    has_variables = fit.modes[-1] == VARIABLES and VARIABLES not in frame.columns
    modes = fit.modes[:-1] if has_variables else fit.modes
    codes: list[int] = []
    if keys := _mode_columns(fit, frame, modes):
        columns = _variable_columns(fit, frame) if has_variables else [_value_column(fit, frame)]
        locate = row_locator(fit, modes, keys, frame.columns[columns] if has_variables else None)
    else:
        columns = _matrix_columns(fit, frame)
        codes = frame_codes(frame, columns)
        axes = [_row_labels(fit, frame), frame.columns[columns]]
        labels = Labels.of_modes([axes[0].name, frame.columns.name], axes)
        locate = partial(indices_in, fit, labels, (len(frame), len(columns)))
    given = measurements(frame.iloc[:, columns], "y")[0]
    given = options.without_codes(given) if options else given
    if not keys and request.checks_rows and _row_labels(fit, frame).dtype.kind in "iu":
        _check_rows(fit, given, locate)
    others = [n for n, dtype in enumerate(frame.dtypes) if n not in columns and dtype.kind != "f"]
    others = [*others, *codes] if request.categories else []
    texts = {n: Categories.of_series(frame.iloc[:, n]) for n in others}
    return table_patches(fit, given, columns, codes, locate, texts, request)


def _check_rows(fit: Fit, given: Array, locate: Locate) -> None:
    """Refuse rows whose numbers are those of other rows, as after sorting and renumbering.

    A fit's own rows lie within its noise, or rise at least as fast as their shrunken estimates.
    """
    rows = np.unique(
        np.linspace(0, len(given) - 1, _CHECKED_CELLS // given.shape[1] + 2, dtype=int)
    )
    indices = np.broadcast_arrays(rows[:, None], np.arange(given.shape[1]))
    cells = locate([each.ravel() for each in indices])
    estimates = fit.predict(cells.clip(0)).cpu().double().numpy().reshape(len(rows), -1)
    is_gap = ~np.isfinite(estimates + given[rows])
    values, estimates = (np.ma.masked_array(x, is_gap, float) for x in (given[rows], estimates))
    if fit._variables is None and np.square(values - estimates).mean() <= fit.noise**2:
        return
    variances = values.var(0) if fit._variables == 1 else values.var(0).mean(keepdims=True)
    scales = np.ma.masked_equal(variances, 0) ** 0.5
    values, estimates = (((x - x.mean(0)) / scales).filled(0) for x in (values, estimates))
    explained = np.square(estimates).sum()
    shortfalls = (estimates * (estimates - values)).sum(1)  # Errors within a row go together.
    chance = np.linalg.norm(shortfalls - shortfalls.mean()) * (1 + _FEW_ROWS / len(rows))
    if shortfalls.sum() > max(_SHORTFALL * explained, _DEVIATIONS * chance, 1):
        raise ValueError(
            "y's rows do not match the fitted rows of the same numbers, as after sorting and "
            "renumbering; fill the table as it was fitted, or use fit.extend(y).fill(y)"
        )


def row_locator(fit: Fit, names: Sequence[Any], keys: Sequence[Any], variables: Any) -> Locate:
    """Return a function that maps the cells of a long table to the fit's indices.

    The table has a column of `keys` per mode, and either one value column or those named in
    `variables`.
    """
    if len(keys) == 1:  # A series' labels may repeat, or be no more than the rows' numbers.
        codes = [np.arange(len(keys[0]))]
        levels = [*keys]
    else:
        pairs = (key.factorize(use_na_sentinel=False) for key in keys)
        codes, levels = map(list, zip(*pairs, strict=True))
    if variables is not None:
        names = [*names, VARIABLES]
        levels = [*levels, variables]
    find = partial(indices_in, fit, Labels.of_modes(names, levels), [*map(len, levels)])
    return lambda cells: find([*(each[cells[0]] for each in codes), cells[1]])


def _named(frame: Any, name: str) -> Any:
    """Return the column or index level with this name, or None if there is none."""
    if name in (names := [*map(str, frame.columns)]):
        return frame.iloc[:, names.index(name)]
    levels = [*map(str, frame.index.names)]
    return frame.index.get_level_values(levels.index(name)) if name in levels else None


def _row_labels(fit: Fit, frame: Any) -> Any:
    """Return the labels of a matrix's rows.

    The result of `extend` has the labels of its new rows, under the name that the fitted rows had.
    """
    if (named := _named(frame, fit.modes[0])) is not None:
        return named
    if (label := frame_roles(frame).label) is not None:
        column = frame.iloc[:, label]
        own = Labels.of_modes([None], [column]).values[0]
        if own is not None and [*map(str, own)] == [*map(str, fit.labels[0])]:
            return column
    return frame.index


def _mode_columns(fit: Fit, frame: Any, modes: Sequence[str]) -> Sequence[Any]:
    """Return each mode's labels row by row, or an empty list if the table is not long."""
    keys = [_named(frame, mode) for mode in modes]
    if all(key is not None for key in keys):
        return keys
    if frame.index.nlevels == len(modes) and (frame.shape[1] == 1 or len(modes) < len(fit.modes)):
        return [frame.index.get_level_values(n) for n in range(len(modes))]
    if len(fit.shape) != 2:
        raise ValueError(f"y lacks a column of labels; give one for each of {list(modes)}")
    return []


def _variable_columns(fit: Fit, frame: Any) -> list[int]:
    known = {*map(str, fit.labels[-1])}
    return [number for number, name in enumerate(frame.columns) if str(name) in known]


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
    """Return the columns that the fit knows by name, and other numeric ones, which it rejects."""
    known = {*map(str, fit.labels[1])} if fit._labels.values[1] is not None else set()
    variables = set(frame_roles(frame).values)
    carried = {fit.modes[0], *fit._labels.carried}
    return [
        number
        for number, name in enumerate(map(str, frame.columns))
        if name in known or (number in variables and name not in carried)
    ]
