"""Cells that are held in memory, for the methods that pass over them many times."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsmooth._core.terms import Term
from torchsmooth._sources.source import Source
from torchsmooth._sources.unit import Unit


class Sample(NamedTuple):
    """Some observed cells as a list: (n, order) indices, standardised values and weights."""

    cells: Tensor
    values: Tensor
    weights: Tensor


class Resident(Source):
    """A source whose cells can also be worked on one by one.

    `values`, `weights` and `indices` broadcast together, be the cells a grid or a list, so the
    same code serves both. In a grid, a missing cell has the value 0 and the weight 0.
    """

    values: Tensor
    weights: Tensor | None  # None: all are 1
    holds_every_cell: bool  # False if there are observed zeros besides `values`

    @property
    @abstractmethod
    def indices(self) -> Sequence[Tensor]:
        """For each mode, the index of every held cell."""

    @abstractmethod
    def with_cells(self, values: Tensor, weights: Tensor | None, unit: Unit | None = None) -> Self:
        """The same cells with other values and weights. The weights are not rescaled."""

    @abstractmethod
    def subset(self, chosen: Tensor, share: float) -> Self:
        """The chosen cells. Cells that are not held one by one count with `share`."""

    @abstractmethod
    def fold_labels(self, folds: int, seed: int) -> Tensor:
        """A random fold for every held cell."""

    @abstractmethod
    def sample(self, most: int, seed: int) -> Sample:
        """All observed cells, or about `most` that stand for them."""

    @abstractmethod
    def occupied(self, modes: Sequence[int]) -> Tensor:
        """The sorted keys, as in `Region`, under which any held cell is observed."""

    @abstractmethod
    def predict(self, terms: Sequence[Term], cells: Tensor) -> Tensor:
        """The sum of the terms at (n, order) indices, by the way that suits this source's size."""

    @abstractmethod
    def evaluate(self, terms: Sequence[Term]) -> Tensor:
        """The sum of the terms at every held cell."""

    @abstractmethod
    def table(self, x: Tensor, modes: Sequence[int]) -> Tensor:
        """The sum of x, a number per held cell, for each combination of these modes' indices."""

    @abstractmethod
    def row_sums(self, matrices: Sequence[Tensor], of_weights: bool = False) -> Iterator[Tensor]:
        """`khatri_rao.row_sums` of weight times value, or of the weights."""

    @abstractmethod
    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        """For each pair of fits, the weighted sum of their residuals' product."""

    @property
    @abstractmethod
    def is_symmetric(self) -> bool:
        """Whether cells with the same indices in any order agree, wherever both are observed."""

    def resident(self, method: str) -> "Resident":
        return self

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        labels = self.fold_labels(folds, seed)
        for fold in range(folds):
            yield self.subset(labels != fold, 1 - 1 / folds), self.subset(labels == fold, 1 / folds)

    @cached_property
    def slice_cells(self) -> Sequence[Tensor]:
        """For each mode, how many cells of each slice are observed."""
        if self.weights is None or not self.holds_every_cell:
            return self.totals.counts
        observed = self.cell_weights.sign()
        return [self.table(observed, [a]).to(self.totals.count) for a in range(len(self.shape))]

    @cached_property
    def has_empty_slices(self) -> bool:
        return not torch.cat([*self.totals.counts]).all()

    def exact_residual(self, terms: Sequence[Term]) -> float | None:
        return float(self.residual_products([terms])) if self.holds_every_cell else None

    @property
    def copies(self) -> int:
        """How many cells repeat one observation."""
        return math.factorial(len(self.shape)) if self.is_symmetric else 1

    @property
    def cell_weights(self) -> Tensor:
        """`weights`, spelled out even if all are 1."""
        ones = self.values.new_ones(()).expand(self.values.shape)
        return ones if self.weights is None else self.weights

    def weigh(self, x: Tensor) -> Tensor:
        return x if self.weights is None else x * self.weights

    def own_values(self) -> Tensor:
        """`values` in the data's own unit."""
        return self.unit.restore(self.values)

    def without(self, dropped: Tensor) -> Self:
        """The same held cells, of which the dropped ones are now missing."""
        if not dropped.any():
            return self
        twin = self.with_cells(self.values, self.cell_weights * ~dropped)
        twin.is_weighted = self.is_weighted
        return twin

    def reweighted(self, factors: Tensor) -> Self:
        """With the weights multiplied by the factors, and then brought back to the mean 1."""
        weights = self.cell_weights * factors
        return self.with_cells(self.values, weights.mul_(self.count / weights.sum()))

    def standardised(self) -> Self:
        """With mean 0 and variance 1, except that zeros which are not held must stay zero."""
        if not self.holds_every_cell:
            return self
        mean = float(self.totals.mean)
        values = self.values - mean
        deviation = math.sqrt(float(self.weigh(values.square()).sum() / self.totals.count)) or 1.0
        unit = Unit(self.unit.centre + self.unit.scale * mean, self.unit.scale * deviation)
        return self.with_cells(values.div_(deviation), self.weights, unit)

    def in_float32(self) -> Self:
        weights = None if self.weights is None else self.weights.float()
        twin = self.with_cells(self.values.float(), weights)
        twin.dtype, twin.is_weighted = torch.float32, self.is_weighted
        return twin

    def cells_where(self, chosen: Tensor) -> Tensor:
        """The (n, order) indices of some of the held cells."""
        places = chosen.nonzero().unbind(1)
        return torch.stack([index.expand(chosen.shape)[places] for index in self.indices], 1)
