"""The covariance between any two cells: a sum of products over the modes.

    k(x, x') = sum_t variance_t 2^(-sum_j rate_tj distance_j(x, x'))

Each distance belongs to one mode. It is 1 between different indices, or a lag or its square, or a
squared distance between learned coordinates or between covariates. All are conditionally negative
definite, so k is a covariance (Schoenberg, 1938). A sum of such terms can mimic a Matern kernel.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.runtime import work_factor
from torchsmooth._core.tiles import slices

# Smaller powers of two add nothing, and their products would be denormal.
_LEAST_EXPONENTS = {torch.float32: -30, torch.float64: -80}
_PAIRS = 1 << 17  # of cells at once; a dozen numbers for each then stay in a CPU's cache


def pairs_at_once(device: torch.device) -> int:
    return _PAIRS * work_factor(device) ** 2 // min(work_factor(device), 4)


class IndexTable(NamedTuple):
    """A row for each index of some modes, one mode after another."""

    modes: Tensor
    offsets: Tensor  # of each mode's first row
    rows: Tensor

    @classmethod
    def of(cls, matrices: Mapping[int, Tensor], like: Tensor) -> "IndexTable":
        """Join a (d, columns) matrix per mode. The narrower ones are padded with zeros."""
        width = max((each.shape[1] for each in matrices.values()), default=1)
        rows = [pad(each.to(like), (0, width - each.shape[1])) for each in matrices.values()]
        offsets = [*accumulate(map(len, rows), initial=0)][:-1]
        numbers = torch.tensor([[*matrices], offsets], dtype=torch.long, device=like.device)
        return cls(numbers[0], numbers[1], torch.cat([like.new_zeros(0, width), *rows]))

    def at(self, cells: Tensor) -> Tensor:
        """Return the (modes, ..., columns) rows of (..., all modes) cells."""
        places = (cells.index_select(-1, self.modes) + self.offsets).movedim(-1, 0)
        return self.rows.index_select(0, places.flatten()).unflatten(0, places.shape)


class CellCovariance(NamedTuple):
    variances: Tensor  # (terms,)
    rates: Tensor  # (terms, distances), in the order of `owners`
    positions: IndexTable  # in the widest float, since times need its digits
    covariates: IndexTable
    points: IndexTable
    # Each point's posterior variance, which adds to its expected distance from any other index.
    spreads: Tensor | None = None

    def owners(self, modes: int) -> Tensor:
        """Return the mode of each distance."""
        every = torch.arange(modes, device=self.rates.device)
        ordered = self.positions.modes
        return torch.cat([every, ordered, ordered, self.covariates.modes, self.points.modes])

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the (groups, n, m) covariances between each group's n and m cells."""
        distances = self._distances(first, second)
        pairs = (each.flatten(1) for each in distances)
        covariances: Tensor = _Mixture.apply(self.variances, self.rates, *pairs)
        return covariances.view(distances[0].shape[1:])

    def in_strips(self, first: Tensor, second: Tensor) -> Iterator[Tensor]:
        """Yield `between` for a few of the first cells at a time."""
        count = pairs_at_once(first.device) // (len(second) * second.shape[1])
        return (self.between(first[:, rows], second) for rows in slices(first.shape[1], count))

    def lower_triangle(self, cells: Tensor) -> Tensor:
        """Return the covariances within each group, as far as a Cholesky factor reads them."""
        groups, size, _ = cells.shape
        matrices = self.rates.new_zeros(groups, size, size)
        for rows in slices(size, min(size // 4, pairs_at_once(cells.device) // (groups * size))):
            matrices[:, rows, : rows.stop] = self.between(cells[:, rows], cells[:, : rows.stop])
        return matrices

    def factors(self, indices: Sequence[Tensor], cells: Tensor) -> list[Tensor]:
        """Return each mode's (terms, indices, cells) factors of the products, without variances."""
        longest = max(map(len, indices))
        side_by_side = torch.stack([pad(each, (0, longest - len(each))) for each in indices], 1)
        distances = torch.cat(self._distances(side_by_side[None], cells[None]))[:, 0]
        owners = self.owners(len(indices))
        return [
            _power(torch.tensordot(-self.rates * (owners == mode), distances[:, : len(each)], 1))
            for mode, each in enumerate(indices)
        ]

    def _distances(self, first: Tensor, second: Tensor) -> list[Tensor]:
        """Return (distances, groups, n, m) tensors, in the order of `owners`."""
        dtype = self.rates.dtype
        # Floats are compared several times as fast, and hold every index that memory allows.
        left, right = (each.movedim(-1, 0).to(dtype).contiguous() for each in (first, second))
        differs = self.rates.new_empty(*left.shape, right.shape[-1])
        distances = [torch.ne(left[..., None], right[..., None, :], out=differs)]
        if len(self.positions.modes):
            here, there = (self.positions.at(each) for each in (first, second))
            origins = there[:, :, :1]  # Lags from a cell nearby keep their digits in float32.
            lags = ((here - origins).to(dtype) - (there - origins).to(dtype).mT).abs_()
            distances += [lags, lags.square()]
        if len(self.covariates.modes):
            distances.append(_squared_distances(self.covariates, first, second))
        if len(self.points.modes) and self.spreads is None:
            distances.append(_squared_distances(self.points, first, second))
        elif len(self.points.modes):
            squares = _squared_distances(self.points, first, second, self.spreads)
            distances.append(squares.mul_(differs[self.points.modes]))
        return distances


class _Mixture(torch.autograd.Function):
    """k from (distances, pairs) matrices. Its slopes are quick, but can be taken only once."""

    @staticmethod
    def forward(ctx: Any, variances: Tensor, rates: Tensor, *distances: Tensor) -> Tensor:
        own_rates = rates.neg().split([*map(len, distances)], 1)
        exponents = own_rates[0] @ distances[0]
        for each, matrix in zip(own_rates[1:], distances[1:], strict=True):
            exponents.addmm_(each, matrix)
        ctx.powers = _power(exponents)
        ctx.save_for_backward(variances, rates, *distances)
        return variances @ ctx.powers

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        variances, rates, *distances = ctx.saved_tensors
        weighted = ctx.powers.mul_(gradient)
        slopes = variances[:, None] * -math.log(2)
        in_rates = slopes * torch.cat([weighted @ each.T for each in distances], 1)
        pairs = zip((slopes * rates).split([*map(len, distances)], 1), distances, strict=True)
        in_distances = (own.T @ weighted if each.requires_grad else None for own, each in pairs)
        return weighted.sum(1), in_rates, *in_distances


def _power(exponents: Tensor) -> Tensor:
    return exponents.clamp_(_LEAST_EXPONENTS[exponents.dtype], 0).exp2_()


def _squared_distances(
    table: IndexTable, first: Tensor, second: Tensor, spreads: Tensor | None = None
) -> Tensor:
    """Return |p - q|^2 plus both spreads, as a single product of matrices."""
    left, right = table.at(first), table.at(second)
    origins = right[:, :, :1].detach()  # Squares far from the origin would cancel in float32.
    left, right = left - origins, right - origins
    norms = [each.square().sum(-1, keepdim=True) for each in (left, right)]
    if spreads is not None:
        own = table._replace(rows=spreads)
        norms = [norms[0] + own.at(first), norms[1] + own.at(second)]
    left = torch.cat([-2 * left, pad(norms[0], (0, 1), value=1.0)], -1)
    right = torch.cat([right, pad(norms[1], (1, 0), value=1.0)], -1)
    return left @ right.mT
