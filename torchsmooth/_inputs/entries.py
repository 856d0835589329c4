"""A tensor given by a list of its cells."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchsmooth._inputs.hyperedges import Groups, groups_within
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.settings import check_choice, check_sizes
from torchsmooth._inputs.tensors import as_indices, as_tensor


class Entries:
    """The listed cells of a tensor that is never made dense.

    Args:
        indices: (n, order) integers, counted from 0. No cell may be listed twice.
        values: (n,) numbers. NaN is missing.
        shape: The size of each mode.
        absent: What the cells that are not listed are: "missing" or "zero".

    Examples:
        >>> import torchsmooth as ts
        >>> ratings = ts.Entries([[0, 0], [0, 1], [1, 0], [2, 1]], [1, 2, 2, 3], (3, 2))
        >>> ts.borda(ratings, blocks=1, degree=0).predict([[1, 1]])
        tensor([2.])
    """

    _groups: Groups | None = None  # with the labels, if these came from hyperedges

    def __init__(
        self, indices: Any, values: Any, shape: Sequence[int], *, absent: str = "missing"
    ) -> None:
        check_choice(absent, "absent", ("missing", "zero"))
        self.shape, self.absent = check_sizes(shape), absent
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
        """A symmetric tensor of order `size`, with a 1 for each group that lies within an edge.

        Args:
            edges: Lists or sets of vertices, of any sizes. The vertices may be any labels. They are
                numbered in sorted order, and a fit keeps them as its `labels`.
            count: Give each group the number of edges in which it lies.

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
    """A PyTorch or SciPy sparse array, whose absent cells are zero and whose repeats add up."""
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
    """One integer per cell, rising in memory order, however many cells the tensor has."""
    keys, span = torch.zeros_like(indices[:, 0], dtype=torch.long), 1
    for column, size in zip(indices.unbind(1), shape, strict=True):
        if span * size >= 1 << 62:
            keys, span = keys.unique(return_inverse=True)[1], len(keys)
        keys, span = keys.mul_(size).add_(column), span * size
    return keys


def is_compact(shape: Sequence[int], listed: float, most: float = 1 << 28) -> bool:
    """Whether a dense array is small, or within a fixed multiple of the listed cells."""
    return math.prod(shape) <= max(1 << 20, min(32 * listed, most))


def mirror_images(cells: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Every cell that has the indices of a given one in any order, and that given one's row.

    They come in memory order, and a given cell stands for itself.
    """
    turned = itertools.permutations(range(len(shape)))
    images = torch.cat([cells[:, list(modes)] for modes in turned])
    keys, places = cell_keys(images, shape).sort(stable=True)
    first = places[keys.diff(prepend=keys[:1] - 1) > 0]
    return images[first], first % len(cells)


def in_all_orders(entries: Entries) -> tuple[Entries, Tensor | None]:
    """With each cell's mirror images, unless they are listed. Also the row that each came from."""
    cells, shape = entries.indices, entries.shape
    if len(set(shape)) > 1 or not len(cells):
        return entries, None
    rising = cells.sort(1).values
    _, copies, listed = cell_keys(rising, shape).unique(return_inverse=True, return_counts=True)
    # A cell has order! images, over the factorial of how often each index occurs in it.
    images, run = torch.ones_like(copies), torch.ones_like(copies)
    for mode in range(1, len(shape)):
        run = torch.where(rising[:, mode] == rising[:, mode - 1], run + 1, 1)
        images = images * (mode + 1) // run
    if (listed[copies] == images).all():
        return entries, None
    needed = 32 * len(shape) * math.factorial(len(shape)) * len(cells)
    check_memory(needed, cells.device, "mirroring the listed cells", "leave out symmetric")
    cells, origins = mirror_images(cells, shape)
    return Entries(cells, entries.values[origins], shape, absent=entries.absent), origins
