"""Nearest-neighbour estimates of a matrix, after Li, Shah, Song and Yu.

Two rows are near if their difference varies little over the columns that both have. A cell is the
mean, over the nearest rows that have its column, of their value plus their mean difference.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float

_LEAST_OVERLAP = 2  # columns; fewer give no variance
_TUNED_COLUMNS = 256  # on which the counts of neighbours are compared
_CHUNK_VALUES = 1 << 22


class NearestRows:
    def __init__(self, values: Tensor, seen: Tensor) -> None:
        """`values` is 0 where `seen` is."""
        self._values = values
        self._seen = seen
        x = values.to(widest_float(values.device))
        w = seen.to(widest_float(values.device))
        overlaps = w @ w.T
        sums = x @ w.T
        squares = x.square() @ w.T
        shifts = (sums - sums.T) / overlaps.clamp(min=1)
        scatter = squares + squares.T - 2 * x @ x.T - overlaps * shifts.square()
        variances = (scatter / (overlaps - 1)).masked_fill(overlaps < _LEAST_OVERLAP, math.inf)
        variances, self._nearest = variances.fill_diagonal_(-math.inf).sort(stable=True)
        self._usable = (variances < math.inf).to(values.dtype)
        self._shifts = shifts.gather(1, self._nearest).to(values.dtype)

    def errors(self, counts: Sequence[int]) -> list[float]:
        """For each count, the mean squared error with every cell left out of its own estimate."""
        columns = slice(None, None, math.ceil(self._values.shape[1] / _TUNED_COLUMNS))
        values = self._values[:, columns]
        seen = self._seen[:, columns]
        residuals = (self._estimates(columns, count, 1) - values for count in counts)
        return torch.stack([(m.square() * seen).sum() / seen.sum() for m in residuals]).tolist()

    def estimates(self, count: int) -> Tensor:
        return self._estimates(slice(None), count, 0)

    def _estimates(self, columns: slice, count: int, first: int) -> Tensor:
        """Estimate the columns from `count` neighbours. A cell with none gets its row's mean."""
        values = self._values[:, columns]
        seen = self._seen[:, columns]
        parts = []
        means = self._values.sum(1, keepdim=True) / self._seen.sum(1, keepdim=True).clamp(min=1)
        size = max(1, _CHUNK_VALUES // values.numel())
        for rows in (slice(start, start + size) for start in range(0, len(values), size)):
            nearest = self._nearest[rows, first:]
            taken = seen[nearest] * self._usable[rows, first:, None]
            taken *= (taken > 0).cumsum(1) <= count
            sums = (taken * (values[nearest] + self._shifts[rows, first:, None])).sum(1)
            parts.append((sums / taken.sum(1)).where(taken.any(1), means[rows]))
        return torch.cat(parts)
