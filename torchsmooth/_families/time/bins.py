"""View a tensor as a table of series. A streamed tensor is averaged over bins to fit in memory."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor
from torchsmooth._core.terms import Tucker, table_term
from torchsmooth._sources.resident import NEGLIGIBLE_WEIGHT, Resident
from torchsmooth._sources.tiled import Tiled

_FIXED_BYTES = 100 << 20  # what a streamed fit may take beyond its budget
_BYTES_PER_CELL = 100  # per cell of the table, at the peak of a structural fit
_FEWEST_BINS = 16  # fewer show only slow change, which the kernels find at less cost


class Series(NamedTuple):
    """A table of series. Both tensors are (times, series), with 0 in the gaps."""

    values: Tensor
    weights: Tensor


class Bins(NamedTuple):
    """Runs of `width` consecutive steps of a mode."""

    shape: tuple[int, ...]
    mode: int
    width: int
    steps: Tensor  # the position of each step, on the same axis as `centres`
    centres: Tensor  # from 0, typically 1 apart
    memory: float  # bytes that a fit may take

    @classmethod
    def of(cls, data: Tiled, mode: int, positions: Tensor) -> "Bins | None":
        """Return the narrowest bins that memory allows, or None if they would be too few."""
        size = data.shape[mode]
        memory = _FIXED_BYTES + data.room if data.is_streamed else math.inf
        most = int(min(size, memory / _BYTES_PER_CELL * size / math.prod(data.shape)))
        if most < min(size, _FEWEST_BINS):
            return None
        width = -(-size // most)
        beyond = positions[-1] + torch.arange(1, -size % width + 1, device=positions.device)
        centres = torch.cat([positions, beyond]).view(-1, width).mean(1)
        steps, centres = ((x - centres[0]) / width for x in (positions, centres))
        return cls(data.shape, mode, width, steps, centres, memory)

    @property
    def series_count(self) -> int:
        return math.prod(self._others)

    @property
    def cells(self) -> int:
        return len(self.centres) * self.series_count

    @property
    def _others(self) -> tuple[int, ...]:
        return (*self.shape[: self.mode], *self.shape[self.mode + 1 :])

    def series(self, data: Resident) -> Series:
        """Return the weighted mean and the mean weight of each bin, in one pass."""
        mode = self.mode
        shape = (len(self.centres), *self._others)
        tables = [torch.zeros(shape, dtype=data.dtype, device=data.device) for _ in range(2)]
        for batch in data.batches():
            tile = batch.tile or ()
            bins = batch.indices[mode].flatten() // self.width
            for table, x in zip(tables, (batch.weighted(), batch.cell_weights), strict=True):
                table[:, *tile[:mode], *tile[mode + 1 :]].index_add_(0, bins, x.movedim(mode, 0))
        sums, weights = (table.view(len(table), -1) for table in data.added(tables))
        # The model of lags cannot weight single cells, so those with negligible weight count as
        # missing.
        usual = weights.sum(0) / weights.sign().sum(0).clamp(min=1)
        is_missing = weights <= NEGLIGIBLE_WEIGHT * usual
        values = sums.div_(weights).masked_fill_(is_missing, 0)
        return Series(values, weights.masked_fill_(is_missing, 0).div_(self.width))

    def at_cells(self, table: Tensor, indices: list[Tensor]) -> Tensor:
        """Return the entries of a (bins, series) table for the cells with these indices."""
        bins = indices.pop(self.mode) // self.width
        return table.view(-1, *self._others)[bins, *indices]

    def term(self, table: Tensor) -> Tucker:
        """Return the term that interpolates a (bins, series) table linearly between centres."""
        if self.width == 1:
            return self._lookup(table)
        left = torch.searchsorted(self.centres, self.steps).sub_(1).clamp_(0, len(table) - 2)
        along = ((self.steps - self.centres[left]) / self.centres.diff()[left]).clamp_(0, 1)
        shares = torch.stack([1 - along, along], 1).to(table.dtype)
        ends = self._lookup(torch.stack([table[:-1], table[1:]], 1).flatten(0, 1))
        factors = list(ends.factors)
        factors[self.mode] = BlockFactor(left, shares, len(table) - 1)
        return Tucker(ends.core, tuple(factors))

    def _lookup(self, table: Tensor) -> Tucker:
        core = table.reshape(-1, *self._others).movedim(0, self.mode).contiguous()
        return table_term(core, None, core.shape)
