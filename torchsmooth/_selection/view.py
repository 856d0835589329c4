"""How the data is shown to the families, and how their fits are taken back."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float
from torchsmooth._core.surface import Bounds, Part
from torchsmooth._core.terms import converted
from torchsmooth._core.tiles import at_cells
from torchsmooth._likelihoods.likelihood import Likelihood
from torchsmooth._models.family import Model
from torchsmooth._selection.scales import SliceUnit
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.unit import Unit


@dataclass(frozen=True)
class View:
    """`data` holds the likelihood's working values, without the outliers and weighted by noise.

    They were standardised by `outer`, then by each of `units` in turn, then by `data.unit`.
    """

    data: Resident
    dtype: torch.dtype  # of the result; `data` may be narrower
    likelihood: Likelihood
    bounds: Bounds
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

    def slice_scales(self, dtype: torch.dtype) -> list[Tensor]:
        """Per mode, the noise of each slice in the working unit, up to a factor."""
        ones = (self.data.values.new_ones(size) for size in self.data.shape)
        scales = [each.to(dtype) for each in self.noise or ones]
        for unit in self.units:
            scales[unit.mode] = scales[unit.mode] * unit.scales
        return scales

    def part(self, model: Model, shares: Sequence[float]) -> Part:
        """A model in the working unit."""
        terms = [converted(term, self.dtype) for term in model.terms]
        if model.link != "identity":
            return Part(tuple(terms), model.link, tuple(shares))
        terms = self.data.unit.restore_terms(terms)
        for unit in reversed(self.units):
            terms = unit.restored_terms(terms)
        return Part(tuple(self.outer.restore_terms(terms)), shares=tuple(shares))
