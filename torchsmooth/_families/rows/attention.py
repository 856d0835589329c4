"""A cell as a softmax average over other rows (Li, Shah, Song and Yu), with a learned distance.

Each neighbour's value is first shifted by the two rows' difference in their Gaussian conditional
means. Every target column has its own distance, with a weight for the difference in each other
column, and a penalty where the neighbour lacks that column. No step mixes two queries or branches
on a value.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._families.rows.gaussian import left_out_means

PAIR_CELLS = 1 << 20  # queries times neighbours times columns, in one step
_NEAR = 0.1  # deviations, within which two values count as the same setting
_NEVER = 1e4  # the distance of a row that cannot help


class Rows(NamedTuple):
    """Standardised rows. Each tensor is (..., columns)."""

    values: Tensor  # in the gaps, a guess
    seen: Tensor
    linear: Tensor  # the Gaussian's mean, given the row's other cells

    @classmethod
    def of(cls, values: Tensor, seen: Tensor, covariance: Tensor) -> "Rows":
        linear = left_out_means(covariance, values, seen)
        return cls(linear.lerp(values, seen), seen, linear)

    def at(self, chosen: Tensor | slice) -> "Rows":
        return Rows(*(x[chosen] for x in self))


class Metric(NamedTuple):
    # The (4, columns, targets) weights of an absolute difference, a mismatch, a difference from an
    # imputed value, and a missing value.
    weights: Tensor
    linear: Tensor  # (targets,) the weight of the difference between the Gaussian's means
    shifts: Tensor  # (targets,) the share of that difference that shifts a neighbour's value
    fallback: Tensor  # (targets,) the distance at which the Gaussian's own mean stands


class Attention:
    """The softmax average for some queries, and its gradient in the metric.

    `others` is (neighbours, columns), or has its own for each query; `shares` weighs the pairs.
    Tensors are held as (columns, queries, neighbours), which makes one large matrix product.
    """

    def __init__(
        self, metric: Metric, queries: Rows, others: Rows, shares: Tensor | None = None
    ) -> None:
        values, seen, linear = (x.T.contiguous()[..., None] for x in queries)
        others = Rows(*(_by_column(x) for x in others))
        gaps = (values - others.values).abs() * seen
        known = gaps * others.seen
        lacks = 1 - others.seen
        features = torch.cat([known, known / (known + _NEAR), gaps - known, seen * lacks])
        self._features = features.flatten(1)
        self._offsets = linear - others.linear
        self._offset_sizes = self._offsets.abs()
        scores = (-metric.weights.flatten(0, 1).T @ self._features).view(gaps.shape)
        scores = scores.addcmul(self._offset_sizes, -metric.linear[:, None, None])
        scores = scores + 1 - others.seen.clamp(min=1 / _NEVER).reciprocal()
        scores = scores if shares is None else scores + shares.log().clamp_(min=-_NEVER)
        self._shares = scores.softmax(2)
        self._shifted_values = others.values.addcmul(self._offsets, metric.shifts[:, None, None])
        log_total = scores.amax(2) - self._shares.amax(2).log()
        # the total weight of the neighbours
        self._neighbour_weight = (log_total + metric.fallback[:, None]).sigmoid()
        self._linear = linear[..., 0]
        self._means = self._linear.lerp(
            (self._shares * self._shifted_values).sum(2), self._neighbour_weight
        )

    @property
    def estimates(self) -> Tensor:
        """The (queries, columns) softmax averages."""
        return self._means.T

    def gradients(self, slopes: Tensor) -> Metric:
        """Return an objective's gradients in the metric, given its slopes in the estimates."""
        slopes = slopes.T
        in_values = self._shares * (slopes * self._neighbour_weight)[..., None]
        in_distances = (self._means[..., None] - self._shifted_values).mul_(in_values).flatten(1)
        return Metric(
            (self._features @ in_distances.T).view(-1, len(slopes), len(slopes)),
            torch.linalg.vecdot(in_distances, self._offset_sizes.flatten(1)),
            torch.linalg.vecdot(in_values.flatten(1), self._offsets.flatten(1)),
            (slopes * (1 - self._neighbour_weight) * (self._means - self._linear)).sum(1),
        )


def _by_column(x: Tensor) -> Tensor:
    """Copy with the columns first, since a broadcast over strided rows is several times slower."""
    return (x.movedim(-1, 0) if x.ndim == 3 else x.T[:, None]).contiguous()


def predicted(metric: Metric, queries: Rows, others: Rows, shares: Tensor | None = None) -> Tensor:
    return Attention(metric, queries, others, shares).estimates
