"""Turn arrays, lists and tensors into tensors."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.runtime import has_values, result_dtype

Data = Any  # a tensor, an array, nested lists, or labelled data


def as_tensor(data: Data, name: str) -> Tensor:
    """Return a real tensor that shares the data's memory wherever PyTorch can."""
    tensor = data.detach() if isinstance(data, Tensor) else _from_array(data, name)
    if tensor.is_complex():
        raise TypeError(
            f"{name} is complex, and complex values have no order; "
            "pass the real part, the imaginary part or the magnitude"
        )
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} is a sparse tensor; pass {name}.to_dense()")
    return tensor


def check_mask_shape(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if given != shape:
        raise ValueError(
            f"mask has shape {given} but y has shape {shape}; "
            "give one True (observed) or False (missing) per cell"
        )


def as_mask(mask: Data, shape: tuple[int, ...]) -> Tensor:
    tensor = as_tensor(mask, "mask")
    check_mask_shape(tuple(tensor.shape), shape)
    if tensor.dtype == torch.bool:
        return tensor
    if has_values(tensor) and ((tensor != 0) & (tensor != 1)).any():
        raise ValueError(
            "mask holds values other than 0 and 1, and weights are not supported there; "
            "pass booleans, with True for observed, or give the numbers as weights="
        )
    return tensor != 0


def as_weights(weights: Data, shape: tuple[int, ...], entries: int | None = None) -> Tensor:
    """Return the weights as finite, non-negative floats that broadcast to the shape."""
    if isinstance(weights, np.ma.MaskedArray):
        weights = weights.filled(0)
    if isinstance(weights, str):
        raise TypeError(
            f"weights must hold numbers; to take them from a column, use ts.read(..., "
            f"weights={weights!r})"
        )
    tensor = as_tensor(weights, "weights")
    check_weights_shape(tuple(tensor.shape), shape, entries)
    tensor = tensor.to(result_dtype(tensor.dtype))
    if (bad := ~((tensor >= 0) & tensor.isfinite())).any():
        place = bad.nonzero()[0].tolist()
        raise ValueError(
            f"weights holds {float(tensor[tuple(place)]):g} at {place}; every weight must be "
            "finite and 0 or more, with 0 for a cell to leave out"
        )
    return tensor


def check_weights_shape(
    given: tuple[int, ...], shape: tuple[int, ...], entries: int | None = None
) -> None:
    pairs = zip(given[::-1], shape[::-1], strict=False)
    if len(given) > len(shape) or any(have not in (1, want) for have, want in pairs):
        per_cell = "one weight per cell" if entries is None else f"{entries} weights, one per entry"
        raise ValueError(
            f"weights has shape {given}, which does not broadcast to y's {shape}; give {per_cell}, "
            f"or one per slice in a shape like {(shape[0], *[1] * (len(shape) - 1))}"
        )


def is_sliced(data: Data) -> bool:
    """Return whether the data is an array that is not held in memory, such as one on disk."""
    in_memory = isinstance(data, Tensor | np.ndarray) and not isinstance(data, np.memmap)
    return not in_memory and all(hasattr(data, name) for name in ("shape", "dtype", "__getitem__"))


def as_indices(indices: Data, shape: Sequence[int], device: torch.device) -> Tensor:
    """Return the indices as (n, modes) integers, after checking them against the shape."""
    if isinstance(indices, np.ndarray) and indices.dtype.kind == "u":
        indices = indices.astype(np.int64)
    cells = as_tensor(indices, "indices")
    cells = cells[:, None] if cells.ndim == len(shape) == 1 else cells
    if cells.ndim != 2 or cells.shape[1] != len(shape):
        raise ValueError(
            f"indices must have shape (n, {len(shape)}), one row per cell, not {tuple(cells.shape)}"
        )
    if len(cells) and (cells.is_floating_point() or cells.dtype == torch.bool):
        raise TypeError(f"indices must be integers, not {cells.dtype}; convert them")
    cells = cells.to(device, torch.long)
    if has_values(cells):
        outside = ((cells < 0) | (cells >= cells.new_tensor(shape))).any(1)
        if outside.any():
            raise ValueError(
                f"indices holds {cells[outside][0].tolist()}, which is outside the shape "
                f"{tuple(shape)}; count each index from 0"
            )
    return cells


def _from_array(data: Data, name: str) -> Tensor:
    try:
        array = np.asarray(data)
        if array.dtype == object and array.ndim:
            array = array.astype(np.float64)  # None becomes NaN
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is not a rectangular array of numbers ({error}); "
            "pass a tensor, an array, or nested lists of equal lengths"
        ) from None
    if array.dtype.kind not in "biufc":
        if isinstance(data, str | os.PathLike):
            raise TypeError(f"{name} must hold numbers, not a file's name; use ts.read({data!r})")
        raise TypeError(
            f"{name} must hold numbers, not {type(data).__name__} of dtype {array.dtype}; "
            "pass a tensor or an array of numbers"
        )
    if array.dtype.kind == "f" and array.itemsize > 8:
        array = array.astype(np.float64)
    elif array.dtype.kind == "u" and array.itemsize > 1:
        array = array.astype(np.float32)  # PyTorch has few kernels for wide unsigned integers
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
