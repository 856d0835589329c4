"""CP, and the two Tucker fits that start from it, for `denoise`."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from torchsmooth._models.factorised import tucker
from torchsmooth._models.factorised.cp import Factorisation
from torchsmooth._models.factorised.growth import affordable_rank, at_rank, factorise, regrown
from torchsmooth._models.family import Model, Models, Recipe, Split, Task
from torchsmooth._sources.resident import Resident

_CP, _TRUNCATED, _SHRUNK = "CP", "Tucker", "Tucker, shrunk"
# From far more noise than signal down to the last digits of float32.
_PENALTIES = [100 / 4.0**step for step in range(20)]


@dataclass(frozen=True)
class _Factorised:
    task: Task
    rank: int
    level: float
    noise: float
    penalty: float | None  # None if Tucker fits are out of reach

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        earlier = start[_CP].state if start else None
        if isinstance(earlier, Factorisation):
            pilot = regrown(earlier, data, self.task.seed)
        else:
            seed, on_step = self.task.seed, self.task.on_step
            pilot = at_rank(data, self.rank, self.level, self.noise, seed, on_step)
        return self.from_pilot(data, wanted, pilot)

    def from_pilot(self, data: Resident, wanted: Collection[str], pilot: Factorisation) -> Models:
        description, level = f"CP, rank {pilot.rank}", data.constant(pilot.level)
        models = {_CP: Model(description, [pilot.term()], pilot.parameters, state=pilot.detached())}
        if self.penalty is None:
            return models
        grid = data.grid("denoise")
        if _TRUNCATED in wanted:
            term, count = tucker.truncated(grid, pilot.level, pilot.term())
            description = f"Tucker, ranks {tuple(term.core.shape)}"
            models[_TRUNCATED] = Model(description, [term, level], count)
        if _SHRUNK in wanted:
            term = tucker.Kriging(grid, pilot.level, pilot.term().to_tensor()).fit(self.penalty)
            if not data.complete:  # its own completion gives better covariances than the pilot's
                completion = term.to_tensor().add_(pilot.level)
                term = tucker.Kriging(grid, pilot.level, completion).fit(self.penalty)
            models[_SHRUNK] = Model(_SHRUNK, [term, level], pilot.parameters, keeps_noise=True)
        self.task.on_step()
        return models


def tune(split: Split, task: Task) -> tuple[Recipe, Models] | None:
    _, train, test = split
    if test is None:
        return None
    is_idle = task.effort.steps == task.effort.idle_steps < 1
    rank, tries_centring = affordable_rank(train.shape), task.effort.settings > 1
    pilot = factorise(train, test, rank, task.seed, task.on_step, tries_centring)
    has_tucker = train.is_grid and tucker.is_affordable(train.shape) and not is_idle
    penalty = _best_penalty(train, test, pilot, task) if has_tucker else None
    recipe = _Factorised(task, pilot.rank, pilot.level, pilot.noise, penalty)
    return recipe, recipe.from_pilot(train, (_TRUNCATED, _SHRUNK), pilot)


def _best_penalty(train: Resident, test: Resident, pilot: Factorisation, task: Task) -> float:
    kriging = tucker.Kriging(train.grid("denoise"), pilot.level, pilot.term().to_tensor())
    least, best, level = math.inf, _PENALTIES[0], train.constant(pilot.level)
    for penalty in _PENALTIES:
        error = float(test.residual_products([[kriging.fit(penalty), level]]))
        task.on_step()
        if error >= least * (1 - 1e-4):
            break
        least, best = error, penalty
    return best
