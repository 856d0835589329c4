"""Block-wise polynomial regression for given orders: the step that all smooth fits share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._core.basis import Factor, dense
from torchsmooth._core.contraction import expand
from torchsmooth._core.runtime import has_values
from torchsmooth._core.scores import invert
from torchsmooth._core.solve import Solution, solve_blocks
from torchsmooth._core.space import BlockSpace, Sizes, solve_bytes
from torchsmooth._core.terms import Tucker
from torchsmooth._data.settings import check_memory
from torchsmooth._data.source import Source
from torchsmooth._estimate import Estimate
from torchsmooth._warnings import UnderdeterminedWarning, warn


@dataclass(frozen=True)
class Regression:
    """A fit in the source's standardised units."""

    space: BlockSpace
    factors: Sequence[Factor]
    coefficients: Tensor
    undetermined: Tensor
    residual: Tensor  # sum of squares over the observed cells

    def tensor(self) -> Tensor:
        factors = [dense(factor) for factor in self.factors]
        core = self.space.to_core(self.coefficients.to(factors[0].dtype))
        return expand(core, factors)

    def term(self, source: Source) -> Tucker:
        """The fit in the data's own unit."""
        coefficients = self.coefficients * source.unit.scale
        coefficients[:, 0] += source.unit.centre
        return Tucker(self.space.to_core(coefficients.to(source.dtype)), tuple(self.factors))


def block_space(source: Source, sizes: Sizes, degree: int) -> BlockSpace:
    """The space, once it is known that its solve fits in memory."""
    what = f"degree={degree} with {math.prod(map(len, sizes)):,} blocks in all"
    remedy = "use fewer blocks or a lower degree"
    # The first check needs no pass over the data.
    check_memory(solve_bytes(sizes, degree, True), source.device, what, remedy)
    check_memory(solve_bytes(sizes, degree, source.complete), source.device, what, remedy)
    return BlockSpace(sizes, degree, source.dtype, source.device)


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
    mean, variance = source.totals.mean, source.totals.variance
    return solve_blocks(moments, gram, space.active, space.volumes, mean, variance, source.dtype)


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


def smooth_estimate(
    method: str, source: Source, orders: Sequence[Tensor], fit: Regression
) -> Estimate:
    """Package a regression, with one warning for all that the data left open."""
    space = fit.space
    noise = math.nan
    if has_values(fit.residual):
        empty_slices = (torch.cat([*source.totals.counts]) == 0).sum()
        figures = [fit.residual, space.active.sum(), fit.undetermined.sum(), empty_slices]
        residual, parameters, undetermined, empty = torch.stack(figures).tolist()
        _warn_if_underdetermined(space, int(undetermined), int(empty))
        if source.count > parameters:
            noise = source.unit.scale * math.sqrt(residual / (source.count - parameters))
    return Estimate(
        method=method,
        shape=source.shape,
        order=tuple(orders),
        groups=tuple(factor.groups for factor in space.fitted([invert(o) for o in orders])),
        blocks=tuple(map(len, space.sizes)),
        degree=space.degree,
        noise=noise,
        observed=source.count / math.prod(source.shape),
        dtype=source.dtype,
        _terms=(fit.term(source),),
        _labels=source.labels,
    )


def _warn_if_underdetermined(space: BlockSpace, undetermined: int, empty_slices: int) -> None:
    causes = []
    if thin := [mode for mode, sizes in enumerate(space.sizes) if min(sizes) <= space.degree]:
        causes.append(
            f"blocks of mode {', '.join(map(str, thin))} are too thin for degree {space.degree} "
            f"(fewer than {space.degree + 1} indices), so their higher terms were left out"
        )
    if undetermined:
        causes.append(
            f"{undetermined} of {len(space.volumes)} blocks have too few observed cells to "
            "determine their polynomial, so they were shrunk towards their mean"
        )
    remedies = ["use fewer blocks or a lower degree"] if causes else []
    if empty_slices:
        causes.append(f"{empty_slices} slices have no observed cell, so their values are a guess")
        remedies.append("drop or observe the empty slices")
    if causes:
        warn(f"{'; '.join(causes)}. Remedy: {', and '.join(remedies)}.", UnderdeterminedWarning)
