"""Block-wise polynomial regression for given orderings (Lee and Wang, sections 3 and 5.2).

    minimise || sorted(y) - theta ||^2 over theta in B(k, l)

The blocks are independent, so this is one batch of small systems: gram @ coefficients = moments.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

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


def normal_equations(
    source: Source, space: BlockSpace, factors: Sequence[Factor], doubled: Sequence[Factor]
) -> tuple[Tensor, Tensor | None]:
    """Each block's moments and Gram matrix; None stands for the identity of complete data."""
    if source.complete:
        return space.moments(source.contract(factors)[0]), None
    values, mask = source.contract(factors, doubled)
    return space.moments(values), space.gram(mask)


def solve(source: Source, space: BlockSpace, moments: Tensor, gram: Tensor | None) -> Solution:
    """Fit the terms of `space`."""
    if gram is None:
        return Solution(moments, torch.zeros_like(space.active[:, 0]))
    return solve_blocks(moments, gram, space.active, space.volumes, *source.moments, source.dtype)


def explained(
    space: BlockSpace, coefficients: Tensor, moments: Tensor, gram: Tensor | None
) -> Tensor:
    """How far the coefficients lower the sum of squares of the cells behind the moments."""
    fitted = coefficients if gram is None else (gram @ coefficients[..., None])[..., 0]
    return ((2 * moments - fitted) * coefficients).sum(-1) @ space.volumes


def regress(source: Source, space: BlockSpace, orders: Sequence[Tensor]) -> Regression:
    positions = [invert(order) for order in orders]
    return regress_on(source, space, space.fitted(positions), space.doubled(positions))


def regress_on(
    source: Source, space: BlockSpace, factors: Sequence[Factor], doubled: Sequence[Factor]
) -> Regression:
    moments, gram = normal_equations(source, space, factors, doubled)
    coefficients, undetermined = solve(source, space, moments, gram)
    residual = source.totals.squares - explained(space, coefficients, moments, gram)
    return Regression(space, factors, coefficients, undetermined, residual.clamp(min=0))


def block_groups(space: BlockSpace, orders: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return tuple(factor.groups for factor in space.fitted([invert(order) for order in orders]))
