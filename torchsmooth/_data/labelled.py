"""A tensor with its labels, and the ways to get one from xarray and pandas."""

import dataclasses
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsmooth._data.cells import Cells, assemble
from torchsmooth._data.entries import Entries
from torchsmooth._data.labels import Array, Labels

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
        elif isinstance(self.values, np.memmap):
            values = _SlicedLog(self.values)
        else:
            values = log1p(self.values)
        return dataclasses.replace(self, values=values)

    def to_xarray(self) -> Any:
        return self._labels.to_xarray(np.asarray(self))

    def _listed(self) -> Array:
        """The (n, order) indices of the cells that the file gave."""
        if isinstance(self.values, Entries):
            return self.values.indices.cpu().numpy()
        given = self.values == self.values
        return np.argwhere(given & (self.values != 0) if ABSENT_ZERO in self.notes else given)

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
        self._array, self.shape, self.flags = array, array.shape, array.flags
        self.dtype = log1p(array[:0]).dtype

    def __getitem__(self, box: Any) -> Array:
        return log1p(self._array[box])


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
        labels = Labels.of_modes([data.index.name, data.columns.name], data.axes)
        return Labelled(numbers(data, "y"), labels)
    return None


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
