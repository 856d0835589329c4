"""Compare each estimator on a device with the CPU: do they agree, and which is faster?"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchsmooth import baselines
from torchsmooth._core.runtime import CPU
from torchsmooth._display import text_table
from torchsmooth._estimators.borda import borda
from torchsmooth._estimators.denoise import denoise
from torchsmooth._estimators.low_rank import low_rank
from torchsmooth._estimators.lse import lse
from torchsmooth._experiments.random_field import random_field
from torchsmooth._experiments.running import values_of
from torchsmooth._inputs.settings import check_device
from torchsmooth._result.estimate import Estimate
from torchsmooth.nn import SmoothDenoiser

# Searches take other turns after the last digit of a sum, and random draws differ by device. So
# two results agree if they are nearer to each other than the CPU's is to the truth.
_AGREES = 1.0
_SAMPLES = 32  # in the batch that is searched


def _searched(y: Tensor) -> Tensor:
    """The first of a batch of copies."""
    return SmoothDenoiser((2, 2, 2), 2, search=True)(y.expand(_SAMPLES, *y.shape))[0]


_CASES: dict[str, tuple[Callable[[Tensor], Estimate | Tensor], int]] = {
    "borda": (partial(borda, blocks=4, degree=2), 200),
    "borda, tuned": (borda, 60),
    "lse": (partial(lse, blocks=2, degree=2), 60),
    f"search, batch of {_SAMPLES}": (_searched, 24),
    "low_rank": (low_rank, 40),
    "denoise": (denoise, 40),
    "denoise, extended": (lambda y: denoise(y[8:], effort="quick").extend(y), 40),
    "spectral": (baselines.spectral, 60),
    "block_model": (partial(baselines.block_model, blocks=4), 40),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="default: this machine's accelerator, or else the CPU")


def run(options: argparse.Namespace) -> None:
    found = (
        "cuda"
        if torch.cuda.is_available()
        else "mps"
        if torch.backends.mps.is_available()
        else "cpu"
    )
    device = check_device(options.device or found) or CPU
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    print(f"torch {torch.__version__}: {name} against {torch.get_num_threads()} CPU threads\n")
    rows, failed = [], []
    for label, (estimator, size) in _CASES.items():
        y, signal = random_field((size,) * 3)
        expected, reference = _timed(estimator, y)
        try:
            _timed(estimator, y[:16, :12, :12].to(device))  # the first call loads the kernels
            result, seconds = _timed(estimator, y.to(device))
        except (RuntimeError, TypeError, NotImplementedError) as error:
            rows.append([label, f"{size}^3", f"NO: {str(error).splitlines()[0][:60]}", "", ""])
            failed.append(label)
            continue
        gap = float((result - expected).square().mean() / (expected - signal).square().mean())
        failed += [label] * (not gap < _AGREES)
        verdict = "yes" if gap < _AGREES else "NO"
        rows.append([label, f"{size}^3", verdict, f"{gap:.1e}", f"{reference / seconds:.2f}"])
    print(text_table([["estimator", "tensor", "agrees", "difference / error", "speed-up"], *rows]))
    if failed:
        raise ValueError(
            f"{', '.join(failed)} did not agree with the CPU; use the CPU for those, and please "
            "report this table"
        )


def _timed(estimator: Callable[[Tensor], Estimate | Tensor], y: Tensor) -> tuple[Tensor, float]:
    start = time.perf_counter()
    result = values_of(estimator(y))
    result.flatten()[0].item()  # waits for the device
    seconds = time.perf_counter() - start
    return result.cpu(), seconds
