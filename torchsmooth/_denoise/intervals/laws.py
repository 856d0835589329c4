"""Choose the model of the errors in gaps, and find what it says of the held-out cells."""

import torch
from torch import Tensor

from torchsmooth._denoise.intervals.error_laws import Law, RowLaw, WalkLaw
from torchsmooth._denoise.race import Race
from torchsmooth._denoise.view import View

_MOST_COLUMNS = 128  # each row costs the cube of this
_ROWS_PER_COLUMN = 4  # from which a matrix in one unit is taken for a table of samples


def column_mode(view: View) -> int | None:
    """The mode of the variables; or a tall matrix's short mode, whose slices may differ in kind."""
    data = view.plain
    if view.unit:
        return view.unit.mode
    is_tall = len(data.shape) == 2 and 1 < min(data.shape) <= max(data.shape) / _ROWS_PER_COLUMN
    is_table = is_tall and data.is_grid and view.likelihood.scale != "binary"
    return data.shape.index(min(data.shape)) if is_table else None


def error_law(race: Race) -> Law | None:
    """Return a Gaussian model of the errors of a few long series or a table, or else None."""
    data = race.view.data
    columns = column_mode(race.view)
    wandering = race.models[race.baseline].walk
    is_table = columns is not None and len(data.shape) == 2 and not race.task.positions
    if not (wandering or is_table) or (batch := data.all_cells()) is None:
        return None
    dtype = race.view.plain.dtype
    values = batch.values.to(dtype)
    seen = batch.cell_weights.sign().to(dtype)
    if wandering:
        mode, walk = wandering
        return WalkLaw.of(mode, values, seen, race.task.positions[mode], walk)
    assert columns is not None
    return RowLaw.of(1 - columns, values, seen) if data.shape[columns] <= _MOST_COLUMNS else None


def held_out_deviations(law: Law, race: Race) -> Tensor:
    """Return the law's deviation of each cell of `race.held_out()`, given the gaps of its fold."""
    batch = race.view.data.all_cells()
    assert batch is not None
    parts = []
    for fold in race.folds:
        deviations = law._replace(seen=law.seen * ~fold.is_held(batch)).deviations()
        index = fold.cells.cells.unbind(1)
        parts.append(deviations[index][law.seen[index] > 0])
    return torch.cat(parts)
