"""Every block's least-squares problem in one batched solve."""

from typing import NamedTuple

import torch
from torch import Tensor

# Eigenvalues below this share of a Gram matrix's scale cannot be told from rounding.
_ROUNDING = {torch.float32: 1e-5, torch.float64: 1e-12}


class Solution(NamedTuple):
    coefficients: Tensor  # (..., blocks, terms)
    undetermined: Tensor  # (..., blocks): where shrinkage stood in for least squares


def solve_blocks(
    moments: Tensor,
    gram: Tensor,
    active: Tensor,
    volumes: Tensor,
    mean: Tensor,
    variance: Tensor,
    precision: torch.dtype,
    terms: Tensor | None = None,
) -> Solution:
    """Solve gram @ coefficients = moments, exactly wherever the cells allow it.

    Elsewhere the polynomial shrinks towards the block's mean, as if by one flat observation
    per term, and an empty block takes the overall `mean`. `mean` and `variance` describe all
    observed cells, one number per batch element; `precision` is the dtype that the sums were
    taken in. `terms` counts the terms that are not padding, if some are. Differentiable, and free
    of host synchronisation.
    """
    width = moments.shape[-1]
    mean, variance = mean[..., None, None], variance[..., None]
    moments = moments - mean * gram[..., 0]
    gram = gram + torch.diag_embed((~active).to(gram.dtype))
    undetermined = ~_is_determined(moments.detach(), gram.detach(), variance.detach(), precision)

    is_constant = torch.arange(width, device=gram.device) == 0
    share = gram[..., 0, :1].detach()
    shrinkage = torch.maximum((width if terms is None else terms) / volumes[:, None], 1e-3 * share)
    ridge = torch.where(is_constant, 1e-3 / volumes[:, None], shrinkage) * undetermined[..., None]
    root = torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge)).L
    coefficients = torch.cholesky_solve(moments[..., None], root)[..., 0]
    return Solution(coefficients + mean * is_constant, undetermined)


def _is_determined(
    moments: Tensor, gram: Tensor, variance: Tensor, precision: torch.dtype
) -> Tensor:
    share = gram[..., 0, 0]
    jitter = _ROUNDING[precision] * share
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    root, failed = torch.linalg.cholesky_ex(gram + jitter[..., None, None] * identity)
    inverse_root = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    # A Cholesky factorisation can succeed on a singular matrix, so count the eigenvalues that
    # the jitter dominates: each adds about 1 to jitter * trace(inverse).
    full_rank = (failed == 0) & (jitter * inverse_root.square().sum((-1, -2)) < 0.25)

    # A few cells can have full rank and still let the polynomial run away between them.
    whitened = inverse_root @ moments[..., None]
    on_observed = whitened.square().sum((-1, -2)) / share
    on_all = (inverse_root.mT @ whitened).square().sum((-1, -2))
    runs_away = (share < 0.5) & (on_all > 4 * torch.maximum(on_observed, variance))
    return full_rank & ~runs_away
