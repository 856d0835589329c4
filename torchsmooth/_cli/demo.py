"""Denoise a simulated, shuffled tensor and report the error."""

import argparse
import time

from torchsmooth import plot
from torchsmooth._cli.paths import check_paths, output_path
from torchsmooth._cli.summary import print_summary
from torchsmooth._estimators.denoise import denoise
from torchsmooth._experiments.figures import new_figure, save_figure
from torchsmooth._experiments.simulation import simulate
from torchsmooth._io.atomic import file_kind


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--picture",
        type=output_path,
        metavar="FILE",
        help="save a before and after, as .png, .pdf or .svg",
    )
    parser.add_argument("--device", help="cpu (default) or cuda")


def run(options: argparse.Namespace) -> None:
    if options.picture:
        file_kind(options.picture, (".png", ".pdf", ".svg"))
        check_paths(options)
        axes = new_figure(1, 3, (3.0, 3.0), margin=0.8)
    y, signal, _ = simulate(
        lambda x, y, z: (7 * x * y).sin() + (5 * (x - y) * z).cos(),
        (70, 80, 30),
        missing=0.2,
        device=options.device,
    )
    print("A smooth tensor, shuffled, with noise of 0.5 and a fifth of its cells missing.\n")
    start = time.perf_counter()
    fit = denoise(y)
    print_summary(fit, [("time", f"{time.perf_counter() - start:.2f} s")])
    before, after = (float((x - signal).square().nanmean()) for x in (y, fit.to_tensor()))
    print(f"\nMean squared error: {before:.3g} before, {after:.3g} after.")
    if options.picture:
        save_figure(plot.slices(y, fit, axes=axes), options.picture)
        print(f"Wrote {options.picture}.")
