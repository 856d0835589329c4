"""The values that each variable of a table can take."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


def variable_numbers(indices: Sequence[Tensor], mode: int | None) -> Tensor:
    """Return each cell's variable. Without a mode of variables, all cells are of the first."""
    return indices[0].new_zeros([1] * indices[0].ndim) if mode is None else indices[mode]


class Ranges(NamedTuple):
    """The limits of the variables. Each tensor has one number per slice of the mode."""

    mode: int | None  # None if all cells are of one variable
    lows: Tensor
    highs: Tensor
    is_whole: Tensor  # 1 or 0

    def clamped(self, values: Tensor, indices: Sequence[Tensor]) -> Tensor:
        index = variable_numbers(indices, self.mode)
        return values.clamp(self.lows[index].to(values.dtype), self.highs[index].to(values.dtype))

    def rounded(self, values: Tensor, indices: Sequence[Tensor]) -> Tensor:
        return values.round().where(self.is_whole[variable_numbers(indices, self.mode)] > 0, values)

    def on_scale(
        self, draws: Tensor, means: Tensor, chances: Tensor, indices: Sequence[Tensor]
    ) -> Tensor:
        """Round the draws of integer variables. Draw a binary variable so that it has its mean."""
        lows, highs, is_whole = (x[variable_numbers(indices, self.mode)] for x in self[1:])
        either = lows + (chances > highs - means)
        return either.where((is_whole > 0) & (highs - lows == 1), self.rounded(draws, indices))
