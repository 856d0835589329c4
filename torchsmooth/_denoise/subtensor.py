"""A part of a large grid, for the choices that do not need all of its cells."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import torch

from torchsmooth._families.family import Task
from torchsmooth._inputs.modes import Labels
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.tiled import Tiled

_LEAST_SAVING = 2  # a part that is not so many times smaller would only add to the work


def subtensor(
    data: Resident, task: Task, observed: int, whole_mode: int | None = None
) -> tuple[Resident, Task]:
    """Return a part with about `observed` cells, and its task. Long modes are subsampled.

    An ordered mode is cut to its middle instead, and so are rows that may share keys.
    """
    if not isinstance(data, Tiled) or data.count <= _LEAST_SAVING * observed:
        return data, task
    longest = max(data.shape)
    cells = observed * math.prod(data.shape) / data.count

    def counts() -> list[int]:
        return [n if a == whole_mode else min(n, longest) for a, n in enumerate(data.shape)]

    while math.prod(counts()) > cells and longest > 2:
        longest = longest * 19 // 20
    chosen = []
    for mode, (size, count) in enumerate(zip(data.shape, counts(), strict=True)):
        is_stretch = mode in task.positions or (mode == 0 and task.groups is not None)
        step = 1 if is_stretch else size // count
        start = (size - step * count) // 2
        chosen.append(range(start, start + step * count, step))
    part = _within(data, chosen)
    positions = {
        a: at[chosen[a].start : chosen[a].stop] - at[chosen[a].start]
        for a, at in task.positions.items()
    }
    known = {
        a: x[chosen[a].start : chosen[a].stop : chosen[a].step] for a, x in task.covariates.items()
    }
    groups = task.groups and task.groups.at(slice(chosen[0].start, chosen[0].stop))
    return (
        (part, replace(task, positions=positions, covariates=known, groups=groups))
        if part.count > observed / _LEAST_SAVING
        else (data, task)
    )


def _within(data: Tiled, ranges: Sequence[range]) -> Grid:
    """The smaller tensor that has only these indices."""
    shape = tuple(map(len, ranges))
    cells = torch.zeros(2, *shape, dtype=data.dtype, device=data.device)
    for batch in data.batches():
        pairs = list(zip(ranges, batch.tile or (), strict=True))
        kept = [slice(bisect_left(r, at.start), bisect_left(r, at.stop)) for r, at in pairs]
        inside = [(r[own], at.start) for (r, at), own in zip(pairs, kept, strict=True)]
        if all(r for r, _ in inside):
            local = tuple(slice(r[0] - start, r[-1] - start + 1, r.step) for r, start in inside)
            cells[:, *kept] = torch.stack([batch.values[local], batch.cell_weights[local]])
    (cells,) = data.added([cells])
    part = Grid.of(cells[0], None if data.complete else cells[1])
    part.unit = data.unit
    part.is_weighted = data.is_weighted
    part.ties = data.ties
    part.labels = Labels.of_modes(data.labels.names, [None] * len(shape))
    return part
