"""The offset and scale in which sums are taken."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._core.scores import Totals
from torchsmooth._core.terms import Term, constant_like, merged

PROBE_CELLS = 4096  # enough cells to judge the size of the values by


@dataclass(frozen=True)
class Unit:
    """Sums are taken of (value - centre) / scale, so offsets cost no digits and squares fit."""

    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, sample: Tensor) -> "Unit":
        """Centre on an observed value and scale by a power of two, so integers stay exact."""
        limit = 1000 if sample.dtype == torch.float64 else 120  # so that 1 / scale is finite too
        sample = sample[sample.isfinite()].cpu().double()
        if not len(sample):
            return cls()
        centre = float(sample.median())
        spread = float((sample / 2 - centre / 2).abs().max()) or abs(centre)
        # A centre that is not needed would round away a variable far smaller than the others.
        centre = 0.0 if abs(centre) <= 2.1 * spread else centre
        if not centre and 1e-4 < spread < 1e4:
            return cls()  # good as it is, which saves a copy in every pass
        return cls(centre, 2.0 ** max(-limit, min(limit, math.frexp(spread)[1])))

    def within(self, centre: float, scale: float) -> "Unit":
        """The unit of standardised values that are shifted and scaled once more."""
        return Unit(self.centre + self.scale * centre, self.scale * scale)

    def standardise(self, values: Tensor) -> Tensor:
        if self == Unit():
            return values
        return torch.add(
            values.new_full((), -self.centre / self.scale), values, alpha=1 / self.scale
        )

    def restore(self, values: Tensor) -> Tensor:
        return values if self == Unit() else values * self.scale + self.centre

    def restore_terms(self, terms: Sequence[Term]) -> list[Term]:
        offset = [constant_like(self.centre, terms[0])] if self.centre else []
        return merged([*(term.scaled(self.scale) for term in terms), *offset])

    def convert(self, totals: Totals, other: "Unit") -> Totals:
        """Convert totals from this unit to the other."""
        if self == other or not totals.count:
            return totals
        return totals.rescaled(self.scale / other.scale, (self.centre - other.centre) / other.scale)
