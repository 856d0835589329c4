"""denoise, with nothing set but `ordered`, beside published results on real data."""

from functools import partial

import numpy as np
from answers import coverage
from common import header, row, run_parts, timed
from protocols import TRAFFIC, auc, hide_traffic
from rivals import hold_out
from scipy.special import xlogy

import torchsmooth as ts


def traffic(device: str) -> None:
    header(
        "data",
        "hidden",
        "MAPE %",
        "published",
        "RMSE",
        "published",
        "reported",
        "smooth",
        "s",
        "90% covers",
    )
    for (name, gap, share), (mape, rmse) in TRAFFIC.items():
        y, truth = hide_traffic(name, gap, share)
        seconds, fit = timed(partial(ts.denoise, y, ordered=(1, 2), device=device))
        misses = fit.to_numpy() - truth
        ours = [100 * np.nanmean(abs(misses) / truth), mape, np.nanmean(misses**2) ** 0.5, rmse]
        figures = (f"{x:.2f}" for x in (*ours, fit.expected_error**0.5))
        row(
            name,
            f"{share:.0%} of {gap}",
            *figures,
            f"{fit.smooth_share:.0%}",
            round(seconds),
            coverage(fit, truth),
        )


def seeds(device: str) -> None:
    """The case of `traffic` whose error depends most on the seed."""
    y, truth = hide_traffic("hangzhou", "days", 0.7)
    header("seed", "RMSE", "the worst day's share of the squared error")
    for seed in range(4):
        squares = (ts.denoise(y, ordered=(1, 2), seed=seed, device=device).to_numpy() - truth) ** 2
        by_day = np.nansum(squares, 1)
        row(seed, float(np.nanmean(squares) ** 0.5), float(by_day.max() / by_day.sum()))


def relations(device: str) -> None:
    y, truth = hide_fifth(ts.datasets.kinships().values)
    fit = ts.denoise(y, device=device)
    chances = fit.to_numpy().clip(1e-4, 1 - 1e-4)
    present, absent = chances[truth == 1], chances[truth == 0]
    loss = -np.log(np.concatenate([present, 1 - absent])).mean()
    header("tensor", "AUC", "log loss", "smooth")
    row("Kinships", auc(present, absent), loss, f"{fit.smooth_share:.0%}")


def counts(device: str) -> None:
    y, truth = hide_fifth(ts.datasets.chicago().values.astype(float))
    fit = ts.denoise(y, device=device)
    rates = fit.to_numpy()
    deviance = 2 * np.nanmean(xlogy(truth, truth / rates) - truth + rates)
    header("tensor", "likelihood", "mean Poisson deviance", "smooth")
    row("Chicago, raw counts", fit.likelihood, deviance, f"{fit.smooth_share:.0%}")


def hide_fifth(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return hold_out(values, 0.2)[::-1]


if __name__ == "__main__":
    run_parts(__doc__, traffic, seeds, relations, counts)
