"""Sums over the slices of a tensor, and sorts that rounding does not decide."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._core.khatri_rao import balanced_cut

# Scores that differ by less than this share of the data's magnitude differ only by rounding.
_TIE = {torch.float32: 2e-7, torch.float64: 1e-11}
_RUN = 1024  # float32 sums of this many squares keep their digits


def slice_sums(x: Tensor, order: int) -> list[Tensor]:
    """Return, for each of the last `order` axes, the sum over the others among them.

    Summing out the leading and the trailing modes in turn reads x twice, for any number of modes.
    """
    if order == 1:
        return [x]
    shape = x.shape[-order:]
    cut = balanced_cut(shape)
    matrix = x.flatten(cut - order).flatten(x.ndim - order, -2)
    leading = torch.einsum("...ij->...i", matrix).unflatten(-1, shape[:cut])
    trailing = torch.einsum("...ij->...j", matrix).unflatten(-1, shape[cut:])
    return [*slice_sums(leading, cut), *slice_sums(trailing, order - cut)]


def sum_of_squares(x: Tensor) -> Tensor:
    """Sum the squares in runs that keep float32 accurate, with no temporary of x's size."""
    whole = x.numel() - x.numel() % _RUN
    runs, rest = x.flatten().split([whole, x.numel() - whole])
    norms = torch.linalg.vector_norm(runs.view(-1, _RUN), dim=1)
    return torch.cat([norms, rest]).square().sum()


@dataclass(frozen=True)
class Totals:
    """Weighted sums over the observed cells of a tensor, or of each tensor in a batch."""

    sums: Sequence[Tensor]  # per mode, (..., d)
    counts: Sequence[Tensor]  # per mode, (..., d)
    squares: Tensor  # (...)
    cells: Tensor | None = None  # the number of observed cells, if the weights are unequal

    @property
    def count(self) -> Tensor:
        return self.counts[0].sum(-1)

    @property
    def mean(self) -> Tensor:
        return self.sums[0].sum(-1) / or_one(self.count)

    @property
    def mean_square(self) -> Tensor:
        return self.squares / or_one(self.count)

    @property
    def variance(self) -> Tensor:
        return (self.mean_square - self.mean.square()).clamp(min=0)

    def rescaled(self, factor: float, shift: float) -> "Totals":
        """Return the totals of factor * value + shift."""
        sums = [factor * s + shift * n for s, n in zip(self.sums, self.counts, strict=True)]
        cross = 2 * factor * shift * self.sums[0].sum(-1)
        squares = factor * factor * self.squares + cross + shift * shift * self.count
        return Totals(sums, self.counts, squares, self.cells)

    def reweighted(self, factor: float) -> "Totals":
        """Return the totals with every weight multiplied by the factor."""
        sums, counts = ([factor * x for x in part] for part in (self.sums, self.counts))
        return Totals(sums, counts, factor * self.squares, self.cells)


def or_one(count: Tensor) -> Tensor:
    """Return the counts with 1 in place of 0, as a divisor."""
    return count + (count <= 0)


def stable_order(
    scores: Tensor, size: Tensor | None = None, precision: torch.dtype | None = None
) -> Tensor:
    """Sort, leaving ties in index order even when rounding has moved them apart.

    The scores come from numbers of this `size` and `precision`, by default their own.
    """
    size = scores.abs().amax(-1, keepdim=True) if size is None else size
    tolerance = size * min(_TIE[precision or scores.dtype], 0.01 / scores.shape[-1])
    ascending, order = scores.sort(stable=True)
    steps = ascending.diff(prepend=ascending[..., :1]) > tolerance
    levels = torch.zeros_like(order).scatter(-1, order, steps.cumsum(-1))
    return levels.argsort(stable=True)


def invert(permutation: Tensor) -> Tensor:
    """Invert a permutation, which turns an ordering into each index's position, or back."""
    steps = torch.arange(permutation.shape[-1], device=permutation.device)
    return permutation.scatter(-1, permutation, steps.expand(permutation.shape))


def running_sums(x: Tensor) -> Tensor:
    """Return a vector's cumulative sums from the host, since deterministic CUDA has none."""
    return x.cpu().cumsum(0).to(x.device)
