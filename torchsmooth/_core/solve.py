"""Solve the least-squares problems of all blocks in one batch."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# Eigenvalues below this share of a Gram matrix's scale are indistinguishable from rounding errors.
_ROUNDING = {torch.float32: 1e-5, torch.float64: 1e-12}


class Solution(NamedTuple):
    coefficients: Tensor  # (..., blocks, terms)
    undetermined: Tensor  # (..., blocks): True where shrinkage replaced least squares


def solve_blocks(
    moments: Tensor,
    gram: Tensor,
    active: Tensor,
    volumes: Tensor,
    mean: Tensor,
    variance: Tensor,
    precision: torch.dtype,
) -> Solution:
    """Solve gram @ coefficients = moments, exactly wherever the cells allow it.

    Elsewhere the polynomial is shrunk towards the block's mean, as if by one pseudo-observation of
    a constant per term, and an empty block takes the overall `mean`. `mean` and `variance` describe
    all observed cells, with one number per batch element. `precision` is the dtype in which the
    sums were taken. The solve is differentiable, and does not synchronise with the host.
    """
    every_term = gram.new_ones(moments.shape[-1], 1)
    system = _system(moments, gram, active, volumes, mean, variance, precision, every_term)
    coefficients = _solved(system.gram + system.ridges[..., 0].diag_embed(), system.moments)
    return Solution((coefficients + system.offset)[..., 0], system.undetermined[..., 0])


def solve_nested(
    moments: Tensor,
    gram: Tensor,
    active: Tensor,
    volumes: Tensor,
    mean: Tensor,
    variance: Tensor,
    precision: torch.dtype,
    wanted: Tensor,
    counts: Sequence[int],
) -> Tensor:
    """Return the (..., blocks, terms, fits) coefficients of `solve_blocks` for nested models.

    Fit j has the first `counts[j]` terms, which are the ones in column j of `wanted`.
    """
    system = _system(moments, gram, active, volumes, mean, variance, precision, wanted)
    coefficients = torch.zeros_like(system.ridges)
    for fit, count in enumerate(counts):
        ridged = system.gram[..., :count, :count] + system.ridges[..., :count, fit].diag_embed()
        coefficients[..., :count, fit, None] = _solved(ridged, system.moments[..., :count, :])
    return coefficients.add_(system.offset)


class _System(NamedTuple):
    """The normal equations for the centred values, and each fit's ridge penalties."""

    gram: Tensor
    moments: Tensor  # (..., blocks, terms, 1)
    offset: Tensor  # the coefficients of the mean
    ridges: Tensor  # (..., blocks, terms, fits)
    undetermined: Tensor  # (..., blocks, fits)


def _system(
    moments: Tensor,
    gram: Tensor,
    active: Tensor,
    volumes: Tensor,
    mean: Tensor,
    variance: Tensor,
    precision: torch.dtype,
    wanted: Tensor,
) -> _System:
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    mean = mean[..., None, None, None]
    moments = moments[..., None].addcmul(mean, gram[..., :1], value=-1)
    gram = gram.addcmul(identity, ~active[..., None])
    share = gram[..., 0, :1].detach()
    counts = wanted.sum(0)

    # The leading rows of a Cholesky factor, and of its inverse, are those of the leading terms.
    rounding = _ROUNDING[precision]
    jittered = gram.detach().addcmul(share[..., None], identity, value=rounding)
    root, failed_at = torch.linalg.cholesky_ex(jittered)
    inverse_root = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    has_failed = (failed_at[..., None] > 0) & (failed_at[..., None] <= counts)
    # A Cholesky factorisation can succeed on a singular matrix, so count the eigenvalues that
    # the jitter dominates: each adds about 1 to jitter * trace(inverse).
    traces = inverse_root.square().sum(-1) @ wanted
    has_full_rank = share * traces < 0.25 / rounding

    # A few cells can give full rank and still let the polynomial grow very large between them.
    whitened = (inverse_root @ moments.detach()) * wanted
    on_observed = whitened.square().sum(-2) / share
    on_all = (inverse_root.mT @ whitened).square().sum(-2)
    is_unstable = (share < 0.5) & (
        on_all > 4 * on_observed.maximum(variance.detach()[..., None, None])
    )
    undetermined = has_failed | ~has_full_rank | is_unstable

    constant = identity[:, :1]
    shrinkage = torch.maximum(counts / volumes[:, None], 1e-3 * share)
    ridges = torch.where(constant > 0, 1e-3 / volumes[:, None, None], shrinkage[..., None, :])
    return _System(
        gram, moments, mean * constant, ridges * undetermined[..., None, :], undetermined
    )


def _solved(gram: Tensor, moments: Tensor) -> Tensor:
    return solve_factored(torch.linalg.cholesky_ex(gram).L, moments)


def solve_factored(root: Tensor, columns: Tensor) -> Tensor:
    """Solve with a Cholesky factor. On CUDA, a batched `cholesky_solve` may allocate and wait."""
    whitened = torch.linalg.solve_triangular(root, columns, upper=False)
    return torch.linalg.solve_triangular(root.mT, whitened, upper=True)
