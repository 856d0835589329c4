"""Learned coordinates on a grid: a Gaussian process with one covariance per mode.

A round solves for the posterior mean, and sums the data up in one small matrix per mode. The
coordinates and kernels then take gradient steps on the marginal likelihood of those matrices, with
no pass over the cells.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsmooth._core.adam import Ascent, differentiable
from torchsmooth._core.eigenbasis import Eigenbasis, leading_values
from torchsmooth._core.runtime import work_factor
from torchsmooth._core.terms import Term, converted
from torchsmooth._core.tiles import outer
from torchsmooth._families.empty_slices import with_slices_filled
from torchsmooth._families.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._families.means import additive
from torchsmooth._families.process.design import Design
from torchsmooth._families.process.evidence import Covariance
from torchsmooth._families.process.posterior import (
    FULL_SOLVE,
    HELD_OUT_SOLVE,
    NoiseVariances,
    Posterior,
)
from torchsmooth._families.process.prior import (
    PRECISIONS,
    ModePriors,
    Parameters,
    similar_lengths,
)
from torchsmooth._families.process.subspaces import leading_projections
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.tiled import Tiled
from torchsmooth._sources.unit import Unit

NAME = "coordinates, by kernels"
_EXACT_CELLS = 1 << 14  # beyond this, float32 is twice as fast, and its rounding is far below noise
# With 0.8, Adam oscillated, and needed twice the steps on a random field of 200 cubed and on
# Indian Pines.
_MOMENTUM = 0.5
_LARGE_SOLVE = (200, 1e-2)  # Its tolerance adds a hundredth to the error, and saves passes.
# These are `negligible` of `Posterior`. Only the last fit needs the weak eigenvectors, which double
# the cost of a pass.
_NEGLIGIBLE_EARLY, _NEGLIGIBLE_LAST = 3e-5, 3e-6
# Once the residual variance is this many times its least so far, full solves replace single passes.
_UNSTABLE = 1.05
_DIVERGED = 2.0  # times the variance that means leave, which no sound fit comes near
_START_NOISE = 0.1  # of the variance that means leave unexplained
_START_CELLS = 4  # The mean of a slice with this many cells is shrunk by half.
_START_WIDTH = 32  # singular vectors per mode, from which the coordinates start
_LEAST_NOISE = 1e-7  # of the mean square; a solve in float32 has no more digits


Item = TypeVar("Item")


class _Schedule(NamedTuple):
    rounds: int
    steps: int  # of Adam, in a round
    rate: float


# Each pair has the schedules of the race's stages, which together make a fresh fit, and then the
# schedule that continues a fold's fit on all cells. Adam's first steps move every parameter by the
# rate, so a high rate would undo a fit to nearly exact data. Where passes are costly, a round takes
# more steps.
_RESIDENT = [_Schedule(3, 4, 0.15), _Schedule(5, 3, 0.13)], _Schedule(5, 3, 0.07)
_LARGE = [_Schedule(3, 3, 0.15), _Schedule(2, 3, 0.1)], _Schedule(2, 2, 0.05)
_FOLD = _Schedule(5, 4, 0.13)  # its kernels start where the race left them
# Beyond this many cells a round takes more steps, by up to the second factor.
_CHEAP_PASS, _MOST_STEPS = 1 << 17, 5
_LARGE_PASS = 1 << 22  # The few rounds of `_LARGE` take the steps of at least so many cells.
_BATCHED_CELLS = 1 << 18  # over the folds that are fitted together


class _State(NamedTuple):
    """What a later fit continues from, in the unit (value - level) / scale."""

    level: float
    scale: float
    parameters: Sequence[Parameters]  # for each group of modes
    noise: NoiseVariances
    unexplained: float  # the variance that means leave
    mean: Sequence[Term] = ()

    def shared(self) -> "_State":
        """Keep the parameters that belong to no single index, and so cannot leak between folds."""
        kept = [{k: x for k, x in each.items() if k not in PRECISIONS} for each in self.parameters]
        return self._replace(parameters=kept, mean=())


@dataclass(frozen=True)
class _Process(Recipe[_State]):
    task: Task
    cells: float  # distinct observed ones, which set the numbers of coordinates
    shared: _State | None = None
    stages: int = 0  # that have been run

    def improved(self, split: Split, models: Models[_State]) -> Entry[_State] | None:
        schedules, _ = _LARGE if split.train.is_large else _RESIDENT
        if self.stages == len(schedules):
            return None
        state = _state_of(models[NAME]) if models else None
        (model,) = _ProcessFit([split.train], self, state).run(
            schedules[self.stages], is_last=False
        )
        return replace(self, shared=_state_of(model).shared(), stages=self.stages + 1), {
            NAME: model
        }

    def fit(self, data: Resident, wanted: Collection[str], start: Models[_State]) -> Models[_State]:
        if not start:
            return next(self.fit_folds([data], wanted))
        _, schedule = _LARGE if data.is_large else _RESIDENT
        return {
            NAME: _ProcessFit([data], self, _state_of(start[NAME])).run(schedule, is_last=True)[0]
        }

    def fit_folds(
        self, folds: Sequence[Resident], wanted: Collection[str]
    ) -> Iterator[Models[_State]]:
        size = max(1, work_factor(folds[0].device) * _BATCHED_CELLS // math.prod(folds[0].shape))
        for first in range(0, len(folds), size):
            fit = _ProcessFit(folds[first : first + size], self, self.shared)
            yield from ({NAME: model} for model in fit.run(_FOLD, is_last=False))


def start(split: Split, task: Task) -> Entry[_State] | None:
    if not (isinstance(split.train, Tiled) and split.train.totals.variance > 0):
        return None
    return _Process(task, split.whole.count / split.whole.copies).improved(split, {})


def _state_of(model: Model[_State]) -> _State:
    assert model.state is not None
    return model.state


def _slice_means(data: Resident, unit: Unit, dtype: torch.dtype) -> Term:
    """A start that needs no pass. Each slice's mean is shrunk as if by a few average cells."""
    totals = data.totals
    pairs = zip(totals.sums, totals.counts, strict=True)
    effects = [(sums - totals.mean * n) / (n + _START_CELLS) / unit.scale for sums, n in pairs]
    return additive(unit.standardise(totals.mean), effects, dtype)


class _Fold:
    """One grid's posterior, as the rounds move it."""

    def __init__(self, given: Resident, task: Task, state: _State | None) -> None:
        assert isinstance(given, Tiled)
        self.given = given
        self._task = task
        self.modes = [mode for mode, *_ in task.ties.classes(len(given.shape))]  # with own kernels
        level = state.level if state else given.natural_level
        squares = float(given.totals.variance + (given.totals.mean - level) ** 2)
        self._unit = unit = given.agreed(Unit(level, state.scale if state else math.sqrt(squares)))
        is_exact = math.prod(given.shape) <= _EXACT_CELLS * given.sensitivity
        data = given if is_exact else given.in_float32()
        data = data.cached().with_values(lambda batch: unit.standardise(batch.values))
        self.design = Design(given, task.ties, data)
        self._solves = not given.is_large or bool(self.design.missing_fibres)
        self._least_variance = math.inf
        self._first_mean = self._mean = (state and state.mean) or [
            _slice_means(given, unit, data.dtype)
        ]
        if state:
            self.noise = state.noise
            self._unexplained = state.unexplained
        else:
            squares = given.agreed(float(data.residual_products([self._mean])))
            self._unexplained = max(squares / data.count, 10 * _LEAST_NOISE)
            self.noise = self._noise_of(_START_NOISE * self._unexplained)
        self.ranks: dict[int, list[int]] = {}

    def _noise_of(self, variance: float) -> NoiseVariances:
        return NoiseVariances(variance, variance / self.design.share)

    def projections(self) -> list[Tensor]:
        """A (d, columns) matrix per mode, from which its coordinates start."""
        completed = partial(Batch.completed, terms=self._mean)
        return leading_projections(self.design.data, completed, _START_WIDTH, self._task.seed)

    def summaries(self, bases: Sequence[Eigenbasis]) -> dict[int, Tensor]:
        """Update the mean and the noise, and give each mode's summary in units of the noise."""
        posterior = Posterior(self.design, bases, self.noise, _NEGLIGIBLE_EARLY)
        term, rows, self.ranks, variance = posterior.summaries(self._mean, self.modes, self._solves)
        if self._least_variance == math.inf:  # a variance from an earlier fit had other weights
            self._unexplained = max(self._unexplained, variance)
        self._solves |= variance > _UNSTABLE * self._least_variance
        self._least_variance = min(variance, self._least_variance)
        self._mean = [term]
        self.noise = posterior.noise.scaled(max(variance, _LEAST_NOISE) / self.noise.variance)
        return {mode: each / self.noise.equivalent**0.5 for mode, each in rows.items()}

    @property
    def has_diverged(self) -> bool:
        """Whether the fit diverged, as it can where a slice has few cells and is nearly empty."""
        return not self.noise.variance < _DIVERGED * self._unexplained

    def restart(self) -> None:
        self._mean = self._first_mean
        self.noise = self._noise_of(self._unexplained)

    def model(
        self,
        bases: Sequence[Eigenbasis],
        coordinates: Sequence[Tensor],
        parameters: Sequence[Parameters],
        is_last: bool,
    ) -> Model:
        given = self.given
        (level, scale) = astuple(self._unit)
        negligible = _NEGLIGIBLE_LAST if is_last else _NEGLIGIBLE_EARLY
        posterior = Posterior(self.design, bases, self.noise, negligible)
        solve = _LARGE_SOLVE if given.is_large else FULL_SOLVE if is_last else HELD_OUT_SOLVE
        if not (self._solves or is_last):
            solve = 0, 0.0
        term, converged = posterior.mean(self._mean, *solve)
        terms = [converted(posterior.without_noise(term).scaled(scale), given.dtype)]
        # Nothing has placed an empty slice's coordinates. A single series has only positions.
        if given.has_empty_slices and math.prod(given.shape) > max(given.shape):
            terms = with_slices_filled(terms, given.totals.counts, self._task.positions, {})
        uncertainty = posterior.uncertainty()
        return Model(
            NAME,
            [*terms, given.constant(level)],
            round(posterior.freedom) + sum(coordinates[mode].numel() for mode in self.modes),
            coordinates=tuple(coordinates),
            uncertainty=uncertainty,
            inflation=uncertainty.inflation,
            fills_slices=True,
            converged=converged,
            state=_State(level, scale, parameters, posterior.noise, self._unexplained, [term]),
        )


class _ProcessFit:
    """Fits several folds at once. A group's tensors have a row for each fold and mode."""

    def __init__(self, grids: Sequence[Resident], recipe: _Process, state: _State | None) -> None:
        self._task = task = recipe.task
        self._folds = [_Fold(grid, task, state) for grid in grids]
        self._shape = shape = grids[0].shape
        scales = [fold.design.scales for fold in self._folds]
        room = self._folds[0].given.room
        with differentiable():  # gradients pass through their tensors
            self._groups = [
                ModePriors(modes, scales, recipe.cells, room, task)
                for modes in similar_lengths(self._folds[0].modes, shape, recipe.cells)
            ]
        self._parameters = state.parameters if state and state.mean else self._start(state)

    def _start(self, shared: _State | None) -> list[Parameters]:
        rows = [fold.projections() for fold in self._folds]
        parameters = [group.start(group.picked(rows)) for group in self._groups]
        for own, known in zip(parameters, shared.parameters if shared else (), strict=False):
            own |= {name: torch.cat([x] * len(self._folds)) for name, x in known.items()}
        return parameters

    def run(self, schedule: _Schedule, is_last: bool) -> list[Model]:
        rounds = max(2, round(schedule.rounds * self._task.effort.steps))
        least_cells = _LARGE_PASS if self._folds[0].given.is_large else 0
        size = max(math.prod(self._shape), least_cells) / _CHEAP_PASS
        steps = round(schedule.steps * min(max(1, size ** (1 / 4)), _MOST_STEPS))
        with differentiable():
            ascent = Ascent(self._parameters, PRECISIONS, schedule.rate, rounds * steps, _MOMENTUM)
            for _ in range(rounds):
                self._round(ascent, steps)
                if has_diverged := any(fold.has_diverged for fold in self._folds):
                    break
        parameters = self._parameters if has_diverged else ascent.result()
        for fold in self._folds if has_diverged else ():
            fold.restart()
        pairs = zip(self._groups, parameters, strict=True)
        coordinates = self._by_fold([group.coordinates(own) for group, own in pairs])
        bases = self._bases(self._covariances(parameters)[1])
        models = [
            fold.model(own, points, parameters, is_last)
            for fold, own, points in zip(self._folds, bases, coordinates, strict=True)
        ]
        is_sound = ascent.stayed_finite and not has_diverged
        return [replace(model, converged=model.converged and is_sound) for model in models]

    def _round(self, ascent: Ascent, steps: int) -> None:
        outputs, covariances = self._covariances(ascent.current())
        with torch.no_grad():
            pairs = zip(self._folds, self._bases(covariances), strict=True)
            rows = [fold.summaries(bases) for fold, bases in pairs]
            summaries = [group.padded(group.picked(rows)) for group in self._groups]
        for step in range(steps):
            if step:
                outputs, covariances = self._covariances(ascent.current())
            with torch.no_grad():
                gradients = self._gradients(covariances, summaries)
            ascent.step(outputs, gradients)
        self._task.on_step()

    def _covariances(
        self, parameters: Sequence[Parameters]
    ) -> tuple[list[Tensor], list[Covariance]]:
        """Each group's features and own variances, and the same without gradients."""
        pairs = [
            group.covariances(own) for group, own in zip(self._groups, parameters, strict=True)
        ]
        with torch.no_grad():
            detached = [Covariance.of(features.detach(), own.detach()) for features, own in pairs]
        return [x for pair in pairs for x in pair], detached

    def _gradients(
        self, covariances: Sequence[Covariance], summaries: Sequence[Tensor]
    ) -> list[Tensor]:
        spectra = self._by_fold([covariance.eigenvalues.unbind() for covariance in covariances])
        gradients: list[Tensor] = []
        for group, covariance, summary in zip(self._groups, covariances, summaries, strict=True):
            variances = summary.new_zeros(len(summary), 1, summary.shape[2])
            for row, (fold, mode) in zip(variances, group.rows, strict=True):
                pairs = enumerate(zip(spectra[fold], self._folds[fold].ranks[mode], strict=True))
                others = outer([leading_values(*pair) for a, pair in pairs if a != mode]).flatten()
                torch.div(others, self._folds[fold].noise.equivalent, out=row[0, : len(others)])
            gradients += covariance.gradients(summary, variances, group.lengths)
        return gradients

    def _bases(self, covariances: Sequence[Covariance]) -> list[list[Eigenbasis]]:
        pairs = zip(self._groups, covariances, strict=True)
        return self._by_fold([covariance.bases(group.sizes) for group, covariance in pairs])

    def _by_fold(self, by_group: Sequence[Sequence[Item]]) -> list[list[Item]]:
        """Regroup items from [group][row] to [fold][mode]."""
        items: dict[tuple[int, int], Item] = {}
        for group, own in zip(self._groups, by_group, strict=True):
            items |= dict(zip(group.rows, own, strict=True))
        modes = self._task.ties.owners(len(self._shape))
        return [[items[fold, mode] for mode in modes] for fold in range(len(self._folds))]
