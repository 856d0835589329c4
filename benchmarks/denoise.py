"""denoise, given only the tensor, against the paper and against TensorLy at its best rank."""

import itertools
import statistics
from functools import partial

import numpy as np
import torch
from common import header, mse, row, run_parts, timed
from rivals import hold_out, tensorly_best

import torchsmooth as ts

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


def best_borda(case: ts.Simulation) -> float:
    """At degree 2 and the best count of blocks, picked with the answer in hand."""
    counts = itertools.product(range(1, 5), repeat=3)
    return min(mse(ts.borda(case.y, blocks, 2).to_tensor(), case.signal) for blocks in counts)


def table_s3(device: str) -> None:
    header("model", "denoise, MSE x 1000", "our Borda", "TensorLy's best", "denoise, s")
    ratios = []
    for model in range(1, 6):
        draw = partial(ts.simulate, model, (30, 40, 50), normalize=True, device=device)
        cases = [draw(seed=seed) for seed in range(3)]
        ours, rival = map(statistics.mean, zip(*map(both_errors, cases), strict=True))
        borda = statistics.mean(map(best_borda, cases))
        seconds = timed(partial(ts.denoise, cases[0].y))[0]
        row(model, 1e3 * ours, 1e3 * borda, 1e3 * rival, seconds)
        ratios.append((ours / borda, ours / rival))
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
    header("tensor", "observed", "denoise", "TensorLy's best", "smooth share", "seconds")
    for observed in (0.8, 0.1):
        train, test = hold_out(chicago(), observed)
        seconds, fit = timed(partial(ts.denoise, train, device=device))
        row(
            "Chicago",
            observed,
            f"{fit.error(test):.4f}",
            tensorly_best(train, test),
            fit.smooth_share,
            seconds,
        )


if __name__ == "__main__":
    run_parts(__doc__, table_s3, functions, real)
