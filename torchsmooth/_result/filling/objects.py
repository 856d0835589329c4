"""Fill the gaps of the user's tensor, array or table in memory."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchsmooth._core.runtime import result_dtype
from torchsmooth._core.surface import Part, Surface
from torchsmooth._core.terms import table_term
from torchsmooth._inputs.entries import is_sparse
from torchsmooth._inputs.frames import is_instance, is_polars, measurements, stacked_variables
from torchsmooth._inputs.labelled import Labelled, labels_of
from torchsmooth._inputs.modes import VARIABLES, Array, Labels
from torchsmooth._inputs.tensors import Data
from torchsmooth._result.filling.frames import filled_frame, filled_polars, row_locator, with_values
from torchsmooth._result.filling.gaps import Request, as_kind, gap_values
from torchsmooth._result.fit import Fit, FitType
from torchsmooth._result.lookup import indices_in


def drawn_fits(fit: FitType, count: int, seed: int) -> Iterator[FitType]:
    """Yield copies of the fit whose values are each one draw from `sample`."""
    for draw in fit.sample(count, seed=seed):
        table = draw[:, None] if draw.ndim == 1 else draw
        term = table_term(table.nan_to_num(), None, table.shape)
        censored = fit._surface.censored
        censored = censored and censored._replace(means=table.flatten()[censored.keys])
        surface = Surface((Part((term,)),), domain=fit._surface.domain, censored=censored)
        yield dataclasses.replace(fit, _surface=surface)


def filled(fit: Fit, y: Data, request: Request) -> Any:
    if is_instance(y, "pandas", "DataFrame"):
        return filled_frame(fit, y, request)
    if is_instance(y, "polars", "DataFrame"):
        return filled_polars(fit, y, request)
    if request.mark:
        raise TypeError("mark adds columns to a DataFrame; in other data, isnan(y) marks the gaps")
    if request.categories:
        raise TypeError(
            "categories fills the text columns of a DataFrame; pass one, or leave it out"
        )
    if is_polars(y):
        return filled_polars(fit, y.to_frame(), request).to_series()
    if is_sparse(y.values if isinstance(y, Labelled) else y):
        raise TypeError("a sparse y has no place for its gaps; use predict(indices) or write(path)")
    if isinstance(y, Tensor):
        given = y.detach().cpu().to(result_dtype(y.dtype)).numpy()
        locate = partial(indices_in, fit, Labels.plain(y.ndim), y.shape)
        values = gap_values(fit, given, locate, request.max_gap)
        return y.masked_scatter(y.isnan(), y.new_tensor(values))
    if is_instance(y, "pandas", "Series"):
        return _series(fit, y, request)
    if is_instance(y, "xarray", "Dataset"):
        stack = filled(fit, stacked_variables(y), request)
        parts = {name: stack.sel({VARIABLES: name}) for name in stack.indexes[VARIABLES]}
        return y.assign({name: _like(y[name], part) for name, part in parts.items()})
    if is_instance(y, "xarray", "DataArray"):
        labels = Labels.of_modes(y.dims, [y.indexes.get(dim) for dim in y.dims])
        return y.copy(data=_array(fit, y.values, labels, request))
    if isinstance(y, Labelled):
        return dataclasses.replace(y, values=_array(fit, np.asarray(y), labels_of(y), request))
    if isinstance(y, list | tuple):
        return filled(fit, np.array(y, np.float64), request).tolist()
    if not isinstance(y, np.ndarray):
        raise TypeError(
            f"cannot fill a {type(y).__name__}; pass a tensor, an array, a Series, a DataFrame, "
            "a DataArray or a Dataset"
        )
    return _array(fit, y, Labels.plain(y.ndim), request)


def _like(variable: Any, values: Any) -> Any:
    return variable.copy(data=variable.fillna(values).values.astype(variable.dtype))


def _array(fit: Fit, y: Array, labels: Labels, request: Request) -> Array:
    if y.dtype.kind not in "biufO":
        raise TypeError(f"y must hold real numbers, not {y.dtype}; convert it")
    given = np.ma.filled(y if y.dtype.kind == "f" else y.astype(float), np.nan)
    gaps = np.isnan(given)
    values = gap_values(fit, given, partial(indices_in, fit, labels, y.shape), request.max_gap)
    is_filled = ~np.isnan(values)
    gaps[gaps.nonzero()] = is_filled
    result = y.copy(order="K")
    result[gaps] = as_kind(values[is_filled], y.dtype)
    return result


def _series(fit: Fit, y: Any, request: Request) -> Any:
    levels = [y.index.get_level_values(level) for level in range(y.index.nlevels)]
    locate = row_locator(fit, y.index.names, levels, None)
    given = measurements(y, "y")[0]
    values = gap_values(fit, given[:, None], locate, request.max_gap)
    rows = np.isnan(given).nonzero()[0]
    is_filled = ~np.isnan(values)
    return with_values(y, rows[is_filled], values[is_filled])
