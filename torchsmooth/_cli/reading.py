"""The input file and its flags, which several commands share."""

import argparse
import contextlib
import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchsmooth._cli.paths import input_path
from torchsmooth._display import field_list
from torchsmooth._inputs.graphs import undirected
from torchsmooth._inputs.labelled import Labelled, decisions_of, labels_of
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.settings import check_mode
from torchsmooth._inputs.tables.categories import keyed_series
from torchsmooth._inputs.ties import named_ties
from torchsmooth._inputs.times.regular import with_absent_steps, with_empty_rows
from torchsmooth._io.options import Options, find_name
from torchsmooth._io.read import read
from torchsmooth._io.tables.covariates import read_covariates
from torchsmooth._result.filling.files import TABLE_FILLERS, suffix

_READ_OPTIONS = (
    *("name", "modes", "value", "count", "absent"),
    *("repeated", "layout", "decimal", "encoding", "weights", "header", "missing", "size"),
)


def add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=input_path,
        help=".csv .tsv .xlsx .parquet .tns .mtx .edges .npy .npz .pt .mat .RData .rds .nc .h5 "
        ".json",
    )
    add = parser.add_argument_group("reading").add_argument
    add("--name", help="the array or sheet, where the file holds several")
    add(
        "--modes",
        type=names,
        help="the table's mode columns, by name or number from 1 (default: all but the value)",
    )
    add("--value", help="the table's value column (default: the last), or several: height,weight")
    add("--count", action="store_true", help="count each cell's rows; for a log with no value")
    add(
        "--absent",
        choices=("missing", "zero"),
        help="cells with no row (default: missing in tables, zero in .tns and counts)",
    )
    add("--repeated", choices=("sum", "mean"), help="combine the rows of one cell")
    add(
        "--weights",
        nargs="?",
        const=True,
        default=False,
        metavar="COLUMN",
        help="the table's column of weights; alone, each cell's rows under --repeated mean",
    )
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row is one (default: detected)",
    )
    add(
        "--missing",
        type=names,
        action="extend",
        default=[],
        help="more ways to write a missing value: --missing=-999,n.d.",
    )
    add("--regular", action="store_true", help="add the absent steps of evenly spaced times")
    add(
        "--layout",
        choices=("long", "wide", "matrix", "hyperedges", "contests"),
        help="the table's form (default: detected)",
    )
    add("--size", type=int, help="for hyperedges, the vertices in a group (default: 3)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',' (default: detected)")
    add("--encoding", help="default: UTF-8, UTF-16 or Windows-1252, as detected")


def add_symmetric(add: Callable[..., object], purpose: str) -> None:
    add(
        "--symmetric",
        nargs="?",
        type=lambda text: names(text) if text else True,
        default=False,
        metavar="A,B",
        help=f"{purpose}: these modes, by name or number from 0, or alone all modes",
    )


def with_ties_attached(arguments: Sequence[str]) -> list[str]:
    """Attach an empty value to a bare --symmetric, so that it does not take the input file."""
    attached = []
    for word, following in zip(arguments, [*arguments[1:], ""], strict=False):
        is_flag = len(word) > len("--s") and "--symmetric".startswith(word)
        has_modes = "," in following and following[0] != "-" and not os.path.exists(following)
        attached.append(f"{word}=" if is_flag and not has_modes else word)
    return attached


def read_input(options: argparse.Namespace, fitted: Labels | None = None) -> Labelled:
    """Read the input and print how it was read, so that a mistake shows before the fit."""
    data = _read(options) if fitted is None else _read_like(options, fitted)
    form = data._form
    if (series := keyed_series(data._context)) and getattr(options, "ordered", None):
        # `denoise` follows these dates within each key without being told.
        is_followed = series.dates not in data.modes and options.method == "auto"
        options.ordered = [x for x in options.ordered if not (is_followed and x == series.dates)]
    ordered = getattr(options, "ordered", ())
    modes = [mode_named(name, "--ordered", data.modes) for name in ordered]
    is_unlabelled = form.plan and form.plan.roles and form.plan.roles.label is None
    if 0 in modes and is_unlabelled and labels_of(data).values[0] is not None:
        data = with_empty_rows(data)
    if is_hypergraph(data):
        options.symmetric = options.distinct = True
    if options.regular:
        data = with_absent_steps(data, modes)
    for flag in ("symmetric", "skew"):
        if isinstance(tied := getattr(options, flag, None), list):
            setattr(options, flag, [mode_named(name, f"--{flag}", data.modes) for name in tied])
    if getattr(options, "symmetric", False):
        data = undirected(data, named_ties(options.symmetric, None, data.modes))
    if skew := getattr(options, "skew", None):
        data = data.share_labels(skew) if labels_of(data).misaligned(skew) else data
    is_tied = getattr(options, "symmetric", False) or skew or data._skew
    if getattr(options, "distinct", False) and not is_tied and labels_of(data).misaligned():
        data = data.share_labels()
    rows = [(topic, f"{choice} ({reason})") for topic, choice, reason in decisions_of(data)]
    rows += [("note", note) for note in data.notes]
    if rows and os.environ.get("RANK", "0") == "0":
        print(field_list(rows), end="\n\n", flush=True)
    return dataclasses.replace(data, _form=form)


def is_hypergraph(data: Labelled) -> bool:
    return any(choice.startswith("hyperedges") for _, choice, _ in decisions_of(data))


def _read(options: argparse.Namespace) -> Labelled:
    """Read the input. Commas in --value separate columns, unless a column has that whole name."""
    settings = {name: getattr(options, name) for name in _READ_OPTIONS}
    if trials := getattr(options, "trials", None):
        if options.weights or options.repeated or options.absent == "zero":
            raise ValueError(
                "--trials weighs the cells; leave out --weights, --repeated and --absent"
            )
        return read(options.input, **settings | {"weights": trials})
    try:
        return read(options.input, **settings)
    except ValueError as error:
        if "," not in (options.value or "") or repr(options.value) not in str(error):
            raise
    settings["value"] = names(options.value)
    return read(options.input, **settings)


def _read_like(options: argparse.Namespace, fitted: Labels) -> Labelled:
    """Read a table as the fitted one was read. A few new rows do not show their own layout."""
    flags = ("layout", "modes", "value", "count", "weights")
    if suffix(options.input) not in TABLE_FILLERS or any(getattr(options, flag) for flag in flags):
        return _read(options)
    columns = None if (last := fitted.values[-1]) is None else {*map(str, last)}
    as_list = {"modes": fitted.names, "value": fitted.value_column}
    as_matrix = [{"layout": "wide"}, {"layout": "matrix"}]
    tries: list[dict[str, Any]] = [{}, *([as_list] if fitted.value_column else as_matrix)]
    for changes in tries:
        with contextlib.suppress(ValueError):
            data = _read(argparse.Namespace(**vars(options) | changes))
            if fitted.value_column and set(data.modes) == set(fitted.names):
                return data
            is_matrix = len(data.shape) == len(fitted.names) == 2
            if is_matrix and {*map(str, data.labels[1])} == columns:
                return data
    return _read(options)


def add_covariates(add: Callable[..., object]) -> None:
    add(
        "--covariates",
        type=_mode_and_file,
        action="append",
        metavar="MODE=FILE",
        help="a table of what is known of each index, with the labels in its first column",
    )


def given_covariates(options: argparse.Namespace, modes: Sequence[str]) -> dict[int, Any] | None:
    tables = {}
    for name, path in options.covariates or ():
        if (mode := mode_named(name, "--covariates", modes)) in tables:
            raise ValueError(f"--covariates names {name!r} twice; put its columns in one file")
        missing = frozenset(text.lower() for text in options.missing)
        asked = Options(decimal=options.decimal, encoding=options.encoding, missing=missing)
        tables[mode] = read_covariates(path, asked)
    return tables or None


def _mode_and_file(text: str) -> tuple[str, Path]:
    mode, _, file = text.partition("=")
    if not (mode and file):
        raise argparse.ArgumentTypeError(f"{text!r} is not like station=places.csv")
    return mode.strip(), input_path(file)


def mode_named(text: str, flag: str, modes: Sequence[str]) -> int:
    """Return the number of the mode that `text` gives by name, or by number from 0."""
    if text.isdecimal() and text not in modes:
        return check_mode(int(text), flag, modes)
    return find_name(text, modes, "mode")


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]
