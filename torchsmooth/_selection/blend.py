"""Weigh the candidates by their held-out errors, once for each shape of gap."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.optimize import nnls
from torch import Tensor

from torchsmooth._core.runtime import CPU, widest_float
from torchsmooth._selection.contest import Contest, HeldOut

_GROUPS = 8  # the weights are themselves cross-validated, over this many groups of boxes
# The blend leaves the means gradually, as its gain grows from the first of these numbers of
# standard errors to the second. With no true gain it is below the first nine times in ten.
_NO_EVIDENCE, _FULL_EVIDENCE = 0.5, 2.0
_FEWEST_BOXES = 4  # fewer give no standard error worth the name
_NEGLIGIBLE = 0.005  # a weight that is not worth a fit
_NOISE_CHARGE = 0.25  # the guessed share of a held-out error that is noise and stays uncorrected
_CHUNK = 1 << 16  # cells whose residuals are held in float64 at once


class Blend(NamedTuple):
    """`weights[kind][candidate]`, and each held-out cell under weights that never saw it."""

    weights: list[list[float]]
    predictions: Tensor | None


def blend(contest: Contest, kinds: int) -> Blend:
    plain = [number for number, kind in enumerate(contest.kinds) if kind == "means"]
    fallback = [float(number == plain[0]) for number in range(len(contest.kinds))]
    if (held_out := contest.held_out) is None:
        return Blend([fallback] * kinds, None)
    weights, predictions = [], torch.empty_like(held_out.values)
    for kind in range(kinds):
        chosen = held_out.kinds == kind
        if not chosen.any():
            weights.append(fallback)
            continue
        # Only the first blend is also used on observed cells, whose noise a fit might keep.
        kept = [0.0 if kind else share for share in contest.kept_noise]
        part = held_out if kinds == 1 else held_out.where(chosen)
        shares, predictions[chosen] = _blend_one(part, plain, kept)
        weights.append(shares.tolist())
    return Blend(weights, predictions)


def _blend_one(held_out: HeldOut, plain: list[int], kept: Sequence[float]) -> tuple[Tensor, Tensor]:
    _, boxes = held_out.boxes.unique(return_inverse=True)
    groups = boxes % _GROUPS
    products = _residual_products(held_out, groups)
    charges = products.new_tensor(kept).square().diag() * _NOISE_CHARGE

    def best(products: Tensor) -> Tensor:
        return products.new_tensor(stack(products + charges * products.diagonal().min()))

    def values(shares: Tensor) -> Tensor:
        """`shares` has a row for each group of boxes."""
        per_cell = shares.to(held_out.predictions)[groups]
        return torch.linalg.vecdot(per_cell, held_out.predictions.T)

    whole = products.sum(0)
    unseen = values(torch.stack([best(whole - own) for own in products]))
    means = min(plain, key=lambda number: float(whole[number, number]))
    trust = _trust(held_out, unseen, held_out.predictions[means], boxes)
    shares = trust * best(whole)
    shares[means] += 1 - trust
    return shares, held_out.predictions[means].lerp(unseen, trust)


def _residual_products(held_out: HeldOut, groups: Tensor) -> Tensor:
    """(groups, candidates, candidates), on the CPU."""
    wide, products = widest_float(groups.device), []
    for group in range(_GROUPS):
        total = groups.new_zeros(len(held_out.predictions), len(held_out.predictions), dtype=wide)
        for cells in (groups == group).nonzero()[:, 0].split(_CHUNK):
            residuals = (held_out.predictions[:, cells] - held_out.values[cells]).to(wide)
            total += (residuals * held_out.weights[cells]) @ residuals.T
        products.append(total)
    return torch.stack(products).to(CPU, torch.float64)


def _trust(held_out: HeldOut, blended: Tensor, means: Tensor, boxes: Tensor) -> float:
    """From 0 to 1: how surely the blend beats the means, with each box as one trial."""
    count, wide = int(boxes.max()) + 1, widest_float(boxes.device)
    losses = ((torch.stack([means, blended]) - held_out.values).square() * held_out.weights).to(
        wide
    )
    theirs, ours = losses.new_zeros(2, count).index_add_(1, boxes, losses)
    gains = theirs - ours
    if count < _FEWEST_BOXES or not gains.sum() > 0:
        return 0.0
    # A few large boxes can hide a gain that all share, which then shows in the relative gains.
    relative = gains / (theirs + ours).clamp(min=torch.finfo(wide).tiny)
    evidence = max(float(x.mean() / x.std()) for x in (gains, relative)) * math.sqrt(count)
    return min(1.0, max(0.0, (evidence - _NO_EVIDENCE) / (_FULL_EVIDENCE - _NO_EVIDENCE)))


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
