"""Choose the likelihood and the variables' units, from rough fits of a part of the cells."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._core.runtime import CPU
from torchsmooth._core.tiles import at_cells
from torchsmooth._denoise.bounds import (
    above_floor,
    evident_bounds,
    has_crowded_median,
    has_one_step,
)
from torchsmooth._denoise.holdout.folds import first_fold
from torchsmooth._denoise.holdout.gaps import Gaps
from torchsmooth._denoise.noise.learning import NoiseLearner
from torchsmooth._denoise.noise.model import NoiseModel
from torchsmooth._denoise.race import Race
from torchsmooth._denoise.subtensor import subtensor
from torchsmooth._denoise.variables import (
    SliceUnit,
    guessed_variables,
    in_varying_slices,
    mode_of_kinds,
)
from torchsmooth._denoise.view import View
from torchsmooth._families.family import EFFORTS, Task
from torchsmooth._families.registry import ROUGH_FAMILIES
from torchsmooth._likelihoods.likelihood import Likelihood
from torchsmooth._likelihoods.likelihoods import LIKELIHOODS
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.unit import Unit

# A rough fit uses a share of the cells that keeps its cost minor, within these two limits. The
# upper limit is enough to detect a gain of 5% in the likelihood per cell.
_COMPARED_CELLS, _COMPARED_SHARE, _MOST_COMPARED = 1 << 12, 1 / 12, 1 << 14
_SLICE_CELLS = 100  # they show a slice's noise to a tenth
_WORST_SCORED = 0.98  # likelihoods are compared without the worst cells, which may be outliers
# The gain in one cell's log density is clipped here. More would reflect the fit, not the noise.
_MOST_GAIN = 3.0
_CLEARLY = 2.0  # standard errors; with 2.5, small Poisson counts were often taken for Gaussian


def prepare(given: Resident, name: str, variables: int | None, task: Task) -> View:
    """The view under the named likelihood, or for "auto" under the likeliest."""
    allowed = _plausible(given) if name == "auto" else [_checked(given, LIKELIHOODS[name])]
    if task.ties.skew:  # Its scale must treat a value and its image alike.
        allowed = [each for each in allowed if each.scale in ("plain", "binary")]
        if not allowed:
            raise ValueError(f"likelihood={name!r} has no skew values; leave it out")
    if variables is None and given.holds_every_cell and not (given.ties or task.ties.skew):
        variables = given.agreed(mode_of_kinds(given, _placed_modes(given, task)))
    screens = name == "auto" or allowed[0].is_robust
    trials = [_Trial(given, each, screens, variables, task) for each in allowed]
    best = 0
    if len(trials) > 1:
        cells = min(_MOST_COMPARED, max(_COMPARED_CELLS, round(_COMPARED_SHARE * given.count)))
        part, its_task = subtensor(given, task, cells)
        small = [_Trial(part, each, screens, variables, its_task) for each in allowed]
        scores = [trial.held_out_scores() for trial in (trials if part is given else small)]
        best = given.agreed(_likeliest(scores, given.copies))
    return trials[best].confirmed_view


def _placed_modes(data: Resident, task: Task) -> list[int]:
    """A slice that is predicted from its position or its covariates must share their unit."""
    return [*task.positions, *(a for a in task.covariates if not data.slice_cells[a].all())]


def _plausible(data: Resident) -> list[Likelihood]:
    values = data.unit.restore(data.overview.values)
    plain = (each for each in LIKELIHOODS.values() if not each.is_robust)
    possible = (each for each in plain if not each.contradicted(values).any())
    allowed = [
        each for each in possible if each.is_plausible(values) and each.contradiction(data) is None
    ]
    certain = [each for each in allowed if each.is_certain(data)]
    return certain[:1] or (allowed if data.holds_every_cell else allowed[:1])


def _checked(data: Resident, likelihood: Likelihood) -> Likelihood:
    if (wrong := likelihood.contradiction(data)) is not None:
        raise ValueError(
            f"likelihood={likelihood.name!r} needs every value to be {likelihood.requirement}, "
            f"but {wrong}; correct it, set it to NaN, or use likelihood='auto'"
        )
    return likelihood


@dataclass
class _Trial:
    """The data under one likelihood, with its view and a rough fit computed on demand."""

    given: Resident
    likelihood: Likelihood
    screens: bool
    variables: int | None
    task: Task

    @cached_property
    def confirmed_view(self) -> View:
        """The view, but in one unit if the rough fit contradicts the guessed variables."""
        view = self._view
        unit = self._view.unit
        if unit is None or self.variables is not None:
            return view
        kept = view.plain.without(view.noise.outliers)
        cells = _SLICE_CELLS * len(unit.scales)
        part, task = subtensor(kept, self.task, max(cells, _COMPARED_CELLS), unit.mode)
        small = replace(view, plain=part, noise=NoiseModel.even(part))
        noise = (self._rough_fit if part is kept else fitted_roughly(small, task)).view.noise
        deviations = noise.scales[unit.mode] * noise.level
        return view if kept.agreed(unit.is_borne_out(deviations)) else self._in_one_unit

    def held_out_scores(self) -> Tensor:
        """Each held-out cell's log density, and minus its squared error, on the CPU."""
        view = self.confirmed_view
        likelihood = self.likelihood
        race = self._rough_fit if view is self._view else fitted_roughly(view, self.task)
        if (held_out := race.held_out()) is None:
            return torch.zeros(2, 0, dtype=torch.float64, device=CPU)
        best = list(race.models)[int(held_out.errors(held_out.predictions).argmin())]
        cells = race.folds[0].cells
        indices = cells.cells.unbind(1)
        values = likelihood.observed(view.working(cells.given_values, indices).cpu().double())
        fitted = view.working(race.predictions[best], indices).cpu().double()
        deviations = at_cells(race.view.deviations(), indices).cpu().double().clamp(min=1e-300)
        densities = likelihood.log_density(values, fitted, deviations)
        if torch.allclose(values, values.round(), atol=0):  # A density then stands for a chance.
            densities = densities.clamp(max=0)
        squares = (values - likelihood.mean(fitted, deviations)).square()
        if (mode := self.variables) is not None:  # Or the largest unit would decide.
            squares /= SliceUnit.of(self.given, mode).scales[indices[mode]].cpu().double().square()
        return torch.stack([densities, -squares])

    @cached_property
    def _working(self) -> Resident:
        """The cells on the working scale. No shared centre has cost a variable its digits yet."""
        given = self.given
        likelihood = self.likelihood
        if likelihood.scale not in ("root", "log"):
            return given
        return given.mapped(
            lambda b: b._replace(values=likelihood.working(given.unit.restore(b.values))), Unit()
        )

    @cached_property
    def _in_one_unit(self) -> View:
        """The view on the working scale, standardised without the gross outliers."""
        given = self.given
        likelihood = self.likelihood
        task = self.task
        data = self._working
        has_noise = likelihood.least_noise is not None and given.holds_every_cell
        learner = NoiseLearner(likelihood, self.screens and has_noise, task.positions, task.seed)
        if not has_noise:
            noise = learner.screened(data) if given.holds_every_cell else NoiseModel.even(data)
            return View(data.standardised(), learner, noise, Unit())
        noise = _above_floor(learner, data).screened(data)
        data = data.standardised(data.without(noise.outliers))
        bounds = evident_bounds(given.without(noise.outliers), likelihood.has_units)
        learner = replace(_above_floor(learner, data), is_graded=None not in bounds)
        learner = replace(learner, is_discrete=has_crowded_median(data))
        return View(data, learner, replace(noise, level=1.0), Unit())

    @cached_property
    def _view(self) -> View:
        view = self._in_one_unit
        task = self.task
        mode = self.variables
        data = self._working
        has_noise = self.likelihood.least_noise is not None and data.holds_every_cell
        if not has_noise or (mode is None and (data.ties or task.ties.skew)):
            return view
        if mode is None and not (view.learner.is_graded and has_one_step(self.given)):
            placed = _placed_modes(data, task)
            kept = data.without(view.noise.outliers)
            mode = data.agreed(guessed_variables(kept, placed, above_floor(data, None)))
        return view if mode is None else _in_own_units(data, view, mode)

    @cached_property
    def _rough_fit(self) -> Race:
        return fitted_roughly(self._view, self.task)


def fitted_roughly(view: View, task: Task) -> Race:
    cells = view.plain.sketch
    task = replace(task, effort=EFFORTS["quick"])
    race = Race(replace(view, plain=cells), Gaps(), task, first_fold(cells, Gaps(), task.seed))
    race.start(ROUGH_FAMILIES)
    return race


def _above_floor(learner: NoiseLearner, data: Resident) -> NoiseLearner:
    return replace(learner, is_measured=above_floor(data, learner.variables))


def _in_own_units(data: Resident, shared: View, mode: int) -> View:
    """Standardise each variable, and screen again for outliers that a shared unit had hidden."""
    outliers = in_varying_slices(shared.noise.outliers, data, mode)
    for _ in range(2):
        unit = data.agreed(SliceUnit.of(data.without(outliers), mode))
        standard = data.mapped(unit.standardised, Unit())
        learner = _above_floor(replace(shared.learner, variables=mode), standard)
        noise = learner.screened(standard)
        if torch.equal(noise.outliers, outliers):
            break
        outliers = noise.outliers
    return View(standard, learner, replace(noise, level=1.0), data.unit, unit)


def _likeliest(each_scores: list[Tensor], copies: int) -> int:
    """Return the index of the best likelihood.

    A later one wins only if it makes the held-out cells clearly likelier, at no clear cost in
    squared error.
    """
    scores = torch.stack(each_scores)
    if scores.shape[2] < 2:
        return 0
    densities = scores[:, 0].amax(0)
    scores = scores[..., densities >= densities.quantile(1 - _WORST_SCORED, interpolation="lower")]
    best = 0
    for number in range(1, len(scores)):
        gains = scores[number] - scores[best]
        gains[0].clamp_(-_MOST_GAIN, _MOST_GAIN)
        errors = gains.std(1) * (copies / gains.shape[1]) ** 0.5
        likelier, nearer = (gains.mean(1) / errors).nan_to_num_(0.0).tolist()
        best = number if likelier > _CLEARLY and nearer > -_CLEARLY else best
    return best
