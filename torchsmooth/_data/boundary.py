"""Turn whatever the user holds into a source."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.runtime import has_values
from torchsmooth._data.dense import Dense
from torchsmooth._data.labels import Labelled, Labels
from torchsmooth._data.settings import Device, check_device
from torchsmooth._data.source import Source

Data = Any  # a tensor, an array, nested lists, or labelled data


def as_source(y: Data, mask: Data = None, device: Device = None) -> Source:
    labels = None
    if isinstance(y, Labelled):
        y, labels = y.values, y.labels
    observed = None
    if isinstance(y, np.ma.MaskedArray):
        y, observed = y.data, as_tensor(~np.ma.getmaskarray(y), "y")
    values = as_tensor(y, "y")
    check_shape(tuple(values.shape))
    values = values.to(check_device(device) or values.device)

    masks = [] if observed is None else [observed.to(values.device)]
    if mask is not None:
        masks.append(as_mask(mask, tuple(values.shape)).to(values.device))
    observed = masks[0] & masks[1] if len(masks) == 2 else next(iter(masks), None)
    return Dense(values, observed, labels or Labels.plain(values.ndim))


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"y must have order 2 or more, but its shape is {shape}; pass a matrix or a tensor"
        )
    if 0 in shape:
        raise ValueError(f"y is empty: its shape is {shape}; every mode needs an index")


def as_tensor(data: Data, name: str) -> Tensor:
    """A real tensor that shares the data's memory wherever PyTorch can."""
    tensor = data.detach() if isinstance(data, Tensor) else _from_array(data, name)
    if tensor.is_complex():
        raise TypeError(
            f"{name} is complex, and complex values have no order; "
            "pass the real part, the imaginary part or the magnitude"
        )
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} is a sparse tensor; pass {name}.to_dense()")
    return tensor


def as_mask(mask: Data, shape: tuple[int, ...]) -> Tensor:
    tensor = as_tensor(mask, "mask")
    if tuple(tensor.shape) != shape:
        raise ValueError(
            f"mask has shape {tuple(tensor.shape)} but y has shape {shape}; "
            "give one True (observed) or False (missing) per cell"
        )
    if tensor.dtype == torch.bool:
        return tensor
    if has_values(tensor) and ((tensor != 0) & (tensor != 1)).any():
        raise ValueError(
            "mask holds values other than 0 and 1, and weights are not supported; "
            "pass booleans, with True for observed"
        )
    return tensor != 0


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
