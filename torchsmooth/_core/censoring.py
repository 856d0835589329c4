"""Cells that are known only to lie beyond a limit. Each follows a truncated normal distribution."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float

_FARTHEST = 5.0  # deviations from a centre to its limit; beyond, the chances have too few digits


def normal_chances(scores: Tensor) -> Tensor:
    return ((scores / math.sqrt(2)).erf() + 1) / 2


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
        scores = (2 * (below + chances * (above - below)) - 1).erfinv() * math.sqrt(2)
        values = centres + deviations * scores.clamp(-2 * _FARTHEST, 2 * _FARTHEST)
        return values.clamp(lows, highs).to(self.centres.dtype)


class Censored(NamedTuple):
    """`law` is on one of `SCALES`, and `means` in the data's own unit."""

    keys: Tensor  # each cell's place in memory order, rising
    shape: tuple[int, ...]
    means: Tensor
    law: Truncated
    scale: str

    def replaced(
        self, values: Tensor, indices: Sequence[Tensor], new: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """The values at these indices, with `new(numbers)` in those that are censored cells."""
        keys = indices[0]
        for index, size in zip(indices[1:], self.shape[1:], strict=True):
            keys = keys * size + index
        numbers = torch.searchsorted(self.keys, keys.contiguous()).clamp_(max=len(self.keys) - 1)
        return new(numbers).to(values.dtype).where(self.keys[numbers] == keys, values)

    def quantiles(self, numbers: Tensor, chances: Tensor | float) -> Tensor:
        return Truncated(*(x[numbers] for x in self.law)).quantiles(chances)
