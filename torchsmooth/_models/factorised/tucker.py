"""A Tucker fit that keeps all directions, and shrinks each by its own amount."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.eigenbasis import Eigenbasis
from torchsmooth._core.spectrum import spectrum
from torchsmooth._core.terms import Term, Tucker, converted
from torchsmooth._core.tiles import at_cells
from torchsmooth._inputs.entries import is_compact
from torchsmooth._models.coordinates.design import Design
from torchsmooth._models.coordinates.posterior import (
    FULL_SOLVE,
    HELD_OUT_SOLVE,
    ROUGH_SOLVE,
    Noise,
    Posterior,
)
from torchsmooth._models.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._models.means import index_means
from torchsmooth._models.subspaces import leading_projections
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident

NAME = "Tucker, shrunk"
_STAGES, _FOLD_ROUNDS, _FURTHER_ROUNDS = 3, 3, 2
_FIRST_PENALTY = 1.0  # times the variance that means leave
_PENALTY_STEP, _MOST_PENALTIES = 4.0, 4
_WIDTH = 256  # the most directions per mode that are shrunk
_FLATTENING = 0.9  # measured spectra are steeper than the ones that predict best


@dataclass(frozen=True)
class _Shrunk(Recipe):
    """Its own completion of the tensor gives the covariances for the next round."""

    task: Task
    level: float
    penalty: float
    stages: int = 0  # that have been run

    def improved(self, split: Split, models: Models) -> Entry | None:
        """One round, in which the penalty falls for as long as the held-out error does."""
        if self.stages == _STAGES:
            return None
        design, fit = self._centred(split.train, models)
        kriging, penalty = Kriging(design, fit, self.task.seed), self.penalty
        best = self._model(kriging.posterior(penalty), fit, ROUGH_SOLVE, split.train)
        least = split.error(best.terms)
        for _ in range(_MOST_PENALTIES):
            posterior = kriging.posterior(penalty / _PENALTY_STEP)
            trial = self._model(posterior, best.terms[:1], ROUGH_SOLVE, split.train)
            if not (error := split.error(trial.terms)) < least:
                break
            best, least, penalty = trial, error, penalty / _PENALTY_STEP
        return replace(self, penalty=penalty, stages=self.stages + 1), {NAME: best}

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        design, fit = self._centred(data, start)
        solves = [ROUGH_SOLVE] * (_FURTHER_ROUNDS if start else _FOLD_ROUNDS)
        solves[-1] = FULL_SOLVE if start else HELD_OUT_SOLVE
        for solve in solves:
            posterior = Kriging(design, fit, self.task.seed).posterior(self.penalty)
            model = self._model(posterior, fit, solve, data)
            fit = model.terms[:1]
        return {NAME: model}

    def _centred(self, data: Resident, start: Models) -> tuple[Design, Sequence[Term]]:
        """The cells less the level, and a first completion of those."""
        assert isinstance(data, Grid)
        grid = data.mapped(lambda batch: batch._replace(values=batch.values - self.level))
        fit = start[NAME].state if start else None
        return Design(data, False, grid), [converted(fit, data.dtype)] if isinstance(
            fit, Tucker
        ) else index_means(grid, 2).terms

    def _model(
        self, posterior: Posterior, start: Sequence[Term], solve: tuple[int, float], data: Resident
    ) -> Model:
        self.task.on_step()
        term, converged = posterior.mean(start, *solve)
        terms: list[Term] = [term, data.constant(self.level)]
        return Model(NAME, terms, round(data.count), converged=converged, state=term)


def start(split: Split, task: Task) -> Entry | None:
    data = split.train
    if not (data.is_grid and is_compact(data.shape, data.count, math.inf)):
        return None
    unexplained = float(data.residual_products([index_means(data, 2).terms])) / data.count
    return _Shrunk(task, data.natural_level, _FIRST_PENALTY * max(unexplained, 1e-12)).improved(
        split, {}
    )


class Kriging:
    """A Gaussian process whose covariances are those of the data's unfoldings, once completed.

    It shrinks every direction by its own amount, and so suits spectra that decay slowly.
    """

    def __init__(self, design: Design, completion: Sequence[Term], seed: int) -> None:
        def whitened(batch: Batch) -> Tensor:
            return batch.completed(completion) * at_cells(design.scales, batch.indices)

        self._design, self._bases = design, []
        for rows in leading_projections(design.data, whitened, _WIDTH, seed):
            energies, vectors = spectrum(rows)
            values = energies[:_WIDTH].pow(_FLATTENING).to(rows.dtype)
            values = values * (len(rows) / values.sum().clamp(min=1e-30))
            self._bases.append(Eigenbasis.of(vectors[:, :_WIDTH], pad(values, (0, 1))))

    def posterior(self, noise: float) -> Posterior:
        return Posterior(self._design, self._bases, Noise(noise, noise / self._design.share))
