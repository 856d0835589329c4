"""A tensor in memory as a source of sums."""

import math
import threading
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.background import all_differ
from torchsmooth._core.basis import Factor
from torchsmooth._core.contraction import contract_tiles
from torchsmooth._core.cores import in_parallel
from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.runtime import CPU, has_values, result_dtype, widest_float
from torchsmooth._core.scores import Totals, slice_sums, sum_of_squares
from torchsmooth._core.terms import Term
from torchsmooth._core.tiles import Tile, on_tile, tile_cells, tile_indices, tiles, whole
from torchsmooth._inputs.entries import Entries, cell_keys
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Labels
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.given import Given
from torchsmooth._sources.grid import Grid, fold_labels
from torchsmooth._sources.source import Source
from torchsmooth._sources.unit import PROBE_CELLS, Unit

_COPIED_CELLS = 1 << 23  # folds of a small tensor are quicker as copies than as masks
_WORKING_COPIES = 6  # of the tensor, for the methods that hold all of it


class _Scratch(threading.local):
    """Each thread's room for a pass. Fresh pages for each tile would cost more than its sums."""

    _rows: Tensor | None = None

    def two_like(self, x: Tensor) -> list[Tensor]:
        if self._rows is None or self._rows.shape[1] < x.numel():
            self._rows = x.new_empty(2, x.numel())
        return [row[: x.numel()].view(x.shape) for row in self._rows]


class Dense(Given):
    """Reads `values` a tile at a time and never copies, converts or changes it whole."""

    def __init__(
        self,
        values: Tensor,
        mask: Tensor | None,
        weights: Tensor | None,
        labels: Labels,
        unit: Unit | None = None,
    ) -> None:
        self.values = values
        self.mask = mask
        self.labels = labels
        self.shape = tuple(values.shape)
        self.device = values.device
        self.dtype = result_dtype(values.dtype)
        self.is_weighted = weights is not None
        self._weights = (
            None if weights is None else weights.to(self.device, self.dtype).expand(self.shape)
        )
        sample = self._probe() if has_values(values) and unit is None else None
        self.unit = unit or (Unit() if sample is None else Unit.of(sample))
        unmarked = mask is None and weights is None
        self._looks_complete = unmarked and sample is not None and not sample.isnan().any()

        # Tiles follow the layout in memory, so a transposed tensor is read as fast as any.
        self._axes = sorted(range(values.ndim), key=lambda axis: -values.stride()[axis])
        self._modes = [self._axes.index(mode) for mode in range(values.ndim)]
        self._stored = values.permute(self._axes)
        self._stored_mask = None if mask is None else mask.permute(self._axes)
        self._like = values.new_empty((), dtype=self.dtype)

    def _probe(self) -> Tensor:
        """A few cells from all over the tensor."""
        draw = partial(torch.randint, size=(PROBE_CELLS,), generator=seeded_generator("probe"))
        return self.at(torch.stack([draw(size, device=CPU) for size in self.shape], 1))

    def at(self, indices: Any) -> Tensor:
        """The values at (n, modes) indices, in their own unit; NaN if missing."""
        index = torch.as_tensor(indices, device=self.device).unbind(1)
        sample = self.values[index].to(self.dtype)
        if self._weights is not None:
            sample = sample.masked_fill(self._weights[index] == 0, math.nan)
        return sample if self.mask is None else sample.masked_fill(~self.mask[index], math.nan)

    def _read(self, tile: Tile, masked: bool, scratch: _Scratch) -> list[Tensor]:
        """Return standardised values. If `masked`, zero the missing cells and add the weights.

        The thread's next call with the same `scratch` overwrites them.
        """
        values = self.unit.standardise(self._stored[tile].to(self.dtype))
        if not masked:
            return [values]
        zeroed, observed = scratch.two_like(values)
        # Float arithmetic throughout: `where` and boolean kernels are many times slower.
        torch.eq(values, values, out=observed)
        if self._stored_mask is not None:
            observed.mul_(zeroed.copy_(self._stored_mask[tile].view(torch.uint8)))
            values = torch.mul(values, observed, out=zeroed)
        if self._weights is not None:
            observed.mul_(self._weights.permute(self._axes)[tile])
            values = torch.mul(values, observed.sign(), out=zeroed)
        return [torch.nan_to_num(values, 0.0, math.inf, -math.inf, out=zeroed), observed]

    def _read_weighted(self, tile: Tile, masked: bool, scratch: _Scratch) -> list[Tensor]:
        """As `_read`, with each value multiplied by its weight."""
        parts = self._read(tile, masked, scratch)
        return [parts[0] * parts[1], parts[1]] if self.is_weighted else parts

    def raw_totals(self) -> Totals:
        if self._looks_complete:
            totals = self._sum_tiles(masked=False)
            if not totals.squares.isnan():
                return totals
        return self._sum_tiles(masked=True)

    def _sum_tiles(self, masked: bool) -> Totals:
        shape = self._stored.shape
        wide = widest_float(self.device)
        sums = [self._like.new_zeros(size, dtype=wide) for size in shape]
        counts = [
            torch.full_like(total, 0 if masked else math.prod(shape) // len(total))
            for total in sums
        ]
        squares = self._like.new_zeros((), dtype=wide)
        cells = torch.zeros_like(squares) if self.is_weighted else None
        boxes = tiles(shape, tile_cells(self.device))
        of_tile = partial(self._tile_totals, masked=masked, scratch=_Scratch())
        for tile, own in zip(boxes, in_parallel(of_tile, boxes, self.device), strict=True):
            squares += own.squares
            if cells is not None and own.cells is not None:
                cells += own.cells
            for running, part in ((sums, own.sums), (counts, own.counts)):
                for total, rows, new in zip(running, tile, part, strict=False):
                    total[rows].add_(new)
        sums, counts = ([part[axis] for axis in self._modes] for part in (sums, counts))
        return Totals(sums, counts, squares, cells)

    def _tile_totals(self, tile: Tile, masked: bool, scratch: _Scratch) -> Totals:
        """Return one tile's totals, which have counts only if it is `masked`."""
        values, *observed = self._read(tile, masked, scratch)
        counts = slice_sums(observed[0], values.ndim) if masked else []
        if not self.is_weighted:
            return Totals(slice_sums(values, values.ndim), counts, sum_of_squares(values))
        (weights,) = observed
        sums = slice_sums(values * weights, values.ndim)
        squares = sum_of_squares(values * weights.sqrt())
        return Totals(sums, counts, squares, weights.count_nonzero())

    def raw_contract(
        self, factors: Sequence[Factor], weight_factors: Sequence[Factor] | None
    ) -> list[Tensor]:
        wanted = [factors] if weight_factors is None else [factors, weight_factors]
        masked = weight_factors is not None
        cores = contract_tiles(
            partial(self._read_weighted, masked=masked, scratch=_Scratch()),
            self._stored.shape,
            self._like,
            [[per_mode[mode] for mode in self._axes] for per_mode in wanted],
        )
        return [core.permute(self._modes) for core in cores]

    def grid(self, method: str) -> Grid:
        needed = _WORKING_COPIES * math.prod(self.shape) * self.dtype.itemsize
        check_memory(needed, self.device, f"{method} on this tensor", "use borda")
        mean = float(self.totals.mean)
        deviation = math.sqrt(float(self.totals.variance)) or 1.0
        unit = self.unit.within(mean, deviation)
        grid = self._as_grid().with_values(
            lambda batch: (batch.values - mean).div_(deviation), unit
        )
        return grid.whole_copy()

    def few_entries(self) -> tuple[Entries, Tensor | None] | None:
        if not self.is_nearly_empty:
            return None
        found = []
        for tile in tiles(self.shape, tile_cells(self.device)):
            is_observed = ~self.values[tile].isnan()
            for marks in (self.mask, self._weights):
                is_observed &= True if marks is None else marks[tile] > 0
            corner = torch.tensor([rows.start for rows in tile], device=self.device)
            found.append(is_observed.nonzero() + corner)
        cells = torch.cat(found)
        cells = cells[cell_keys(cells, self.shape).argsort()]
        weights = None if self._weights is None else self._weights[cells.unbind(1)]
        return Entries(cells, self.at(cells), self.shape), weights

    def resident(self, method: str) -> Grid:
        return self._as_grid()

    def cells_of(self, tile: Tile, like: Source) -> tuple[Tensor, Tensor | None]:
        """Return a tile's values and weights for a grid of `like`, which includes this source."""
        parts = self._read(tuple(tile[axis] for axis in self._axes), not like.complete, _Scratch())
        values, *observed = (part.permute(self._modes).contiguous() for part in parts)
        if self.is_weighted:
            observed[0].mul_(like.weight_scale)
        return values, observed[0] if observed else None

    def _as_grid(self) -> Grid:
        indices = tile_indices(whole(self.shape), self.device)

        def read(tile: Tile) -> Batch:
            return Batch(on_tile(indices, tile), *self.cells_of(tile, self), tile)

        grid = Grid(read, self, self.unit)
        grid.count = self.count
        return grid

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        if math.prod(self.shape) * folds <= _COPIED_CELLS:
            yield from self._as_grid().whole_copy().splits(folds, seed)
            return
        labels = fold_labels(self.shape, self.device, folds, seed)
        for fold in range(folds):
            yield self._part(labels != fold), self._part(labels == fold)

    def _part(self, chosen: Tensor) -> "Dense":
        mask = chosen if self.mask is None else chosen.logical_and_(self.mask)
        part = Dense(self.values, mask, self._weights, self.labels, self.unit)
        part.is_part = True
        return part

    def exact_residual(self, terms: Sequence[Term]) -> float:
        return float(self._as_grid().residual_products([terms]))


def distinct_mask(shape: Sequence[int], device: torch.device) -> Tensor:
    return all_differ(tile_indices(whole(shape), device))
