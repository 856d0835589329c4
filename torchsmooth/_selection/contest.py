"""Fit every family to the folds, and keep what each predicts for the held-out cells."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.terms import symmetrised
from torchsmooth._models.empty_slices import with_slices_filled
from torchsmooth._models.family import Family, Model, Models, Recipe, Split, Task
from torchsmooth._selection.folds import Fold
from torchsmooth._sources.resident import Resident

LARGE = 1 << 21  # from this many observed cells on, a single hold-out is precise enough
# The blend's weights act like a few more parameters, fitted to the held-out cells alone. That
# costs little once folds times the best fit's own parameters reaches this.
_ENOUGH_PARAMETERS = 2500
_FEW_CELLS = 8000  # below this, all folds are needed and cost little
_ENOUGH_BOXES = 1000  # per shape of gap; the errors of real gaps differ widely from one to the next


class HeldOut(NamedTuple):
    """The held-out cells of all folds. `predictions` has a row per candidate."""

    cells: Tensor
    values: Tensor
    weights: Tensor
    kinds: Tensor
    boxes: Tensor
    predictions: Tensor

    def where(self, chosen: Tensor) -> "HeldOut":
        return HeldOut._make([*(x[chosen] for x in self[:-1]), self.predictions[:, chosen]])

    def errors(self, predictions: Tensor) -> Tensor:
        """The weighted mean squared error of each row."""
        return ((predictions - self.values).square() * self.weights).sum(-1) / self.weights.sum()


class _Entrant(NamedTuple):
    kind: str
    recipe: Recipe
    models: Models  # from the latest fold


@dataclass(frozen=True)
class Contest:
    task: Task
    entrants: Sequence[_Entrant]
    held_out: HeldOut | None  # None if no cell could be spared
    kept_noise: Sequence[float]  # per candidate, the share of its own cells' noise that it keeps

    @property
    def models(self) -> Models:
        return {name: model for entrant in self.entrants for name, model in entrant.models.items()}

    @property
    def kinds(self) -> list[str]:
        return [entrant.kind for entrant in self.entrants for _ in entrant.models]

    def refit(self, data: Resident, wanted: Collection[str]) -> Models:
        """The wanted models of all cells."""
        models: Models = {}
        for _, recipe, latest in self.entrants:
            if own := [name for name in latest if name in wanted]:
                fitted = recipe.fit(data, own, latest)
                models |= {name: _finished(fitted[name], data, self.task) for name in own}
        return models


def hold_contest(
    data: Resident, families: Sequence[Family], folds: Iterable[Fold], task: Task
) -> Contest:
    entrants: list[_Entrant] = []
    parts: list[HeldOut] = []
    kept_noise = []
    for split, sample, kinds, boxes in folds:
        if entrants:
            entrants = [
                e._replace(models=e.recipe.fit(split.train, e.models, {})) for e in entrants
            ]
        else:
            entrants = _tuned(families, split, task)
        models = [_finished(m, split.train, task) for e in entrants for m in e.models.values()]
        predictions = torch.stack([data.predict(model.terms, sample.cells) for model in models])
        parts.append(HeldOut(*sample, kinds, boxes, predictions))
        errors = parts[-1].errors(predictions).tolist()
        kept_noise.append(_kept_noise(models, split.train, parts[-1]))
        best = models[errors.index(min(errors))]
        del split, models
        entrants = [entrant._replace(models=_without_terms(entrant.models)) for entrant in entrants]
        if _is_enough(data, parts, best):
            break
    if not parts:
        return Contest(task, _tuned(families, Split(data, data, None), task), None, ())
    return Contest(
        task, entrants, _joined(parts), [sum(k) / len(k) for k in zip(*kept_noise, strict=True)]
    )


def _tuned(families: Sequence[Family], split: Split, task: Task) -> list[_Entrant]:
    tuned = ((family.kind, family.tune(split, task)) for family in families)
    return [_Entrant(kind, *result) for kind, result in tuned if result is not None]


def _finished(model: Model, data: Resident, task: Task) -> Model:
    """Give a model what it leaves to others: values for empty slices, and symmetry."""
    terms = model.terms
    if not model.fills_slices:
        terms = with_slices_filled(terms, data.totals.counts, task.positions)
    if data.is_symmetric and not (model.is_symmetric and task.symmetric):
        terms = [image for term in terms for image in symmetrised(term)]
    return dataclasses.replace(model, terms=terms)


def _without_terms(models: Models) -> Models:
    return {name: dataclasses.replace(model, terms=()) for name, model in models.items()}


def _kept_noise(models: Sequence[Model], train: Resident, held_out: HeldOut) -> list[float]:
    """A fit that keeps the share h of the noise has residuals 1 - h times the unseen ones."""
    scattered = held_out.where(held_out.kinds == 0)
    shares = [0.0] * len(models)
    for number, model in enumerate(models):
        if model.keeps_noise and len(scattered.values):
            inside = float(train.residual_products([model.terms]) / train.totals.count)
            outside = float(scattered.errors(scattered.predictions[number]))
            shares[number] = 1 - min(1.0, inside / outside) ** 0.5 if outside else 0.0
    return shares


def _is_enough(data: Resident, parts: Sequence[HeldOut], best: Model) -> bool:
    if data.stored >= LARGE:
        return True
    if len(parts) * best.parameters < _ENOUGH_PARAMETERS or data.stored <= _FEW_CELLS:
        return False
    kinds, boxes = (torch.cat(x) for x in zip(*((p.kinds, p.boxes) for p in parts), strict=True))
    shapes = range(1, int(kinds.max()) + 1)
    return all(len(boxes[kinds == kind].unique()) >= _ENOUGH_BOXES for kind in shapes)


def _joined(parts: Sequence[HeldOut]) -> HeldOut:
    *columns, predictions = zip(*parts, strict=True)
    return HeldOut._make([*map(torch.cat, columns), torch.cat(predictions, 1)])
