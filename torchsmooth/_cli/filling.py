"""The flags of --fill, which writes the input as it came, with the estimate in its gaps."""

import argparse
from collections.abc import Callable
from pathlib import Path

from torchsmooth._cli.reading import is_hypergraph
from torchsmooth._inputs.entries import is_sparse
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.settings import check_integer
from torchsmooth._io.read import NETCDF
from torchsmooth._io.write import check_format
from torchsmooth._result.estimate import Estimate
from torchsmooth._result.filling.files import TABLE_FILLERS, fill_file, suffix
from torchsmooth._result.filling.gaps import Request

_OTHER_VALUES = {"count": True, "repeated": "sum", "absent": "zero", "log1p": True}


def add_fill(add: Callable[..., object]) -> None:
    add("--fill", action="store_true", help="write the input itself, with only its gaps filled")
    add("--mark", action="store_true", help="with --fill, add columns that mark the filled cells")
    add("--categories", action="store_true", help="with --fill, also fill gaps in text columns")
    add("--max-gap", type=int, metavar="N", help="with --fill, leave longer runs of gaps open")


def check_fill(options: argparse.Namespace) -> None:
    """Reject the invalid uses of --fill that can be detected before the input is read."""
    suffixes = suffix(options.input), suffix(options.output)
    filler, wanted = map(TABLE_FILLERS.get, suffixes)
    if options.mark and not (options.fill and filler):
        raise ValueError("--mark adds columns to a filled table; give it a table, and --fill")
    if options.categories and not (options.fill and filler):
        raise ValueError("--categories fills a table's text columns; give it a table, and --fill")
    if options.max_gap is not None and not options.fill:
        raise ValueError("--max-gap limits what --fill fills; add --fill")
    if not options.fill:
        return
    check_integer(options.max_gap or 0, "--max-gap", 0)
    for flag, value in (*_OTHER_VALUES.items(), ("cells", "listed")):
        if getattr(options, flag, None) == value:
            asked = f"--{flag}" if value is True else f"--{flag} {value}"
            raise ValueError(f"--fill keeps the input's values and {asked} does not; leave one out")
    if getattr(options, "interval", None) is not None:
        raise ValueError("--fill adds no intervals; write them in a run without it")
    if filler is None:
        if not set(suffixes) <= set(NETCDF):
            check_format(options.output)
    elif filler is not wanted or set(suffixes) == {".csv", ".tsv"}:
        raise ValueError(
            f"--fill gives a table back in its own format; end the output's name in {suffixes[0]}"
        )


def check_fillable(data: Labelled, source: Path) -> None:
    if is_hypergraph(data):
        raise ValueError("a list of hyperedges has no gaps to fill; use --links, without --fill")
    if suffix(source) not in TABLE_FILLERS and is_sparse(data.values):
        raise ValueError("--fill needs a table or a dense array, and this is sparse; leave it out")


def write_filled(fit: Estimate, data: Labelled, options: argparse.Namespace, target: Path) -> None:
    request = Request(options.mark, options.max_gap, options.categories)
    fill_file(fit, data, options.input, target, request)
