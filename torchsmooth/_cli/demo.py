"""Denoise a simulated, shuffled tensor and report the error."""

import argparse
import time

from torchsmooth._estimators.borda import borda
from torchsmooth._experiments.simulation import simulate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu (default) or cuda")


def run(options: argparse.Namespace) -> None:
    y, signal, _ = simulate(4, (60, 80, 100), missing=0.2, device=options.device)
    start = time.perf_counter()
    fit = borda(y, blocks=3, degree=2)
    error = float((fit.to_tensor() - signal).square().mean())
    seconds = time.perf_counter() - start
    before = float((y - signal).square().nanmean())
    print("A smooth tensor, shuffled, with noise of 0.5 and a fifth of its cells missing.\n")
    print(f"{fit}\n{'time':<10}{seconds:.2f} s\n")
    print(f"Mean squared error: {before:.3g} before, {error:.3g} after.")
