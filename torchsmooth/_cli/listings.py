"""Small tables that describe a fit by label. The first row of each is its header."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.ties import NO_TIES, Ties
from torchsmooth._inputs.entries import Entries, rows_of
from torchsmooth._inputs.labelled import Labelled, cells_of, values_at
from torchsmooth._result.estimate import Estimate
from torchsmooth._result.top import held_cells, top_cells
from torchsmooth._result.views import learned_coordinates

# A link prediction rule is costly to evaluate per cell. In a tensor of more than _SCANNED_CELLS,
# only a shortlist that the rule proposes is scored. It has _SHORTLIST_RATIO cells per requested
# link, and at least _LEAST_SHORTLIST.
_SCANNED_CELLS = 1 << 22
_SHORTLIST_RATIO = 20
_LEAST_SHORTLIST = 1 << 17


def outlier_rows(fit: Estimate, data: Labelled) -> Iterator[tuple[object, ...]]:
    assert fit.outliers is not None
    cells = fit.outliers.cpu().numpy()
    labels = (names[index] for names, index in zip(fit.labels, cells.T, strict=True))
    yield *fit.modes, "observed", "estimate"
    yield from zip(*labels, values_at(data, cells), fit.predict(cells).tolist(), strict=True)


def link_rows(
    fit: Estimate,
    data: Labelled,
    count: int,
    per: int | None,
    ties: Ties,
    distinct: bool,
    missed: float | None = None,
) -> Iterator[tuple[object, ...]]:
    """Yield the cells with the highest estimates among those that are zero or missing.

    With `per`, each index of that mode gets so many, among the cells that `Estimate.top` allows.
    `missed` is the share of all edges that went unrecorded. If it is given, a column is added with
    the probability that each zero is such an edge.
    """
    every = Ties.of_all(len(fit.shape))
    differing = (ties or every) if distinct else ties.keeping(lambda group: group == ties.skew)
    if per is not None:
        found = top_cells(fit, count, per, held_cells(fit, data), differing, NO_TIES)
    else:
        cells = cells_of(data)
        present = torch.from_numpy(cells.indices[np.nan_to_num(cells.values) != 0]).to(fit.device)
        # One cell of each symmetric set is enough.
        if fit._surface.graph_rules and math.prod(fit.shape) > _SCANNED_CELLS:
            found = _best_shortlisted(fit, count, present, differing, ties.symmetric)
        else:
            found = top_cells(fit, count, None, present, differing, ties.symmetric)
    chosen = found.indices.cpu().numpy()
    labels = (names[index] for names, index in zip(fit.labels, chosen.T, strict=True))
    columns = {"estimate": found.values}
    if missed is not None:
        columns["chance"] = _chance_of_missed(columns["estimate"], missed)
    yield *fit.modes, *columns
    yield from zip(*labels, *(column.tolist() for column in columns.values()), strict=True)


def _chance_of_missed(recorded: Tensor, missed: float) -> Tensor:
    """Return the probability that a zero is an unrecorded edge, as in Elkan and Noto (2008).

    `recorded` is the probability that an edge is recorded in that cell.
    """
    return (missed / (1 - missed) * recorded / (1 - recorded)).clamp(max=1)


def _best_shortlisted(
    fit: Estimate, count: int, present: Tensor, distinct: Ties, rising: Ties
) -> Entries:
    length = max(_SHORTLIST_RATIO * count, _LEAST_SHORTLIST)
    cells = torch.cat([rule.shortlist(length) for rule in fit._surface.graph_rules]).to(fit.device)
    cells = rising.rising(cells).unique(dim=0)
    cells = cells[rows_of(cells, present, fit.shape) < 0]
    for first, second in distinct.pairs:
        cells = cells[cells[:, first] != cells[:, second]]
    best, places = fit.predict(cells).topk(min(count, len(cells)))
    return Entries(cells[places], best, fit.shape)


def cluster_rows(fit: Estimate, count: int | None) -> Iterator[tuple[object, ...]]:
    """Yield each index's cluster. Modes with the same labels and ordering are listed once."""
    yield "mode", "label", "cluster"
    for mode, (labels, order) in enumerate(zip(fit.labels, fit.order, strict=True)):
        earlier = zip(fit.labels[:mode], fit.order, strict=False)
        if any(np.array_equal(labels, own) and torch.equal(order, its) for own, its in earlier):
            continue
        clusters = fit.clusters(count and min(count, len(labels)), mode)
        yield from zip(itertools.repeat(fit.modes[mode]), labels, clusters.tolist())


def coordinate_rows(fit: Estimate) -> Iterator[tuple[object, ...]]:
    coordinates = learned_coordinates(fit)
    most = max(points.shape[1] for points in coordinates)
    yield "mode", "label", *(f"coordinate_{n + 1}" for n in range(most))
    for mode, labels, points in zip(fit.modes, fit.labels, coordinates, strict=True):
        for label, point in zip(labels, points.tolist(), strict=True):
            yield mode, label, *point, *[None] * (most - len(point))
