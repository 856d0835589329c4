"""Small tables that describe a fit by label. The first row of each is its header."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.background import all_differ
from torchsmooth._core.tiles import tile_cells, tile_indices, tiles
from torchsmooth._inputs.entries import cell_keys
from torchsmooth._inputs.labelled import Labelled, cells_of, values_at
from torchsmooth._progress import progress
from torchsmooth._result.estimate import Estimate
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
    symmetric: bool,
    distinct: bool,
    missed: float | None = None,
) -> Iterator[tuple[object, ...]]:
    """Yield the cells with the highest estimates among those that are zero or missing.

    `missed` is the share of all edges that went unrecorded. If it is given, a column is added with
    the probability that each zero is such an edge.
    """
    cells = cells_of(data)
    present = torch.from_numpy(cells.indices[np.nan_to_num(cells.values) != 0]).to(fit.device)
    is_large = fit._surface.graph_rules and math.prod(fit.shape) > _SCANNED_CELLS
    search = _best_shortlisted if is_large else _best_of_all
    best, best_cells = search(fit, present, count, symmetric, distinct)
    chosen = best_cells[best.isfinite()].cpu().numpy()
    labels = (names[index] for names, index in zip(fit.labels, chosen.T, strict=True))
    columns = {"estimate": best[: len(chosen)]}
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
    fit: Estimate, present: Tensor, count: int, symmetric: bool, distinct: bool
) -> tuple[Tensor, Tensor]:
    length = max(_SHORTLIST_RATIO * count, _LEAST_SHORTLIST)
    cells = torch.cat([rule.shortlist(length) for rule in fit._surface.graph_rules]).to(fit.device)
    if symmetric:
        cells = cells.sort(1).values
    cells = cells.unique(dim=0)
    keys = cell_keys(torch.cat([cells, present]), fit.shape)
    cells = cells[~torch.isin(keys[: len(cells)], keys[len(cells) :])]
    if distinct:
        cells = cells[all_differ(cells.unbind(1))]
    best, places = fit.predict(cells).topk(min(count, len(cells)))
    return best, cells[places]


def _best_of_all(
    fit: Estimate, present: Tensor, count: int, symmetric: bool, distinct: bool
) -> tuple[Tensor, Tensor]:
    best = fit.predict(present[:0])
    best_cells = present[:0]
    for tile in progress("links", "slab", tiles(fit.shape, tile_cells(fit.device))):
        values = fit.to_tensor(tile)
        indices = tile_indices(tile, fit.device)
        own = present - (corner := present.new_tensor([rows.start for rows in tile]))
        own = own[((own >= 0) & (own < own.new_tensor(values.shape))).all(1)]
        values[own.unbind(1)] = -math.inf
        if distinct:
            values.masked_fill_(~all_differ(indices), -math.inf)
        for first, second in itertools.pairwise(indices if symmetric else ()):
            # One cell of each symmetric set is enough.
            values.masked_fill_(first > second, -math.inf)
        top, keys = values.flatten().topk(min(count, values.numel()))
        found = torch.stack(torch.unravel_index(keys, values.shape), 1) + corner
        best, places = torch.cat([best, top]).topk(min(count, len(best) + len(top)))
        best_cells = torch.cat([best_cells, found])[places]
    return best, best_cells


def cluster_rows(fit: Estimate, count: int | None) -> Iterator[tuple[object, ...]]:
    """Yield each index's cluster. Modes with the same labels and ordering are listed once."""
    yield "mode", "label", "cluster"
    for mode, (labels, order) in enumerate(zip(fit.labels, fit.order, strict=True)):
        if mode and np.array_equal(labels, fit.labels[0]) and torch.equal(order, fit.order[0]):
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
