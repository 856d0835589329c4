"""A grid that is too large to pass over for every small figure.

Only fits and searches for single cells pay for a pass. All else is learned from the `sketch`, a
sample of the cells that undergoes the same changes as they do.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchsmooth._core.hashing import derive_seed
from torchsmooth._core.scores import Totals
from torchsmooth._core.terms import Term
from torchsmooth._core.tiles import Tile
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import PerCell, Resident, Sample
from torchsmooth._sources.source import Source
from torchsmooth._sources.sparse import as_list
from torchsmooth._sources.unit import Unit

_SKETCH_CELLS = 1 << 18  # A fifth of them gives a held-out error to 0.6%.
_CELLS_PER_INDEX = 64  # They give a slice's noise level to a tenth.
_LEAST_SAVING = 4  # A listed cell costs about this many times as much as one in a tile.


class Sketched(Grid):
    """`count` is the sketch's estimate until a pass has found the totals."""

    is_large = True

    def __init__(
        self, read: Callable[[Tile], Batch], like: Source, unit: Unit, root: Self | None = None
    ) -> None:
        super().__init__(read, like, unit)
        self._root, self.is_part = root or self, True
        self._sketch: Callable[[], Resident] = self._sampled

    @property
    def sketch_size(self) -> int:
        return _sketch_size(self.shape)

    @cached_property
    def sketch(self) -> Resident:
        cells = self._sketch()
        cells.is_weighted, cells.dtype = self.is_weighted, self.dtype
        return cells

    def _sampled(self) -> Resident:
        """Mirror images are drawn together, so that the sample shows any symmetry."""
        kinds = [*map(self.shape.index, self.shape)]
        return as_list(self._drawn(self.sketch_size, derive_seed("sketch"), kinds), self)

    def _changed(self, change: Callable[[Batch], Batch], unit: Unit) -> Self:
        twin = type(self)(lambda tile: change(self.read(tile)), self, unit, self._root)
        twin.is_symmetric = self.is_symmetric
        return twin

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
        return self._counted_totals(self)

    def _counted_totals(self, cells: "Sketched") -> Totals:
        """The totals of these `cells`. The same pass gives the exact `count`."""
        counts = []

        def counted(batch: Batch) -> Batch:
            counts.append(batch.cell_weights.count_nonzero())
            return batch

        totals = Grid.raw_totals(cells.mapped(counted))
        self.count = float(self.added([torch.stack(counts).sum()])[0])
        return totals

    def sample(self, most: int, seed: int) -> Sample:
        return (
            super().sample(most, seed)
            if most > self.sketch_size
            else self.sketch.sample(most, seed)
        )

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        return self.sketch.residual_products(fits) * (self.count / max(self.sketch.count, 1))


def _sketch_size(shape: Sequence[int]) -> int:
    return max(_SKETCH_CELLS, _CELLS_PER_INDEX * sum(shape))


def sketched_if_large(data: Resident) -> Resident:
    if not (isinstance(data, Grid) and data.is_grid):
        return data
    if data.count <= _LEAST_SAVING * _sketch_size(data.shape):
        return data
    large = Sketched(data.read, data, data.unit)
    large.count, large.is_symmetric = data.count, data.is_symmetric
    return large
