"""Read a long or a wide table from rows of text."""

import collections
import dataclasses
import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from torchsmooth._inputs.cells import Cells
from torchsmooth._inputs.fields import NumberReader, unguarded
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.modes import Array, Labels, natural_order
from torchsmooth._io.header import Layout, Row, find_layout
from torchsmooth._io.options import Options, folded

_BATCH_FIELDS = 1 << 14  # small enough to stay out of the garbage collector's way
# The layout is judged by this much of the table: enough for labels to repeat.
_SAMPLE_ROWS, _SAMPLE_FIELDS = 2000, 1 << 18


def read_table(all_rows: Iterable[Row], options: Options, delimiter: str) -> Labelled:
    rows = (row for row in all_rows if "".join(row[1]).strip())
    sample, fields = [], 0
    for row in rows:
        sample.append(row)
        fields += len(row[1])
        if len(sample) >= _SAMPLE_ROWS or (fields > _SAMPLE_FIELDS and len(sample) > 20):
            break
    if len(sample) < 2:
        raise ValueError("it has no rows of data; give a header and one row per cell")
    layout = find_layout(sample, options)
    if skipped := [line for line, _ in sample if line < layout.first_line][:-1]:
        options.notes.append(f"the text above the table, to line {skipped[-1]}, was skipped")
    body = [row for row in sample if row[0] >= layout.first_line]
    if not body:
        raise ValueError("it has no rows below its header; give one row per cell")
    numbers = NumberReader(options.decimal, delimiter)
    batches = _batches(itertools.chain(body, rows), layout)
    table = (_read_wide if layout.wide else _read_long)(batches, layout, numbers, options)
    for mode, labels in zip(table.modes, table.labels, strict=True):
        if len(labels) and folded(str(labels[-1])) in ("total", "grandtotal"):
            note = f"{labels[-1]!r} in {mode!r} was read as data; remove it if it is a sum"
            table = dataclasses.replace(table, notes=(*table.notes, note))
    return table


Batch = tuple[Sequence[int], Sequence[list[str]]]


def _batches(rows: Iterator[Row], layout: Layout) -> Iterator[Batch]:
    needed, width = layout.used[-1] + 1, len(layout.header)
    while batch := list(itertools.islice(rows, max(1, _BATCH_FIELDS // width))):
        for line, fields in batch:
            if len(fields) != needed and (len(fields) < needed or "".join(fields[needed:]).strip()):
                raise ValueError(
                    f"line {line} has {len(fields)} fields where the table has {needed}; "
                    "remove or correct it, and quote any field that holds the delimiter"
                )
        yield [row[0] for row in batch], [row[1] for row in batch]


def _read_long(
    batches: Iterator[Batch], layout: Layout, numbers: NumberReader, options: Options
) -> Labelled:
    modes, value, weight = options.columns(layout.header, layout.used)
    coders: list[dict[str, int]] = [
        collections.defaultdict(itertools.count().__next__) for _ in modes
    ]
    code_parts, value_parts, weight_parts, line_parts = [], [], [], []
    for lines, rows in batches:
        codes = np.empty((len(rows), len(modes)), np.int64)
        for mode, (column, coder) in enumerate(zip(modes, coders, strict=True)):
            codes[:, mode] = list(map(coder.__getitem__, map(operator.itemgetter(column), rows)))
        code_parts.append(codes)
        line_parts.append(np.array(lines))
        if value is not None:
            value_parts.append(numbers.read([fields[value] for fields in rows], lines))
        if weight is not None:
            weight_parts.append(numbers.read([fields[weight] for fields in rows], lines))
    numbers.finish()
    indices, all_lines = np.concatenate(code_parts), np.concatenate(line_parts)
    del code_parts
    names = Labels.of_modes([layout.header[column] for column in modes], [None] * len(modes)).names
    labels = [
        _tidy(list(coder), indices[:, mode], all_lines, names[mode], options)
        for mode, coder in enumerate(coders)
    ]
    values = np.ones(len(indices)) if value is None else np.concatenate(value_parts)
    shape = tuple(map(len, labels))
    weights = None if weight is None else np.concatenate(weight_parts)
    named = Labels.of_modes(names, labels)
    return options.table(Cells(indices, values, shape, named, all_lines, weights))


def _tidy(fields: list[str], codes: Array, lines: Array, name: str, options: Options) -> list[str]:
    """A mode's labels, trimmed and in their natural order. Renumbers `codes` to match."""
    texts = [unguarded(field.strip()) for field in fields]
    if "" in texts:
        line = lines[(codes == texts.index("")).argmax()]
        raise ValueError(f"line {line} has no label in column {name!r}; give every row its labels")
    distinct = list(dict.fromkeys(texts))
    if len(distinct) < len(texts):
        options.notes.append(f"labels of {name!r} that differ only in outer spaces were joined")
    labels = [distinct[position] for position in natural_order(distinct)]
    index = {label: position for position, label in enumerate(labels)}
    codes[:] = np.array([index[text] for text in texts])[codes]
    return labels


def _read_wide(
    batches: Iterator[Batch], layout: Layout, numbers: NumberReader, options: Options
) -> Labelled:
    columns = layout.used[layout.labelled_rows :]
    parts, seen = [], dict[str, int]()
    for lines, rows in batches:
        texts = [fields[column] for fields in rows for column in columns]
        parts.append(numbers.read(texts, [line for line in lines for _ in columns]))
        for line, fields in zip(lines, rows, strict=True) if layout.labelled_rows else ():
            label = unguarded(fields[layout.used[0]].strip())
            if seen.setdefault(label, line) != line:
                raise ValueError(
                    f"lines {seen[label]} and {line} have the same label {label!r}; give each row "
                    "its own, or use layout='long' or 'matrix' (--layout)"
                )
    numbers.finish()
    values = np.concatenate(parts).reshape(-1, max(1, len(columns)))
    if options.absent == "zero":
        values[np.isnan(values)] = 0
    header = [layout.header[column] for column in columns]
    name = layout.header[layout.used[0]] if layout.labelled_rows else ""
    labels = Labels.of_modes(
        [name or "row", "column"], [seen or None, header if any(header) else None]
    )
    note = f"read as a matrix, in which empty cells are {options.absent or 'missing'}"
    return Labelled(values, labels, (note, *options.notes))
