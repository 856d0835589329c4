"""The values that each variable of a table can take."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Ranges(NamedTuple):
    """Each tensor has a number for each slice of the mode."""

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
        """Whole numbers are rounded. A variable of two values takes the higher as its mean says."""
        lows, highs, is_whole = (x[indices[self.mode]] for x in self[1:])
        draws = draws.round().where(is_whole > 0, draws)
        either = lows + (chances > highs - means)
        return either.where((is_whole > 0) & (highs - lows == 1), draws)
