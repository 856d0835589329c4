"""The values that each variable of a table can take."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Ranges(NamedTuple):
    """The limits of the variables. Each tensor has one number per slice of the mode."""

    mode: int
    lows: Tensor
    highs: Tensor
    is_whole: Tensor  # 1 or 0

    def clamped(self, values: Tensor, indices: Sequence[Tensor]) -> Tensor:
        index = indices[self.mode]
        return values.clamp(self.lows[index].to(values.dtype), self.highs[index].to(values.dtype))

    def on_scale(
        self, draws: Tensor, means: Tensor, chances: Tensor, indices: Sequence[Tensor]
    ) -> Tensor:
        """Round the draws of integer variables. Draw a binary variable so that it has its mean."""
        lows, highs, is_whole = (x[indices[self.mode]] for x in self[1:])
        draws = draws.round().where(is_whole > 0, draws)
        either = lows + (chances > highs - means)
        return either.where((is_whole > 0) & (highs - lows == 1), draws)
