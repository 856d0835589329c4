"""The distribution of observations, and of the signal, around an estimate.

A cell's error is its standard deviation, up to a constant (its *size*), times a standardised
residual (its *score*). The size is the product of one factor per slice and a function of the
estimated value. The scores have the empirical quantiles of held-out cells, separately for each
pattern of missing cells.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Protocol

import torch
from torch import Tensor

from torchsmooth._core.atoms import Atoms, Hurdle
from torchsmooth._core.caching import cached_property
from torchsmooth._core.censoring import normal_chances, normal_deviates
from torchsmooth._core.dependence import Dependence, Draw
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.surface import Region
from torchsmooth._core.tiles import at_cells

SCALES = ("plain", "root", "log", "binary")
WIDEST = 4.0  # Quantiles are stored at evenly spaced normal deviates, from -WIDEST to WIDEST.
STEPS = 161
# At least this share of the variance of held-out residuals is taken to be noise. The rest may be
# the fit's own error.
_LEAST_NOISE = 0.25


def on_scale(values: Tensor, scale: str) -> Tensor:
    """Transform values to the scale on which errors are measured."""
    if scale == "log":
        return values.clamp(min=torch.finfo(values.dtype).tiny).log()
    return values.clamp(min=0).sqrt() if scale == "root" else values


def off_scale(x: Tensor, scale: str) -> Tensor:
    if scale == "root":
        return x.clamp_(min=0).square_()
    return x.exp_() if scale == "log" else x.clamp_(0, 1) if scale == "binary" else x


def on_curves(curves: Tensor, knots: Tensor, x: Tensor, rows: Tensor) -> Tensor:
    """Interpolate each x linearly on its row of `curves`, which are constant beyond the knots."""
    right = torch.searchsorted(knots, x.contiguous()).clamp_(1, len(knots) - 1)
    along = ((x - knots[right - 1]) / (knots[right] - knots[right - 1])).nan_to_num_(0.0)
    return curves[rows, right - 1].lerp(curves[rows, right], along.clamp_(0, 1))


class ErrorLaw(Protocol):
    """A model of the errors in one pattern of gaps. Its results have the tensor's shape."""

    def deviations(self) -> Tensor:
        """Return the errors' standard deviations, up to a factor per slice."""

    def scores(self, draw: Draw) -> Tensor:
        """Draw standard normal errors for all cells jointly."""


@dataclass(frozen=True)
class Spread:
    """The error model of an estimate. Tables have one row per region, numbered as in `Surface`."""

    scale: str
    # No interval can be expected to cover this share of the cells, which are outliers.
    outlier_share: float
    slices: tuple[Tensor, ...]  # per mode, the scale of each index
    leverages: tuple[Tensor, ...]  # per mode, each index's share of the signal's variance
    knots: Tensor
    curves: Tensor  # (regions, knots): log size as a function of the estimated value
    quantiles: Tensor  # (regions, STEPS) of the scores
    # These (regions, 2) standard deviations are those of the scores, and of the signal's error in
    # the same unit.
    deviations: Tensor
    dependence: Dependence
    # These are the gaps along time. Sizes grow as a power of the depth into a gap, with one
    # exponent per region.
    horizon: tuple[Region, tuple[float, ...]] | None = None
    # If a model gives the errors in these gaps, sizes grow as a power of its standard deviations
    # instead.
    law: tuple[ErrorLaw, tuple[float, ...]] | None = None
    # In slices that a fit was extended to, each cell's size has this further factor.
    factors: Tensor | None = None
    # If many values lie at a floor or a ceiling, all of the above is of the other values.
    atoms: Atoms | None = None
    # Scores that are pooled over variables ignore where one's whole numbers lie, so its intervals
    # must be rounded as its draws are.
    is_pooled: bool = False
    # What a share of trials will be depends on their number, so intervals and draws are of the
    # chance. The signal's deviations are then those of its log odds.
    is_chance: bool = False

    @cached_property
    def _law_deviations(self) -> Tensor:
        assert self.law is not None
        return self.law[0].deviations()

    def interval(
        self, means: Tensor, indices: Sequence[Tensor], regions: Tensor, level: float, of: str
    ) -> tuple[Tensor, Tensor]:
        if of == "observation" and self.scale == "binary":
            return (means >= level).to(means.dtype), (means > 1 - level).to(means.dtype)
        if of == "signal":
            deviations = self._signal_deviations(means, indices, regions)
            high = deviations * NormalDist().inv_cdf((1 + level) / 2)
            low, high = (self._moved(means, end) for end in (-high, high))
        else:
            level = min(level / (1 - self.outlier_share), (1 + level) / 2)
            hurdle, quantile = self._quantile_function(means, indices, regions)
            tail = (1 - level) / 2
            deviates = means.new_full((2, 1), NormalDist().inv_cdf(tail))
            deviates = normal_deviates(hurdle.tails(tail)) if hurdle else deviates
            low = quantile(deviates[0])
            high = quantile(-deviates[1])
        return low.minimum(means), high.maximum(means)

    def _moved(self, means: Tensor, steps: Tensor) -> Tensor:
        """Add steps of the signal's error, on their own scale."""
        if self.is_chance:
            return (means.logit() + steps).sigmoid()
        return off_scale(on_scale(means, self.scale) + steps, self.scale)

    def _signal_deviations(
        self, means: Tensor, indices: Sequence[Tensor], regions: Tensor
    ) -> Tensor:
        sizes = 1.0 if self.is_chance else self._inside(means, indices, regions)[2]
        pairs = zip(self.leverages, indices, strict=True)
        leverage = sum((each[index] for each, index in pairs), start=means.new_zeros(()))
        variance = self.deviations[regions, 1].square() * leverage.where(regions == 0, 1)
        return sizes * variance.sqrt()

    def quantile_function(
        self, means: Tensor, indices: Sequence[Tensor], regions: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Return the function that maps each cell's standard normal score to an observation."""
        if self.is_chance:
            deviations = self._signal_deviations(means, indices, regions)
            return lambda z: self._moved(means, deviations * z)
        if self.scale == "binary":
            return lambda z: ((z / math.sqrt(2)).erf() < 2 * means - 1).to(means.dtype)
        _, quantile = self._quantile_function(means, indices, regions)

        def observe(z: Tensor) -> Tensor:
            values = quantile(z.clamp(-WIDEST, WIDEST))
            return values.round_() if self.scale == "root" else values

        return observe

    def _quantile_function(
        self, means: Tensor, indices: Sequence[Tensor], regions: Tensor
    ) -> tuple[Hurdle | None, Callable[[Tensor], Tensor]]:
        hurdle, centres, sizes = self._inside(means, indices, regions)
        deviates = torch.linspace(-WIDEST, WIDEST, STEPS, dtype=means.dtype, device=means.device)

        def inside(z: Tensor) -> Tensor:
            # Beyond the table, the scores grow as a normal tail would.
            scores = on_curves(self.quantiles, deviates, z, regions) * (z.abs() / WIDEST).clamp(
                min=1
            )
            return off_scale(centres.addcmul(sizes, scores), self.scale)

        def with_ends(z: Tensor) -> Tensor:
            assert hurdle is not None
            chances = normal_chances(z)
            inner = normal_deviates(hurdle.inner_chances(chances))
            return hurdle.with_ends(inside(inner.clamp(-WIDEST, WIDEST)), chances)

        return hurdle, with_ends if hurdle else inside

    def _inside(
        self, means: Tensor, indices: Sequence[Tensor], regions: Tensor
    ) -> tuple[Hurdle | None, Tensor, Tensor]:
        """Return the cells' hurdle, and the centres and sizes of their values between the ends."""
        hurdle = self.atoms.split(means, indices) if self.atoms else None
        centres = on_scale(hurdle.inner if hurdle else means, self.scale)
        return hurdle, centres, self._sizes(centres, indices, regions)

    def variances(self, means: Tensor, indices: Sequence[Tensor]) -> Tensor:
        """Return the variances of the noise, in the data's own unit."""
        if self.scale == "binary":
            return means * (1 - means)
        hurdle, _, sizes = self._inside(means, indices, indices[0].new_zeros(()))
        inner = hurdle.inner if hurdle else means
        total, signal = self.deviations[0].square()
        sizes = sizes.to(widest_float(means.device))  # or the squares might overflow
        squares = sizes.square() * (total - signal).maximum(_LEAST_NOISE * total)
        if self.scale == "log":
            squares = squares.expm1() * inner.to(squares.dtype).square()
        if self.scale == "root":
            squares = squares * (4 * inner + squares)
        return hurdle.variances(means, squares) if hurdle else squares

    def _sizes(self, centres: Tensor, indices: Sequence[Tensor], regions: Tensor) -> Tensor:
        curve = on_curves(self.curves, self.knots, centres, regions)
        sizes = at_cells(self.slices, indices) * curve.exp()
        if self.factors is not None:
            sizes = sizes * self.factors[*indices]
        if self.law:
            exponents = sizes.new_tensor(self.law[1])[regions]
            return sizes * self._law_deviations[*indices].to(sizes.dtype) ** exponents
        if self.horizon is None or not regions.ndim:  # a scalar region asks for the noise alone
            return sizes
        outages, powers = self.horizon
        return sizes * outages.depths(indices).to(sizes.dtype) ** sizes.new_tensor(powers)[regions]
