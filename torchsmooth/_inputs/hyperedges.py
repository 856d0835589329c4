"""Expand hyperedges of any sizes into the vertex groups of one size that they contain."""

import collections
import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Array, Labels, natural_order
from torchsmooth._inputs.settings import check_integer

_BYTES_PER_INDEX = 100  # the peak memory of a fit, per index of a listed cell


class Groups(NamedTuple):
    """The distinct groups of vertices, each as a sorted row of vertex numbers."""

    rows: Array
    counts: Array  # the number of edges that contain each group
    labels: Labels
    note: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each) for each in self.labels.values if each is not None)

    def cells(self, count: bool) -> tuple[Tensor, Tensor]:
        """Return the indices of every permutation of every group, and their values."""
        orders = [*itertools.permutations(range(self.rows.shape[1]))]
        values = self.counts if count else np.ones(len(self.rows))
        indices = self.rows[:, orders].reshape(-1, self.rows.shape[1])
        return torch.from_numpy(indices), torch.from_numpy(values.astype("f4").repeat(len(orders)))


def groups_within(
    edges: Iterable[Any],
    size: int,
    place: Callable[[int], str] = lambda number: f"edges[{number}]",
    vertices: Iterable[Hashable] = (),
) -> Groups:
    """Return the groups of `size` vertices that lie within an edge.

    `place` describes an edge by its number, for error messages. The `vertices` are included even if
    they lie in no edge.
    """
    size = check_integer(size, "size", 2)
    members = [_members(edge, place, number) for number, edge in enumerate(edges)]
    labels = _sorted({*vertices}.union(*members))
    numbers = {label: number for number, label in enumerate(labels)}
    large = collections.Counter(edge for edge in members if len(edge) >= size)
    if not large:
        raise ValueError(
            f"none of the {len(members):,} edges has {size} different vertices; lower size "
            "(--size), or check how the vertices are separated"
        )
    _check_room(members, large, size, place)
    by_length = collections.defaultdict(list)
    for edge, times in large.items():
        by_length[len(edge)].append([times, *sorted(map(numbers.__getitem__, edge))])
    rows = []
    repeats = []
    for length, listed in by_length.items():
        table = np.array(listed, np.int64)
        chosen = np.fromiter(itertools.combinations(range(1, length + 1), size), (np.int64, size))
        rows.append(table[:, chosen].reshape(-1, size))
        repeats.append(table[:, 0].repeat(len(chosen)))
    distinct, copies = np.unique(np.concatenate(rows), axis=0, return_inverse=True)
    small = len(members) - large.total()
    note = f"{len(members):,} edges hold {len(distinct):,} groups of {size}"
    note += f"; {small:,} with fewer than {size} vertices were left out" if small else ""
    names = [f"vertex_{mode + 1}" for mode in range(size)]
    counts = np.bincount(copies.ravel(), np.concatenate(repeats))
    return Groups(distinct, counts, Labels.of_modes(names, [labels] * size), note)


def _members(edge: Any, place: Callable[[int], str], number: int) -> frozenset[Hashable]:
    edge = edge.tolist() if hasattr(edge, "tolist") else edge
    if isinstance(edge, str | bytes) or not isinstance(edge, Iterable):
        raise TypeError(f"{place(number)} is {edge!r}; give each edge as a list or set of vertices")
    try:
        members = frozenset(each.item() if isinstance(each, Tensor) else each for each in edge)
    except TypeError as error:
        raise TypeError(
            f"{place(number)} has a vertex that cannot be a label ({error}); use numbers or text"
        ) from None
    if any(each is None or each != each for each in members):
        raise ValueError(f"{place(number)} has a missing vertex; leave the padding out")
    return members


def _sorted(labels: set[Any]) -> list[Any]:
    """Sort the labels in a way that does not depend on the set's iteration order."""
    listed = sorted(labels, key=lambda label: (str(label), repr(label)))
    return [listed[number] for number in natural_order([*map(str, listed)])] if listed else []


def _check_room(
    members: list[frozenset[Hashable]],
    distinct: Iterable[frozenset[Hashable]],
    size: int,
    place: Callable[[int], str],
) -> None:
    cells = sum(math.perm(len(edge), size) for edge in distinct)
    number, largest = max(enumerate(map(len, members)), key=lambda pair: pair[1])
    what = (
        f"{place(number)} has {largest:,} vertices, and so {math.comb(largest, size):,} groups of "
        f"{size}. The groups of all edges"
    )
    remedy = "leave out the largest edges, or lower size (--size)"
    check_memory(_BYTES_PER_INDEX * size * cells, CPU, what, remedy)
