"""An estimate's values at cells that are given by label."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmooth._inputs.modes import Array, Labels
from torchsmooth._inputs.settings import check_choice
from torchsmooth._result.fit import Fit

# The mean of this many cells has a standard error of 1/64 of their standard deviation.
_MAX_AVERAGED_CELLS = 4096
_BATCH = 1 << 18  # cells predicted at a time


def is_strict(unknown: str) -> bool:
    check_choice(unknown, "unknown", ("error", "average"))
    return unknown == "error"


def averaged(fit: Fit, cells: Array) -> Tensor:
    """Predict the cells, where the index -1 stands for the mean over its mode."""
    result = fit.predict(cells.clip(0))
    is_unknown = cells < 0
    for pattern in np.unique(is_unknown[is_unknown.any(1)], axis=0):
        rows = (is_unknown == pattern).all(1).nonzero()[0]
        distinct, inverse = np.unique(cells[rows], axis=0, return_inverse=True)
        over = _cells_to_average(np.array(fit.shape)[pattern].tolist())
        means = []
        for part in np.array_split(distinct, math.ceil(len(distinct) * len(over) / _BATCH)):
            indices = np.repeat(part, len(over), 0)
            indices[:, pattern] = np.tile(over, (len(part), 1))
            means.append(fit.predict(indices).view(len(part), len(over)).nanmean(1))
        result[torch.from_numpy(rows)] = torch.cat(means)[torch.from_numpy(inverse.ravel())]
    return result


def _cells_to_average(shape: Sequence[int]) -> Array:
    if math.prod(shape) <= _MAX_AVERAGED_CELLS:
        return np.indices(shape).reshape(len(shape), -1).T
    return np.random.default_rng(0).integers(0, shape, (_MAX_AVERAGED_CELLS, len(shape)))


def indices_in(
    fit: Fit, labels: Labels, shape: Sequence[int], cells: Sequence[Array], strict: bool = True
) -> Array:
    """Return the fit's (n, modes) indices of another tensor's cells; -1 for an unknown label."""
    complaint = f"y has shape {tuple(shape)}; give one of the estimate's, {fit.shape}"
    if len(shape) != len(fit.shape):
        raise ValueError(complaint)
    indices = []
    for mode, (axis, size) in enumerate(zip(labels.axes_of(fit.modes), fit.shape, strict=True)):
        own = labels.values[axis]
        known = fit._labels.values[mode]
        if own is None or known is None or _are_same(own, known):
            if shape[axis] != size:
                raise ValueError(complaint)
            indices.append(np.asarray(cells[axis], np.int64))
        else:
            places = np.array(fit._labels.find(mode, size, own, strict), np.int64)
            indices.append(places[cells[axis]])
    return np.stack(indices, 1)


def _are_same(first: Array, second: Array) -> bool:
    """Return whether two arrays of labels are equal. Two missing labels count as equal."""
    if first.dtype != second.dtype or first.shape != second.shape:
        return False
    if first.dtype == object:
        return [*map(str, first)] == [*map(str, second)]
    return np.array_equal(first, second, equal_nan=True)
