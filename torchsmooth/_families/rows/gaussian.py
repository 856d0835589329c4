"""Rows as draws from one normal distribution. Tensors are (rows, columns).

`seen` is 1 for an observed cell and 0 for a gap. In between, the cell has the added noise variance
1 / seen - 1.
"""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, inv_ex, solve_triangular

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


def gap_roots(precision: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's columns that are not fully seen, and a root of their posterior covariance.

    The cost is cubic in those, and not in all columns. Every row lists as many as the row with the
    most, and fills up with seen ones, whose variance is 0.
    """
    is_open = seen < 1
    most = max(1, int(is_open.sum(1).max()))
    columns = (~is_open).to(torch.uint8).argsort(stable=True)[:, :most]
    shares = seen.gather(1, columns)
    # Scaling by these keeps the added precision s / (1 - s) finite.
    scales = (1 - shares).sqrt()
    blocks = precision[columns[..., None], columns[:, None]] * scales[..., None] * scales[:, None]
    blocks.diagonal(dim1=1, dim2=2).add_(shares)
    return columns, solve_triangular(cholesky_ex(blocks).L, scales.diag_embed(), upper=False).mT


def left_out_variances(covariance: Tensor, seen: Tensor) -> Tensor:
    """Each cell's variance given the row's other observed cells, where `seen` is 1 or 0."""
    precision = inv_ex(covariance).inverse
    columns, roots = gap_roots(precision, seen)
    in_gaps = torch.zeros_like(seen).scatter_(1, columns, roots.square().sum(2))
    remaining = precision.diagonal() - (roots.mT @ precision[columns]).square().sum(1)
    return (1 / remaining).where(seen > 0, in_gaps).clamp(min=_LEAST_ROOT)


def pairwise_covariance(values: Tensor, seen: Tensor) -> Tensor:
    """Return the covariance from pairwise complete rows, made positive definite."""
    weighted = values * seen
    covariance = weighted.T @ weighted / (seen.T @ seen + _RIDGE * seen.shape[1])
    energies, vectors = eigen(covariance.fill_diagonal_(1))
    return (vectors * energies.abs().clamp(min=_LEAST_EIGENVALUE)) @ vectors.T


def learned_covariance(covariance: Tensor, values: Tensor, seen: Tensor, rounds: int) -> Tensor:
    """Refine the covariance of standardised columns by expectation maximisation."""
    prior = _RIDGE * len(covariance)
    values = values * seen.sign()
    for _ in range(rounds):
        precision = inv_ex(covariance).inverse
        columns, roots = gap_roots(precision, seen)
        unknown = roots @ roots.mT
        moves = unknown @ (values @ precision).gather(1, columns)[..., None]
        filled = values.scatter_add(1, columns, -moves[..., 0])
        covariance = filled.T @ filled
        pairs = columns[..., None] * len(covariance) + columns[:, None]
        covariance.view(-1).index_add_(0, pairs.flatten(), unknown.flatten())
        covariance.diagonal().add_(prior)
        covariance /= len(values) + prior
    return covariance


def _whiteners(covariance: Tensor, roots: Tensor) -> Tensor:
    """Return for each row the W with W^T W = (r C r + diag(1 - seen))^-1, for the roots r."""
    blocks = (covariance * roots[:, None]).mul_(roots[..., None])
    blocks.diagonal(dim1=1, dim2=2).add_(1 - roots.square())
    identity = torch.eye(len(covariance), dtype=roots.dtype, device=roots.device)
    return solve_triangular(cholesky_ex(blocks).L, identity, upper=False)
