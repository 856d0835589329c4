"""Find a table's first row, and tell whether it is a header."""

import collections
import re
from collections.abc import Sequence

from torchsmooth._inputs.tables.fields import is_number, is_placeholder, is_value, unguarded
from torchsmooth._io.options import Options, folded

Row = tuple[int, list[str]]  # a line number and its fields
_USUAL_NAMES = re.compile(
    r"(from|to|source|target|src|dst|head|relation|tail|subject|predicate|object|node|vertex|user"
    r"|item|row|col|column)(node|vertex)?(id|name)?"
)


def first_row(rows: Sequence[Row], options: Options) -> int:
    """Return the position of the first row that is neither a title nor a comment."""
    wanted = {folded(name) for name in (*(options.modes or ()), *options.values) if name}
    if wanted and not all(name.isdecimal() for name in wanted):
        for position, (_, fields) in enumerate(rows):
            if wanted <= {folded(unguarded(field)) for field in fields}:
                return position
    width = usual_width([fields for _, fields in rows])
    filled = max(sum(map(bool, fields)) for _, fields in rows[len(rows) // 2 :])
    for position, (line, fields) in enumerate(rows[:-1]):
        next_line, following = rows[position + 1]
        present = [field for field in fields if field]
        header_follows = sum(map(bool, following)) >= filled - 1 and not any(
            map(is_number, following)
        )
        has_numbers = any(map(is_number, rows[-1][1]))
        if len(fields) != width and not is_row_names_header(fields, following, width):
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


def is_row_names_header(fields: list[str], following: list[str], width: int) -> bool:
    """Return whether the header omits the column of row names, as R's write.table does."""
    short = len(fields) == width - 1 >= 2 and len(following) == width
    return short and all(fields) and is_value(following[-1])


def usual_width(rows: Sequence[list[str]]) -> int:
    counts = collections.Counter(len(fields) for fields in rows)
    return max(counts, key=lambda width: (width > 1, counts[width], width))


def detect_header(
    line: int, first: list[str], columns: Sequence[Sequence[str]], options: Options
) -> tuple[bool, str]:
    """Return whether a long table's `first` row is a header to the `columns` below, and why."""
    asked = [
        *(options.modes or ()),
        *(n for n in (*options.values, options.weights) if isinstance(n, str)),
    ]
    numbers = [str(n + 1) for n in range(len(first))]
    if any(name not in numbers for name in asked) or not all(first[:-1]):
        return True, "columns were asked for by name" if asked else "it leaves a column unnamed"
    pairs = list(zip(first, columns, strict=True))
    numeric = [
        name
        for name, column in pairs
        if any(map(is_number, column)) and all(map(options.is_value, column))
    ]
    if not all(map(options.is_value, numeric)) and not any(map(is_placeholder, numeric)):
        return True, "it has text above a column of numbers"
    labels = pairs if options.count else pairs[:-1]
    recurs = any(name in column for name, column in labels)
    if asked and set(asked) <= set(first) and first == numbers:
        if recurs:
            raise _ambiguous_header(line, "it holds the numbers of the columns")
        return True, "it holds the numbers of the columns"
    if not options.count and first[-1] == "0" and not recurs and not asked:
        return True, "pandas calls an unnamed column 0"
    if numeric or (not options.count and options.is_value(first[-1])):
        return False, "it has numbers where the other rows do"
    if all(_USUAL_NAMES.fullmatch(folded(name)) for name in first):
        return True, "it holds usual names of columns"
    if any(name in column for name, _ in labels for _, column in labels):
        return False, "its labels come again further down"
    if all({_digit_pattern(name)} == {*map(_digit_pattern, column)} for name, column in labels):
        raise _ambiguous_header(line, "its fields look like the labels below, but never come again")
    return True, "none of its fields comes again as a label"


def _ambiguous_header(line: int, reason: str) -> ValueError:
    return ValueError(
        f"line {line} could be a header or data, as {reason}; say which with header=True or "
        "False (--header, --no-header)"
    )


def _digit_pattern(text: str) -> str:
    return re.sub(r"\d+", "0", text)
