"""The numerical ranks of the paper's Table 2: the least that leave a relative error below 1e-4."""

import math

import torch
from torch import Tensor

from torchsmooth._core.contraction import multiply, unfold
from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.khatri_rao import row_sums
from torchsmooth._core.runtime import CPU
from torchsmooth._core.spectrum import spectrum
from torchsmooth._core.terms import CP

_TOLERANCE = 1e-4
_HIGHEST_CP_RANK = 20
_RESTARTS, _SWEEPS = 2, 1500


def numerical_rank(signal: Tensor, variant: str) -> tuple[int, float | None]:
    """The rank and the relative error at it. With no error, the rank is only a lower bound."""
    x = signal.cpu().double()
    x = x / x.norm()
    bases = [spectrum(unfold(x, mode))[1] for mode in range(x.ndim)]
    squares = multiply(x, bases).square()

    def truncation(rank: int) -> float:
        return math.sqrt(max(0, 1 - float(squares[(slice(rank),) * x.ndim].sum())))

    rank = next(r for r in range(1, max(x.shape) + 1) if truncation(r) < _TOLERANCE)
    if variant == "tucker":
        return rank, truncation(rank)
    # The CP rank is at least the Tucker rank, and a small core holds all that matters.
    core = multiply(x, [basis[:, : rank + 3] for basis in bases])
    for components in range(rank, _HIGHEST_CP_RANK + 1):
        for restart in range(_RESTARTS):
            if (
                error := math.hypot(_cp_error(core, components, restart), truncation(rank + 3))
            ) < _TOLERANCE:
                return components, error
    return max(rank, _HIGHEST_CP_RANK + 1), None


def _cp_error(x: Tensor, rank: int, seed: int) -> float:
    """By alternating least squares under a ridge that fades, which keeps it out of swamps."""
    generator = seeded_generator(seed, "rank")
    factors = [
        torch.randn(n, rank, generator=generator, dtype=x.dtype, device=CPU) for n in x.shape
    ]
    identity = torch.eye(rank, dtype=x.dtype, device=CPU)
    for sweep in range(_SWEEPS):
        ridge = 0.01 * 1e-10 ** (sweep / _SWEEPS)
        for mode, sums in enumerate(row_sums(x, factors)):
            gram = torch.stack([f.T @ f for other, f in enumerate(factors) if other != mode]).prod(
                0
            )
            factors[mode] = torch.linalg.solve(gram + ridge * identity, sums.T).T
    return float((CP(tuple(factors)).to_tensor() - x).norm())
