"""FROSTT and Tensor Toolbox text, which share the extension .tns."""

import glob
import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.modes import Array, Labels
from torchsmooth._inputs.tables.cells import Cells
from torchsmooth._io.limits import check_dense, check_order
from torchsmooth._io.options import Options
from torchsmooth._io.tables.text import open_text

Line = tuple[int, str]
NAMES_COMMENT = "# modes: "
_BATCH_LINES = 1 << 13  # lines parsed at once; a bad batch is searched line by line
_LARGEST_INDEX = 1 << 40  # Indices are parsed as float64, which holds these exactly.


def read_tns(path: Path, options: Options) -> Labelled:
    if isinstance(options.weights, str):
        raise ValueError("a .tns file has no named columns; put the weights in a table")
    with open_text(path, options.encoding, options.notes) as file:
        opening = file.readline()
        second = file.readline()
        texts = (
            line.partition("#")[0].strip() for line in itertools.chain([opening, second], file)
        )
        lines = ((number, text) for number, text in enumerate(texts, 1) if text)
        first = next(lines, None)
        if first is None:
            raise ValueError("it lists no cell; give the indices and the value, one cell a line")
        kind = first[1].lower()
        shape = None
        count = None
        if kind in ("tensor", "matrix", "sptensor"):
            order = _whole_numbers(next(lines, None), 1, "the order")[0]
            check_order(order, "merge some modes")
            shape = _whole_numbers(next(lines, None), order, f"{order} sizes")
            if kind != "sptensor":
                # MATLAB, unlike pyttb, ends the line of the order with a space.
                by_matlab = second.rstrip("\r\n").endswith(" ")
                return _read_dense(lines, shape, kind == "tensor", by_matlab, options)
            count = _whole_numbers(next(lines, None), 1, "the number of entries")[0]
        elif kind in ("ktensor", "ttensor"):
            raise ValueError(f"it holds a factorised {kind}; export the full tensor instead")
        else:
            order = len(first[1].split()) - 1
            lines = itertools.chain([first], lines)  # type: ignore[assignment]
            check_order(order, "give one cell a line")
        if order < 2:
            raise ValueError(f"line {first[0]} must begin a tensor with two or more modes")
        table, numbers = _read_numbers(lines, order + 1)

    if count is not None and count != len(table):
        raise ValueError(
            f"its header promises {count} entries and it has {len(table)}; copy it again"
        )
    indices = _indices(table[:, :-1], numbers, shape)
    sizes = shape or tuple(int(size) for size in indices.max(0) + 1)
    labels = _read_maps(path, sizes, shape is not None, _stated_names(opening, order), options)
    sizes = tuple(n if v is None else len(v) for n, v in zip(sizes, labels.values, strict=True))
    return options.tensor(Cells(indices, table[:, -1].copy(), sizes, labels, numbers), "zero")


def map_path(path: Path, mode: int) -> Path:
    """Return the path of the file that holds the labels of one mode of a .tns file."""
    return path.with_name(f"{_stem(path)}.mode-{mode + 1}.map")


def _stem(path: Path) -> str:
    return re.sub(r"\.tns(\.gz)?$", "", path.name, flags=re.IGNORECASE)


def _whole_numbers(line: Line | None, count: int, what: str) -> tuple[int, ...]:
    if line is None:
        raise ValueError(f"it ends where its header should give {what}; copy it again")
    fields = line[1].split()
    if len(fields) != count or not all(re.fullmatch("[0-9]{1,18}", field) for field in fields):
        raise ValueError(f"line {line[0]} should give {what}, not {line[1][:40]!r}")
    return tuple(map(int, fields))


def _read_dense(
    lines: Iterator[Line],
    shape: tuple[int, ...],
    is_tensor: bool,
    by_matlab: bool,
    options: Options,
) -> Labelled:
    check_dense(shape)
    start = list(itertools.islice(lines, 1))
    has_rows = any(len(text.split()) == shape[-1] > 1 for _, text in start)
    by_column = is_tensor or (by_matlab and not has_rows)
    if not is_tensor:
        reason = (
            "each line is a row" if has_rows else f"as {'MATLAB' if by_matlab else 'pyttb'} writes"
        )
        options.decide("layout", f"values by {'column' if by_column else 'row'}", reason)
    fields = ((n, field) for n, text in itertools.chain(start, lines) for field in text.split())
    values = options.without_codes(_read_numbers(fields, 1)[0])
    if values.size != math.prod(shape):
        raise ValueError(
            f"its header promises {math.prod(shape)} values and it has {values.size}; copy it again"
        )
    array = values.reshape(shape[::-1]).T if by_column else values.reshape(shape)
    return Labelled(array, Labels.plain(len(shape)))


def _read_numbers(lines: Iterable[Line], width: int) -> tuple[Array, Array]:
    """Return a row of `width` numbers per line, and the line numbers."""
    tables = [np.empty((0, width))]
    numbers = [np.empty(0, np.int64)]
    remaining = iter(lines)
    while batch := list(itertools.islice(remaining, _BATCH_LINES)):
        if (table := _parsed([text for _, text in batch], width)) is None:
            number, text = next(line for line in batch if _parsed([line[1]], width) is None)
            due = f"{width - 1} indices and a finite value" if width > 1 else "finite numbers"
            raise ValueError(f"line {number} should hold {due}, not {text[:40]!r}; correct it")
        tables.append(table)
        numbers.append(np.array([number for number, _ in batch]))
    return np.concatenate(tables), np.concatenate(numbers)


def _parsed(texts: Sequence[str], width: int) -> Array | None:
    try:
        table = np.loadtxt(texts, ndmin=2, comments=None)
    except ValueError:
        return None
    return table if table.shape == (len(texts), width) and not np.isinf(table).any() else None


def _indices(columns: Array, numbers: Array, shape: Sequence[int] | None) -> Array:
    valid = (columns >= 1) & (columns <= (shape or _LARGEST_INDEX)) & (columns == columns.round())
    if not valid.all():
        row, mode = np.argwhere(~valid)[0]
        raise ValueError(
            f"line {numbers[row]} has the index {columns[row, mode]:g}; indices in this format "
            f"are whole numbers from 1 to {shape[mode] if shape else _LARGEST_INDEX}"
        )
    return columns.astype(np.int64) - 1


def _stated_names(opening: str, order: int) -> list[str | None]:
    try:
        names = json.loads(opening.removeprefix(NAMES_COMMENT))
    except (ValueError, RecursionError):
        names = None
    return names if isinstance(names, list) and len(names) == order else [None] * order


def _read_maps(
    path: Path, sizes: Sequence[int], exact: bool, names: list[str | None], options: Options
) -> Labels:
    """Read labels from `NAME.mode-1.map`, or else FROSTT's `mode-1-WHAT.map`, beside the file."""
    labels: list[list[str] | None] = [None] * len(sizes)
    for mode, size in enumerate(sizes):
        pattern = f"mode-{mode + 1}[-.]*"
        own = path.parent.glob(f"{glob.escape(_stem(path))}[-._]{pattern}")
        found = [p for p in sorted(own) or path.parent.glob(pattern) if ".map" in p.suffixes[-2:]]
        if len(found) != 1:
            continue
        try:
            with open_text(found[0], options.encoding, options.notes) as file:
                lines = [line.rstrip("\r\n") for line in file]
        except ValueError as error:
            raise ValueError(f"in its labels {found[0].name}, {error}") from None
        while len(lines) > size and not lines[-1]:
            lines.pop()
        if len(lines) < size or (exact and len(lines) > size):
            options.notes.append(
                f"{found[0].name} was not used: it has {len(lines)} labels, not {size}"
            )
            continue
        options.notes.append(f"the labels of mode {mode + 1} are from {found[0].name}")
        described = re.search(r"mode-\d+-(.+)\.map", found[0].name)
        labels[mode] = lines
        names[mode] = names[mode] or (described[1] if described else None)
    return Labels.of_modes(names, labels)
