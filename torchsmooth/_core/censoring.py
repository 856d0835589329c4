"""Cells that are known only to lie beyond a limit. Each follows a truncated normal distribution."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float

# The mean of a distribution lies at most this many standard deviations beyond its limits. Farther
# out, the tail probabilities have too few digits.
_FARTHEST = 5.0


def normal_chances(scores: Tensor) -> Tensor:
    return ((scores / math.sqrt(2)).erf() + 1) / 2


def normal_deviates(chances: Tensor) -> Tensor:
    return (2 * chances - 1).erfinv() * math.sqrt(2)


class Truncated(NamedTuple):
    """Normal distributions that are cut off at `lows` and `highs`."""

    centres: Tensor
    deviations: Tensor
    lows: Tensor
    highs: Tensor

    def quantiles(self, chances: Tensor | float) -> Tensor:
        wide = widest_float(self.centres.device)
        centres, deviations, lows, highs = (x.to(wide) for x in self)
        centres = centres.clamp(lows - _FARTHEST * deviations, highs + _FARTHEST * deviations)
        below = normal_chances((lows - centres) / deviations)
        above = normal_chances((highs - centres) / deviations)
        scores = normal_deviates(below + chances * (above - below))
        values = centres + deviations * scores.clamp(-2 * _FARTHEST, 2 * _FARTHEST)
        return values.clamp(lows, highs).to(self.centres.dtype)


class Censored(NamedTuple):
    """The censored cells. `law` is on one of `SCALES`, and `means` is in the data's own unit."""

    keys: Tensor  # the row-major index of each cell, in ascending order
    shape: tuple[int, ...]
    means: Tensor
    law: Truncated
    scale: str

    def replaced(
        self, values: Tensor, indices: Sequence[Tensor], new: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Return the values at these indices, with each censored cell's value taken from `new`.

        `new` is called with the cells' positions in `keys`.
        """
        keys = indices[0]
        for index, size in zip(indices[1:], self.shape[1:], strict=True):
            keys = keys * size + index
        numbers = torch.searchsorted(self.keys, keys.contiguous()).clamp_(max=len(self.keys) - 1)
        return new(numbers).to(values.dtype).where(self.keys[numbers] == keys, values)

    def quantiles(self, numbers: Tensor, chances: Tensor | float) -> Tensor:
        return Truncated(*(x[numbers] for x in self.law)).quantiles(chances)
