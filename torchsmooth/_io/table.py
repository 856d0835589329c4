"""Long tables: one row per cell."""

import csv
import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchsmooth._data.labels import Array, Labelled, Labels


def read_csv(path: Path, modes: Sequence[str] | None, value: str | None, absent: str) -> Labelled:
    with path.open(newline="", encoding="utf-8-sig") as file:
        header, *rows = [row for row in csv.reader(file) if row] or [[]]
    if not rows or len(header) < 3:
        raise ValueError(f"{path} needs a header and rows with two or more modes and a value")
    value = value or header[-1]
    modes = modes or [name for name in header if name != value]
    for name in (*modes, value):
        if name not in header:
            raise ValueError(f"{path} has no column {name!r}; its columns are {header}")
    if any(len(row) != len(header) for row in rows):
        raise ValueError(f"{path} has rows of unequal length; give each {len(header)} fields")
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    labels = [list(dict.fromkeys(columns[name])) for name in modes]
    codes = [{label: code for code, label in enumerate(mode)} for mode in labels]
    cells = [[code[x] for x in columns[name]] for name, code in zip(modes, codes, strict=True)]
    if len(set(zip(*cells, strict=True))) < len(rows):
        raise ValueError(f"{path} lists a cell more than once; keep one row per cell")
    values = np.full([len(mode) for mode in labels], math.nan if absent == "missing" else 0.0)
    values[tuple(cells)] = [float(text or "nan") for text in columns[value]]
    return Labelled(values, Labels(tuple(modes), tuple(np.array(mode) for mode in labels)))


def write_csv(path: Path, values: Array, labels: Labels) -> None:
    cells = itertools.product(*(labels.of(mode, size) for mode, size in enumerate(values.shape)))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*labels.names, "estimate"])
        writer.writerows((*cell, value) for cell, value in zip(cells, values.flat, strict=True))
