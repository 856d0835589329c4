"""A tensor given by a list of its cells."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchsmooth._core.ties import Ties, exchanged
from torchsmooth._inputs.hyperedges import Groups, groups_within
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.settings import check_choice, check_sizes
from torchsmooth._inputs.tensors import as_indices, as_tensor


class Entries:
    """A tensor given as a list of its cells. It is never made dense.

    Args:
        indices: Integers counted from 0, with a row for each of n cells and a column per mode.
            No cell may be listed twice.
        values: The n values of those cells. NaN is missing.
        shape: The size of each mode.
        absent: Whether the cells that are not listed are "missing" or "zero".

    Examples:
        >>> import torchsmooth as ts
        >>> ratings = ts.Entries([[0, 0], [0, 1], [1, 0], [2, 1]], [1, 2, 2, 3], (3, 2))
        >>> ts.borda(ratings, blocks=1, degree=0).predict([[1, 1]])
        tensor([2.])
    """

    _groups: Groups | None = None  # the groups and labels, if built from hyperedges

    def __init__(
        self, indices: Any, values: Any, shape: Sequence[int], *, absent: str = "missing"
    ) -> None:
        check_choice(absent, "absent", ("missing", "zero"))
        self.shape = check_sizes(shape)
        self.absent = absent
        self.values = as_tensor(values, "values")
        self.indices = as_indices(indices, self.shape, self.values.device)
        if self.values.shape != (len(self.indices),):
            raise ValueError(
                f"values has shape {tuple(self.values.shape)} but indices lists "
                f"{len(self.indices)} cells; give one value per row of indices"
            )
        what = f"the indices of a tensor of shape {self.shape}"
        check_memory(200 * sum(self.shape), self.values.device, what, "number them without gaps")
        keys, rows = cell_keys(self.indices, self.shape).sort()
        if (repeats := keys[1:] == keys[:-1]).any():
            raise ValueError(
                f"indices lists the cell {self.indices[rows[1:][repeats][0]].tolist()} twice; "
                "combine the repeats first, by their sum or their mean"
            )

    @classmethod
    def from_hyperedges(
        cls, edges: Iterable[Iterable[Any]], size: int = 3, *, count: bool = False
    ) -> "Entries":
        """Return the symmetric adjacency tensor of a hypergraph, with `size` modes.

        A cell is 1 if its `size` distinct vertices lie together in some edge, and 0 otherwise.

        Args:
            edges: Lists or sets of vertices, of any sizes. The vertices may be any labels. They are
                numbered in sorted order, and a fit keeps them as its `labels`.
            size: The number of vertices in a group, which is the number of modes.
            count: Give each group the number of edges that contain it, instead of 1.

        Examples:
            >>> import torchsmooth as ts
            >>> ts.Entries.from_hyperedges([{"a", "b", "c", "d"}, ["a", "e"]])
            Entries(24 cells of (5, 5, 5), absent='zero')
            2 edges hold 4 groups of 3; 1 with fewer than 3 vertices were left out
        """
        groups = groups_within(edges.values() if isinstance(edges, Mapping) else edges, size)
        entries = cls(*groups.cells(count), groups.shape, absent="zero")
        entries._groups = groups
        return entries

    def __repr__(self) -> str:
        text = f"Entries({len(self.values):,} cells of {self.shape}, absent={self.absent!r})"
        return text if self._groups is None else f"{text}\n{self._groups.note}"


def is_sparse(data: Any) -> bool:
    if isinstance(data, Tensor):
        return data.layout != torch.strided
    return isinstance(data, Entries) or scipy.sparse.issparse(data)


def from_sparse(array: Any) -> Entries:
    """Convert a PyTorch or SciPy sparse array. Absent cells are zero, and repeats are summed."""
    if not isinstance(array, Tensor):
        listed = array.tocoo(copy=True)
        listed.sum_duplicates()
        indices = np.stack(getattr(listed, "coords", None) or (listed.row, listed.col), 1)
        return Entries(indices, listed.data, array.shape, absent="zero")
    if array.dense_dim():
        raise ValueError("y is only partly sparse; pass y.to_dense(), or y.to_dense().to_sparse()")
    listed = array.detach().to_sparse_coo().coalesce()
    return Entries(listed.indices().T, listed.values(), array.shape, absent="zero")


def cell_keys(indices: Tensor, shape: Sequence[int]) -> Tensor:
    """Return one integer per cell that increases in row-major order and never overflows."""
    keys = torch.zeros_like(indices[:, 0], dtype=torch.long)
    span = 1
    for column, size in zip(indices.unbind(1), shape, strict=True):
        if span * size >= 1 << 62:
            keys = keys.unique(return_inverse=True)[1]
            span = len(keys)
        keys = keys.mul_(size).add_(column)
        span = span * size
    return keys


def rows_of(wanted: Tensor, cells: Tensor, shape: Sequence[int]) -> Tensor:
    """Return the row of `cells` that equals each wanted cell, or -1 if there is none."""
    keys, asked = cell_keys(torch.cat([cells, wanted]), shape).split([len(cells), len(wanted)])
    keys, order = keys.sort()
    places = torch.searchsorted(keys, asked)
    keys, order = (torch.nn.functional.pad(x, (0, 1), value=-1) for x in (keys, order))
    return order[places].where(keys[places] == asked, -1)


def mirror_rows(cells: Tensor, shape: Sequence[int], first: int, second: int) -> Tensor:
    """Return the row that has each cell with two modes exchanged, or -1 if there is none."""
    return rows_of(cells[:, exchanged(range(len(shape)), first, second)], cells, shape)


def is_compact(shape: Sequence[int], listed: float, most: float = 1 << 28) -> bool:
    """Return whether the dense array is small, or within a fixed multiple of the listed cells."""
    return math.prod(shape) <= max(1 << 20, min(32 * listed, most))


def mirror_images(cells: Tensor, shape: Sequence[int], ties: Ties) -> tuple[Tensor, Tensor]:
    """Return all images of the given cells, and for each the row of a cell that it comes from.

    The cells come in row-major order. A cell that was itself given points to its own row.
    """
    images = torch.cat([cells[:, list(modes)] for modes in ties.images(len(shape))])
    keys, places = cell_keys(images, shape).sort(stable=True)
    first = places[keys.diff(prepend=keys[:1] - 1) > 0]
    return images[first], first % len(cells)


def in_all_orders(entries: Entries, ties: Ties) -> tuple[Entries, Tensor | None]:
    """Add the unlisted images of each cell, so that the entries keep their ties.

    The second result is the row that each entry came from, or None if nothing was added.
    """
    cells = entries.indices
    shape = entries.shape
    if ties.shared(shape) != [*shape] or not len(cells):
        return entries, None
    rising = ties.rising(cells)
    _, copies, listed = cell_keys(rising, shape).unique(return_inverse=True, return_counts=True)
    # A tie of m modes gives a cell m! images, divided by the factorial of the number of times
    # that each index occurs in it.
    images = torch.ones_like(copies)
    for group in ties.groups:
        run = torch.ones_like(copies)
        for count, (last, mode) in enumerate(itertools.pairwise(group), 2):
            run = torch.where(rising[:, mode] == rising[:, last], run + 1, 1)
            images = images * count // run
    if (listed[copies] == images).all():
        return entries, None
    needed = 32 * len(shape) * ties.copies * len(cells)
    check_memory(needed, cells.device, "mirroring the listed cells", "leave out symmetric")
    images, origins = mirror_images(cells, shape, ties)
    values = ties.copied(entries.values[origins], cells[origins], images)
    return Entries(images, values, shape, absent=entries.absent), origins
