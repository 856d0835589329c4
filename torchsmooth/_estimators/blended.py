"""Package the outcome of `denoise` as an `Estimate`."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from torchsmooth._core.background import all_differ
from torchsmooth._core.surface import Bounds, Surface
from torchsmooth._core.tiles import tile_indices, whole
from torchsmooth._denoise.blend import Blend
from torchsmooth._denoise.holdout.expectation import like_missing
from torchsmooth._denoise.holdout.gaps import Gaps
from torchsmooth._denoise.holdout.held_out import HeldOut
from torchsmooth._denoise.intervals.calibration import calibrate
from torchsmooth._denoise.intervals.laws import error_law, held_out_deviations
from torchsmooth._denoise.layout import smooth_layout
from torchsmooth._denoise.noise.residuals import unevenness
from torchsmooth._denoise.outcome import Outcome, assess, retransformation
from torchsmooth._denoise.race import Race
from torchsmooth._denoise.view import View
from torchsmooth._families.blocks import borda_layout
from torchsmooth._families.family import Model
from torchsmooth._families.rows.known import Kept
from torchsmooth._inputs.modes import Array
from torchsmooth._paper.objective import Tied, tied_modes
from torchsmooth._report import Candidate, Report
from torchsmooth._result.communities import arranged
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.graphs import cells_above_zero
from torchsmooth._sources.resident import Resident
from torchsmooth._warnings import ConvergenceWarning, warn

# Below this weight in the blend, comparing each new row with thousands is not worth its cost.
_SLIGHT_SHARE = 0.1
_ROUNDING = 1e-6  # of a count of cells in float32
_SLICE_CELLS = 12  # With fewer held-out cells, a variable's error is too uncertain.
# A column with this many times the median column's variance would dominate a pooled error.
_DOMINANT_VARIANCE = 25


def blended_estimate(race: Race, mix: Blend, bounds: Bounds, given: Resident) -> Estimate:
    view = race.view
    gaps = race.gaps
    task = race.task
    models = race.models
    data = view.data
    outliers = view.noise.outliers
    outcome = assess(race, mix, bounds)
    shares = dict(zip(models, zip(*mix.weights, strict=True), strict=True))
    used = [name for name in shares if any(shares[name])]
    parts = [view.part(models[name], shares[name]) for name in used]
    parts += retransformation(race, mix)
    surface = Surface(tuple(parts), gaps.regions, bounds, outcome.responses, ties=task.ties)
    surface = surface.simplified()
    ranked, candidates, families = _ranking(race, shares, gaps, outcome)
    layout = next((model.layout for model in ranked if model.layout), None) or borda_layout(
        data, task
    )
    placed = next((model.coordinates for model in ranked if model.coordinates), None)
    uncertainty = next((model.uncertainty for model in ranked if model.uncertainty), None)
    train_share = race.folds[0].split(data).train.count / data.count if race.folds else 1.0
    spread = None
    if held_out := outcome.held_out:
        if law := error_law(race):
            held_out = held_out._replace(depths=held_out_deviations(law, race))
        spread = calibrate(view, gaps, held_out, surface, train_share, uncertainty, law, given)
    is_dense = data.is_grid and not gaps.listed
    orders, groups = smooth_layout(layout, surface if is_dense else None, task)
    observed = (data.count + len(outliers)) / math.prod(data.shape)
    repeats = _left_out_repeats(view.plain)
    has_gaps = observed < (1 - repeats) * (1 - _ROUNDING)
    is_scored = outcome.held_out is not None
    unconverged = [models[name].description for name in used if not models[name].converged]
    for description in unconverged:
        warn(
            f"the fit {description!r} did not converge, and is part of the blend; "
            "expected_error may be too low. Check y for extreme values or weights",
            ConvergenceWarning,
        )
    means = next(iter(models.values()))
    beat_the_means = itertools.takewhile(lambda model: model is not means, ranked)
    failed = [x.model.description for x in race.dropped.values() if math.isinf(x.relative_error)]
    estimate = Estimate(
        method="denoise",
        shape=data.shape,
        order=orders,
        groups=groups,
        blocks=tuple(map(len, layout.sizes)),
        degree=layout.degree,
        noise=outcome.noise,
        observed=observed,
        dtype=view.plain.dtype,
        candidates=candidates,
        expected_error=outcome.expected_error if is_scored else None,
        likelihood=view.likelihood_name,
        outliers=outliers,
        converged=not (unconverged or failed),
        coordinates=placed and tuple(points.to(view.plain.dtype) for points in placed),
        _surface=surface,
        _spread=spread,
        _neighbours=_known_rows(view, models, shares),
        _labels=data.labels,
        _edges=None if surface.graph_rules else _sparse_edges(race),
        _variables=view.unit.mode if view.unit else None,
        _report=Report(
            families,
            [(*gap, error) for gap, error in zip(gaps.described, outcome.gap_errors, strict=True)]
            if has_gaps
            else (),
            outcome.means_error if is_scored else None,
            outcome.constant_error if is_scored else None,
            _scales(view),
            data.is_streamed,
            next((model.periods for model in beat_the_means if model.periods), ()),
            outcome.held_out
            and _relative_errors(view, like_missing(outcome.held_out, data, gaps, None)),
            outcome.held_out and _variable_errors(view, outcome.held_out),
            repeats,
            may_lack_cells=has_gaps and gaps.may_lack_cells,
            failed=failed,
            listed=gaps.listed,
            has_relative_candidates=view.unit is not None,
        ),
    )
    in_blocks = sum(
        each.weight for each, model in zip(candidates, ranked, strict=True) if model.layout
    )
    searched = tied_modes(data.shape, task.ties, list(task.positions))
    regrouped = [modes for modes in searched if in_blocks <= 1 / 2 or modes == task.ties.skew]
    return _in_clusters(estimate, regrouped)


def _in_clusters(fit: Estimate, regrouped: Sequence[Tied]) -> Estimate:
    """Regroup these modes by the estimate's clusters, and make each cluster contiguous."""
    orders = list(fit.order)
    groups = list(fit.groups)
    blocks = list(fit.blocks or ())
    for modes in regrouped:
        found = fit._communities(modes[0])
        order = found.order(orders[modes[0]].cpu().numpy())
        order, labels = arranged(found.labels(), order)
        for mode in modes:
            orders[mode], groups[mode] = (
                torch.from_numpy(x).to(fit.device) for x in (order, labels)
            )
            blocks[mode] = int(labels.max()) + 1
    clustered = sorted(itertools.chain(*regrouped))
    report = fit._report and fit._report._replace(clustered=clustered)
    return replace(
        fit, order=tuple(orders), groups=tuple(groups), blocks=tuple(blocks), _report=report
    )


def _sparse_edges(race: Race) -> Array | None:
    """Return a sparse graph's pairs of vertices, which show communities that predict little."""
    families = [*race.families, *(each.family for each in race.dropped.values())]
    if not (
        race.task.ties.is_whole(len(race.view.plain.shape))
        and any(each.name == "paths" for each in families)
    ):
        return None
    pairs = cells_above_zero(race.view.plain)[0][:, :2].cpu().numpy()
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return np.r_[pairs, pairs[:, ::-1]] if len(pairs) else None


def _left_out_repeats(data: Resident) -> float:
    """The share of the cells that have a repeated index, if none is observed; otherwise 0."""
    size = data.shape[0]
    ndim = len(data.shape)
    distinct = math.perm(size, ndim)
    if set(data.shape) != {size} or size < 2 or data.count > distinct * (1 + _ROUNDING):
        return 0.0
    cells = data.overview.cells
    diagonal = [cells[:, 0], *cells.unbind(1)[:-1]]
    if not all_differ(cells.unbind(1)).all() or not data.gap_test()(diagonal).all():
        return 0.0
    return 1 - distinct / size**ndim


def _ranking(
    race: Race, shares: Mapping[str, Sequence[float]], gaps: Gaps, outcome: Outcome
) -> tuple[list[Model], tuple[Candidate, ...], list[str]]:
    """Return all models with the best first, their `Candidate` rows, and their families' titles."""
    least = min(outcome.candidate_errors)
    models = race.models
    rows = list(zip(models, race.families, models.values(), outcome.candidate_errors, strict=True))
    rows += [
        (name, family, model, ratio * least)
        for name, (family, model, ratio) in race.dropped.items()
        if math.isfinite(ratio)
    ]
    rows.sort(key=lambda row: row[3])

    def weight(name: str) -> float:
        return sum(w * cells for w, cells in zip(shares.get(name, ()), gaps.coverage, strict=False))

    candidates = (
        Candidate(model.description, family.kind == "smooth", error, float(weight(name)))
        for name, family, model, error in rows
    )
    titles = [family.title or family.name for _, family, _, _ in rows]
    return [row[2] for row in rows], tuple(candidates), titles


def _known_rows(
    view: View, models: Mapping[str, Model], shares: Mapping[str, Sequence[float]]
) -> Kept | None:
    """The fitted rows, for new rows to be compared with. None if their weight is negligible."""
    known = {name: model.known_rows for name, model in models.items() if model.known_rows}
    share = sum(shares[name][0] for name in known)
    if share < _SLIGHT_SHARE:
        return None
    kept = [*known.values()][-1]
    if view.unit and view.unit.mode == kept.mode:  # A new slice's unit is not known.
        return None
    shape = [1 if a == kept.mode else size for a, size in enumerate(view.data.shape)]
    indices = tile_indices(whole(shape), view.data.device)
    rows = kept.rows.in_unit(
        lambda row: view.working(row.view(shape), indices).flatten(), view.likelihood.scale, share
    )
    return kept._replace(rows=rows)


def _relative_errors(view: View, held_out: HeldOut) -> tuple[str, float, float, float] | None:
    """Return a mode's name, and the least, mean and largest ratio of error to variance in it.

    The result is None unless the slices of that mode have units of their own.
    """
    shape = view.data.shape
    if not view.unit and (len(shape) > 2 or min(shape) < 2 or view.likelihood.scale == "binary"):
        return None
    mode = view.unit.mode if view.unit else shape.index(min(shape))
    values = held_out.values - (first := held_out.values[0])
    squares = (held_out.predictions[0] - first - values).square()
    rows = torch.stack([torch.ones_like(values), values, values.square(), squares])
    rows *= held_out.weights / held_out.weights.mean()
    sums = rows.new_zeros(4, shape[mode]).index_add_(1, held_out.cells[:, mode], rows).cpu()
    _, means, squares, errors = sums[:, sums[0] >= _SLICE_CELLS] / sums[0, sums[0] >= _SLICE_CELLS]
    varies = (variances := squares - means.square()) > 1e-12 * squares
    if varies.sum() < 2 or not (
        view.unit or variances.max() > _DOMINANT_VARIANCE * variances[varies].median()
    ):
        return None
    ratios = errors[varies] / variances[varies]
    return (
        view.data.labels.names[mode],
        float(ratios.min()),
        float(ratios.mean()),
        float(ratios.max()),
    )


def _variable_errors(view: View, held_out: HeldOut) -> list[tuple[str, float]]:
    """Each variable's label, and its mean squared error in its own unit."""
    if view.unit is None:
        return []
    mode = view.unit.mode
    size = len(view.unit.scales)
    squares = (held_out.predictions[0] - held_out.values).square()
    rows = torch.stack([squares, torch.ones_like(squares)]) * held_out.weights
    sums = rows.new_zeros(2, size).index_add_(1, held_out.cells[:, mode], rows)
    pairs = zip(view.plain.labels.of(mode, size), (sums[0] / sums[1]).tolist(), strict=True)
    return [(str(label), error) for label, error in pairs if math.isfinite(error)]


def _scales(view: View) -> list[str]:
    names = view.data.labels.names
    found = []
    if view.unit:
        found.append(f"a unit per {names[view.unit.mode]}")
    if view.noise.precisions:
        pairs = zip(names, unevenness(view.noise.precisions), strict=True)
        found.append(f"a noise level per {' and per '.join(name for name, x in pairs if x)}")
    return found
