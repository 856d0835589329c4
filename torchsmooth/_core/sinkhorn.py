"""Scale the rows and columns of exp(scores) until all sum to 1, and differentiate the result.

Plain Sinkhorn iterations need about (d / band width)^2 steps on the banded kernels that
sorting gives. So the temperature falls in stages, and each iteration adds a damped Newton
step on the column scalings.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float
from torchsmooth._core.solve import solve_factored

_FIRST_SPREAD = 30.0  # log scores within this range balance in a few steps from any start
# Each stage only has to start the next one well, so it is solved loosely.
_COOLING = 4.0
_STAGE_TOLERANCE = 0.05
_STAGE_ITERATIONS = 10
_LONGEST_PADDED = 96  # Beyond this size, padding would cost more than batching saves.
_NEGLIGIBLE = -40.0  # smaller entries would only bring slow, subnormal products
# A Laplacian is singular, as all scalings can shift together. This makes it definite.
_JITTER = {torch.float32: 1e-5, torch.float64: 1e-12}


def balance(
    log_scores: Tensor, temperature: float, tolerance: float, iterations: int
) -> tuple[Tensor, float]:
    """Return the doubly stochastic (..., d, d) matrices, and the largest error of any marginal.

    `iterations` bounds the steps at the final temperature.
    """
    log_plan = log_scores.to(widest_float(log_scores.device))
    log_plan = log_plan - log_plan.amax(-1, keepdim=True)
    log_plan = log_plan - log_plan.amax(-2, keepdim=True)
    spread = -float(log_plan.nan_to_num(neginf=0.0).amin())
    current = max(temperature, spread / _FIRST_SPREAD)
    log_plan = log_plan / current
    while current > temperature:
        log_plan = _iterate(log_plan, _STAGE_TOLERANCE, _STAGE_ITERATIONS)
        cooler = max(temperature, current / _COOLING)
        log_plan = (log_plan * (current / cooler)).clamp(min=torch.finfo(log_plan.dtype).min / 8)
        current = cooler
    log_plan = _iterate(log_plan, tolerance, iterations)
    plan = log_plan.exp().masked_fill(log_plan < _NEGLIGIBLE, 0.0)
    error = float(torch.cat([plan.sum(-1), plan.sum(-2)], -1).sub(1).abs().max())
    return plan.to(log_scores.dtype), error


def balance_together(
    log_scores: Sequence[Tensor], tolerance: float, iterations: int
) -> list[Tensor]:
    """Balance several (n, d, d) batches. Small ones are padded with identities and stacked."""
    sizes = [each.shape[-1] for each in log_scores]
    longest = max(sizes)
    if len(log_scores) == 1 or longest > _LONGEST_PADDED:
        return [balance(each, 1.0, tolerance, iterations)[0] for each in log_scores]
    padded = log_scores[0].new_full((len(sizes), len(log_scores[0]), longest, longest), -math.inf)
    padded.diagonal(dim1=2, dim2=3).zero_()
    for slot, each, size in zip(padded, log_scores, sizes, strict=True):
        slot[:, :size, :size] = each
    plans = balance(padded, 1.0, tolerance, iterations)[0]
    return [plan[:, :size, :size] for plan, size in zip(plans, sizes, strict=True)]


def pull_back(plan: Tensor, gradient: Tensor) -> Tensor:
    """Return the gradient with respect to the log scores, by the implicit function theorem.

    It needs only the balanced plan.
    """
    dtype = plan.dtype
    wide = widest_float(plan.device)
    plan = plan.to(wide)
    gradient = gradient.to(wide)
    by_row = plan / plan.sum(-1, keepdim=True)
    gradient = gradient - (by_row * gradient).sum(-1, keepdim=True)
    shift = _solve_laplacian(plan.mT @ by_row, (plan * gradient).sum(-2), 0.0)[..., None, :]
    return (plan * (gradient - shift + (by_row * shift).sum(-1, keepdim=True))).to(dtype)


def _iterate(log_plan: Tensor, tolerance: float, iterations: int) -> Tensor:
    """Iterate until the columns sum to 1. The rows sum to 1 after every step."""
    damping = torch.full_like(log_plan[..., 0, :1], 0.1)
    rounding = 4 * log_plan.shape[-1] * torch.finfo(log_plan.dtype).eps
    log_plan = log_plan.log_softmax(-1)
    for _ in range(iterations):
        log_plan = log_plan.log_softmax(-2).log_softmax(-1)
        plan = log_plan.clamp(min=_NEGLIGIBLE).exp()
        excess = plan.sum(-2) - 1
        error = excess.abs().amax(-1, keepdim=True)
        if not float(error.max()) > tolerance:
            break
        step = _solve_laplacian(plan.mT @ plan, excess, damping * error)
        moved = log_plan - step[..., None, :]
        rows = moved.logsumexp(-1, keepdim=True)
        descends = (rows[..., 0] + step).sum(-1, keepdim=True) < rounding
        log_plan = torch.where(descends[..., None], moved - rows, log_plan)
        damping = torch.where(descends, damping / 3, damping * 8).clamp(math.exp(-12), 1.0)
    return log_plan


def _solve_laplacian(weights: Tensor, vector: Tensor, ridge: Tensor | float) -> Tensor:
    diagonal = weights.sum(-1) + ridge + _JITTER[weights.dtype]
    root = torch.linalg.cholesky_ex(torch.diag_embed(diagonal) - weights).L
    return solve_factored(root, vector[..., None])[..., 0]
