"""Learn a `NoiseModel` from the residuals of a fit. The race repeats this as its fits improve."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchsmooth._core.chunks import rows_where
from torchsmooth._denoise.noise.model import NoiseModel, Student
from torchsmooth._denoise.noise.outliers import NEAREST_OUTLIER, FarCells, far_cells
from torchsmooth._denoise.noise.residuals import (
    slice_scales,
    student_fit,
    unevenness,
    variance_floor,
)
from torchsmooth._denoise.variables import in_varying_slices
from torchsmooth._families.means import index_means
from torchsmooth._likelihoods.likelihood import Likelihood
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import PerCell, Resident, Sample

_SAMPLED_CELLS = 1 << 17  # they give a cube of 500 indices its noise per slice to 5%
_SCREENINGS = 2  # the first removes gross outliers, which mask the milder ones
# A residual below this share of the values' spread is an error of the fit, and never an outlier.
_SLIGHTEST = 0.03
_NEARLY_EXACT = 0.005  # of the values' deviation; no slice is trusted to be more precise
_UNEVEN = 0.12  # the deviation of log noise levels below which weights would gain under 3%
# With Student's t noise, least squares loses little efficiency at the first number of degrees of
# freedom, and half at the second.
_LIGHT_TAIL, _HEAVY_TAIL = 6.0, 3.5
_FLEXIBLE = 0.2  # parameters per cell, from which a tail is the fit's own error more than noise
# A fit's heavy tail is discounted if its error exceeds the best fit's by this share.
_TAIL_EXCESS = 0.05
_SCALES_EXCESS = 0.4  # Its noise levels per slice are discounted from this share on.
_TAIL_CELLS = 100  # With this many cells, the estimated weight of the tail is shrunk by half.


class Residuals(NamedTuple):
    """The residuals of one fit, with measures of how well they represent the noise."""

    at: PerCell  # each as if the fit had not seen that cell
    leverage: float  # its parameters per cell
    excess: float  # the share by which its held-out errors are above the best candidate's
    is_atypical: PerCell | None  # cells that it had to predict inside a held-out box


@dataclass(frozen=True)
class NoiseLearner:
    """What is known of the noise beforehand."""

    likelihood: Likelihood
    screens: bool  # whether cells may be outliers, or in a heavy tail
    ordered: Collection[int]
    seed: int
    is_graded: bool = False  # on a rating scale, the noise follows the mean and not the slice
    is_measured: PerCell | None = None  # False for structural zeros, which have no noise
    is_discrete: bool = False  # many equal values make all the others look like a heavy tail
    variables: int | None = None  # the mode whose slices were standardised

    def screened(self, data: Resident) -> NoiseModel:
        """Return a first noise model, in which all cells far from the means are outliers.

        A gross outlier would ruin a flexible fit, so this comes before any.
        """
        noise = NoiseModel.even(data)
        if data.is_weighted and not self.likelihood.has_trials:
            noise = replace(noise, floor=1 / float(data.overview.weights.median()))
        for _ in range(_SCREENINGS if self.screens else 0):
            means = index_means(data.mapped(noise.working(data)), rounds=1)
            residuals = partial(Batch.residuals, terms=means.terms)
            kept = _without(self._sample(data, residuals), noise.outliers, data)
            noise = _with_scales(noise, kept, data)
            far = self._far_cells(data, residuals, noise)
            noise = data.agreed(replace(noise, outliers=far.outliers))
            if not len(noise.outliers):
                break
        return noise

    def updated(self, data: Resident, noise: NoiseModel, fit: Residuals) -> NoiseModel:
        """Return the noise model as estimated again from the residuals of `fit`."""
        residuals = fit.at
        if self.likelihood.least_noise is None or not data.holds_every_cell:
            return noise
        sample = self._sample(data, residuals, fit.is_atypical)
        kept = _without(sample, noise.outliers, data)
        floor = variance_floor(kept) if data.is_weighted else 0.0
        noise = replace(noise, floor=floor, student=None)
        noise = _with_scales(noise, kept, data)
        far = FarCells(noise.outliers, noise.outliers)
        if self.screens:
            scores = noise.scores(sample.batch, sample.values, self._least(data))
            far = self._far_cells(data, residuals, noise, scores)
        # The part of the error that a better fit avoids is not noise.
        noise = replace(noise, outliers=far.outliers, level=noise.level / (1 + fit.excess))
        tail = self._tail(noise, _without(sample, far.outliers, data), fit)
        noise = replace(noise, precisions=self._precisions(noise, fit))
        noise, tail, peaks = data.agreed((noise, tail, far.peaks))
        return replace(noise, student=None if tail is None else Student(*tail, residuals, peaks))

    def _precisions(self, noise: NoiseModel, fit: Residuals) -> list[Tensor] | None:
        """Each mode's inverse squared scales, shrunk to 1 as the mode's unevenness fades."""
        logs = [
            (each * noise.level).square().add(_NEARLY_EXACT**2).log() / 2 for each in noise.scales
        ]
        spreads = unevenness([each.exp() for each in logs])
        powers = [1 - (_UNEVEN / max(spread, _UNEVEN)) ** 2 for spread in spreads]
        follows_mean = self.is_graded or self.is_measured
        for mode in set(range(len(powers))) - {self.variables}:
            # Large residuals along an ordered mode may be fast signal, which needs its full weight.
            if follows_mean or mode in self.ordered:
                powers[mode] = 0
            powers[mode] *= _ramp(fit.excess, 2 * _SCALES_EXCESS, _SCALES_EXCESS)
        if not any(powers):
            return None
        pairs = zip(logs, powers, strict=True)
        return [((each - each.mean()) * (-2 * power)).exp() for each, power in pairs]

    def _tail(
        self, noise: NoiseModel, residuals: Sample, fit: Residuals
    ) -> tuple[float, float] | None:
        """The width and the gain of `Student`, or None for normal noise."""
        is_continuous = self.likelihood.has_units and not self.is_measured
        if not (self.screens and is_continuous and len(residuals.values)):
            return None
        scores = noise.scores(residuals.batch, residuals.values)
        freedom, scale = student_fit(scores)
        credibility = 1.0
        if not self.likelihood.is_robust:
            if self.is_discrete or self.variables is not None:  # Variables differ in their tails.
                return None
            heaviness = len(scores) / (len(scores) + _TAIL_CELLS) / freedom
            credibility = _ramp(heaviness, 1 / _LIGHT_TAIL, 1 / _HEAVY_TAIL)
            # A tail may also be structure that the fit has missed. It then differs between slices,
            # or comes of a fit that is too flexible, or another fit does better.
            credibility *= _ramp(max(unevenness(noise.scales)), 1.5 * _UNEVEN, _UNEVEN / 2)
            credibility *= _ramp(fit.leverage, 2 * _FLEXIBLE, _FLEXIBLE)
            credibility *= _ramp(fit.excess, 3 * _TAIL_EXCESS, _TAIL_EXCESS)
        if not credibility:
            return None
        width = freedom * scale**2 / credibility
        squares = scores.square() / width
        slope = float(((1 - squares) / (1 + squares).square()).mean())
        return width, 1 / max(slope, 1 / 4)  # which is the slope for Cauchy noise

    def _far_cells(
        self, data: Resident, residuals: PerCell, noise: NoiseModel, sampled: Tensor | None = None
    ) -> FarCells:
        least = self._least(data)
        far = far_cells(data, lambda b: noise.scores(b, residuals(b), least), self.ordered, sampled)
        if self.variables is None:
            return far
        return far._replace(outliers=in_varying_slices(far.outliers, data, self.variables))

    def _least(self, data: Resident) -> float:
        """The least deviation by which a cell is judged."""
        values = data.overview.values
        if self.is_measured:
            values = values[self.is_measured(data.overview.batch)]
        spread = float((values - values.median()).abs_().median())
        known = (self.likelihood.least_noise or 0) / data.unit.scale
        return max(1e-15, known, _SLIGHTEST * spread / NEAREST_OUTLIER)

    def _sample(self, data: Resident, residuals: PerCell, skipped: PerCell | None = None) -> Sample:
        """The residuals of measured cells."""

        def change(batch: Batch) -> Batch:
            kept = batch.reweighted(self.is_measured(batch)) if self.is_measured else batch
            kept = kept.reweighted(~skipped(batch)) if skipped else kept
            return kept._replace(values=residuals(batch))

        cells = data.reliable().mapped(change)
        cells.count = data.count  # near enough for a sample's size, and it saves a pass
        return cells.sample(_SAMPLED_CELLS, self.seed)


def _without(sample: Sample, cells: Tensor, data: Resident) -> Sample:
    if not len(cells):
        return sample
    return Sample(*rows_where(~sample.batch.is_among(cells, data.shape), *sample))


def _with_scales(noise: NoiseModel, residuals: Sample, data: Resident) -> NoiseModel:
    floored = residuals._replace(weights=noise.floored(residuals.batch).cell_weights)
    scales, level = slice_scales(floored, data)
    return replace(noise, scales=scales, level=level)


def _ramp(x: float, at_zero: float, at_one: float) -> float:
    return min(1.0, max(0.0, (x - at_zero) / (at_one - at_zero)))
