"""Reweight the errors on held-out cells to estimate the error on the missing cells."""

import math

import torch
from torch import Tensor

from torchsmooth._denoise.holdout.gaps import Gaps
from torchsmooth._denoise.holdout.held_out import HeldOut
from torchsmooth._sources.resident import Resident

_PRIOR_CELLS = 5.0  # added to a slice's counts, so that a few gaps say little about its odds
_FAINT = 1e-6
_MOST_EMPHASIS = 5.0  # beyond this factor, a handful of cells would decide the figure


def like_missing(held_out: HeldOut, data: Resident, gaps: Gaps, columns: int | None) -> HeldOut:
    """Weigh the held-out cells so that they stand for the missing ones.

    Each shape of gap gets its share of the missing cells, and within it, so does each slice. The
    slices of the mode of `columns` get theirs exactly, as their errors may be in any unit.
    """
    emphasis = held_out.weights
    if not gaps.listed:  # In a list, the cells that will be asked for are like the listed ones.
        emphasis = _odds_of_missing(held_out.cells, data) * emphasis
    weights = torch.zeros_like(emphasis)
    for kind, share in enumerate(gaps.shares):
        is_slice = kind and gaps.shapes[kind - 1].sliced_mode >= 0
        own = (held_out.weights if is_slice else emphasis) * (held_out.kinds == kind)
        weights += share * own / own.sum().clamp(min=torch.finfo(own.dtype).tiny)
    if columns is not None and not gaps.listed and data.count < math.prod(data.shape):
        index = held_out.cells[:, columns]
        observed = data.slice_cells[columns]
        missing = (math.prod(data.shape) / len(observed) - observed).to(weights.dtype)
        # A column may have no held-out cell in the shape of its gaps.
        weights += _FAINT * emphasis / emphasis.sum()
        totals = torch.zeros_like(missing).index_add_(0, index, weights)
        weights = (weights * (missing / totals)[index]).nan_to_num_(0.0)
    return held_out._replace(weights=weights) if weights.any() else held_out


def _odds_of_missing(cells: Tensor, data: Resident) -> Tensor:
    """Return each cell's odds of being missing over the overall odds, with independent modes."""
    odds = cells.new_ones(len(cells), dtype=data.dtype)
    total = float(math.prod(data.shape))
    overall = (total - data.count) / data.count
    if overall <= 0 or not data.holds_every_cell:
        return odds
    for index, observed in zip(cells.unbind(1), data.slice_cells, strict=True):
        prior = _PRIOR_CELLS * (1 + 1 / overall)
        missing = (total / len(observed) - observed) / overall
        odds *= ((missing + prior) / (observed + prior)).to(odds.dtype)[index]
    return odds.clamp(1 / _MOST_EMPHASIS, _MOST_EMPHASIS)
