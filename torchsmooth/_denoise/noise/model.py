"""How cells scatter about their means, and the least-squares problem that follows from it.

    deviation of a cell = level * (product of its slices' scales) * sqrt(1 / weight + floor)

Divided by that standard deviation, a cell's noise follows Student's t, unless the cell is an
outlier.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.tiles import at_cells
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import PerCell, Resident


class Student(NamedTuple):
    """Fisher scoring for Student's t about a fit (Lange, Little and Taylor, 1989)."""

    width: float  # the degrees of freedom times the squared scale, in deviations
    gain: float  # makes the mean slope of the score function 1
    residuals: PerCell  # of that fit
    peaks: Tensor  # (n, modes) cells whose neighbours support them, and which stay as they are


@dataclass(frozen=True)
class NoiseModel:
    outliers: Tensor  # (n, modes)
    scales: Sequence[Tensor]
    level: float = 1.0
    floor: float = 0.0
    precisions: Sequence[Tensor] | None = None  # the slices' weights in a fit; None if all are 1
    student: Student | None = None

    @classmethod
    def even(cls, data: Resident) -> "NoiseModel":
        nowhere = torch.zeros(0, len(data.shape), dtype=torch.long, device=data.device)
        return cls(nowhere, [nowhere.new_ones(size, dtype=data.dtype) for size in data.shape])

    def floored(self, batch: Batch) -> Batch:
        """Return the batch with each weight w replaced by 1 / (1 / w + floor)."""
        return batch.reweighted(1 / (batch.cell_weights * self.floor + 1)) if self.floor else batch

    def scores(self, batch: Batch, residuals: Tensor, least: float = 1e-30) -> Tensor:
        """The residuals over their deviations, which are taken to be at least `least`."""
        scores = residuals / (at_cells(self.scales, batch.indices) * self.level).clamp_(min=least)
        weights = self.floored(batch).weights
        return scores if weights is None else scores.div_(weights.rsqrt())

    def working(self, data: Resident) -> Callable[[Batch], Batch]:
        """The map to working values, and to weights with the mean 1."""

        def weighted(batch: Batch) -> Batch:
            batch = self.floored(batch.without(self.outliers, data.shape))
            if self.precisions is None:
                return batch
            return batch.reweighted(at_cells(self.precisions, batch.indices))

        if not self.floor and self.precisions is None:
            return lambda batch: weighted(self._scored(batch, data.shape))
        weights = (weighted(batch).cell_weights for batch in data.sketch.batches())
        sums = [torch.stack([each.sum(), each.sign().sum()]) for each in weights]
        total, count = torch.stack(sums).sum(0).tolist()
        return lambda batch: weighted(self._scored(batch, data.shape)).reweighted(count / total)

    def _scored(self, batch: Batch, shape: Sequence[int]) -> Batch:
        if self.student is None:
            return batch
        width, gain, residuals_of, peaks = self.student
        residuals = residuals_of(batch)
        shares = gain / (1 + self.scores(batch, residuals).square_() / width)
        shares = shares.masked_fill_(batch.is_among(peaks, shape), 1)
        return batch._replace(values=batch.values.addcmul(residuals, shares - 1))
