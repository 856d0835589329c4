"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

import math
from collections.abc import Callable, Container
from typing import NamedTuple

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


class Iterate(NamedTuple):
    x: Tensor
    converged: bool  # False if the tolerance was not met, or if none was given


def conjugate_gradients(
    apply: Operator,
    precondition: Operator,
    residual: Tensor,
    steps: int,
    tolerance: float | None = None,
    batch_axes: int = 0,
    agreed: Callable[[float], float] = float,
    checked: Container[int] | None = None,
) -> Iterate:
    """Solve `apply(x) = residual` from x = 0, for a symmetric positive definite operator.

    The solve stops once r . precondition(r) is at most `tolerance` for the remaining residual r.
    Without a tolerance it takes all `steps`, is differentiable, and never synchronises with the
    host. Processes that solve together pass that quantity through `agreed`, so that all stop at the
    same step. Each test synchronises, so `checked` can limit the tests to some steps, counted from
    1.
    """
    axes = tuple(range(batch_axes, residual.ndim))

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(axes, keepdim=True)

    x = torch.zeros_like(residual)
    direction = precondition(residual)
    size = dot(residual, direction)
    # After convergence the step sizes are ratios of rounding errors, which this term damps.
    slack = size.detach() * (torch.finfo(size.dtype).eps if tolerance is None else 0.0) + 1e-30
    for number in range(1, steps + 1):
        image = apply(direction)
        step = size / (dot(direction, image) + slack)
        x = x.addcmul(step, direction)
        residual = residual.addcmul(step, image, value=-1)
        scaled = precondition(residual)
        previous = size
        size = dot(residual, scaled)
        limit = tolerance if checked is None or number in checked else None
        if limit is not None and not (largest := agreed(_largest(size))) > limit:
            return Iterate(x, not math.isnan(largest))
        direction = scaled.addcmul(size / (previous + slack), direction)
    return Iterate(x, False)


def _largest(sizes: Tensor) -> float:
    return float(sizes.detach().max()) if sizes.numel() else 0.0
