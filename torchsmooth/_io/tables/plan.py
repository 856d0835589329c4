"""Decide a table's delimiter, header and layout from its first lines, and record why."""

import collections
import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from torchsmooth._inputs.tables.fields import is_number, is_value, tidied, unguarded
from torchsmooth._inputs.tables.layout import Verdict, is_unique, text_layout
from torchsmooth._inputs.tables.variables import (
    Column,
    Roles,
    carried_note,
    code_columns,
    codes_note,
    matrix_roles,
)
from torchsmooth._io.options import Options
from torchsmooth._io.tables.body import Body
from torchsmooth._io.tables.columns import (
    Columns,
    column_name,
    columns_from_verdict,
    find_columns,
    review_layout,
)
from torchsmooth._io.tables.header import (
    Row,
    detect_header,
    first_row,
    is_row_names_header,
    usual_width,
)

SNIFFED_LINES = 200  # enough to outnumber any title above the table
# The earlier delimiter wins a tie, since a comma may also mark decimals.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "::": "'::'", ",": "commas", "|": "bars"}
_UNNAMED = re.compile(r"|Unnamed: \d+(_level_\d+)?|\.\.\.\d+")
_LAYOUTS = {
    "long": "one cell a row",
    "wide": "a matrix with a header",
    "samples": "samples by variables",
    "matrix": "a matrix",
}
ONE_SPACE = "one space"  # With this delimiter, two spaces in a row enclose an empty field.


class Plan(NamedTuple):
    body: Body
    header: list[str]  # one name per field, "" where there is none
    used: list[int]  # the fields that hold labels or values
    columns: Columns | None = None  # None for a matrix
    roles: Roles | None = None  # None for a long table
    header_line: int | None = None
    codes: Sequence[int] = ()  # the value columns that hold codes, such as postal codes

    def name(self, column: int) -> str:
        return column_name(self.header, column)

    @property
    def carried(self) -> list[int]:
        """The columns of a matrix that hold neither its labels nor its values."""
        taken = {self.roles.label, *self.roles.values} if self.roles else self.used
        return [column for column in self.used if column not in taken]


def split_lines(lines: Iterator[str], options: Options) -> tuple[Iterator[Row], str]:
    """Return the rows of a text, and its delimiter."""
    start = list(itertools.islice(lines, SNIFFED_LINES))
    start[:1] = [line.removeprefix("\ufeff") for line in start[:1]]
    for n, _ in enumerate(itertools.takewhile(re.compile("%[% ]").match, start)):
        if not any(mark in start[n] for mark in ",;\t"):
            # This is a comment, as the files of graph collections have.
            start[n] = "\n"
    if delimiter := declared_delimiter(start[0] if start else ""):
        start[0] = "\n"
        reason = "the first line says so"
    else:
        delimiter = _delimiter(start)
        reason = "they split the most lines evenly"
    options.decide("delimiter", (_DELIMITERS | {" ": "spaces"}).get(delimiter, delimiter), reason)
    if delimiter == " ":
        _uncomment(start)
        delimiter = ONE_SPACE if _has_empty_fields(start) else delimiter
    return _rows(itertools.chain(start, lines), delimiter), delimiter


def declared_delimiter(line: str) -> str:
    """Return the delimiter that a first line like Excel's `sep=;` names, or "" if it names none."""
    text = line.strip('"\r\n')
    return text[4] if len(text) == 5 and text.lower().startswith("sep=") else ""


def plan_table(sample: Sequence[Row], options: Options) -> Plan:
    """Decide how to read a table from `sample`, which holds its first non-empty rows."""
    rows = [(line, [tidied(field) for field in fields]) for line, fields in sample]
    top = first_row(rows, options)
    if top:
        options.notes.append(f"the text above the table, to line {rows[top - 1][0]}, was skipped")
    line, first = rows[top]
    usual = Body.of(line + 1, [fields for _, fields in rows[top + 1 :]] or [first])
    body = [fields for _, fields in usual.rows(rows, replace(options, notes=[]), [])]
    width = max(len(first), usual_width(body or [first]))
    if body and options.header is not False and is_row_names_header(first, body[0], width):
        first = ["", *first]
    first, *body = ([*fields, *[""] * (width - len(fields))] for fields in (first, *body))
    used = [n for n in range(width) if first[n] or any(fields[n] for fields in body)]
    header = ["" if _UNNAMED.fullmatch(name) else unguarded(name) for name in first]
    names = [header[n] for n in used]
    columns = [[fields[n] for fields in body] for n in used]

    # Unnamed leading columns that only count the rows are an index that pandas or R wrote.
    start = 0
    fewest = 1 if options.count else 2  # A series needs its labels, even if they have no name.
    while start < len(used) - fewest and not names[start] and is_unique(columns[start]):
        start += 1
    tops = [first[n] for n in used]
    sample_columns = [
        Column(name, ["NA" if f and options.is_missing(f) else f for f in column])
        for name, column in zip(names, columns, strict=True)
    ]
    verdict = _layout(line, tops, sample_columns, start, options)
    is_headed = _is_headed(line, tops, sample_columns, verdict, options)
    plan = Plan(usual, header, used, header_line=line)
    if not is_headed:
        plan = Plan(usual._replace(first_line=line), [""] * width, used)
        columns = [[top, *rest] for top, rest in zip(tops, columns, strict=True)]
    if verdict.kind != "long":
        label, values = _roles(verdict, sample_columns, start, options)
        roles = Roles(None if label is None else used[label], [used[n] for n in values])
        plan = plan._replace(
            roles=roles, codes=[used[n] for n in code_columns(sample_columns, values)]
        )
        if plan.carried:
            options.notes.append(carried_note([*map(plan.name, plan.carried)]))
        if plan.codes:
            options.notes.append(codes_note([*map(plan.name, plan.codes)]))
        return plan
    if not is_headed:
        options.notes.append(f"line {line} was read as data: the table has no header")
    usable = used[start:] if is_headed else used
    if verdict.value is not None:
        found = columns_from_verdict(plan.header, used[start:], verdict, options)
    else:
        found = find_columns(plan.header, usable, dict(zip(used, columns, strict=True)), options)
    return plan._replace(used=usable, columns=found)


def _is_headed(
    line: int, tops: list[str], columns: list[Column], verdict: Verdict, options: Options
) -> bool:
    if options.header is not None:
        is_headed = options.header
        reason = "as asked"
    elif verdict.kind != "long":
        is_headed = verdict.kind == "wide" or _is_named(tops, columns, options)
        reason = "from the layout"
    elif verdict.value is not None:
        is_headed = _is_named(tops, columns, options)
        reason = "from the values"
    else:
        names = [c.name for c in columns]
        fields = [c.fields for c in columns]
        is_headed, reason = detect_header(line, names, fields, options)
    options.decide("header", f"line {line}" if is_headed else "none", reason)
    return is_headed


def _is_named(tops: list[str], columns: list[Column], options: Options) -> bool:
    """Return whether text stands above a column of numbers."""
    pairs = zip(tops, columns, strict=True)
    return any(not options.is_value(top) and not column.is_text for top, column in pairs)


def _roles(verdict: Verdict, columns: list[Column], index: int, options: Options) -> Roles:
    """Return the roles of a matrix's columns. The first `index` columns only count the rows."""
    first = columns[0]
    if verdict.kind == "samples":
        label, values = matrix_roles(columns[index:])
        label = (0 if index else None) if label is None else label + index
        roles = Roles(label, [n + index for n in values])
    else:
        is_values = first.is_variable and (first.has_fractions or first.has_gaps)
        is_label = verdict.kind == "wide" and verdict.has_labels and not (first.name and is_values)
        roles = matrix_roles(columns, is_label)
        if is_label and first.name and not first.is_variable and not options.layout:
            roles = matrix_roles(columns) if matrix_roles(columns).label else roles
    if not roles.values:
        raise ValueError("it has no column of numbers; to count its rows, use count=True (--count)")
    return roles


def _layout(
    line: int, tops: list[str], columns: list[Column], index: int, options: Options
) -> Verdict:
    verdict = Verdict(options.layout or ("long" if options.names_columns else None), "as asked")
    if verdict.kind is None:
        first, names = (
            ["NA" if options.is_missing(field) else field for field in row]
            for row in (tops, [column.name for column in columns])
        )
        fields = [list(column.fields) for column in columns]
        verdict = text_layout(first, names, fields, index, options.header)
        is_named = options.header or _is_named(tops, columns, options)
        if options.may_review and columns[0].fields and (is_named or columns[-1].is_text):
            verdict = review_layout(verdict, columns[index:])
    if verdict.kind is None:
        raise ValueError(
            f"from line {line} on it could list one cell per row or be a matrix, as "
            f"{verdict.reason}; say which with layout= (--layout): 'long', 'wide' (a header and "
            "row labels) or 'matrix' (no row labels)"
        )
    options.decide("layout", _LAYOUTS[verdict.kind], verdict.reason)
    return verdict


def _has_empty_fields(lines: Sequence[str]) -> bool:
    """Return whether the lines are equally wide only if every single space is a delimiter."""
    with contextlib.suppress(ValueError):
        strict, loose = (
            {len(fields) for _, fields in _rows(lines, mark) if any(fields)}
            for mark in (ONE_SPACE, " ")
        )
        return len(strict) == 1 < len(loose) and strict == {max(loose)}
    return False


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    lines = map(str.strip, lines) if delimiter == " " else lines
    if delimiter == "::":
        # The csv module needs a single character, and the text holds no zero byte.
        lines = (line.replace("::", "\0") for line in lines)
        delimiter = "\0"
    delimiter, skips = (" ", False) if delimiter == ONE_SPACE else (delimiter, True)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=skips, strict=True)
    line = 0
    try:
        for fields in reader:
            yield line + 1, fields
            line = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line + 1} cannot be split ({error}); check its quotes") from None


def _uncomment(lines: list[str]) -> None:
    """Blank the leading comments in place, but keep one that is a header.

    NumPy puts "# " before both titles and headers, and only a header has one word per column.
    """
    count = next((n for n, line in enumerate(lines) if line.strip() and line[0] != "#"), 0)
    has_numbers = [any(map(is_number, line.split())) for line in lines[count : count + 2]]
    is_header_below = has_numbers == [False, True]
    for n, line in enumerate(lines[:count]):
        words = line[1:].split()
        is_header = n == count - 1 and len(words) == len(lines[count].split())
        is_size = len(words) == 2 and all(map(is_number, words))  # It states the size of a graph.
        lines[n] = line[1:] if is_header and not (is_size or is_header_below) else "\n"


def _delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that splits the most lines into the same number of fields."""
    splits: dict[str, list[Row]] = {mark: [] for mark in (*_DELIMITERS, " ")}
    for mark, rows in splits.items():
        with contextlib.suppress(ValueError):  # The sample may end inside a quoted field.
            rows.extend(_rows(lines, mark))

    def score(mark: str) -> tuple[int, int]:
        widths = collections.Counter(len(fields) for _, fields in splits[mark] if len(fields) > 1)
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        return count, min(width, 3)

    def leaves_values(mark: str) -> bool:
        ends = [is_value(fields[-1].strip()) for _, fields in splits[mark] if len(fields) > 2]
        return score(mark)[0] >= score(best)[0] and 2 * sum(ends) > score(mark)[0]

    # Labels such as "Gene::9021" hold "::" too, so it has to split more than any other does.
    best = max((mark for mark in _DELIMITERS if mark != "::"), key=score)
    best = "::" if score("::") > max(score(best), score(" ")) else best
    best = best if 2 * score(best)[0] > score(" ")[0] else " "
    # Commas also stand in numbers and in dates, and spaces in labels.
    words = (word for line in lines for word in re.sub('"[^"]*"', "", line).split())
    spaced = [" "] if all(is_number(word) for word in words if "," in word) else []
    return next(filter(leaves_values, ["::", "|", *spaced] if best in ", " else []), best)
