"""Copy a workbook with the gaps of one sheet filled.

Only those cells' XML changes. Saving with openpyxl would lose charts, and formulas' stored values.
"""

import contextlib
import posixpath
import re
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from torchsmooth._extras import require
from torchsmooth._io.atomic import replacing
from torchsmooth._io.tables.rows import Form
from torchsmooth._io.tables.tabular import excel_rows
from torchsmooth._result.filling.fields import Filling, filling
from torchsmooth._result.filling.gaps import Request
from torchsmooth._result.fit import Fit
from torchsmooth._warnings import warn

Value = str | float | bool
_PREFIX = r"(?:\w+:)?"
_ROW, _CELL = (
    re.compile(rf"<({_PREFIX}){tag}(\s[^>]*?)??(?:/>|>(.*?)</\1{tag}>)", re.DOTALL)
    for tag in ("row", "c")
)
_FORMULA = re.compile(rf"<{_PREFIX}f[\s/>]")
_STORED_RESULT = re.compile(rf"</{_PREFIX}f>\s*<{_PREFIX}v>[^<]".encode())
# This matches merged cells, and the cells that an array formula spills into.
_RANGE = re.compile(rf"<{_PREFIX}(?:mergeCell|f(?=[^>]*\bt=.array))\s[^>]*?\bref=.([A-Z0-9:]+)")
_SHEET_DATA = re.compile(rf"<({_PREFIX})sheetData>(.*)</\1sheetData>", re.DOTALL)


def fill_workbook(fit: Fit, source: Path, target: Path, form: Form, request: Request) -> None:
    assert form.plan is not None
    with contextlib.closing(excel_rows(source, form.options)) as reader:
        rows = list(reader)
    with zipfile.ZipFile(source) as book:
        book_part, sheet_part = _parts(book, form.options.decisions["sheet"].choice)
        xml = book.read(sheet_part).decode()
        found = filling(fit, rows, form, ",", request, set(_locked(xml)))
        new = {line: _values(fields, found) for line, fields in found.fields.items()}
        width = max(len(fields) for _, fields in rows)
        for place, (column, name) in enumerate(found.marks.items() if request.mark else (), width):
            for line in found.lines:
                new.setdefault(line, {})[place] = column in found.fields.get(line, ())
            if form.plan.header_line:
                new.setdefault(form.plan.header_line, {})[place] = name
        changed = {sheet_part: _patched(xml, new), book_part: _recalculating(book.read(book_part))}
        with replacing(target) as path, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as copy:
            for name in book.namelist():
                with book.open(name) as old, copy.open(name, "w") as part:
                    part.write(changed[name]) if name in changed else shutil.copyfileobj(old, part)
        sheets = (name for name in book.namelist() if "worksheets/" in name)
        if new and any(_STORED_RESULT.search(book.read(name)) for name in sheets):
            warn(
                f"the formulas in {target} hold their results from before the fill; Excel "
                "recalculates them on opening, and LibreOffice on Ctrl+Shift+F9",
                UserWarning,
            )


def _parts(book: zipfile.ZipFile, title: str) -> tuple[str, str]:
    """Return the names in the archive of the workbook and of the sheet with this title."""

    def related(part: str, key: str, wanted: str) -> str:
        folder, name = posixpath.split(part)
        links = ElementTree.fromstring(book.read(posixpath.join(folder, "_rels", f"{name}.rels")))
        link = next(each for each in links if each.attrib[key].rpartition("/")[2] == wanted)
        return posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/")

    workbook = related("", "Type", "officeDocument")
    sheets = ElementTree.fromstring(book.read(workbook)).iterfind("{*}sheets/{*}sheet")
    sheet = next(each for each in sheets if each.get("name") == title)
    number = next(value for key, value in sheet.items() if key.endswith("}id"))
    return workbook, related(workbook, "Id", number)


def _numbered(pattern: re.Pattern[str], xml: str) -> dict[int, re.Match[str]]:
    """Return rows by row number, or cells by column number, from 1.

    An element that does not state its number follows the previous one.
    """
    found = {}
    number = 0
    column_number = require("openpyxl.utils", "tables").column_index_from_string
    for element in pattern.finditer(xml):
        if stated := re.search(r"\sr=.([A-Z]*)([0-9]+)", element[2] or ""):
            number = column_number(stated[1]) if stated[1] else int(stated[2])
        else:
            number += 1
        found[number] = element
    return found


def _locked(xml: str) -> Iterator[tuple[int, int]]:
    """Yield the line and column of each cell that may look empty but must not be filled."""
    for line, row in _numbered(_ROW, xml).items():
        cells = _numbered(_CELL, row[0]) if _FORMULA.search(row[0]) else {}
        yield from ((line, n - 1) for n, cell in cells.items() if _FORMULA.search(cell[0]))
    for reference in _RANGE.findall(xml):
        area = require("openpyxl.worksheet.cell_range", "tables").CellRange(reference)
        yield from ((line, column - 1) for line, column in area.cells)


def _values(fields: Mapping[int, str], found: Filling) -> dict[int, Value]:
    """Convert fields to cell values. Numbers with decimal commas stay text, as in the workbook."""
    values: dict[int, Value] = dict(fields)
    for column in set(fields) & set(found.numeric):
        if fields[column].lower() in ("true", "false"):
            values[column] = fields[column].lower() == "true"
        elif found.decimal == ".":
            values[column] = float(fields[column])
    return values


def _patched(xml: str, new: Mapping[int, Mapping[int, Value]]) -> bytes:
    sheet_data = _SHEET_DATA.search(xml)
    assert sheet_data is not None
    prefix = sheet_data[1]
    rows = _numbered(_ROW, sheet_data[2])
    letter = require("openpyxl.utils", "tables").get_column_letter
    parts = []
    for line in sorted({*rows, *new}):
        if line not in new:
            parts.append(rows[line][0])
            continue
        old = _numbered(_CELL, rows[line][0]) if line in rows else {}
        cells = {number: cell[0] for number, cell in old.items()}
        for column, value in new[line].items():
            style = re.search(r"\ss=.\d+.", old[column + 1][2] or "") if column + 1 in old else None
            attributes = f'r="{letter(column + 1)}{line}"{style[0] if style else ""}'
            cells[column + 1] = _cell(prefix, attributes, value)
        attributes = re.sub(r"\s(r|spans)=\S+", "", rows[line][2] or "") if line in rows else ""
        content = "".join(cells[number] for number in sorted(cells))
        parts.append(f'<{prefix}row r="{line}"{attributes}>{content}</{prefix}row>')
    head = xml[: sheet_data.start(2)]
    width = max((max(fields) + 1 for fields in new.values()), default=1)

    def widened(dimension: re.Match[str]) -> str:
        return dimension[1] + max(dimension[2], letter(width), key=lambda x: (len(x), x))

    head = re.sub(r"(dimension ref=.\w+:)([A-Z]+)", widened, head)
    return "".join([head, *parts, xml[sheet_data.end(2) :]]).encode()


def _cell(prefix: str, attributes: str, value: Value) -> str:
    if isinstance(value, str):
        kind = "inlineStr"
        content = f"<{prefix}is><{prefix}t>{escape(value)}</{prefix}t></{prefix}is>"
    else:
        kind = "b" if isinstance(value, bool) else "n"
        content = f"<{prefix}v>{repr(float(value)).removesuffix('.0')}</{prefix}v>"
    return f'<{prefix}c {attributes} t="{kind}">{content}</{prefix}c>'


def _recalculating(workbook: bytes) -> bytes:
    """Mark the workbook for recalculation, since its formulas' stored values predate the fill."""
    plain = re.sub(rb"\sfullCalcOnLoad=.\w+.", b"", workbook)
    return re.sub(rb"(<(?:\w+:)?calcPr)\b", rb'\1 fullCalcOnLoad="1"', plain)
