"""A grid that is too large to pass over for every statistic.

Only fits and searches for single cells pay for a pass. All else is learned from the `sketch`, a
sample of the cells that undergoes the same changes as they do.
"""

import math
import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._core.hashing import derive_seed
from torchsmooth._core.scores import Totals
from torchsmooth._core.terms import Term, predict
from torchsmooth._core.tiles import Tile
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import PerCell, Resident, Sample
from torchsmooth._sources.source import Source
from torchsmooth._sources.sparse import as_list
from torchsmooth._sources.tiled import Tiled
from torchsmooth._sources.unit import Unit

_SKETCH_CELLS = 1 << 17  # A fifth of them gives a held-out error to 1%.
_CELLS_PER_INDEX = 64  # They give a slice's noise level to a tenth.
_LEAST_SAVING = 8  # A listed cell costs about this many times as much as one in a tile.
# The most booleans in a table of gaps. A streamed gap that needs more counts as scattered.
LARGEST_TABLE = 1 << 28


class Sketched(Tiled):
    """Tiles with a sample of their cells. `count` is an estimate until a pass finds the totals."""

    is_large = True

    def __init__(self, like: Source, unit: Unit, root: Self | None = None) -> None:
        Tiled.__init__(self, like, unit)
        self._root = root or self
        self.is_part = True
        self._sketch: Callable[[], Resident] = self._sampled
        self._tables: dict[int, Tensor] = {}  # by mode, whether each fibre along it has a cell

    @property
    def sketch_size(self) -> int:
        return _sketch_size(self.shape)

    @cached_property
    def sketch(self) -> Resident:
        cells = self._sketch()
        cells.is_weighted = self.is_weighted
        cells.dtype = self.dtype
        return cells

    def _sampled(self) -> Resident:
        """Draw the sketch. Mirror images are drawn together, so that it shows any symmetry."""
        kinds = [*map(self.shape.index, self.shape)]
        sample = self._surveyed()._drawn(self.sketch_size, derive_seed("sketch"), kinds)
        self._share_tables()
        return as_list(sample, self)

    @abstractmethod
    def _changed(self, change: Callable[[Batch], Batch], unit: Unit) -> Self:
        """The same tiles after a change, without a sketch of their own yet."""

    def mapped(self, change: Callable[[Batch], Batch], unit: Unit | None = None) -> Self:
        twin = self._changed(change, unit or self.unit)
        twin._sketch = lambda: self.sketch.mapped(change, unit)
        return twin

    def subset(self, chosen: PerCell, share: float) -> Self:
        twin = self.mapped(lambda batch: batch.reweighted(chosen(batch)))
        twin._sketch = lambda: self.sketch.subset(chosen, share)
        return twin

    @cached_property
    def count(self) -> float:
        return float(round(self.sketch.count * self._root.count / self._root.sketch.count))

    @property
    def complete(self) -> bool:
        if super().complete:  # The sketch may have missed a few gaps.
            _ = self.totals
        return super().complete

    def raw_totals(self) -> Totals:
        """Compute the totals, and in the same pass the exact `count` and the observed fibres."""
        count = torch.zeros((), dtype=torch.long, device=self.device)
        counting = threading.Lock()

        def counted(batch: Batch) -> Batch:
            observed = batch.observed
            with counting:
                count.add_(observed)
            return batch

        totals = Tiled.raw_totals(self._surveyed().mapped(counted))
        self._share_tables()
        self.count = float(self.added([count])[0])
        return totals

    def _surveyed(self) -> Self:
        """Return the same cells. A pass over them records which fibres have an observed cell."""
        self._tables = {
            mode: torch.zeros(sizes, dtype=torch.bool, device=self.device)
            for mode in range(len(self.shape))
            if math.prod(sizes := (*self.shape[:mode], *self.shape[mode + 1 :])) <= LARGEST_TABLE
        }
        noting = threading.Lock()

        def noted(batch: Batch) -> Batch:
            tile = batch.tile or ()
            for mode, table in self._tables.items():
                heaviest = batch.cell_weights.amax(mode)
                with noting:
                    table[*tile[:mode], *tile[mode + 1 :]].logical_or_(heaviest)
            return batch

        twin = self.mapped(noted)
        twin.count = vars(self).get("count", math.nan)
        return twin

    def _share_tables(self) -> None:
        if self._tables:
            shared = self.added(list(self._tables.values()))
            self._tables = dict(zip(self._tables, shared, strict=True))

    def observed(self, modes: Sequence[int]) -> Tensor:
        if len(modes) == 1:
            return self.totals.counts[modes[0]] > 0
        _ = self.sketch if self is self._root else self.totals
        if (along := next((a for a in self._tables if a not in modes), None)) is None:
            return super().observed(modes)
        kept = [a for a in range(len(self.shape)) if a != along]
        table = self._tables[along].movedim([*map(kept.index, modes)], [*range(len(modes))])
        return table.reshape(*table.shape[: len(modes)], -1).any(-1)

    def sample(self, most: int, seed: int) -> Sample:
        return (
            super().sample(most, seed)
            if most > self.sketch_size
            else self.sketch.sample(most, seed)
        )

    def predict(self, terms: Sequence[Term], cells: Tensor) -> Tensor:
        return predict(terms, cells).to(self.dtype)

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        return self.sketch.residual_products(fits) * (self.count / max(self.sketch.count, 1))


class SketchedGrid(Sketched, Grid):
    """A large grid in memory."""

    def __init__(
        self, read: Callable[[Tile], Batch], like: Source, unit: Unit, root: Self | None = None
    ) -> None:
        super().__init__(like, unit, root)
        self._read = read

    def _changed(self, change: Callable[[Batch], Batch], unit: Unit) -> Self:
        twin = type(self)(lambda tile: change(self.read(tile)), self, unit, self._root)
        twin.ties = self.ties
        return twin


def _sketch_size(shape: Sequence[int]) -> int:
    return max(_SKETCH_CELLS, _CELLS_PER_INDEX * sum(shape))


def sketched_if_large(data: Resident) -> Resident:
    if not isinstance(data, Grid) or data.count <= _LEAST_SAVING * _sketch_size(data.shape):
        return data
    large = SketchedGrid(data.read, data, data.unit)
    large.count = data.count
    large.ties = data.ties
    return large
