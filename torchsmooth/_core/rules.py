"""Exact linear rules among the variables of a table, such as shares that add up to 100."""

from typing import NamedTuple


class Rules(NamedTuple):
    """Every row x has `coefficients @ x = offsets`, up to the rounding of its values.

    These are plain numbers, so that they keep all their digits on any device.
    """

    mode: int  # of the variables
    coefficients: list[list[float]]  # (rules, variables)
    offsets: list[float]
    variances: list[float]  # of each rule's miss
    scales: list[float]  # each variable's standard deviation
    decimals: list[int | None]  # to which each variable is rounded, if it is
    floors: list[float | None]  # 0 for a variable that is never negative
