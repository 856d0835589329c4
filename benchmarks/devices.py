"""Large problems on an accelerator, beside the same machine's CPU. With no accelerator, small."""

import math
from collections.abc import Callable

import torch
from common import header, mse, row, run_parts, timed

import torchsmooth as ts
from torchsmooth._experiments.random_field import random_field

MOST_ERROR_RATIO = 1.2  # Random draws differ between devices, and move an error by a few percent.
# Given a device, it prepares the input there. It returns the work, and the error of its result.
Problem = Callable[[str], tuple[Callable[[], object], Callable[[object], float]]]


def compared(title: str, problem: Problem, device: str) -> None:
    """The device runs twice, since its first call loads kernels and reserves memory."""
    header(title, "seconds", "MSE", "peak GB")
    errors = []
    for place, label in ((device, f"{device}, first call"), (device, device), ("cpu", "the CPU")):
        work, error_of = problem(place)
        is_cuda = place.startswith("cuda")
        if is_cuda:
            torch.cuda.reset_peak_memory_stats(place)
        seconds, result = timed(work)
        peak = torch.cuda.max_memory_allocated(place) / 1e9 if is_cuda else "-"
        errors.append(error_of(result))
        row(label, seconds, errors[-1], peak)
    if not abs(math.log(errors[1] / errors[2])) < math.log(MOST_ERROR_RATIO):
        raise SystemExit("the device's error is far from the CPU's")


def borda(device: str) -> None:
    size = 60 if device == "cpu" else 1000
    y, signal, _ = ts.simulate(3, (size,) * 3, device=device)

    def problem(place: str):
        own = y.to(place)
        return lambda: ts.borda(own, 8, 2), lambda fit: fit.error(signal)

    compared(f"borda, {size}^3", problem, device)


def search(device: str) -> None:
    count, size = (4, 12) if device == "cpu" else (1000, 40)
    y, signal, _ = ts.simulate(4, (size,) * 3, missing=0.2, replicates=count, device=device)
    layer = ts.nn.SmoothDenoiser((2, 2, 2), 2, search=True)

    def problem(place: str):
        own = y.to(place)
        return lambda: layer(own), lambda found: mse(found.to(device), signal)

    compared(f"the search layer, {count} x {size}^3", problem, device)


def denoise(device: str) -> None:
    size = 12 if device == "cpu" else 400
    y, signal = random_field((size,) * 3)

    def problem(place: str):
        own = y.to(place)
        return lambda: ts.denoise(own), lambda fit: fit.error(signal)

    compared(f"denoise, {size}^3", problem, device)


def simulation(device: str) -> None:
    size = 60 if device == "cpu" else 1000

    def problem(place: str):
        y, signal, _ = ts.simulate_slabs(3, (size,) * 3, device=place)
        corner = (slice(size // 5),) * 3
        return lambda: ts.borda(y, 8, 2), lambda fit: mse(fit.to_tensor(corner), signal[corner])

    compared(f"borda on slabs that are drawn as it reads them, {size}^3", problem, device)


if __name__ == "__main__":
    run_parts(__doc__, borda, search, denoise, simulation)
