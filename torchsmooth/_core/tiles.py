"""Cut a tensor into boxes, so that temporaries stay small and, on a CPU, in cache."""

import functools
import itertools
import math
from collections.abc import Sequence

import torch

from torchsmooth._core.runtime import work_factor

Tile = tuple[slice, ...]


def tile_cells(device: torch.device) -> int:
    """Return the cells in a tile. There are at most 2^24, the most that float32 counts exactly."""
    return min(work_factor(device) << 21, 1 << 24)


def tiles(shape: Sequence[int], cells: int, mode: int = 0, reach: int = 1) -> list[Tile]:
    """Return boxes of about `cells` cells that span at least `reach` indices of `mode`.

    The rest of the budget goes to the other axes first, from the last, whose cells are
    adjacent in memory.
    """
    extents = [1] * len(shape)
    extents[mode] = min(shape[mode], reach)
    for axis in [*(axis for axis in reversed(range(len(shape))) if axis != mode), mode]:
        room = cells // (math.prod(extents) // extents[axis])
        extents[axis] = max(extents[axis], min(shape[axis], room))
    cuts = [
        [slice(start, min(start + extent, size)) for start in range(0, size, extent)]
        for size, extent in zip(shape, extents, strict=True)
    ]
    return list(itertools.product(*cuts))


def slices(count: int, most: int) -> list[slice]:
    """Cut `count` items into at least one run, each of at most `most` items or of a single one."""
    step = max(1, most)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def whole(shape: Sequence[int]) -> Tile:
    """Return the one box that holds every cell."""
    return tuple(slice(0, size) for size in shape)


def shifted(part: Tile, box: Tile) -> Tile:
    """Convert a part of a box from the box's own indices to those of the whole tensor."""
    pairs = zip(part, box, strict=True)
    return tuple(slice(rows.start + own.start, rows.start + own.stop) for own, rows in pairs)


def spread_fibres(shape: Sequence[int], mode: int, count: int) -> Tile:
    """Select at most about `count` fibres along a mode, evenly spaced in the other modes."""
    steps = [1] * len(shape)
    while True:
        kept = [1 if a == mode else -(-size // steps[a]) for a, size in enumerate(shape)]
        if math.prod(kept) <= max(count, 1):
            return tuple(slice(0, size, step) for size, step in zip(shape, steps, strict=True))
        steps[kept.index(max(kept))] *= 2


def along(vector: torch.Tensor, mode: int, order: int) -> torch.Tensor:
    """View a vector so that it broadcasts along one mode of a tensor."""
    return vector.reshape([-1 if axis == mode else 1 for axis in range(order)])


def outer(vectors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return the outer product of one vector per mode."""
    return functools.reduce(torch.mul, (along(v, a, len(vectors)) for a, v in enumerate(vectors)))


def tile_indices(tile: Tile, device: torch.device) -> list[torch.Tensor]:
    """Return the indices of a tile's cells, as one broadcasting vector per mode."""
    return [
        along(torch.arange(rows.start, rows.stop, rows.step or 1, device=device), mode, len(tile))
        for mode, rows in enumerate(tile)
    ]


def on_tile(vectors: Sequence[torch.Tensor], tile: Tile) -> list[torch.Tensor]:
    """Restrict to a tile one broadcasting vector per mode."""
    pairs = enumerate(zip(vectors, tile, strict=True))
    return [x.narrow(mode, rows.start, rows.stop - rows.start) for mode, (x, rows) in pairs]


def in_tile(cells: torch.Tensor, tile: Tile) -> tuple[torch.Tensor, tuple[torch.Tensor, ...]]:
    """Return which rows of the (n, modes) cells lie in the tile, and their indices within it."""
    local = [index - rows.start for index, rows in zip(cells.unbind(1), tile, strict=True)]
    within = [
        (at >= 0) & (at < rows.stop - rows.start) for at, rows in zip(local, tile, strict=True)
    ]
    inside = torch.stack(within).all(0).nonzero()[:, 0]
    return inside, tuple(at[inside] for at in local)


def at_cells(scales: Sequence[torch.Tensor], indices: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return, for each cell, the product of its slices' scales."""
    return functools.reduce(torch.mul, (s[i] for s, i in zip(scales, indices, strict=True)))
