"""Figure 3's whole grid as a sweep, beside as many separate calls of borda."""

import contextlib
import io
import statistics
import tempfile
from functools import partial
from pathlib import Path

import torch
from common import header, row, run_parts, timed

import torchsmooth as ts
from torchsmooth._cli import main

CONFIG = Path(__file__).parents[1] / "configs" / "figure3.toml"


def figure3(device: str) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        seconds, status = timed(
            partial(main, ["run", str(CONFIG), "-o", folder, "--device", device])
        )
    assert status == 0
    y = ts.simulate(1, (100,) * 3, symmetric=True, dtype=torch.float64, device=device).y
    calls = [
        partial(ts.borda, y, k, degree, symmetric=True) for k in range(1, 16) for degree in range(4)
    ]
    one = statistics.mean(timed(lambda call=call: call().to_tensor())[0] for call in 3 * calls)
    header("the sweep, seconds", "12,000 calls of borda, seconds", "ratio")
    row(seconds, 12_000 * one, seconds / (12_000 * one))


if __name__ == "__main__":
    run_parts(__doc__, figure3)
