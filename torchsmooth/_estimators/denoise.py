"""The estimator with nothing to tune, which blends several families of models."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._core.surface import Bounds
from torchsmooth._denoise.blend import blend
from torchsmooth._denoise.bounds import (
    evident_bounds,
    evident_ranges,
    tied_bounds,
    warn_if_mostly_outside,
)
from torchsmooth._denoise.choice import (
    Choice,
    OwnFamily,
    checked_choice,
    chosen_families,
    not_started,
)
from torchsmooth._denoise.holdout.gaps import find_gaps
from torchsmooth._denoise.intervals.laws import column_mode
from torchsmooth._denoise.limits import imputed
from torchsmooth._denoise.preparation import prepare
from torchsmooth._denoise.problem import GivenCells, Problem
from torchsmooth._denoise.rules import linear_rules
from torchsmooth._denoise.validation import cross_validated
from torchsmooth._estimators.blended import blended_estimate
from torchsmooth._estimators.results import series_estimate, warn_of_empty_slices
from torchsmooth._families.family import EFFORTS, Task
from torchsmooth._families.registry import FAMILIES
from torchsmooth._inputs import settings
from torchsmooth._inputs.tables.categories import keyed_series
from torchsmooth._inputs.tensors import Data
from torchsmooth._inputs.ties import Pair, Symmetric
from torchsmooth._likelihoods.likelihoods import LIKELIHOOD_NAMES
from torchsmooth._progress import Stages, progress
from torchsmooth._result.estimate import Estimate
from torchsmooth._result.extension.steps import recent_steps
from torchsmooth._sources.ranks import together


@plain_arithmetic()
def denoise(
    y: Data,
    *,
    mask: Data = None,
    weights: Data = None,
    symmetric: Symmetric = False,
    skew: Pair = None,
    trials: Data = None,
    ordered: settings.Modes = (),
    covariates: Mapping[Any, Any] | None = None,
    variables: int | str | None = None,
    domain: Data = None,
    likelihood: str = "auto",
    bounds: tuple[float | None, float | None] | None = None,
    below: Data = None,
    above: Data = None,
    families: Choice = None,
    effort: str = "normal",
    seed: int = 0,
    device: settings.Device = None,
    memory: settings.Memory = None,
    group: Any = None,
) -> Estimate:
    """Denoise and complete y, with nothing to tune.

    Cells are held out in the shapes of y's own gaps, and several families of models are fitted to
    the rest. They include means, block-wise polynomials, Gaussian processes, time series, nearest
    rows, graph paths and low-rank decompositions. The fits are blended with the non-negative
    weights, summing to 1, that predict the held-out cells best. Print the result to see which
    families won and what error to expect.

    If block-wise fits have more than half of the weight, `order` and `groups` are those of the best
    one. Otherwise the groups of each unordered mode are the clusters of the estimate, and `order`
    keeps each cluster together.

    In a table, columns of text, categories and keys inform the fit of the numbers. Rows that share
    a key share a random effect, and with a column of times or visits they form a series.

    y may be a single series. Its mode is then ordered, and the estimate has one mode too.

    Args:
        symmetric: The modes that have the same indices, like (0, 1), or several such ties. True
            ties all modes. Estimates, intervals and draws are then exactly symmetric.
        trials: How many trials each cell of y counts the successes of. It broadcasts to y, or is
            sparse, or has one number per entry; 0 is a gap. The estimate is then the chance of a
            success, and so are its intervals and draws.
        covariates: What is known of each index, by the mode's number or name: a (d,) or (d, p)
            array, or a Series or DataFrame by label. Columns hold numbers or categories.
        variables: The mode whose slices are different variables, each in its own unit. By default
            the columns of a table; in a bare array, a mode whose slices differ in size or kind.
        domain: Broadcasts to y, and is False where a cell does not exist, as on land in a grid of
            the sea. There y is ignored, the estimate is NaN, and no error is counted.
        likelihood: "gaussian"; "robust", for Student's t; "bernoulli" for 0 and 1; "count";
            "lognormal"; or "binomial", which `trials` implies. "auto" chooses, and also leaves
            out clear outliers. See `fit.outliers`.
        bounds: (low, high) for the estimate; either may be None. By default, any floor or ceiling
            at which the values pile up, and the ends of a rating scale. Values that all have one
            sign keep it, and so does each variable. (None, None) allows any value.
        below: Broadcasts to y. A missing cell is known to lie below this; NaN means no limit.
        above: The same for a missing cell that is known to lie above a limit. Both default to the
            limits that `read` found in a file, such as <0.5.
        families: The families to blend, by default all. Ours are "blocks", "low-rank", "process",
            "time", "rows", "paths", "features", "pattern" and "pooled", and the means always run.
            A function gets the training cells as a dense tensor in y's own unit, with NaN
            elsewhere, and returns its estimate of every cell. It is called once per fold and once
            on all cells. The fit keeps its values, and never the function.
        effort: "normal" uses up to three folds. "quick" holds cells out once and searches less.
            "thorough" uses five folds, more settings and twice the steps.
        memory: As in `borda`. A larger y is read slab by slab, in about 20 passes, and so is one
            that does not fit or is shared by a `group`. The summary says which fits it omits.
        seed: Fixes the folds and the starts. See `borda` for the other arguments.

    Examples:
        >>> import torchsmooth as ts
        >>> y, signal, _ = ts.simulate(4, (20, 20, 20), missing=0.3)
        >>> fit = ts.denoise(y)
        >>> bool((fit.to_tensor() - signal).square().mean() < 0.005)
        True
    """
    seed = settings.check_integer(seed, "seed", None)
    settings.check_choice(likelihood, "likelihood", LIKELIHOOD_NAMES)
    settings.check_choice(effort, "effort", EFFORTS)
    choice = checked_choice(families, FAMILIES)
    given_bounds = None if bounds is None else settings.check_bounds(bounds)
    options = {"device": device, "memory": memory, "group": group}
    options |= {"symmetric": symmetric, "skew": skew}
    cells = GivenCells.of(y, mask, weights, domain, (below, above), trials, **options)
    if cells.trials is not None:
        settings.check_choice(likelihood, "with trials, likelihood", ("auto", "binomial"))
        likelihood = "binomial"
    with together(cells.source.group), progress("denoise") as bar:
        problem = Problem.of(cells, ordered, covariates, variables)
        stages = Stages(bar)
        task = Task(
            problem.ties,
            problem.positions,
            seed,
            on_step=stages.step,
            on_stage=stages.begin,
            effort=EFFORTS[effort],
            covariates=problem.features,
            groups=problem.groups,
            trials=cells.trials or (1.0 if likelihood == "binomial" else None),
        )
        fit = problem.data.agreed(
            _fitted(problem, likelihood, given_bounds, task, choice, cells.is_series)
        )
        gapped = [n for n, column in cells.context.items() if column.is_fillable]
        report = fit._report and fit._report._replace(text_gaps=gapped)
        series = None if problem.positions else keyed_series(cells.context)
        fit = replace(fit, _report=report, _places=series.places if series else None)
        return series_estimate(fit) if cells.is_series else fit


def _fitted(
    problem: Problem,
    likelihood: str,
    bounds: Bounds | None,
    task: Task,
    choice: Sequence[str | OwnFamily] | None,
    is_series: bool,
) -> Estimate:
    data = problem.data
    domain = problem.domain
    if bounds:
        bounds = tied_bounds(bounds, task.ties)
        warn_if_mostly_outside(data, bounds)
    task.on_stage("learning the noise", 0.1)
    view = prepare(data, likelihood, problem.variables, task)
    censored = None
    observed = data.count / math.prod(data.shape)
    if problem.limits:
        signs = evident_ranges(data, column_mode(view), bounds is None)
        data, censored = imputed(view, data, problem.limits.within(bounds, signs), task)
        view = prepare(data, likelihood, view.learner.variables, task)
    warn_of_empty_slices(data, (*task.positions, *task.covariates), domain)
    gaps = find_gaps(data, task.positions, domain, view.learner.variables)
    families = chosen_families(choice, FAMILIES, data, view, is_series)
    race = cross_validated(view, families, gaps, task)
    task.on_stage("blending", 1)
    kept = data.without(race.view.noise.outliers)
    columns = column_mode(view)
    ranges = evident_ranges(kept, columns, bounds is None)
    measured = problem.data.without(race.view.noise.outliers)  # It has no drawn cells.
    bounds = tied_bounds(bounds or evident_bounds(kept, view.likelihood.has_units), task.ties)
    fit = blended_estimate(race, blend(race, gaps), bounds, kept)
    if domain is not None:
        observed = min(1.0, observed / float(domain.float().mean()))
    surface = replace(fit._surface, domain=domain, ranges=ranges, censored=censored)
    return replace(
        fit,
        observed=observed,
        _surface=surface,
        _report=fit._report and fit._report._replace(not_started=not_started(choice, race)),
        _covariates=problem.covariates,
        _levels=problem.levels,
        _ordered=tuple(problem.positions),
        _recent=recent_steps(kept, tuple(problem.positions)),
        _rules=None if columns is None else linear_rules(measured, columns),
    )
