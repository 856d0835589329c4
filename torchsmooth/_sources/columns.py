"""Collect a few rows from each of many tiles."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor


def collected(parts: Iterable[Sequence[Tensor]], expected: int) -> list[Tensor]:
    """Concatenate each column's parts as they arrive.

    Kept apart, they would lie between the tiles' temporaries and fragment the heap, by about a
    tile each.
    """
    columns = list[Tensor]()
    used = 0
    for part in parts:
        columns = columns or [x.new_empty(expected, *x.shape[1:]) for x in part]
        if (end := used + len(part[0])) > len(columns[0]):
            columns = [torch.cat([x, x.new_empty(end, *x.shape[1:])]) for x in columns]
        for column, rows in zip(columns, part, strict=True):
            column[used:end] = rows
        used = end
    return [column[:used] for column in columns]
