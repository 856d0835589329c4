"""An array on disk, or one that is computed on demand, as a source of sums."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.background import all_differ
from torchsmooth._core.basis import Factor
from torchsmooth._core.caching import cached_property
from torchsmooth._core.cores import in_parallel
from torchsmooth._core.runtime import CPU, widest_float
from torchsmooth._core.scores import Totals
from torchsmooth._core.tiles import Tile, shifted, tile_indices, tiles
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.tensors import as_mask, as_tensor, as_weights, check_mask_shape, is_sliced
from torchsmooth._progress import progress
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.dense import Dense
from torchsmooth._sources.given import Given
from torchsmooth._sources.grid import Grid, batch_cells
from torchsmooth._sources.ranks import Item
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.source import Source
from torchsmooth._sources.streamed import Streamed
from torchsmooth._sources.unit import Unit

DEFAULT_MEMORY = 1 << 28  # fits anywhere, and slabs this large are read at full speed
_COPIES = 8  # of a slab, at worst: the values, the mask, and their converted forms
_WORKING_COPIES = 12  # of the whole tensor, in the methods that load it
_STREAMING = "denoise and borda read it slab by slab"


class Slabs(Given):
    """Reads `array` one box at a time, in every pass.

    It covers `region` only, if that is set. `mask` is None, "distinct", or another array.
    """

    def __init__(
        self,
        array: Any,
        mask: Any,
        weights: Any,
        labels: Labels,
        device: torch.device | None,
        memory: int | None,
    ) -> None:
        self._array = array
        self._mask = mask
        self._memory = memory
        self.labels = labels
        self.shape = tuple(int(size) for size in array.shape)
        if mask is not None and not isinstance(mask, str):
            self._mask = mask if hasattr(mask, "shape") else as_tensor(mask, "mask")
            check_mask_shape(tuple(self._mask.shape), self.shape)
        self._weights = weights
        self.is_weighted = weights is not None
        if self.is_weighted and not (is_sliced(weights) and tuple(weights.shape) == self.shape):
            self._weights = as_weights(weights, self.shape).expand(self.shape)
        own = getattr(array, "device", None)
        self.device = device or (own if isinstance(own, torch.device) else CPU)
        is_wide = str(array.dtype).endswith(("float64", "f8"))
        self.dtype = widest_float(self.device) if is_wide else torch.float32
        self.region: Tile = tuple(slice(0, size) for size in self.shape)
        self.found_unit = Unit()
        self.reach = -1.0

    @property
    def unit(self) -> Unit:  # type: ignore[override]
        """The unit of the slab with the widest range of values, which needs no pass of its own."""
        _ = self.totals
        return self.found_unit

    @property
    def outer_mode(self) -> int:
        """The mode whose slices lie apart in storage."""
        flags = getattr(self._array, "flags", None)
        return len(self.shape) - 1 if getattr(flags, "fnc", False) else 0

    def boxes(self) -> list[Tile]:
        """In storage order, and made of whole chunks if the array has any that fit."""
        cells = max(1, (self._memory or DEFAULT_MEMORY) // (_COPIES * self.dtype.itemsize))
        grain = getattr(self._array, "chunks", None)
        if not (grain and all(isinstance(n, int) for n in grain) and math.prod(grain) <= 4 * cells):
            grain = (1,) * len(self.shape)
        way = -1 if self.outer_mode else 1
        counts = [-((r.start - r.stop) // n) for r, n in zip(self.region, grain, strict=True)]
        boxes = tiles(counts[::way], max(1, cells // math.prod(grain))) if all(counts) else []
        return [
            tuple(
                slice(rows.start + part.start * n, min(rows.start + part.stop * n, rows.stop))
                for part, n, rows in zip(box[::way], grain, self.region, strict=True)
            )
            for box in boxes
        ]

    def read(self, box: Tile) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The box's values, mask and weights."""
        return self._converted(box, self._fetched(box))

    def _fetched(self, box: Tile) -> list[Any]:
        """The box of the values, the mask and the weights; None for any that is not in storage.

        One thread reads all three, since the NetCDF library is not thread-safe. An array that
        PyTorch computes or holds stays in the caller's thread.
        """
        parts: list[Any] = []
        for array in (self._array, self._mask, self._weights):
            is_stored = hasattr(array, "dtype") and not isinstance(array.dtype, torch.dtype)
            part = np.asanyarray(array[box]) if is_stored else None
            is_mapped = isinstance(part, np.memmap) and self.device != CPU
            parts.append(np.array(part) if is_mapped else part)  # A copy reads the pages.
        return parts

    def _converted(
        self, box: Tile, fetched: list[Any]
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        values, mask, weights = fetched
        values = self._array[box] if values is None else values
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(f"f{self.dtype.itemsize}"), np.nan)
        tensor = as_tensor(values, "y").to(self.device)
        shape = tuple(tensor.shape)
        if isinstance(self._mask, str):
            mask = all_differ(tile_indices(box, self.device))
        elif self._mask is not None:
            mask = as_mask(self._mask[box] if mask is None else mask, shape).to(self.device)
        if self.is_weighted:
            weights = as_weights(self._weights[box] if weights is None else weights, shape)
        return tensor, mask, weights

    def _slabs(self, purpose: str, unit: Unit | None = None) -> Iterator[tuple[Tile, Dense]]:
        """Yield each slab, and fetch the next from storage while the caller works on it."""
        boxes = self.boxes()
        with ThreadPoolExecutor(1) as reader:
            coming = [reader.submit(self._fetched, box) for box in boxes[:1]]
            for number, box in enumerate(progress(purpose, "slab", boxes)):
                fetched = coming.pop().result()
                coming += [reader.submit(self._fetched, b) for b in boxes[number + 1 : number + 2]]
                yield box, Dense(*self._converted(box, fetched), self.labels, unit)

    def streamed(self, whole: Source) -> Streamed:
        """These slabs as a grid; `whole` is this source, or that of all ranks."""

        def of_part(function: Callable[[Batch], Item], box: Tile, slab: Dense, part: Tile) -> Item:
            tile = shifted(part, box)
            batch = Batch(tile_indices(tile, self.device), *slab.cells_of(part, whole), tile)
            return function(batch)

        def each(function: Callable[[Batch], Item]) -> Iterator[Item]:
            # The workers share one slab at a time, which keeps them within the memory budget.
            for box, slab in self._slabs("pass", whole.unit):
                parts = tiles(slab.shape, batch_cells(self.device))
                yield from in_parallel(partial(of_part, function, box, slab), parts, self.device)

        return Streamed.of_source(whole, each, not self.boxes(), self._memory or DEFAULT_MEMORY)

    def raw_totals(self) -> Totals:
        zeros = partial(torch.zeros, dtype=widest_float(self.device), device=self.device)
        cells = zeros(()) if self.is_weighted else None
        totals = Totals([*map(zeros, self.shape)], [*map(zeros, self.shape)], zeros(()), cells)
        for box, slab in self._slabs("scores"):
            part = slab.raw_totals()
            unit = slab.unit
            reach = unit.scale * math.sqrt(part.mean_square) + 1e-6 * abs(unit.centre)
            if part.count and reach > self.reach:
                totals = self.found_unit.convert(totals, unit)
                self.found_unit = unit
                self.reach = reach
            part = unit.convert(part, self.found_unit)
            for mode, rows in enumerate(box):
                totals.sums[mode][rows] += part.sums[mode]
                totals.counts[mode][rows] += part.counts[mode]
            totals.squares.add_(part.squares)
            if cells is not None and part.cells is not None:
                cells.add_(part.cells)
        return totals

    def raw_contract(
        self, factors: Sequence[Factor], weight_factors: Sequence[Factor] | None
    ) -> list[Tensor]:
        wanted = [factors, *([weight_factors] if weight_factors else [])]
        wide = widest_float(self.device)
        cores = [
            torch.zeros([f.shape[1] for f in x], dtype=wide, device=self.device) for x in wanted
        ]
        for box, slab in self._slabs("moments", self.found_unit):
            own, *other = ([f[rows] for f, rows in zip(x, box, strict=True)] for x in wanted)
            parts = slab.raw_contract(own, other[0] if other else None)
            for core, part in zip(cores, parts, strict=True):
                core += part
        return cores

    @cached_property
    def _refusal(self) -> str | None:
        """Why the whole array cannot be loaded."""
        size = math.prod(self.shape) * self.dtype.itemsize
        if self._memory is not None and size > self._memory:
            return f"needs all of y in memory, which is over the budget; {_STREAMING}"
        try:
            check_memory(_WORKING_COPIES * size, self.device, "on all of y", _STREAMING)
        except ValueError as error:
            return str(error)
        return None

    def _load(self, method: str) -> Dense:
        """The whole array, for a method that passes over it many times."""
        if self._refusal:
            raise ValueError(f"{method} {self._refusal}")
        return self._loaded

    @cached_property
    def _loaded(self) -> Dense:
        return Dense(*self.read(self.region), self.labels)

    def grid(self, method: str) -> Grid:
        return self._load(method).grid(method)

    def resident(self, method: str) -> Grid:
        return self._load(method).resident(method)

    def for_passes(self) -> Resident:
        return self.streamed(self) if self._refusal else self.resident("denoise")

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        return (self.streamed(self) if self._refusal else self._loaded).splits(folds, seed)
