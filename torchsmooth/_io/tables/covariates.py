"""Read a table of covariates, which has a header and the labels in its first column."""

from pathlib import Path
from typing import Any

from torchsmooth._extras import require
from torchsmooth._inputs.covariates import Table
from torchsmooth._inputs.modes import label_array
from torchsmooth._inputs.tables.fields import (
    MISSING_WORDS,
    NumberReader,
    as_label,
    is_value,
)
from torchsmooth._io.atomic import file_kind
from torchsmooth._io.options import Options
from torchsmooth._io.tables.header import Row, first_row, is_row_names_header
from torchsmooth._io.tables.plan import SNIFFED_LINES, split_lines
from torchsmooth._io.tables.tabular import excel_rows
from torchsmooth._io.tables.text import open_text

_KINDS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".xlsx", ".parquet")


def read_covariates(path: Path, options: Options) -> Any:
    """Return the table in the form that `covariates=` takes for one mode."""
    kind = file_kind(path, _KINDS)
    try:
        if kind == ".parquet":
            frame = require("pandas", "tables").read_parquet(path)
            is_indexed = frame.index.name is not None or frame.index.dtype.kind not in "iu"
            return frame if is_indexed else frame.set_index(frame.columns[0])
        if kind == ".xlsx":
            return _table(list(excel_rows(path, options)), ",", options)
        with open_text(path, options.encoding, options.notes) as file:
            rows, delimiter = split_lines(file, options)
            return _table(list(rows), delimiter, options)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _table(rows: list[Row], delimiter: str, options: Options) -> Table:
    rows = [(n, [as_label(x) for x in row]) for n, row in rows if "".join(row).strip()]
    if len(rows) < 2:
        raise ValueError("it has no rows of data; give a header and one row per label")
    (_, header), *body = rows[first_row(rows[:SNIFFED_LINES], options) :]
    if body and is_row_names_header(header, body[0][1], len(body[0][1])):
        header = ["", *header]
    for line, fields in body:
        if len(fields) < len(header) or any(fields[len(header) :]):
            raise ValueError(
                f"line {line} has {len(fields)} fields where the header has {len(header)}; "
                "correct it, and quote any field that holds the delimiter"
            )
    columns = [[fields[n] for _, fields in body] for n in range(len(header))]
    used = [n for n, column in enumerate(columns) if header[n] or any(column)]
    counts = ([str(n + first) for n in range(len(body))] for first in (0, 1))
    if len(used) > 2 and not header[used[0]] and columns[used[0]] in counts:
        is_text = not all(map(is_value, columns[used[1]]))
        if is_text and len(set(columns[used[1]])) == len(body):
            # The labels follow the row numbers that pandas or R wrote.
            used = used[1:]
    numbers = NumberReader(options.decimal, delimiter, options.missing)
    lines = [line for line, _ in body]
    absent = {*MISSING_WORDS, *options.missing}
    read = []
    for n in used[1:]:
        texts = ["" if text.lower() in absent else text for text in columns[n]]
        read.append(numbers.read(texts, lines) if all(map(is_value, texts)) else label_array(texts))
    numbers.finish()
    return Table(read, [header[n] for n in used[1:]], label_array(columns[used[0]]))
