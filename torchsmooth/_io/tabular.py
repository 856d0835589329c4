"""Readers of tables: delimited text, Excel, Parquet and data frames."""

import collections
import contextlib
import csv
import datetime
import itertools
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsmooth._core.runtime import CPU
from torchsmooth._extras import require
from torchsmooth._inputs.frames import coded_cells, numbers
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.layout import frame_layout
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Labels
from torchsmooth._io.header import Row
from torchsmooth._io.limits import check_archive
from torchsmooth._io.options import Options
from torchsmooth._io.rows import read_table
from torchsmooth._io.text import open_text

_DELIMITERS = "\t;,|"  # the earlier wins a tie: a comma may also mark decimals
_SNIFFED_LINES = 200  # enough to outnumber any title above the table


def read_delimited(path: Path, options: Options) -> Labelled:
    with open_text(path, options.encoding, options.notes) as file:
        start = list(itertools.islice(file, _SNIFFED_LINES))
        start[:1] = [line.removeprefix("\ufeff") for line in start[:1]]
        declared = start[0].strip('"\r\n') if start else ""
        if len(declared) == 5 and declared.lower().startswith("sep="):  # as Excel writes it
            delimiter, start[0] = declared[4], "\n"
        else:
            delimiter = _delimiter(start)
        if delimiter == " ":
            _uncomment(start)
        return read_table(_rows(itertools.chain(start, file), delimiter), options, delimiter)


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    lines = map(str.strip, lines) if delimiter == " " else lines
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), 0
    try:
        for fields in reader:
            yield line + 1, fields
            line = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line + 1} cannot be split ({error}); check its quotes") from None


def _uncomment(lines: list[str]) -> None:
    """NumPy puts "# " before both titles and headers. Only a header has a word per column."""
    count = next((n for n, line in enumerate(lines) if not line.startswith("#")), 0)
    for n, line in enumerate(lines[:count]):
        is_header = n == count - 1 and len(line[1:].split()) == len(lines[count].split())
        lines[n] = line[1:] if is_header else "\n"


def _delimiter(lines: Sequence[str]) -> str:
    """The one that splits the most lines into the same number of fields."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows: list[Row] = []
        with contextlib.suppress(ValueError):  # the sample may end inside a quoted field
            rows.extend(_rows(lines, delimiter))
        widths = collections.Counter(len(fields) for _, fields in rows if len(fields) > 1)
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        return count, min(width, 3)

    best = max(_DELIMITERS, key=merit)
    return best if 2 * merit(best)[0] > merit(" ")[0] else " "


def read_excel(path: Path, options: Options) -> Labelled:
    check_archive(path, growth=3)
    if merged := _has_merged_cells(path):  # which openpyxl shows only if it loads all at once
        check_archive(path, growth=20)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which are not read
        openpyxl = require("openpyxl", "tables")
        book = openpyxl.load_workbook(file, read_only=not merged, data_only=True)
        for sheet in book.worksheets:
            _unmerge(sheet) if merged else sheet.reset_dimensions()  # some are stated wrongly
        sheets = [s for s in book.worksheets if any(map(any, s.iter_rows(values_only=True)))]
        names = [sheet.title for sheet in sheets]
        sheet = sheets[options.pick(names, names, "sheet")]
        cells = ([_cell_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))
        start = list(itertools.islice(cells, _SNIFFED_LINES))
        width = max(map(len, start))
        padded = (row + [""] * (width - len(row)) for row in itertools.chain(start, cells))
        return read_table(enumerate(padded, 1), options, ",")


def _has_merged_cells(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        return any(b"mergeCell " in archive.read(name) for name in sheets)


def _unmerge(sheet: Any) -> None:
    """Repeat a label that spans several rows, as pandas writes a MultiIndex, on each of them."""
    ranges, sheet.merged_cells = list(sheet.merged_cells), type(sheet.merged_cells)()
    for cells in (cells for cells in ranges if cells.min_col == cells.max_col):
        label = sheet.cell(cells.min_row, cells.min_col).value
        for row, column in list(cells.cells)[1:]:
            del sheet[sheet.cell(row, column).coordinate]
            sheet.cell(row, column, label)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


def read_parquet(path: Path, options: Options) -> Labelled:
    require("pandas", "tables")
    with require("pyarrow.parquet", "tables").ParquetFile(path) as file:
        wanted, header = None, file.schema_arrow.names
        if options.modes:
            modes, *others = options.columns(header, range(len(header)))
            wanted = [header[n] for n in (*modes, *others) if n is not None]
        needed = 48 * file.metadata.num_rows * len(wanted or header)
        check_memory(needed, CPU, "reading it", "name fewer columns with modes= (--modes)")
        return read_frame(file.read(wanted, use_pandas_metadata=True).to_pandas(), options)


def read_frame(frame: Any, options: Options) -> Labelled:
    """A pandas DataFrame. A named index counts as columns, and an unnamed one is left out."""
    if not len(frame):
        raise ValueError("it has no rows; give one row per cell")
    layout = options.layout or ("long" if options.names_columns else None)
    if (layout or frame_layout(frame, presumed="long").kind) != "long":
        if frame.dtypes.iloc[0].kind not in "biuf":
            frame = frame.set_index(frame.columns[0])
        values = numbers(frame.fillna(0) if options.absent == "zero" else frame, "a matrix")
        labels = Labels.of_modes([frame.index.name, frame.columns.name], frame.axes)
        return Labelled(values, labels, ("read as a matrix",))

    if frame.index.nlevels > 1 or frame.index.name not in (None, *frame.columns):
        frame = frame.reset_index()
    header = [str(name) for name in frame.columns]
    usable = [n for n, name in enumerate(header) if name and not name.startswith("Unnamed: ")]
    modes, value, weight = options.columns(header, usable)
    values = np.ones(len(frame))
    if value is not None:
        values = numbers(frame.iloc[:, value], f"the value column {header[value]!r}")
    columns = [frame.iloc[:, column] for column in modes]
    weights = None
    if weight is not None:
        weights = numbers(frame.iloc[:, weight], f"the weights column {header[weight]!r}")
    return options.table(coded_cells(columns, [header[n] for n in modes], values, weights))
