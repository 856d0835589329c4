"""Polynomials that are orthonormal within each block of one mode."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._core.runtime import CPU, widest_float
from torchsmooth._core.solve import solve_factored


def balanced_sizes(size: int, blocks: int) -> tuple[int, ...]:
    """Return block sizes by the paper's rule: position i of 1..d is in block ceil(blocks i / d)."""
    edges = [block * size // blocks for block in range(blocks + 1)]
    return tuple(stop - start for start, stop in itertools.pairwise(edges))


Sizes = tuple[tuple[int, ...], ...]  # of each mode's blocks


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
        """Return the column of each entry of `values`."""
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

    Each has mean square 1 within its block, so the one of degree 0 is the constant 1. A polynomial
    is zero in a block that has too few points for its degree.
    """

    fitted: BlockFactor  # degrees 0..degree
    doubled: BlockFactor  # degrees 0..2 degree, which span the products of two fitted ones
    products: Tensor  # (blocks, i, j, w): fitted_i * fitted_j = sum_w products * doubled_w
    lengths: Tensor  # (blocks,)

    @cached_property
    def dense_fitted(self) -> Tensor:
        width = self.fitted.values.shape[1]
        return self.dense_doubled.unflatten(1, (self.fitted.blocks, -1))[..., :width].flatten(1)

    @cached_property
    def dense_doubled(self) -> Tensor:
        return self.doubled.to_dense()

    def at_nodes(self, sizes: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return the fitted polynomials at interpolation nodes, and the interpolation matrix.

        The matrix maps values at the nodes to coefficients of the doubled polynomials. Each block
        has just enough nodes to determine such a polynomial.
        """
        starts = itertools.accumulate(sizes, initial=0)
        width = self.doubled.values.shape[1]
        pairs = zip(starts, sizes, strict=False)
        listed = [start + row for start, size in pairs for row in _chebyshev_rows(size, width)]
        rows = torch.tensor(listed, device=CPU).to(self.lengths.device)
        design = self.doubled[rows].to_dense().to(widest_float(rows.device))
        gram = design.T @ design
        root = torch.linalg.cholesky_ex(gram + (gram.diagonal() == 0).diag_embed()).L
        fitted = self.fitted[rows].to_dense()
        return fitted.T, solve_factored(root, design.T).T.to(fitted.dtype)

    def truncated(self, width: int, doubled_width: int) -> "ModeBasis":
        """Return the basis of a lower degree, as views of this one."""
        return ModeBasis(
            replace(self.fitted, values=self.fitted.values[:, :width]),
            replace(self.doubled, values=self.doubled.values[:, :doubled_width]),
            self.products[:, :width, :width, :doubled_width],
            self.lengths,
        )


def _chebyshev_rows(size: int, count: int) -> list[int]:
    """Return distinct rows near the Chebyshev nodes, which keep interpolation stable."""
    count = min(count, size)
    shares = [(1 - math.cos(math.pi * n / max(count - 1, 1))) / 2 for n in range(count)]
    return [n + round((size - count) * share) for n, share in enumerate(shares)]


def widths(sizes: Sequence[int], degree: int) -> tuple[int, int]:
    """Return how many polynomials `fitted` and `doubled` hold per block."""
    return min(degree + 1, max(sizes)), min(2 * degree + 1, max(sizes))


def mode_bases(
    modes: Sequence[Sequence[int]], degree: int, dtype: torch.dtype, device: torch.device
) -> list[ModeBasis]:
    """Return a basis for each mode, given its block sizes. One recurrence serves all modes."""
    distinct = [sorted(set(sizes)) for sizes in modes]
    kinds = [[*map(own.index, sizes)] for own, sizes in zip(distinct, modes, strict=True)]
    counts = [*map(len, distinct)]
    flat = [*itertools.chain(*distinct)]
    # The integers go to the device in a single copy, and everything else is computed there.
    numbers = torch.tensor([*itertools.chain(flat, *kinds, *modes)], device=CPU).to(device)
    lengths, *lists = numbers.split([len(flat), *map(len, kinds), *map(len, modes)])
    tables = _orthonormal_polynomials(lengths, max(flat), widths(flat, degree)[1]).split(counts)
    parts = zip(modes, tables, lists[: len(modes)], lists[len(modes) :], strict=True)
    return [_mode_basis(*part, degree, dtype) for part in parts]


def _mode_basis(
    sizes: Sequence[int],
    table: Tensor,
    kinds: Tensor,
    lengths: Tensor,
    degree: int,
    dtype: torch.dtype,
) -> ModeBasis:
    """Build the basis in which block b has `lengths[b]` rows and polynomials `table[kinds[b]]`."""
    width, doubled_width = widths(sizes, degree)
    device = table.device
    table = table[:, : max(sizes), :doubled_width]
    groups = torch.repeat_interleave(lengths, output_size=sum(sizes))
    offsets = torch.arange(sum(sizes), device=device) - (lengths.cumsum(0) - lengths)[groups]
    values = table[kinds[groups], offsets].to(dtype)

    pairs = table[..., :width, None] * table[..., None, :width]
    products = torch.einsum("unij,unw->uijw", pairs, table)[kinds] / lengths[:, None, None, None]
    return ModeBasis(
        fitted=BlockFactor(groups, values[:, :width], len(sizes)),
        doubled=BlockFactor(groups, values, len(sizes)),
        products=products,
        lengths=lengths,
    )


def _orthonormal_polynomials(lengths: Tensor, longest: int, count: int) -> Tensor:
    """Return (lengths, longest, count) values at equally spaced points, padded with zeros.

    Each is orthogonalised against all before it: the three-term recurrence loses accuracy
    as the degree nears the length.
    """
    n = lengths.to(widest_float(lengths.device))[:, None, None]
    points = torch.arange(longest, dtype=n.dtype, device=n.device)[:, None]
    centred = points - (n - 1) / 2
    root = n.sqrt()
    table = (points < n) / root
    for _ in range(1, count):
        new = centred * table[..., -1:]
        new = torch.baddbmm(new, table, torch.bmm(table.mT, new), alpha=-1)
        table = torch.cat([table, new / torch.linalg.vector_norm(new, dim=1, keepdim=True)], -1)
    return torch.where(torch.arange(count, device=n.device) < n, table * root, 0.0)
