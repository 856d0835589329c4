"""The two ways in which a search holds its cells: a dense batch, or one grid read in tiles."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.contraction import multiply, unfold
from torchsmooth._core.tiles import tiles
from torchsmooth._sources.grid import Grid, batch_cells
from torchsmooth._sources.resident import PerCell

Factors = Sequence[Tensor | None]  # per mode (samples, starts, d, columns), or one for all


class Stack(NamedTuple):
    x: Tensor  # (samples, starts, ...), where one start may stand for all

    def summed(self, factors: Factors) -> "Stack":
        """Contract each mode with the rows of its factor."""
        return Stack(multiply(self.x, factors))

    def rows(self, mode: int) -> Tensor:
        """A matrix for each sample and start, with a row per index of the mode."""
        return self.x.movedim(2 + mode, 2).flatten(3)

    def gram(self, mode: int) -> Tensor:
        rows = self.rows(mode)
        return rows @ rows.mT


class TiledSample(NamedTuple):
    """One sample that is too large to copy."""

    grid: Grid
    of_cells: PerCell

    def summed(self, factors: Factors) -> Stack:
        starts = max((x.shape[1] for x in factors if x is not None and x.ndim > 2), default=1)
        by_start = [
            [x if x is None or x.ndim == 2 else x[0, start % x.shape[1]] for x in factors]
            for start in range(starts)
        ]
        return Stack(torch.stack(self.grid.products(self.of_cells, by_start))[None])

    def gram(self, mode: int) -> Tensor:
        grid = self.grid
        size = self.grid.shape[mode]
        gram = torch.zeros(size, size, dtype=grid.dtype, device=grid.device)
        for tile in tiles(grid.shape, batch_cells(grid.device), mode, size):
            rows = unfold(self.of_cells(grid.read(tile)), mode)
            gram.addmm_(rows, rows.T)
        return gram[None, None]


Summable = Stack | TiledSample
