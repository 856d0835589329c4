"""Fit a Gaussian process to a list of cells, or to a grid that is nearly empty.

The parameters maximise a composite likelihood (Varin, Reid and Firth, 2011): that of small groups
of cells that are adjacent on one of several curves through the tensor. The held-out cells then
choose the curves along which `Windows` solves for the posterior mean.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.adam import Ascent, differentiable
from torchsmooth._core.hashing import normal_source, seeded_generator
from torchsmooth._core.runtime import CPU
from torchsmooth._core.terms import Term
from torchsmooth._families.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._families.means import index_means
from torchsmooth._families.process.listed.curve import (
    Digits,
    codes_of,
    keys_of,
    varied_digits,
)
from torchsmooth._families.process.listed.curve_choice import best_curves
from torchsmooth._families.process.listed.prior import PER_INDEX, PRECISIONS, ListPrior
from torchsmooth._families.process.listed.windows import Windows
from torchsmooth._families.process.prior import Parameters
from torchsmooth._sources.resident import Resident, Sample
from torchsmooth._sources.source import NEARLY_EMPTY
from torchsmooth._sources.sparse import as_list

NAME = "kriging of listed cells"
_NAMES = NAME, f"{NAME}, in other windows"
# The process on a grid does as well from these shares of observed cells on. It misses the shortest
# lags of a long ordered mode.
_FULLEST, _FULLEST_ORDERED = 0.25, 0.5
_MOST_GRID_CELLS = 1 << 17  # observed; with twice as many, this would take most of a grid's time
_LEAST_EFFORT = 0.15  # Fewer steps leave the start as it is.
_EXACT_CELLS = 1 << 10  # beyond this, float32 is twice as fast, and its rounding is far below noise
_GROUPS, _GROUP_CELLS = 24, 96  # in one step
_CURVE_STEPS = 30  # after which new curves are drawn, since the coordinates have moved
_MOMENTUM = 0.7
_NARROWEST, _WIDEST = 96, 1024  # cells in a window; beyond this its solve costs more than its pairs


class _Schedule(NamedTuple):
    steps: int  # of Adam
    rate: float
    pairs: int  # the listed cells times a window's width; 2^24 take a second


_STAGES = _Schedule(40, 0.2, 1 << 22), _Schedule(80, 0.1, 1 << 24)
_FOLD = _Schedule(60, 0.12, 1 << 24)  # its terms start where the race left them
_LAST = _Schedule(50, 0.05, 1 << 24)  # continues a fold's fit on all cells


@dataclass(frozen=True)
class _ListProcess(Recipe[Parameters]):
    task: Task
    shared: Parameters  # those that belong to no single index, and so cannot leak between folds
    curves: Mapping[str, Digits]  # by the name of their model
    stages: int = 0  # that have been run

    def improved(self, split: Split, models: Models[Parameters]) -> Entry[Parameters] | None:
        if self.stages == len(_STAGES):
            return None
        schedule = _STAGES[self.stages]
        fit = _ListFit(split.train, self.task)
        parameters = fit.learned(self._start(models), schedule)
        names = _NAMES[: self.stages + 1]  # One curve shows whether the family is worth more.
        curves = dict(zip(names, fit.best_curves(parameters, split.asked), strict=False))
        shared = {name: x for name, x in parameters.items() if name not in PER_INDEX}
        recipe = _ListProcess(self.task, shared, curves, self.stages + 1)
        return recipe, {
            name: fit.model(name, parameters, curves[name], schedule) for name in curves
        }

    def fit(
        self, data: Resident, wanted: Collection[str], start: Models[Parameters]
    ) -> Models[Parameters]:
        schedule = _LAST if start else _FOLD
        fit = _ListFit(data, self.task)
        parameters = fit.learned(self._start(start), schedule)
        return {name: fit.model(name, parameters, self.curves[name], schedule) for name in wanted}

    def _start(self, models: Models[Parameters]) -> Parameters:
        return next((model.state for model in models.values() if model.state), self.shared)


def start(split: Split, task: Task) -> Entry[Parameters] | None:
    whole = split.whole
    if not (whole.holds_every_cell and split.train.totals.variance > 0):
        return None
    if (share := _share_of_effort(whole, task)) < _LEAST_EFFORT:
        return None
    effort = task.effort._replace(steps=share * task.effort.steps)
    return _ListProcess(replace(task, effort=effort), {}, {}).improved(split, {})


def _share_of_effort(data: Resident, task: Task) -> float:
    """Fade the work out as a grid fills up, so that the error has no step where it stops."""
    if data.is_listed:
        return 1.0
    if not data.is_grid or data.is_large:
        return 0.0
    density = data.count / math.prod(data.shape)
    fullest = _FULLEST_ORDERED if task.positions else _FULLEST
    by_density = (fullest - density) / (fullest - NEARLY_EMPTY)
    return min(1.0, by_density, 2 - data.count / _MOST_GRID_CELLS)


class _ListFit:
    def __init__(self, data: Resident, task: Task) -> None:
        self._data = data
        self._task = task
        self._sample = data.sample(math.ceil(data.stored), task.seed)
        self._cells, values, weights = self._sample
        dtype = data.dtype if len(values) <= _EXACT_CELLS else torch.float32
        self._level = float(data.totals.mean)
        self._values = (values - self._level).to(dtype)
        self._weights = weights.to(dtype)
        with differentiable():  # gradients pass through its tensors
            self._prior = ListPrior(data.shape, task, self._values.new_empty(0))
        self._stayed_finite = True

    def learned(self, known: Parameters, schedule: _Schedule) -> Parameters:
        """Ascend from the `known` parameters, and from a fresh start for any others."""
        task = self._task
        draw = normal_source(self._values, task.seed, NAME, schedule.steps)
        generator = seeded_generator(task.seed, NAME, schedule.steps)
        steps = round(schedule.steps * task.effort.steps)
        start = self._prior.start(draw) | {name: x.to(self._values) for name, x in known.items()}
        with differentiable():
            ascent = Ascent([start], PRECISIONS, schedule.rate, steps, _MOMENTUM)
            for step in range(steps):
                (parameters,) = ascent.current()
                if step % _CURVE_STEPS == 0:
                    groups = self._groups(parameters, generator)
                    task.on_step()
                matrices = self._prior.covariance(parameters, draw)
                places = groups[step % _CURVE_STEPS]
                cells = self._cells[places]
                self._step(ascent, parameters, matrices.between(cells, cells), places)
        self._stayed_finite = ascent.stayed_finite
        return ascent.result()[0]

    @torch.no_grad()
    def _groups(self, parameters: Parameters, generator: torch.Generator) -> Tensor:
        """Return (steps, groups, cells) places in the list: stretches of the curves in turn."""
        axes = self._prior.axes(self._prior.covariance(parameters), self._data.slice_cells)
        count = len(self._cells)
        size = min(count, _GROUP_CELLS)
        shape = _CURVE_STEPS, min(_GROUPS, math.ceil(count / size))
        starts = torch.randint(count, (math.prod(shape), 1), generator=generator, device=CPU)
        places = (starts + torch.arange(size, device=CPU)).remainder(count).to(self._cells.device)
        curves = varied_digits(axes, generator)
        for number, digits in enumerate(curves):
            order = keys_of(codes_of(axes, digits), self._cells.unbind(1)).argsort(stable=True)
            places[number :: len(curves)] = order[places[number :: len(curves)]]
        return places.view(*shape, size)

    def _step(
        self, ascent: Ascent, parameters: Parameters, covariances: Tensor, places: Tensor
    ) -> None:
        """Ascend the groups' log density, scaled to all cells, and the coordinates' entropy."""
        logs, values, noises = self._standardised(parameters, places)
        log_spreads = parameters["log spreads"]
        with torch.no_grad():
            root = torch.linalg.cholesky_ex(covariances + noises.diag_embed()).L
            identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
            inverse = torch.linalg.solve_triangular(root, identity, upper=False)
            weights = inverse.mT @ (inverse @ values[..., None])
            stretch = len(self._cells) / self._data.copies / places.numel()
            slopes = (weights * weights.mT).baddbmm_(
                inverse.mT, inverse, beta=stretch / 2, alpha=-stretch / 2
            )
            gradients = [
                slopes,
                slopes.diagonal(dim1=1, dim2=2),
                weights * -stretch,
                torch.full_like(logs, -stretch),
                1 - (2 * log_spreads).exp(),
            ]
        ascent.step([covariances, noises, values, logs, log_spreads], gradients)

    def _standardised(self, parameters: Parameters, places: Tensor | slice) -> list[Tensor]:
        """Return some cells' log amplitudes, and their values and noises in units of those."""
        logs = self._prior.log_amplitudes(parameters, self._cells[places])
        noises = self._prior.noises(parameters, logs, self._weights[places])
        return [logs, self._values[places] * logs.neg().exp(), noises]

    def best_curves(self, parameters: Parameters, asked: Tensor | None) -> list[Digits]:
        covariance = self._prior.covariance(parameters)
        axes = self._prior.axes(covariance, self._data.slice_cells)
        noises = self._standardised(parameters, slice(None))[2]
        asked = self._cells if asked is None or not len(asked) else asked
        return best_curves(covariance, axes, self._cells, noises, asked, self._width(_LAST))

    def _width(self, schedule: _Schedule) -> int:
        """Return the number of cells in a window."""
        count = len(self._cells)
        width = max(_NARROWEST, round(schedule.pairs * self._task.effort.steps) // count)
        return count if count <= width else min(width, _WIDEST)

    def model(
        self, name: str, parameters: Parameters, digits: Digits, schedule: _Schedule
    ) -> Model:
        data = self._data
        count = len(self._cells)
        covariance = self._prior.covariance(parameters)
        codes = codes_of(self._prior.axes(covariance, data.slice_cells), digits)
        width = self._width(schedule)
        logs, values, noises = self._standardised(parameters, slice(None))
        amplitudes = self._prior.amplitudes(parameters)
        listed = self._cells, values, noises
        rule, weights = Windows.solved(covariance, amplitudes, codes, listed, width)
        rule = replace(rule, ties=(self._task.ties or data.ties).enumerable)
        terms: list[Term] = [data.constant(self._level)]
        if width < count:
            terms += self._missed_means(weights, logs.exp())
        return Model(
            name,
            terms,
            count,
            coordinates=tuple(
                each.to(data.dtype)
                for each in self._task.ties.shared(self._prior.coordinates(covariance))
            ),
            converged=self._stayed_finite,
            fills_slices=True,
            rule=rule.to(data.device, data.dtype),
            state=parameters,
        )

    def _missed_means(self, weights: Tensor, amplitudes: Tensor) -> Collection[Term]:
        """Fit means to the leave-one-out residuals, for indices whose cells lie in many windows.

        Such a residual is a cell's weight over its diagonal entry of the inverse covariance. That
        entry is also the weight's variance, so the weights' mean square stands in for it.
        """
        residuals = weights * amplitudes / weights.square().mean().clamp(min=1e-30)
        sample = Sample(self._cells, residuals.to(self._data.dtype), self._sample.weights)
        return index_means(as_list(sample, self._data)).terms
