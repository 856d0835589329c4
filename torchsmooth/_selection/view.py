"""How the data is shown to the families, and how their fits are taken back."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchsmooth._core.runtime import widest_float
from torchsmooth._core.surface import Part
from torchsmooth._core.terms import merged
from torchsmooth._likelihoods.likelihood import Likelihood
from torchsmooth._models.family import Model
from torchsmooth._selection.scales import SliceUnit, at_cells
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.unit import Unit


@dataclass(frozen=True)
class View:
    """`data` holds the likelihood's working values, without the outliers and weighted by noise.

    They were standardised by `outer`, then by each of `units` in turn, then by `data.unit`.
    """

    data: Resident
    likelihood: Likelihood
    outliers: Tensor  # (n, order) indices
    outer: Unit
    units: Sequence[SliceUnit]
    noise: Sequence[Tensor] | None  # per mode, what the weights were divided by the square of

    def working(self, values: Tensor, indices: Sequence[Tensor]) -> Tensor:
        """From values as `data` has them, to the likelihood's working unit."""
        values = self.data.unit.restore(values.to(widest_float(values.device)))
        for unit in reversed(self.units):
            values = unit.restored(values, indices)
        return self.outer.restore(values)

    def given_weights(self, weights: Tensor, indices: Sequence[Tensor]) -> Tensor:
        """From weights as `data` has them, to the user's, up to a factor."""
        return weights if self.noise is None else weights * at_cells(self.noise, indices) ** 2

    def part(self, model: Model, shares: Sequence[float]) -> Part:
        """A model in the working unit."""
        if model.link != "identity":
            return Part(tuple(model.terms), model.link, tuple(shares))
        terms = list(self.data.in_own_unit(model.terms))
        for unit in reversed(self.units):
            terms = unit.restored_terms(terms)
        offset = [self.data.constant(self.outer.centre)] if self.outer.centre else []
        terms = merged([*(term.scaled(self.outer.scale) for term in terms), *offset])
        return Part(tuple(terms), shares=tuple(shares))
