"""A tensor with its labels, and the ways to get one from xarray and pandas."""

import dataclasses
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsmooth._data.cells import Cells, assemble
from torchsmooth._data.entries import Entries
from torchsmooth._data.labels import Array, Labels, natural_order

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
        return tuple(self._labels.of(mode, size) for mode, size in enumerate(self.shape))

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
        return (
            np.array(self.values, dtype, copy=bool(copy))
            if copy
            else np.asarray(self.values, dtype)
        )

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


def is_instance(data: Any, module: str, name: str) -> bool:
    """Without importing the module: whoever holds such an object has done so."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def as_labelled(data: Any) -> Labelled | None:
    """None for data that has no labels."""
    if isinstance(data, Labelled):
        return data
    if is_instance(data, "xarray", "DataArray"):
        values = [data.indexes.get(dim) for dim in data.dims]
        array = data.values if getattr(data, "_in_memory", True) else data.variable
        return Labelled(array, Labels.of_modes(data.dims, values))
    if is_instance(data, "xarray", "Dataset"):
        raise TypeError(f"y is a Dataset of {list(data.data_vars)}; pass one of its variables")
    if is_instance(data, "pandas", "Series") and data.index.nlevels > 1:
        levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
        cells = coded_cells(levels, data.index.names, numbers(data, "y"))
        remedy = "combine them first, as in y.groupby(level=y.index.names).mean() or .sum()"
        return Labelled(assemble(cells, "missing", None, remedy), cells.labels)
    if is_instance(data, "pandas", "DataFrame"):
        if data.index.nlevels > 1 and data.shape[1] == 1:
            return as_labelled(data.iloc[:, 0])
        if data.index.nlevels > 1 or _is_long(data):
            raise TypeError(
                "y looks like a long table, and a DataFrame is taken as a matrix; pass "
                "ts.read(table, modes=..., value=...), or table.to_numpy() if it is a matrix"
            )
        labels = Labels.of_modes([data.index.name, data.columns.name], data.axes)
        return Labelled(numbers(data, "y"), labels)
    return None


def _is_long(frame: Any) -> bool:
    """Columns of whole numbers that repeat, then one of values."""
    *modes, value = [dtype.kind for dtype in frame.dtypes] or [""]
    whole = 2 <= len(modes) <= 6 and set(modes) <= set("iu") and frame.index.dtype.kind in "iu"
    return whole and (value == "f" or math.prod(frame.iloc[:, :-1].nunique()) == len(frame) > 3)


def numbers(table: Any, name: str) -> Array:
    """The values of a pandas object, with NaN for every kind of missing."""
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    try:
        if any(dtype.kind in "cmM" for dtype in dtypes):
            raise TypeError("complex numbers and times have no place on the real line")
        narrow = all(dtype.kind == "f" and dtype.itemsize < 8 for dtype in dtypes)
        return table.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold real numbers ({error}); "
            "for a long table, name its columns with ts.read(table, modes=..., value=...)"
        ) from None


def coded_cells(columns: Sequence[Any], names: Sequence[Any], values: Array) -> Cells:
    """One cell per row of some pandas columns. Labels are sorted; categories keep their order."""
    pandas = sys.modules["pandas"]
    codes, labels = [], []
    for name, column in zip(names, columns, strict=True):
        mode_codes, uniques = pandas.factorize(column, sort=True)
        if (mode_codes < 0).any():
            raise ValueError(
                f"row {mode_codes.argmin() + 1} has no label in {name!r}; drop or label such rows"
            )
        codes.append(mode_codes)
        labels.append(uniques)
    shape = tuple(map(len, labels))
    return Cells(np.stack(codes, 1), values, shape, Labels.of_modes(names, labels))
