"""What every estimator needs from data: a few weighted sums over the cells."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.basis import Factor
from torchsmooth._core.caching import cached_property
from torchsmooth._core.runtime import has_values
from torchsmooth._core.scores import Totals
from torchsmooth._core.terms import CP, Term
from torchsmooth._inputs.modes import Labels
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.ranks import Item, from_first_rank
from torchsmooth._sources.unit import Unit

# A mean this many variances away from zero would leave float32 few digits for the variation.
_FAR_FROM_ZERO = 1000
NEARLY_EMPTY = 1 / 8  # With a smaller share of its cells observed, a tensor is treated as a list.


class Source(ABC):
    """Cells in standardised units, each with a weight. A missing cell has the weight 0.

    The weights of the observed cells have the mean 1, so that their sum counts the cells.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    unit: Unit
    labels: Labels
    is_weighted: bool  # whether any weight is other than 0 and 1
    is_grid = False  # whether it is a `Grid`, a working copy in the tensor's shape
    group: Any = None  # the ranks that share its cells, if any do
    is_part = False  # made from checked cells, and allowed to be empty

    @abstractmethod
    def raw_totals(self) -> Totals:
        """One pass over the cells, with the weights as they were given."""

    @abstractmethod
    def raw_contract(
        self, factors: Sequence[Factor], weight_factors: Sequence[Factor] | None
    ) -> list[Tensor]:
        """`contract`, with the weights as they were given."""

    @abstractmethod
    def splits(self, folds: int, seed: int) -> Iterator[tuple["Source", "Source"]]:
        """Each fold's training and held-out cells, drawn at random, in this source's unit."""

    def exact_residual(self, terms: Sequence[Term]) -> float | None:
        """The weighted sum of squared residuals, cell by cell; None if a pass is too costly."""
        return None

    @property
    def stored(self) -> float:
        """How many values a pass has to read."""
        return self.count

    def contract(
        self, factors: Sequence[Factor], weight_factors: Sequence[Factor] | None = None
    ) -> list[Tensor]:
        """One pass: the contraction of weight times value and, given its factors, of the weights.

        The weights' factors must be given unless the source is complete.
        """
        cores = self.raw_contract(factors, weight_factors)
        return [core * self.weight_scale for core in cores] if self.is_weighted else cores

    def _describe_as(self, like: "Source") -> None:
        self.shape = like.shape
        self.dtype = like.dtype
        self.device = like.device
        self.labels = like.labels
        self.is_weighted = like.is_weighted

    def all_cells(self) -> Batch | None:
        """Every cell at once in the tensor's shape; None unless this is a dense working copy."""
        return None

    def agreed(self, item: Item) -> Item:
        """The first rank's item, on all ranks.

        Ranks that repeat a computation may round it differently. So every result that decides a
        step, or enters a sum over the ranks, must pass through here.
        """
        return item if self.group is None else from_first_rank(item, self.group, self.device)

    @property
    def natural_level(self) -> float:
        """The data's zero, standardised; or the mean, where an offset would only cost digits."""
        mean = float(self.totals.mean)
        zero = -self.unit.centre / self.unit.scale
        return mean if (mean - zero) ** 2 > _FAR_FROM_ZERO * float(self.totals.variance) else zero

    def constant(self, value: float) -> CP:
        """The term that has this value in every cell."""
        return CP.constant(value, self.shape, torch.empty(0, dtype=self.dtype, device=self.device))

    def in_own_unit(self, terms: Sequence[Term]) -> tuple[Term, ...]:
        """Undo the standardisation of a fit."""
        return tuple(self.unit.restore_terms(terms))

    @cached_property
    def _checked_totals(self) -> Totals:
        totals = self.raw_totals()
        if has_values(totals.squares) and not self.is_part:
            count, squares = torch.stack([totals.count, totals.squares]).tolist()
            if not math.isfinite(squares):
                raise ValueError(
                    "y holds infinity, or a value too large to square, in an observed cell; "
                    "set such cells to NaN or leave them out with mask"
                )
            if count == 0:
                raise ValueError(
                    "y has no observed cell: all are NaN, left out by mask or of weight 0; "
                    "note that True in mask means observed"
                )
        return totals

    @cached_property
    def weight_scale(self) -> float:
        """What the given weights are multiplied by to have the mean 1."""
        raw = self._checked_totals
        return 1.0 if raw.cells is None else float(raw.cells / raw.count.clamp(min=1e-30))

    @cached_property
    def totals(self) -> Totals:
        raw = self._checked_totals
        return raw if raw.cells is None else raw.reweighted(self.weight_scale)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of `totals`, cached for repeated use."""
        return self.totals.mean, self.totals.variance

    @cached_property
    def count(self) -> float:
        """The number of observed cells; NaN for fake tensors."""
        count = self.totals.count if self.totals.cells is None else self.totals.cells
        return float(count) if has_values(count) else math.nan

    @property
    def is_nearly_empty(self) -> bool:
        return self.count < NEARLY_EMPTY * math.prod(self.shape)

    @property
    def complete(self) -> bool:
        """Whether every cell has the weight 1."""
        return not self.is_weighted and self.count == math.prod(self.shape)
