"""What the user said about a file, and what was assumed beyond that."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchsmooth._inputs.labelled import LIMITS_REFUSED, Decision, Labelled, from_cells
from torchsmooth._inputs.modes import Array
from torchsmooth._inputs.tables.cells import Cells
from torchsmooth._inputs.tables.fields import is_fraction, is_plain_number, is_value

_ROW_NUMBERS = ("index", "level0", "x", "#", "id")  # usual names of a column of row numbers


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
    header: bool | None = None
    missing: frozenset[str] = frozenset()  # more spellings of a missing value, in lower case
    size: int = 3  # vertices per group, for hyperedges
    variables: Sequence[str] = ()  # the value columns, where they are to become a last mode
    notes: list[str] = field(default_factory=list)
    decisions: dict[str, Decision] = field(default_factory=dict)  # by topic
    members: list[str] = field(default_factory=list)  # the names of all arrays in the file
    chosen: list[str] = field(default_factory=list)  # the members that were read

    def decide(self, topic: str, choice: str, reason: str) -> None:
        self.decisions[topic] = Decision(topic, choice, reason)

    def is_missing(self, text: str) -> bool:
        return text.lower() in self.missing

    def is_value(self, text: str) -> bool:
        return is_value(text) or self.is_missing(text)

    @property
    def codes(self) -> list[float]:
        """The numbers among `missing`."""
        return [float(text) for text in self.missing if is_plain_number(text)]

    def without_codes(self, values: Array) -> Array:
        if not self.codes:
            return values
        values = values.astype(np.promote_types(values.dtype, np.float32))
        return np.where(np.isin(values, np.array(self.codes, values.dtype)), np.nan, values)

    @property
    def names_columns(self) -> bool:
        return self.modes is not None or bool(self.values or self.count or self.weights)

    @property
    def values(self) -> Sequence[str]:
        """The value columns that were named."""
        return self.variables if self.value is None else [self.value]

    @property
    def may_review(self) -> bool:
        """Whether the layout may be guessed, because none of the user's options implies one."""
        return not (self.layout or self.names_columns or self.repeated)

    def tensor(self, cells: Cells, absent: str = "missing") -> Labelled:
        """Build a tensor from listed cells. `absent` is the format's default for the others."""
        absent = self.absent or ("zero" if self.count else absent)
        remedy = "combine repeats with repeated='sum' or 'mean' (--repeated), or name more modes"
        if not (self.names_columns or self.layout) and cells.labels.value_column is not None:
            remedy += "; if the rows are samples, use layout='matrix' (--layout)"
        cells = dataclasses.replace(cells, values=self.without_codes(cells.values))
        if self.weights is True:
            cells = dataclasses.replace(cells, weights=np.ones(len(cells.values)))
        elif cells.weights is not None:
            cells = dataclasses.replace(cells, weights=_checked_weights(cells))
        notes = (f"absent cells are {absent}", *self.notes)
        return from_cells(cells, absent, "sum" if self.count else self.repeated, remedy, notes)

    def matrix(self, table: Labelled) -> Labelled:
        """Apply `absent` to a matrix's empty cells, and make the numbers in `missing` NaN."""
        values = table.values
        if self.absent == "zero":
            if table._limits:
                raise ValueError(LIMITS_REFUSED)
            values = np.where(np.isnan(values), 0, values)
        return dataclasses.replace(table, values=self.without_codes(values))

    def table(self, cells: Cells, values: Sequence[str]) -> Labelled:
        """Build a tensor from a long table, whose value columns are named in `values`.

        Unless the user named the modes, a mode column that clearly holds no labels is an error.
        """
        if self.variables:
            return self.tensor(cells.with_variables(values))
        labelled = dataclasses.replace(cells.labels, value_column=next(iter(values), None))
        cells = dataclasses.replace(cells, labels=labelled)
        rows = len(cells.values)
        is_settled = self.modes or len(cells.shape) == 1
        for name, labels in zip(cells.labels.names, cells.labels.values, strict=True):
            if is_settled or labels is None or rows < 8 or len(labels) < 0.6 * rows:
                continue
            texts = [str(label) for label in labels[:1000]]
            counts_rows = len(labels) == rows and folded(name) in _ROW_NUMBERS
            if 2 * sum(map(is_fraction, texts)) > len(texts) or (
                counts_rows and len(cells.shape) > 2
            ):
                raise ValueError(
                    f"column {name!r} looks like values or row numbers, not like labels; name the "
                    "modes with modes= (--modes), or give a matrix just one column of row labels"
                )
        return self.tensor(cells)

    def pick(self, names: Sequence[str], described: Sequence[str], kind: str = "array") -> int:
        """Return the position of the array or sheet to read."""
        if self.name is not None:
            chosen = find_name(self.name, names, kind)
            self.decide(kind, described[chosen], "as named")
            return chosen
        if not names:
            raise ValueError(f"it holds no {kind} of numbers with two or more modes, and no series")
        if len(names) > 1:
            raise ValueError(
                f"it holds several {kind}s: {', '.join(described[:40])}; "
                "pick one with name= (--name)"
            )
        self.decide(kind, described[0], "no other could be meant")
        return 0


def _checked_weights(cells: Cells) -> Array:
    """Return the weights, checked to be finite and non-negative. A row with no value needs none."""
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
    """Return the position of an exact match, or else of one that ignores case and separators."""
    for normal in (str, folded):
        found = [n for n, name in enumerate(names) if normal(name) == normal(wanted)]
        if len(found) > 1:
            raise ValueError(f"{len(found)} {kind}s are called {wanted!r}; rename all but one")
        if found:
            return found[0]
    raise ValueError(f"it has no {kind} {wanted!r}; choose from {list(names)[:40]}")


def folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold()
