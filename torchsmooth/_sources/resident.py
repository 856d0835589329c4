"""Cells that can be passed over many times, a batch at a time."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._core.surface import Region
from torchsmooth._core.terms import Term
from torchsmooth._core.ties import Ties
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.ranks import Item
from torchsmooth._sources.source import Source
from torchsmooth._sources.unit import Unit

PerCell = Callable[[Batch], Tensor]
_OVERVIEW_CELLS = 1 << 13
_SHORT_MODE, _MOST_SENSITIVITY = 64, 8  # See `sensitivity`.
# These cached properties do not depend on the values.
_OF_WEIGHTS = ("count", "slice_cells", "has_empty_slices", "_bags")
NEGLIGIBLE_WEIGHT = 0.01  # of the usual one; such a cell has ten times the usual noise


class Sample(NamedTuple):
    """Some observed cells as a list: (n, modes) indices, standardised values and weights."""

    cells: Tensor
    values: Tensor
    weights: Tensor

    @property
    def batch(self) -> Batch:
        return Batch(self.cells.unbind(1), self.values, self.weights)


class Resident(Source):
    """A source whose cells can be transformed, chosen among and added up in any way."""

    holds_every_cell: bool  # False if there are observed zeros besides the batches' cells
    is_listed = False  # whether it holds a list of cells, and nothing in the tensor's shape
    is_large = False  # whether passes are so costly that they must be few
    is_streamed = False  # whether the cells stay on disk or on their ranks, too
    _ties: Ties | None = None

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """One pass over the cells."""

    def each(self, function: Callable[[Batch], Item]) -> Iterator[Item]:
        """One pass that yields the function of each batch. Several calls may run at once."""
        return map(function, self.batches())

    @abstractmethod
    def mapped(self, change: Callable[[Batch], Batch], unit: Unit | None = None) -> Self:
        """The same cells with other values or weights. `change` may run anew in every pass."""

    @abstractmethod
    def subset(self, chosen: PerCell, share: float) -> Self:
        """The chosen cells. Cells that are in no batch count with `share`."""

    @abstractmethod
    def sample(self, most: int, seed: int) -> Sample:
        """All observed cells, or about `most` that stand for them."""

    @abstractmethod
    def unobserved(self, modes: Sequence[int], shortest: int = 1) -> Region:
        """The runs of at least `shortest` keys of these modes under which no cell is observed."""

    @abstractmethod
    def gap_test(self) -> Callable[[Sequence[Tensor]], Tensor]:
        """A function from one index tensor per mode to whether those cells are missing."""

    @abstractmethod
    def predict(self, terms: Sequence[Term], cells: Tensor) -> Tensor:
        """The sum of the terms at (n, modes) indices, by the way that suits this source's size."""

    @abstractmethod
    def table(self, x: PerCell, modes: Sequence[int]) -> Tensor:
        """The sum of x for each combination of these modes' indices."""

    @abstractmethod
    def slice_sums(self, columns: Callable[[Batch], Sequence[Tensor]]) -> list[Tensor]:
        """For each mode, the (columns, d) sums over its slices, in one pass."""

    @abstractmethod
    def row_sums(self, matrices: Sequence[Tensor], of_weights: bool = False) -> Iterator[Tensor]:
        """`khatri_rao.row_sums` of weight times value, or of the weights."""

    @abstractmethod
    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        """For each pair of fits, the weighted sum of their residuals' product."""

    @abstractmethod
    def _found_ties(self) -> Ties:
        """Work out `ties`."""

    @property
    def ties(self) -> Ties:
        """The ties under which a cell's mirror images repeat it, wherever both are observed."""
        if self._ties is None:
            self._ties = self._found_ties()
        return self._ties

    @ties.setter
    def ties(self, ties: Ties) -> None:
        self._ties = ties

    def cached(self) -> Self:
        """The same cells, for many passes: computed once if that takes little memory."""
        return self

    def remembered(self, x: PerCell) -> PerCell:
        """The same function of a cell's indices, computed once if that takes little memory."""
        return x

    @property
    def sketch(self) -> "Resident":
        """The cells for approximate statistics: all of them, or a sample if passes must be few."""
        return self

    def added(self, sums: Sequence[Tensor]) -> list[Tensor]:
        """Add up, over all ranks, the sums over each rank's batches."""
        return list(sums)

    def joined(self, parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        """Concatenate the columns of each batch, over all batches of all ranks."""
        return [torch.cat(column) for column in zip(*parts, strict=True)]

    @cached_property
    def slice_cells(self) -> Sequence[Tensor]:
        """For each mode, how many cells of each slice are observed."""
        if not (self.is_weighted and self.holds_every_cell):
            return self.totals.counts
        return [sums[0] for sums in self.slice_sums(lambda batch: [batch.cell_weights.sign()])]

    @cached_property
    def overview(self) -> Sample:
        """Enough cells to show how the values are distributed."""
        return self.sample(_OVERVIEW_CELLS, 0)

    @cached_property
    def has_empty_slices(self) -> bool:
        return not torch.cat([*self.totals.counts]).all()

    def exact_residual(self, terms: Sequence[Term]) -> float | None:
        return float(self.residual_products([terms])) if self.holds_every_cell else None

    @property
    def copies(self) -> int:
        """How many cells repeat one observation."""
        return self.ties.copies

    def with_values(self, x: PerCell, unit: Unit | None = None) -> Self:
        """Return the same cells and weights, with the values x."""
        twin = self.mapped(lambda batch: batch._replace(values=x(batch)), unit)
        vars(twin).update({name: vars(self)[name] for name in _OF_WEIGHTS if name in vars(self)})
        return twin

    def without(self, cells: Tensor) -> Self:
        """Return the source with the given cells missing."""
        return self.mapped(lambda batch: batch.without(cells, self.shape)) if len(cells) else self

    def reliable(self) -> Self:
        """Drop the cells of negligible weight, for a method that cannot weight its cells."""
        if not self.is_weighted:
            return self
        least = NEGLIGIBLE_WEIGHT * float(self.overview.weights.median())
        return self.subset(lambda batch: batch.cell_weights > least, 1)

    def standardised(self, by: "Resident | None" = None) -> Self:
        """Standardise by its own mean and variance, or by `by`'s. Absent zeros stay zero."""
        if not self.holds_every_cell:
            return self
        by = (by or self).sketch
        mean = float(by.totals.mean)
        squares = sum(by.each(lambda batch: batch.weigh((batch.values - mean).square_()).sum()))
        deviation = math.sqrt(float(squares / by.totals.count)) or 1.0
        unit = self.agreed(Unit(mean, deviation))
        return self.with_values(
            lambda batch: unit.standardise(batch.values), self.unit.within(unit.centre, unit.scale)
        )

    @property
    def sensitivity(self) -> float:
        """How many times more cells than usual a fit needs before float32 will do.

        An index with few cells is placed by a rugged objective, on which each step of Adam doubles
        a rounding error. In float32 that moved the estimates of long tables by a third of their
        error. Beyond the cap, the time that float64 takes matters more.
        """
        factor = self.copies * max(self.shape) / _SHORT_MODE
        return min(max(1, factor), _MOST_SENSITIVITY) if self.is_grid else 1

    def in_float32(self) -> Self:
        if self.dtype == torch.float32:
            return self

        def narrowed(batch: Batch) -> Batch:
            weights = None if batch.weights is None else batch.weights.float()
            return batch._replace(values=batch.values.float(), weights=weights)

        twin = self.mapped(narrowed)
        twin.dtype = torch.float32
        return twin
