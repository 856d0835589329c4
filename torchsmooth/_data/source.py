"""What every estimator needs from data: a few sums over the observed cells."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsmooth._core.basis import Factor
from torchsmooth._core.runtime import has_values
from torchsmooth._core.scores import Totals
from torchsmooth._data.labels import Labels

if TYPE_CHECKING:
    from torchsmooth._data.filled import Filled

PROBE_CELLS = 4096


@dataclass(frozen=True)
class Unit:
    """Sums are taken of (value - centre) / scale, so offsets cost no digits and squares fit."""

    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, sample: Tensor) -> "Unit":
        """An observed value and a power of two, which keep whole numbers exact."""
        sample = sample[sample.isfinite()].cpu().double()
        if not len(sample):
            return cls()
        centre = float(sample.median())
        spread = float((sample / 2 - centre / 2).abs().max()) or abs(centre)
        if abs(centre) <= 2 * spread and 1e-4 < spread < 1e4:
            return cls()  # good as it is, which saves a copy in every pass
        return cls(centre, 2.0 ** math.frexp(spread)[1])


class Source(ABC):
    """Observed cells, in standardised units, reached only through sums."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    unit: Unit
    labels: Labels

    @abstractmethod
    def _totals(self) -> Totals:
        """One pass over the cells."""

    @abstractmethod
    def contract(
        self, factors: Sequence[Factor], mask_factors: Sequence[Factor] | None = None
    ) -> list[Tensor]:
        """One pass: the values' contraction and, if given its factors, the mask's."""

    @abstractmethod
    def filled(self, method: str) -> "Filled":
        """A working copy in memory with mean 0, or an error that says why `method` gets none."""

    @cached_property
    def totals(self) -> Totals:
        totals = self._totals()
        if has_values(totals.squares):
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
