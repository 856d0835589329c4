"""A single series, which is fitted as a matrix of one column."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchsmooth._inputs.entries import is_sparse
from torchsmooth._inputs.frames import as_labelled, is_instance
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.tensors import Data, as_mask, as_tensor, as_weights


def is_series(y: Data) -> bool:
    if is_instance(y, "pandas", "Series"):
        return bool(y.index.nlevels == 1)
    if isinstance(y, list | tuple):
        return bool(y) and np.ndim(y[0]) == 0
    return len(getattr(y, "shape", ())) == 1 and not is_sparse(y)


def as_column(y: Data, mask: Data = None, weights: Data = None) -> tuple[Labelled, Data, Data]:
    """Return the series, its mask and its weights, each with a second mode of size 1."""
    series = as_labelled(y) or Labelled(y, Labels.plain(1))
    values: Any = series.values
    if not isinstance(values, Tensor | np.ma.MaskedArray):
        values = as_tensor(values, "y").numpy()
    if not len(values):
        raise ValueError("y is empty; a series needs a value")
    shape = (len(values),)
    weights = series.weights if weights is None else weights
    return (
        Labelled(values[:, None], column_labels(series._labels)),
        None if mask is None else as_mask(mask, shape)[:, None],
        None if weights is None else as_weights(weights, shape).reshape(-1, 1),
    )


def column_labels(labels: Labels) -> Labels:
    names = Labels.of_modes([*labels.names, "series"], [None, None]).names
    return replace(labels, names=names, values=(*labels.values, None))


def series_labels(labels: Labels) -> Labels:
    """Return the labels of the original series, undoing `column_labels`."""
    return replace(labels, names=labels.names[:1], values=labels.values[:1])
