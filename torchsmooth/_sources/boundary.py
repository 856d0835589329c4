"""Turn whatever the user holds into a source."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmooth._inputs.entries import Entries, from_sparse, is_sparse
from torchsmooth._inputs.frames import as_labelled, is_instance
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.settings import Device, Memory, check_bytes, check_choice, check_device
from torchsmooth._inputs.tensors import Data, as_mask, as_tensor
from torchsmooth._sources.dense import Dense, distinct_mask
from torchsmooth._sources.shards import Shard, Shards, own_region, together
from torchsmooth._sources.slabs import Slabs
from torchsmooth._sources.source import Source
from torchsmooth._sources.sparse import Listed, ZeroFilled


def as_source(
    y: Data, mask: Data = None, device: Device = None, memory: Memory = None, group: Any = None
) -> Source:
    labels, mask, target = None, _aligned(mask, y), check_device(device)
    if isinstance(mask, str):
        check_choice(mask, "a mask given by name", ("distinct",))
    if labelled := as_labelled(y):
        y, labels = labelled.values, labelled._labels
        if isinstance(mask, str):
            labels.check_shared("mask='distinct'")
    if is_sparse(y):
        if group is not None or memory is not None:
            raise ValueError(
                "memory and group are for dense tensors; leave them out for a sparse y"
            )
        return _sparse(y if isinstance(y, Entries) else from_sparse(y), mask, labels, target)
    if _is_dtensor(y) or _is_sliced(y) or memory is not None or group is not None:
        slabs, group = as_slabs(y, mask, labels, target, memory, group)
        return slabs if group is None else Shards(slabs, group)
    return _dense(y, mask, labels, target)


def as_slabs(
    y: Data,
    mask: Data,
    labels: Labels | None,
    device: torch.device | None,
    memory: Memory,
    group: Any,
) -> tuple[Slabs, Any]:
    """This rank's slabs of y, and the group of ranks that share it, if any."""
    if _is_dtensor(y):
        y = Shard(y, "y")
        mask, group = Shard(mask, "mask") if _is_dtensor(mask) else mask, y.group
    elif not hasattr(y, "shape"):
        y = as_tensor(y, "y")
    with nullcontext() if group is None else together(group):
        check_shape(tuple(y.shape))
        slabs = Slabs(y, mask, labels or Labels.plain(len(y.shape)), device, check_bytes(memory))
        if isinstance(y, Shard):
            slabs.region = y.region
            if isinstance(mask, Shard) and mask.region != y.region:
                raise ValueError("mask is not sharded as y is; give both the same placements")
        elif group is not None:
            slabs.region = own_region(slabs.shape, slabs.outer_mode, group)
    return slabs, group


def _dense(y: Data, mask: Data, labels: Labels | None, device: torch.device | None) -> Dense:
    masks = []
    if isinstance(y, np.ma.MaskedArray):
        y, masks = y.data, [as_tensor(~np.ma.getmaskarray(y), "y")]
    values = as_tensor(y, "y")
    check_shape(shape := tuple(values.shape))
    values = values.to(device or values.device)
    if mask is not None:
        masks.append(
            distinct_mask(shape, values.device) if isinstance(mask, str) else as_mask(mask, shape)
        )
    masks = [observed.to(values.device) for observed in masks]
    observed = masks[0] & masks[1] if len(masks) == 2 else next(iter(masks), None)
    return Dense(values, observed, labels or Labels.plain(values.ndim))


def _sparse(y: Entries, mask: Data, labels: Labels | None, device: torch.device | None) -> Source:
    if mask is not None and not isinstance(mask, str):
        raise ValueError(
            "a sparse y takes no mask but 'distinct'; list only the observed cells in Entries, "
            "or give the missing ones the value NaN"
        )
    kind = Listed if y.absent == "missing" else ZeroFilled
    return kind(
        y, mask is not None, labels or Labels.plain(len(y.shape)), device or y.values.device
    )


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"y must have order 2 or more, but its shape is {shape}; pass a matrix or a tensor"
        )
    if 0 in shape:
        raise ValueError(f"y is empty: its shape is {shape}; every mode needs an index")


def _is_dtensor(data: Data) -> bool:
    return is_instance(data, "torch.distributed.tensor", "DTensor")


def _is_sliced(data: Data) -> bool:
    """Whether it is an array that keeps its cells somewhere other than in memory."""
    in_memory = isinstance(data, Tensor | np.ndarray) and not isinstance(data, np.memmap)
    return not in_memory and all(hasattr(data, name) for name in ("shape", "dtype", "__getitem__"))


def _aligned(mask: Data, y: Data) -> Data:
    """A labelled mask is matched to y by label, as users of xarray and pandas expect."""
    if type(mask) is type(y) and is_instance(y, "pandas", "DataFrame"):
        return mask.reindex(index=y.index, columns=y.columns, fill_value=False).to_numpy()
    if type(mask) is type(y) and is_instance(y, "pandas", "Series"):
        listed = as_labelled(mask.reindex(y.index, fill_value=False))
        dense = listed and isinstance(listed.values, np.ndarray)
        return np.nan_to_num(listed.values) if listed and dense else mask
    if not (is_instance(mask, "xarray", "DataArray") and is_instance(y, "xarray", "DataArray")):
        return mask
    if not set(mask.dims) <= set(y.dims):
        raise ValueError(f"mask has modes {mask.dims} but y has {y.dims}; use the same names")
    return mask.reindex_like(y, fill_value=False).broadcast_like(y).transpose(*y.dims).values
