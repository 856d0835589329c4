"""Readers of tables: delimited text, Excel, Parquet and data frames."""

import contextlib
import dataclasses
import datetime
import itertools
import warnings
import zipfile
from collections.abc import Generator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchsmooth._core.runtime import CPU
from torchsmooth._extras import require
from torchsmooth._inputs.frames import (
    as_labelled,
    coded_cells,
    frame_matrix,
    frame_roles,
    measurements,
    numbers,
)
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.tables.layout import Verdict, frame_layout
from torchsmooth._inputs.tables.variables import SAMPLE_ROWS, frame_columns
from torchsmooth._io.limits import check_archive
from torchsmooth._io.options import Options
from torchsmooth._io.tables.bulk import parse_in_bulk
from torchsmooth._io.tables.columns import columns_from_verdict, find_columns, review_layout
from torchsmooth._io.tables.header import Row
from torchsmooth._io.tables.plan import SNIFFED_LINES, split_lines
from torchsmooth._io.tables.rows import read_table
from torchsmooth._io.tables.text import open_text


def read_delimited(path: Path, options: Options) -> Labelled:
    with open_text(path, options.encoding, options.notes) as file:
        reason = "as asked" if options.encoding else "all of the file is valid in it"
        options.decide("encoding", file.encoding.removesuffix("-sig"), reason)
        rows, delimiter = split_lines(file, options)
        shortcut = partial(parse_in_bulk, path, file.encoding, delimiter)
        return read_table(rows, options, delimiter, shortcut)


def read_excel(path: Path, options: Options) -> Labelled:
    with contextlib.closing(excel_rows(path, options)) as rows:
        return read_table(rows, options, ",")


def excel_rows(path: Path, options: Options) -> Generator[Row, None, None]:
    check_archive(path, growth=3)
    if merged := _has_merged_cells(path):
        # openpyxl shows merged cells only if it loads the whole workbook.
        check_archive(path, growth=20)
    with warnings.catch_warnings(), path.open("rb") as file:
        # The warnings concern styles, which are not read.
        warnings.filterwarnings("ignore", module="openpyxl")
        openpyxl = require("openpyxl", "tables")
        book = openpyxl.load_workbook(file, read_only=not merged, data_only=True)
        for sheet in book.worksheets:
            # Some sheets state their dimensions wrongly.
            _unmerge(sheet) if merged else sheet.reset_dimensions()
        sheets = [s for s in book.worksheets if any(map(any, s.iter_rows(values_only=True)))]
        names = [sheet.title for sheet in sheets]
        sheet = sheets[options.pick(names, names, "sheet")]
        cells = ([_cell_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))
        start = list(itertools.islice(cells, SNIFFED_LINES))
        width = max(map(len, start))
        padded = (row + [""] * (width - len(row)) for row in itertools.chain(start, cells))
        yield from enumerate(padded, 1)


def _has_merged_cells(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        return any(b"mergeCell " in archive.read(name) for name in sheets)


def _unmerge(sheet: Any) -> None:
    """Repeat a label that spans several rows, as pandas writes a MultiIndex, on each of them."""
    ranges = list(sheet.merged_cells)
    sheet.merged_cells = type(sheet.merged_cells)()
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
        wanted = None
        header = file.schema_arrow.names
        asked = [*(options.modes or ()), *options.values, options.weights]
        if options.modes and not any(str(name).isdecimal() for name in asked):
            modes, values, weight = find_columns(header, range(len(header)), {}, options)
            wanted = [header[n] for n in (*modes, *values, weight) if n is not None]
        needed = 48 * file.metadata.num_rows * len(wanted or header)
        check_memory(needed, CPU, "reading it", "name fewer columns with modes= (--modes)")
        table = with_plain_types(file.read(wanted, use_pandas_metadata=True))
        return read_frame(table.to_pandas(), options)


def with_plain_types(table: Any) -> Any:
    """Cast the types that polars writes, and that pyarrow cannot always convert or take from."""
    arrow = require("pyarrow", "tables")

    def plain(kind: Any) -> Any:
        if arrow.types.is_dictionary(kind):
            return arrow.dictionary(arrow.int64(), plain(kind.value_type), kind.ordered)
        return arrow.large_string() if str(kind) == "string_view" else kind

    fields = [field.with_type(plain(field.type)) for field in table.schema]
    return table.cast(arrow.schema(fields, table.schema.metadata))


def with_missing_as_nan(frame: Any, options: Options) -> Any:
    """Convert to numbers the text columns that hold only numbers and words in `missing`."""
    frame = frame.copy(deep=False)
    for n, dtype in enumerate(frame.dtypes if options.missing else ()):
        if dtype.kind == "O":
            column = frame.iloc[:, n]
            with contextlib.suppress(TypeError):
                is_missing = column.astype(str).str.strip().str.lower().isin(options.missing)
                values, limits = measurements(column.mask(is_missing), "it")
                frame.isetitem(n, values if limits is None else column.mask(is_missing))
    return frame


def read_frame(frame: Any, options: Options) -> Labelled:
    """Read a pandas DataFrame. A named index counts as columns, and an unnamed one is left out."""
    if not len(frame):
        raise ValueError("it has no rows; give one row per cell")
    if options.header is False:
        raise ValueError("its columns always have names; leave out header")
    layout = options.layout or ("long" if options.names_columns else None)
    start = with_missing_as_nan(frame[:SAMPLE_ROWS], options)
    verdict = Verdict(layout, "as asked") if layout else frame_layout(start, "long")
    is_series = frame.shape[1] == 1 and not options.count
    is_indexed = frame.index.nlevels > 1 or frame.index.name not in (None, *frame.columns)
    if options.may_review and verdict.kind in ("long", None):
        start = start.reset_index() if is_series or is_indexed else start
        if columns := [c for c in frame_columns(start) if _is_usable(c.name)]:
            verdict = review_layout(verdict, columns)
    if verdict.kind in ("samples", None) and frame.index.nlevels > 1 and frame.index.is_unique:
        options.decide("layout", "a row of variables per index", "its index has several levels")
        tensor = as_labelled(with_missing_as_nan(frame, options))
        assert tensor is not None
        return options.matrix(tensor) if isinstance(tensor.values, np.ndarray) else tensor
    if verdict.kind is None:
        raise ValueError(
            f"it could list one cell per row or be a matrix, as {verdict.reason}; say which with "
            "layout='long' or 'matrix' (--layout)"
        )
    choice = "one cell a row" if verdict.kind == "long" else "a matrix"
    options.decide("layout", choice, verdict.reason)
    if verdict.kind != "long":
        return _read_matrix(with_missing_as_nan(frame, options), verdict, options)

    return _read_long(frame.reset_index() if is_series or is_indexed else frame, verdict, options)


def _read_long(frame: Any, verdict: Verdict, options: Options) -> Labelled:
    header = [str(name) for name in frame.columns]
    usable = [n for n, name in enumerate(header) if _is_usable(name)]
    if verdict.value is not None:
        modes, valued, weight = columns_from_verdict(header, usable, verdict, options)
    else:
        sample = {n: [*map(str, frame.iloc[:SAMPLE_ROWS, n])] for n in usable}
        modes, valued, weight = find_columns(header, usable, sample, options)
    names = [header[n] for n in valued]
    values = np.ones(len(frame))
    limits = None
    if valued:
        subject = f"the value column {', '.join(map(repr, names))}"
        values, limits = measurements(with_missing_as_nan(frame.iloc[:, valued], options), subject)
    columns = [frame.iloc[:, column] for column in modes]
    weights = None
    if weight is not None:
        weights = numbers(frame.iloc[:, weight], f"the weights column {header[weight]!r}")
    cells = coded_cells(columns, [header[n] for n in modes], values.ravel(), weights)
    return options.table(dataclasses.replace(cells, limits=limits), names)


def _is_usable(name: str) -> bool:
    return bool(name) and not name.startswith("Unnamed: ")


def _read_matrix(frame: Any, verdict: Verdict, options: Options) -> Labelled:
    roles = frame_roles(frame)
    if verdict.kind == "wide" and roles.label is None and frame.dtypes.iloc[0].kind not in "biuf":
        roles = roles._replace(label=0, values=[n for n in roles.values if n])
    matrix = frame_matrix(frame, roles, "a matrix")
    return options.matrix(dataclasses.replace(matrix, notes=("read as a matrix", *matrix.notes)))
