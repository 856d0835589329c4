"""Sums over all cells of a tensor, or all with distinct indices, without visiting them.

By inclusion-exclusion, the indicator that all indices differ is a signed sum, over the partitions
of the modes into groups, of the indicator that the indices within each group are equal. Each of
those terms factorises.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsmooth._core import scattered
from torchsmooth._core.basis import BlockFactor
from torchsmooth._core.runtime import widest_float

Partition = list[tuple[int, ...]]


class Background:
    def __init__(self, shape: Sequence[int], distinct: bool) -> None:
        self._shape = shape
        partitions = _partitions(len(shape)) if distinct else [[(a,) for a in range(len(shape))]]
        self._signed = [
            (math.prod((-1) ** (len(g) - 1) * math.factorial(len(g) - 1) for g in groups), groups)
            for groups in partitions
        ]

    def contract(self, factors: Sequence[BlockFactor]) -> Tensor:
        like = factors[0].values

        @functools.cache
        def diagonal(group: tuple[int, ...]) -> Tensor:
            steps = torch.arange(self._length(group), device=like.device)
            cells = steps[:, None].expand(-1, len(group))
            core = scattered.contract(cells, like.new_ones(len(steps)), [factors[a] for a in group])
            return core.view([f.shape[1] if a in group else 1 for a, f in enumerate(factors)])

        terms = (
            sign * functools.reduce(torch.mul, map(diagonal, groups))
            for sign, groups in self._signed
        )
        return functools.reduce(torch.add, terms)

    def row_sums(self, matrices: Sequence[Tensor]) -> Iterator[Tensor]:
        """Yield `khatri_rao.row_sums` of the cells' indicator, as one row if all are equal."""
        wide = widest_float(matrices[0].device)

        def rows(group: Sequence[int], skipped: int) -> Tensor:
            parts = (matrices[a][: self._length(group)].to(wide) for a in group if a != skipped)
            return functools.reduce(torch.mul, parts, torch.ones_like(matrices[0][:1], dtype=wide))

        for mode, size in enumerate(self._shape):
            total = torch.zeros_like(matrices[0][:1], dtype=wide)
            for sign, groups in self._signed:
                term = sign * torch.ones_like(total[:1])
                for group in groups:
                    part = rows(group, mode)
                    if mode not in group:
                        part = part.sum(0)
                    elif len(group) > 1:
                        part = torch.nn.functional.pad(part, (0, 0, 0, size - len(part)))
                    term = term * part
                total = total + term
            yield total

    def _length(self, group: Sequence[int]) -> int:
        return min(self._shape[mode] for mode in group)


def all_differ(indices: Sequence[Tensor]) -> Tensor:
    """Return whether each cell's indices all differ, given one broadcasting tensor per mode."""
    pairs = (a != b for n, a in enumerate(indices) for b in indices[:n])
    return functools.reduce(torch.logical_and, pairs)


def _partitions(count: int) -> list[Partition]:
    if not count:
        return [[]]
    last = count - 1
    partitions = []
    for groups in _partitions(last):
        partitions.append([*groups, (last,)])
        partitions += [[*groups[:n], (*g, last), *groups[n + 1 :]] for n, g in enumerate(groups)]
    return partitions
