"""The longest ordered mode as time: each fibre's own structure, and the lags between fibres."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchsmooth._core.contraction import unfold
from torchsmooth._core.hashing import normal_source
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.terms import table_term
from torchsmooth._core.tiles import whole
from torchsmooth._models.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._models.time.alignment import GROUP, delays, grouped_order
from torchsmooth._models.time.periodogram import harmonics
from torchsmooth._models.time.periods import find_cycles
from torchsmooth._models.time.spectral import Spectral, grouped, ungrouped
from torchsmooth._models.time.structure import Structure, fitted_structure, likeliest_walk
from torchsmooth._models.time.walk import Smoother, Walk
from torchsmooth._sources.resident import NEGLIGIBLE_WEIGHT, Resident

STRUCTURE, LAGS = "trends and cycles", "lags between series"
_STEPS_PER_SERIES = 4  # of a group, whose coherences they must show
_USUAL_SHARE, _MOST_SLOWED = 0.3, 3.0  # observed; with less, up to so many times the rounds
_FEW_STEPS = 4  # observed in a series; with so many, its noise is half the others'
_LONGEST_LATTICE = 4  # times the steps given
_PADDING = 0.03  # of missing steps, so that the two ends do not meet
# Rounds of learning the lags: to enter the race, for a full fit, and from most of the cells.
_TRIAL, _FULL, _FURTHER = 2, 7, 2


class _Lags(NamedTuple):
    order: Tensor  # of the series, in groups
    delays: Tensor
    process: Spectral
    groups: int


@dataclass(frozen=True)
class _Time(Recipe):
    task: Task
    mode: int
    periods: tuple[float, ...]
    frequencies: tuple[float, ...]
    walk: Walk
    is_trial: bool = True

    @property
    def candidates(self) -> list[str]:
        """Lags need even steps."""
        positions = self.task.positions[self.mode]
        steps = positions.round()
        is_even = ((positions - steps).abs().max() < 0.1) & (steps.diff() > 0).all()
        has_lags = is_even & (steps[-1] < _LONGEST_LATTICE * len(steps))
        return [STRUCTURE, LAGS] if has_lags else [STRUCTURE]

    def improved(self, split: Split, models: Models) -> Entry | None:
        """The walk is chosen again, now that the outliers are known."""
        if not self.is_trial:
            return None
        walk = self.likeliest_walk(*_series(split.whole, self.mode))
        recipe = replace(self, walk=walk, is_trial=False)
        return recipe, recipe.fit(split.train, self.candidates, {})

    def likeliest_walk(self, values: Tensor, weights: Tensor) -> Walk:
        """For what the cycles leave."""
        positions = self.task.positions[self.mode]
        if self.frequencies:
            fit = fitted_structure(values, weights, positions, self.frequencies, self.walk)
            values = values - fit.regular
        return likeliest_walk(values, weights, positions)

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        return self.fitted(data, wanted, start, _FURTHER if start else _FULL)

    def fitted(self, data: Resident, wanted: Collection[str], start: Models, rounds: int) -> Models:
        values, weights = _series(data, self.mode)
        positions = self.task.positions[self.mode]
        structure = fitted_structure(values, weights, positions, self.frequencies, self.walk)
        self.task.on_step()
        leverages = Smoother(self.walk, weights, positions).leverages()
        inflations = self._table(leverages / (1 - leverages).clamp(min=1e-9), data)
        models = {
            STRUCTURE: self.model(
                STRUCTURE,
                structure.regular + structure.wandering,
                data,
                state=(self.mode, self.walk),
                is_baseline=data.count >= values.shape[1] ** 2,  # a few long series
                inflation=lambda batch: inflations[tuple(batch.indices)],
            )
        }
        if LAGS in wanted:
            known = start[LAGS].state if LAGS in start else None
            estimate, converged, state = self._lags(values, weights, structure, known, rounds)
            models[LAGS] = self.model(LAGS, estimate, data, converged=converged, state=state)
        return models

    def _table(self, series: Tensor, data: Resident) -> Tensor:
        shape, mode = data.shape, self.mode
        table = series.to(data.dtype).reshape(shape[mode], *shape[:mode], *shape[mode + 1 :])
        return table.movedim(0, mode).contiguous()

    def model(self, name: str, series: Tensor, data: Resident, **fields: object) -> Model:
        mode = self.mode
        share_kept = float((1 / (1 + self.walk.stiffness.sqrt())).mean())  # of a cell, by the walk
        terms = [table_term(self._table(series, data), None, data.shape)]
        return Model(
            f"{name} along {data.labels.names[mode]}",
            terms,
            round(data.count * (1 if name == LAGS else share_kept)),
            periods=((mode, self.periods),) if self.periods else (),
            fills_slices=not any(
                (n == 0).any() for a, n in enumerate(data.totals.counts) if a != mode
            ),
            **fields,  # type: ignore[arg-type]
        )

    def _lags(
        self, values: Tensor, weights: Tensor, structure: Structure, known: object, rounds: int
    ) -> tuple[Tensor, bool, _Lags]:
        positions = self.task.positions[self.mode]
        rows, ends = positions.round().long(), structure.wandering[[0, -1]]
        # The process is periodic, so the line between the ends of a long walk is set aside.
        ends = ends * (-_PADDING * positions[-1] / self.walk.memory).exp()
        regular = structure.regular + ends[0].lerp(ends[1], (positions / positions[-1])[:, None])
        length = next_fast_len(math.ceil((1 + _PADDING) * int(rows[-1])) + 16, True)
        # A series with hardly more values than coefficients would seem to have no noise.
        doubts = 1 / (1 + (weights.sign().sum(0) / _FEW_STEPS) ** 4)
        scales = (
            structure.variances.lerp(structure.variances.mean(), doubts).clamp(min=1e-20).sqrt()
        )
        count = values.shape[1]
        if isinstance(known, _Lags):
            order, shifts, process, groups = known
        else:
            filled = (values - structure.regular).where(weights > 0, structure.wandering)
            steps = int(weights.count_nonzero()) // count
            groups = -(-count // max(1, min(GROUP, steps // _STEPS_PER_SERIES)))
            order, process = grouped_order(filled, groups), None
            shifts = delays(grouped(filled[:, order], groups)).flatten()
        places = (rows[:, None] - shifts) % length

        def on_lattice(x: Tensor) -> Tensor:
            lattice = x.new_zeros(length, len(order), dtype=torch.float32)
            lattice.scatter_(0, places, x[:, order].float())
            lattice[:, count:] = 0  # series that only fill the last group
            return grouped(lattice, groups)

        observed = on_lattice(weights > 0)
        departures = on_lattice((values - regular) / scales)
        if process is None:
            walk = self.walk._replace(stiffness=self.walk.stiffness[order])
            peaks = [f for period in self.periods for f in harmonics(period, (), 0)]
            process = Spectral(observed, walk, torch.ones_like(scales[order]), peaks)
        else:
            process.observe(observed)
        draw = normal_source(observed, self.task.seed, LAGS, rounds)
        # The fewer cells are observed, the shorter is each step.
        sparsity = min(
            _MOST_SLOWED, max(1.0, _USUAL_SHARE / float(observed.mean().clamp(min=1e-9)))
        )
        for _ in range(max(2, round(rounds * sparsity * self.task.effort.steps))):
            process.learn(departures, draw)
            self.task.on_step()
        mean, converged = process.mean(departures)
        found = ungrouped(mean).gather(0, places)[:, order[:count].argsort()]
        return regular.addcmul_(found, scales), converged, _Lags(order, shifts, process, groups)


def start(split: Split, task: Task) -> Entry | None:
    if (recipe := _recipe(split, task)) is None:
        return None
    # Many short series are costly to couple, so their own structure must earn its place first.
    count = math.prod(split.train.shape) // split.train.shape[recipe.mode]
    is_long = split.train.count / count >= _STEPS_PER_SERIES * min(count, GROUP)
    return recipe, recipe.fitted(split.train, recipe.candidates if is_long else (), {}, _TRIAL)


def start_roughly(split: Split, task: Task) -> Entry | None:
    """For a few long series, a plain walk."""
    longest = max((split.train.shape[mode] for mode in task.positions), default=0)
    if split.train.count * longest**2 < math.prod(split.train.shape) ** 2:
        return None
    recipe = _recipe(split, task, has_cycles=False)
    return None if recipe is None else (recipe, recipe.fit(split.train, (), {}))


def _recipe(split: Split, task: Task, has_cycles: bool = True) -> _Time | None:
    data = split.train
    mode = max(task.positions, key=data.shape.__getitem__, default=None)
    if mode is None or data.shape[mode] == 1 or not data.is_grid or task.symmetric:
        return None
    # These few numbers are chosen on all cells, as the held-out ones may be where a cycle shows.
    (values, weights), positions = _series(split.whole, mode), task.positions[mode]
    periods, frequencies = find_cycles(values, weights, positions) if has_cycles else ((), ())
    recipe = _Time(task, mode, periods, frequencies, likeliest_walk(values, weights, positions))
    return replace(recipe, walk=recipe.likeliest_walk(values, weights)) if frequencies else recipe


def _series(data: Resident, mode: int) -> tuple[Tensor, Tensor]:
    """(times, series) values, with 0 in the gaps, and weights."""
    batch, wide = data.grid("denoise").read(whole(data.shape)), widest_float(data.device)
    values, weights = (unfold(x, mode).to(wide) for x in (batch.values, batch.cell_weights))
    # The lags cannot weigh single cells, so the faintest count as missing.
    usual = weights.sum(0) / weights.sign().sum(0).clamp(min=1)
    weights = weights * (weights > NEGLIGIBLE_WEIGHT * usual)
    return values * weights.sign(), weights
