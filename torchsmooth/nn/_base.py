"""What the layers share: their precision, their masks and the versions of their states."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU, moved, result_dtype

_HALF = (torch.float16, torch.bfloat16)


class FullPrecisionModule(torch.nn.Module):
    """A module whose `half()` and `bfloat16()` change only the dtype of the output.

    The state keeps its precision, since three digits can hold neither a Cholesky factor nor the
    differences that decide an ordering.
    """

    _output_dtype: torch.dtype | None = None

    def _as_output(self, x: Tensor) -> Tensor:
        return x if self._output_dtype is None else x.to(self._output_dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Every cast and move calls this method. Its target dtype is found by applying it to an
        # empty tensor.
        dtype = fn(torch.empty(0, dtype=self._output_dtype or torch.float32, device=CPU)).dtype
        self._output_dtype = dtype if dtype in _HALF else None

        def without_rounding(x: Tensor) -> Tensor:
            changed = fn(x)
            rounded = changed.dtype in _HALF and x.dtype not in _HALF
            return moved(x, changed.device) if rounded else changed

        return super()._apply(without_rounding, recurse)


def masked(y: Tensor, mask: Tensor | None) -> Tensor:
    y = y.to(result_dtype(y.dtype))
    return y if mask is None else y.masked_fill(mask.to(y.device) == 0, math.nan)


def check_version(state: Tensor, newest: int) -> None:
    if int(state[0]) > newest:
        raise ValueError(
            "this state was saved by a newer torchsmooth, or by another kind of layer; upgrade to "
            "load it, or use that layer"
        )
