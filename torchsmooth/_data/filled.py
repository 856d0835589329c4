"""A working copy of a tensor, for the methods that pass over it many times."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsmooth._core.basis import Factor, dense
from torchsmooth._core.contraction import multiply
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.scores import Totals, slice_sums, sum_of_squares
from torchsmooth._data.labels import Labels
from torchsmooth._data.source import Source, Unit


class Filled(Source):
    """Standardised `values` with zero in the missing cells, and a 0/1 `mask` if any are."""

    def __init__(self, values: Tensor, mask: Tensor | None, unit: Unit, labels: Labels) -> None:
        self.values, self.mask, self.unit, self.labels = values, mask, unit, labels
        self.shape, self.dtype, self.device = tuple(values.shape), values.dtype, values.device

    def _totals(self) -> Totals:
        wide, order = widest_float(self.device), len(self.shape)
        sums = [total.to(wide) for total in slice_sums(self.values, order)]
        if self.mask is None:
            counts = [torch.full_like(total, math.prod(self.shape) // len(total)) for total in sums]
        else:
            counts = [count.to(wide) for count in slice_sums(self.mask, order)]
        return Totals(sums, counts, sum_of_squares(self.values).to(wide))

    def contract(
        self, factors: Sequence[Factor], mask_factors: Sequence[Factor] | None = None
    ) -> list[Tensor]:
        cores = [multiply(self.values, [dense(factor) for factor in factors])]
        if mask_factors is not None:
            mask = torch.ones_like(self.values) if self.mask is None else self.mask
            cores.append(multiply(mask, [dense(factor) for factor in mask_factors]))
        return cores

    def filled(self, method: str) -> "Filled":
        return self

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether cells with the same indices in any order agree, wherever both are observed."""
        if len(set(self.shape)) > 1:
            return False
        tolerance = 8 * torch.finfo(self.dtype).eps * (8 + abs(self.unit.centre) / self.unit.scale)
        # One exchange and one rotation generate every permutation of the modes.
        order = len(self.shape)
        for axes in ((1, 0, *range(2, order)), (*range(1, order), 0)):
            gap = (self.values - self.values.permute(axes)).abs_()
            if self.mask is not None:
                both = self.mask * self.mask.permute(axes)
                gap.mul_(both)
                if float(both.sum()) <= self.count / self.shape[0] + 8:  # little but diagonals
                    return False
            if float(gap.max()) > tolerance:
                return False
        return True

    def residual_(self, estimate: Tensor) -> Tensor:
        """Overwrite an estimate with the values minus it, and with zero where they are missing."""
        estimate.neg_().add_(self.values)
        return estimate if self.mask is None else estimate.mul_(self.mask)

    def completed_(self, estimate: Tensor) -> Tensor:
        """Overwrite an estimate with the values wherever they are observed."""
        if self.mask is None:
            return estimate.copy_(self.values)
        return estimate.addcmul_(estimate, self.mask, value=-1).add_(self.values)
