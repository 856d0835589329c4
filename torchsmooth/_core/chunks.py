"""Work through a batch in pieces, in a way that an exported graph with any batch size allows."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmooth._core.runtime import is_eager, is_traced
from torchsmooth._core.tiles import tile_cells

_TEMPORARIES = 4  # that are alive at once, and together should fit a tile


def in_chunks(function: Callable[..., Tensor], cells: int, *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, which mixes no rows and has temporaries of `cells` cells per row.

    A tensor after the first may have one row, which stands for all.
    """
    first = tensors[0]
    if is_traced():  # a loop would fix the batch size
        return function(*tensors)
    size = max(1, tile_cells(first.device) // _TEMPORARIES // cells)
    starts = range(0, max(1, len(first)), size)
    return torch.cat(
        [function(*(x if len(x) == 1 else x[at : at + size] for x in tensors)) for at in starts]
    )


def shared_row(x: Tensor) -> Tensor:
    """Only the first row if all are equal, so that what follows from it is computed once."""
    return x[:1] if is_eager(x) and bool((x == x[:1]).all()) else x


def rows_where(chosen: Tensor, *columns: Tensor) -> list[Tensor]:
    """The chosen rows of each column. The host waits once, and not once for each."""
    rows = chosen.nonzero()[:, 0]
    return [column[rows] for column in columns]
