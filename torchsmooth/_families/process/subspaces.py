"""The leading singular vectors of every unfolding of a grid, from passes over its tiles."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.contraction import unfold
from torchsmooth._core.hashing import normal_source
from torchsmooth._core.spectrum import spectrum
from torchsmooth._sources.resident import PerCell
from torchsmooth._sources.tiled import Tiled

# A core may have the first number of cells, or this share of the tensor's. A solve holds about 15
# cores, so beyond the second number it grows by a smaller share, which keeps it within a budget.
_CORE_CELLS, _CORE_SHARE = 1 << 20, 1 / 32
_LARGE_CORE_CELLS = 3 << 19
_LARGE_CORE_SHARE = 1 / 128
_ITERATIONS = 2  # after the random start


def core_cells(data: Tiled) -> float:
    """Return the largest number of cells that a Tucker core may have."""
    affordable = _LARGE_CORE_CELLS + _LARGE_CORE_SHARE * data.room
    return max(_CORE_CELLS, min(_CORE_SHARE * data.room, affordable))


def shrunk_to(widths: Sequence[int], cells: float, but_one: bool = False) -> list[int]:
    """Lower the largest widths until their product fits. `but_one` leaves the least out of it."""
    widths = list(widths)
    while math.prod(sorted(widths)[1:] if but_one else widths) > cells:
        largest = widths.index(max(widths))
        widths[largest] -= 1 + widths[largest] // 200
    return widths


def projections(data: Tiled, x: PerCell, bases: Sequence[Tensor]) -> list[Tensor]:
    """For each mode, the unfolding of x in the other modes' bases."""
    sets = [[*bases[:mode], None, *bases[mode + 1 :]] for mode in range(len(bases))]
    return [unfold(each, mode) for mode, each in enumerate(data.products(x, sets))]


def leading_projections(data: Tiled, x: PerCell, width: int, seed: int) -> list[Tensor]:
    """`projections` on up to `width` leading vectors, by higher-order orthogonal iteration."""
    widths = [min(size, width, math.prod(data.shape) // size) for size in data.shape]
    widths = shrunk_to(widths, core_cells(data) / max(data.shape), but_one=True)
    draw = normal_source(torch.empty(0, dtype=data.dtype, device=data.device), seed, "subspaces")
    bases = [torch.linalg.qr(draw(pair)).Q for pair in zip(data.shape, widths, strict=True)]
    for _ in range(0 if tuple(widths) == data.shape else _ITERATIONS):
        pairs = zip(projections(data, x, bases), widths, strict=True)
        bases = data.agreed([spectrum(rows)[1][:, :count] for rows, count in pairs])
    return projections(data, x, bases)
