"""The mean squared error of an estimate against reference values."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchsmooth._core.runtime import moved, widest_float
from torchsmooth._inputs.entries import is_sparse
from torchsmooth._inputs.frames import as_labelled
from torchsmooth._inputs.labelled import Labelled, labels_of
from torchsmooth._inputs.series import as_column, column_labels, is_series
from torchsmooth._inputs.tensors import Data
from torchsmooth._progress import progress
from torchsmooth._result.fit import Fit
from torchsmooth._result.lookup import averaged, indices_in
from torchsmooth._sources.boundary import as_slabs
from torchsmooth._sources.ranks import add_up, together


def _error_by_label(fit: Fit, truth: Labelled) -> float:
    """Return the error, predicting a label that the fit has not seen by the mean over its mode."""
    indices, values, absent = truth._cells(every_cell=True)
    if absent == "zero":
        raise ValueError("truth leaves its zeros unlisted; read it with absent='missing'")
    cells = indices_in(fit, labels_of(truth), truth.shape, [*indices.T], strict=False)
    errors = averaged(fit, cells) - moved(torch.from_numpy(values), fit.device)
    return float(errors.square().nanmean())


def mean_squared_error(fit: Fit, truth: Data, group: Any, strict: bool = True) -> float:
    if isinstance(truth, type(fit)):
        raise TypeError("truth must hold values; pass the other estimate's to_tensor()")
    if len(fit.shape) == 1 and is_series(truth):
        if as_labelled(truth) is None and len(truth) != fit.shape[0]:
            raise ValueError(f"truth has {len(truth)} values; give the estimate's {fit.shape[0]}")
        fit = replace(fit, shape=(*fit.shape, 1), _labels=column_labels(fit._labels))
        truth = as_column(truth)[0]
    if labelled := as_labelled(truth):
        if not strict and any(labels is not None for labels in fit._labels.values):
            return _error_by_label(fit, labelled)
        truth = labelled._placed(fit._labels, fit.shape)
    if (shape := tuple(np.shape(truth))) != fit.shape:
        raise ValueError(f"truth has shape {shape}; give one of the estimate's, {fit.shape}")
    if is_sparse(truth):
        if getattr(truth, "absent", "zero") == "zero":
            raise ValueError("truth leaves its zeros unlisted; list the cells in Entries")
        values = moved(truth.values, fit.device)
        return float((fit.predict(truth.indices) - values).square().nanmean())
    slabs, group = as_slabs(truth, None, None, fit.device, None, group)
    sums = fit.order[0].new_zeros(2, dtype=widest_float(fit.device))
    with together(group):
        for box in progress("error", "slab", slabs.boxes()):
            values = slabs.read(box)[0].to(fit.dtype)
            gaps = fit.to_tensor(box).sub_(values)
            gaps = gaps[~gaps.isnan()] if gaps.sum().isnan() else gaps
            sums += torch.stack([gaps.square_().sum().to(sums), sums.new_tensor(gaps.numel())])
    squared, count = sums if group is None else add_up([sums], group)[0]
    return float(squared / count)
