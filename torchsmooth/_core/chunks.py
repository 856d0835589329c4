"""Process a batch in chunks, except in an exported graph, which must allow any batch size."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmooth._core.runtime import is_eager, is_traced
from torchsmooth._core.tiles import tile_cells

_TEMPORARIES = 4  # This many temporaries exist at once, and together they should fit in one tile.


def in_chunks(function: Callable[..., Tensor], cells: int, *tensors: Tensor) -> Tensor:
    """Compute `function(*tensors)` in chunks of rows.

    The function must treat the rows independently, and `cells` is the size of its temporaries per
    row. Any tensor but the first may have a single row, which is broadcast.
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
    """Return only the first row if all are equal, so that later work is done once."""
    return x[:1] if is_eager(x) and bool((x == x[:1]).all()) else x


def rows_where(chosen: Tensor, *columns: Tensor) -> list[Tensor]:
    """Return the chosen rows of each column, with a single host synchronisation for all."""
    rows = chosen.nonzero()[:, 0]
    return [column[rows] for column in columns]
