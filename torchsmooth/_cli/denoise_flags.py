"""The flags of the denoise command, and their checks."""

import argparse
from pathlib import Path

from torchsmooth._cli import torchrun
from torchsmooth._cli.filling import add_fill, check_fill
from torchsmooth._cli.paths import check_paths, input_path, output_path
from torchsmooth._cli.reading import (
    add_covariates,
    add_input,
    add_symmetric,
    names,
)
from torchsmooth._families.family import EFFORTS
from torchsmooth._inputs.settings import (
    check_bounds,
    check_bytes,
    check_device,
    check_integer,
    check_level,
)
from torchsmooth._io.atomic import file_kind
from torchsmooth._io.write import check_format
from torchsmooth._likelihoods.likelihoods import LIKELIHOOD_NAMES

_BLEND_OPTIONS = (
    "likelihood",
    "bounds",
    "outliers",
    "coordinates",
    "interval",
    "effort",
    "families",
    "domain",
    "covariates",
    "variables",
    "below",
    "above",
    "imputations",
    "trials",
)

_MOST_IMPUTATIONS = 10_000  # A larger number is a slip, and even listing its files takes long.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_input(parser)
    add(
        "-o",
        "--output",
        type=output_path,
        required=True,
        help=".csv .tsv .parquet .tns .npy .npz .pt .nc",
    )

    add = parser.add_argument_group("fitting").add_argument
    add(
        "--method",
        choices=("auto", "borda", "lse"),
        help="default: auto, a tuned blend; borda if --blocks or --degree is given",
    )
    add("--blocks", type=_counts, help="one count, or one per mode: 6,4,10 (default: tuned)")
    add("--degree", type=int, help="total degree of the polynomials (default: tuned)")
    add("--likelihood", choices=LIKELIHOOD_NAMES, help="default: auto, which the summary reports")
    add(
        "--bounds",
        type=_bounds,
        metavar="LOW,HIGH",
        help="limits of the estimate: 1,5 or 0, or --bounds=-1,1 (default: from the data)",
    )
    add(
        "--domain",
        type=input_path,
        metavar="FILE",
        help="an array that broadcasts to the input, with 0 where a cell does not exist; "
        "the input itself, if it holds one other array of 0 and 1",
    )
    add("--below", type=float, metavar="LIMIT", help="every missing cell lies below this")
    add("--above", type=float, metavar="LIMIT", help="every missing cell lies above this")
    add("--families", type=names, help="the families to blend, like blocks,process (default: all)")
    add("--effort", choices=EFFORTS, help="default: normal")
    add_symmetric(add, "the same indices")
    add("--skew", type=names, metavar="A,B", help="two modes whose exchange turns a value over")
    add("--trials", metavar="COLUMN", help="the column of trials, of which the values succeeded")
    add("--ordered", type=names, default=[], help="modes whose order is known, by name or number")
    add(
        "--variables",
        metavar="MODE",
        help="the mode whose slices each have their own unit (default: a table's columns)",
    )
    add_covariates(add)
    add("--log1p", action="store_true", help="fit log(1 + value); the output is on that scale")
    add("--distinct", action="store_true", help="leave out the cells with a repeated index")
    add(
        "--memory",
        metavar="SIZE",
        help="read a larger .npy or .h5 in slabs within this budget (default: 256MiB, if need be)",
    )
    add(
        "--timeout",
        type=float,
        default=1800,
        metavar="SECONDS",
        help="under torchrun, how long to wait for another rank (default: 1800)",
    )
    add("--seed", type=int, default=0)
    add("--device", help="cpu (default) or cuda")

    add = parser.add_argument_group("writing").add_argument
    add_fill(add)
    add(
        "--imputations",
        type=int,
        metavar="N",
        help="with --fill, also write N copies with draws in the gaps, as OUTPUT-1 and so on",
    )
    add(
        "--cells",
        choices=("all", "listed"),
        default="all",
        help="write only the input's own cells with 'listed'",
    )
    add(
        "--forecast",
        type=int,
        metavar="STEPS",
        help="write the next steps of the ordered mode, in place of the input's cells",
    )
    add("--interval", type=float, metavar="LEVEL", help="like 0.9; adds the columns low and high")
    add(
        "--order-output",
        type=output_path,
        metavar="FILE",
        help="each mode's order and groups, as .csv",
    )
    add(
        "--outliers", type=output_path, metavar="FILE", help="the cells that were left out, as .csv"
    )
    add("--coordinates", type=output_path, metavar="FILE", help="the learned coordinates, as .csv")
    add("--clusters", type=output_path, metavar="FILE", help="each index's cluster, as .csv")
    add("--n-clusters", type=int, metavar="N", help="how many in each mode (default: chosen)")
    add(
        "--links",
        type=output_path,
        metavar="FILE",
        help="the likeliest cells that are absent, as .csv",
    )
    add("--top", type=int, default=100, metavar="N", help="how many of those (default: 100)")
    add("--per", metavar="MODE", help="list that many for each index of this mode, such as a user")
    add(
        "--missed",
        type=float,
        metavar="SHARE",
        help="the share of the edges that went unrecorded; adds each link's chance to be one",
    )
    add("-v", "--verbose", action="store_true", help="also print the blend and every candidate")
    add(
        "--save",
        type=output_path,
        metavar="FILE",
        help="the compact estimate, for torchsmooth.load",
    )


def check_flags(options: argparse.Namespace) -> None:
    """Reject the invalid flags that can be detected before the input is read."""
    tuned = options.blocks is None and options.degree is None
    options.method = options.method or ("auto" if tuned else "borda")
    if options.method == "auto" and not tuned:
        raise ValueError("--method auto chooses its own --blocks and --degree; use borda or lse")
    for flag in _BLEND_OPTIONS:
        if getattr(options, flag) is not None and options.method != "auto":
            raise ValueError(
                f"--{flag} is for the default method; leave out --method, --blocks and --degree"
            )
    if options.method == "lse" and (check_bytes(options.memory) or torchrun.is_distributed()):
        raise ValueError("lse needs all cells in one memory; leave out --method, or use borda")
    check_bytes(options.memory)
    check_integer(options.top, "--top", 1)
    if options.missed is not None and not (options.links and 0 < options.missed < 1):
        raise ValueError("--missed is a share between 0 and 1, like 0.1, and goes with --links")
    if options.forecast is not None:
        check_integer(options.forecast, "--forecast", 1)
        if options.fill or options.cells == "listed" or torchrun.is_distributed():
            raise ValueError("--forecast writes new steps; leave out --fill, --cells and torchrun")
    if options.per is not None and not options.links:
        raise ValueError("--per needs a file for its cells; add --links FILE")
    if (options.trials or options.layout == "contests") and (options.fill or options.log1p):
        raise ValueError("trials give chances, not counts; leave out --fill and --log1p")
    if options.n_clusters is not None and not options.clusters:
        raise ValueError("--n-clusters needs a file for them; add --clusters FILE")
    check_integer(1 if options.n_clusters is None else options.n_clusters, "--n-clusters", 1)
    check_device(options.device)
    is_banded = options.interval is not None and bool(check_level(options.interval))
    check_fill(options)
    if not options.fill:
        check_format(options.output, options.cells == "listed", is_banded)
    tables = ("order_output", "outliers", "coordinates", "links", "clusters")
    for path in filter(None, (getattr(options, name) for name in tables)):
        file_kind(path, (".csv", ".tsv"))
    check_paths(options, imputation_paths(options))


def imputation_paths(options: argparse.Namespace) -> list[Path]:
    if options.imputations is None:
        return []
    if not options.fill:
        raise ValueError("--imputations writes filled copies of the input; add --fill")
    count = check_integer(options.imputations, "--imputations", 1)
    if count > _MOST_IMPUTATIONS:
        raise ValueError(f"--imputations {count} would write that many files; 20 to 100 are usual")
    output = options.output
    ending = "".join(output.suffixes[-2:]) if output.suffix.lower() == ".gz" else output.suffix
    stem = output.name.removesuffix(ending)
    return [output.with_name(f"{stem}-{number}{ending}") for number in range(1, count + 1)]


def _bounds(text: str) -> tuple[float | None, float | None]:
    try:
        return check_bounds([end.strip() or None for end in text.split(",")])
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 1,5 or 0, or ,100") from None


def _counts(text: str) -> int | list[int]:
    try:
        counts = [int(count) for count in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 4 or 6,4,10") from None
    return counts[0] if len(counts) == 1 else counts
