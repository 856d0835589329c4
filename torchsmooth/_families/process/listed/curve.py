"""A curve through all cells of a tensor, along which correlated cells stay close.

An axis sorts the indices of one mode. An index's place on it is the share of the listed cells that
come before, as a binary fraction. A cell's key strings those digits together, as in Morton's (1966)
order, but in any sequence of the axes: all of one first, or several in turn.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU, widest_float

_KEY_DIGITS = 62
_PLACE_DIGITS = 24  # which float32 holds
_SPARE_DIGITS = 2  # Indices with fewer cells than others need more digits to be told apart.

Digits = Sequence[int]  # the axis of each of a key's digits, the most significant first


class Axis(NamedTuple):
    mode: int
    places: Tensor  # of the mode's indices, as integers of `_PLACE_DIGITS`

    @classmethod
    def along(cls, mode: int, values: Tensor, counts: Tensor) -> "Axis":
        """Sort a mode's indices by their `values`. `counts` are their numbers of cells."""
        order = values.argsort(stable=True)
        counts = counts[order].to(widest_float(counts.device))
        shares = (counts.cumsum(0) - counts / 2) / counts.sum()
        places = (shares * (2**_PLACE_DIGITS - 1)).long()
        return cls(mode, torch.empty_like(places).index_put_((order,), places))

    @property
    def digits(self) -> int:
        return min(math.ceil(math.log2(len(self.places))) + _SPARE_DIGITS, _PLACE_DIGITS)


def codes_of(axes: Sequence[Axis], digits: Digits) -> list[Tensor]:
    """Return for each mode what its indices add to a cell's key."""
    codes: dict[int, Tensor] = {}
    for number, (mode, places) in enumerate(axes):
        slots = [slot for slot, own in enumerate(digits[:_KEY_DIGITS]) if own == number]
        sources = _PLACE_DIGITS - 1 - torch.arange(len(slots), device=places.device)
        targets = _KEY_DIGITS - 1 - places.new_tensor(slots)
        code = ((places[:, None] >> sources & 1) << targets).sum(1)
        codes[mode] = code + codes.get(mode, 0)
    return [codes[mode] for mode in sorted(codes)]


def keys_of(codes: Sequence[Tensor], indices: Sequence[Tensor]) -> Tensor:
    first, *others = (code[index] for code, index in zip(codes, indices, strict=True))
    return sum(others, first)


def varied_digits(axes: Sequence[Axis], generator: torch.Generator) -> list[Digits]:
    """Return a curve that each mode leads, and one that takes all axes in turn.

    Between them, they bring together the cells that are alike in any way.
    """

    def in_turn(modes: Sequence[int]) -> list[int]:
        own = [(number, axis) for number, axis in enumerate(axes) if axis.mode in modes]
        return [n for depth in range(_PLACE_DIGITS) for n, axis in own if depth < axis.digits]

    modes = range(1 + max(axis.mode for axis in axes))
    curves: list[Digits] = [in_turn(modes)]
    for leader in modes:
        shuffled = torch.randperm(len(modes), generator=generator, device=CPU).tolist()
        sequence = [leader, *(mode for mode in shuffled if mode != leader)]
        curves.append([number for mode in sequence for number in in_turn([mode])])
    return curves


def least_cutting_digits(
    axes: Sequence[Axis], cells: Tensor, neighbours: Tensor, strengths: Tensor
) -> list[Digits]:
    """Choose each next digit so that it parts the cells least from their neighbours.

    `cells` is (n, modes), `neighbours` is (n, m, modes), and `strengths` weighs the (n, m) pairs.
    Return that curve, and for each mode the one on which all of its digits come first.
    """
    pairs = (places[cells[:, None, mode]] ^ places[neighbours[..., mode]] for mode, places in axes)
    differences = torch.stack([each.flatten() for each in pairs]).cpu()
    strengths = strengths.flatten().cpu()

    def led_by(leader: int | None) -> Digits:
        joined = strengths
        depths = [0] * len(axes)
        digits = []
        while left := [n for n, axis in enumerate(axes) if depths[n] < axis.digits]:
            allowed = [n for n in left if axes[n].mode == leader] or left
            cuts = {n: differences[n] >> (_PLACE_DIGITS - 1 - depths[n]) > 0 for n in allowed}
            best = min(cuts, key=lambda n: float(joined @ cuts[n].to(joined)))
            joined = joined * ~cuts[best]
            depths[best] += 1
            digits.append(best)
        return tuple(digits)

    return [*dict.fromkeys(map(led_by, [None, *range(cells.shape[1])]))]
