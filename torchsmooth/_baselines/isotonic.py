"""Weighted least squares over tensors that never fall along any mode.

It uses the alternating direction method of multipliers. Its linear system is a sum of one chain's
Laplacian per mode, which cosines diagonalise, so a step is a few dense products.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.contraction import multiply
from torchsmooth._core.tiles import along

_STIFFNESS = 0.3  # of the constraints, per index of the mean mode; the fewest steps in trials
_OVERSHOOT = 1.7  # the usual over-relaxation
# The fit has converged once a step has this root mean square, for values of variance 1.
_TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-7}
_STEPS_PER_CHECK = 20
_MOST_CHECKS = 100


def isotonic_fit(values: Tensor, weights: Tensor) -> tuple[Tensor, bool]:
    """Return the fit and whether it converged. A cell of weight 0 only has to stay monotone."""
    modes = range(values.ndim)
    stiffness = _STIFFNESS * values.numel() ** (1 / values.ndim)
    bases, energies = zip(*(_cosines(size, values) for size in values.shape), strict=True)
    diagonal = 1 + stiffness * sum(along(each, a, values.ndim) for a, each in enumerate(energies))
    # Each constraint has a copy of what it limits, to which its scaled multiplier is added.
    cells = values
    steps = [torch.zeros_like(values.diff(dim=a)) for a in modes]
    fit = values
    for _ in range(_MOST_CHECKS):
        for _ in range(_STEPS_PER_CHECK):
            nearest = (weights * values + cells) / (weights + 1)
            target = 2 * nearest - cells
            for a, step in enumerate(steps):
                ends = (0, 0) * (values.ndim - 1 - a) + (1, 1)
                target.sub_(pad(step.abs(), ends).diff(dim=a), alpha=stiffness)
            before = fit
            fit = multiply(multiply(target, bases) / diagonal, [b.T for b in bases])
            cells = cells.add(fit - nearest, alpha=_OVERSHOOT)
            steps = [
                s.add(fit.diff(dim=a) - s.relu(), alpha=_OVERSHOOT) for a, s in enumerate(steps)
            ]
        if (fit - before).square().mean() < _TOLERANCE[values.dtype] ** 2:
            return _rising(fit), True
    return _rising(fit), False


def _cosines(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors and eigenvalues of a chain's Laplacian."""
    indices = torch.arange(size, dtype=like.dtype, device=like.device)
    basis = torch.outer(indices + 0.5, indices * (math.pi / size)).cos()
    return basis / basis.norm(dim=0), 2 - 2 * (indices * (math.pi / size)).cos()


def _rising(fit: Tensor) -> Tensor:
    """Remove what is left of the violations: the middle of the least majorant and minorant."""
    modes = tuple(range(fit.ndim))
    above = fit
    below = fit.flip(modes)
    for mode in modes:
        above = above.cummax(mode).values
        below = below.cummin(mode).values
    return (above + below.flip(modes)) / 2
