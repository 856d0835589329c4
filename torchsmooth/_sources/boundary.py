"""Turn whatever the user holds into a source."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU, moved, result_dtype
from torchsmooth._inputs.entries import Entries, from_sparse, is_compact, is_sparse
from torchsmooth._inputs.frames import aligned, as_labelled, is_instance
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.settings import Device, Memory, check_bytes, check_choice, check_device
from torchsmooth._inputs.tensors import Data, as_mask, as_tensor, as_weights, is_sliced
from torchsmooth._sources.dense import Dense, distinct_mask
from torchsmooth._sources.given import Given
from torchsmooth._sources.graphs import listed_if_graph
from torchsmooth._sources.ranks import own_region, together
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.shards import Shard, Shards, group_of
from torchsmooth._sources.slabs import Slabs
from torchsmooth._sources.sparse import Listed, ZeroFilled


def as_source(
    y: Data,
    mask: Data = None,
    device: Device = None,
    memory: Memory = None,
    group: Any = None,
    weights: Data = None,
) -> Given:
    with together(group_of(y) if _is_dtensor(y) else group):
        return _source(y, mask, check_device(device), memory, group, weights)


def _unlabelled(
    y: Data, mask: Data, weights: Data = None
) -> tuple[Data, Data, Data, Labels | None]:
    """Return y's values, the mask and the weights in their arrangement, and any labels."""
    mask = aligned(mask, y, "mask")
    weights = aligned(weights, y, "weights")
    if isinstance(mask, str):
        check_choice(mask, "a mask given by name", ("distinct",))
    if (labelled := as_labelled(y)) is None:
        return y, mask, weights, None
    labelled._refuse_limits("this method")
    return labelled.values, mask, labelled.weights if weights is None else weights, labelled._labels


def _source(
    y: Data, mask: Data, target: torch.device | None, memory: Memory, group: Any, weights: Data
) -> Given:
    y, mask, weights, labels = _unlabelled(y, mask, weights)
    if labels and isinstance(mask, str):
        labels.check_shared("mask='distinct'")
    if is_sparse(y):
        if group is not None or memory is not None:
            raise ValueError(
                "memory and group are for dense tensors; leave them out for a sparse y"
            )
        entries = y if isinstance(y, Entries) else from_sparse(y)
        return _sparse(entries, mask, weights, labels, target)
    if _is_dtensor(y) or is_sliced(y) or memory is not None or group is not None:
        slabs, group = as_slabs(y, mask, labels, target, memory, group, weights)
        return slabs if group is None else Shards(slabs, group)
    return as_dense(y, mask, weights, labels, target)


def as_slabs(
    y: Data,
    mask: Data,
    labels: Labels | None,
    device: torch.device | None,
    memory: Memory,
    group: Any,
    weights: Data = None,
) -> tuple[Slabs, Any]:
    """This rank's slabs of y, and the group of ranks that share it, if any."""
    if _is_dtensor(y):
        y = Shard(y, "y")
        mask = Shard(mask, "mask") if _is_dtensor(mask) else mask
        group = y.group
        weights = Shard(weights, "weights") if _is_dtensor(weights) else weights
    elif not hasattr(y, "shape"):
        y = as_tensor(y, "y")
    with together(group):
        check_shape(tuple(y.shape))
        labels = labels or Labels.plain(len(y.shape))
        slabs = Slabs(y, mask, weights, labels, device, check_bytes(memory))
        if isinstance(y, Shard):
            slabs.region = y.region
            for name, other in (("mask", mask), ("weights", weights)):
                if isinstance(other, Shard) and other.region != y.region:
                    raise ValueError(
                        f"{name} is not sharded as y is; give both the same placements"
                    )
        elif group is not None:
            slabs.region = own_region(slabs.shape, slabs.outer_mode, group)
    return slabs, group


def as_dense(
    y: Data, mask: Data, weights: Data, labels: Labels | None, device: torch.device | None
) -> Dense:
    masks = []
    if isinstance(y, np.ma.MaskedArray):
        masks = [as_tensor(~np.ma.getmaskarray(y), "y")]
        y = y.data
    values = as_tensor(y, "y")
    check_shape(shape := tuple(values.shape))
    values = moved(values, device or values.device)
    if mask is not None:
        masks.append(
            distinct_mask(shape, values.device) if isinstance(mask, str) else as_mask(mask, shape)
        )
    if weights is not None:
        weights = _relative(as_weights(weights, shape))
        if ((weights == 0) | (weights == 1)).all():  # a mask, which has the quicker path
            masks += [] if weights.all() else [weights.bool().expand(shape)]
            weights = None
    observed = None
    for each in masks:
        observed = each.to(values.device) if observed is None else observed & each.to(values.device)
    return Dense(values, observed, weights, labels or Labels.plain(values.ndim))


def in_one_form(source: Given) -> Given:
    """List a nearly empty tensor's cells in row-major order, in whatever form they came.

    Their unit and their sums then agree to the last digit, which gradient methods would amplify.
    """
    listed = source.few_entries()
    return source if listed is None else Listed(*listed, False, source.labels, source.device)


def in_leanest_form(data: Resident, has_order: bool) -> Resident:
    """Convert a large graph or nearly empty matrix to a list, which is as good and faster."""
    if has_order:
        return data
    data = listed_if_graph(data)
    is_thin = len(data.shape) == 2 and data.is_nearly_empty and not is_compact(data.shape, 0)
    if not (is_thin and data.is_grid):
        return data
    cells, values, weights = data.sample(math.ceil(data.count), 0)
    entries = Entries(cells, data.unit.restore(values), data.shape)
    return Listed(entries, weights if data.is_weighted else None, False, data.labels, data.device)


def as_cells(y: Data, mask: Data, device: torch.device | None) -> tuple[Tensor, Labels]:
    """Any kind of data as one float tensor, in which NaN is missing."""
    y, mask, _, labels = _unlabelled(y, mask)
    if is_sparse(y) or is_sliced(y):
        what = f"a dense copy of a tensor of shape {tuple(y.shape)}"
        check_memory(32 * math.prod(y.shape), device or CPU, what, "give a part of it at a time")
    if is_sparse(y):
        entries = y if isinstance(y, Entries) else from_sparse(y)
        listed = entries.values.to(result_dtype(entries.values.dtype))
        y = listed.new_full(entries.shape, math.nan if entries.absent == "missing" else 0)
        y[entries.indices.unbind(1)] = listed
    source = as_dense(np.asarray(y[...]) if is_sliced(y) else y, mask, None, labels, device)
    values = source.values.to(source.dtype)
    values = values if source.mask is None else values.masked_fill(~source.mask, math.nan)
    if values.isinf().any():
        raise ValueError("y holds infinity; set such cells to NaN or leave them out with mask")
    return values, source.labels


def _relative(weights: Tensor) -> Tensor:
    """Only the weights' ratios matter, and with the largest at 1 no sum overflows."""
    return weights / (float(weights.max()) or 1.0) if weights.numel() else weights


def _sparse(
    y: Entries, mask: Data, weights: Data, labels: Labels | None, device: torch.device | None
) -> Given:
    if mask is not None and not isinstance(mask, str):
        raise ValueError(
            "a sparse y takes no mask but 'distinct'; list only the observed cells in Entries, "
            "or give the missing ones the value NaN"
        )
    labels = labels or Labels.plain(len(y.shape))
    device = device or y.values.device
    if weights is not None:
        weights = as_tensor(weights, "weights")
        if weights.shape == y.values.shape:
            weights = as_weights(weights, tuple(weights.shape))
        elif y.absent == "missing":
            weights = as_weights(weights, y.shape, len(y.values)).to(y.indices.device)
            weights = weights.expand(y.shape)[y.indices.unbind(1)]
        elif is_compact(y.shape, len(y.values)):
            values = y.values.new_zeros(y.shape).index_put_(y.indices.unbind(1), y.values)
            return as_dense(values, mask, weights, labels, device)
        else:
            raise ValueError(
                f"weights has shape {tuple(weights.shape)}, but the absent zeros of a large sparse "
                f"y all have the weight 1; give one weight to each of its {len(y.values)} entries"
            )
        weights = _relative(weights) if y.absent == "missing" else weights
    kind = Listed if y.absent == "missing" else ZeroFilled
    return kind(y, weights, mask is not None, labels, device)


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"y must have order 2 or more, but its shape is {shape}; pass a matrix or a tensor, "
            "or give a single series to denoise"
        )
    if 0 in shape:
        raise ValueError(f"y is empty: its shape is {shape}; every mode needs an index")


def _is_dtensor(data: Data) -> bool:
    return is_instance(data, "torch.distributed.tensor", "DTensor")
