"""Solve many diagonally dominant tridiagonal systems at once, by cyclic reduction.

Each level removes every second unknown, so a system of n takes log n steps and no loop over n.
A matrix is given by its row sums and its negated off-diagonal, which stay non-negative. Its
factors then need no subtraction, and keep their digits (Grassmann, Taksar and Heyman, 1985).
"""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor


class Tridiagonal:
    """Factorised systems whose unknowns run along axis 0.

    `links[t]` is the negated entry between unknowns t and t + 1. `row_sums` is overwritten.
    """

    def __init__(self, row_sums: Tensor, links: Tensor) -> None:
        self.pivots = torch.empty_like(row_sums)  # their product is the determinant
        self._multipliers = list[tuple[Tensor, Tensor]]()
        for (even, odd), (_, pivots) in zip(_levels(row_sums), _levels(self.pivots), strict=True):
            # Each odd unknown is eliminated from the equations of its two even neighbours.
            before = links[::2]
            after = links[1::2]
            inner = len(after)
            torch.add(odd, before, out=pivots)[:inner].add_(after)
            back = before / pivots
            forth = after / pivots[:inner]
            _fold_(even, odd, back, forth)
            links = back[:inner] * after
            self._multipliers.append((back, forth))
        self.pivots[:1] = row_sums[:1]

    def inverse_diagonal(self) -> Tensor:
        """Return the diagonal of the inverse, by selected inversion.

        Each level needs only the tridiagonal part of the previous level's inverse.
        """
        diagonal = self.pivots.reciprocal()
        beside = torch.zeros_like(self.pivots)
        levels = [*zip(_levels(diagonal), _levels(beside), self._multipliers, strict=True)]
        for (even, odd), (left, right), (back, forth) in reversed(levels):
            inner = len(forth)
            right[:inner].addcmul_(back[:inner], left[:inner]).addcmul_(forth, even[1:])
            left[:inner].mul_(forth)
            left[: len(odd)].addcmul_(back, even[: len(odd)])
            odd.addcmul_(back, left[: len(odd)])[:inner].addcmul_(forth, right[:inner])
        return diagonal

    def solve_(self, x: Tensor) -> Tensor:
        """Solve in place. The systems broadcast against x, so one serves many right-hand sides."""
        return _solve_(x, self.pivots, self._multipliers)

    def repeated_solver(self) -> Callable[[Tensor], Tensor]:
        """Return a function like `solve_` that needs fewer kernel launches.

        It is for (n, 1, systems) matrices and (n, columns, systems) x. The last levels become one
        product with their inverse, which takes at most 4 times the memory of the pivots.
        """
        size = len(self.pivots)
        levels = max(0, math.ceil(math.log2(size) / 2) - 1)
        last = self.pivots[:: 1 << levels]
        # The inverse is applied after the division by the pivots, so it must undo that division.
        units = last[:, 0].T.diag_embed().permute(1, 2, 0).contiguous()
        inverses = _solve_(units, last, self._multipliers[levels:]).permute(2, 1, 0).contiguous()
        return lambda x: _solve_(x, self.pivots, self._multipliers[:levels], inverses)


def _solve_(
    x: Tensor,
    pivots: Tensor,
    multipliers: Sequence[tuple[Tensor, Tensor]],
    inverses: Tensor | None = None,
) -> Tensor:
    levels = [*zip(_levels(x), multipliers, strict=False)]
    for (even, odd), (back, forth) in levels:
        _fold_(even, odd, back, forth)
    x.div_(pivots)
    if inverses is not None:
        last = x[:: 1 << len(levels)].permute(2, 1, 0)
        last.copy_(last.contiguous().bmm(inverses))
    for (even, odd), (back, forth) in reversed(levels):
        odd.addcmul_(back, even[: len(odd)])[: len(forth)].addcmul_(forth, even[1:])
    return x


def _levels(x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield views of the rows that each level keeps, and of those that it eliminates."""
    while len(x) > 1:
        yield x[::2], x[1::2]
        x = x[::2]


def _fold_(even: Tensor, odd: Tensor, back: Tensor, forth: Tensor) -> None:
    even[: len(odd)].addcmul_(back, odd)
    even[1:].addcmul_(forth, odd[: len(forth)])
