"""What every estimator needs from data: a few sums over the observed cells."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsmooth._core.basis import Factor
from torchsmooth._core.runtime import has_values
from torchsmooth._core.scores import Totals
from torchsmooth._core.terms import CP, Term, merged
from torchsmooth._inputs.modes import Labels

if TYPE_CHECKING:
    from torchsmooth._sources.filled import Filled

PROBE_CELLS = 4096


@dataclass(frozen=True)
class Unit:
    """Sums are taken of (value - centre) / scale, so offsets cost no digits and squares fit."""

    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, sample: Tensor) -> "Unit":
        """An observed value and a power of two, which keep whole numbers exact."""
        limit = 1000 if sample.dtype == torch.float64 else 120  # so that 1 / scale is finite too
        sample = sample[sample.isfinite()].cpu().double()
        if not len(sample):
            return cls()
        centre = float(sample.median())
        spread = float((sample / 2 - centre / 2).abs().max()) or abs(centre)
        if abs(centre) <= 2 * spread and 1e-4 < spread < 1e4:
            return cls()  # good as it is, which saves a copy in every pass
        return cls(centre, 2.0 ** max(-limit, min(limit, math.frexp(spread)[1])))

    def standardise(self, values: Tensor) -> Tensor:
        if self == Unit():
            return values
        return torch.add(
            values.new_full((), -self.centre / self.scale), values, alpha=1 / self.scale
        )

    def convert(self, totals: Totals, other: "Unit") -> Totals:
        """Totals that were taken in this unit, in the other."""
        if self == other or not totals.count:
            return totals
        return totals.rescaled(self.scale / other.scale, (self.centre - other.centre) / other.scale)


class Source(ABC):
    """Observed cells, in standardised units, reached only through sums."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    unit: Unit
    labels: Labels
    can_reread = True  # whether a residual may be taken cell by cell, at the cost of a pass
    is_part = False  # a fold of checked cells, which may be empty

    @abstractmethod
    def _totals(self) -> Totals:
        """One pass over the cells."""

    @abstractmethod
    def contract(
        self, factors: Sequence[Factor], mask_factors: Sequence[Factor] | None = None
    ) -> list[Tensor]:
        """One pass: the values' contraction and, if given its factors, the mask's.

        The mask's factors must be given unless the source is complete.
        """

    @abstractmethod
    def filled(self, method: str) -> "Filled":
        """A working copy in memory with mean 0, or an error that says why `method` gets none."""

    def working_copy(self, method: str) -> "Source":
        """The form of these cells that is quickest to pass over many times."""
        return self.filled(method)

    @abstractmethod
    def splits(self, folds: int, seed: int) -> Iterator[tuple["Source", "Source"]]:
        """Each fold's training and held-out cells, in this source's unit."""

    def row_sums(self, matrices: Sequence[Tensor], of_mask: bool = False) -> Iterator[Tensor]:
        """`khatri_rao.row_sums` of the values or of the mask."""
        raise TypeError("only a working copy has row sums")

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        """For each pair of fits, the sum over the observed cells of their residuals' product."""
        raise TypeError("this source cannot be read again")

    @property
    def is_symmetric(self) -> bool:
        """Whether cells with the same indices in any order agree, wherever both are observed."""
        return False

    @property
    def copies(self) -> int:
        """How many cells repeat one observation."""
        return math.factorial(len(self.shape)) if self.is_symmetric else 1

    @property
    def is_binary(self) -> bool:
        """Whether every observed value is 0 or 1."""
        return False

    @property
    def stored(self) -> float:
        """How many values a pass has to read."""
        return self.count

    @property
    def natural_level(self) -> float:
        """The data's zero, standardised; or the mean, where an offset would only cost digits."""
        mean, zero = float(self.totals.mean), -self.unit.centre / self.unit.scale
        return mean if (mean - zero) ** 2 > 1000 * float(self.totals.variance) else zero

    def constant(self, value: float) -> CP:
        """The term that has this value in every cell."""
        return CP.constant(value, self.shape, torch.empty(0, dtype=self.dtype, device=self.device))

    def in_own_unit(self, terms: Sequence[Term]) -> tuple[Term, ...]:
        """Undo the standardisation of a fit."""
        offset = [self.constant(self.unit.centre)] if self.unit.centre else []
        return tuple(merged([*(term.scaled(self.unit.scale) for term in terms), *offset]))

    @cached_property
    def totals(self) -> Totals:
        totals = self._totals()
        if has_values(totals.squares) and not self.is_part:
            count, squares = torch.stack([totals.count, totals.squares]).tolist()
            if not math.isfinite(squares):
                raise ValueError(
                    "y holds infinity, or a value too large to square, in an observed cell; "
                    "set such cells to NaN or leave them out with mask"
                )
            if count == 0:
                raise ValueError(
                    "y has no observed cell: all are NaN or left out by mask; "
                    "note that True in mask means observed"
                )
        return totals

    @cached_property
    def count(self) -> float:
        """The number of observed cells; NaN for fake tensors."""
        return float(self.totals.count) if has_values(self.totals.count) else math.nan

    @property
    def complete(self) -> bool:
        return self.count == math.prod(self.shape)
