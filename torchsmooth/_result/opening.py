"""What lies inside a fit of one model: its function on the unit cube, or its CP factors."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor, Factor, dense
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.terms import CP, Term
from torchsmooth._core.tiles import slices, tile_cells
from torchsmooth._result.fit import Fit

_EDGE_ROUNDINGS = 4  # A point i / d belongs to position i, however the division was rounded.
_CONSTANT_ROUNDINGS = 8  # A mean that was taken out and put back has been through a few products.


class _NoFactors(AttributeError, ValueError):
    """As an AttributeError it lets `hasattr` and completion in a notebook go on."""


def cp_factors(fit: Fit) -> tuple[Tensor, list[Tensor]]:
    if fit._rank is None:
        raise _NoFactors(
            f"a fit by {fit.method} is not one CP decomposition, so it has no factors; use "
            "ts.low_rank(y)"
        )
    by_mode = zip(*(term.factors for term in fit._surface.parts[0].terms), strict=True)
    factors = _with_one_constant([torch.cat([*map(dense, each)], 1) for each in by_mode])
    norms = torch.stack([factor.norm(dim=0) for factor in factors])
    weights, order = norms.prod(0).sort(descending=True, stable=True)
    lengths = norms.where(norms > 0, 1.0)
    return weights, [(x / length)[:, order] for x, length in zip(factors, lengths, strict=True)]


def _with_one_constant(factors: Sequence[Tensor]) -> list[Tensor]:
    """Add up the constant components, which come from centring, and drop them if they cancel."""
    is_constant = torch.stack([(factor == factor[0]).all(0) for factor in factors]).all(0)
    levels = torch.stack([factor[0, is_constant] for factor in factors]).prod(0)
    total = levels.sum()
    varying = [factor[:, ~is_constant] for factor in factors]
    rounding = _CONSTANT_ROUNDINGS * torch.finfo(total.dtype).eps * levels.abs().sum()
    if varying[0].shape[1] and total.abs() <= rounding:
        return varying
    constants = [factor.new_ones(len(factor), 1) for factor in factors]
    constants[0] = constants[0] * total
    return [torch.cat(pair, 1) for pair in zip(varying, constants, strict=True)]


def function_at(fit: Fit, given: Sequence[Any]) -> Tensor:
    _check_has_function(fit)
    if len(given) != len(fit.shape):
        raise TypeError(f"give one coordinate for each of {len(fit.shape)} modes, not {len(given)}")
    wide = widest_float(fit.device)
    tensors = [x if isinstance(x, Tensor) else torch.tensor(np.array(x), dtype=wide) for x in given]
    points = torch.broadcast_tensors(*(x.to(fit.device) for x in tensors))
    if not all(((x >= 0) & (x <= 1)).all() for x in points):
        raise ValueError("the function is defined on (0, 1]; position i of d, from 1, is at i / d")
    modes = [_Mode(fit, mode) for mode in range(len(points))]
    total = fit.order[0].new_zeros(points[0].numel(), dtype=wide)
    for term in fit._surface.parts[0].terms:
        triples = zip(modes, term.factors, points, strict=True)
        total = total + _contracted(term, [m.rows(f, x.flatten()) for m, f, x in triples])
    return total.view(points[0].shape).to(fit.dtype)


def _check_has_function(fit: Fit) -> None:
    if fit.method not in ("borda", "lse"):
        raise ValueError(
            f"a fit by {fit.method} is not one block-wise polynomial, so it has no function; use "
            "ts.borda or ts.lse, or predict(indices) for its cells"
        )
    if fit.soft_order is not None:
        raise ValueError("a soft fit averages over orders, and has no one function; use soft=False")


class _Mode:
    """Continues a factor's columns, which are polynomials in each block, between the positions."""

    def __init__(self, fit: Fit, mode: int) -> None:
        self._order = fit.order[mode]
        self._degree = fit.degree or 0
        self._wide = widest_float(fit.device)
        groups = fit.groups[mode][self._order]
        _, self._blocks, self._sizes = groups.unique_consecutive(True, True)
        self._middles = self._sizes.cumsum(0) - (self._sizes.to(self._wide) - 1) / 2

    def rows(self, factor: Factor, x: Tensor) -> Factor:
        """Return the factor with a row for each point."""
        size = len(self._order)
        slack = _EDGE_ROUNDINGS * torch.finfo(x.dtype).eps if x.is_floating_point() else 0.0
        positions = x.to(self._wide) * size
        nearest = (positions.detach() * (1 - slack)).ceil().long().clamp(1, size) - 1
        blocks = self._blocks[nearest]
        values = factor.values if isinstance(factor, BlockFactor) else factor
        coefficients = self._coefficients(values[self._order].to(self._wide))
        rows = (self._polynomials(positions, blocks)[:, None] @ coefficients[blocks])[:, 0]
        if isinstance(factor, BlockFactor):
            return BlockFactor(factor.groups[self._order[nearest]], rows, factor.blocks)
        return rows

    def _coefficients(self, values: Tensor) -> Tensor:
        positions = torch.arange(1, len(values) + 1).to(values)
        sizes = self._sizes.tolist()
        designs = self._polynomials(positions, self._blocks).split(sizes)
        pairs = zip(designs, values.split(sizes), strict=True)
        return torch.stack([torch.linalg.pinv(design) @ own for design, own in pairs])

    def _polynomials(self, positions: Tensor, blocks: Tensor) -> Tensor:
        """Return Chebyshev's, on each position's block. Degrees beyond its length are zero."""
        sizes = self._sizes[blocks]
        t = 2 * (positions - self._middles[blocks]) / sizes
        columns = [torch.ones_like(t), t]
        while len(columns) <= self._degree:
            columns.append(2 * t * columns[-1] - columns[-2])
        degrees = torch.arange(self._degree + 1, device=t.device)
        return torch.stack(columns, 1)[:, : self._degree + 1] * (degrees < sizes[:, None])


def _contracted(term: Term, rows: Sequence[Factor]) -> Tensor:
    """Return the term at each point. Unlike `predict`, this passes gradients to the rows."""
    if isinstance(term, CP):
        return functools.reduce(torch.mul, map(dense, rows)).sum(1)
    count = rows[0].shape[0]
    parts = []
    for some in slices(count, tile_cells(term.core.device) * len(term.core) // term.core.numel()):
        first, *others = (dense(each[some]) for each in rows)
        values = first @ term.core.flatten(1).to(first)
        for other in others:
            values = (other[:, None] @ values.unflatten(1, (other.shape[1], -1)))[:, 0]
        parts.append(values[:, 0])
    return torch.cat(parts)
