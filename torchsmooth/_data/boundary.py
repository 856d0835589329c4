"""Turn whatever the user holds into a source."""

import numpy as np

from torchsmooth._data.arrays import Data, as_mask, as_tensor
from torchsmooth._data.dense import Dense
from torchsmooth._data.labelled import as_labelled, is_instance
from torchsmooth._data.labels import Labels
from torchsmooth._data.settings import Device, check_device
from torchsmooth._data.source import Source


def as_source(y: Data, mask: Data = None, device: Device = None) -> Source:
    labels, mask = None, _aligned(mask, y)
    if labelled := as_labelled(y):
        y, labels = labelled.values, labelled._labels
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


def _aligned(mask: Data, y: Data) -> Data:
    """An xarray mask is matched to an xarray y by name and label, as xarray users expect."""
    if not (is_instance(mask, "xarray", "DataArray") and is_instance(y, "xarray", "DataArray")):
        return mask
    if not set(mask.dims) <= set(y.dims):
        raise ValueError(f"mask has modes {mask.dims} but y has {y.dims}; use the same names")
    return mask.reindex_like(y, fill_value=False).broadcast_like(y).transpose(*y.dims).values
