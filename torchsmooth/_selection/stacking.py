"""Compare candidates on held-out cells, and find their best mix."""

import math

import torch
from scipy.optimize import nnls
from torch import Tensor

from torchsmooth._core.runtime import CPU, widest_float
from torchsmooth._selection.held_out import HeldOut

_NEGLIGIBLE = 0.005  # a weight that is not worth a fit
_FEWEST_BOXES = 4  # fewer give no standard error worth the name
_CHUNK = 1 << 16  # cells whose residuals are held in float64 at once
_BEATEN = 2.5  # standard errors behind the best mix, from which a candidate is given up
_MINOR = 0.03  # unless it has more than this weight in that mix


def residual_products(held_out: HeldOut) -> Tensor:
    """For each pair of candidates, the weighted sum of their residuals' product; on the CPU."""
    wide, count = widest_float(held_out.values.device), len(held_out.predictions)
    total = held_out.values.new_zeros(count, count, dtype=wide)
    columns = (
        x.split(_CHUNK, -1) for x in (held_out.predictions, held_out.values, held_out.weights)
    )
    for predictions, values, weights in zip(*columns, strict=True):
        residuals = (predictions - values).to(wide)
        total += (residuals * weights) @ residuals.T
    return total.to(CPU, torch.float64)


def stack(products: Tensor) -> list[float]:
    """The non-negative weights w that sum to 1 and minimise w^T products w."""
    least = float(products.diagonal().min())
    if len(products) == 1 or least <= 0:
        return [float(n == products.diagonal().argmin()) for n in range(len(products))]
    # Scaling a non-negative least-squares solution to sum to 1 solves the constrained problem.
    energies, vectors = torch.linalg.eigh(products / least)
    root = (vectors * (energies.clamp(min=0) + 1e-9).sqrt()).T
    system = torch.cat([root, torch.ones_like(root[:1])]).numpy()
    weights = nnls(system, [0.0] * len(root) + [1.0], maxiter=100 * len(root))[0]
    weights[weights < _NEGLIGIBLE * weights.sum()] = 0
    return (weights / weights.sum()).tolist()


def evidence(held_out: HeldOut, ours: Tensor, rivals: Tensor) -> list[float]:
    """By how many standard errors `ours` beats each row of `rivals`, with each box as one trial."""
    distinct, boxes = held_out.boxes.unique(return_inverse=True)
    if (count := len(distinct)) < _FEWEST_BOXES:
        return [0.0] * len(rivals)
    wide = widest_float(boxes.device)

    def losses(row: Tensor) -> Tensor:
        each = ((row - held_out.values).square_() * held_out.weights).to(wide)
        return each.new_zeros(count).index_add_(0, boxes, each)

    own, scores = losses(ours), []
    for theirs in map(losses, rivals):
        # A few large boxes can hide a gain that all share, which then shows in the relative gains.
        gains = torch.stack([theirs - own, (theirs - own) / (theirs + own).clamp(min=1e-30)])
        plain, relative = (gains.mean(1) / gains.std(1)).nan_to_num(0.0)
        scores.append(torch.where(plain > 0, plain.maximum(relative), plain))
    return (torch.stack(scores) * math.sqrt(count)).tolist()


def beaten(held_out: HeldOut) -> list[bool]:
    """For each candidate, whether it is clearly of no use in any shape of gap."""
    lost = [True] * len(held_out.predictions)
    for kind in held_out.kinds.unique().tolist():
        part = held_out.where(held_out.kinds == kind)
        shares = stack(residual_products(part))
        behind = evidence(part, part.values.new_tensor(shares) @ part.predictions, part.predictions)
        pairs = zip(lost, shares, behind, strict=True)
        lost = [so_far and share < _MINOR and by > _BEATEN for so_far, share, by in pairs]
    return lost
