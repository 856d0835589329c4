"""Run EM from several orderings of the vertices, and align all graphs to one function."""

import math
from collections.abc import Sequence

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.runtime import CPU
from torchsmooth._graphon.mean_field import (
    BinModel,
    GraphBatch,
    TableSmoother,
    fitted,
    lower_bounds,
    placed,
)
from torchsmooth._seriation.guesses import principal_points, seriate

BINS = {2: 48, 3: 20, 4: 10}  # by number of modes m; a step costs about bins ** m
_TRIAL_CELLS = 300_000  # starts are compared on the largest graphs, up to this many cells
# This level is low, since an asymmetry that the test does not detect is as small as the sampling
# error.
_SIGNIFICANCE = 0.02
# The seriations of this many graphs are tried as the reference, since a single one may be wrong.
_PILOTS = 3
# Each graph also gets random starts, which can match blocks that its own orderings permute.
_RANDOM_STARTS = 3
# More steps than these changed the error little.
_PLACING_STEPS = 8
_TRIAL_STEPS = 15
_FINAL_STEPS = 30
_PADDING = 1.5  # padding enlarges a graph by at most this factor
_CURVE_DEGREE = 6  # the degree of the polynomials that score a seriation


def aligned(graphs: Sequence[Tensor]) -> tuple[BinModel, list[Tensor]]:
    """Return the shared function, and each graph's (vertices, bins) posterior."""
    order = graphs[0].ndim
    device = graphs[0].device
    smoother = TableSmoother(BINS[order], order, device)
    generator = torch.Generator(CPU).manual_seed(0)
    observed = [int(graph.isfinite().sum()) for graph in graphs]
    ranked = sorted(range(len(graphs)), key=lambda n: -observed[n])
    trial = []
    cells = 0
    for number in ranked:
        if cells < _TRIAL_CELLS and observed[number]:
            trial.append(graphs[number])
            cells += observed[number]
    model = _best_start(trial, smoother, generator)

    ranked = sorted((n for n in ranked if observed[n]), key=lambda n: -len(graphs[n]))
    batches = _batches([graphs[n] for n in ranked])
    posteriors = [_matched(b, _own_starts(b, smoother.bins), model, generator) for b in batches]
    model, posteriors = _final_fit(batches, posteriors, smoother)
    rows = dict(zip(ranked, (row for posterior in posteriors for row in posterior), strict=True))
    return model, [
        rows[n][: len(graph)] if observed[n] else graph.new_zeros(len(graph), smoother.bins)
        for n, graph in enumerate(graphs)
    ]


def _best_start(
    graphs: Sequence[Tensor], smoother: TableSmoother, generator: torch.Generator
) -> BinModel:
    """Fit from the degrees and from seriations, and keep the best by a penalised lower bound."""
    batches = _batches(sorted(graphs, key=len, reverse=True))
    bins = smoother.bins
    starts = [_own_starts(batch, bins) for batch in batches]
    fits = [fitted(batches, [own[0] for own in starts], smoother, 2 * _TRIAL_STEPS)]
    for graph in graphs[:_PILOTS]:
        pilot = GraphBatch([graph])
        model = fitted(
            [pilot], [_ranked(pilot, [_seriation(graph)], bins)], smoother, _PLACING_STEPS
        )[0]
        posteriors = [
            _matched(*each, model, generator) for each in zip(batches, starts, strict=True)
        ]
        model, posteriors = fitted(batches, posteriors, smoother, _TRIAL_STEPS)
        posteriors = [
            _matched(batch, [q, q.flip(2)], model, generator)
            for batch, q in zip(batches, posteriors, strict=True)
        ]
        fits.append(fitted(batches, posteriors, smoother, _TRIAL_STEPS))
    scores = [_score(batches, *fit) for fit in fits]
    # A function that is symmetric about 1/2 can fit as well as the monotone one, so a seriation has
    # to win by more than the bound varies by chance.
    scores[0] += math.sqrt(sum(map(len, graphs)))
    return fits[scores.index(max(scores))][0]


def _final_fit(
    batches: Sequence[GraphBatch], posteriors: Sequence[Tensor], smoother: TableSmoother
) -> tuple[BinModel, list[Tensor]]:
    """Fit with and without w(u, v) = w(1 - u, 1 - v), and keep the fit that scores better.

    Under such a function, each graph fits equally well when reversed. Choosing each graph's better
    direction would align the graphs' random asymmetries, and make two equal blocks unequal.
    """
    free = fitted(batches, posteriors, smoother, _FINAL_STEPS)
    tied = fitted(batches, posteriors, smoother, _FINAL_STEPS, is_reversible=True)
    # Bhattacharyya's coefficient is 0 if a graph's two directions are separate modes of the
    # posterior, and 1 if they coincide.
    overlaps = torch.cat(
        [
            ((q * q.flip(2)).sqrt().sum(2, keepdim=True) + 1 - batch.seen).prod(1)
            for batch, q in zip(batches, tied[1], strict=True)
        ]
    )
    is_folded = bool(overlaps.mean() > 0.5)  # u and 1 - u are alike, so half of w would do
    second_modes = float((2 / (1 + overlaps)).log().sum())
    if is_folded or _is_asymmetric(tied[1]):
        return free
    return tied if _score(batches, *tied) + second_modes > _score(batches, *free) else free


def _is_asymmetric(posteriors: Sequence[Tensor]) -> bool:
    """Test whether the vertices favour one half of the interval more than chance allows.

    This is a sign test within each graph.
    """
    half = posteriors[0].shape[2] // 2
    sides = [q[..., :half].sum(2) - q[..., -half:].sum(2) for q in posteriors]
    squares = torch.cat([x.sum(1).square() / x.square().sum(1).clamp(min=1) for x in sides])
    return bool(chdtrc(len(squares), float(squares.sum())) < _SIGNIFICANCE)


def _score(batches: Sequence[GraphBatch], model: BinModel, posteriors: Sequence[Tensor]) -> float:
    """Return the evidence lower bound, less Akaike's penalty."""
    bounds = [lower_bounds(*each, model) for each in zip(batches, posteriors, strict=True)]
    return float(torch.cat(bounds).sum() - model.degrees_of_freedom)


def _batches(graphs: Sequence[Tensor]) -> list[GraphBatch]:
    """Group graphs of similar size into batches. They must come sorted by decreasing size."""
    groups: list[list[Tensor]] = []
    for graph in graphs:
        if not groups or groups[-1][0].numel() > _PADDING * graph.numel():
            groups.append([])
        groups[-1].append(graph)
    return [GraphBatch(group) for group in groups]


def _matched(
    batch: GraphBatch, starts: Sequence[Tensor], model: BinModel, generator: torch.Generator
) -> Tensor:
    """Return each graph's best posterior, over the given starts and some random ones."""
    graphs, size, bins = starts[0].shape
    draws = torch.rand(_RANDOM_STARTS, graphs, size, generator=generator, device=CPU)
    randoms = [_around(x.float().to(batch.seen.device), bins) * batch.seen for x in draws]
    results = torch.stack([placed(batch, q, model, _PLACING_STEPS) for q in (*starts, *randoms)])
    best = torch.stack([lower_bounds(batch, q, model) for q in results]).argmax(0)
    return results[best, torch.arange(graphs, device=best.device)]


def _own_starts(batch: GraphBatch, bins: int) -> list[Tensor]:
    """Return starting posteriors from the degrees, the first principal coordinate and the angle.

    The last two come in both directions.
    """
    planes = [principal_points(_rows(graph))[:, :2] for graph in batch.graphs]
    line = _ranked(batch, [plane[:, 0].argsort(stable=True) for plane in planes], bins)
    arc = _ranked(batch, [_by_angle(plane) for plane in planes], bins)
    degree = _ranked(batch, [_by_degree(graph) for graph in batch.graphs], bins)
    return [degree, line, line.flip(2), arc, arc.flip(2)]


def _ranked(batch: GraphBatch, orders: Sequence[Tensor], bins: int) -> Tensor:
    size = batch.seen.shape[1]
    ranks = [pad((x.argsort().float() + 0.5) / len(x), (0, size - len(x))) for x in orders]
    return _around(torch.stack(ranks).to(batch.seen.device), bins) * batch.seen


def _around(positions: Tensor, bins: int) -> Tensor:
    """Return posteriors whose width is the spacing of the vertices, and at least one bin."""
    centres = (torch.arange(bins, dtype=positions.dtype, device=positions.device) + 0.5) / bins
    distances = (positions[..., None] - centres) * min(bins, positions.shape[-1])
    return (-distances.square() / 2).clamp(min=-20).softmax(-1)


def _rows(graph: Tensor) -> Tensor:
    return (graph - graph.nanmean()).nan_to_num().flatten(1)


def _by_degree(graph: Tensor) -> Tensor:
    return _rows(graph).sum(1).argsort(stable=True)


def _by_angle(plane: Tensor) -> Tensor:
    """Sort the points by angle, starting after the widest gap.

    The points of a banded graph lie on a horseshoe, and those of a ring on a circle.
    """
    angles, order = torch.atan2(plane[:, -1], plane[:, 0]).sort(stable=True)
    return order.roll(-int(angles.diff(prepend=angles[-1:] - math.tau).argmax()))


def _seriation(graph: Tensor) -> Tensor:
    rows = _rows(graph)
    points = principal_points(rows)
    # Singular values below the edge of the noise's spectrum carry no information on the ordering.
    edge = float(rows.std()) * sum(map(math.sqrt, rows.shape))
    points = points[:, : max(2, int((points.norm(dim=0) > edge).sum()))]
    steps = torch.linspace(-1, 1, len(graph), dtype=points.dtype, device=CPU)
    powers = torch.linalg.vander(steps, N=min(len(graph), _CURVE_DEGREE + 1))
    return seriate(points, torch.linalg.qr(powers).Q)[0]
