"""Khatri-Rao products, which have one column per CP component."""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsmooth._core.tiles import slices, tile_cells


def khatri_rao(matrices: Sequence[Tensor]) -> Tensor:
    """Return the column-wise Kronecker product, with one row per cell in row-major order."""
    return functools.reduce(lambda left, right: (left[:, None] * right).flatten(0, 1), matrices)


def balanced_cut(shape: Sequence[int]) -> int:
    """Return where to split the modes so that the unfolded matrix is closest to square."""
    best = 1
    for cut in range(2, len(shape)):  # older versions of torch.compile cannot follow min(key=...)
        if _sides(shape, cut) < _sides(shape, best):
            best = cut
    return best


def _sides(shape: Sequence[int], cut: int) -> int:
    return math.prod(shape[:cut]) + math.prod(shape[cut:])


def column_chunks(shape: Sequence[int], columns: int, device: torch.device) -> list[slice]:
    """Return runs of columns whose Khatri-Rao products stay small on either side of the cut."""
    cut = balanced_cut(shape)
    longer = max(math.prod(shape[:cut]), math.prod(shape[cut:]))
    return slices(columns, tile_cells(device) // longer)


def row_sums(x: Tensor, matrices: Sequence[Tensor]) -> Iterator[Tensor]:
    """Yield, for each mode a, its unfolding of x times the other modes' Khatri-Rao product.

    This is the MTTKRP of alternating least squares. `matrices` is read as late as possible, so the
    caller may replace entry a after step a.
    """
    runs = column_chunks(x.shape, matrices[0].shape[1], x.device)
    chunks = [_row_sums(x, matrices, run) for run in runs]
    return (
        chunks[0]
        if len(runs) == 1
        else (torch.cat(parts, 1) for parts in zip(*chunks, strict=True))
    )


def uniform_row_sums(weight: float, matrices: Sequence[Tensor]) -> Iterator[Tensor]:
    """Yield `row_sums` of a constant tensor. Its rows are all equal, so only one is given."""
    for mode in range(len(matrices)):
        sums = [x.sum(0, keepdim=True) for other, x in enumerate(matrices) if other != mode]
        yield weight * khatri_rao(sums)


def _row_sums(x: Tensor, matrices: Sequence[Tensor], run: slice) -> Iterator[Tensor]:
    """Read x only twice for any number of modes, as each half of the modes shares a product."""
    cut = balanced_cut(x.shape)
    modes = range(x.ndim)
    table = x.reshape(math.prod(x.shape[:cut]), -1)
    halves = ((table, modes[:cut], modes[cut:]), (table.T, modes[cut:], modes[:cut]))
    for view, own, others in halves:
        shared = view @ khatri_rao([matrices[mode][:, run] for mode in others])
        for mode in own[:-1]:
            shared = shared.unflatten(0, (x.shape[mode], -1))
            later = khatri_rao([matrices[other][:, run] for other in own if other > mode])
            yield torch.linalg.vecdot(shared, later, dim=1)
            shared = torch.linalg.vecdot(shared, matrices[mode][:, None, run], dim=0)
        yield shared
