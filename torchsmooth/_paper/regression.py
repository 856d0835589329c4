"""Block-wise polynomial regression for given orderings (Lee and Wang, sections 3 and 5.2).

    minimise || sorted(y) - theta ||^2 over theta in B(k, l)

The blocks are independent, so this is one batch of small systems: gram @ coefficients = moments.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.basis import Factor, Sizes
from torchsmooth._core.scores import invert
from torchsmooth._core.solve import Solution, solve_blocks
from torchsmooth._core.terms import Tucker
from torchsmooth._inputs.memory import SURELY_FITS, check_memory
from torchsmooth._paper.polynomials import BlockSpace, solve_bytes
from torchsmooth._sources.source import Source


@dataclass(frozen=True)
class Regression:
    """A fit in the source's standardised units."""

    space: BlockSpace
    factors: Sequence[Factor]
    coefficients: Tensor
    undetermined: Tensor
    residual: Tensor  # sum of squares over the observed cells

    def standard_term(self) -> Tucker:
        dtype = self.space.modes[0].fitted.values.dtype
        return Tucker(self.space.to_core(self.coefficients.to(dtype)), tuple(self.factors))

    def term(self, source: Source) -> Tucker:
        """The fit in the data's own unit."""
        coefficients = self.coefficients * source.unit.scale
        coefficients[:, 0] += source.unit.centre
        return Tucker(self.space.to_core(coefficients.to(source.dtype)), tuple(self.factors))


def block_space(source: Source, sizes: Sizes, degree: int) -> BlockSpace:
    check_solve(source, sizes, degree)
    return BlockSpace(sizes, degree, source.dtype, source.device)


def check_solve(source: Source, sizes: Sizes, degree: int) -> None:
    what = f"degree={degree} with {math.prod(map(len, sizes)):,} blocks in all"
    remedy = "use fewer blocks or a lower degree"
    # The first check needs no pass over the data.
    check_memory(solve_bytes(sizes, degree, True), source.device, what, remedy)
    if solve_bytes(sizes, degree, False) > SURELY_FITS:
        check_memory(solve_bytes(sizes, degree, source.complete), source.device, what, remedy)


class Equations(NamedTuple):
    """The normal equations of every block, with any leading batch axes."""

    space: BlockSpace
    moments: Tensor  # (..., blocks, terms)
    gram: Tensor | None  # None stands for the identity, which complete data has

    @classmethod
    def of(cls, space: BlockSpace, values: Tensor, weights: Tensor | None = None) -> "Equations":
        """Take the contractions of weight times value, and of the weights unless all are 1."""
        return cls(space, space.moments(values), None if weights is None else space.gram(weights))

    def solve(self, mean: Tensor, variance: Tensor, precision: torch.dtype) -> Solution:
        """Fit the blocks. Those with too few cells fall back on the cells' mean and variance."""
        space, moments, gram = self
        if gram is None:
            return Solution(moments, torch.zeros_like(space.active[:, 0]))
        return solve_blocks(moments, gram, space.active, space.volumes, mean, variance, precision)

    def explained(self, coefficients: Tensor) -> Tensor:
        """Return how far the coefficients lower the cells' sum of squares."""
        space, moments, gram = self
        fitted = coefficients if gram is None else (gram @ coefficients[..., None])[..., 0]
        return ((2 * moments - fitted) * coefficients).sum(-1) @ space.volumes


def normal_equations(
    source: Source, space: BlockSpace, factors: Sequence[Factor], doubled: Sequence[Factor]
) -> Equations:
    return Equations.of(space, *source.contract(factors, None if source.complete else doubled))


def regress(source: Source, space: BlockSpace, orders: Sequence[Tensor]) -> Regression:
    positions = [invert(order) for order in orders]
    return regress_on(source, space, space.fitted(positions), space.doubled(positions))


def regress_on(
    source: Source, space: BlockSpace, factors: Sequence[Factor], doubled: Sequence[Factor]
) -> Regression:
    equations = normal_equations(source, space, factors, doubled)
    coefficients, undetermined = equations.solve(*source.moments, source.dtype)
    residual = source.totals.squares - equations.explained(coefficients)
    return Regression(space, factors, coefficients, undetermined, residual.clamp(min=0))


def block_groups(space: BlockSpace, orders: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return tuple(factor.groups for factor in space.fitted([invert(order) for order in orders]))
