"""Labelled tensors from the objects of xarray, pandas and polars."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchsmooth._extras import require
from torchsmooth._inputs.entries import Entries
from torchsmooth._inputs.graphs import from_networkx
from torchsmooth._inputs.labelled import Labelled, from_cells
from torchsmooth._inputs.metadata import Metadata
from torchsmooth._inputs.modes import VARIABLES, Array, Labels, positions_in
from torchsmooth._inputs.tables.categories import Categories, Context, with_row_labels
from torchsmooth._inputs.tables.cells import Cells
from torchsmooth._inputs.tables.fields import as_limit, is_plain_number, tidied
from torchsmooth._inputs.tables.layout import frame_layout
from torchsmooth._inputs.tables.variables import (
    CODE_NAME,
    Roles,
    carried_note,
    code_columns,
    codes_note,
    frame_columns,
    is_long,
    matrix_roles,
)
from torchsmooth._inputs.times.dates import date_orders


def is_instance(data: Any, module: str, name: str) -> bool:
    """Check a type without importing its module, which is loaded if such an object exists."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def is_polars(data: Any) -> bool:
    return is_instance(data, "polars", "DataFrame") or is_instance(data, "polars", "Series")


def as_pandas(data: Any) -> Any:
    """Convert a polars frame or series to pandas. Anything else is returned unchanged."""
    if not is_polars(data):
        return data
    for module in ("pandas", "pyarrow"):
        require(module, "tables")
    return require("narwhals", "tables").from_native(data, allow_series=True).to_pandas()


def as_labelled(data: Any) -> Labelled | None:
    """Convert labelled data of any library to `Labelled`. Return None if it has no labels."""
    if isinstance(data, Labelled):
        return data
    if isinstance(data, Entries) and (groups := data._groups):
        return Labelled(data, groups.labels, (groups.note,), absent="zero")
    data = as_pandas(data)
    if is_instance(data, "xarray", "DataArray"):
        values = [data.indexes.get(dim) for dim in data.dims]
        array = data.values if getattr(data, "_in_memory", True) else data.variable
        labels = replace(Labels.of_modes(data.dims, values), metadata=Metadata.of(data))
        return Labelled(array, labels)
    if is_instance(data, "networkx", "Graph"):
        return from_networkx(data)
    if is_instance(data, "xarray", "Dataset"):
        return as_labelled(stacked_variables(data))
    if is_instance(data, "pandas", "Series") and data.index.nlevels == 1:
        array, limits = measurements(data, "y")
        labels = Labels.of_modes([data.index.name], [data.index])
        return Labelled(array, labels)._with_limits(limits)
    if is_instance(data, "pandas", "Series"):
        return _by_index(data)
    if not is_instance(data, "pandas", "DataFrame"):
        return None
    if data.index.nlevels > 1 and data.shape[1] == 1:
        return _by_index(data.iloc[:, 0])
    roles = frame_roles(data)
    if data.index.nlevels > 1 and roles.values:
        return _by_index(data.iloc[:, roles.values])
    has_labels = len(roles.values) < data.shape[1]
    if is_long(frame_columns(data)) if has_labels else frame_layout(data, "wide").kind == "long":
        raise TypeError(
            "y looks like a long table, and a DataFrame is taken as a matrix of real numbers; "
            "pass ts.read(table, modes=..., value=...), or table.to_numpy() if it is a matrix"
        )
    return frame_matrix(data, roles, "y")


def as_new_rows(data: Any, fitted: Labels) -> Labelled | None:
    """Read a frame that has a fitted table's columns as that table was read, even a short one."""
    frame = as_pandas(data)
    if not is_instance(frame, "pandas", "DataFrame") or frame.index.nlevels > 1:
        return None
    if len(fitted.names) != 2 or (columns := fitted.values[1]) is None:
        return None
    names = [*map(str, frame.columns)]
    known = {*map(str, columns)}
    if not known <= {*names}:
        return None
    roles = frame_roles(frame)
    values = [
        n
        for n, name in enumerate(names)
        if name in known or (n in roles.values and name not in fitted.carried)
    ]
    # A column that told the fitted rows' groups or dates must do that for the new ones too.
    is_label = roles.label not in (None, *values) and names[roles.label or 0] not in fitted.carried
    return frame_matrix(frame, Roles(roles.label if is_label else None, values), "y_new")


def _by_index(data: Any) -> Labelled:
    """Build a tensor with a mode per level of a MultiIndex, and a last one for any columns."""
    levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
    values, limits = measurements(data, "y")
    cells = replace(coded_cells(levels, data.index.names, values.ravel()), limits=limits)
    remedy = "combine them first, as in y.groupby(level=y.index.names).mean() or .sum()"
    cells = cells.with_variables(data.columns) if data.ndim == 2 else cells
    return from_cells(cells, "missing", None, remedy)


def stacked_variables(dataset: Any, names: Sequence[str] = ()) -> Any:
    """Stack a Dataset's named variables along a new last mode.

    By default, those with the dimensions of the largest variable are taken.
    """
    numeric = measured_variables(dataset)
    if not numeric:
        raise TypeError("y is a Dataset with no variable of real numbers; give it one")
    if unknown := [name for name in names if name not in numeric]:
        raise ValueError(f"it has no variable {unknown[0]!r}; choose from {list(numeric)[:40]}")
    dims = max((numeric[name] for name in names or numeric), key=lambda x: x.size).dims
    chosen = [name for name in names or numeric if set(numeric[name].dims) == set(dims)]
    if len(chosen) < len(names):
        raise ValueError("its variables have different dimensions; name those that share theirs")
    return dataset[chosen].to_array(VARIABLES).transpose(*dims, VARIABLES)


def measured_variables(dataset: Any) -> dict[Any, Any]:
    """Return a Dataset's real-valued variables, except the bounds of coordinates."""
    bounds = {x.attrs.get("bounds") for x in dataset.variables.values()}
    return {
        n: x for n, x in dataset.data_vars.items() if x.dtype.kind in "biuf" and n not in bounds
    }


def frame_roles(frame: Any) -> Roles:
    """Return which columns of a frame hold its row labels and its values.

    A column labels the rows only if the index just counts them.
    """
    names = [str(name).lower() for name in frame.columns]
    is_plain = all(dtype.kind in "biufc" for dtype in frame.dtypes)
    # In the common case, the types and names suffice and the fields need not be scanned.
    if is_plain and not any(name.endswith("id") for name in names):
        return Roles(None, [*range(len(names))])
    roles = matrix_roles(frame_columns(frame))
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        return roles._replace(label=None)
    return roles


def frame_codes(frame: Any, values: Sequence[int]) -> list[int]:
    """Return the columns among `values` that hold codes, such as postal codes."""
    pairs = zip(frame.columns[values], frame.dtypes.iloc[values], strict=True)
    if not any(dtype.kind == "O" or CODE_NAME.fullmatch(str(name)) for name, dtype in pairs):
        return []  # This avoids scanning the fields.
    return code_columns(frame_columns(frame), values)


def frame_matrix(frame: Any, roles: Roles, name: str) -> Labelled:
    rows = frame.index if roles.label is None else frame.iloc[:, roles.label]
    names = [*map(str, frame.columns)]
    used = {roles.label, *roles.values}
    others = [n for n in range(len(names)) if n not in used]
    codes = frame_codes(frame, roles.values)
    context: Context = {names[n]: Categories.of_series(frame.iloc[:, n]) for n in (*others, *codes)}
    matrix = frame if len(roles.values) == frame.shape[1] else frame.iloc[:, roles.values]
    labels = Labels.of_modes([rows.name, frame.columns.name], [rows, matrix.columns])
    labels = replace(labels, carried=tuple(names[n] for n in others))
    if not rows.is_unique:
        context = {**context, str(rows.name): Categories.of_series(rows)}
    elif rows.name is not None:
        context = with_row_labels(context, str(rows.name), labels.values[0])
    notes = (carried_note(labels.carried),) if others else ()
    more = (codes_note([names[n] for n in codes]),) if codes else ()
    values, limits = measurements(matrix, name)
    return Labelled(values, labels, (*notes, *more), _context=context)._with_limits(limits)


def aligned(other: Any, y: Any, name: str) -> Any:
    """Reindex a labelled mask, weights or limits to match y.

    A label that `other` lacks gets False in a mask, 0 in weights and NaN in limits.
    """
    lacking = {"mask": False, "limit": np.nan}.get(name, 0)
    is_frame = is_instance(y, "pandas", "DataFrame")
    if name == "limit" and is_frame and is_instance(other, "pandas", "Series"):
        return other.reindex(y.columns[frame_roles(y).values]).to_numpy(float)  # one per column
    if is_polars(other):
        other = as_pandas(other)
        y = as_pandas(y)
    if type(other) is type(y) and is_instance(y, "xarray", "Dataset"):
        other = stacked_variables(other)
    if is_instance(y, "xarray", "Dataset"):
        y = stacked_variables(y)
    is_frame = is_instance(y, "pandas", "DataFrame")
    if type(other) is type(y) and (is_frame or is_instance(y, "pandas", "Series")):
        columns = {"columns": y.columns[frame_roles(y).values]} if is_frame else {}
        other = other.reindex(index=y.index, fill_value=lacking, **columns)
        if other.index.nlevels == 1 or (listed := as_labelled(other)) is None:
            return other.to_numpy()
        if not isinstance(listed.values, np.ndarray):
            return listed.values.values
        is_row = as_labelled(other.notna() | True)  # This tells a given NaN from an absent cell.
        return np.where(np.isnan(np.asarray(is_row)), 0, listed.values)
    if not (is_instance(other, "xarray", "DataArray") and is_instance(y, "xarray", "DataArray")):
        return other
    if not set(other.dims) <= set(y.dims):
        raise ValueError(f"{name} has modes {other.dims} but y has {y.dims}; use the same names")
    return other.reindex_like(y, fill_value=lacking).broadcast_like(y).transpose(*y.dims).values


def numbers(table: Any, name: str) -> Array:
    """Return the values of a pandas object as floats, with NaN for every kind of missing value."""
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    try:
        if any(dtype.kind in "cmM" for dtype in dtypes):
            raise TypeError("complex numbers and times have no place on the real line")
        narrow = all(
            dtype.name.lower() in ("float16", "float32", "halffloat[pyarrow]", "float[pyarrow]")
            for dtype in dtypes
        )
        # In a column of objects, pandas would try to convert NA before replacing it.
        if any(dtype.name == "object" for dtype in dtypes):
            table = table.astype(object).where(table.notna(), np.nan)
        return table.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold real numbers ({error}); "
            "for a long table, name its columns with ts.read(table, modes=..., value=...), and "
            "list any spelling of a missing value in missing="
        ) from None


def measurements(table: Any, name: str) -> tuple[Array, Array | None]:
    """Return the values as `numbers` does, and the limits of censored fields such as <0.5.

    Censored values are NaN. The limits are None if there are no such fields.
    """
    try:
        return numbers(table, name), None
    except TypeError:
        fields = table.astype(object).to_numpy().ravel()
        found = {n: as_limit(x.strip()) for n, x in enumerate(fields) if isinstance(x, str)}
        limits = np.full((2, len(fields)), np.nan)
        for place, limit in found.items():
            if limit and is_plain_number(limit[1]):
                limits[int(limit[0]), place] = float(limit[1])
        if not (is_limit := np.isfinite(limits).any(0)).any():
            raise
    return numbers(table.astype(object).mask(is_limit.reshape(table.shape)), name), limits


def coded_cells(
    columns: Sequence[Any], names: Sequence[Any], values: Array, weights: Array | None = None
) -> Cells:
    """Return one cell per row of some pandas columns.

    Labels are sorted, except that categoricals keep their own ordering.
    """
    pandas = sys.modules["pandas"]
    codes = []
    labels = []
    for name, column in zip(names, columns, strict=True):
        mode_codes, uniques = pandas.factorize(column, sort=True)
        if (mode_codes < 0).any():
            raise ValueError(
                f"row {mode_codes.argmin() + 1} has no label in {name!r}; drop or label such rows"
            )
        is_text = uniques.dtype.name != "category" and all(isinstance(x, str) for x in uniques)
        if is_text and len(uniques):
            mode_codes, uniques = _tidy(mode_codes, list(uniques))
        codes.append(mode_codes)
        labels.append(uniques)
    shape = tuple(map(len, labels))
    named = Labels.of_modes(names, labels).with_doubts()
    return Cells(np.stack(codes, 1), values, shape, named, weights=weights)


def _tidy(codes: Array, texts: list[str]) -> tuple[Array, list[str]]:
    """Merge labels that differ only in spaces or Unicode form, and sort dates by time."""
    texts = [text if text.isascii() else tidied(text) for text in texts]
    labels = list(dict.fromkeys(texts))
    if len(orders := date_orders(labels)) == 1:
        labels = [labels[n] for n in orders[0]]
    return positions_in(labels, texts)[codes], labels
