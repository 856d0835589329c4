"""Package the outcome of `denoise` as an `Estimate`."""

import math

import torch

from torchsmooth._core.surface import Part, Surface
from torchsmooth._estimate import Estimate
from torchsmooth._models.family import Models
from torchsmooth._report import Candidate, Report
from torchsmooth._selection.blend import Blend
from torchsmooth._selection.contest import Contest
from torchsmooth._selection.expectation import like_missing
from torchsmooth._selection.gaps import Gaps
from torchsmooth._sources.resident import Resident


def needed_models(contest: Contest, mix: Blend) -> set[str]:
    """Those with any weight, and the one that the orders come from."""
    weighted = (name for n, name in enumerate(contest.models) if any(w[n] for w in mix.weights))
    return {_guide(contest), *weighted}


def blended_estimate(
    data: Resident, gaps: Gaps, contest: Contest, mix: Blend, models: Models
) -> Estimate:
    shares = dict(zip(contest.models, zip(*mix.weights, strict=True), strict=True))
    parts = (
        Part(data.in_own_unit(model.terms), shares=shares[name])
        for name, model in models.items()
        if any(shares[name])
    )
    surface = Surface(tuple(parts), gaps.regions, (0.0, 1.0) if data.is_binary else None)
    *errors, expected, constant = _errors(data, gaps, contest, mix)
    ranking = sorted(range(len(errors)), key=errors.__getitem__)
    candidates = [
        Candidate(
            models.get(name, model).description,
            kind == "smooth",
            error,
            sum(share * cells for share, cells in zip(shares[name], gaps.coverage, strict=True)),
        )
        for (name, model), kind, error in zip(
            contest.models.items(), contest.kinds, errors, strict=True
        )
    ]
    report = Report([contest.kinds[n] for n in ranking])
    if data.count < math.prod(data.shape):
        report = report._replace(gaps=gaps.described)
    if contest.held_out is not None:
        plain = errors[contest.kinds.index("means")]
        report = report._replace(means_error=plain, constant_error=constant)
    layout = models[_guide(contest)].layout
    assert layout is not None
    return Estimate(
        method="denoise",
        shape=data.shape,
        order=layout.orders,
        groups=layout.groups,
        blocks=layout.blocks,
        degree=layout.degree,
        noise=_noise(data, contest, mix, models),
        observed=data.count / math.prod(data.shape),
        dtype=data.dtype,
        candidates=tuple(candidates[n] for n in ranking),
        expected_error=None if contest.held_out is None else expected,
        _surface=surface.simplified(),
        _labels=data.labels,
        _report=report,
    )


def _guide(contest: Contest) -> str:
    """The best model that has orders."""
    held_out, names = contest.held_out, list(contest.models)
    errors = (
        [0.0] * len(names) if held_out is None else held_out.errors(held_out.predictions).tolist()
    )
    ordered = [n for n, model in enumerate(contest.models.values()) if model.layout]
    return names[min(ordered, key=errors.__getitem__)]


def _errors(data: Resident, gaps: Gaps, contest: Contest, mix: Blend) -> list[float]:
    """On cells like the missing ones: of each candidate, of the blend, and of the overall mean."""
    if contest.held_out is None or mix.predictions is None:
        return [math.nan] * (len(contest.models) + 2)
    held_out = like_missing(contest.held_out, data, gaps)
    rows = (*held_out.predictions, mix.predictions, data.totals.mean.to(data.dtype))
    return [
        error * data.unit.scale**2 for error in torch.stack([*map(held_out.errors, rows)]).tolist()
    ]


def _noise(data: Resident, contest: Contest, mix: Blend, models: Models) -> float:
    """Fitting lowers the error on its own cells by the factor that it adds on others."""
    if contest.held_out is None or mix.predictions is None:
        return math.nan
    shares = dict(zip(contest.models, mix.weights[0], strict=True))
    terms = [
        term.scaled(shares[name]) for name in models if shares[name] for term in models[name].terms
    ]
    inside = float(data.residual_products([terms])) / data.count
    scattered = contest.held_out.kinds == 0
    outside = float(contest.held_out.where(scattered).errors(mix.predictions[scattered]))
    return data.unit.scale * (max(inside, 0.0) * outside) ** 0.25
