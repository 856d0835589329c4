"""Polynomials that are orthonormal within each block of one mode."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU, widest_float


def balanced_sizes(size: int, blocks: int) -> tuple[int, ...]:
    """Block sizes under the paper's rule: position i of 1..d is in block ceil(blocks i / d)."""
    edges = [block * size // blocks for block in range(blocks + 1)]
    return tuple(stop - start for start, stop in itertools.pairwise(edges))


@dataclass(frozen=True)
class BlockFactor:
    """A (d, blocks * width) matrix whose row i is zero outside the columns of `groups[i]`."""

    groups: Tensor  # (..., d)
    values: Tensor  # (..., d, width)
    blocks: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.blocks * self.values.shape[-1]

    def __getitem__(self, rows: slice | Tensor) -> "BlockFactor":
        return BlockFactor(self.groups[rows], self.values[rows], self.blocks)

    def columns(self) -> Tensor:
        """The column of each entry of `values`."""
        width = self.values.shape[-1]
        return self.groups[..., None] * width + torch.arange(width, device=self.groups.device)

    def to_dense(self) -> Tensor:
        zeros = self.values.new_zeros(*self.groups.shape, self.shape[1])
        return zeros.scatter(-1, self.columns(), self.values)


Factor = BlockFactor | Tensor


def dense(factor: Factor) -> Tensor:
    return factor.to_dense() if isinstance(factor, BlockFactor) else factor


@dataclass(frozen=True)
class ModeBasis:
    """One mode's polynomials, with rows in sorted order.

    Each has mean square 1 within its block, so the one of degree 0 is the constant 1. Those
    whose degree a block is too short to carry are zero.
    """

    fitted: BlockFactor  # degrees 0..degree
    doubled: BlockFactor  # degrees 0..2 degree, which span the products of two fitted ones
    products: Tensor  # (blocks, i, j, w): fitted_i * fitted_j = sum_w products * doubled_w
    lengths: Tensor  # (blocks,)


def widths(sizes: Sequence[int], degree: int) -> tuple[int, int]:
    """How many polynomials `fitted` and `doubled` hold per block."""
    return min(degree + 1, max(sizes)), min(2 * degree + 1, max(sizes))


def mode_basis(
    sizes: Sequence[int], degree: int, dtype: torch.dtype, device: torch.device
) -> ModeBasis:
    width, doubled_width = widths(sizes, degree)
    distinct = sorted(set(sizes))
    table = _orthonormal_polynomials(distinct, doubled_width)
    kinds = torch.tensor([distinct.index(size) for size in sizes], device=CPU)
    lengths = torch.tensor(list(sizes), device=CPU)
    groups = torch.repeat_interleave(lengths, output_size=sum(sizes))
    offsets = torch.arange(sum(sizes), device=CPU) - (lengths.cumsum(0) - lengths)[groups]
    values = table[kinds[groups], offsets].to(device, dtype)

    pairs = table[..., :width, None] * table[..., None, :width]
    products = torch.einsum("unij,unw->uijw", pairs, table)[kinds] / lengths[:, None, None, None]
    groups = groups.to(device)
    return ModeBasis(
        fitted=BlockFactor(groups, values[:, :width], len(sizes)),
        doubled=BlockFactor(groups, values, len(sizes)),
        products=products.to(device, widest_float(device)),
        lengths=lengths.to(device),
    )


def _orthonormal_polynomials(lengths: Sequence[int], count: int) -> Tensor:
    """(lengths, longest, count) values on equally spaced points, padded with zeros.

    Each is orthogonalised against all before it: the three-term recurrence loses accuracy
    as the degree nears the length.
    """
    n = torch.tensor(list(lengths), dtype=torch.float64, device=CPU)[:, None, None]
    points = torch.arange(max(lengths), dtype=torch.float64, device=CPU)[:, None]
    centred = (2 * points + 1 - n) / n
    table = (points < n).to(torch.float64)
    for degree in range(1, count):
        new = centred * table[..., -1:]
        new = new - table @ (table.mT @ new / n)
        norm = (new.square().sum(1, keepdim=True) / n).sqrt()
        table = torch.cat([table, torch.where(degree < n, new / norm, 0.0)], dim=-1)
    return table
