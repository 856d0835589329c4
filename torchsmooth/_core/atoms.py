"""A floor or a ceiling that many values have exactly, as in a hurdle model (Cragg, 1971).

The log odds of an end are linear in the logarithm of the estimate's distance from it. A cell that
is at neither end has the mean that leaves the estimate unbiased.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.ranges import variable_numbers

_NEAREST = 0.01  # of the usual distance; an estimate at the very end is not certain to be right
_LEAST_INSIDE = 1e-3  # A cell keeps this chance of being at neither end.


class Atoms(NamedTuple):
    """Each tensor is (2, variables), for the floor and the ceiling."""

    mode: int | None  # of the variables
    ends: Tensor
    distances: Tensor  # of the variable's mean
    intercepts: Tensor  # minus infinity where the values have no such end
    slopes: Tensor

    def nearness(self, means: Tensor, indices: Sequence[Tensor]) -> Tensor:
        """Return minus the log distance of each mean from each end, which is 0 for a usual one."""
        ends, usual = (x[:, variable_numbers(indices, self.mode)] for x in self[1:3])
        return -(torch.stack([means - ends[0], ends[1] - means]).relu() / usual + _NEAREST).log()

    def split(self, means: Tensor, indices: Sequence[Tensor]) -> "Hurdle":
        numbers = variable_numbers(indices, self.mode)
        ends, _, intercepts, slopes = (x[:, numbers].to(means.dtype) for x in self[1:])
        chances = (intercepts + slopes * self.nearness(means, indices).to(means.dtype)).sigmoid()
        chances = chances / (chances.sum(0) + _LEAST_INSIDE).clamp(min=1)
        inner = means + (chances * (means - ends)).sum(0) / (1 - chances.sum(0))
        is_end = intercepts.isfinite()
        inner = inner.maximum(ends[0]).where(is_end[0], inner)
        return Hurdle(ends, chances, inner.minimum(ends[1]).where(is_end[1], inner))


class Hurdle(NamedTuple):
    """For some cells: the (2, ...) ends and their chances, and the mean between the ends."""

    ends: Tensor
    chances: Tensor
    inner: Tensor

    def tails(self, tail: float) -> Tensor:
        """Return the chances below and above an interval that may miss `tail` on each side.

        No value is lost beyond an end that is likelier than that, so the other side gets both.
        """
        reaches = (self.chances > tail).to(self.chances.dtype)
        return tail * (1 + reaches.flip(0) * (1 - reaches))

    def inner_chances(self, chances: Tensor | float) -> Tensor:
        """Convert cumulative chances to those among the values between the ends."""
        return ((chances - self.chances[0]) / (1 - self.chances.sum(0))).clamp(0, 1)

    def with_ends(self, values: Tensor, chances: Tensor | float) -> Tensor:
        """Put an end in place of each quantile whose cumulative chance falls on it."""
        values = self.ends[0].where(chances < self.chances[0], values)
        return self.ends[1].where(chances > 1 - self.chances[1], values)

    def variances(self, means: Tensor, inside: Tensor) -> Tensor:
        """Return the whole variances, given those between the ends."""
        of_ends = (self.chances * (self.ends - means).to(inside.dtype).square()).sum(0)
        shifts = (self.inner - means).to(inside.dtype)
        return of_ends + (1 - self.chances.sum(0)) * (inside + shifts.square())
