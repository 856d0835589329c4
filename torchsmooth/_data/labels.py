"""Names of modes and labels of indices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True)
class Labels:
    """`names[a]` names mode a, and `values[a][i]` labels its index i (None: unlabelled)."""

    names: tuple[str, ...]
    values: tuple[Array | None, ...]

    @classmethod
    def plain(cls, order: int) -> "Labels":
        return cls(tuple(f"mode_{mode}" for mode in range(order)), (None,) * order)

    def of(self, mode: int, size: int) -> Array:
        """A mode's labels, which are the indices themselves where it has none."""
        values = self.values[mode]
        return np.arange(size) if values is None else values


@dataclass(frozen=True)
class Labelled:
    """A tensor with its labels, as read from a file."""

    values: Any
    labels: Labels
