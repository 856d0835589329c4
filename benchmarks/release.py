"""denoise beside the first release: on real data that guided no later design, and in speed."""

import statistics
import warnings
from functools import partial

import numpy as np
from common import header, in_first_release, in_fresh_process, peak_bytes, row, run_parts, timed
from rivals import real_tables, real_tensors

import torchsmooth as ts


def _errors(device: str) -> dict[str, tuple[float, float, float]]:
    warnings.simplefilter("ignore", ts.UnderdeterminedWarning)
    results = {}
    for name, y in (real_tensors() | real_tables()).items():
        # Every cell is hidden once, since a few cells decide the error on any one fifth.
        fifths, runs = (5 * np.random.default_rng(0).random(y.shape)).astype(int), []
        for hidden in (fifths == fifth for fifth in range(5)):
            seconds, fit = timed(partial(ts.denoise, np.where(hidden, np.nan, y), device=device))
            # A table's columns have units of their own, and should count alike.
            scaled = (fit.to_numpy() - y) / (y.std(0) if y.ndim == 2 else np.nanstd(y))
            runs.append((np.nanmean(scaled[hidden] ** 2), fit.smooth_share, seconds))
        results[name] = tuple(np.mean(runs, 0).tolist())
    return results


def unseen(device: str) -> None:
    ours, theirs = in_fresh_process(_errors, device), in_first_release(_errors, device)
    header("data", "held-out MSE", "first release", "ratio", "smooth", "s", "first release, s")
    for name, (error, share, seconds) in ours.items():
        old, _, old_seconds = theirs[name]
        row(name, error, old, error / old, f"{share:.0%}", seconds, old_seconds)
    row(
        "geometric mean", "", "", statistics.geometric_mean(ours[n][0] / theirs[n][0] for n in ours)
    )


def _cube(size: int, options: dict[str, str]) -> tuple[float, float, float]:
    """Seconds, error, and the peak memory beyond the input as a multiple of it."""
    ts.denoise(ts.simulate(4, (20, 20, 20), device=options["device"]).y)  # loads the kernels
    y, signal, _ = ts.simulate(4, (size,) * 3, normalize=True, device=options["device"])
    runs = []
    peak = peak_bytes(
        lambda: runs.append(timed(partial(ts.denoise, y, **options))), options["device"]
    )
    return runs[0][0], runs[0][1].error(signal), peak / y.nbytes


def cubes(device: str) -> None:
    header("call", "size", "s", "MSE x 1000", "peak / input")
    for name, run, size, options in [
        ("first release", in_first_release, 150, {}),
        ("normal", in_fresh_process, 150, {}),
        ("quick", in_fresh_process, 150, {"effort": "quick"}),
        ("normal", in_fresh_process, 323, {}),
    ]:
        seconds, error, peak = run(_cube, size, options | {"device": device})
        row(name, f"{size}^3", seconds, 1e3 * error, peak)


def _ratings(device: str) -> tuple[float, float]:
    """Simulated ratings from 1 to 5, with a few busy users and popular items."""
    rng, shape = np.random.default_rng(0), (1000, 1700)
    odds = np.outer(rng.lognormal(0, 0.9, shape[0]), rng.lognormal(0, 1.2, shape[1])).ravel()
    keys = rng.permutation(rng.choice(odds.size, 120_000, replace=False, p=odds / odds.sum()))
    cells = np.stack(np.unravel_index(keys, shape), 1)
    users, items = (rng.normal(size=(n, 7))[index] for n, index in zip(shape, cells.T, strict=True))
    taste = 0.4 * users[:, 0] + 0.5 * items[:, 0] + 0.2 * (users * items)[:, 1:].sum(1)
    values = rng.normal(3.5 + taste, 0.75).round().clip(1, 5)
    train, test = (
        ts.Entries(cells[rows], values[rows], shape) for rows in np.s_[:100_000, 100_000:]
    )
    warnings.simplefilter("ignore", ts.UnderdeterminedWarning)
    seconds, fit = timed(partial(ts.denoise, train, device=device))
    return seconds, fit.error(test)


def ratings(device: str) -> None:
    ours, theirs = in_fresh_process(_ratings, device), in_first_release(_ratings, device)
    header("s", "first release", "ratio", "held-out MSE", "first release")
    row(ours[0], theirs[0], ours[0] / theirs[0], ours[1], theirs[1])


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
    header("time / first release's: 40^3", "40^3, tuned", "300^3", "300^3, complete")
    row(*np.divide(in_fresh_process(_borda, device), in_first_release(_borda, device)))


if __name__ == "__main__":
    run_parts(__doc__, unseen, cubes, ratings, borda)
