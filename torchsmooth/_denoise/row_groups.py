"""Choose the text columns of a table that group or date its rows."""

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float
from torchsmooth._families.family import RowGroups
from torchsmooth._inputs.tables.categories import Context


def row_groups(
    context: Context, positions: Tensor | None, device: torch.device
) -> tuple[RowGroups | None, dict[str, list[str]]]:
    """The groups, and the names of their columns and levels. Ordered rows have `positions`."""
    useful = {name: x for name, x in context.items() if len(x.levels) > 1 and x.repeats}
    dated = {name: found for name, x in context.items() if (found := x.times()) is not None}
    keys = {name: x for name, x in useful.items() if name not in dated}
    times = positions if keys else None
    if keys and dated:
        times = torch.from_numpy(next(iter(dated.values()))).to(device, widest_float(device))
    if not (useful := keys or useful):
        return None, {}
    codes = torch.from_numpy(np.stack([x.codes for x in useful.values()], 1)).to(device).long()
    sizes = tuple(len(x.levels) for x in useful.values())
    return RowGroups(codes, sizes, times), {name: x.names for name, x in useful.items()}
