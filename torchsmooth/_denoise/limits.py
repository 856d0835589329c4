"""Cells below or above a limit, by stochastic expectation maximisation (Celeux and Diebolt, 1985).

Each round fits the cells roughly, learns the noise, and draws every such cell from its truncated
normal distribution given the others. The tensor then looks like one with no limit, to any family.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.censoring import Censored, Truncated, normal_chances
from torchsmooth._core.hashing import derive_seed, normal_source
from torchsmooth._core.ranges import Ranges, variable_numbers
from torchsmooth._core.spread import off_scale, on_scale
from torchsmooth._core.surface import Bounds
from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import at_cells
from torchsmooth._denoise.preparation import fitted_roughly
from torchsmooth._denoise.view import View
from torchsmooth._families.family import Task
from torchsmooth._inputs.entries import cell_keys
from torchsmooth._inputs.tensors import Data, as_tensor
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.given import as_grid
from torchsmooth._sources.resident import Resident

# A row that is all beyond its limit mixes slowly, so a quick fit needs as many rounds as any: with
# seven, 90% intervals covered 84%. The last half of the rounds are averaged.
_ROUNDS = 18
# A Gibbs sampler that draws all cells at once has the right mean (Johnson, Saunderson and Willsky,
# 2013), but only half the variance in a level that the cells share.
_PARALLEL_LOSS = 2
_FEWEST_ROUNDS = 3  # With fewer independent ones, the correction of their variance is unsteady.
_QUANTILES = 64  # The mean of a distribution is taken as that of so many quantiles.


class Limits(NamedTuple):
    """Missing cells as (n, modes) indices, and the ends between which each is known to lie."""

    cells: Tensor
    lows: Tensor
    highs: Tensor

    @classmethod
    def of(cls, data: Resident, below: Data, above: Data, domain: Tensor | None) -> "Limits | None":
        if (batch := data.all_cells()) is None:
            raise ValueError("below and above need a dense y that fits in memory; leave them out")
        lows, highs = _ends(above, "above", -math.inf, data), _ends(below, "below", math.inf, data)
        is_limited = (batch.cell_weights == 0) & (lows.isfinite() | highs.isfinite())
        is_limited = is_limited if domain is None else is_limited & domain
        if len(crossed := (is_limited & (lows >= highs)).nonzero()):
            cell = crossed[0].tolist()
            raise ValueError(
                f"the cell {data.labels.describe(cell)} cannot be below {float(highs[*cell]):g} "
                f"and above {float(lows[*cell]):g}; make below the larger, or one of them NaN"
            )
        if not is_limited.any():
            return None
        return cls(is_limited.nonzero(), lows[is_limited], highs[is_limited])

    def within(self, bounds: Bounds | None, ranges: Ranges | None) -> "Limits":
        """Narrow the limits to the user's bounds, and to the sign of each cell's variable."""
        low, high = bounds or (None, None)
        floors = torch.full_like(self.lows, -math.inf if low is None else low)
        ceilings = torch.full_like(self.highs, math.inf if high is None else high)
        if ranges:
            numbers = variable_numbers(self.cells.unbind(1), ranges.mode)
            floors = floors.masked_fill(ranges.lows[numbers] >= 0, 0)
            ceilings = ceilings.masked_fill(ranges.highs[numbers] <= 0, 0)
        # A limit that the user gave wins where the two leave no room.
        lows = self.lows.maximum(floors).where(floors < self.highs, self.lows)
        highs = self.highs.minimum(ceilings).where(ceilings > lows, self.highs)
        return Limits(self.cells, lows, highs)

    def filled(self, data: Resident, values: Tensor) -> Resident:
        """The data with these standardised values in the cells."""

        def change(batch: Batch) -> Batch:
            index = self.cells.unbind(1)
            weights = batch.cell_weights.index_put(index, values.new_ones(()))
            return batch._replace(values=batch.values.index_put(index, values), weights=weights)

        grid = as_grid(data, "denoise")
        batch = change(grid.all_cells())
        twin = grid.mapped(
            lambda b: b._replace(values=batch.values[b.tile], weights=batch.cell_weights[b.tile])
        )
        twin.ties = Ties()
        return twin


def _ends(given: Data, name: str, default: float, data: Resident) -> Tensor:
    ends = as_tensor(default if given is None else given, name).to(data.device, data.dtype)
    pairs = zip(ends.shape[::-1], data.shape[::-1], strict=False)
    if ends.ndim > len(data.shape) or any(have not in (1, want) for have, want in pairs):
        raise ValueError(
            f"{name} has shape {tuple(ends.shape)}, which does not broadcast to y's {data.shape}; "
            "give one number, one per slice of the last mode, or one per cell"
        )
    return ends.where(~ends.isnan(), default).expand(data.shape)


def _independent_rounds(chains: Tensor) -> Tensor:
    """Return how many independent rounds these are worth, as each one follows from the last."""
    chains = chains - chains.mean(0)
    correlation = ((chains[1:] * chains[:-1]).mean() / chains.square().mean()).nan_to_num().relu()
    return (len(chains) * (1 - correlation) / (1 + correlation)).clamp(min=_FEWEST_ROUNDS)


def imputed(view: View, given: Resident, limits: Limits, task: Task) -> tuple[Resident, Censored]:
    """The given data with a draw in each limited cell, and those cells' distributions."""
    scale = view.likelihood.scale
    index = limits.cells.unbind(1)
    if scale == "binary":
        raise ValueError("y holds only 0 and 1, which have no limits; leave out below and above")
    offsets = view.working(torch.zeros_like(limits.lows), index)
    units = view.working(torch.ones_like(limits.lows), index) - offsets
    lows, highs = (on_scale(end.to(units.dtype), scale) for end in limits[1:])
    law = Truncated(offsets, units, lows, highs)
    draw = normal_source(units, task.seed, "limits")
    laws = []
    learner = replace(view.learner, screens=False)
    for number in range(round(_ROUNDS * max(1, task.effort.steps))):
        values = (law.quantiles(normal_chances(draw(units.shape))) - offsets) / units
        plain = limits.filled(view.plain, values.to(given.dtype))
        own_task = replace(task, seed=derive_seed(task.seed, number))
        race = fitted_roughly(replace(view, plain=plain, learner=learner), own_task)
        if race.residuals is not None:
            residuals = race.residuals.at(Batch(index, values.to(given.dtype), None))
            deviations = at_cells(race.view.deviations(), index).maximum(1e-6 * units)
            law = Truncated(offsets + units * (values - residuals), deviations, lows, highs)
        laws.append(law)
    later = laws[len(laws) // 2 :]
    centres = torch.stack([each.centres for each in later])
    deviations = torch.stack([each.deviations for each in later])
    # Within and between the rounds, as in the rules of Rubin (1987).
    worth = _independent_rounds(centres / deviations.mean(0))
    between = _PARALLEL_LOSS * (worth + 1) / (worth - 1) * centres.var(0, correction=0)
    variances = deviations.square().mean(0) + between
    mean_law = Truncated(centres.mean(0), variances.sqrt(), lows, highs)
    chances = (torch.arange(_QUANTILES, device=given.device)[:, None] + 0.5) / _QUANTILES
    means = off_scale(mean_law.quantiles(chances), scale).mean(0).clamp(limits.lows, limits.highs)
    last = off_scale(law.quantiles(normal_chances(draw(units.shape))), scale).to(given.dtype)
    censored = Censored(
        cell_keys(limits.cells, given.shape),
        given.shape,
        means.to(given.dtype),
        Truncated(*(x.to(given.dtype) for x in mean_law)),
        scale,
    )
    last = last.round() if scale == "root" else last
    return limits.filled(given, given.unit.standardise(last)), censored
