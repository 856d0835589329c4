"""Lists of entries: ratings with contexts and scattered measurements, beside boosted trees."""

import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch
from common import cpu_timed, data_file, header, in_fresh_process, peak_bytes, row, run_parts
from panel import Problem, lists
from release import SEEDS
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.preprocessing import TargetEncoder

import torchsmooth as ts
from torchsmooth._sources.source import NEARLY_EMPTY


def _boosted_trees(problem: Problem) -> np.ndarray:
    """The features are the indices, and cross-fitted means for each index and pair of indices."""
    cells, values = problem.y.indices.numpy(), problem.y.values.numpy()
    shape = np.array(problem.y.shape)
    groups = [[*x] for n in (1, 2) for x in itertools.combinations(range(len(shape)), n)]

    def keys(cells: np.ndarray) -> np.ndarray:
        return np.stack([np.ravel_multi_index(cells.T[x], shape[x]) for x in groups], 1)

    encoder = TargetEncoder(target_type="continuous", random_state=0)
    trees = HistGradientBoostingRegressor(
        learning_rate=0.05, max_iter=1000, early_stopping=True, random_state=0
    )
    trees.fit(np.c_[cells, encoder.fit_transform(keys(cells), values)], values)
    return trees.predict(np.c_[problem.cells, encoder.transform(keys(problem.cells))])


def real(device: str) -> None:
    """Means over the seeds of `denoise`."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    header("data", "entries", "RMSE", "range", "reported", "covered", "CPU s", "trees", "CPU s")
    for problem in lists():
        runs = []
        for seed in SEEDS:
            call = partial(ts.denoise, problem.y, **problem.options, seed=seed, device=device)
            seconds, fit = cpu_timed(call)
            low, high = (end.cpu().numpy() for end in fit.interval(0.9, problem.cells))
            covered = np.mean((low <= problem.truth) & (problem.truth <= high))
            error = problem.rmse(fit.predict(problem.cells).cpu().numpy())
            runs.append((error, fit.expected_error**0.5, covered, seconds))
        error, *others = np.mean(runs, 0)
        spread = f"{np.ptp(runs, 0)[0] / error:.1%}"
        seconds, theirs = cpu_timed(partial(_boosted_trees, problem))
        count = f"{len(problem.y.values):,}"
        row(problem.name, count, f"{error:.4g}", spread, *others, problem.rmse(theirs), seconds)


def _fit_of_size(count: int, device: str) -> tuple[float, float, str]:
    """Each user's rating follows a wave in time, and each item adds a level of its own."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    size = 10**5
    drawn = rng.integers([count // 100, size, size], size=(count + 5000, 3))
    cells = rng.permutation(np.unique(drawn, axis=0))
    phases, levels = rng.normal(size=(2, size))
    signal = np.sin(cells[:, 2] / 2e4 + 2 * phases[cells[:, 0]]) + 0.3 * levels[cells[:, 1]]
    values = rng.normal(signal, 0.3)
    y = ts.Entries(cells[:count], values[:count], (size,) * 3)
    runs = []
    call = partial(ts.denoise, y, ordered=2, device=device)
    peak = peak_bytes(lambda: runs.append(cpu_timed(call)), device)
    ((seconds, fit),) = runs
    misses = fit.predict(cells[count:]).cpu().numpy() - values[count:]
    return float(np.mean(misses**2) ** 0.5), seconds, f"{peak / 2**20:.0f}"


def sizes(device: str) -> None:
    """Simulated lists in a shape of 10^15 cells, with noise of 0.3."""
    header("entries", "RMSE", "CPU s", "MB")
    for count in (10**5, 10**6):
        row(f"{count:,}", *in_fresh_process(_fit_of_size, count, device))


def densities(device: str) -> None:
    """AQI-36, with a share of its cells on either side of that at which it counts as a list."""
    warnings.simplefilter("ignore")
    air = pd.read_csv(data_file("series/pm25_ground.txt"), index_col=0).to_numpy()[:2000]
    draws = np.random.default_rng(0).random(air.shape) * np.isfinite(air).mean()
    header("observed", "RMSE", "CPU s")
    for share in NEARLY_EMPTY * np.array([0.25, 0.5, 0.95, 1.05, 2]):
        y = np.where(draws < share, air, np.nan)
        seconds, fit = cpu_timed(partial(ts.denoise, y, ordered=0, device=device))
        row(f"{share:.1%}", fit.error(np.where(draws > 0.5, air, np.nan)) ** 0.5, seconds)


if __name__ == "__main__":
    run_parts(__doc__, real, sizes, densities)
