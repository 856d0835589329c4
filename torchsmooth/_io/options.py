"""What the user said about a file, and what was assumed beyond that."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchsmooth._inputs.cells import Cells
from torchsmooth._inputs.fields import is_fraction
from torchsmooth._inputs.labelled import Labelled, from_cells
from torchsmooth._inputs.modes import Array
from torchsmooth._io.limits import check_order


class Columns(NamedTuple):
    """Which fields of a long table hold what."""

    modes: list[int]
    value: int | None  # None: the rows are counted
    weights: int | None


@dataclass(frozen=True)
class Options:
    name: str | None = None
    modes: Sequence[str] | None = None
    value: str | None = None
    count: bool = False
    absent: str | None = None
    repeated: str | None = None
    layout: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    weights: str | bool = False  # a column, or True for each cell's number of rows
    notes: list[str] = field(default_factory=list)

    @property
    def names_columns(self) -> bool:
        return self.modes is not None or self.value is not None or self.count or bool(self.weights)

    def tensor(self, cells: Cells, absent: str = "missing") -> Labelled:
        """`absent` is the format's own meaning of a cell that is not listed."""
        absent = self.absent or ("zero" if self.count else absent)
        remedy = "combine repeats with repeated='sum' or 'mean' (--repeated), or name more modes"
        if self.weights is True:
            cells = dataclasses.replace(cells, weights=np.ones(len(cells.values)))
        elif cells.weights is not None:
            cells = dataclasses.replace(cells, weights=_checked_weights(cells))
        notes = (f"absent cells are {absent}", *self.notes)
        return from_cells(cells, absent, "sum" if self.count else self.repeated, remedy, notes)

    def table(self, cells: Cells) -> Labelled:
        """`tensor`, unless a column that nobody named as a mode plainly is none."""
        rows = len(cells.values)
        for name, labels in zip(cells.labels.names, cells.labels.values, strict=True):
            if self.modes or labels is None or rows < 8 or len(labels) < 0.6 * rows:
                continue
            texts = [str(label) for label in labels[:1000]]
            counts_rows = len(labels) == rows and folded(name) in (
                "index",
                "level0",
                "x",
                "#",
                "id",
            )
            if 2 * sum(map(is_fraction, texts)) > len(texts) or (
                counts_rows and len(cells.shape) > 2
            ):
                raise ValueError(
                    f"column {name!r} looks like values or row numbers, not like labels; name the "
                    "modes with modes= (--modes), or give a matrix just one column of row labels"
                )
        return self.tensor(cells)

    def columns(self, header: Sequence[str], usable: Sequence[int]) -> "Columns":
        """The columns of the modes and of the value: as named, or else the last is the value."""
        modes = [find_name(name, header, "column") for name in self.modes or ()]
        value = None if self.value is None else find_name(self.value, header, "column")
        weights = (
            find_name(self.weights, header, "column") if isinstance(self.weights, str) else None
        )
        rest = [column for column in usable if column not in (*modes, value, weights)]
        if value is None and not self.count:
            if not rest:
                raise ValueError(
                    "no column is left for the value; to count rows, use count=True (--count)"
                )
            value = rest.pop()
        modes = modes or rest
        named = [column for column in (*modes, value, weights) if column is not None]
        if len(set(named)) < len(named):
            raise ValueError("a column is named twice in modes, value and weights; name each once")
        if len(modes) < 2:
            raise ValueError(
                f"a tensor needs two or more mode columns, and the columns are {list(header)}; "
                "if rows are events with no value, use count=True (--count)"
            )
        check_order(len(modes), "name the mode columns with modes= (--modes), or use layout='wide'")
        return Columns(modes, value, weights)

    def pick(self, names: Sequence[str], described: Sequence[str], kind: str = "array") -> int:
        """Which of a file's arrays to read."""
        if self.name is not None:
            return find_name(self.name, names, kind)
        if not names:
            raise ValueError(
                f"it holds no {kind} of numbers with two or more modes at its top level"
            )
        if len(names) > 1:
            raise ValueError(
                f"it holds several {kind}s: {', '.join(described)}; pick one with name= (--name)"
            )
        return 0


def _checked_weights(cells: Cells) -> Array:
    """A row with no value needs no weight."""
    assert cells.weights is not None
    weights = np.where(np.isnan(cells.values) & np.isnan(cells.weights), 0.0, cells.weights)
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        row = int(bad.argmax())
        place = f"row {row + 1}" if cells.lines is None else f"line {cells.lines[row]}"
        raise ValueError(
            f"{place} has the weight {weights[row]:g}; give every value a finite weight of 0 or "
            "more, with 0 to leave it out"
        )
    return weights


def find_name(wanted: str, names: Sequence[str], kind: str) -> int:
    """An exact match, or else one that ignores letter case, spaces and underscores."""
    for normal in (str, folded):
        found = [n for n, name in enumerate(names) if normal(name) == normal(wanted)]
        if len(found) > 1:
            raise ValueError(f"{len(found)} {kind}s are called {wanted!r}; rename all but one")
        if found:
            return found[0]
    raise ValueError(f"it has no {kind} {wanted!r}; choose from {list(names)[:40]}")


def folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold()
