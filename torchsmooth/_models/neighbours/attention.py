"""A cell as a softmax average over other rows (Li, Shah, Song and Yu), with a learned distance.

Each neighbour's value is first shifted by what a Gaussian says of the two rows' difference. Every
target column has its own distance: a weight for each other column's gap, and a charge where the
neighbour lacks that column. No step mixes two queries or branches on a value.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._models.neighbours.gaussian import left_out_means

PAIR_CELLS = 1 << 20  # queries times neighbours times columns, in one step
_NEAR = 0.1  # deviations, within which two values count as the same setting
_NEVER = 1e4  # the distance of a row that cannot help


class Rows(NamedTuple):
    """(..., columns), standardised."""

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
    weights: Tensor  # (4, columns, targets): of a gap, a mismatch, a gap to a guess, and a lack
    linear: Tensor  # (targets,) of the gap between the Gaussian's means
    shifts: Tensor  # (targets,) the share of that gap by which a neighbour's value is shifted
    fallback: Tensor  # (targets,) the distance at which the Gaussian's own mean stands


class Attention:
    """The softmax average for some queries, and its gradient in the metric.

    `others` is (neighbours, columns), or has its own for each query; `barred` marks pairs.
    Tensors are held as (columns, queries, neighbours), which makes one large matrix product.
    """

    def __init__(
        self, metric: Metric, queries: Rows, others: Rows, barred: Tensor | None = None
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
        scores = scores if barred is None else scores.add(barred, alpha=-_NEVER)
        self._shares = scores.softmax(2)
        self._votes = others.values.addcmul(self._offsets, metric.shifts[:, None, None])
        log_total = scores.amax(2) - self._shares.amax(2).log()
        self._trust = (log_total + metric.fallback[:, None]).sigmoid()  # in all neighbours
        self._linear = linear[..., 0]
        self._means = self._linear.lerp((self._shares * self._votes).sum(2), self._trust)

    @property
    def estimates(self) -> Tensor:
        """(queries, columns)"""
        return self._means.T

    def gradients(self, slopes: Tensor) -> Metric:
        """Those of an objective whose slopes in the estimates are given."""
        slopes = slopes.T
        pulls = self._shares * (slopes * self._trust)[..., None]
        in_distances = (self._means[..., None] - self._votes).mul_(pulls).flatten(1)
        return Metric(
            (self._features @ in_distances.T).view(-1, len(slopes), len(slopes)),
            torch.linalg.vecdot(in_distances, self._offset_sizes.flatten(1)),
            torch.linalg.vecdot(pulls.flatten(1), self._offsets.flatten(1)),
            (slopes * (1 - self._trust) * (self._means - self._linear)).sum(1),
        )


def _by_column(x: Tensor) -> Tensor:
    """Contiguous, since a broadcast over strided rows is several times slower."""
    return (x.movedim(-1, 0) if x.ndim == 3 else x.T[:, None]).contiguous()


def predicted(metric: Metric, queries: Rows, others: Rows, barred: Tensor | None = None) -> Tensor:
    return Attention(metric, queries, others, barred).estimates
