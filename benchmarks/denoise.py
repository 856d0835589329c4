"""denoise, given only the tensor, against the paper and against TensorLy at its best rank."""

import math
import os
import statistics
import time
from functools import partial

import numpy as np
import torch
from common import header, in_fresh_process, mse, peak_bytes, row, run_parts, timed
from rivals import hold_out, real_tensors, tensorly_best, tensorly_fits

import torchsmooth as ts

PUBLISHED_BORDA = (0.57e-3, 0.51e-3, 0.87e-3, 1.02e-3, 2.56e-3)
# Each function has values in [0, 1]. The flag says whether it is exactly of low rank.
FUNCTIONS = [
    ("xy", lambda x, y: x * y, (150, 120), True),
    ("max(x, y)^2", lambda x, y: torch.maximum(x, y) ** 2, (150, 120), False),
    ("exp(-20(x-y)^2)", lambda x, y: (-20 * (x - y) ** 2).exp(), (150, 120), False),
    ("sin^2 3(x+y+z)", lambda *x: (3 * sum(x)).sin() ** 2, (40, 40, 30), True),
    ("xyz", lambda x, y, z: x * y * z, (40, 40, 30), True),
    ("sigmoid 6(xy+z-0.8)", lambda x, y, z: (6 * (x * y + z - 0.8)).sigmoid(), (40, 40, 30), False),
    (
        "(abs(x-y) + abs(y-z)) / 2",
        lambda x, y, z: ((x - y).abs() + (y - z).abs()) / 2,
        (40, 40, 30),
        False,
    ),
    ("(w+x+y+z) / 4", lambda *x: sum(x) / 4, (16, 15, 14, 13), True),
    ("norm(w, x, y, z) / 2", lambda *x: sum(t**2 for t in x).sqrt() / 2, (16, 15, 14, 13), False),
    (
        "exp(-4(w-x)^2 - 4(y-xz)^2)",
        lambda w, x, y, z: (-4 * (w - x) ** 2 - 4 * (y - x * z) ** 2).exp(),
        (16, 15, 14, 13),
        False,
    ),
]


def both_errors(case: ts.Simulation) -> tuple[float, float]:
    y, signal = (x.cpu().double().numpy() for x in case[:2])
    return mse(ts.denoise(case.y).to_tensor(), case.signal), tensorly_best(y, signal)


def table_s3(device: str) -> None:
    header("model", "denoise, MSE x 1000", "published Borda", "TensorLy's best")
    ratios = []
    for model, published in enumerate(PUBLISHED_BORDA, 1):
        draw = partial(ts.simulate, model, (30, 40, 50), normalize=True, device=device)
        errors = [both_errors(draw(seed=seed)) for seed in range(10)]
        ours, rival = map(statistics.mean, zip(*errors, strict=True))
        row(model, 1e3 * ours, 1e3 * published, 1e3 * rival)
        ratios.append((ours / published, ours / rival))
    row("denoise over each", "", *map(statistics.geometric_mean, zip(*ratios, strict=True)))


def functions(device: str) -> None:
    header("function", "shape", "low rank", "Gaussian: denoise / TensorLy's best", "Bernoulli")
    for name, function, shape, low_rank in FUNCTIONS:
        ratios = []
        for noise in ("gaussian", "bernoulli"):
            options = {"noise": noise, "normalize": noise == "gaussian", "device": device}
            errors = [both_errors(ts.simulate(function, shape, seed=s, **options)) for s in (0, 1)]
            ours, rival = map(sum, zip(*errors, strict=True))
            ratios.append(ours / rival)
        row(name, shape, "yes" if low_rank else "no", *ratios)


def chicago() -> np.ndarray:
    return ts.datasets.chicago().log1p().values


def real(device: str) -> None:
    cases = [(name, y, 0.8) for name, y in real_tensors().items()]
    if os.environ.get("TORCHSMOOTH_DATA"):
        cases = [("Chicago", chicago(), 0.8), ("Chicago", chicago(), 0.1), *cases]
    header("tensor", "observed", "denoise", "TensorLy's best", "smooth share", "seconds")
    for name, y, observed in cases:
        train, test = hold_out(y, observed)
        seconds, fit = timed(partial(ts.denoise, train, device=device))
        error = float(np.nanmean((fit.to_numpy() - test) ** 2))
        row(name, observed, error, tensorly_best(train, test), fit.smooth_share, seconds)


def tensorly_search(y: np.ndarray, limit: float) -> tuple[float, bool]:
    """Seconds for five folds of every rank, and whether they ended within the limit."""
    folds, start = np.random.default_rng(0).integers(5, size=y.shape), time.perf_counter()
    for fold in range(5):
        for _ in tensorly_fits(np.where(folds == fold, np.nan, y)):
            if time.perf_counter() - start > limit:
                return time.perf_counter() - start, False
    return time.perf_counter() - start, True


def large(device: str) -> torch.Tensor:
    return ts.simulate(4, (200, 200, 200), normalize=True, device=device).y


def speed(device: str) -> None:
    tensors = {"200^3": large(device)}
    if os.environ.get("TORCHSMOOTH_DATA"):
        tensors["Chicago"] = torch.tensor(chicago(), device=device)
    header("tensor", "denoise, seconds", "TensorLy's five-fold search, seconds")
    for name, y in tensors.items():
        ours = timed(partial(ts.denoise, y))[0]
        rival, ended = tensorly_search(y.cpu().numpy(), max(60, 3 * ours))
        row(name, ours, rival if ended else f"stopped unfinished after {rival:.0f}")


def _peak(device: str) -> float:
    ts.denoise(ts.simulate(4, (12, 12, 12), device=device).y)  # load the kernels
    y = large(device)
    return peak_bytes(partial(ts.denoise, y), device) / (4 * math.prod(y.shape))


def memory(device: str) -> None:
    header("tensor", "peak beyond the input / input")
    row("200^3", in_fresh_process(_peak, device))


if __name__ == "__main__":
    run_parts(__doc__, table_s3, functions, real, speed, memory)
