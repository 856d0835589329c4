"""A check before a release: this version beside the commit that TORCHSMOOTH_BASELINE names.

TORCHSMOOTH_SEEDS lists the seeds of the panel, as in 0,1,2.
"""

import os
import statistics
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from common import BASELINE, at_commit, cpu_timed, header, in_fresh_process, row, run_parts, timed
from panel import Problem, problems
from sklearn.datasets import load_breast_cancer, load_digits
from tensorly.datasets import load_indian_pines

import torchsmooth as ts

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from stand_in import launches_and_waits

SEEDS = [int(seed) for seed in os.environ.get("TORCHSMOOTH_SEEDS", "0").split(",")]


def scores(
    chosen: Sequence[Problem], device: str, effort: str = "normal", **options: Any
) -> pd.DataFrame:
    """The log RMSE and the log CPU seconds of one thread, by kind and name."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    ts.denoise(np.random.default_rng(0).random((12, 10)), device=device)  # pays for the imports
    rows = []
    for problem in chosen:
        seconds, estimate = cpu_timed(
            partial(problem.estimate, device=device, effort=effort, **options)
        )
        rows.append((problem.kind, problem.name, np.log(problem.rmse(estimate)), np.log(seconds)))
    table = pd.DataFrame(rows, columns=["kind", "name", "error", "time"])
    return table.groupby(["kind", "name"], sort=False).mean()


def panel(device: str) -> None:
    """Ratios to the baseline's default effort."""
    chosen = [problem for seed in SEEDS for problem in problems(seed)]
    theirs = at_commit(BASELINE, scores, chosen, device)
    ours = [in_fresh_process(scores, chosen, device, effort) for effort in ("normal", "quick")]
    logs = pd.concat([each - theirs for each in ours], axis=1)
    header("problem", "error", "time", "quick: error", "quick: time")
    for table in (logs.droplevel("kind"), logs.groupby("kind", sort=False).mean()):
        for name, ratios in np.exp(table).iterrows():
            row(name, *ratios)
    row("all", *np.exp(logs.mean()))


def _estimates(chosen: Sequence[Problem]) -> list[np.ndarray]:
    warnings.simplefilter("ignore")
    return [problem.estimate() for problem in chosen]


def rounding(device: str) -> None:
    """How far another arithmetic of the CPU moves each estimate, as a share of its RMSE."""
    chosen = list(problems(SEEDS[0]))
    usual = in_fresh_process(_estimates, chosen)
    with mock.patch.dict(os.environ, ATEN_CPU_CAPABILITY="default", MKL_CBWR="COMPATIBLE"):
        other = in_fresh_process(_estimates, chosen)
    header("problem", "moved", "ratio of the errors")
    for problem, first, second in zip(chosen, usual, other, strict=True):
        error = problem.rmse(first)
        moved = problem.rmse(problem.truth + second - first)
        row(problem.name, moved / error, problem.rmse(second) / error)


def launches(device: str) -> None:
    """The operations that a GPU would launch, and the times that the host would wait for one."""
    warnings.simplefilter("ignore")
    header("problem", "launches", "waits")
    counts = []
    for problem in problems(SEEDS[0]):
        call = partial(ts.denoise, problem.y, **problem.options, device=device)
        counts.append(launches_and_waits(call))
        row(problem.name, *counts[-1])
    row("geometric mean", *(round(statistics.geometric_mean(x)) for x in zip(*counts, strict=True)))


def _large_launches(factor: int) -> tuple[int, int]:
    from torchsmooth._experiments.random_field import random_field  # a baseline may lack it

    torch.set_num_threads(1)  # The count sees only this thread.
    y = random_field((400,) * 3)[0]
    for name, module in sys.modules.items():
        if name.startswith("torchsmooth.") and hasattr(module, "work_factor"):
            module.work_factor = lambda _: factor
    return launches_and_waits(partial(ts.denoise, y))


def large_launches(device: str) -> None:
    """The same for 400^3, counted on the CPU in the tiles of an accelerator with 32 GB or more."""
    header("launches", "waits")
    row(*in_fresh_process(_large_launches, 32))


def _borda(device: str) -> list[float]:
    small, large = (ts.simulate(4, (n,) * 3, missing=0.2, device=device).y for n in (40, 300))
    calls = [
        partial(ts.borda, small, 3, 2),
        partial(ts.borda, small),
        partial(ts.borda, large, 8, 2),
    ]
    calls.append(partial(ts.borda, large.nan_to_num(), 8, 2))
    return [statistics.median(timed(call)[0] for _ in range(9)) for call in calls]


def borda(device: str) -> None:
    header("time / baseline's: 40^3", "40^3, tuned", "300^3", "300^3, complete")
    row(*np.divide(in_fresh_process(_borda, device), at_commit(BASELINE, _borda, device)))


def _frozen(device: str) -> dict[str, float]:
    """The least seconds for 64 samples that a quick fit of the others has not seen."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    sets = {
        "metro stations": np.nan_to_num(ts.datasets.hangzhou().values[:, ::2]),
        "Indian Pines": load_indian_pines().tensor[:, :40, ::4],
        "digits": load_digits().images[:564],
        "breast cancer": load_breast_cancer().data,
    }
    seconds = {}
    for name, values in sets.items():
        y = torch.tensor(values, dtype=torch.float32, device=device)
        layer = ts.nn.FrozenDenoiser(ts.denoise(y[16:], effort="quick"))
        new = torch.cat([y[:16]] * 4)
        for missing in (0, 0.2):
            batch = new.masked_fill(torch.rand_like(new) < missing, torch.nan)
            runs = [timed(partial(layer, batch))[0] for _ in range(40)]
            seconds[f"{name}, {missing:.0%} missing"] = min(runs)
    return seconds


def frozen(device: str) -> None:
    ours, theirs = in_fresh_process(_frozen, device), at_commit(BASELINE, _frozen, device)
    header("a batch through FrozenDenoiser", "ms", "time / baseline's")
    for name, seconds in ours.items():
        row(name, 1e3 * seconds, seconds / theirs[name])


if __name__ == "__main__":
    run_parts(__doc__, panel, rounding, launches, large_launches, borda, frozen)
