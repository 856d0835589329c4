"""Read a hypergraph: a line per edge, or the Hypergraph Interchange Format (HIF)."""

import collections
import csv
import json
import re
from pathlib import Path
from typing import Any

from torchsmooth._inputs.hyperedges import Groups, groups_within
from torchsmooth._inputs.labelled import Labelled, from_cells
from torchsmooth._inputs.tables.cells import Cells
from torchsmooth._inputs.tables.fields import tidied
from torchsmooth._io.options import Options
from torchsmooth._io.tables.plan import declared_delimiter
from torchsmooth._io.tables.text import open_text

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces"}
_BRACKETS = re.compile(r"^\s*[\[({]|[\])}]\s*,?\s*$")  # as when Python prints a list or a set
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")


def read_hyperedges(path: Path, options: Options) -> Labelled:
    with open_text(path, options.encoding, options.notes) as file:
        text = file.read()
    is_json = re.match(r'\s*\{\s*"[^"]*"\s*:', text) or {".json", ".hif"} & {*path.suffixes}
    groups = _interchange(text, options) if is_json else _lines(text, options)
    indices, values = (each.numpy() for each in groups.cells(options.count))
    cells = Cells(indices, values, groups.shape, groups.labels)
    return from_cells(cells, options.absent or "zero", None, "", (groups.note, *options.notes))


def _lines(text: str, options: Options) -> Groups:
    numbered = enumerate(re.split(r"\r\n|\r|\n", text.replace("\xa0", " ")), 1)
    lines = {n: line for n, line in numbered if line.strip() and line.lstrip()[0] not in "#%"}
    if declared := declared_delimiter(lines.get(1, "")):
        del lines[1]
    if options.header and lines:
        del lines[min(lines)]
    if all(len(_BRACKETS.findall(line)) == 2 for line in lines.values()):
        lines = {number: _BRACKETS.sub("", line) for number, line in lines.items()}
    # The separator is the first one that most lines have, since a name may hold a space and a few
    # may hold a comma.
    unquoted = [re.sub(r'"[^"]*"', "", line).strip() for line in lines.values()]
    shares = {mark: sum(mark in line for line in unquoted) for mark in _SEPARATORS}
    mark = declared or next(
        mark for mark, share in shares.items() if 2 * share >= max(shares.values())
    )
    options.decide(
        "layout", f"hyperedges, one a line, split at {_SEPARATORS.get(mark, mark)}", "as named"
    )
    edges = [_vertices(line, mark, options) for line in lines.values()]
    if all(_WHOLE.fullmatch(name) for name in {name for edge in edges for name in edge}):
        edges = [[*map(int, edge)] for edge in edges]
    numbers = list(lines)
    if lone := [n for n, edge in zip(numbers, edges, strict=True) if len(edge) == 1]:
        options.notes.append(
            f"line {lone[0]} was read as a lone vertex; if it is a title, begin it with #"
        )
    return groups_within(edges, options.size, lambda number: f"line {numbers[number]}")


def _vertices(line: str, mark: str, options: Options) -> list[Any]:
    """Split a line into vertices, dropping the empty fields that pad a spreadsheet's rows."""
    line = line.replace("\t", " ") if mark == " " else line
    fields = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    return [name for name in map(tidied, fields) if name and not options.is_missing(name)]


def _interchange(text: str, options: Options) -> Groups:
    try:
        content = json.loads(text)
        edges = collections.defaultdict(list)
        for incidence in content["incidences"]:
            if None in (incidence["edge"], incidence["node"]):
                raise ValueError(f"{incidence} has a null")
            edges[incidence["edge"]].append(incidence["node"])
        vertices = {record["node"] for record in content.get("nodes", ())}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"it is not in the Hypergraph Interchange Format ({type(error).__name__}: {error}); "
            'give a JSON object whose "incidences" each have an "edge" and a "node"'
        ) from None
    options.decide(
        "layout", "hyperedges, in the Hypergraph Interchange Format", "it is JSON with incidences"
    )
    if content.get("network-type") == "directed":
        options.notes.append("an edge's head and tail were taken together")
    records = [*content["incidences"], *content.get("edges", ())]
    if any(isinstance(record, dict) and "weight" in record for record in records):
        options.notes.append("the weights were left out")
    names = list(edges)
    return groups_within(edges.values(), options.size, lambda n: f"edge {names[n]!r}", vertices)
