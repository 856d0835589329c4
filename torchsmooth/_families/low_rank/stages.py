"""CP as a family. Each stage of the race allows it a higher rank."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.terms import CP
from torchsmooth._families.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._families.low_rank.cp import STALLED, Factorisation
from torchsmooth._families.low_rank.growth import affordable_rank, grow
from torchsmooth._families.low_rank.truncation import truncated
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.sparse import listed_if_thin
from torchsmooth._sources.tiled import Tiled

NAME = "CP"
TUCKER = "Tucker"
_FIRST_RANKS = (4, 12)  # the least and the most of the first stage; each later one doubles it
_CELLS_PER_PARAMETER = 4  # that the first stage leaves
_SWEEPS, _FOLD_SWEEPS = 8, 16  # in a stage, and afresh on another fold
_FINAL_SWEEPS = 12
_FINAL_ROUNDS = 12
_THIN = 8  # cells per parameter; with fewer, poor optima abound and growing is a second start
_CHEAP = 2000  # Up to this many cells, that second start costs little.
_USED = 0.7  # of the components allowed; if fewer are kept, more would not be either
# A fold with this many times the first fold's noise is in a poor local optimum. Sound folds differ
# by far less.
_STUCK = 1.5
_RESTARTS = 4
_EXTRA_COMPONENTS = 2
_TOLERANCE = 0.01  # of evidence per parameter; what is left to gain is a few percent of the error


@dataclass(frozen=True)
class _CP(Recipe[Factorisation]):
    task: Task
    level: float
    limit: int | None  # of the rank in the next stage, if there is one
    rank: int = 0
    noise: float = math.inf

    def improved(self, split: Split, models: Models[Factorisation]) -> Entry[Factorisation] | None:
        if (limit := self.limit) is None:
            return None
        data = listed_if_thin(split.train)
        split = Split(data, data, split.test and listed_if_thin(split.test))
        generator = seeded_generator(self.task.seed, NAME, limit)
        best = _factorisation(models).continued(data, 2) if models else self._empty(data)
        if best.is_quiet:  # Surplus components would not shrink to zero.
            best = grow(best, split, limit, generator)
        elif best.rank < limit:
            trial = best.extended(limit - best.rank, generator, _SWEEPS)
            best = min(trial, best, key=lambda each: split.error([each.term()]))
        best = _pruned(best) if models else best
        if not best.rank or (models and data.stored < min(_THIN * best.parameters, _CHEAP)):
            grown = grow(self._empty(data), split, limit, generator).continued(data)
            best = min(best, grown, key=lambda each: split.error([each.term()]))
        highest = affordable_rank(data.shape)
        goes_on = not models or (_USED * limit <= best.rank and limit < highest)
        limit = min(2 * best.rank + 1, highest) if goes_on else None
        recipe = replace(self, limit=limit, rank=best.rank, noise=best.noise)
        return recipe, _models(best, data, has_tucker=bool(models))

    def fit(
        self, data: Resident, wanted: Collection[str], start: Models[Factorisation]
    ) -> Models[Factorisation]:
        data = listed_if_thin(data)
        if not start:
            return _models(self._afresh(data), data, TUCKER in wanted)
        best = _factorisation(start)
        for _ in range(_FINAL_ROUNDS):
            earlier = best
            best = best.continued(data, _FINAL_SWEEPS)
            if converged := best.gain < _TOLERANCE or best.has_stalled(earlier):
                break
        return _models(best, data, TUCKER in wanted, converged)

    def _afresh(self, data: Resident) -> Factorisation:
        """Fit all components from a new start. Extra ones help a restart out of a poor optimum."""
        empty = self._empty(data)
        generator = seeded_generator(self.task.seed, NAME)
        best = empty.extended(self.rank, generator, _FOLD_SWEEPS) if self.rank else empty
        for _ in range(_RESTARTS if self.rank else 0):
            if best.noise < _STUCK * self.noise:
                break
            again = empty.extended(self.rank + _EXTRA_COMPONENTS, generator).continued(
                data, _FOLD_SWEEPS
            )
            is_confirmed = STALLED < again.noise / best.noise < 1 / STALLED
            best = max(best, again, key=lambda each: each.evidence)
            if is_confirmed:  # Two starts seldom end in the same poor optimum.
                break
        return best

    def _empty(self, data: Resident) -> Factorisation:
        return Factorisation(data, self.level, self.task.on_step)


def start(split: Split, task: Task) -> Entry[Factorisation] | None:
    data = split.train
    supported = max(_FIRST_RANKS[0], round(data.stored / sum(data.shape) / _CELLS_PER_PARAMETER))
    limit = min(supported, _FIRST_RANKS[1], affordable_rank(data.shape))
    return _CP(task, data.natural_level, limit).improved(split, {})


def _pruned(fit: Factorisation) -> Factorisation:
    """Drop the weakest component for as long as that raises the evidence.

    A surplus component fits noise, and would take hundreds of sweeps to shrink to zero.
    """
    while fit.rank and (smaller := fit.reduced(_SWEEPS // 2)).evidence > fit.evidence:
        fit = smaller
    return fit


def _factorisation(models: Models[Factorisation]) -> Factorisation:
    state = next(iter(models.values())).state
    assert state is not None
    return state


def _models(
    fit: Factorisation, data: Resident, has_tucker: bool, converged: bool = True
) -> Models[Factorisation]:
    description = f"CP, rank {fit.rank}"
    state = fit.detached()
    models = {
        NAME: Model(description, [fit.term()], fit.parameters, converged=converged, state=state)
    }
    if has_tucker and isinstance(data, Tiled):
        centred = data.mapped(lambda batch: batch._replace(values=batch.values - fit.level))
        factors = tuple(factor[:, : max(1, fit.rank)] for factor in fit.term().factors)
        term, count = truncated(centred, CP(factors).scaled(1.0 if fit.rank else 0.0))
        description = f"Tucker, ranks {tuple(term.core.shape)}"
        models[TUCKER] = Model(description, [term, data.constant(fit.level)], count, state=state)
    return models
