"""Run every path on a device and on the CPU: do they agree, and which is faster?"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._cli import torchrun
from torchsmooth._cli.check_cases import CASES, RANKS, Check
from torchsmooth._core.runtime import CPU, widest_float
from torchsmooth._display import text_table
from torchsmooth._experiments.running import values_of
from torchsmooth._inputs.settings import check_device
from torchsmooth._version import __version__

_MAX_ERROR = 0.5  # relative to the variance of the truth; a constant estimate has 1
_TIMEOUT_SECONDS = 300  # how long to wait for the other ranks
_HEADER = ("path", "input", "error", "CPU error", "seconds", "CPU seconds", "agrees", "result")
_NOT_MEASURED = ("-",) * 6
_RANKS_COMMAND = "torchrun --nproc-per-node 2 -m torchsmooth check"


class _Run(NamedTuple):
    estimate: Tensor  # on the CPU
    seconds: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="default: this machine's accelerator, or else the CPU")


def run(options: argparse.Namespace) -> None:
    device = check_device(torchrun.own_device(options.device or _accelerator())) or CPU
    ranks: tuple[str, ...] = ("ranks", *_NOT_MEASURED, f"not run: use {_RANKS_COMMAND}")
    if torchrun.is_distributed():
        # This row comes first, so that the other ranks can leave before anything else is timed.
        ranks = _row("ranks", RANKS, partial(_on_ranks, device=device))
        if not torchrun.is_first():
            return
    print(_heading(device), flush=True)
    on_device = None if device == CPU else partial(_warmed_up, device=device)
    rows = [*(_row(name, case, on_device) for name, case in CASES.items()), ranks]
    print(text_table([_HEADER, *rows]))
    if failed := [row[0] for row in rows if row[-1].startswith("FAILED")]:
        raise ValueError(f"these paths failed: {'; '.join(failed)}. Please report this table")


def _accelerator() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def _heading(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    return (
        f"torchsmooth {__version__}, torch {torch.__version__}: {name} against "
        f"{torch.get_num_threads()} CPU threads\n"
        f"Data in float32, products at {torch.get_float32_matmul_precision()} precision, "
        f"small solves in {str(widest_float(device)).removeprefix('torch.')}\n"
        "An error is the mean squared error over the variance of the truth.\n"
    )


def _row(
    name: str, case: Check, on_device: Callable[[Check, Tensor], _Run] | None
) -> tuple[str, ...]:
    """Run one case and return its row. Without `on_device`, the CPU's run serves for both."""
    try:
        y, truth = case.problem()
        own = on_device(case, y) if on_device else _timed(case, y)
        reference = _timed(case, y) if on_device else own
        return name, "x".join(map(str, y.shape)), *_comparison_columns(own, reference, truth)
    except Exception as error:  # If one path fails, the others must still be reported.
        reason = str(error).partition("\n")[0][:120]
        return name, *_NOT_MEASURED, f"FAILED: {type(error).__name__}: {reason}"


def _comparison_columns(own: _Run, reference: _Run, truth: Tensor) -> tuple[str, ...]:
    is_scored = ~truth.isnan()
    variance = truth[is_scored].var()

    def distance(first: Tensor, second: Tensor) -> float:
        return float((first - second)[is_scored].square().mean() / variance)

    error = distance(own.estimate, truth)
    reference_error = distance(reference.estimate, truth)
    # Rounding differences can change the course of a search, and random draws differ by device. So
    # two results agree if they are nearer to each other than the CPU's is to the truth.
    agrees = distance(own.estimate, reference.estimate) < reference_error
    result = "ok" if agrees else "FAILED: far from the CPU's result"
    return (
        f"{error:.2e}",
        f"{reference_error:.2e}",
        f"{own.seconds:.3f}",
        f"{reference.seconds:.3f}",
        "-" if own is reference else "yes" if agrees else "no",
        result if error < _MAX_ERROR else "FAILED: far from the truth",
    )


def _timed(case: Check, y: Tensor) -> _Run:
    start = time.perf_counter()
    estimate = values_of(case.estimator(y))
    estimate.flatten()[0].item()  # This waits for the device to finish.
    seconds = time.perf_counter() - start
    return _Run(estimate.detach().cpu(), seconds)


def _warmed_up(case: Check, y: Tensor, device: torch.device) -> _Run:
    y = y.to(device)
    if device != CPU:
        _timed(case, y)  # The first call loads the kernels, so its time is discarded.
    return _timed(case, y)


def _on_ranks(case: Check, y: Tensor, device: torch.device) -> _Run:
    with torchrun.joined(device, _TIMEOUT_SECONDS) as group:
        return _warmed_up(case._replace(estimator=partial(case.estimator, group=group)), y, device)
