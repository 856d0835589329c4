"""Multiple imputation: `fit.imputations` beside scikit-learn's sampling imputer."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from common import data_file, header, row, run_parts
from scipy import special, stats
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import torchsmooth as ts

COPIES, TABLES, ROWS, SLOPE = 20, 200, 300, 0.6
Imputer = Callable[[np.ndarray], list[np.ndarray]]


def ours(y: np.ndarray, device: str) -> list[np.ndarray]:
    return ts.denoise(y, device=device).imputations(y, COPIES)


def iterative(y: np.ndarray) -> list[np.ndarray]:
    imputers = [IterativeImputer(sample_posterior=True, random_state=n) for n in range(COPIES)]
    with warnings.catch_warnings(action="ignore"):
        return [imputer.fit_transform(y) for imputer in imputers]


def _imputers(device: str) -> dict[str, Imputer]:
    return {"ours": partial(ours, device=device), "IterativeImputer": iterative}


def _table(seed: int) -> np.ndarray:
    """An outcome, its predictor and three complete columns, on which their gaps depend."""
    rng = np.random.default_rng(seed)
    others = rng.normal(size=(ROWS, 3))
    predictor = 0.5 * others[:, 0] + 0.4 * others[:, 1] + 0.75 * rng.normal(size=ROWS)
    outcome = SLOPE * predictor + 0.4 * others[:, 2] + 0.6 * rng.normal(size=ROWS)
    is_lost = rng.random((ROWS, 2)) < special.expit(others[:, [0, 2]] - 1)
    pair = np.where(is_lost, np.nan, np.column_stack([outcome, predictor]))
    return np.column_stack([pair, others])


def _pooled(copies: list[np.ndarray]) -> tuple[float, float]:
    """The slope and the half width of its 95% interval, by the rules of Rubin (1987)."""
    lines = [stats.linregress(copy[:, 1], copy[:, 0]) for copy in copies]
    slopes = [line.slope for line in lines]
    within = np.mean([line.stderr**2 for line in lines])
    between = (1 + 1 / COPIES) * np.var(slopes, ddof=1)
    freedom = (COPIES - 1) * (1 + within / between) ** 2
    return np.mean(slopes), stats.t.ppf(0.975, freedom) * np.sqrt(within + between)


def slopes(device: str) -> None:
    header("imputer", "95% interval covers", f"mean slope (true: {SLOPE})", "half width")
    for name, impute in _imputers(device).items():
        found, widths = np.transpose([_pooled(impute(_table(seed))) for seed in range(TABLES)])
        row(name, np.mean(abs(found - SLOPE) <= widths), found.mean(), widths.mean())


def correlations(device: str) -> None:
    """The mean and the largest miss of a correlation, with 30% of the cells hidden."""
    tables = {
        name: getattr(datasets, f"load_{name}")().data for name in ("iris", "wine", "diabetes")
    }
    for path in sorted(data_file("tables").glob("*.csv")):
        tables[path.stem] = pd.read_csv(path).to_numpy(float)[:2000]
    header("table", "ours: mean", "largest", "IterativeImputer: mean", "largest")
    for name, table in tables.items():
        full = table[:, table.std(0) > 0]
        y = np.where(np.random.default_rng(0).random(full.shape) < 0.3, np.nan, full)
        pairs, cells = np.triu_indices(full.shape[1], 1), []
        for impute in _imputers(device).values():
            drawn = np.mean([np.corrcoef(copy.T) for copy in impute(y)], axis=0)
            misses = abs(drawn - np.corrcoef(full.T))[pairs]
            cells += [misses.mean(), misses.max()]
        row(name, *cells)


if __name__ == "__main__":
    run_parts(__doc__, slopes, correlations)
