"""What the user said about a file, and what was assumed beyond that."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from torchsmooth._inputs.cells import Cells, assemble
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._io.fields import is_fraction
from torchsmooth._io.limits import check_order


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
    notes: list[str] = field(default_factory=list)

    @property
    def names_columns(self) -> bool:
        return self.modes is not None or self.value is not None or self.count

    def tensor(self, cells: Cells, absent: str = "missing") -> Labelled:
        """`absent` is the format's own meaning of a cell that is not listed."""
        absent = self.absent or ("zero" if self.count else absent)
        remedy = "combine repeats with repeated='sum' or 'mean' (--repeated), or name more modes"
        values = assemble(cells, absent, "sum" if self.count else self.repeated, remedy)
        return Labelled(values, cells.labels, (f"absent cells are {absent}", *self.notes))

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

    def columns(self, header: Sequence[str], usable: Sequence[int]) -> tuple[list[int], int | None]:
        """The columns of the modes and of the value: as named, or else the last is the value."""
        modes = [find_name(name, header, "column") for name in self.modes or ()]
        value = None if self.value is None else find_name(self.value, header, "column")
        rest = [column for column in usable if column not in modes and column != value]
        if value is None and not self.count:
            if not rest:
                raise ValueError(
                    "no column is left for the value; to count rows, use count=True (--count)"
                )
            value = rest.pop()
        modes = modes or rest
        if len({*modes, value}) <= len(modes):
            raise ValueError("a column is named twice in modes and value; name each once")
        if len(modes) < 2:
            raise ValueError(
                f"a tensor needs two or more mode columns, and the columns are {list(header)}; "
                "if rows are events with no value, use count=True (--count)"
            )
        check_order(len(modes), "name the mode columns with modes= (--modes), or use layout='wide'")
        return modes, value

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
