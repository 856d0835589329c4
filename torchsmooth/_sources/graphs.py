"""Sparse matrices of 0 and 1, in whatever form they come."""

import math

import torch
from torch import Tensor

from torchsmooth._inputs.entries import Entries, is_compact
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.sparse import ZeroFilled

MOST_DENSITY = 0.1  # in a denser graph nearly all pairs are two steps apart


def cells_above_zero(data: Resident) -> tuple[Tensor, Tensor]:
    """Return the positive observed cells and their values.

    The data must be 0 and 1, counts, or the square roots of counts.
    """
    parts = []
    for batch in data.batches():
        restored = data.unit.restore(batch.values)
        parts.append(batch.where((restored > 0.5) & (batch.cell_weights > 0), restored))
    cells, values = data.joined(parts)
    return cells, values


def listed_if_graph(data: Resident) -> Resident:
    """Convert a dense adjacency matrix to its edges, unless they would be made dense again."""
    if len(data.shape) != 2 or not data.is_grid or data.is_weighted:
        return data
    missing = math.prod(data.shape) - data.count
    if missing and not missing == data.shape[0] == data.shape[1]:
        return data
    density = float(data.unit.restore(data.totals.mean))
    if not 0 < density <= MOST_DENSITY or is_compact(data.shape, round(density * data.count)):
        return data
    if missing and not data.gap_test()([torch.arange(data.shape[0], device=data.device)] * 2).all():
        return data
    for batch in data.batches():
        values = data.unit.restore(batch.values)
        if ((values != 0) & (values != 1) & (batch.cell_weights > 0)).any():
            return data
    entries = Entries(*cells_above_zero(data), data.shape, absent="zero")
    return ZeroFilled(entries, None, bool(missing), data.labels, data.device)
