"""denoise's error, time and memory by size, on data that the paper's model does not explain.

With TORCHSMOOTH_BASELINE set to a commit, each row is also run with the package as it was there.
"""

import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import at_commit, header, in_fresh_process, peak_bytes, row, run_parts, timed

import torchsmooth as ts

HEADER = ("data", "MSE", "s", "passes of rank 64", "peak beyond the input, MB", "input, MB")
RANK = 64


def _pass_seconds(y: torch.Tensor) -> float:
    """The least time to expand a Tucker core, take its residuals, and contract those again."""
    factors = [torch.randn(size, min(size, RANK), device=y.device) for size in y.shape]
    core = torch.randn([factor.shape[1] for factor in factors], device=y.device)
    rows = max(1, (1 << 21) * len(y) // y.numel())

    def one_pass() -> None:
        for slab, first in zip(y.split(rows), factors[0].split(rows), strict=True):
            x = core
            for factor in (first, *factors[1:]):
                x = torch.tensordot(x, factor, ([0], [1]))
            x = (slab - x).nan_to_num_(0.0)
            for factor in reversed([first, *factors[1:]]):
                x = torch.tensordot(factor, x, ([0], [x.ndim - 1]))

    return min(timed(one_pass)[0] for _ in range(3))


def _fit(folder: Path, device: str) -> tuple[float, float, float, float]:
    warnings.simplefilter("ignore", ts.UnderdeterminedWarning)
    ts.denoise(np.random.default_rng(0).random((12, 10)), device=device)  # pays for the imports
    y, runs = torch.as_tensor(np.load(folder / "y.npy"), device=device), []
    peak = peak_bytes(lambda: runs.append(timed(partial(ts.denoise, y))), device)
    seconds, fit = runs[0]
    return fit.error(np.load(folder / "truth.npy")), seconds, seconds / _pass_seconds(y), peak / 1e6


def measure(name: str, y: np.ndarray, truth: np.ndarray, device: str) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        np.save(folder / "y.npy", y)
        np.save(folder / "truth.npy", truth)
        ours = in_fresh_process(_fit, folder, device)
        row(name, *ours, y.nbytes / 1e6)
        if commit := os.environ.get("TORCHSMOOTH_BASELINE"):
            row(f"over {commit}", *np.divide(ours, at_commit(commit, _fit, folder, device)), "")


def field(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    from torchsmooth._experiments.random_field import random_field  # a baseline may lack it

    y, signal = random_field(shape)
    return y.numpy(), signal.numpy()


def cubes(device: str) -> None:
    header(*HEADER)
    for size in (40, 200, 400):
        measure(f"{size}^3", *field(size, size, size), device)


def shapes(device: str) -> None:
    header(*HEADER)
    y, signal = field(200, 200, 200)
    y[np.random.default_rng(0).random(y.shape[:2]) < 0.3] = np.nan
    measure("200^3, 30% of the fibres missing too", y, signal, device)
    for shape in ((1600, 6), (16_000, 6), (1000, 800)):
        measure(" x ".join(map(str, shape)), *field(*shape), device)


def indian_pines() -> tuple[np.ndarray, np.ndarray]:
    """With 30% of the cells hidden. The error is on those, over the data's variance."""
    from tensorly.datasets import load_indian_pines

    full = np.asarray(load_indian_pines().tensor, np.float32)
    full /= full.std()
    hidden = np.random.default_rng(0).random(full.shape) < 0.3
    return np.where(hidden, np.nan, full), np.where(hidden, full, np.nan)


def real(device: str) -> None:
    header(*HEADER)
    measure("Indian Pines", *indian_pines(), device)


def tensorly(device: str) -> None:
    """TensorLy's masked CP and Tucker of the same rank, from random starts, on the CPU."""
    from rivals import masked_fits

    header("data", "method", "MSE", "s", "passes of rank 64")
    for name, (y, truth) in {"200^3": field(200, 200, 200), "Indian Pines": indian_pines()}.items():
        unit = _pass_seconds(torch.from_numpy(y))
        fits = masked_fits(y, RANK, init="random", n_iter_max=50)
        for method in ("CP", "Tucker"):
            seconds, estimate = timed(partial(next, fits))
            row(name, method, float(np.nanmean((estimate - truth) ** 2)), seconds, seconds / unit)


if __name__ == "__main__":
    run_parts(__doc__, cubes, shapes, real, tensorly)
