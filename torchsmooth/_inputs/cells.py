"""Turn the rows of a table or a file into a tensor."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchsmooth._inputs.entries import Entries, cell_keys, is_compact
from torchsmooth._inputs.modes import Array, Labels


@dataclass(frozen=True)
class Cells:
    """Row r puts `values[r]` at `indices[r]`, and came from line `lines[r]`."""

    indices: Array
    values: Array
    shape: tuple[int, ...]
    labels: Labels
    lines: Array | None = None


def assemble(cells: Cells, absent: str, repeated: str | None, remedy: str) -> Array | Entries:
    """A dense array where that is compact, and entries otherwise."""
    keys = cell_keys(torch.from_numpy(cells.indices), cells.shape).numpy()
    indices, values = cells.indices, cells.values
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) < len(keys):
        if repeated is None:
            raise ValueError(f"{_repetition(cells, first[groups])}; {remedy}")
        counts = np.bincount(groups, ~np.isnan(values))
        sums = np.bincount(groups, np.nan_to_num(values, nan=0, posinf=np.inf, neginf=-np.inf))
        combined = sums if repeated == "sum" else sums / np.maximum(counts, 1)
        indices, values = indices[first], np.where(counts > 0, combined, np.nan)
    if not is_compact(cells.shape, len(values)):
        return Entries(indices, values, cells.shape, absent=absent)
    dense = np.full(cells.shape, math.nan if absent == "missing" else 0.0, values.dtype)
    dense[tuple(indices.T)] = values
    return dense


def _repetition(cells: Cells, earliest: Array) -> str:
    row = int((earliest != np.arange(len(earliest))).argmax())
    parts = [
        f"{name}={cells.labels.of(mode, cells.shape[mode])[cells.indices[row, mode]]}"
        for mode, name in enumerate(cells.labels.names)
    ]
    if cells.lines is None:
        return f"the cell {', '.join(parts)} is in both row {earliest[row] + 1} and row {row + 1}"
    lines = cells.lines[[earliest[row], row]]
    return f"the cell {', '.join(parts)} is on both line {lines[0]} and line {lines[1]}"
