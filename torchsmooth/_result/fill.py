"""The user's own data, with an estimate's values in its gaps."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchsmooth._core.surface import Surface
from torchsmooth._core.terms import table_term
from torchsmooth._inputs.entries import is_sparse
from torchsmooth._inputs.frames import is_instance, is_polars
from torchsmooth._inputs.labelled import Labelled, labels_of
from torchsmooth._inputs.modes import Array, Labels
from torchsmooth._inputs.rounding import as_kind
from torchsmooth._inputs.tensors import Data
from torchsmooth._result.fill_frames import filled_frame, filled_polars, with_values
from torchsmooth._result.fit import Fit, Kind
from torchsmooth._result.lookup import estimates_at


def drawn_fits(fit: Kind, count: int, seed: int) -> Iterator[Kind]:
    """Fits that each have one draw as their values."""
    for draw in fit.sample(count, seed=seed):
        table = draw[:, None] if draw.ndim == 1 else draw
        term, domain = table_term(table.nan_to_num(), None, table.shape), fit._surface.domain
        yield dataclasses.replace(
            fit, _surface=dataclasses.replace(Surface.of([term]), domain=domain)
        )


def filled(fit: Fit, y: Data, mark: bool = False) -> Any:
    if is_instance(y, "pandas", "DataFrame"):
        return filled_frame(fit, y, mark)
    if is_instance(y, "polars", "DataFrame"):
        return filled_polars(fit, y, mark)
    if mark:
        raise TypeError("mark adds columns to a DataFrame; in other data, isnan(y) marks the gaps")
    if is_polars(y):
        return filled_polars(fit, y.to_frame(), False).to_series()
    if is_sparse(y.values if isinstance(y, Labelled) else y):
        raise TypeError("a sparse y has no place for its gaps; use predict(indices) or write(path)")
    if isinstance(y, Tensor):
        gaps = y.isnan()
        values = estimates_at(fit, Labels.plain(y.ndim), y.shape, [*gaps.nonzero().cpu().numpy().T])
        return y.masked_scatter(gaps, y.new_tensor(values))
    if is_instance(y, "pandas", "Series"):
        return _series(fit, y)
    if is_instance(y, "xarray", "DataArray"):
        labels = Labels.of_modes(y.dims, [y.indexes.get(dim) for dim in y.dims])
        return y.copy(data=_array(fit, y.values, labels))
    if isinstance(y, Labelled):
        return dataclasses.replace(y, values=_array(fit, np.asarray(y), labels_of(y)))
    if isinstance(y, list | tuple):
        return filled(fit, np.array(y, np.float64)).tolist()
    if not isinstance(y, np.ndarray):
        raise TypeError(
            f"cannot fill a {type(y).__name__}; pass a tensor, an array, a Series, a DataFrame "
            "or a DataArray"
        )
    return _array(fit, y, Labels.plain(y.ndim))


def _array(fit: Fit, y: Array, labels: Labels) -> Array:
    if y.dtype.kind not in "biufO":
        raise TypeError(f"y must hold real numbers, not {y.dtype}; convert it")
    plain = np.ma.getdata(y)
    gaps = np.isnan(plain.astype(float) if y.dtype == object else plain) | np.ma.getmaskarray(y)
    values = estimates_at(fit, labels, y.shape, gaps.nonzero())
    exists = ~np.isnan(values)  # a cell outside the domain stays missing
    gaps[gaps.nonzero()] = exists
    result = y.copy(order="K")
    result[gaps] = as_kind(values[exists], y.dtype)
    return result


def _series(fit: Fit, y: Any) -> Any:
    rows, index = y.isna().to_numpy().nonzero()[0], y.index
    if index.nlevels == 1:
        values = estimates_at(fit, Labels.of_modes([index.name], [index]), y.shape, [rows])
    else:
        index = index.remove_unused_levels()
        labels, cells = Labels.of_modes(index.names, index.levels), [c[rows] for c in index.codes]
        values = estimates_at(fit, labels, index.levshape, cells)
    return with_values(y, rows[values == values], values[values == values])
