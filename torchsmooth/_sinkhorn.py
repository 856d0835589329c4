"""The public, differentiable Sinkhorn operator."""

from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.runtime import (
    host_operator,
    is_captured,
    one_thread_if_eager,
    plain_arithmetic,
    result_dtype,
    widest_float,
)
from torchsmooth._core.sinkhorn import balance, pull_back
from torchsmooth._inputs.settings import check_integer, check_number
from torchsmooth._inputs.tensors import Data, as_tensor
from torchsmooth._warnings import ConvergenceWarning, warn


def sinkhorn(
    log_scores: Data,
    temperature: float | Tensor = 1.0,
    *,
    tolerance: float | None = None,
    max_iterations: int = 200,
) -> Tensor:
    """Return the soft permutation `P = diag(u) exp(log_scores / temperature) diag(v)`.

    Its rows and columns sum to 1, and it maximises `<P, log_scores> + temperature * entropy(P)`. As
    the temperature falls, it approaches the best assignment. The gradient is computed from P alone,
    so its memory does not depend on the number of iterations.

    Args:
        log_scores: Square matrices of shape (..., d, d). Minus infinity forbids a pair.
        temperature: A positive number, or a tensor that broadcasts and may be trained.
        tolerance: How far a row or column sum may be from 1. The default is 1e-10 for float64 and
            1e-6 otherwise, or 1e-4 on a device without float64. A `ConvergenceWarning` is issued if
            it is not met.
        max_iterations: The most steps to take at the final temperature.

    Examples:
        >>> import torchsmooth as ts
        >>> ts.sinkhorn([[0, 1], [1, 0]], temperature=0.5)
        tensor([[0.1192, 0.8808],
                [0.8808, 0.1192]])
    """
    given = log_scores if isinstance(log_scores, Tensor) else as_tensor(log_scores, "log_scores")
    if given.is_complex():
        raise TypeError("log_scores is complex; pass real scores")
    if given.ndim < 2 or given.shape[-1] != given.shape[-2]:
        raise ValueError(
            f"log_scores must be square matrices of shape (..., d, d), not {tuple(given.shape)}"
        )
    scores = given.to(result_dtype(given.dtype))
    if isinstance(temperature, Tensor):
        # NaN marks a temperature that is not positive, for the operator to refuse.
        # Forbidden pairs are kept out of the division, whose gradient would be NaN.
        forbidden = scores == -torch.inf
        scores = scores.masked_fill(forbidden, 0.0) / temperature.where(temperature > 0, torch.nan)
        scores = scores.masked_fill(forbidden, -torch.inf)
        temperature = 1.0
    if tolerance is None:
        narrow = widest_float(scores.device) == torch.float32
        tolerance = 1e-4 if narrow else 1e-10 if scores.dtype == torch.float64 else 1e-6
    return _operator(
        scores,
        check_number(temperature, "temperature"),
        check_number(tolerance, "tolerance"),
        check_integer(max_iterations, "max_iterations", 1),
    )


def _balanced(scores: Tensor, temperature: float, tolerance: float, iterations: int) -> Tensor:
    if is_captured(scores):
        raise RuntimeError(
            "sinkhorn reads values to decide when to stop, which a CUDA graph cannot capture; "
            "use a layer without a temperature, or torch.compile, which runs it outside the graph"
        )
    if not scores.numel():
        return scores.clone()
    with plain_arithmetic():
        if not torch.cat([scores.amax(-1), scores.amax(-2)]).isfinite().all():
            raise ValueError(
                "log_scores / temperature holds NaN, plus infinity, or a whole row or column of "
                "minus infinity; pass finite scores and a temperature above 0"
            )
        plan, error = balance(scores, temperature, tolerance, iterations)
    if not error <= tolerance:
        warn(
            f"sinkhorn has not converged: a row or column sum is off by {error:.2g}; "
            "raise max_iterations, the temperature or the tolerance",
            ConvergenceWarning,
        )
    return plan.contiguous()


# As a custom operator, the loop that branches on values is one node to torch.compile.
_operator = host_operator(
    "sinkhorn",
    _balanced,
    "(Tensor scores, float temperature, float tolerance, SymInt iterations) -> Tensor",
)


@_operator.register_fake
def _shape(scores: Tensor, temperature: float, tolerance: float, iterations: int) -> Tensor:
    return scores.new_empty(scores.shape)


def _save_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(output)
    ctx.temperature = inputs[1]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
    with one_thread_if_eager():
        return pull_back(ctx.saved_tensors[0], gradient) / ctx.temperature, None, None, None


_operator.register_autograd(_backward, setup_context=_save_context)
