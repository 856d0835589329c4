"""Complete a symmetric tensor of which only one side of the diagonal was given."""

import math

from torchsmooth._core.terms import MIRRORED_ORDER
from torchsmooth._inputs.entries import Entries, cell_keys, mirror_images
from torchsmooth._sources.dense import Dense
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.sparse import Listed

_OPPOSED = 4.0  # standard errors, which pure noise reaches once in 30,000 times


def check_not_opposed(data: Resident) -> None:
    """Refuse cells that fall as their mirror images rise, which no noise explains."""
    if data.is_symmetric or (cells := data.all_cells()) is None:
        return
    values = (cells.values - float(data.totals.mean)) * cells.cell_weights.sign()
    products = (values * values.transpose(0, 1)).movedim((0, 1), (-2, -1)).triu(1)
    if products.sum() < -_OPPOSED * products.square().sum().sqrt():
        raise ValueError(
            "symmetric=True says that a cell equals its mirror image, but in y one is high where "
            "the other is low, as with wins and losses; leave out symmetric"
        )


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
