"""Sweeps: Figure 3's grid beside separate calls of borda, and the time of a study."""

import contextlib
import io
import statistics
import tempfile
from functools import partial
from pathlib import Path

import torch
from common import cost_of, header, in_fresh_process, row, run_parts, timed

import torchsmooth as ts
from torchsmooth._cli import main

CONFIGS = Path(__file__).parents[1] / "configs"


def _seconds(name: str, device: str) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        arguments = ["run", str(CONFIGS / f"{name}.toml"), "-o", folder, "--device", device]
        seconds, status = cost_of(partial(main, arguments), device)
    assert status == 0
    return seconds


def study(device: str) -> None:
    """`borda` and `lse` on 200 replicates of each of three sizes."""
    header("seconds")
    row(in_fresh_process(_seconds, "study", device))


def figure3(device: str) -> None:
    seconds = _seconds("figure3", device)
    y = ts.simulate(1, (100,) * 3, symmetric=True, dtype=torch.float64, device=device).y
    calls = [
        partial(ts.borda, y, k, degree, symmetric=True) for k in range(1, 16) for degree in range(4)
    ]
    one = statistics.mean(timed(lambda call=call: call().to_tensor())[0] for call in 3 * calls)
    header("the sweep, seconds", "12,000 calls of borda, seconds", "ratio")
    row(seconds, 12_000 * one, seconds / (12_000 * one))


if __name__ == "__main__":
    run_parts(__doc__, study, figure3)
