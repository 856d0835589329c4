"""Take the blend back to the data's own unit, and say how well it should do there."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.links import Response
from torchsmooth._core.surface import bounded, respond
from torchsmooth._models.family import Models
from torchsmooth._models.means import index_means
from torchsmooth._selection.blend import Blend
from torchsmooth._selection.contest import Contest, predictions_of
from torchsmooth._selection.expectation import like_missing
from torchsmooth._selection.folds import draw_folds
from torchsmooth._selection.gaps import Gaps
from torchsmooth._selection.held_out import HeldOut
from torchsmooth._selection.view import View
from torchsmooth._sources.resident import Resident

_INSIDE_CELLS = 1 << 17  # enough to know the error on the fitted cells to under 1%


class Outcome(NamedTuple):
    """The errors are mean squares on cells like the missing ones; NaN if none was held out."""

    responses: tuple[Response, ...]
    gap_errors: list[float | None]
    candidate_errors: list[float]
    expected_error: float = math.nan
    means_error: float = math.nan
    constant_error: float = math.nan
    noise: float = math.nan
    held_out: HeldOut | None = None  # in the data's own unit, with the blend as its one row


def assess(view: View, gaps: Gaps, contest: Contest, mix: Blend, models: Models) -> Outcome:
    held_out, likelihood = contest.held_out, view.likelihood
    if held_out is None or mix.predictions is None:
        nothing, kinds = view.data.values.new_empty(0), len(gaps.shares)
        responses = (likelihood.response(nothing, nothing, nothing, 0),) * kinds
        return Outcome(responses, [None] * kinds, [math.nan] * len(contest.models))
    cells = held_out.cells.unbind(1)
    weights = view.given_weights(held_out.weights, cells)
    values = likelihood.observed(view.working(held_out.values, cells))
    own = held_out._replace(values=values, weights=weights.to(values.dtype))
    working = own._replace(predictions=view.working(mix.predictions, cells)[None])
    parts = (working.where(own.kinds == kind) for kind in range(len(gaps.shares)))
    responses = tuple(
        likelihood.response(
            part.predictions[0], part.values, part.weights, len(part.boxes.unique())
        )
        for part in parts
    )
    missing = like_missing(own, view.data, gaps)

    def means_of(predictions: Tensor) -> Tensor:
        return bounded(respond(responses, view.working(predictions, cells), own.kinds), view.bounds)

    blended, overall = means_of(mix.predictions), values @ own.weights / own.weights.sum()
    errors = [float(missing.errors(means_of(row))) for row in held_out.predictions]
    plain = errors[contest.kinds.index("means")]
    if view.units or (likelihood.link != "identity" and view.data.holds_every_cell):
        plain = float(missing.errors(_plain_means(view, gaps, contest)))
    scattered = held_out.kinds == 0
    # Fitting lowers the error on its own cells by the factor that it adds on others.
    unseen = float(held_out.where(scattered).errors(mix.predictions[scattered]))
    shrinkage = (
        math.sqrt(_inside_error(view.data, contest, mix, models) / unseen) if unseen else 0.0
    )
    noise = math.sqrt(float(own.where(scattered).errors(blended[scattered])) * shrinkage)
    by_kind = missing._replace(predictions=blended[None])
    parts = (by_kind.where(own.kinds == kind) for kind in range(len(gaps.shares)))
    return Outcome(
        responses,
        [float(part.errors(part.predictions[0])) if part.weights.any() else None for part in parts],
        errors,
        float(missing.errors(blended)),
        plain,
        float(missing.errors(overall)),
        noise,
        own._replace(predictions=blended[None]),
    )


def _inside_error(data: Resident, contest: Contest, mix: Blend, models: Models) -> float:
    sample = data.sample(_INSIDE_CELLS, contest.task.seed)
    shares = {
        name: share for name, share in zip(contest.models, mix.weights[0], strict=True) if share
    }
    rows = predictions_of([models[name] for name in shares], data, sample.cells)
    blend = rows.new_tensor(list(shares.values())) @ rows
    return float((blend - sample.values).square() @ sample.weights / sample.weights.sum())


def _plain_means(view: View, gaps: Gaps, contest: Contest) -> Tensor:
    """What means of the untransformed values predict for the same held-out cells."""
    rows = []
    for fold in itertools.islice(draw_folds(view.data, gaps, contest.task.seed), contest.folds):
        train, indices = fold.split.train, fold.split.train.indices
        values = view.likelihood.observed(view.working(train.values, indices))
        scale = float(values.abs().max()) or 1.0
        weights = view.given_weights(train.cell_weights, indices)
        weights = weights * (train.count / weights.sum())
        means = index_means(train.with_cells((values / scale).to(train.dtype), weights))
        rows.append(train.predict(means.terms, fold.sample.cells).to(values.dtype) * scale)
    return torch.cat(rows)
