"""Rows as draws from one normal distribution. Tensors are (rows, columns).

`seen` is 1 for an observed cell and 0 for a gap. In between, the cell has the added noise variance
1 / seen - 1. With the covariance C and the square roots r of `seen`, all follows from the inverse
of r C r + diag(1 - seen).
"""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from torchsmooth._core.spectrum import eigen

_RIDGE = 0.3  # The prior that the columns are uncorrelated counts as this many rows per column.
_LEAST_ROOT = 1e-6  # a gap's dual is 0, and must not be divided by 0
_LEAST_EIGENVALUE = 0.02  # of the starting correlations


def left_out_means(covariance: Tensor, values: Tensor, seen: Tensor) -> Tensor:
    """Each cell's mean given the row's other observed cells. The values are finite in the gaps."""
    roots = seen.sqrt()
    whiteners = _whiteners(covariance, roots)
    duals = ((roots * values)[:, None] @ whiteners.mT @ whiteners)[:, 0]
    diagonals = whiteners.square().sum(1)
    own_contributions = (1 / diagonals - (1 - seen)) * duals / roots.clamp(min=_LEAST_ROOT)
    return (duals * roots) @ covariance - own_contributions


def left_out_variances(covariance: Tensor, seen: Tensor) -> Tensor:
    """Each cell's variance given the row's other observed cells, where `seen` is 1 or 0."""
    whiteners = _whiteners(covariance, seen)
    explained = ((whiteners * seen[:, None]) @ covariance).square().sum(1)
    in_gaps = (covariance.diagonal() - explained).clamp(min=_LEAST_ROOT)
    return in_gaps.lerp(1 / whiteners.square().sum(1), seen)


def pairwise_covariance(values: Tensor, seen: Tensor) -> Tensor:
    """Return the covariance from pairwise complete rows, made positive definite."""
    weighted = values * seen
    covariance = weighted.T @ weighted / (seen.T @ seen + _RIDGE * seen.shape[1])
    energies, vectors = eigen(covariance.fill_diagonal_(1))
    return (vectors * energies.abs().clamp(min=_LEAST_EIGENVALUE)) @ vectors.T


def learned_covariance(covariance: Tensor, values: Tensor, seen: Tensor, rounds: int) -> Tensor:
    """Refine the covariance of standardised columns by expectation maximisation."""
    roots = seen.sqrt()
    prior = _RIDGE * len(covariance)
    for _ in range(rounds):
        whiteners = _whiteners(covariance, roots) * roots[:, None]
        filled = (values[:, None] @ whiteners.mT @ whiteners)[:, 0] @ covariance
        stacked = whiteners.flatten(0, 1)
        unknown = len(values) * covariance - covariance @ (stacked.T @ stacked) @ covariance
        covariance = filled.T @ filled + unknown
        covariance.diagonal().add_(prior)
        covariance /= len(values) + prior
    return covariance


def _whiteners(covariance: Tensor, roots: Tensor) -> Tensor:
    """Return for each row the W with W^T W = (r C r + diag(1 - seen))^-1."""
    blocks = (covariance * roots[:, None]).mul_(roots[..., None])
    blocks.diagonal(dim1=1, dim2=2).add_(1 - roots.square())
    identity = torch.eye(len(covariance), dtype=roots.dtype, device=roots.device)
    return solve_triangular(cholesky_ex(blocks).L, identity, upper=False)
