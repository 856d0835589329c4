"""Many symmetric, positive definite tridiagonal systems at once, by cyclic reduction.

Each level removes every second unknown, so a system of n takes log n steps and no loop over n.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def solve_tridiagonal(diagonal: Tensor, coupling: Tensor, target: Tensor) -> Tensor:
    """All are (n, systems). `coupling[t]` joins unknowns t and t + 1, and its last row is 0."""
    size = len(diagonal)
    if size == 1:
        return target / diagonal
    if size % 2:
        extra = (0, 0, 0, 1)
        padded = pad(diagonal, extra, value=1.0), pad(coupling, extra), pad(target, extra)
        return solve_tridiagonal(*padded)[:size]
    # Each odd unknown lies between two even ones, into which it is folded.
    before, after, pivot, own = coupling[::2], coupling[1::2], diagonal[1::2], target[1::2]
    back, forth = before / pivot, after / pivot
    even = solve_tridiagonal(
        diagonal[::2] - back * before - _delayed(forth * after),
        -back * after,
        target[::2] - back * own - _delayed(forth * own),
    )
    odd = own / pivot - back * even - forth * pad(even[1:], (0, 0, 0, 1))
    return torch.stack([even, odd], 1).flatten(0, 1)


def _delayed(rows: Tensor) -> Tensor:
    return pad(rows[:-1], (0, 0, 1, 0))
