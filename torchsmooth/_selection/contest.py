"""Fit every family to the folds, and keep what each predicts for the held-out cells."""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.links import LINKS
from torchsmooth._core.spectrum import looks_like_noise
from torchsmooth._core.terms import symmetrised
from torchsmooth._models.blocks.ordering import TINY
from torchsmooth._models.blocks.tuning import smooths
from torchsmooth._models.empty_slices import with_slices_filled
from torchsmooth._models.family import Family, Model, Models, Recipe, Split, Task
from torchsmooth._selection.folds import Fold, draw_folds
from torchsmooth._selection.gaps import Gaps
from torchsmooth._selection.held_out import HeldOut
from torchsmooth._selection.stacking import beaten
from torchsmooth._sources.resident import Resident

LARGE = 1 << 21  # from this many observed cells on, a single hold-out is precise enough
# The blend's weights act like a few more parameters, fitted to the held-out cells alone. That
# costs little once folds times the best fit's own parameters reaches this.
_ENOUGH_PARAMETERS = 2500
_FEW_PARAMETERS = 0.05  # per cell; a larger fit could leave noise by having fitted it
_FEW_CELLS = 8000  # below this, all folds are needed and cost little
_ENOUGH_BOXES = 1000  # per shape of gap; the errors of real gaps differ widely from one to the next
_ENOUGH_SLICES = 100  # a slice is large, and so its error varies less


class _Entrant(NamedTuple):
    kind: str
    recipe: Recipe
    models: Models  # each from the latest fold that it was fitted to


class Retired(NamedTuple):
    """A candidate that lost so clearly that it was spared the later folds."""

    kind: str
    model: Model
    handicap: float  # its error over the best candidate's


@dataclass
class Contest:
    """`held_out` has a row for each of `models`. It is None if no cell could be spared."""

    task: Task
    entrants: list[_Entrant]
    held_out: HeldOut | None = None
    folds: int = 0
    train_share: float = 1.0  # of the cells, in a fold
    retired: dict[str, Retired] = field(default_factory=dict)
    kept_noise: dict[str, float] = field(default_factory=dict)  # the share of its cells' noise

    @property
    def models(self) -> Models:
        return {name: model for _, name, model in self._active()}

    @property
    def kinds(self) -> list[str]:
        return [kind for kind, _, _ in self._active()]

    def _active(self) -> list[tuple[str, str, Model]]:
        every = ((e.kind, name, model) for e in self.entrants for name, model in e.models.items())
        return [row for row in every if row[1] not in self.retired]

    def refit(self, data: Resident, wanted: Collection[str]) -> Models:
        """The wanted models of all cells."""
        models: Models = {}
        for _, recipe, latest in self.entrants:
            if own := [name for name in latest if name in wanted]:
                fitted = recipe.fit(data, own, latest)
                models |= {name: _finished(fitted[name], data, self.task) for name in own}
        return models

    def repeat(self, train: Resident) -> None:
        """Fit the remaining candidates afresh to other cells."""
        for _, recipe, models in self.entrants:
            if wanted := [name for name in models if name not in self.retired]:
                models |= recipe.fit(train, wanted, {})

    def score(self, fold: Fold) -> None:
        """Record the models' predictions, and then let go of their terms."""
        train = fold.split.train
        models = {name: _finished(model, train, self.task) for name, model in self.models.items()}
        predictions = predictions_of(list(models.values()), train, fold.sample.cells)
        part = HeldOut(*fold.sample, fold.kinds, fold.boxes, predictions)
        self.held_out = part if self.held_out is None else self.held_out.joined(part)
        self.folds, self.train_share = self.folds + 1, train.count / fold.split.whole.count
        scattered = part.where(part.kinds == 0) if part.kinds.any() else part
        for (name, model), row in zip(models.items(), scattered.predictions, strict=True):
            if model.keeps_noise and len(row):
                kept, old = (
                    _kept_noise(model, train, float(scattered.errors(row))),
                    self.kept_noise.get(name, 0.0),
                )
                self.kept_noise[name] = old + (kept - old) / self.folds
        for entrant in self.entrants:
            for name, model in entrant.models.items():
                entrant.models[name] = dataclasses.replace(model, terms=())

    def retire(self) -> None:
        """The means always stay, as what any blend must beat."""
        assert self.held_out is not None
        active, errors = self._active(), self.held_out.errors(self.held_out.predictions).tolist()
        stays = [
            kind == "means" or not lost
            for (kind, _, _), lost in zip(active, beaten(self.held_out), strict=True)
        ]
        for (kind, name, model), error, keep in zip(active, errors, stays, strict=True):
            if not keep:
                self.retired[name] = Retired(kind, model, error / (min(errors) or 1.0))
        rows = [row for row, keep in zip(self.held_out.predictions, stays, strict=True) if keep]
        self.held_out = self.held_out._replace(predictions=torch.stack(rows))

    def has_enough(self, data: Resident, enough_boxes: Sequence[int]) -> bool:
        held_out = self.held_out
        assert held_out is not None
        best = list(self.models.values())[int(held_out.errors(held_out.predictions).argmin())]
        effort = self.task.effort
        if self.folds == effort.folds or effort.steps > 1:
            return self.folds == effort.folds
        if data.stored >= LARGE:
            return True
        if self.folds * best.parameters < _ENOUGH_PARAMETERS or data.stored <= _FEW_CELLS:
            return False
        return all(
            len(held_out.boxes[held_out.kinds == kind].unique()) >= wanted
            for kind, wanted in enumerate(enough_boxes, 1)
        )


def hold_contest(data: Resident, families: Sequence[Family], gaps: Gaps, task: Task) -> Contest:
    contest = None
    enough_boxes = [_ENOUGH_BOXES if gap.sliced_mode < 0 else _ENOUGH_SLICES for gap in gaps.shapes]
    for fold in draw_folds(data, gaps, task.seed):
        if contest is None:
            contest = Contest(task, _tuned(families, fold.split, task))
        else:
            contest.retire()
            contest.repeat(fold.split.train)
        contest.score(fold)
        del fold
        if contest.has_enough(data, enough_boxes):
            break
    return contest or Contest(task, _tuned(families, Split(data, data, None), task))


def predictions_of(models: Sequence[Model], data: Resident, cells: Tensor) -> Tensor:
    """(models, cells) means, in the source's standardised units."""

    def means(model: Model) -> Tensor:
        sums = data.predict(model.terms, cells)
        return (
            sums
            if model.link == "identity"
            else data.unit.standardise(LINKS[model.link].inverse(sums))
        )

    return torch.stack([means(model) for model in models])


def _tuned(families: Sequence[Family], split: Split, task: Task) -> list[_Entrant]:
    entrants = []
    for family in families:
        if task.effort.steps and (result := family.tune(split, task)):
            entrants.append(_Entrant(family.kind, *result))
            if _leaves_only_noise(result[1], split, task):
                task = dataclasses.replace(task, effort=task.effort.idling())
    return entrants


def _leaves_only_noise(models: Models, split: Split, task: Task) -> bool:
    """Whether a block-wise fit with few parameters has taken all the structure that shows."""
    data, test = split.train, split.test
    fits = [m for m in models.values() if m.layout and smooths(m.layout.sizes, m.layout.degree)]
    fits = [fit for fit in fits if fit.parameters < _FEW_PARAMETERS * data.count]
    # Along an ordered mode and under a link, there is structure that no spectrum shows.
    is_telling = data.is_grid and data.stored > TINY and not task.positions
    if not (fits and test and is_telling and task.link == "identity"):
        return False
    best = fits[int(test.residual_products([fit.terms for fit in fits]).diagonal().argmin())]
    residual = data.grid("denoise").residual_(data.evaluate(best.terms))
    return looks_like_noise(residual, range(len(data.shape)), data.copies)


def _finished(model: Model, data: Resident, task: Task) -> Model:
    """Give a model what it leaves to others: values for empty slices, and symmetry."""
    terms = model.terms
    if not model.fills_slices and data.has_empty_slices:
        terms = with_slices_filled(terms, data.totals.counts, task.positions)
    if data.is_symmetric and not (model.is_symmetric and task.symmetric):
        terms = [image for term in terms for image in symmetrised(term)]
    return dataclasses.replace(model, terms=terms)


def _kept_noise(model: Model, train: Resident, unseen: float) -> float:
    """A fit that keeps the share h of the noise has residuals 1 - h times the unseen ones."""
    inside = float(train.residual_products([model.terms]) / train.totals.count)
    return 1 - min(1.0, inside / unseen) ** 0.5 if unseen else 0.0
