"""Turn the rows of a table or a file into a tensor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchsmooth._inputs.entries import Entries, cell_keys, is_compact
from torchsmooth._inputs.modes import VARIABLES, Array, Labels
from torchsmooth._inputs.times.dates import clock_change


@dataclass(frozen=True)
class Cells:
    """A list of cells. Row r puts `values[r]` at `indices[r]`, and came from line `lines[r]`."""

    indices: Array
    values: Array
    shape: tuple[int, ...]
    labels: Labels
    lines: Array | None = None
    weights: Array | None = None
    limits: Array | None = None  # (2, rows): the limits that a censored value lies below and above

    def with_variables(self, names: Sequence[Any]) -> "Cells":
        """Add a last mode of variables. `values` must hold each row's variables in turn."""
        count = len(names)
        rows = len(self.indices)
        indices = np.column_stack([self.indices.repeat(count, 0), np.tile(np.arange(count), rows)])
        named = Labels.of_modes([*self.labels.names, VARIABLES], [*self.labels.values, names])
        labels = replace(named, doubtful=self.labels.doubtful)
        lines, weights = (x if x is None else x.repeat(count) for x in (self.lines, self.weights))
        shape = (*self.shape, count)
        return Cells(indices, self.values, shape, labels, lines, weights, self.limits)


def combined(cells: Cells, repeated: str | None, remedy: str) -> Cells:
    """Merge the rows of each cell into their sum or weighted mean, with the matching weight."""
    keys = cell_keys(torch.from_numpy(cells.indices), cells.shape).numpy()
    if is_compact(cells.shape, len(keys)):  # Marking the cells is much faster than sorting them.
        is_taken = np.zeros(math.prod(cells.shape), bool)
        is_taken[keys] = True
        if np.count_nonzero(is_taken) == len(keys):
            return cells
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == len(keys):
        return cells
    if repeated is None:
        raise ValueError(f"{_repetition(cells, first[groups])}; {remedy}")
    weights = ~np.isnan(cells.values) * (1.0 if cells.weights is None else cells.weights)
    values = np.where(weights > 0, cells.values, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        if repeated == "sum":  # Weights are inverse variances, and the variances add up.
            variances = np.bincount(groups, np.where(weights > 0, 1 / weights, 0))
            totals = np.where(variances > 0, 1 / variances, 0)
            values = np.where(totals > 0, np.bincount(groups, values), np.nan)
        else:
            totals = np.bincount(groups, weights)
            values = np.bincount(groups, weights * values) / totals
    kept = None if cells.weights is None else totals
    return Cells(cells.indices[first], values, cells.shape, cells.labels, weights=kept)


def assemble(cells: Cells, absent: str) -> tuple[Array | Entries, Array | None]:
    """Return the values and weights of distinct cells, dense if compact and else as entries."""
    if not is_compact(cells.shape, len(cells.values)):
        return Entries(cells.indices, cells.values, cells.shape, absent=absent), cells.weights

    def spread(column: Array, filler: float) -> Array:
        dense = np.full(cells.shape, filler, column.dtype)
        dense[tuple(cells.indices.T)] = column
        return dense

    weights = None if cells.weights is None else spread(cells.weights, 1 if absent == "zero" else 0)
    return spread(cells.values, math.nan if absent == "missing" else 0.0), weights


def _repetition(cells: Cells, earliest: Array) -> str:
    row = int((earliest != np.arange(len(earliest))).argmax())
    labels = [
        cells.labels.of(mode, size)[cells.indices[row, mode]]
        for mode, size in enumerate(cells.shape)
    ]
    cell = ", ".join(f"{name}={x}" for name, x in zip(cells.labels.names, labels, strict=True))
    cause = next(filter(None, map(clock_change, labels)), "")
    if cells.lines is None:
        width = cells.shape[-1] if cells.labels.names[-1] == VARIABLES else 1
        first = earliest[row] // width + 1
        second = row // width + 1
        return f"the cell {cell} is in both row {first} and row {second}{cause}"
    lines = cells.lines[[earliest[row], row]]
    return f"the cell {cell} is on both line {lines[0]} and line {lines[1]}{cause}"
