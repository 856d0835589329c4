"""Exact linear rules among the variables of a table, such as shares that add up to 100."""

from typing import NamedTuple


class Rules(NamedTuple):
    """Every row x has `coefficients @ x = offsets`, up to the rounding of its values.

    The fields are Python numbers, so that they keep all their digits on any device.
    """

    mode: int  # the mode whose indices are the variables
    coefficients: list[list[float]]  # (rules, variables)
    offsets: list[float]
    variances: list[float]  # the variance of each rule's residual
    scales: list[float]  # each variable's standard deviation
    decimals: list[int | None]  # the decimals to which each variable is rounded, or None
    floors: list[float | None]  # 0 for a variable that is never negative
