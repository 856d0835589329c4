"""The public estimator of one graphon from many graphs."""

from typing import Any

import torch

from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._core.scores import running_sums
from torchsmooth._graphon.alignment import BINS, aligned
from torchsmooth._graphon.function import Graphon
from torchsmooth._graphon.inputs import BYTES_PER_CELL, REMEDY, adjacencies
from torchsmooth._graphon.mean_field import masses
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.settings import Device, check_device

# This memory per vertex and bin holds the posterior from each start, and the counts of neighbours.
_BYTES_PER_BIN = 128


@plain_arithmetic()
def graphon(graphs: Any, *, device: Device = None) -> Graphon:
    """Estimate the function w from which graphs of any sizes were drawn.

    Each vertex has a latent uniform coordinate, and two vertices are joined with probability w(u,
    v). The graphs need not share any vertices. The fit uses variational EM, with a penalty on the
    second differences of w. No data can distinguish w(u, v) from w(1 - u, 1 - v), so the result is
    the one of these in which the degree tends to rise with the coordinate.

    Args:
        graphs: Undirected graphs, or hypergraphs whose edges all join 3 or all join 4 vertices.
            Each is a symmetric array or sparse matrix of values from 0 to 1 (NaN is unobserved),
            one row of integers for each edge, or a NetworkX graph, whose weights are not read.
            Loops are ignored.
        device: Where to compute. The default is the device of the first graph.

    Examples:
        >>> import torch, torchsmooth as ts
        >>> side = torch.arange(40) % 2
        >>> w = ts.graphon([side[:n, None] != side[:n] for n in (30, 40)])
        >>> w.grid(2).round().tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """
    tensors = adjacencies(graphs, check_device(device))
    order = tensors[0].ndim
    per_vertex = _BYTES_PER_BIN * BINS[order] ** (order - 1)
    needed = sum(BYTES_PER_CELL * x.numel() + per_vertex * len(x) for x in tensors)
    check_memory(needed, tensors[0].device, "these graphs", REMEDY)
    model, posteriors = aligned(tensors)

    # Each bin is as wide as its share of the vertices, so that the coordinates are uniform.
    widths = masses([torch.cat(posteriors)[None]], model.is_reversible)
    table = model.table
    knots = running_sums(widths) - widths / 2
    coordinates = [0.5 + posterior @ (knots - 0.5) for posterior in posteriors]
    degrees = table
    for _ in range(order - 1):
        degrees = degrees @ widths
    if (widths * degrees) @ (knots - 0.5) < 0:
        table = table.flip(list(range(order)))
        knots = 1 - knots.flip(0)
        coordinates = [1 - x for x in coordinates]
    return Graphon(knots, table, tuple(coordinates))
