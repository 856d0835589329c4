"""Copy a text table with its gaps filled, and every other byte as it was."""

import gzip
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchsmooth._inputs.tables.fields import guarded, is_placeholder, is_value, quoted
from torchsmooth._io.atomic import replacing
from torchsmooth._io.tables.plan import ONE_SPACE, split_lines
from torchsmooth._io.tables.rows import Form
from torchsmooth._io.tables.text import encoding_to_write, open_text
from torchsmooth._result.filling.fields import filling
from torchsmooth._result.filling.gaps import Request
from torchsmooth._result.fit import Fit

_QUOTED = r'"(?:[^"]|"")*"'


def fill_text(fit: Fit, source: Path, target: Path, form: Form, request: Request) -> None:
    assert form.plan is not None
    with open_text(source, form.options.encoding, []) as file:
        lines = list(file)
        encoding, byte_order_mark = encoding_to_write(source, file.encoding)
    split, delimiter = split_lines(iter(lines), form.options)
    rows = list(split)
    new, data_lines, marks, numeric, _ = filling(fit, rows, form, delimiter, request)
    is_data = set(data_lines)
    ends = [*(line - 1 for line, _ in rows[1:]), len(lines)]
    opener: Any = gzip.open if target.suffix.lower() == ".gz" else io.open
    with replacing(target) as path, opener(path, "wt", encoding=encoding, newline="") as file:
        file.write(byte_order_mark)
        for (line, _), end in zip(rows, ends, strict=True):
            added: list[str] = []
            if request.mark and line in is_data:
                added = [str(column in new.get(line, ())).upper() for column in marks]
            elif request.mark and line == form.plan.header_line:
                added = [guarded(name) for name in marks.values()]
            record = "".join(lines[line - 1 : end])
            fields = {n: x if n in numeric else guarded(x) for n, x in new.get(line, {}).items()}
            # A spreadsheet does not split a remark at spaces, so no word in it can run as a
            # formula.
            is_remark = line not in is_data and line != form.plan.header_line
            is_kept = is_remark and delimiter in (" ", ONE_SPACE) and guarded(record) == record
            file.write(record if is_kept else _rewritten(record, delimiter, fields, added))


def _rewritten(record: str, delimiter: str, new: Mapping[int, str], added: Sequence[str]) -> str:
    """Return a row's text with the `new` fields replaced by column, and `added` ones appended."""
    text = record.rstrip("\r\n")
    joint = " " if delimiter == ONE_SPACE else delimiter
    parts = []
    done = 0
    spans = list(_spans(text, delimiter))
    for column, (start, end) in enumerate(spans):
        field = quoted(new[column], [joint]) if column in new else _formula_escaped(text[start:end])
        parts += [text[done:start], field]
        done = end
    for column in range(len(spans), max(new, default=-1) + 1):  # A blank row may be short.
        parts += [joint, quoted(new.get(column, ""), [joint])]
    more = "".join(joint + quoted(field, [joint]) for field in added)
    return "".join(parts) + more + record[done:]


def _spans(text: str, delimiter: str) -> Iterator[tuple[int, int]]:
    """Yield the start and end of each field, including its quotes."""
    if delimiter == " ":
        yield from (field.span() for field in re.finditer(rf"{_QUOTED}|[^ ]+", text))
        return
    joint, padding = (" ", "") if delimiter == ONE_SPACE else (delimiter, " *")
    pattern = re.compile(rf"{padding}{_QUOTED}|(?:(?!{re.escape(joint)}).)*", re.DOTALL)
    start = 0
    while start <= len(text) and (field := pattern.match(text, start)):
        yield field.span()
        start = field.end() + len(joint)


def _formula_escaped(field: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula, unless it has one."""
    quote = re.match(r' *"', field)
    start = quote.end() if quote else 0
    text = field[start : -1 if quote else None]
    if (
        guarded(text) == text
        or text[0] == "'"
        or is_value(text.strip())
        or is_placeholder(text.strip())
    ):
        return field
    return f"{field[:start]}'{field[start:]}"
