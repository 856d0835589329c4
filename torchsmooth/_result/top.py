"""The highest cells of an estimate, found a tile at a time."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.background import all_differ
from torchsmooth._core.contraction import unfold
from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import Tile, in_tile, tile_cells, tile_indices, tiles, whole
from torchsmooth._inputs.entries import Entries, from_sparse, is_sparse
from torchsmooth._inputs.frames import as_labelled
from torchsmooth._inputs.labelled import labels_of
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.tensors import Data
from torchsmooth._progress import progress
from torchsmooth._result.fit import Fit
from torchsmooth._result.lookup import indices_in
from torchsmooth._sources.boundary import as_cells

_TEMPORARIES = 8  # numbers for each cell of a tile
_BYTES_PER_INDEX = 32  # of a cell of the answer, with its copies while it is checked


def held_cells(fit: Fit, y: Data) -> Tensor:
    """Return the (n, modes) cells that y holds, by the fit's indices."""
    labelled = as_labelled(y)
    values = labelled.values if labelled else y
    if is_sparse(values):
        entries = values if isinstance(values, Entries) else from_sparse(values)
        shape, absent = entries.shape, entries.absent
        is_held = ~entries.values.isnan() & ((entries.values != 0) | (absent == "missing"))
        cells = entries.indices[is_held]
    else:
        dense = as_cells(values, None, None)[0]
        shape = tuple(dense.shape)
        is_missing = dense.isnan()
        is_graph = labelled and labelled.absent == "zero"
        # With no gap but on its diagonal, y has nothing to offer but its zeros.
        is_graph = is_graph or not _off_diagonals(is_missing).any()
        cells = (~is_missing & ((dense != 0) | (not is_graph))).nonzero()
    labels = labels_of(labelled) if labelled else Labels.plain(len(shape))
    found = indices_in(fit, labels, shape, [*cells.cpu().numpy().T], strict=False)
    cells = torch.from_numpy(found[(found >= 0).all(1)]).to(fit.device)
    ties = fit._surface.ties.enumerable.symmetric
    return torch.cat([cells[:, modes] for modes in ties.images(len(shape))])


def _off_diagonals(marks: Tensor) -> Tensor:
    indices = tile_indices(whole(marks.shape), marks.device)
    for size in set(marks.shape):
        if len(alike := [index for index in indices if index.numel() == size]) > 1:
            marks = marks & all_differ(alike)
    return marks


def top_cells(
    fit: Fit, count: int, per: int | None, held: Tensor, distinct: Ties, rising: Ties
) -> Entries:
    """Return the `count` highest cells that are not `held`, for each index of a mode or in all.

    A cell's indices must differ within the ties `distinct`, and not fall within those of `rising`.
    """
    rows = 1 if per is None else fit.shape[per]
    count = min(count, math.prod(fit.shape) // rows)
    needed = _BYTES_PER_INDEX * rows * count * len(fit.shape)
    check_memory(
        needed, fit.device, f"the top {count:,} cells of {rows:,} indices", "ask for fewer"
    )
    best = torch.full((rows, count), -math.inf, dtype=fit.dtype, device=fit.device)
    best_cells = held.new_zeros(rows, count, len(fit.shape))
    for tile in progress("top", "slab", tiles(fit.shape, tile_cells(fit.device) // _TEMPORARIES)):
        values = _allowed_values(fit, tile, held, distinct, rising)
        own = slice(None) if per is None else tile[per]
        found, cells = _highest(values, count, per)
        cells += cells.new_tensor([each.start for each in tile])
        best[own], places = torch.cat([best[own], found], 1).topk(count)
        best_cells[own] = torch.cat([best_cells[own], cells], 1).take_along_dim(
            places[..., None], 1
        )
    is_found = best > -math.inf
    return Entries(best_cells[is_found], best[is_found], fit.shape)


def _allowed_values(fit: Fit, tile: Tile, held: Tensor, distinct: Ties, rising: Ties) -> Tensor:
    """Return a tile of the estimate, with minus infinity in the cells that may not be chosen."""
    values = fit.to_tensor(tile).nan_to_num_(-math.inf)
    values[in_tile(held, tile)[1]] = -math.inf
    indices = tile_indices(tile, fit.device)
    for first, second in distinct.pairs:
        values.masked_fill_(indices[first] == indices[second], -math.inf)
    for first, second in rising.pairs:
        values.masked_fill_(indices[first] > indices[second], -math.inf)
    return values


def _highest(values: Tensor, count: int, per: int | None) -> Sequence[Tensor]:
    """Return the (rows, n) highest values of each slice or of all, and their cells."""
    table = values.reshape(1, -1) if per is None else unfold(values, per)
    found, places = table.topk(min(count, table.shape[1]))
    others = [size for mode, size in enumerate(values.shape) if mode != per]
    indices = list(torch.unravel_index(places, others))
    if per is not None:
        indices.insert(
            per, torch.arange(len(table), device=table.device)[:, None].expand_as(places)
        )
    return found, torch.stack(indices, -1)
