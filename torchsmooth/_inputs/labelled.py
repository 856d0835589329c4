"""A tensor with its labels."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsmooth._inputs.entries import Entries, cell_keys
from torchsmooth._inputs.modes import Array, Labels, natural_order, positions_in
from torchsmooth._inputs.settings import check_mode
from torchsmooth._inputs.tables.categories import Context
from torchsmooth._inputs.tables.cells import Cells, assemble, combined

LIMITS_REFUSED = (
    "it has limits such as <0.5, which need a dense table with one row a cell and no implied "
    "zeros; replace them, or list them in missing= (--missing)"
)


class Decision(NamedTuple):
    """One choice that was made in reading a file, with its reason."""

    topic: str
    choice: str
    reason: str


@dataclass(frozen=True, repr=False, eq=False)
class Labelled:
    """A tensor with its labels. `read` returns it, and every estimator accepts it.

    Attributes:
        values: A NumPy array in which NaN is missing, or `Entries` if the tensor is large and
            few of its cells are listed. A large .npy file is memory-mapped.
        notes: What was assumed in reading, such as what absent cells mean.
        weights: The cells' weights if any were read, as an array or one per entry. Estimators
            use them unless they are given others.
        absent: Whether the cells that the file did not list are "missing" or "zero".
    """

    values: Any
    _labels: Labels
    notes: tuple[str, ...] = ()
    weights: Array | None = None
    absent: str = "missing"
    _is_list: bool = False  # whether it came as a list of cells
    _decisions: tuple[Decision, ...] = ()
    _form: Any = None  # where a table's file has its labels and values, to fill it
    _limits: tuple[Array, Array] | None = None  # below and above, where a file has <0.5 or >100
    _context: Context = field(default_factory=dict)  # a table's other columns, row by row
    _skew: tuple[int, int] | None = None  # the modes of a contest's two sides
    _has_trials: bool = False  # whether the values are shares, and the weights count their trials

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def modes(self) -> tuple[str, ...]:
        """The name of each mode."""
        return self._labels.names

    @property
    def labels(self) -> tuple[Array, ...]:
        """The labels of each mode's indices; 0, 1, 2, ... where the file has none."""
        return self._labels.of_all(self.shape)

    def log1p(self) -> "Labelled":
        """Return the tensor with log(1 + value) in every cell, which suits counts."""
        if isinstance(self.values, Entries):
            logs = log1p(self.values.values.cpu().numpy())
            values: Any = Entries(self.values.indices, logs, self.shape, absent=self.values.absent)
        else:
            values = mapped(self.values, log1p)
        labels = dataclasses.replace(self._labels, metadata=self._labels.metadata.without_unit())
        limits = self._limits and (np.log1p(self._limits[0]), np.log1p(self._limits[1]))
        return dataclasses.replace(self, values=values, _labels=labels, _limits=limits)

    def _with_limits(self, limits: Array | None) -> "Labelled":
        """Attach censoring limits: for each cell, what it lies below and above, or NaN."""
        if limits is None:
            return self
        below, above = limits.reshape(2, *self.shape)
        note = f"{np.isfinite(limits).sum():,} cells are known only to lie below or above a limit"
        return dataclasses.replace(self, _limits=(below, above), notes=(*self.notes, note))

    def _refuse_limits(self, what: str) -> None:
        if self._limits:
            raise ValueError(
                f"y has limits such as <0.5, which {what} cannot respect; give it to denoise as it "
                "is, or replace them"
            )

    def share_labels(self, modes: Sequence[int | str] | None = None) -> "Labelled":
        """Return the tensor with the same labels in these modes, or in all: the union of theirs.

        Tied modes and `mask="distinct"` need this, for example for an edge list in which some
        vertices appear on one side only.
        """
        self._refuse_limits("sharing labels")
        every = range(len(self.shape))
        chosen = every if modes is None else [check_mode(a, "modes", self.modes) for a in modes]
        own = {mode: self.labels[mode].tolist() for mode in chosen}
        known = {str(label): label for labels in own.values() for label in labels}
        texts = list(known)
        texts = [texts[n] for n in natural_order(texts)]
        moves = [
            positions_in(texts, map(str, own[mode])) if mode in own else np.arange(size)
            for mode, size in enumerate(self.shape)
        ]
        union = [known[text] for text in texts]
        values = [union if a in own else self._labels.values[a] for a in every]
        labels = Labels.of_modes(self.modes, values)
        cells = cells_of(self)
        cells = dataclasses.replace(
            cells,
            indices=_renumbered(cells.indices, moves),
            shape=tuple(len(texts) if a in own else self.shape[a] for a in every),
            labels=labels.with_doubts(),
        )
        absent = getattr(self.values, "absent", self.absent)
        shared = from_cells(cells, absent, None, "make the labels differ", self.notes)
        return dataclasses.replace(shared, _is_list=self._is_list, _decisions=self._decisions)

    def _placed(self, labels: Labels, shape: tuple[int, ...]) -> Any:
        """Return the values, moved to the indices that their labels have in another tensor."""
        if len(shape) != len(self.shape) or all(values is None for values in labels.values):
            return self.values
        modes = labels.axes_of(self.modes)
        moves = [
            np.arange(size) if own is None else np.array(labels.find(mode, shape[mode], own))
            for mode, size, own in zip(modes, self.shape, self._labels.values, strict=True)
        ]
        unmoved = all(map(np.array_equal, moves, map(np.arange, shape)))
        if unmoved and modes == sorted(modes):
            return self.values
        indices, values, absent = self._cells(every_cell=True)
        return Entries(
            _renumbered(indices, moves)[:, np.argsort(modes)], values, shape, absent=absent
        )

    def _cells(self, every_cell: bool = False) -> tuple[Array, Array, str]:
        """Return the cells' indices and values, and whether the others are missing or zero."""
        if isinstance(self.values, Entries):
            listed = self.values
            return listed.indices.cpu().numpy(), listed.values.cpu().numpy(), listed.absent
        array = np.asarray(self)
        absent = "missing" if every_cell else self.absent
        given = array != 0 if absent == "zero" else array == array
        if absent == "zero" and self.weights is not None:
            given |= self.weights != 1
        values = array[given].astype(np.promote_types(array.dtype, np.float32))
        return np.argwhere(given), values, absent

    def to_xarray(self) -> Any:
        return self._labels.to_xarray(np.asarray(self))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if isinstance(self.values, Entries):
            raise ValueError(f"a tensor of shape {self.shape} is held as entries; use .values")
        return (np.array if copy else np.asarray)(self.values[...], dtype)

    def __repr__(self) -> str:
        modes = ", ".join(f"{name}: {n}" for name, n in zip(self.modes, self.shape, strict=True))
        reasons = (f"{topic}: {choice} ({reason})" for topic, choice, reason in self._decisions)
        return "\n".join([f"Labelled({modes})", *reasons, *self.notes])


def from_cells(
    cells: Cells, absent: str, repeated: str | None, remedy: str, notes: Sequence[str] = ()
) -> Labelled:
    """Build a tensor from a list of cells.

    A repeated cell is an error unless `repeated` says how to combine it, and `remedy` ends that
    error's message.
    """
    values, weights = assemble(combined(cells, repeated, remedy), absent)
    data = Labelled(values, cells.labels, tuple(notes), weights, absent, _is_list=True)
    if cells.limits is None:
        return data
    if absent == "zero" or repeated or isinstance(values, Entries):
        raise ValueError(LIMITS_REFUSED)
    limits = np.full((2, *cells.shape), np.nan)
    limits[:, *cells.indices.T] = cells.limits
    return data._with_limits(limits)


def cells_of(data: Labelled) -> Cells:
    """Return the cells that are neither missing nor absent."""
    (indices, values, _) = data._cells()
    weights = data.weights
    if weights is not None and not isinstance(data.values, Entries):
        weights = weights[tuple(indices.T)]
    return Cells(indices, values, data.shape, data._labels, weights=weights)


def listed_cells(data: Labelled) -> Array:
    """Return the (n, modes) indices of the cells that the file gave."""
    if isinstance(data.values, Entries):
        return data.values.indices.cpu().numpy()
    values = data.values[...]
    given = values == values
    return np.argwhere(given & (values != 0) if data.absent == "zero" else given)


def values_at(data: Labelled, cells: Array) -> Array:
    """Return the values of cells, which must be observed and, if `data` is sparse, listed."""
    if isinstance(data.values, np.ndarray):
        return np.asarray(data.values[tuple(cells.T)])
    if not isinstance(data.values, Entries):  # The array is on disk and must not be loaded whole.
        return np.array([data.values[tuple(cell)] for cell in cells.tolist()])
    listed = data.values.indices.cpu()
    keys = cell_keys(torch.cat([listed, torch.from_numpy(cells)]), data.shape).numpy()
    known = keys[: len(listed)]
    wanted = keys[len(listed) :]
    order = known.argsort()
    return data.values.values.cpu().numpy()[order[np.searchsorted(known, wanted, sorter=order)]]


def decisions_of(data: Labelled) -> tuple[Decision, ...]:
    return data._decisions


def labels_of(data: Labelled) -> Labels:
    return data._labels


def _renumbered(indices: Array, moves: Sequence[Array]) -> Array:
    return np.stack([move[column] for move, column in zip(moves, indices.T, strict=True)], 1)


def mapped(array: Any, function: Callable[[Array], Array]) -> Any:
    """Apply a function to each value. For an array on disk, it is applied lazily."""
    return function(array) if type(array) is np.ndarray else _Mapped(array, function)


class _Mapped:
    def __init__(self, array: Array, function: Callable[[Array], Array]) -> None:
        self._array = array
        self._function = function
        self.shape = array.shape
        self.flags = getattr(array, "flags", None)
        self.chunks = getattr(array, "chunks", None)
        self.dtype = function(np.empty(0, array.dtype)).dtype

    def __getitem__(self, box: Any) -> Array:
        return self._function(np.asarray(self._array[box]))


def log1p(values: Array) -> Array:
    if (values <= -1).any():
        raise ValueError(
            f"log1p needs values above -1, and one is {np.nanmin(values)}; leave it out"
        )
    return np.log1p(values, dtype=np.float64 if values.dtype.str[1:] == "f8" else np.float32)
