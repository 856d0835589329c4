"""A tensor with its labels."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsmooth._inputs.cells import Cells, assemble
from torchsmooth._inputs.entries import Entries
from torchsmooth._inputs.modes import Array, Labels, natural_order

ABSENT_ZERO = "absent cells are zero"


@dataclass(frozen=True, repr=False, eq=False)
class Labelled:
    """A tensor with its labels. `read` returns it, and every estimator accepts it.

    Attributes:
        values: A NumPy array in which NaN is missing, or `Entries` if the tensor is large and
            few of its cells are listed. A large .npy file is memory-mapped.
        notes: What was assumed in reading, such as what absent cells mean.
    """

    values: Any
    _labels: Labels
    notes: tuple[str, ...] = ()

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
        """The same tensor with log(1 + value) in every cell, as suits counts."""
        if isinstance(self.values, Entries):
            logs = log1p(self.values.values.cpu().numpy())
            values: Any = Entries(self.values.indices, logs, self.shape, absent=self.values.absent)
        elif type(self.values) is not np.ndarray:
            values = _SlicedLog(self.values)
        else:
            values = log1p(self.values)
        return dataclasses.replace(self, values=values)

    def share_labels(self) -> "Labelled":
        """Give every mode all modes' labels in one order, as `symmetric` and "distinct" need.

        An edge list needs it when some vertices appear on one side only.
        """
        known = {str(label): label for labels in self.labels for label in labels.tolist()}
        texts = list(known)
        texts = [texts[n] for n in natural_order(texts)]
        index = {text: position for position, text in enumerate(texts)}
        moves = [np.array([index[str(x)] for x in labels.tolist()]) for labels in self.labels]
        moved, values, absent = self._moved(moves)
        labels = Labels.of_modes(self.modes, [[known[text] for text in texts]] * len(moves))
        cells = Cells(moved, values, (len(texts),) * len(moves), labels)
        return Labelled(assemble(cells, absent, None, "make the labels differ"), labels, self.notes)

    def _placed(self, labels: Labels, shape: tuple[int, ...]) -> Any:
        """The values, at the indices that their labels have in another tensor."""
        if len(shape) != len(self.shape) or all(values is None for values in labels.values):
            return self.values
        by_name = set(self.modes) == set(labels.names)
        modes = [labels.names.index(name) if by_name else n for n, name in enumerate(self.modes)]
        moves = [
            np.arange(size) if own is None else np.array(labels.find(mode, shape[mode], own))
            for mode, size, own in zip(modes, self.shape, self._labels.values, strict=True)
        ]
        unmoved = all(map(np.array_equal, moves, map(np.arange, shape)))
        if unmoved and modes == sorted(modes):
            return self.values
        indices, values, absent = self._moved(moves, every_cell=True)
        return Entries(indices[:, np.argsort(modes)], values, shape, absent=absent)

    def _moved(self, moves: Sequence[Array], every_cell: bool = False) -> tuple[Array, Array, str]:
        """The cells under new numbers for each mode's indices, and what the other cells are."""
        if isinstance(self.values, Entries):
            indices, values = self.values.indices.cpu().numpy(), self.values.values.cpu().numpy()
            absent = self.values.absent
        else:
            array = np.asarray(self)
            absent = "zero" if ABSENT_ZERO in self.notes and not every_cell else "missing"
            indices = np.argwhere(array != 0 if absent == "zero" else array == array)
            values = array[tuple(indices.T)].astype(np.promote_types(array.dtype, np.float32))
        columns = [move[column] for move, column in zip(moves, indices.T, strict=True)]
        return np.stack(columns, 1), values, absent

    def to_xarray(self) -> Any:
        return self._labels.to_xarray(np.asarray(self))

    def _listed(self) -> Array:
        """The (n, order) indices of the cells that the file gave."""
        if isinstance(self.values, Entries):
            return self.values.indices.cpu().numpy()
        values = self.values[...]
        given = values == values
        return np.argwhere(given & (values != 0) if ABSENT_ZERO in self.notes else given)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if isinstance(self.values, Entries):
            raise ValueError(f"a tensor of shape {self.shape} is held as entries; use .values")
        return (np.array if copy else np.asarray)(self.values, dtype)

    def __repr__(self) -> str:
        modes = ", ".join(f"{name}: {n}" for name, n in zip(self.modes, self.shape, strict=True))
        return "\n".join([f"Labelled({modes})", *self.notes])


class _SlicedLog:
    """The log1p of an array that stays on disk."""

    def __init__(self, array: Array) -> None:
        self._array, self.shape = array, array.shape
        self.flags, self.chunks = getattr(array, "flags", None), getattr(array, "chunks", None)
        self.dtype = log1p(np.empty(0, array.dtype)).dtype

    def __getitem__(self, box: Any) -> Array:
        return log1p(np.asarray(self._array[box]))


def log1p(values: Array) -> Array:
    if (values <= -1).any():
        raise ValueError(
            f"log1p needs values above -1, and one is {np.nanmin(values)}; leave it out"
        )
    return np.log1p(values, dtype=np.float64 if values.dtype.str[1:] == "f8" else np.float32)
