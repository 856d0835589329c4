"""Names of modes and labels of indices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsmooth._extras import require

Array = NDArray[Any]


@dataclass(frozen=True)
class Labels:
    """`names[a]` names mode a, and `values[a][i]` labels its index i (None: unlabelled)."""

    names: tuple[str, ...]
    values: tuple[Array | None, ...]

    @classmethod
    def plain(cls, order: int) -> "Labels":
        return cls.of_modes([None] * order, [None] * order)

    @classmethod
    def of_modes(cls, names: Sequence[Any], values: Sequence[Iterable[Any] | None]) -> "Labels":
        """Modes with no name, or with another's, are named after their number."""
        texts: list[str] = []
        for mode, name in enumerate(names):
            text = "" if name is None else str(name)
            texts.append(text if text and text not in texts else f"{text or 'mode'}_{mode}")
        return cls(tuple(texts), tuple(None if v is None else label_array(v) for v in values))

    def of(self, mode: int, size: int) -> Array:
        """A mode's labels, which are the indices themselves where it has none."""
        values = self.values[mode]
        return np.arange(size) if values is None else values

    def value_name(self) -> str:
        """The name of the estimate's column, which no mode has."""
        name = "estimate"
        while name in self.names:
            name += "_"
        return name

    def find(self, mode: int, size: int, wanted: Iterable[Any]) -> list[int]:
        """The index of each wanted label. A label and its text find each other: 7 and "7"."""
        known = self.of(mode, size)
        if known.dtype.kind in "mM":
            known, wanted = known.astype(str), np.array(list(wanted), known.dtype).astype(str)
        index = {label: position for position, label in enumerate(known.tolist())}
        if len(index) < size:
            raise ValueError(f"mode {self.names[mode]!r} repeats a label; use predict(indices)")
        index = {str(label): position for label, position in index.items()} | index
        found = [(label, index.get(label, index.get(str(label), -1))) for label in wanted]
        if unknown := [label for label, position in found if position < 0]:
            raise ValueError(
                f"mode {self.names[mode]!r} has no label {unknown[0]!r}; "
                f"its labels begin {known[:5].tolist()}"
            )
        return [position for _, position in found]

    def to_xarray(self, values: Array, name: str | None = None) -> Any:
        pairs = zip(self.names, self.values, strict=True)
        coords = {mode: labels for mode, labels in pairs if labels is not None}
        return require("xarray", "tables").DataArray(values, coords, self.names, name)


def label_array(labels: Iterable[Any]) -> Array:
    """Numbers and times keep their dtype; anything else is held as objects."""
    if hasattr(labels, "dtype"):
        array = np.asarray(labels)
        if array.dtype.kind in "biufmM":
            return array.copy()
        labels = array.astype(str).tolist() if array.dtype.kind == "S" else array.tolist()
    return np.fromiter(labels, dtype=object)
