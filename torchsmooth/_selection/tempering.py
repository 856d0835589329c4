"""Keep a few very precise cells from deciding everything.

Their weights may be right, but no model is that exact. A fit would bend to pass through them, and
the few that are held out would choose the blend.
"""

from torchsmooth._sources.resident import Resident

# The weights must be worth this many equal cells per index, which can support a small fit, or
# else this share of all cells.
_CELLS_PER_INDEX, _LEAST_SHARE = 16, 0.25


def tempered(data: Resident) -> Resident:
    """With the largest weights capped, no lower than is needed."""
    if not (data.is_weighted and data.holds_every_cell):
        return data
    wanted = min(_CELLS_PER_INDEX * sum(data.shape) * data.copies, _LEAST_SHARE * data.count)
    weights = given = data.cell_weights
    # This ratio is Kish's effective number of cells.
    while weights.sum().square() < wanted * weights.square().sum():
        weights = (weights / weights.max()).mul_(2).clamp_(max=1)
    if weights is given:
        return data
    return data.with_cells(data.values, weights * (data.count / weights.sum()))
