"""The rates and optimal settings of Lee and Wang's theorems, with all constants set to 1.

Throughout, `size` is the length d of each mode, `order` is the number of modes m, and `smoothness`
is the Hoelder exponent alpha, which may be `math.inf`.

Examples:
    >>> import torchsmooth as ts
    >>> ts.theory.least_squares(size=1000, order=3, smoothness=3)[:2]
    (2, 10)
"""

import math
from typing import NamedTuple

from torchsmooth._inputs.settings import check_integer, check_number

__all__ = ["Optimum", "borda", "critical_smoothness", "isotonic", "least_squares", "rate"]


class Optimum(NamedTuple):
    """A theorem's degree and blocks per mode, and the mean squared error that they reach."""

    degree: int
    blocks: int
    rate: float


def critical_smoothness(order: int) -> float:
    """Return m (m - 1) / 2, the smoothness beyond which the permutation dominates the error."""
    return check_integer(order, "order", 2) * (order - 1) / 2


def rate(size: float, order: int, smoothness: float) -> float:
    """Return the minimax Rate(d), which is d^(-2 m alpha / (m + 2 alpha)) or d^(-(m - 1)) log d.

    The first holds below the critical smoothness and the second from it on.
    """
    _check(size, order, smoothness)
    if smoothness < critical_smoothness(order):
        return _nonparametric(size, order, smoothness)
    return math.log(size) / size ** (order - 1)


def least_squares(size: float, order: int, smoothness: float) -> Optimum:
    """Return the optimum of the least-squares estimator, which reaches Rate(d)."""
    error = rate(size, order, smoothness)
    return _optimum(size, order, smoothness, (order - 2) * (order + 1) // 2, error)


def borda(size: float, order: int, smoothness: float, monotonicity: float = 1.0) -> Optimum:
    """Return the optimum of Borda count for beta-monotone scores, with beta = `monotonicity`."""
    _check(size, order, smoothness)
    power = check_number(monotonicity, "monotonicity") * min(smoothness, 1)
    if power > 1:
        raise ValueError(
            f"monotonicity * min(smoothness, 1) must be at most 1, not {power:g}; lower it"
        )
    threshold = order * (order - 1) * power / (2 * (order - (order - 1) * power))
    if smoothness < threshold:
        error = _nonparametric(size, order, smoothness)
    else:
        error = (math.log(size) / size ** (order - 1)) ** power
    return _optimum(size, order, smoothness, _floor_strictly(threshold), error)


def isotonic(size: float, order: int, smoothness: float) -> Optimum:
    """Return the optimum of Borda count for a function that increases in every coordinate.

    It equals that of least squares, since sorting adds no error for such a function.
    """
    return least_squares(size, order, smoothness)


def _optimum(size: float, order: int, smoothness: float, highest: int, error: float) -> Optimum:
    degree = highest if smoothness > highest else _floor_strictly(smoothness)
    blocks = size ** (order / (order + 2 * min(smoothness, degree + 1)))
    return Optimum(degree, max(1, math.ceil(blocks - 1e-9)), error)


def _floor_strictly(x: float) -> int:
    """Return the paper's floor, which is the largest integer strictly below x."""
    return max(0, math.ceil(x - 1e-12) - 1)


def _nonparametric(size: float, order: int, smoothness: float) -> float:
    return size ** (-2 * order * smoothness / (order + 2 * smoothness))


def _check(size: float, order: int, smoothness: float) -> None:
    if check_number(size, "size") < 1:
        raise ValueError(f"size is the number of indices and must be at least 1, not {size}")
    check_integer(order, "order", 2)
    if smoothness != math.inf:
        check_number(smoothness, "smoothness")
