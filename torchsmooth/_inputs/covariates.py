"""Encode the covariates of a mode's indices as a matrix of numbers."""

import collections
import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float
from torchsmooth._inputs.frames import as_pandas, is_instance, is_polars
from torchsmooth._inputs.modes import Array, Labels, label_array, label_meaning
from torchsmooth._inputs.settings import check_mode
from torchsmooth._inputs.tables.fields import (
    MISSING_WORDS,
    is_fraction,
    is_placeholder,
    is_plain_number,
    is_value,
    tidied,
)

# Only a column's commonest levels are kept, as free text would add a column per index.
_MOST_LEVELS = 256
_SEPARATOR = "|"
# A column is constant if its standard deviation is below this share of its largest magnitude.
_ROUNDING = 1e-14

# An encoding describes each given column in JSON's types. It has the column's `name`, and then
# `mean` and `scale` for numbers, `shares` by level for categories, or nothing more if the column
# was dropped.
Encoding = list[dict[str, Any]]


class Table(NamedTuple):
    """Raw covariates. A column holds floats or text objects, in which NaN and "" are missing."""

    columns: Sequence[Array]
    names: Sequence[str] | None = None
    labels: Array | None = None  # the row labels


class Covariates(NamedTuple):
    encoding: Encoding
    matrix: Tensor  # (d, p)


def encoded_covariates(
    given: Any, labels: Labels, shape: Sequence[int], device: torch.device
) -> dict[int, Covariates]:
    """Return the covariates by mode, with numbers standardised and categories one-hot encoded."""
    found = {}
    for mode, each in by_mode({} if given is None else given, labels).items():
        table = _matched(_as_table(each), labels, mode, shape[mode])
        names = table.names or [str(n) for n in range(len(table.columns))]
        encoding = [_column_encoding(*pair) for pair in zip(names, table.columns, strict=True)]
        found[mode] = Covariates(encoding, _encoded(encoding, table.columns, device))
    return found


def encoded_like(known: Covariates, given: Any, labels: Labels, mode: int, size: int) -> Tensor:
    """Encode the covariates of `size` new indices like the `known` ones.

    Named columns are matched by name.
    """
    table = _as_table(given)
    wanted = [column["name"] for column in known.encoding]
    if labels.values[mode] is None:
        # Unlabelled new slices can only be matched with rows by position.
        table = table._replace(labels=None)
    table = _matched(table, labels, mode, size)
    columns = table.columns
    if table.names and wanted != [str(n) for n in range(len(wanted))]:
        if lacking := [name for name in wanted if name not in table.names]:
            raise ValueError(f"covariates has no column {lacking[0]!r}; give the fit's {wanted}")
        columns = [columns[table.names.index(name)] for name in wanted]
    elif len(columns) != len(wanted):
        raise ValueError(f"covariates has {len(columns)} columns; give the fit's {len(wanted)}")
    return _encoded(known.encoding, columns, known.matrix.device).to(known.matrix.dtype)


def by_mode(given: Any, labels: Labels) -> dict[int, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(
            f"covariates must say which mode they describe; pass {{{labels.names[-1]!r}: table}}, "
            "with the mode's name or number"
        )
    found = {check_mode(mode, "covariates", labels.names): each for mode, each in given.items()}
    if len(found) < len(given):
        raise ValueError("covariates names a mode twice; put all its columns in one table")
    return found


def _as_table(given: Any) -> Table:
    if isinstance(given, Table):
        return given
    if is_polars(given):  # Polars has no index, so a first column of text holds the labels.
        given = as_pandas(given)
        if given.ndim == 2 and given.dtypes.iloc[0].kind == "O" and given.iloc[:, 0].is_unique:
            given = given.set_index(given.columns[0])
        else:
            return _as_table(given)._replace(labels=None)
    if is_instance(given, "xarray", "DataArray") and given.ndim in (1, 2):
        given = given.to_pandas()
    if is_instance(given, "pandas", "Series"):
        given = given.to_frame()
    if is_instance(given, "pandas", "DataFrame"):
        names = [str(name) for name in given.columns]
        if len(set(names)) < len(names):
            raise ValueError("covariates has two columns of one name; rename one")
        columns = [_of_series(given.iloc[:, n]) for n in range(len(names))]
        return Table(columns, names, label_array(given.index))
    if isinstance(given, Tensor):
        given = given.detach().cpu().tolist()
    elif isinstance(given, np.ma.MaskedArray):
        given = given.tolist()
    array = given if isinstance(given, np.ndarray) else np.array(given, object)
    if array.ndim not in (1, 2) or any(np.ndim(x) for x in array.flat[:1]):
        raise TypeError(
            f"covariates must have a row per index, and a {type(given).__name__} of shape "
            f"{array.shape} has not; pass a (d,) or (d, p) array, a Series or a DataFrame"
        )
    return Table([_column(each) for each in (array.T if array.ndim == 2 else [array])])


def _of_series(series: Any) -> Array:
    if series.dtype.kind in "mM":
        return _column(series.to_numpy(f"{series.dtype.kind}8[us]"))
    values = series.astype(object).where(series.notna(), None).to_numpy()
    return _texts(values) if series.dtype.name == "category" else _column(values)


def _column(values: Array) -> Array:
    if values.dtype.kind == "c":
        raise TypeError("covariates holds complex numbers; give their parts as two columns")
    if values.dtype.kind in "mM":
        seconds = values.astype(f"{values.dtype.kind}8[us]").astype(np.int64) / 1e6
        return np.where(np.isnat(values), math.nan, seconds)
    with contextlib.suppress(TypeError, ValueError):
        return values.astype(np.float64)
    texts = _texts(values)
    with contextlib.suppress(ValueError):
        return np.array([text or "nan" for text in texts], np.float64)
    return texts


def _texts(values: Array) -> Array:
    texts = (tidied(str(value)) for value in values.tolist())
    return label_array("" if text.lower() in MISSING_WORDS else text for text in texts)


def _matched(table: Table, labels: Labels, mode: int, size: int) -> Table:
    """Return the table with one row per index of the mode, matched by label.

    If the mode has no labels, any table of the right length is accepted.
    """
    name = labels.names[mode]
    wanted = labels.of(mode, size)
    if not table.columns:
        raise ValueError(f"the covariates of {name!r} have no column; give one beside the labels")
    rows = np.arange(len(table.columns[0]))
    if table.labels is not None and [*map(str, table.labels)] != [*map(str, wanted)]:
        found = _rows(table.labels, wanted, name)
        if (found >= 0).all():
            rows = found
        elif labels.values[mode] is not None:
            raise ValueError(
                f"the covariates of {name!r} lack {(found < 0).sum():,} of its labels, such as "
                f"{str(wanted[found.argmin()])!r}; theirs begin {[*map(str, table.labels[:5])]}. "
                "Give each label a row, if only an empty one, with the labels as the index or "
                "as a file's first column"
            )
    if len(rows) != size:
        raise ValueError(
            f"the covariates of {name!r} have {len(rows):,} rows, but it has {size:,} indices; "
            "give one row per index"
        )
    columns = [column[rows] for column in table.columns]
    columns = [_column(c) if c.dtype == object and _is_measured(c) else c for c in columns]
    for number, column in enumerate(columns):
        if column.dtype != object and np.isinf(column).any():
            raise ValueError(
                f"column {table.names[number] if table.names else number!r} of the covariates is "
                f"infinite for {name} {wanted[np.isinf(column).argmax()]}; make it NaN if unknown"
            )
    return table._replace(columns=columns)


def _rows(known: Array, wanted: Array, name: str) -> Array:
    """Return the row of each wanted label, matched by text or else by value; -1 if it has none."""
    rows: dict[Any, list[int]] = collections.defaultdict(list)
    for row, label in enumerate(known):
        rows[tidied(str(label))].append(row)
        rows["meaning", label_meaning(label)].append(row)
    found = [rows[tidied(str(x))] or rows["meaning", label_meaning(x)] or [-1] for x in wanted]
    for label, places in zip(wanted, found, strict=True):
        if len(places) > 1:
            raise ValueError(
                f"the covariates of {name!r} have {len(places)} rows for {str(label)!r}; keep one"
            )
    return np.array([places[0] for places in found])


def _column_encoding(name: str, column: Array) -> dict[str, Any]:
    if column.dtype != object:
        numbers = column[~np.isnan(column)]
        if not len(numbers) or numbers.std() <= _ROUNDING * abs(numbers).max():
            return {"name": name}
        return {"name": name, "mean": float(numbers.mean()), "scale": float(numbers.std())}
    texts = [text for text in column if text]
    odd = [text for text in texts if not is_plain_number(text)]
    if odd and (
        _is_measured(column) or (2 * len(odd) <= len(texts) and all(map(is_placeholder, odd)))
    ):
        raise ValueError(
            f"column {name!r} of the covariates has {odd[0]!r} among numbers; "
            "make it a number, or leave it empty"
        )
    counts = collections.Counter(level for text in texts for level in _levels(text))
    if max(counts.values(), default=0) < 2:
        # No two indices share a level, as in a column of names.
        return {"name": name}
    common = sorted(counts.most_common(_MOST_LEVELS))
    return {"name": name, "shares": {x: n / len(texts) for x, n in common if n < len(texts)}}


def _is_measured(column: Array) -> bool:
    """Return whether most fields are numbers, and too varied to be codes of categories."""
    texts = [text for text in column if text]
    numbers = [*filter(is_value, texts)]
    if 2 * len(numbers) <= len(texts) or any(_SEPARATOR in text for text in texts):
        return False
    return any(map(is_fraction, numbers)) or len(set(numbers)) == len(numbers)


def _levels(text: str) -> list[str]:
    parts = (part.strip() for part in text.split(_SEPARATOR))
    # A category's code may come as 3 in one table and as 3.0 in another.
    return sorted({x.removesuffix(".0") if is_value(x) else x for x in parts if x})


def _encoded(encoding: Encoding, columns: Sequence[Array], device: torch.device) -> Tensor:
    """Apply the encoding to the columns. A missing entry takes its column's mean."""
    parts = [np.empty((len(columns[0]), 0))]
    for rule, column in zip(encoding, columns, strict=True):
        if "mean" in rule:
            if (column := _column(column)).dtype == object:
                raise ValueError(
                    f"column {rule['name']!r} of the covariates holds text; give numbers, as the "
                    "fit had"
                )
            parts.append(np.nan_to_num((column - rule["mean"]) / rule["scale"])[:, None])
        elif shares := rule.get("shares"):
            held = map(_levels, _texts(column))
            rows = [[x in own for x in shares] if own else [*shares.values()] for own in held]
            parts.append(np.array(rows, np.float64))
    return torch.from_numpy(np.hstack(parts)).to(device, widest_float(device))
