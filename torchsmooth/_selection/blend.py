"""Weigh the candidates by their held-out errors, once for each shape of gap."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmooth._selection.gaps import Gaps
from torchsmooth._selection.race import Race, predictions_of
from torchsmooth._selection.stacking import GROUPS, residual_products, shrunk_stack

_FITTED_CELLS = 1 << 16  # enough to know the error on the fitted cells to under 1%


class Blend(NamedTuple):
    """`weights[kind][candidate]`, and each held-out cell under weights that never saw it."""

    weights: list[list[float]]
    predictions: Tensor | None
    fitted_error: float = math.nan  # on the cells that the final models have seen


def blend(race: Race, gaps: Gaps) -> Blend:
    """Of the final models.

    The weights of scattered cells are shrunk towards the baseline. Those of the
    other shapes rest on fewer trials, and are shrunk towards those of scattered cells.
    """
    data = race.view.data
    fitted = data.sample(_FITTED_CELLS, race.task.seed)
    cells = fitted.cells if gaps.examples is None else torch.cat([fitted.cells, gaps.examples])
    rows = {name: predictions_of(model, data, cells) for name, model in race.models.items()}
    race.drop_failures(rows)
    anchor = np.array([float(name == race.baseline) for name in race.models])
    if (held_out := race.held_out()) is None:
        return Blend([anchor.tolist()] * len(gaps.shares), None)
    weighted = race.for_stacking(held_out)
    weights, predictions = [], torch.empty_like(held_out.values)
    for kind in range(len(gaps.shares)):
        chosen = held_out.kinds == kind
        part = weighted.where(chosen)
        # The pieces of one box agree with each other more than the next box will.
        most_trust = 1 - 1 / (1 + len(part.boxes.unique())) if kind else 1.0
        is_mixed = np.ones_like(anchor, bool) if kind else anchor == 0
        shares, by_group = shrunk_stack(residual_products(part), anchor, is_mixed, most_trust)
        own = part.values.new_tensor(by_group)[part.groups(GROUPS)]
        predictions[chosen] = torch.linalg.vecdot(own, part.predictions.T)
        weights.append(shares.tolist())
        anchor = anchor if kind else shares
    inside = torch.stack([rows[name][: len(fitted.cells)] for name in race.models])
    residuals = inside.new_tensor(weights[0]) @ inside - fitted.values
    error = float(residuals.square() @ fitted.weights / fitted.weights.sum())
    return Blend(weights, predictions, error)
