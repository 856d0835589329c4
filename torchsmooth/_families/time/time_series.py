"""Treat the longest ordered mode as time, and model each fibre and the lags between fibres."""

import functools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._core.runtime import work_factor
from torchsmooth._families.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._families.time.alignment import GROUP, STEPS_PER_SERIES
from torchsmooth._families.time.bins import Bins, Series
from torchsmooth._families.time.lags import LAGS, Lags, are_even, fitted_lags
from torchsmooth._families.time.periodogram import harmonics
from torchsmooth._families.time.periods import find_cycles
from torchsmooth._families.time.structure import Structure, fitted_structure, likeliest_walk
from torchsmooth._families.time.walk import Smoother, Walk
from torchsmooth._sources.resident import PerCell, Resident
from torchsmooth._sources.tiled import Tiled

STRUCTURE = "trends and cycles"
_TRIAL = 2  # rounds of learning the lags in a first trial
_FULL = 7  # rounds in a full fit
_FURTHER = 2  # rounds after a warm start from a fit to most of the cells
_BYTES_PER_CELL = 400  # at the peak of a fit of the lags, with the last fit's state
_BATCH_CELLS = 1 << 19  # cells of the folds that are fitted together; more would not stay in cache


@dataclass(frozen=True)
class _Time(Recipe[Lags]):
    task: Task
    bins: Bins
    periods: tuple[float, ...]  # in bins
    frequencies: tuple[float, ...]
    walk: Walk
    is_trial: bool = True

    @cached_property
    def mean_leverage(self) -> float:
        """The approximate mean leverage of a bin under the walk's smoother."""
        return float((1 / (1 + self.walk.stiffness.sqrt())).mean())

    @cached_property
    def candidates(self) -> list[str]:
        has_room = self.bins.cells * _BYTES_PER_CELL <= self.bins.memory
        return [STRUCTURE, LAGS] if has_room and are_even(self.bins.centres) else [STRUCTURE]

    def improved(self, split: Split, models: Models[Lags]) -> Entry[Lags] | None:
        """Choose the walk again, now that the outliers are known."""
        if not self.is_trial:
            return None
        walk = split.whole.agreed(self.likeliest_walk(self.bins.series(split.whole)))
        recipe = replace(self, walk=walk, is_trial=False)
        return recipe, recipe.fit(split.train, self.candidates, {})

    def likeliest_walk(self, series: Series) -> Walk:
        """Return the most likely walk for the series once their cycles are removed."""
        values = series.values
        if self.frequencies:
            values = values - self._structure(series).regular
        return likeliest_walk(values, series.weights, self.bins.centres)

    def fit(self, data: Resident, wanted: Collection[str], start: Models[Lags]) -> Models[Lags]:
        known = start[LAGS].state if LAGS in start else None
        return self.fitted([data], wanted, _FURTHER if start else _FULL, known)[0]

    def fit_folds(
        self, folds: Sequence[Resident], wanted: Collection[str]
    ) -> Iterator[Models[Lags]]:
        cells = _BATCH_CELLS * work_factor(self.bins.centres.device)
        together = max(1, int(min(cells, self.bins.memory / _BYTES_PER_CELL)) // self.bins.cells)
        for first in range(0, len(folds), together):
            yield from self.fitted(folds[first : first + together], wanted, _FULL)

    def fitted(
        self,
        folds: Sequence[Resident],
        wanted: Collection[str],
        rounds: int,
        known: Lags | None = None,
    ) -> list[Models[Lags]]:
        fits = [self._structure(self.bins.series(data)) for data in folds]
        self.task.on_step()
        pairs = zip(fits, folds, strict=True)
        models = [{STRUCTURE: self._structure_model(fit, data)} for fit, data in pairs]
        if LAGS in wanted:
            peaks = [f for period in self.periods for f in harmonics(period, (), 0)]
            estimates, converged, state = fitted_lags(
                fits, self.bins.centres, self.walk, peaks, known, rounds, self.task
            )
            for own, estimate, data in zip(models, estimates, folds, strict=True):
                model = self._model(LAGS, estimate, data, 1.0)
                own[LAGS] = replace(model, converged=data.agreed(converged), state=state)
        return models

    def _structure(self, series: Series) -> Structure:
        return fitted_structure(*series, self.bins.centres, self.frequencies, self.walk)

    def _structure_model(self, fit: Structure, data: Resident) -> Model:
        return replace(
            self._model(STRUCTURE, fit.regular + fit.wandering, data, self.mean_leverage),
            walk=(self.bins.mode, self.walk),
            # True if the series are few and long.
            is_baseline=data.count >= self.bins.width * self.bins.series_count**2,
            inflation=self._inflation(fit.weights),
        )

    def _inflation(self, weights: Tensor) -> PerCell:
        """Return a function that gives h / (1 - h) for each cell's leverage h.

        The cells of a bin share its leverage. It is computed on demand, as most fits never need it.
        """
        bins = self.bins

        @functools.cache
        def table() -> Tensor:
            leverages = Smoother(self.walk, weights, bins.centres).leverages()
            leverages /= (weights * bins.width).clamp_(1, bins.width)
            return leverages / (1 - leverages).clamp_(min=8 * torch.finfo(weights.dtype).eps)

        return lambda batch: bins.at_cells(table(), [*batch.indices]) * batch.cell_weights.sign()

    def _model(self, name: str, table: Tensor, data: Resident, mean_leverage: float) -> Model:
        mode = self.bins.mode
        width = self.bins.width
        return Model(
            f"{name} along {data.labels.names[mode]}",
            [self.bins.term(data.agreed(table))],
            round(data.count * mean_leverage / width),
            # A period found in wider bins may be the alias of a shorter one.
            periods=((mode, self.periods),) if self.periods and width == 1 else (),
            joins_islands=True,
            fills_slices=not data.has_empty_slices
            or all(n.all() for a, n in enumerate(data.totals.counts) if a != mode),
        )


def start(split: Split, task: Task) -> Entry[Lags] | None:
    if (recipe := _recipe(split, task)) is None:
        return None
    # Lags between many short series are costly, so they are fitted only once the structural model
    # has proved useful.
    count = recipe.bins.series_count
    steps = split.train.count / (count * recipe.bins.width)
    wanted = recipe.candidates if steps >= STEPS_PER_SERIES * min(count, GROUP) else ()
    return recipe, recipe.fitted([split.train], wanted, _TRIAL)[0]


def start_roughly(split: Split, task: Task) -> Entry[Lags] | None:
    """Start with a plain random walk, if the data consists of a few long series."""
    longest = max((split.train.shape[mode] for mode in task.positions), default=0)
    if split.train.count * longest**2 < math.prod(split.train.shape) ** 2:
        return None
    recipe = _recipe(split, task, is_rough=True)
    return None if recipe is None else (recipe, recipe.fit(split.train, (), {}))


def _recipe(split: Split, task: Task, is_rough: bool = False) -> _Time | None:
    data = split.whole
    times = (mode for mode in task.positions if mode not in task.ties)
    mode = max(times, key=data.shape.__getitem__, default=None)
    if mode is None or data.shape[mode] == 1 or not isinstance(data, Tiled):
        return None
    if (bins := Bins.of(data, mode, task.positions[mode])) is None:
        return None
    # These few parameters are chosen on all cells, since a cycle may show only in the held-out
    # ones.
    series = bins.series(data)
    periods, frequencies = ((), ()) if is_rough else data.agreed(find_cycles(*series, bins.centres))
    recipe = _Time(task, bins, periods, frequencies, likeliest_walk(*series, bins.centres, ()))
    walk = recipe.walk if is_rough else recipe.likeliest_walk(series)
    return replace(recipe, walk=data.agreed(walk))
