"""Package the outcome of `denoise` as an `Estimate`."""

import math
from collections.abc import Callable, Mapping, Sequence

from torchsmooth._core.surface import Surface
from torchsmooth._core.tiles import whole
from torchsmooth._estimate import Estimate
from torchsmooth._models.blocks.sequence import straightened
from torchsmooth._models.family import Model, Models
from torchsmooth._report import Candidate, Report
from torchsmooth._selection.blend import Blend
from torchsmooth._selection.calibration import calibrate
from torchsmooth._selection.contest import Contest
from torchsmooth._selection.gaps import Gaps
from torchsmooth._selection.outcome import Outcome, assess
from torchsmooth._selection.view import View


def needed_models(contest: Contest, mix: Blend) -> set[str]:
    """Those with any weight, plain means, and the one that the orders come from."""
    weighted = (name for n, name in enumerate(contest.models) if any(w[n] for w in mix.weights))
    plain = list(contest.models)[contest.kinds.index("means")]
    return {plain, *_best_with(contest, lambda model: model.layout), *weighted}


def blended_estimate(
    view: View, gaps: Gaps, contest: Contest, mix: Blend, models: Models
) -> Estimate:
    data, outcome = view.data, assess(view, gaps, contest, mix, models)
    shares = dict(zip(contest.models, zip(*mix.weights, strict=True), strict=True))
    parts = tuple(view.part(models[name], shares[name]) for name in shares if any(shares[name]))
    latest = (
        {name: loser.model for name, loser in contest.retired.items()} | contest.models | models
    )
    layout = next(latest[name].layout for name in _best_with(contest, lambda model: model.layout))
    assert layout is not None
    placed = next(
        (latest[n].coordinates for n in _best_with(contest, lambda m: m.coordinates)), None
    )
    candidates, families = _ranking(contest, latest, shares, gaps, outcome)
    observed = (data.count + len(view.outliers)) / math.prod(data.shape)
    is_scored = contest.held_out is not None
    surface = Surface(parts, gaps.regions, view.bounds, outcome.responses).simplified()
    spread = outcome.held_out and calibrate(
        view, gaps, outcome.held_out, surface, contest.train_share
    )
    values = surface.on(whole(data.shape), data.device) if data.is_grid else None
    orders, groups = straightened(layout, values, contest.task)
    return Estimate(
        method="denoise",
        shape=data.shape,
        order=orders,
        groups=groups,
        blocks=tuple(map(len, layout.sizes)),
        degree=layout.degree,
        noise=outcome.noise,
        observed=observed,
        dtype=view.dtype,
        candidates=candidates,
        expected_error=outcome.expected_error if is_scored else None,
        likelihood=view.likelihood.name,
        outliers=view.outliers,
        coordinates=placed and tuple(points.to(view.dtype) for points in placed),
        _surface=surface,
        _spread=spread or None,
        _labels=data.labels,
        _report=Report(
            families,
            [(*gap, error) for gap, error in zip(gaps.described, outcome.gap_errors, strict=True)]
            if observed < 1
            else (),
            outcome.means_error if is_scored else None,
            outcome.constant_error if is_scored else None,
            _scales(view),
        ),
    )


def _best_with(contest: Contest, member: Callable[[Model], object]) -> list[str]:
    """The name of the best model that has some member, if any has."""
    held_out = contest.held_out
    errors = (
        [0.0] * len(contest.models)
        if held_out is None
        else held_out.errors(held_out.predictions).tolist()
    )
    least = min(errors) or 1.0
    rows = [
        (e / least, name, model)
        for e, (name, model) in zip(errors, contest.models.items(), strict=True)
    ]
    rows += [(loser.handicap, name, loser.model) for name, loser in contest.retired.items()]
    return [name for _, name, model in sorted(rows, key=lambda row: row[0]) if member(model)][:1]


def _ranking(
    contest: Contest,
    latest: Models,
    shares: Mapping[str, Sequence[float]],
    gaps: Gaps,
    outcome: Outcome,
) -> tuple[tuple[Candidate, ...], list[str]]:
    """All candidates, the best first, and the kind of each. Weights are averaged over the cells."""
    least = min(outcome.candidate_errors)
    rows = list(zip(contest.models, contest.kinds, outcome.candidate_errors, strict=True))
    rows += [(name, loser.kind, loser.handicap * least) for name, loser in contest.retired.items()]
    rows.sort(key=lambda row: row[2])

    def weight(name: str) -> float:
        return sum(w * cells for w, cells in zip(shares.get(name, ()), gaps.coverage, strict=False))

    candidates = (
        Candidate(latest[n].description, k == "smooth", e, float(weight(n))) for n, k, e in rows
    )
    return tuple(candidates), [kind for _, kind, _ in rows]


def _scales(view: View) -> list[str]:
    names = view.data.labels.names
    uneven = [
        name for name, scales in zip(names, view.noise or (), strict=False) if scales.std() > 0
    ]
    units = [f"a unit per {names[unit.mode]}" for unit in view.units]
    return units + [f"a noise level per {' and per '.join(uneven)}"] * bool(uneven)
