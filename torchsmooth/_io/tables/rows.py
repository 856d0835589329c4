"""Read a long or a wide table from rows of text."""

import collections
import contextlib
import dataclasses
import itertools
import operator
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.modes import Array, Labels, natural_order, positions_in
from torchsmooth._inputs.tables.categories import Categories, Context, with_row_labels
from torchsmooth._inputs.tables.cells import Cells
from torchsmooth._inputs.tables.fields import NumberReader, as_label
from torchsmooth._inputs.times.dates import clock_change
from torchsmooth._io.options import Options, folded
from torchsmooth._io.tables.body import step_numbers
from torchsmooth._io.tables.bulk import Parsed
from torchsmooth._io.tables.header import Row
from torchsmooth._io.tables.plan import Plan, plan_table

_BATCH_FIELDS = 1 << 14  # Batches this small cause little work for the garbage collector.
# The layout is judged by this much of the table: enough for labels to repeat.
_SAMPLE_ROWS = 2000
_SAMPLE_FIELDS = 1 << 18
Shortcut = Callable[[str, Plan, list[str], Options], Parsed | None]


class Form(NamedTuple):
    """How a file was read, which `--fill` needs to know."""

    options: Options
    plan: Plan | None = None  # for a text file or a workbook


def read_table(
    all_rows: Iterable[Row], options: Options, delimiter: str, shortcut: Shortcut | None = None
) -> Labelled:
    rest = iter(all_rows)
    start = []
    sample = []
    fields = 0
    for row in rest:
        start.append(row)
        if "".join(row[1]).strip():
            sample.append(row)
            fields += len(row[1])
        if len(sample) >= _SAMPLE_ROWS or (fields > _SAMPLE_FIELDS and len(sample) > 20):
            break
    if len(sample) < 2:
        raise ValueError("it has no rows of data; give a header and one row per cell")
    plan = plan_table(sample, options)
    body = list(plan.body.rows(sample, dataclasses.replace(options, notes=[]), []))
    if not body:
        raise ValueError("it has no rows below its header; give one row per cell")
    numbers = partial(NumberReader, options.decimal, delimiter, options.missing)
    table = _by_shortcut(shortcut, body, plan, numbers(), options) if shortcut else None
    if table is None:
        blank_lines: list[int] = []
        batches = _batches(plan.body.rows(itertools.chain(start, rest), options, blank_lines), plan)
        if plan.columns:
            table = _read_long(batches, plan, numbers(), options)
        else:
            table = _read_wide(batches, plan, numbers(), options, blank_lines)
    for mode, labels in zip(table.modes, table.labels, strict=True):
        if len(labels) and folded(str(labels[-1])) in ("total", "grandtotal"):
            note = f"{labels[-1]!r} in {mode!r} was read as data; remove it if it is a sum"
            table = dataclasses.replace(table, notes=(*table.notes, note))
        if twins := _near_duplicates(labels):
            note = f"{twins[0]!r} and {twins[1]!r} in {mode!r} were read as two labels"
            table = dataclasses.replace(table, notes=(*table.notes, note))
    return dataclasses.replace(table, _form=Form(options, plan))


def _near_duplicates(labels: Array) -> tuple[str, str] | None:
    """Return two labels that differ only in case, width or a final full stop, as typos do."""
    seen: dict[str, str] = {}
    for label in map(str, labels[:_SAMPLE_ROWS]):
        key = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if len(key) > 2 and seen.setdefault(key, label) != label:
            return seen[key], label
    return None


Batch = tuple[Sequence[int], Sequence[list[str]]]


def _batches(rows: Iterator[Row], plan: Plan) -> Iterator[Batch]:
    needed = plan.used[-1] + 1
    width = len(plan.header)
    while batch := list(itertools.islice(rows, max(1, _BATCH_FIELDS // width))):
        for line, fields in batch:
            if len(fields) != needed and (len(fields) < needed or "".join(fields[needed:]).strip()):
                raise ValueError(
                    f"line {line} has {len(fields)} fields where the table has {needed}; "
                    "remove or correct it, and quote any field that holds the delimiter"
                )
        yield [row[0] for row in batch], [row[1] for row in batch]


def _by_shortcut(
    shortcut: Shortcut, body: Sequence[Row], plan: Plan, numbers: NumberReader, options: Options
) -> Labelled | None:
    """Try the fast parser.

    Return None if the table is unusual or faulty, so that the ordinary reader takes over and can
    name the line.
    """
    with contextlib.suppress(ValueError):
        for lines, rows in _batches(iter(body), plan) if plan.columns else ():
            _read_numbers(rows, lines, plan, numbers)
        if (mark := numbers.settled_mark()) and (
            parsed := shortcut(mark, plan, body[0][1], options)
        ):
            return _long_table(
                *parsed, None, plan, dataclasses.replace(options, notes=[*options.notes])
            )
    return None


def _read_numbers(
    rows: Sequence[list[str]], lines: Sequence[int], plan: Plan, numbers: NumberReader
) -> list[Array]:
    """Return the values and the weights, or as many of the two as the table has."""
    assert plan.columns is not None
    _, values, weight = plan.columns
    found = [_read_values(rows, lines, values, numbers)] if values else []
    return found if weight is None else [*found, numbers.read([row[weight] for row in rows], lines)]


def _read_values(
    rows: Sequence[list[str]], lines: Sequence[int], columns: Sequence[int], numbers: NumberReader
) -> Array:
    texts = [fields[column] for fields in rows for column in columns]
    return numbers.read_with_limits(texts, [line for line in lines for _ in columns])


def _read_long(
    batches: Iterator[Batch], plan: Plan, numbers: NumberReader, options: Options
) -> Labelled:
    assert plan.columns is not None
    modes = plan.columns.modes
    coders: list[dict[str, int]] = [
        collections.defaultdict(itertools.count().__next__) for _ in modes
    ]
    code_parts = []
    number_parts = []
    line_parts = []
    for lines, rows in batches:
        codes = np.empty((len(rows), len(modes)), np.int64)
        for mode, (column, coder) in enumerate(zip(modes, coders, strict=True)):
            codes[:, mode] = list(map(coder.__getitem__, map(operator.itemgetter(column), rows)))
        code_parts.append(codes)
        line_parts.append(np.array(lines))
        number_parts.append(_read_numbers(rows, lines, plan, numbers))
    numbers.finish()
    indices = np.concatenate(code_parts)
    all_lines = np.concatenate(line_parts)
    del code_parts
    columns = [np.concatenate(parts) for parts in zip(*number_parts, strict=True)]
    return _long_table(
        indices, [*map(list, coders)], columns, all_lines, plan, options, numbers.limits
    )


def _long_table(
    indices: Array,
    fields: list[list[str]],
    numbers: list[Array],
    lines: Array | None,
    plan: Plan,
    options: Options,
    limits: Array | None = None,
) -> Labelled:
    assert plan.columns is not None
    modes, valued, weight = plan.columns
    names = Labels.of_modes([plan.header[column] for column in modes], [None] * len(modes)).names
    labels = [
        _tidy(texts, indices[:, mode], lines, names[mode], options)
        for mode, texts in enumerate(fields)
    ]
    values = numbers[0] if valued else np.ones(len(indices))
    weights = None if weight is None else numbers[-1]
    named = Labels.of_modes(names, labels).with_doubts()
    cells = Cells(indices, values, tuple(map(len, labels)), named, lines, weights, limits)
    return options.table(cells, [plan.header[column] for column in valued])


def _tidy(
    fields: list[str], codes: Array, lines: Array | None, name: str, options: Options
) -> list[str]:
    """Return a mode's labels, trimmed and naturally sorted, and renumber `codes` in place."""
    texts = [as_label(field) for field in fields]
    if "" in texts and lines is not None:
        line = lines[(codes == texts.index("")).argmax()]
        raise ValueError(
            f"line {line} has no label in column {name!r}; give every row its labels. If that "
            "column holds values, put all values in one column, or leave it out of modes (--modes)"
        )
    distinct = list(dict.fromkeys(texts))
    if len(distinct) < len(texts):
        options.notes.append(
            f"labels of {name!r} that differ only in spaces or in Unicode form were joined"
        )
    labels = [distinct[position] for position in natural_order(distinct)]
    if labels != texts:
        codes[:] = positions_in(labels, texts)[codes]
    return labels


def _read_wide(
    batches: Iterator[Batch],
    plan: Plan,
    numbers: NumberReader,
    options: Options,
    blank_lines: list[int],
) -> Labelled:
    assert plan.roles is not None
    labelling, columns = plan.roles
    parts = []
    seen = dict[str, int]()
    all_lines = list[int]()
    others = {column: list[str]() for column in (*plan.carried, *plan.codes)}
    for lines, rows in batches:
        parts.append(_read_values(rows, lines, columns, numbers))
        all_lines += lines
        for column, texts in others.items():
            texts += [sys.intern(fields[column]) for fields in rows]
        for line, fields in () if labelling is None else zip(lines, rows, strict=True):
            label = as_label(fields[labelling or 0])
            if seen.setdefault(label, line) != line:
                remedy = "; give each row its own, or use layout='long' or 'matrix' (--layout)"
                raise ValueError(
                    f"lines {seen[label]} and {line} have the same label {label!r}"
                    f"{clock_change(label) or remedy}"
                )
    numbers.finish()
    values = np.concatenate(parts).reshape(-1, max(1, len(columns)))
    header = [plan.header[column] for column in columns]
    if empty := [header[n] or str(n + 1) for n in np.isnan(values).all(0).nonzero()[0][:5]]:
        options.notes.append(f"columns with no value to go by: {', '.join(empty)}")
    name = "" if labelling is None else plan.header[labelling]
    steps = step_numbers(all_lines, blank_lines)
    row_labels = seen or (steps if steps[-1] >= len(steps) else None)
    labels = Labels.of_modes(
        [name or "row", "column"], [row_labels, header if any(header) else None]
    )
    context: Context = {
        plan.name(n): Categories.of_fields(x, options.missing) for n, x in others.items()
    }
    if name:
        context = with_row_labels(context, name, labels.values[0])
    note = f"read as a matrix, in which empty cells are {options.absent or 'missing'}"
    table = Labelled(values, labels, (note, *options.notes), _context=context)
    return options.matrix(table._with_limits(numbers.limits))
