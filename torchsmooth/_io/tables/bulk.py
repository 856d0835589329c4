"""Parse a large long table with pyarrow, once its plan is known.

This is only a fast path. It gives up at anything unusual, and the reader in `rows` starts over.
"""

import csv
import importlib.util
from pathlib import Path

import numpy as np

from torchsmooth._extras import require
from torchsmooth._inputs.modes import Array
from torchsmooth._inputs.tables.fields import MISSING_WORDS
from torchsmooth._io.limits import open_bytes
from torchsmooth._io.options import Options
from torchsmooth._io.tables.plan import Plan

Parsed = tuple[Array, list[list[str]], list[Array]]  # (n, modes) codes, their labels, the numbers
_SMALLEST_FILE = 1 << 20  # For fewer bytes, importing pyarrow would take longer than it saves.


def parse_in_bulk(
    path: Path,
    encoding: str,
    delimiter: str,
    mark: str,
    plan: Plan,
    first: list[str],
    options: Options,
) -> Parsed | None:
    """Parse the table, or return None to give up.

    `mark` is the decimal mark, and `first` is the first row of data.
    """
    is_plain = (
        len(delimiter) == 1
        and delimiter != " "
        and plan.used[-1] + 1 == len(plan.header)
        and plan.columns
        and not options.variables
    )
    if not (
        is_plain and path.stat().st_size >= _SMALLEST_FILE and importlib.util.find_spec("pyarrow")
    ):
        return None
    assert plan.columns is not None
    arrow = require("pyarrow", "tables")
    reader = require("pyarrow.csv", "tables")
    modes = plan.columns.modes
    numbers = [n for n in (*plan.columns.values, plan.columns.weights) if n is not None]
    types = {str(n): arrow.dictionary(arrow.int32(), arrow.string()) for n in modes}
    types |= {str(n): arrow.float64() for n in numbers}
    words = [*MISSING_WORDS, *options.missing]
    spellings = [case(word) for word in words for case in (str, str.upper, str.title)]
    try:
        with open_bytes(path) as file:
            table = reader.read_csv(
                file,
                reader.ReadOptions(
                    skip_rows=plan.body.first_line - 1,
                    column_names=[str(n) for n in range(len(plan.header))],
                    encoding=encoding.replace("utf-8-sig", "utf8"),
                ),
                reader.ParseOptions(delimiter=delimiter),
                reader.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[*spellings, "NaN", "-NaN"],
                    decimal_point=mark,
                ),
            )
    except arrow.ArrowException:
        return None
    codes = np.empty((len(modes), len(table)), np.int64)
    fields = []
    for row, column in zip(codes, modes, strict=True):
        coded = table[str(column)].combine_chunks()
        row[:] = coded.indices.to_numpy()
        fields.append(coded.dictionary.to_pylist())
    values = [table[str(column)].to_numpy() for column in numbers]
    # After a space, pyarrow takes a quote as text, and its threads may split a quoted line break.
    has_unusual_label = any(
        text.strip()[:1] in ('"', "") or "\n" in text or len(text) > csv.field_size_limit()
        for texts in fields
        for text in texts
    )
    starts_right = [texts[0].strip() for texts in fields] == [first[n].strip() for n in modes]
    # pyarrow has spellings of NaN and infinity of its own, such as nan(1).
    gaps = sum(table[str(column)].null_count for column in numbers)
    if has_unusual_label or not starts_right or sum((~np.isfinite(x)).sum() for x in values) > gaps:
        return None
    return codes.T, fields, values
