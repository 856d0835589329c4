"""Adjacency tensors from NetworkX graphs, and from edge lists that give one direction only."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from torchsmooth._core.runtime import CPU
from torchsmooth._core.ties import Ties
from torchsmooth._inputs.entries import cell_keys, mirror_images
from torchsmooth._inputs.labelled import Labelled, cells_of, from_cells, labels_of
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.tables.cells import Cells

# With this many pairs that disagree, the two directions may well be separate measurements.
_MANY_PAIRS = 10


def from_networkx(graph: Any) -> Labelled:
    """Return the adjacency matrix, with each edge's `weight` or else 1.

    The diagonal is missing unless the graph has a self-loop.
    """
    nodes = {node: index for index, node in enumerate(graph)}
    edges = [(nodes[a], nodes[b], weight) for a, b, weight in graph.edges(data="weight", default=1)]
    if not graph.is_directed():
        edges += [(b, a, weight) for a, b, weight in edges if a != b]
    if all(a != b for a, b, _ in edges):
        edges += [(a, a, math.nan) for a in nodes.values()]
    try:
        table = np.array(edges, np.float64).reshape(-1, 3)
    except (TypeError, ValueError):
        raise TypeError("an edge's 'weight' is no number; correct it, or remove it") from None
    labels = Labels.of_modes(("from", "to"), [list(nodes)] * 2)
    cells = Cells(table[:, :2].astype(np.int64), table[:, 2], (len(nodes),) * 2, labels)
    return from_cells(cells, "zero", "sum", "")


def undirected(data: Labelled, ties: Ties) -> Labelled:
    """Symmetrise a list of cells or a triangular matrix. Other data keeps its values.

    Each given cell is copied to its mirror images: the cells with its tied indices permuted.
    """
    for group in filter(labels_of(data).misaligned, ties.groups):
        data = data.share_labels(group)
    is_square = ties.shared(data.shape) == [*data.shape]
    if not (ties and is_square and (data._is_list or _is_triangle(data.values))):
        return data
    cells = cells_of(data)
    indices = torch.from_numpy(cells.indices)
    rising = ties.rising(indices)
    keys = cell_keys(rising, data.shape).numpy()
    as_rising = ties.copied(torch.from_numpy(cells.values), indices, rising).numpy()
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    twins = as_rising[first[groups]]
    differs = ~np.isclose(as_rising, twins, rtol=1e-6, atol=0, equal_nan=True)
    repeats = len(keys) - len(first)
    is_table = data.absent == "missing" or (2 * differs.sum() > repeats > len(first) / 2)
    if differs.sum() >= _MANY_PAIRS and is_table:
        return _noted(data, "mirror cells differ, and were kept as separate observations")
    if differs.any():
        rows = first[groups[differs.argmax()]], differs.argmax()
        one, other = (
            f"{cells.labels.describe(cells.indices[n].tolist())} is {cells.values[n]:g}"
            for n in rows
        )
        raise ValueError(
            f"the cell {one}, but its mirror image {other}; make the two agree, list only one, or "
            "leave out symmetric (--symmetric) if direction matters"
        )
    needed = 32 * len(data.shape) * ties.copies * len(keys)
    check_memory(needed, CPU, "mirroring the listed cells", "leave out symmetric (--symmetric)")
    images, origins = mirror_images(indices, data.shape, ties)
    if len(origins) == len(keys):
        return data
    weights = None if cells.weights is None else cells.weights[origins.numpy()]
    values = ties.copied(torch.from_numpy(cells.values)[origins], indices[origins], images)
    mirrored = Cells(images.numpy(), values.numpy(), data.shape, cells.labels, weights=weights)
    full = from_cells(mirrored, data.absent, None, "")
    data = dataclasses.replace(data, values=full.values, weights=full.weights)
    return _noted(
        data, f"{len(origins) - len(keys):,} cells were added as mirror images of listed ones"
    )


def _is_triangle(values: Any) -> bool:
    """Return whether it is an in-memory matrix with no cell given on both sides of the diagonal."""
    if type(values) is not np.ndarray or values.ndim != 2:
        return False
    given = values == values
    return not np.triu(given & given.T, 1).any()


def _noted(data: Labelled, note: str) -> Labelled:
    return data if note in data.notes else dataclasses.replace(data, notes=(*data.notes, note))
