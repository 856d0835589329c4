"""The numerical ranks of the paper's Table 2: the lowest with a relative error below 1e-4."""

import math

import torch
from scipy.optimize import least_squares
from torch import Tensor

from torchsmooth._core.contraction import multiply, unfold
from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.khatri_rao import khatri_rao
from torchsmooth._core.runtime import CPU
from torchsmooth._core.spectrum import spectrum

_TOLERANCE = 1e-4  # the relative error at which a rank counts as reached
_HIGHEST_CP_RANK = 12  # a Gauss-Newton step is cubic in the rank
_RESTARTS = 2  # per rank, since CP has local minima
_STEPS = 200


def numerical_rank(signal: Tensor, variant: str) -> tuple[int, float | None]:
    """Return the rank and its relative error. If the error is None, the rank is a lower bound."""
    x = signal.cpu().double()
    x = x / x.norm()
    bases = [spectrum(unfold(x, mode))[1] for mode in range(x.ndim)]
    squares = multiply(x, bases).square()

    def truncation(rank: int) -> float:
        return math.sqrt(max(0, 1 - float(squares[(slice(rank),) * x.ndim].sum())))

    rank = next(r for r in range(1, max(x.shape) + 1) if truncation(r) < _TOLERANCE)
    if variant == "tucker":
        return rank, truncation(rank)
    # The CP rank is at least the Tucker rank, and a small Tucker core holds nearly all of the
    # tensor.
    core = multiply(x, [basis[:, : rank + 3] for basis in bases])
    for components in range(rank, _HIGHEST_CP_RANK + 1):
        for restart in range(_RESTARTS):
            if (
                error := math.hypot(_cp_error(core, components, restart), truncation(rank + 3))
            ) < _TOLERANCE:
                return components, error
    return max(rank, _HIGHEST_CP_RANK + 1), None


def _cp_error(x: Tensor, rank: int, seed: int) -> float:
    """Return the error of a CP fit by Gauss-Newton steps.

    These get through the plateaus ("swamps") on which alternating least squares stalls.
    """

    def residual(flat: Tensor) -> Tensor:
        return khatri_rao(flat.view(-1, rank).split(x.shape)).sum(1) - x.flatten()

    generator = seeded_generator(seed, "rank")
    start = 0.2 * torch.randn(sum(x.shape) * rank, generator=generator, dtype=x.dtype, device=CPU)
    fit = least_squares(
        lambda flat: residual(torch.from_numpy(flat)).numpy(),
        start.numpy(),
        lambda flat: torch.func.jacfwd(residual)(torch.from_numpy(flat)).numpy(),
        gtol=None,
        max_nfev=_STEPS,
    )
    return math.sqrt(2 * fit.cost)
