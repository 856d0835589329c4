"""Denoise and complete the tensor in a file."""

import argparse
import time
from pathlib import Path

import numpy as np

from torchsmooth._data.labels import Labelled, Labels
from torchsmooth._estimators.borda import borda
from torchsmooth._io.atomic import check_output, replacing
from torchsmooth._io.table import read_csv, write_csv


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, help=".npy, or a long .csv with one row per cell")
    add("-o", "--output", type=Path, required=True, help=".npy or .csv")
    add("--method", choices=("borda",), default="borda")
    add("--blocks", type=_counts, required=True, help="one count, or one per mode: 6,4,10")
    add("--degree", type=int, required=True, help="total degree of the polynomials")
    add("--symmetric", action="store_true", help="one order for all modes")
    add("--modes", type=_names, help="the table's mode columns (default: all but the value)")
    add("--value", help="the table's value column (default: the last)")
    add("--absent", choices=("missing", "zero"), default="missing", help="cells with no row")
    add("--log1p", action="store_true", help="fit log(1 + value); the output is on that scale")
    add("--device", help="cpu (default) or cuda")


def run(options: argparse.Namespace) -> None:
    for path in (options.input, options.output):
        if path.suffix.lower() not in (".npy", ".csv"):
            raise ValueError(f"{path} is of an unknown kind; use .npy or .csv")
    check_output(options.output, options.input)
    start = time.perf_counter()
    if options.input.suffix.lower() == ".npy":
        values = np.load(options.input)
        data = Labelled(values, Labels.plain(values.ndim))
    else:
        data = read_csv(options.input, options.modes, options.value, options.absent)
    if options.log1p:
        if (data.values <= -1).any():
            raise ValueError("--log1p needs values above -1; leave it out")
        data = Labelled(np.log1p(data.values), data.labels)
    fit = borda(
        data, options.blocks, options.degree, symmetric=options.symmetric, device=options.device
    )
    with replacing(options.output) as temporary:
        if options.output.suffix.lower() == ".npy":
            with temporary.open("wb") as file:
                np.save(file, fit.to_numpy())
        else:
            write_csv(temporary, fit.to_numpy(), data.labels)
    print(f"{fit}\n{'time':<10}{time.perf_counter() - start:.2f} s\n{'wrote':<10}{options.output}")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _counts(text: str) -> int | list[int]:
    try:
        counts = [int(count) for count in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 4 or 6,4,10") from None
    return counts[0] if len(counts) == 1 else counts
