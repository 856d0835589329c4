"""Block-wise polynomial regression of a batch of tensors, differentiable and compilable."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.contraction import multiply
from torchsmooth._core.runtime import (
    has_values,
    is_eager,
    kept_if_captured,
    result_dtype,
    widest_float,
)
from torchsmooth._core.scores import Totals, invert, slice_sums
from torchsmooth._core.ties import Ties
from torchsmooth._inputs.settings import block_sizes
from torchsmooth._inputs.tensors import as_mask
from torchsmooth._paper.borda import borda_orders
from torchsmooth._paper.objective import placed
from torchsmooth._paper.operator import searched_positions
from torchsmooth._paper.polynomials import BlockSpace, cached_space
from torchsmooth._paper.regression import Equations


class SampleBatch:
    """The samples of y, each standardised on its own, with zero in the missing cells."""

    def __init__(self, y: Tensor, mask: Tensor | None, blocks: Sequence[Any], degree: int) -> None:
        ndim = len(blocks)
        check_batch(y, mask, ndim)
        self.shape = tuple(int(size) for size in y.shape[-ndim:])
        if torch.jit.is_tracing():  # type: ignore[attr-defined]
            y = _of_fixed_shape(y, self.shape)
        y = y.to(result_dtype(y.dtype))
        setting = block_sizes(blocks, self.shape), degree, y.dtype, y.device
        is_real = not torch.compiler.is_compiling() and has_values(y)
        self._space = (
            kept_if_captured(cached_space(*setting), y) if is_real else BlockSpace(*setting)
        )

        eager = is_eager(y)
        if eager and mask is not None:
            mask = as_mask(mask, tuple(mask.shape))
        observed = ~y.isnan() if mask is None else ~y.isnan() & (mask.to(y.device) != 0)
        self._complete = eager and mask is None and bool(observed.all())
        self._weights = observed.to(y.dtype)
        axes = tuple(range(-ndim, 0))
        values = torch.where(observed, y, 0.0)
        # The fit follows any change of unit, so the unit needs no gradient.
        count = self._weights.sum(axes, keepdim=True).clamp(min=1)
        self._centre = (values.detach() / count).sum(axes, keepdim=True)
        values = (values - self._centre) * self._weights
        spread = values.detach().abs().amax(axes, keepdim=True)
        self._scale = torch.where(spread > 0, spread, 1.0)
        self.values = values / self._scale

        wide = widest_float(y.device)
        self.totals = Totals(
            [total.to(wide) for total in slice_sums(self.values, ndim)],
            [total.to(wide) for total in slice_sums(self._weights, ndim)],
            self.values.square().sum(axes).to(wide),
        )

    @property
    def means(self) -> Tensor:
        """Each sample's mean, which broadcasts to the samples."""
        means = self.totals.mean.to(self._scale.dtype).view_as(self._scale)
        return means * self._scale + self._centre

    def searched(self, ties: Ties, ordered: Sequence[int]) -> list[Tensor]:
        """Return each mode's (..., d) positions from the least-squares search."""
        borda = borda_orders(self.totals, ties, ordered, self.values.dtype)
        cells = self.values, self._weights
        return searched_positions(*cells, self._space, ties, ordered, borda)

    def costs(self, positions: Sequence[Tensor]) -> list[Tensor]:
        """Per mode, the (..., d, d) loss of index i at position p, up to a constant per index."""
        fitted = (self.fit(positions) - self._centre) / self._scale
        costs = []
        for axis, own in enumerate(positions, -len(positions)):
            values, weights, theta = (
                x.movedim(axis, -len(positions)).flatten(1 - len(positions))
                for x in (self.values, self._weights, fitted)
            )
            theta = theta.gather(-2, invert(own)[..., None].expand_as(theta))
            costs.append(weights @ theta.square().mT - 2 * values @ theta.mT)
        return costs

    def fit(self, placements: Sequence[Tensor], space: BlockSpace | None = None) -> Tensor:
        """Return the fitted samples, given each mode's (..., d) positions or soft permutation."""
        space = self._space if space is None else space
        totals = self.totals
        fitted = [
            placed(m.fitted.to_dense(), at) for m, at in zip(space.modes, placements, strict=True)
        ]
        sums = [multiply(self.values, fitted)]
        if not self._complete:
            doubled = [
                placed(m.doubled.to_dense(), at)
                for m, at in zip(space.modes, placements, strict=True)
            ]
            sums.append(multiply(self._weights, doubled))
        equations = Equations.of(space, *sums)
        coefficients, _ = equations.solve(totals.mean, totals.variance, self.values.dtype)
        core = space.to_core(coefficients.to(self.values.dtype))
        return multiply(core, [factor.mT for factor in fitted]) * self._scale + self._centre


def _of_fixed_shape(y: Tensor, shape: Sequence[int]) -> Tensor:
    """Make a trace fail on samples of another shape, for which its polynomials would be wrong."""
    for axis, size in enumerate(shape, -len(shape)):
        y = y.unflatten(axis, (size,))
    return y


def check_batch(y: Tensor, mask: Tensor | None, order: int) -> None:
    if y.is_complex():
        raise TypeError("y is complex; pass the real part, the imaginary part or the magnitude")
    if y.ndim < order:
        raise ValueError(
            f"y has {y.ndim} axes but blocks names {order} modes; pass (*batch, d1, ..., d{order})"
        )
    if mask is None:
        return
    pairs = zip(mask.shape[::-1], y.shape[::-1], strict=False)
    if mask.ndim > y.ndim or any(have != 1 and have != want for have, want in pairs):
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, which does not broadcast to y's "
            f"{tuple(y.shape)}; give one True (observed) or False (missing) per cell"
        )
