"""The families race on the first fold, as in successive halving (Jamieson and Talwalkar, 2016).

All start on a small budget. After each stage the noise is learned again from the best fit, and the
families that cannot earn weight in the blend stop. The others get their next stage.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.links import LINKS
from torchsmooth._core.terms import symmetrised
from torchsmooth._denoise.holdout.folds import Fold
from torchsmooth._denoise.holdout.gaps import Gaps
from torchsmooth._denoise.holdout.held_out import HeldOut
from torchsmooth._denoise.noise.learning import Residuals
from torchsmooth._denoise.noise.left_out import left_out_residuals, shows_noise
from torchsmooth._denoise.stacking import expected_weights, residual_products
from torchsmooth._denoise.view import View
from torchsmooth._families.empty_slices import with_slices_filled
from torchsmooth._families.family import Family, Model, Models, Recipe, Split, Task
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import Resident
from torchsmooth._warnings import ConvergenceWarning, warn

_NOISE_STEPS = 3
# With this many held-out cells, the weight below which a candidate is dropped is halved.
_FEW_CELLS = 20
_OPTIMISM = 0.3  # the next stage may lower the log error by this share of what the last did
_FIRST_OPTIMISM = 0.05  # the same share after the first stage, of its gain over plain means


@dataclass
class Entrant:
    family: Family
    recipe: Recipe
    models: Models
    is_improving: bool = True
    earlier: Tensor | None = None  # its best predictions before the latest stage


class Dropped(NamedTuple):
    """A candidate that left the race, and is not fitted again."""

    family: Family
    model: Model
    relative_error: float  # over the best candidate's


@dataclass
class Race:
    """The state of the race. The first candidate, plain means, is never dropped."""

    view: View
    gaps: Gaps
    task: Task
    folds: list[Fold]
    entrants: list[Entrant] = field(default_factory=list)
    predictions: dict[str, Tensor] = field(default_factory=dict)  # of the folds' cells, joined
    dropped: dict[str, Dropped] = field(default_factory=dict)
    residuals: Residuals | None = None  # from which the noise was last learned
    # The model from which the noise was last learned, and its predictions.
    _noise_source: tuple[Model, Tensor] | None = None

    @property
    def models(self) -> Models:
        return {name: model for each in self.entrants for name, model in each.models.items()}

    @property
    def families(self) -> list[Family]:
        """The family of each of `models`."""
        return [each.family for each in self.entrants for _ in each.models]

    @property
    def baseline(self) -> str:
        """The candidate towards which the blend's weights are shrunk."""
        flagged = (name for name, model in self.models.items() if model.is_baseline)
        return next(flagged, next(iter(self.models)))

    def start(self, families: Sequence[Family]) -> None:
        """Run the first stage of every family that applies, and then estimate the noise."""
        split = self._split()
        for family in families:
            with self.surviving(family):
                if entry := family.start(split, self.task):
                    self.entrants.append(entrant := Entrant(family, entry[0], {}))
                    self._record(entrant, entry[1], split.train)
        self._learn_noise()

    def finish(self) -> None:
        """Run the further stages, until no remaining family has any."""
        for stage in range(2, self.task.effort.stages + 1):
            if not any(each.is_improving for each in self.entrants):
                break
            self.task.on_stage(f"stage {stage}", 0.7 * (1 - 0.6**stage))
            self._drop_hopeless()
            split = self._split()
            for entrant in (each for each in self.entrants if each.is_improving):
                with self.surviving(entrant.family):
                    entry = entrant.recipe.improved(split, entrant.models)
                    entrant.is_improving = entry is not None
                    if entry:
                        entrant.recipe = entry[0]
                        self._record(entrant, entry[1], split.train)
            # A large tensor's first fit already leaves little but noise.
            if stage <= _NOISE_STEPS and not self.view.plain.is_large:
                self._learn_noise()
        self._noise_source = self.residuals = None
        self.drop_minor()

    @contextmanager
    def surviving(self, family: Family) -> Iterator[None]:
        """Leave the family out if it fails numerically, unless it is plain means or the user's."""
        try:
            yield
        except _survivable(self.view.plain) as error:
            is_first = not self.entrants or family is self.entrants[0].family
            if is_first or family.kind == "own" or isinstance(error, torch.OutOfMemoryError):
                raise
            title = family.title or family.name
            warn(
                f"the family {title!r} failed ({error}), and was left out of the blend; "
                "check y for extreme values or weights",
                ConvergenceWarning,
            )
            self.entrants = [each for each in self.entrants if each.family is not family]
            self.dropped[family.name] = Dropped(family, Model(title, (), 0), math.inf)

    def held_out(self) -> HeldOut | None:
        """Return the held-out cells except outliers, with the predictions of each of `models`."""
        if not self.folds:
            return None
        rows = torch.stack(
            [self.predictions[name].to(self.view.data.dtype) for name in self.models]
        )
        held_out = self._cells()._replace(predictions=rows)
        return held_out.where(held_out.weights > 0)

    def for_stacking(self, held_out: HeldOut) -> HeldOut:
        """Reweight the cells so that their squared errors approximate the likelihood's loss."""
        best = held_out.predictions[held_out.errors(held_out.predictions).argmin()]
        typical = self.view.working(best, held_out.cells.unbind(1)).to(best.dtype)
        return held_out._replace(weights=self.view.likelihood.precision(typical, held_out.weights))

    def drop_minor(self) -> None:
        self._drop([name for name, w in self._weights().items() if w < self._minor_weight])

    def drop_failures(self, predictions: Mapping[str, Tensor]) -> None:
        """Drop the candidates whose predictions are not finite."""
        are_finite = torch.stack([row.isfinite().all() for row in predictions.values()]).tolist()
        failed = [name for name, fine in zip(predictions, are_finite, strict=True) if not fine]
        for name in failed:
            warn(
                f"the candidate {self.models[name].description!r} gave values that are not finite, "
                "and was left out of the blend; check y for extreme values or weights",
                ConvergenceWarning,
            )
        self._drop(failed, dict.fromkeys(failed, math.inf))

    @property
    def _minor_weight(self) -> float:
        cells = sum(len(fold.cells.values) for fold in self.folds)
        return self.task.effort.minor_weight * (cells + 1) / (cells + _FEW_CELLS)

    def _split(self) -> Split:
        data = self.view.data
        return self.folds[0].split(data) if self.folds else Split(data, data, None)

    def _cells(self) -> HeldOut:
        """The held-out cells with their working values under the present noise."""
        cells = HeldOut.joined([fold.cells for fold in self.folds])
        batch = Batch(cells.cells.unbind(1), cells.given_values, cells.given_weights)
        batch = self.view.for_least_squares(batch)
        dtype = self.view.data.dtype
        return cells._replace(values=batch.values.to(dtype), weights=batch.cell_weights.to(dtype))

    def _errors(self, rows: Sequence[Tensor]) -> list[float]:
        cells = self._cells()
        errors = cells.errors(torch.stack([row.to(cells.values.dtype) for row in rows]))
        return errors.nan_to_num(0.0).clamp(min=1e-30).tolist()

    def _record(self, entrant: Entrant, models: Models, train: Resident) -> None:
        if entrant.models and self.folds:
            rows = [self.predictions[name] for name in entrant.models]
            entrant.earlier = rows[int(np.argmin(self._errors(rows)))]
        entrant.models = {name: finished(model, train, self.task) for name, model in models.items()}
        if self.folds:
            cells = self.folds[0].cells.cells
            new = {name: predictions_of(m, train, cells) for name, m in entrant.models.items()}
            self.predictions |= new
            self.drop_failures(new)

    def _learn_noise(self) -> None:
        """Update the noise model from the best fit whose residuals can estimate the noise."""
        if not self.folds:
            return
        means = next(iter(self.models))
        plain = self.view.plain
        sources = [self._noise_source] if self._noise_source else []
        for name, model in self.models.items():
            if name == means or shows_noise(model, plain):
                sources.append((model, self.predictions[name]))
        # The working values are biased towards the last source, so the given values choose the
        # next.
        cells = self._cells()
        rows = torch.stack([row.to(plain.dtype) for _, row in sources])
        absolute_errors = (rows - cells.given_values).abs_() @ (
            cells.weights * (cells.kinds == 0)
        ).to(rows)
        for best in plain.agreed(absolute_errors.argsort(stable=True).tolist()):
            model, row = self._noise_source = sources[best]
            rows = torch.stack([each.to(plain.dtype) for each in (row, *self.predictions.values())])
            held_out = cells._replace(predictions=rows)
            if residuals := left_out_residuals(model, self.view, self.folds[0], held_out):
                self.residuals = residuals
                self.view = self.view.updated(residuals)
                return

    def _weights(self) -> dict[str, float]:
        """Return each candidate's expected weight in the shape of gap where it matters most.

        Dropping a weight adds its square to the error, so a shape counts with the square root of
        its share. Scattered cells count in full, since they also represent the observed cells.
        """
        weights = np.zeros(len(self.models))
        if (held_out := self.held_out()) is not None and len(held_out.values):
            held_out = self.for_stacking(held_out)
            for kind in held_out.kinds.unique().tolist():
                products = residual_products(held_out.where(held_out.kinds == kind))
                importance = math.sqrt(self.gaps.shares[kind]) if kind else 1.0
                weights = np.maximum(weights, importance * expected_weights(products))
        return dict(zip(self.models, weights.tolist(), strict=True))

    def _drop_hopeless(self) -> None:
        """Drop families of minor weight, unless extrapolating their last gain puts them first."""
        if not self.folds:
            return self._drop(list(self.models))
        weights = self._weights()
        rows = [self.predictions[name] for name in self.models]
        earlier = [rows[0] if each.earlier is None else each.earlier for each in self.entrants]
        errors = self._errors([*rows, *earlier])
        now = dict(zip(self.models, errors, strict=False))
        hopeless = list[str]()
        for entrant, before in zip(self.entrants, errors[len(rows) :], strict=True):
            error = min(now[name] for name in entrant.models)
            optimism = _FIRST_OPTIMISM if entrant.earlier is None else _OPTIMISM
            projected_error = (
                error * (error / before) ** optimism if entrant.is_improving else error
            )
            weight = sum(weights[name] for name in entrant.models)
            is_needed = self.baseline in entrant.models
            if (
                not is_needed
                and weight < self._minor_weight
                and projected_error > min(now.values())
            ):
                hopeless += entrant.models
        self._drop(hopeless)

    def _drop(self, names: Collection[str], errors: Mapping[str, float] | None = None) -> None:
        names, errors = self.view.plain.agreed((names, errors))
        kept = {next(iter(self.models))} if errors else {next(iter(self.models)), self.baseline}
        if not (names := set(names) - kept):
            return
        if errors is None:
            rows = [self.predictions[name] for name in self.models if self.folds]
            found = self._errors(rows) if rows else [1.0] * len(self.models)
            errors = {name: e / min(found) for name, e in zip(self.models, found, strict=True)}
        for entrant in self.entrants:
            for name in [name for name in entrant.models if name in names]:
                model = entrant.models.pop(name)
                model = model.emptied()
                self.dropped[name] = Dropped(entrant.family, model, errors[name])
        self.entrants = [each for each in self.entrants if each.models]


def _survivable(data: Resident) -> tuple[type[Exception], ...]:
    """Return the errors by which solvers fail. Ranks must fail together, and bad files loudly."""
    if data.group is not None:
        return ()
    numerical = (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError)  # type: ignore[attr-defined]
    # SciPy's solvers raise these two, and so do the readers of files.
    return numerical if data.is_streamed else (*numerical, RuntimeError, ValueError)


def predictions_of(model: Model, data: Resident, cells: Tensor) -> Tensor:
    """The means at (n, modes) cells, in the source's standardised units."""
    sums = data.predict(model.terms, cells)
    if model.rule:
        sums = sums + model.rule.at(cells)
    if model.link == "identity":
        return sums
    return data.unit.standardise(LINKS[model.link].inverse(sums))


def finished(model: Model, data: Resident, task: Task) -> Model:
    """Fill a model's empty slices and symmetrise it, unless its family has done so."""
    terms = model.terms
    if (task.covariates or not model.fills_slices) and data.has_empty_slices:
        counts = list(data.totals.counts)
        for mode in range(len(counts)) if model.fills_slices else ():
            if mode in task.positions or mode not in task.covariates:
                counts[mode] = counts[mode] + 1
        terms = with_slices_filled(terms, counts, task.positions, task.covariates)
    if task.islands and not (model.joins_islands or model.rule):
        terms = task.islands.filled(terms, task.positions)
    ties = task.ties or data.ties
    if ties and not (model.is_symmetric and task.ties == data.ties and not ties.skew):
        # Under a link, a skew image has the opposite log odds.
        is_centred = ties.skew and model.link == "identity"
        terms = symmetrised(terms, ties, float(data.totals.mean) if is_centred else 0.0)
    return dataclasses.replace(model, terms=terms)
