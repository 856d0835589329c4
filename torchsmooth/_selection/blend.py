"""Weigh the candidates by their held-out errors, once for each shape of gap."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._selection.contest import Contest
from torchsmooth._selection.held_out import HeldOut
from torchsmooth._selection.stacking import evidence, residual_products, stack
from torchsmooth._selection.view import View

_GROUPS = 8  # the weights are themselves cross-validated, over this many groups of boxes
# The blend leaves the means gradually, as its gain grows from the first of these numbers of
# standard errors to the second. With no true gain it is below the first nine times in ten.
_NO_EVIDENCE, _FULL_EVIDENCE = 0.5, 2.0
# A statistical tie goes to the simpler fit: e times the parameters cost as much as this many
# cells' errors. On the paper's models that lowers the error by 1.5%. Small fits all count alike.
_SIZE_CHARGE, _SMALL_FIT = 16.0, 100
_NOISE_CHARGE = 0.25  # the guessed share of a held-out error that is noise and stays uncorrected


class Blend(NamedTuple):
    """`weights[kind][candidate]`, and each held-out cell under weights that never saw it."""

    weights: list[list[float]]
    predictions: Tensor | None


def blend(contest: Contest, view: View, kinds: int) -> Blend:
    plain = [number for number, kind in enumerate(contest.kinds) if kind == "means"]
    fallback = [float(number == plain[0]) for number in range(len(contest.kinds))]
    if (held_out := contest.held_out) is None:
        return Blend([fallback] * kinds, None)
    typical = view.data.unit.restore(
        held_out.predictions[held_out.errors(held_out.predictions).argmin()]
    )
    held_out = held_out._replace(weights=view.likelihood.precision(typical, held_out.weights))
    sizes = [math.log(max(model.parameters, _SMALL_FIT)) for model in contest.models.values()]
    weights, predictions = [], torch.empty_like(held_out.values)
    for kind in range(kinds):
        chosen = held_out.kinds == kind
        if not chosen.any():
            weights.append(fallback)
            continue
        # Only the first blend is also used on observed cells, whose noise a fit might keep.
        kept = [0.0 if kind else contest.kept_noise.get(name, 0.0) for name in contest.models]
        observations = min(int(chosen.sum()), view.data.count) / view.data.copies
        costs = [(size - min(sizes)) * _SIZE_CHARGE / observations for size in sizes]
        shares, predictions[chosen] = _blend_one(held_out.where(chosen), plain, kept, costs)
        weights.append(shares.tolist())
    return Blend(weights, predictions)


def _blend_one(
    held_out: HeldOut, plain: list[int], kept: Sequence[float], costs: Sequence[float]
) -> tuple[Tensor, Tensor]:
    _, boxes = held_out.boxes.unique(return_inverse=True)
    groups = boxes % _GROUPS
    products = torch.stack([residual_products(held_out.where(groups == n)) for n in range(_GROUPS)])
    charges = products.new_tensor(kept).square().diag() * _NOISE_CHARGE
    linear = products.new_tensor(costs)
    charges += (linear[:, None] + linear) / 2  # which is linear in weights that sum to 1

    def best(products: Tensor) -> Tensor:
        return products.new_tensor(stack(products + charges * products.diagonal().min()))

    def values(shares: Tensor) -> Tensor:
        """`shares` has a row for each group of boxes."""
        per_cell = shares.to(held_out.predictions)[groups]
        return torch.linalg.vecdot(per_cell, held_out.predictions.T)

    whole = products.sum(0)
    unseen = values(torch.stack([best(whole - own) for own in products]))
    means = min(plain, key=lambda number: float(whole[number, number]))
    (gain,) = evidence(held_out, unseen, held_out.predictions[means, None])
    trust = min(1.0, max(0.0, (gain - _NO_EVIDENCE) / (_FULL_EVIDENCE - _NO_EVIDENCE)))
    shares = trust * best(whole)
    shares[means] += 1 - trust
    return shares, held_out.predictions[means].lerp(unseen, trust)
