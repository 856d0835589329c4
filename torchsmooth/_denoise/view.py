"""Transform the data to the scale on which the families fit it, and their fits back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.surface import LinearRule, Part
from torchsmooth._core.terms import converted
from torchsmooth._denoise.noise.learning import NoiseLearner, Residuals
from torchsmooth._denoise.noise.model import NoiseModel
from torchsmooth._denoise.variables import SliceUnit
from torchsmooth._families.family import Model
from torchsmooth._likelihoods.likelihood import Likelihood
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.unit import Unit

# Float32 is twice as fast, and loses nothing once the noise has this share of the variance.
_NOISY, _MANY_CELLS = 3e-4, 1 << 14


@dataclass(frozen=True)
class View:
    """The cells on the likelihood's working scale.

    They were standardised by `outer`, then by the variables' `unit`, then by `plain.unit`.
    """

    plain: Resident  # with the outliers, and the user's own weights
    learner: NoiseLearner
    noise: NoiseModel
    outer: Unit
    unit: SliceUnit | None = None

    @property
    def likelihood(self) -> Likelihood:
        return self.learner.likelihood

    @property
    def likelihood_name(self) -> str:
        """Gaussian noise with outliers or a heavy tail is called robust."""
        is_robust = len(self.noise.outliers) or self.noise.student
        return (
            "robust" if is_robust and self.likelihood.name == "gaussian" else self.likelihood.name
        )

    @cached_property
    def for_least_squares(self) -> Callable[[Batch], Batch]:
        """The map from cells of `plain` to those of `data`."""
        return self.noise.working(self.plain)

    @cached_property
    def data(self) -> Resident:
        """The values and weights that the families fit."""
        data = self.plain.mapped(self.for_least_squares)
        data.is_weighted = self.plain.is_weighted or self.noise.precisions is not None
        is_noisy = self.noise.level**2 > _NOISY
        has_many_cells = self.plain.stored > _MANY_CELLS * self.plain.sensitivity
        return data.in_float32() if is_noisy and has_many_cells else data

    def updated(self, residuals: Residuals) -> "View":
        """The view with the noise that these residuals of `plain` show."""
        noise = self.learner.updated(self.plain, self.noise, residuals)
        return self if noise is self.noise else replace(self, noise=noise)

    @property
    def link(self) -> str:
        """The likelihood's link, or the identity if the variables have units of their own."""
        return "identity" if self.unit else self.likelihood.link

    def working(self, values: Tensor, indices: Sequence[Tensor]) -> Tensor:
        """Convert values from the unit of `data` to the likelihood's working unit."""
        values = self.plain.unit.restore(values.to(widest_float(values.device)))
        return self.outer.restore(self.unit.restored(values, indices) if self.unit else values)

    def deviations(self) -> list[Tensor]:
        """Return per-mode factors of an unseen cell's standard deviation, in the working unit."""
        scales = [each.to(widest_float(each.device)) for each in self.noise.scales]
        scales[0] = scales[0] * (self.noise.level * self.plain.unit.scale * self.outer.scale)
        if unit := self.unit:
            scales[unit.mode] = scales[unit.mode] * unit.scales
        return scales

    def part(self, model: Model, shares: Sequence[float]) -> Part:
        """Convert a model to the working unit, as one part of the blend."""
        terms = [converted(term, self.plain.dtype) for term in model.terms]
        if model.link != "identity":
            return Part(tuple(terms), model.link, tuple(shares), model.rule)
        terms = self.plain.unit.restore_terms(terms)
        terms = self.unit.restored_terms(terms) if self.unit else terms
        terms = self.outer.restore_terms(terms)
        if isinstance(rule := model.rule, LinearRule):
            rule = rule.to(self.plain.device, self.plain.dtype)
            rule = rule.scaled(0, self.plain.unit.scale * self.outer.scale)
            rule = rule.scaled(self.unit.mode, self.unit.scales) if self.unit else rule
        return Part(tuple(terms), shares=tuple(shares), rule=rule)
