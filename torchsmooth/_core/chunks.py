"""Process a batch in chunks, except in an exported graph, which must allow any batch size."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsmooth._core.cores import can_share, in_parallel
from torchsmooth._core.runtime import is_eager, is_traced
from torchsmooth._core.tiles import slices, tile_cells

_TEMPORARIES = 4  # This many temporaries exist at once, and together they should fit in one tile.
_PART_CELLS = 1 << 19  # In smaller parts of a batch, workers mostly wait for Python's lock.
_WORTH_A_WORKER = 1 << 24  # Multiplications that take ten times as long as handing them over.


def in_chunks(function: Callable[..., Tensor], cells: int, *tensors: Tensor) -> Tensor:
    """Compute `function(*tensors)` in chunks of rows.

    The function must treat the rows independently, and `cells` is the size of its temporaries per
    row. Any tensor but the first may have a single row, which is broadcast.
    """
    first = tensors[0]
    if is_traced():  # a loop would fix the batch size
        return function(*tensors)

    def of_chunk(rows: slice) -> Tensor:
        return function(*(x if len(x) == 1 else x[rows] for x in tensors))

    chunks = slices(len(first), tile_cells(first.device) // _TEMPORARIES // cells)
    return torch.cat([*in_parallel(of_chunk, chunks, first.device)])


def by_matrix(
    function: Callable[..., Sequence[Tensor]], operations: int, *tensors: Tensor
) -> Sequence[Tensor]:
    """Apply `function` to a batch of matrices. Workers share them if each takes many operations."""
    first = tensors[0]
    if operations < _WORTH_A_WORKER or not can_share(first.device):
        return function(*tensors)
    each = zip(*(x.split(1) for x in tensors), strict=True)
    results = in_parallel(lambda own: function(*own), each, first.device)
    return [torch.cat(parts) for parts in zip(*results, strict=True)]


def sample_parts(count: int, cells: int, device: torch.device) -> list[slice]:
    """Cut a batch of samples into even parts. A power of two of them suits most machines."""
    halvings = round(math.log2(max(1, count * cells / _PART_CELLS))) if can_share(device) else 0
    return slices(count, math.ceil(count / 2**halvings))


def shared_row(x: Tensor) -> Tensor:
    """Return only the first row if all are equal, so that later work is done once."""
    return x[:1] if is_eager(x) and bool((x == x[:1]).all()) else x


def rows_where(chosen: Tensor, *columns: Tensor) -> list[Tensor]:
    """Return the chosen rows of each column, with a single host synchronisation for all."""
    rows = chosen.nonzero()[:, 0]
    return [column[rows] for column in columns]
