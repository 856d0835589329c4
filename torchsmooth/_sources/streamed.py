"""Tiles that stay on disk, or on their own ranks, and are read anew in every pass."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.hashing import cell_folds
from torchsmooth._core.surface import Region
from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import in_tile, tile_indices, whole
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.ranks import Item, add_up, join
from torchsmooth._sources.resident import Sample
from torchsmooth._sources.sketched import LARGEST_TABLE, Sketched
from torchsmooth._sources.source import Source
from torchsmooth._sources.unit import Unit

_LARGEST_SKETCH = 1 << 19  # Every rank holds it, in about 60 MB.

Pass = Callable[[Callable[[Batch], Any]], Iterator[Any]]  # It works as `Resident.each` does.


class Streamed(Sketched):
    is_streamed = True
    _root: "Streamed"

    def __init__(
        self, each: Pass, like: Source, unit: Unit, root: "Streamed | None" = None
    ) -> None:
        super().__init__(like, unit, root)
        self._each = each
        self.group = like.group
        self._is_idle = False
        self._memory = 0

    @classmethod
    def of_source(cls, source: Source, each: Pass, is_idle: bool, memory: int) -> "Streamed":
        """A rank `is_idle` if it has no cell. It still needs a batch, to know its sums' shapes."""

        def nothing(function: Callable[[Batch], Item]) -> Iterator[Item]:
            tile = whole([1] * len(source.shape))
            zero = torch.zeros([1] * len(tile), dtype=source.dtype, device=source.device)
            yield function(Batch(tile_indices(tile, source.device), zero, zero.clone(), tile))

        grid = cls(nothing if is_idle else each, source, source.unit)
        grid.totals = source.totals
        grid.count = source.count
        grid._is_idle = is_idle
        grid._memory = memory
        return grid

    def each(self, function: Callable[[Batch], Item]) -> Iterator[Item]:
        return self._each(function)

    def added(self, sums: Sequence[Tensor]) -> list[Tensor]:
        if self.group is None:
            return list(sums)
        return add_up([*map(torch.zeros_like, sums)] if self._root._is_idle else sums, self.group)

    def joined(self, parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        columns = super().joined(parts)
        return columns if self.group is None else join(columns, self.group)

    @property
    def room(self) -> int:
        return min(math.prod(self.shape), self._root._memory)

    def _changed(self, change: Callable[[Batch], Batch], unit: Unit) -> "Streamed":
        def each(function: Callable[[Batch], Item]) -> Iterator[Item]:
            return self.each(lambda batch: function(change(batch)))

        return Streamed(each, self, unit, self._root)

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        def part(fold: int, is_held: bool) -> Streamed:
            cells = self.subset(
                lambda b: (cell_folds(b.indices, self.shape, folds, seed) == fold) == is_held, 1
            )
            _ = cells.totals
            return cells

        return ((part(fold, False), part(fold, True)) for fold in range(folds))

    @property
    def sketch_size(self) -> int:
        return min(super().sketch_size, _LARGEST_SKETCH)

    def _found_ties(self) -> Ties:
        return self._root.sketch.ties

    def sample(self, most: int, seed: int) -> Sample:
        return self.sketch.sample(most, seed)

    def observed(self, modes: Sequence[int]) -> Tensor:
        if math.prod(sizes := [self.shape[mode] for mode in modes]) > LARGEST_TABLE:
            return torch.ones((), dtype=torch.bool, device=self.device).expand(sizes)
        return super().observed(modes)

    def unobserved(self, modes: Sequence[int], shortest: int = 1) -> Region:
        if math.prod(sizes := [self.shape[mode] for mode in modes]) <= LARGEST_TABLE:
            return super().unobserved(modes, shortest)
        nowhere = torch.zeros(0, dtype=torch.long, device=self.device)
        return Region(tuple(modes), tuple(sizes), nowhere)

    def gap_test(self) -> Callable[[Sequence[Tensor]], Tensor]:
        """Return a test for missing cells. Each call of it takes flat indices and costs a pass."""

        def is_missing(indices: Sequence[Tensor]) -> Tensor:
            # Sorted along the mode that the tiles cut, few cells need be tried against each.
            observed = torch.zeros_like(indices[0], dtype=torch.bool)
            mode = -1
            firsts = indices[0]
            for batch in self.batches():
                tile = batch.tile or ()
                if mode < 0:
                    shares = [
                        (at.stop - at.start) / n for at, n in zip(tile, self.shape, strict=True)
                    ]
                    firsts, order = indices[mode := shares.index(min(shares))].sort()
                ends = firsts.new_tensor([tile[mode].start, tile[mode].stop])
                near = order[slice(*torch.searchsorted(firsts, ends).tolist())]
                inside, local = in_tile(torch.stack([index[near] for index in indices], 1), tile)
                observed[near[inside]] = batch.cell_weights[local] > 0
            return ~self.added([observed])[0]

        return is_missing
