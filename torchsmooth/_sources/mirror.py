"""Complete a symmetric tensor of which only one side of the diagonal was given."""

import math

from torchsmooth._core.terms import MIRRORED_ORDER
from torchsmooth._inputs.entries import Entries, cell_keys, mirror_images
from torchsmooth._sources.dense import Dense
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.sparse import Listed


def mirrored(data: Resident) -> Resident:
    """Copy each observed cell to its mirror images, if no two observed cells mirror each other."""
    ndim = len(data.shape)
    shape = data.shape
    is_one_sided = 0 < data.count <= math.comb(shape[0] + ndim - 1, ndim)
    if not (is_one_sided and data.holds_every_cell and ndim <= MIRRORED_ORDER):
        return data
    cells, values, weights = data.sample(math.ceil(data.count), 0)
    if len(cell_keys(cells.sort(1).values, shape).unique()) < len(cells):
        return data
    if len(cells) < data.count:  # a sample, in which mirror images come together
        raise ValueError(
            "y gives only one side of the diagonal, and is too large to mirror in memory; "
            "fill in the other side, or list its cells in Entries"
        )
    images, origins = mirror_images(cells, shape)
    values = data.unit.restore(values)[origins]
    own = weights[origins] if data.is_weighted else None
    if not data.is_grid:
        return Listed(Entries(images, values, shape), own, False, data.labels, data.device)
    places = images.unbind(1)
    own = None if own is None else own.new_zeros(shape).index_put_(places, own)
    full = values.new_full(shape, math.nan).index_put_(places, values)
    return Dense(full, None, own, data.labels).resident("denoise")
