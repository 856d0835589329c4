"""Cross-validation: race on the first fold, score the survivors on more, and fit all cells."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence

import torch

from torchsmooth._core.cores import can_share, in_parallel
from torchsmooth._denoise.holdout.folds import Fold, draw_folds, first_fold
from torchsmooth._denoise.holdout.gaps import RARE, Gaps, find_gaps
from torchsmooth._denoise.noise.model import NoiseModel
from torchsmooth._denoise.race import Dropped, Entrant, Race, finished, predictions_of
from torchsmooth._denoise.subtensor import subtensor
from torchsmooth._denoise.view import View
from torchsmooth._families.family import Family, Model, Models, Task
from torchsmooth._families.islands import find_islands
from torchsmooth._sources.resident import Resident

_PART_CELLS = 1 << 16  # This many observed cells tell apart errors that differ by 2%.
# A streamed tensor with more indices does not start a family that lost on its part, since that
# takes 4 kB per index.
_MOST_STREAMED_INDICES = 1 << 15
LARGE = 1 << 21  # cells over all folds; with so many, one hold-out is precise enough
# The blend's weights act like a few more parameters, fitted to the held-out cells alone. That
# costs little once folds times the best fit's own parameters reaches this.
_ENOUGH_PARAMETERS = 300
_ENOUGH_CELLS = 1500  # held out one by one, which give the reported error to a few percent
# This many are needed over all shapes of gap, since real gaps differ widely in their errors.
_ENOUGH_BOXES = 100
_SHARED_CELLS = 1 << 17  # In smaller folds, workers would mostly wait for Python's lock.


def cross_validated(view: View, families: Sequence[Family], gaps: Gaps, task: Task) -> Race:
    """The finished race, with the remaining candidates fitted to all cells."""
    task = dataclasses.replace(task, link=view.link, variables=view.learner.variables)
    families, dropped = _qualified(view, families, task)
    task = dataclasses.replace(task, islands=find_islands(view.plain, list(task.positions)))
    folds = draw_folds(view.plain, gaps, task.seed, task.effort.folds)
    race = Race(view, gaps, task, list(itertools.islice(folds, 1)))
    task.on_stage("stage 1", 0.3)
    race.start(families)
    race.finish()
    task.on_stage("more folds", 0.8)
    if more := list(itertools.islice(folds, view.plain.agreed(_needed_folds(race)) - 1)):
        _score(race, more)
        race.drop_minor()
    task.on_stage("fitting all cells", 0.97)
    data = race.view.data.cached()
    for entrant in race.entrants:
        with race.surviving(entrant.family):
            models = entrant.recipe.fit(data, entrant.models, entrant.models)
            entrant.models = {name: finished(models[name], data, task) for name in entrant.models}
    race.dropped |= dropped
    return race


def _needed_folds(race: Race) -> int:
    held_out = race.held_out()
    effort = race.task.effort
    if held_out is None or not len(held_out.values) or effort.steps > 1:
        return effort.folds
    best = list(race.models.values())[int(held_out.errors(held_out.predictions).argmin())]
    needs = [
        _ENOUGH_PARAMETERS / max(best.parameters, 1),
        _ENOUGH_CELLS / max(int((held_out.kinds == 0).sum()), 1),
    ]
    for kind, gap in enumerate(race.gaps.shapes, 1):
        if race.gaps.shares[kind] >= RARE and gap.is_imitated:
            boxes = len(held_out.boxes[held_out.kinds == kind].unique())
            needs.append(2 if gap.ends else _ENOUGH_BOXES * race.gaps.shares[kind] / max(boxes, 1))
    return min(effort.folds, math.ceil(min(max(needs), LARGE / race.view.plain.stored)))


def _score(race: Race, folds: Sequence[Fold]) -> None:
    """Add the predictions of fits that start afresh, and so have seen no held-out cell."""
    trains = [fold.split(race.view.data).train for fold in folds]
    for entrant in race.entrants:
        with race.surviving(entrant.family):
            fits = _fold_fits(entrant, trains)
            for fold, train, models in zip(folds, trains, fits, strict=True):
                for name in entrant.models:
                    model = finished(models[name], train, race.task)
                    row = predictions_of(model, train, fold.cells.cells)
                    race.predictions[name] = torch.cat([race.predictions[name], row])
    race.folds += folds
    race.drop_failures({name: race.predictions[name] for name in race.models})


def _fold_fits(entrant: Entrant, trains: Sequence[Resident]) -> Iterable[Models]:
    """Fit small folds as a batch, middling ones on a worker each, and large ones tile by tile."""
    first = trains[0]
    fit_folds = entrant.recipe.fit_folds
    if first.is_large or first.stored < _SHARED_CELLS or not can_share(first.device):
        return fit_folds(trains, entrant.models)
    fits = in_parallel(lambda train: [*fit_folds([train], entrant.models)], trains, first.device)
    return itertools.chain.from_iterable(fits)


def _qualified(
    view: View, families: Sequence[Family], task: Task
) -> tuple[list[Family], dict[str, Dropped]]:
    """Race on a part of a large tensor. Return the surviving families and dropped candidates."""
    plain = view.plain
    families = [family for family in families if family.streams or not plain.is_streamed]
    part, task = subtensor(view.data, task, _PART_CELLS)
    if part is view.data:
        return list(families), {}
    learner = dataclasses.replace(view.learner, is_measured=None)
    small = View(part, learner, NoiseModel.even(part), view.outer)
    gaps = find_gaps(part, task.positions)
    folds = first_fold(part, gaps, task.seed)
    pilot = Race(small, gaps, dataclasses.replace(task, on_stage=lambda *_: None), folds)
    pilot.start(families)
    pilot.finish()
    survivors = plain.agreed([each.family.name for each in pilot.entrants])
    has_room = not plain.is_streamed or sum(plain.shape) <= _MOST_STREAMED_INDICES
    qualified = [f for f in families if f.name in survivors or (f.always_starts and has_room)]
    dropped = {
        name: each._replace(model=Model(each.model.description, (), 0, periods=each.model.periods))
        for name, each in pilot.dropped.items()
        if each.family not in qualified
    }
    return qualified, dropped
