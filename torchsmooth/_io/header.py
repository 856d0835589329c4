"""Work out from a table's first rows where its header is and which columns it uses."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

from torchsmooth._inputs.fields import is_fraction, is_number, is_value, unguarded
from torchsmooth._inputs.layout import is_unique, text_layout
from torchsmooth._io.options import Options, folded

Row = tuple[int, list[str]]  # a line number and its fields
_UNNAMED = re.compile(r"|Unnamed: \d+(_level_\d+)?|\.\.\.\d+")


class Layout(NamedTuple):
    wide: bool
    first_line: int  # rows from this line on are data
    header: list[str]  # one name per field, "" where there is none
    used: list[int]  # the fields that hold labels or values
    labelled_rows: bool = False  # a wide table's first used field is the row's label


def find_layout(sample: Sequence[Row], options: Options) -> Layout:
    """`sample` holds the first rows that are not empty."""
    rows = [(line, [field.strip() for field in fields]) for line, fields in sample]
    top = _header_row(rows, options)
    (line, first), body = rows[top], [fields for _, fields in rows[top + 1 :]]
    width = max(len(first), _usual_width(body or [first]))
    if top + 1 < len(rows) and _is_row_names_header(first, body[0], width):
        first = ["", *first]
    first, *body = ([*fields, *[""] * (width - len(fields))] for fields in (first, *body))
    used = [n for n in range(width) if first[n] or any(fields[n] for fields in body)]
    header = ["" if _UNNAMED.fullmatch(name) else unguarded(name) for name in first]
    names, columns = [header[n] for n in used], [[fields[n] for fields in body] for n in used]

    # Unnamed leading columns that only count the rows are an index that pandas or R wrote.
    start = 0
    while start < len(used) - 1 and not names[start] and is_unique(columns[start]):
        start += 1
    kind = options.layout or ("long" if options.names_columns else None)
    kind = kind or text_layout([first[n] for n in used], names, columns, start).kind
    if kind is None:
        raise ValueError(
            f"from line {line} on it could list one cell per row or be a matrix; say which with "
            "layout= (--layout): 'long', 'wide' (a header and row labels) or 'matrix' "
            "(numbers only)"
        )
    if kind == "matrix":
        return Layout(True, line, [""] * width, used)
    if kind == "wide":
        labelled = not names[0] or not any(map(is_fraction, columns[0]))
        return Layout(True, line + 1, header, used, labelled)
    # A header of numbers is no header, except for the 0 that pandas gives an unnamed Series.
    named = options.modes or options.value or options.count or not all(names[:-1])
    if not named and is_value(names[-1]) and (names[-1] != "0" or _recurs(names, columns)):
        options.notes.append(f"line {line} was read as data: the table has no header")
        return Layout(False, line, [""] * width, used)
    return Layout(False, line + 1, header, used[start:])


def _header_row(rows: Sequence[Row], options: Options) -> int:
    """The first row that is neither a title nor a comment."""
    if wanted := {folded(name) for name in (*(options.modes or ()), options.value) if name}:
        for position, (_, fields) in enumerate(rows):
            if wanted <= {folded(unguarded(field)) for field in fields}:
                return position
    width = _usual_width([fields for _, fields in rows])
    filled = max(sum(map(bool, fields)) for _, fields in rows[len(rows) // 2 :])
    for position, (line, fields) in enumerate(rows[:-1]):
        next_line, following = rows[position + 1]
        present = [field for field in fields if field]
        header_follows = sum(map(bool, following)) >= filled - 1 and not any(
            map(is_number, following)
        )
        has_numbers = any(map(is_number, rows[-1][1]))
        if len(fields) != width and not _is_row_names_header(fields, following, width):
            continue
        if (
            len(present) <= max(1, filled // 2)
            and not fields[-1]
            and (len(present) == 1 or header_follows)
        ):
            continue
        if header_follows and has_numbers and (next_line > line + 1 or present[0].startswith("#")):
            continue
        return position
    return len(rows) - 1


def _is_row_names_header(fields: list[str], following: list[str], width: int) -> bool:
    """R's write.table gives the column of row names no field in the header."""
    short = len(fields) == width - 1 >= 2 and len(following) == width
    return short and all(fields) and is_value(following[-1])


def _usual_width(rows: Sequence[list[str]]) -> int:
    counts = collections.Counter(len(fields) for fields in rows)
    return max(counts, key=lambda width: (width > 1, counts[width], width))


def _recurs(names: list[str], columns: list[list[str]]) -> bool:
    return any(name in column for name, column in zip(names[:-1], columns, strict=False))
