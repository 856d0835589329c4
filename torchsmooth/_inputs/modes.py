"""Names of modes and labels of indices."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchsmooth._extras import require
from torchsmooth._inputs.metadata import Metadata
from torchsmooth._inputs.tables.fields import tidied
from torchsmooth._inputs.times.dates import MONTHS, date_orders, zoned_times

Array = NDArray[Any]
VARIABLES = "variables"  # the name of the last mode, where a table has several values a row
_CALENDAR = [
    {name[:length]: place for place, name in enumerate(names.split()) for length in (3, None)}
    for names in (
        MONTHS,
        "monday tuesday wednesday thursday friday saturday sunday",
    )
]
_AMOUNT = re.compile(r"([0-9]+[.,][0-9]+) ?[^0-9]+")  # 0.25 mg
_PERIOD = re.compile(  # Q3 2022, week 52/2023, 3Q2022
    r"(?:(?:[hmqstw]|[ck]?w|wk|week|quarter|month) ?[0-9]{1,2}[ ,./-]+|[1-4][hq] ?)[12][0-9]{3}",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Labels:
    """The names of a tensor's modes and the labels of their indices.

    `names[a]` names mode a, and `values[a][i]` labels its index i. `values[a]` is None if the mode
    has no labels.
    """

    names: tuple[str, ...]
    values: tuple[Array | None, ...]
    doubtful: tuple[int, ...] = ()  # modes of unsorted dates whose day and month are ambiguous
    metadata: Metadata = field(default_factory=Metadata)
    value_column: str | None = None  # the value column of the long table that was read
    carried: tuple[str, ...] = ()  # a table's columns that are no part of the tensor

    @classmethod
    def plain(cls, order: int) -> "Labels":
        return cls.of_modes([None] * order, [None] * order)

    @classmethod
    def of_modes(cls, names: Sequence[Any], values: Sequence[Iterable[Any] | None]) -> "Labels":
        """Build labels. A mode with no name or a repeated name is named after its number."""
        texts: list[str] = []
        for mode, name in enumerate(names):
            text = "" if name is None else str(name)
            texts.append(text if text and text not in texts else f"{text or 'mode'}_{mode}")
        return cls(tuple(texts), tuple(None if v is None else label_array(v) for v in values))

    def with_doubts(self) -> "Labels":
        """Mark the modes whose dates are ambiguous, for labels that were sorted on reading."""
        texts = ((a, v) for a, v in enumerate(self.values) if v is not None and v.dtype == object)
        modes = tuple(
            a for a, v in texts if isinstance(v[0], str) and len(date_orders([*map(str, v)])) > 1
        )
        return replace(self, doubtful=modes)

    def of(self, mode: int, size: int) -> Array:
        """Return a mode's labels, or the indices themselves if it has none."""
        values = self.values[mode]
        return np.arange(size) if values is None else values

    def of_all(self, shape: Sequence[int]) -> tuple[Array, ...]:
        return tuple(self.of(mode, size) for mode, size in enumerate(shape))

    def axes_of(self, names: Sequence[str]) -> list[int]:
        """Return which of these modes matches each of another tensor's.

        Modes are matched by name if both tensors have the same names, and otherwise by position.
        """
        if set(names) == set(self.names):
            return [self.names.index(name) for name in names]
        return list(range(len(names)))

    def describe(self, cell: Sequence[int]) -> str:
        """Describe one cell by its labels, or by its indices if the tensor has no labels."""
        if all(values is None for values in self.values):
            return str(tuple(cell))
        labels = (i if v is None else v[i] for v, i in zip(self.values, cell, strict=True))
        return ", ".join(f"{n}={label}" for n, label in zip(self.names, labels, strict=True))

    def value_name(self, name: str = "estimate") -> str:
        """Return a name for a column of values that differs from every mode's name."""
        while name in self.names:
            name += "_"
        return name

    def find(self, mode: int, size: int, wanted: Iterable[Any], strict: bool = True) -> list[int]:
        """Return the index of each wanted label. An unknown one is -1, or an error if `strict`.

        A number or a time matches its own text.
        """
        known = self.of(mode, size)
        index = {label: position for position, label in enumerate(known)}
        if len(index) < size:
            raise ValueError(f"mode {self.names[mode]!r} repeats a label; use predict(indices)")
        alike: dict[Any, int] = {}
        for position, meaning in enumerate(map(label_meaning, known)):
            alike[meaning] = -1 if meaning in alike else position

        def position_of(label: Any) -> int:
            if label in index or (isinstance(label, str) and isinstance(known[0], str)):
                return index.get(
                    label, index.get(tidied(label), -1) if isinstance(label, str) else -1
                )
            return index.get(str(label), alike.get(label_meaning(label), -1))

        # An element of a tensor is itself a tensor, which equals no label.
        plain = (label.item() if isinstance(label, Tensor) else label for label in wanted)
        found = [(label, position_of(label)) for label in plain]
        if strict and (unknown := [label for label, position in found if position < 0]):
            raise ValueError(
                f"mode {self.names[mode]!r} has no label {str(unknown[0])!r}; "
                f"its labels begin {[str(label) for label in known[:5]]}. Correct it, or place "
                "new slices of that mode with extend (the command apply). predict_labels and error "
                'also take unknown="average"'
            )
        return [position for _, position in found]

    def misaligned(self, modes: Sequence[int] | None = None) -> bool:
        """Return whether these modes, or all, have labels in common but not the same list."""
        chosen = self.values if modes is None else [self.values[mode] for mode in modes]
        given = [[str(label) for label in values] for values in chosen if values is not None]
        return any(labels != given[0] and set(labels) & set(given[0]) for labels in given[1:])

    def check_shared(self, need: str, modes: Sequence[int] | None = None) -> None:
        if self.misaligned(modes):
            some = "" if modes is None or len(modes) == len(self.names) else tuple(modes)
            raise ValueError(
                f"{need} pairs the modes' indices by position, but their labels differ in order "
                f"or in number; pass ts.read(y).share_labels({some})"
            )

    def to_xarray(self, values: Array, name: str | None = None) -> Any:
        pairs = zip(self.names, self.values, strict=True)
        coords = {mode: labels for mode, labels in pairs if labels is not None}
        name = name if self.metadata.name is None else self.value_name(self.metadata.name)
        array = require("xarray", "tables").DataArray(values, coords, self.names, name)
        return self.metadata.describe(array)


def label_meaning(label: Any) -> Any:
    """Return a key that is the same for all spellings of one number or time."""
    text = str(label)
    with contextlib.suppress(ValueError):
        return float(text)
    if re.match(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?$", text):
        with contextlib.suppress(ValueError):
            return int(np.datetime64(text, "us").astype(np.int64)), "time"
    if zoned := zoned_times([text]):
        return zoned[0].timestamp(), "instant"
    return text


def natural_order(labels: Sequence[str]) -> list[int]:
    """Return the permutation that sorts labels with an evident ordering, as `ordered` needs.

    Other labels keep their given ordering.
    """
    positions = range(len(labels))
    with contextlib.suppress(ValueError):
        numbers = [float(label.replace(",", ".")) for label in labels]
        return sorted(positions, key=lambda n: (numbers[n], labels[n]))
    for names in _CALENDAR:
        places = [names.get(label.casefold(), -1) for label in labels]
        if min(places) >= 0:
            return sorted(positions, key=places.__getitem__)
    if orders := date_orders(labels):
        return orders[0] if len(orders) == 1 else list(positions)
    # Labels with the same text around their numbers, like 09:30, 2024-01-31 or t10, are sorted by
    # those numbers. Malformed dates are not.
    parts = [re.split(r"([0-9]{1,18})", label) for label in labels]
    same_text = all(split[::2] == parts[0][::2] for split in parts)
    if same_text and all(amounts := [_AMOUNT.fullmatch(label) for label in labels]):
        sizes = [float(amount[1].replace(",", ".")) for amount in amounts if amount]
        return sorted(positions, key=lambda n: (sizes[n], labels[n]))
    if same_text and all(map(_PERIOD.fullmatch, labels)):
        return sorted(positions, key=lambda n: [*map(int, parts[n][-2::-2])])
    if same_text and not any(re.match(r"\d\d?([./-])\d\d?\1\d|\d\d?[./-]\d{4}", x) for x in labels):
        return sorted(positions, key=lambda n: ([*map(int, parts[n][1::2])], labels[n]))
    return list(positions)


def positions_in(labels: Sequence[str], wanted: Iterable[str]) -> Array:
    index = {label: position for position, label in enumerate(labels)}
    return np.array([index[label] for label in wanted])


def label_array(labels: Iterable[Any]) -> Array:
    """Return the labels as an array. Numbers and times keep their dtype; the rest are objects."""
    if hasattr(labels, "dtype"):
        array = np.asarray(labels)
        if array.dtype.kind in "biufmM":
            return array.copy()
        labels = array.astype(str).tolist() if array.dtype.kind == "S" else array.tolist()
    return np.fromiter(labels, dtype=object)
