"""Make a source whose tied modes have the same labels, and whose cells have their images."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchsmooth._core.background import all_differ
from torchsmooth._core.runtime import CPU, result_dtype
from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import tile_indices, whole
from torchsmooth._inputs.entries import Entries, from_sparse, in_all_orders, is_sparse
from torchsmooth._inputs.frames import as_labelled
from torchsmooth._inputs.graphs import undirected
from torchsmooth._inputs.labelled import Labelled, labels_of
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.settings import Device, Memory
from torchsmooth._inputs.tensors import Data, as_tensor
from torchsmooth._inputs.ties import Pair, Symmetric, check_tied_modes, named_ties
from torchsmooth._sources.boundary import as_source
from torchsmooth._sources.dense import Dense
from torchsmooth._sources.given import Given
from torchsmooth._sources.mirror import checked_ties, may_be_one_sided, mirrored
from torchsmooth._sources.ranks import together
from torchsmooth._sources.sparse import Listed


def tied_source(
    y: Data,
    mask: Data = None,
    device: Device = None,
    memory: Memory = None,
    group: Any = None,
    weights: Data = None,
    symmetric: Symmetric = False,
    skew: Pair = None,
    is_strict: bool = False,
) -> tuple[Given, Ties]:
    """Return `as_source`, and the ties that the arguments name or that y carries.

    With all modes tied, the paper's estimators only share an order, and the values may be anything.
    They are checked then only if the caller `is_strict`.
    """
    ties = ties_of(y, symmetric, skew)
    y, weights = both_ways(y, ties, weights)
    y, mask, weights = distinct_within(y, mask, weights, ties)
    source = as_source(y, mask, device, memory, group, weights)
    with together(source.group):
        check_tied_modes(ties, source.shape, source.labels)
        if ties and (is_strict or not ties.is_whole(len(source.shape))):
            data = source.for_passes()
            ties = checked_ties(data, ties)
            return mirrored(data, ties) or source, ties
    is_in_memory = isinstance(source, Dense | Listed)
    if ties and is_in_memory and may_be_one_sided(source.count, source.shape, ties):
        return mirrored(source.for_passes(), ties) or source, ties
    return source, ties


def ties_of(y: Data, symmetric: Symmetric, skew: Pair = None) -> Ties:
    if skew is None and isinstance(y, Labelled):
        skew = y._skew
    if symmetric is False and skew is None:
        return Ties()
    labelled = as_labelled(y)
    names = labelled.modes if labelled else Labels.plain(len(_shape_of(y))).names
    return named_ties(symmetric, skew, names)


def _shape_of(y: Data) -> Sequence[int]:
    y = as_labelled(y) or y
    return tuple(y.shape if hasattr(y, "shape") else as_tensor(y, "y").shape)


def both_ways(y: Data, ties: Ties, weights: Data = None) -> tuple[Data, Data]:
    """If absent cells are zero, copy an edge that is listed once to all its mirror images."""
    values = y.values if isinstance(y, Labelled) else y
    if not ties:
        return y, weights
    if isinstance(y, Labelled):
        if y.absent != "zero" or any(map(labels_of(y).misaligned, ties.groups)):
            return y, weights
        if weights is None or not is_sparse(values):
            return undirected(y, ties), weights
    if not is_sparse(values) or getattr(values, "absent", "zero") != "zero":
        return y, weights
    listed = values if isinstance(values, Entries) else from_sparse(values)
    entries, origins = in_all_orders(listed, ties)
    if origins is not None and weights is not None and np.shape(weights) == listed.values.shape:
        weights = as_tensor(weights, "weights").to(origins.device)[origins]
    return dataclasses.replace(y, values=entries) if isinstance(y, Labelled) else entries, weights


def distinct_within(y: Data, mask: Data, weights: Data, ties: Ties) -> tuple[Data, Data, Data]:
    """Spell out mask="distinct" where only some modes are tied: then only their indices count."""
    if not (ties and isinstance(mask, str) and mask == "distinct"):
        return y, mask, weights
    shape = _shape_of(y)
    if len(ties.of(0)) == len(shape):
        return y, mask, weights
    check_tied_modes(ties, shape)
    indices = tile_indices(whole(shape), CPU)
    values = y.values if isinstance(y, Labelled) else y
    if not is_sparse(values):
        tests = (all_differ([indices[mode] for mode in group]) for group in ties.groups)
        return y, functools.reduce(torch.logical_and, tests).expand(shape), weights
    entries = values if isinstance(values, Entries) else from_sparse(values)
    weights = y.weights if weights is None and isinstance(y, Labelled) else weights
    entries, weights = _without_loops(entries, weights, ties)
    return (
        dataclasses.replace(y, values=entries) if isinstance(y, Labelled) else entries,
        None,
        weights,
    )


def _without_loops(entries: Entries, weights: Data, ties: Ties) -> tuple[Entries, Data]:
    """Make the cells with a repeated tied index missing, which absent zeros need NaN for."""
    cells = entries.indices
    kept = torch.stack([all_differ(cells[:, group].unbind(1)) for group in ties.groups]).all(0)
    loops = cells[:0]
    if entries.absent == "zero":
        if ties.copies > 2:
            raise ValueError(
                "for a sparse y, mask='distinct' takes a tie of all modes or of one pair; "
                "leave it out, or list the cells to leave out with NaN"
            )
        first, second = ties.groups[0]
        sizes = [1 if mode == second else size for mode, size in enumerate(entries.shape)]
        loops = cells.new_ones(sizes, dtype=torch.bool).nonzero()
        loops[:, second] = loops[:, first]
    values = entries.values[kept].to(result_dtype(entries.values.dtype))
    values = torch.nn.functional.pad(values, (0, len(loops)), value=math.nan)
    if weights is not None and np.shape(weights) == entries.values.shape:
        weights = as_tensor(weights, "weights").to(kept.device)[kept]
        weights = torch.cat([weights, weights.new_ones(len(loops))])
    cells = torch.cat([cells[kept], loops])
    return Entries(cells, values, entries.shape, absent=entries.absent), weights
