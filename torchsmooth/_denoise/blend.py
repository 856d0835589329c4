"""Weigh the candidates by their held-out errors, once for each shape of gap."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmooth._denoise.holdout.gaps import Gaps
from torchsmooth._denoise.race import Race, predictions_of
from torchsmooth._denoise.stacking import GROUPS, residual_products, shrunk_stack

_FITTED_CELLS = 1 << 16  # enough to know the error on the fitted cells to under 1%


class Blend(NamedTuple):
    """The weights, indexed [kind of gap][candidate], and the cross-fitted held-out predictions."""

    weights: list[list[float]]
    predictions: Tensor | None
    fitted_error: float = math.nan  # on the cells that the final models have seen


def blend(race: Race, gaps: Gaps) -> Blend:
    """Return the stacking weights of the race's final models.

    The weights for scattered cells are shrunk towards the baseline. Those for the other shapes of
    gap rest on fewer independent tests, and are shrunk towards the weights for scattered cells.
    """
    data = race.view.data
    fitted = data.sample(_FITTED_CELLS, race.task.seed)
    cells = fitted.cells if gaps.examples is None else torch.cat([fitted.cells, gaps.examples])
    rows = {name: predictions_of(model, data, cells) for name, model in race.models.items()}
    race.drop_failures(rows)
    anchor = np.array([1.0 if name == race.baseline else 0.0 for name in race.models])
    if (held_out := race.held_out()) is None:
        return Blend([anchor.tolist()] * len(gaps.shares), None)
    weighted = race.for_stacking(held_out)
    weights = []
    predictions = torch.empty_like(held_out.values)
    for kind in range(len(gaps.shares)):
        chosen = held_out.kinds == kind
        part = weighted.where(chosen)
        # Errors within one box are correlated, so few boxes justify only part of the step.
        longest_step = 1 - 1 / (1 + len(part.boxes.unique()) ** 2) if kind else 1.0
        is_mixed = np.ones_like(anchor, bool) if kind else anchor == 0
        shares, by_group = shrunk_stack(residual_products(part), anchor, is_mixed, longest_step)
        own = part.values.new_tensor(by_group)[part.groups(GROUPS)]
        predictions[chosen] = torch.linalg.vecdot(own, part.predictions.T)
        weights.append(shares.tolist())
        anchor = anchor if kind else shares
    inside = torch.stack([rows[name][: len(fitted.cells)] for name in race.models])
    residuals = inside.new_tensor(weights[0]) @ inside - fitted.values
    error = float(residuals.square() @ fitted.weights / fitted.weights.sum())
    return Blend(weights, predictions, error)
