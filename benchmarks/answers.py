"""Intervals, new slices and hidden orders."""

import statistics
from functools import partial

import numpy as np
from common import header, mse, row, run_parts, timed
from panel import problems
from protocols import hide_traffic
from rivals import hold_out, real_tensors
from scipy.stats import spearmanr
from sklearn.datasets import load_digits
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

import torchsmooth as ts
from torchsmooth.sklearn import Denoiser

# Each has flat or folded slice means, and yet no two positions with the same slice.
NON_MONOTONE = {
    "exp(-8((x-y)^2 + (y-z)^2))": lambda x, y, z: (-8 * ((x - y) ** 2 + (y - z) ** 2)).exp(),
    "sin 6(x+y+z)": lambda x, y, z: (6 * (x + y + z)).sin(),
    "abs(x-y) + abs(y-z)": lambda x, y, z: (x - y).abs() + (y - z).abs(),
    "sin 9xy + cos 7(y-z)": lambda x, y, z: (9 * x * y).sin() + (7 * (y - z)).cos(),
    "cos 4(x-y) + cos 4(y-z)": lambda x, y, z: (4 * (x - y)).cos() + (4 * (y - z)).cos(),
    "sin 2pi x sin 3pi y + cos 4xz": lambda x, y, z: (
        (6.28 * x).sin() * (9.42 * y).sin() + (4 * x * z).cos()
    ),
    "(x - yz)^2": lambda x, y, z: (x - y * z) ** 2,
    "exp(-30(x-y)^2)": lambda x, y: (-30 * (x - y) ** 2).exp(),
    "sin 5(x-y)": lambda x, y: (5 * (x - y)).sin(),
    "abs(x-y)": lambda x, y: (x - y).abs(),
}


def coverage(fit: ts.Estimate, truth: np.ndarray) -> str:
    """Of all hidden cells and of each half by width; and the width over a constant band's."""
    hidden = truth == truth
    low, high = (end.cpu().numpy()[hidden] for end in fit.interval(0.9))
    inside, widths = (low <= truth[hidden]) & (truth[hidden] <= high), high - low
    narrow, wide = np.array_split(inside[widths.argsort()], 2)
    band = 2 * np.quantile(abs(fit.to_numpy() - truth)[hidden], inside.mean())
    return (
        f"{inside.mean():.1%} ({wide.mean():.0%}, {narrow.mean():.0%}), {widths.mean() / band:.2f}"
    )


def intervals(device: str) -> None:
    """The traffic cases are in the benchmark `records`."""
    chicago = ts.datasets.chicago()
    header("tensor", "90% covers (wider half, narrower half), width / constant band")
    for name, y in (
        {"Chicago": chicago.values, "Chicago, logs": chicago.log1p().values} | real_tensors()
    ).items():
        train, test = hold_out(y, 0.8)
        row(name, coverage(ts.denoise(train, device=device), test))


def simulations(device: str) -> None:
    """Ten new slices after forty, and the signal's interval; means of three seeds."""
    header("model", "extend: RMSE / joint fit's", "time / joint fit's", "signal inside its 90%")
    for model in range(1, 6):
        results = []
        for seed in range(3):
            y, signal, _ = ts.simulate(
                model, (50, 30, 25), normalize=True, missing=0.2, seed=seed, device=device
            )
            seconds, joint = timed(partial(ts.denoise, y))
            quick, new = timed(partial(ts.denoise(y[:40]).extend, y[40:]))
            low, high = joint.interval(0.9, of="signal")
            inside = float(((low <= signal) & (signal <= high)).float().mean())
            results.append(
                (
                    new.error(signal[40:]),
                    mse(joint.to_tensor()[40:], signal[40:]),
                    quick / seconds,
                    inside,
                )
            )
        ours, joint_error, time, inside = map(statistics.mean, zip(*results, strict=True))
        row(model, (ours / joint_error) ** 0.5, time, f"{inside:.0%}")


def new_rows(device: str) -> None:
    """A fifth of the rows of the panel's tables, in their raw units."""
    header("table", "extend: RMSE / joint fit's")
    for problem in (each for each in problems(0) if each.kind == "table"):
        is_new = np.arange(len(problem.y)) % 5 == 0
        scored = problem._replace(truth=problem.truth[is_new])
        joint = ts.denoise(problem.y, device=device).to_numpy()[is_new]
        new = ts.denoise(problem.y[~is_new], device=device).extend(problem.y[is_new])
        row(problem.name, scored.rmse(new.to_numpy()) / scored.rmse(joint))


def last_days(device: str) -> None:
    y, truth = hide_traffic("hangzhou", "cells", 0.3)
    seconds, joint = timed(partial(ts.denoise, y, ordered=(1, 2), device=device))
    fit = ts.denoise(y[..., :-5], ordered=(1, 2), device=device)
    quick, new = timed(partial(fit.extend, y[..., -5:], 2))
    header("Hangzhou's last five days: RMSE / joint fit's", "time / joint fit's")
    joint_error = np.nanmean((joint.to_numpy() - truth)[..., -5:] ** 2)
    row((new.error(truth[..., -5:]) / joint_error) ** 0.5, quick / seconds)


def digits(device: str) -> None:
    """Test accuracy with 40% of the pixels missing; means of three splits."""
    images, classes = load_digits(return_X_y=True)
    header("first step", "logistic regression", "support vector machine")
    for step in (Denoiser(), KNNImputer(), IterativeImputer()):
        scores = []
        for seed in range(3):
            holed = hold_out(images / 16, 0.6)[0]
            train, test, known, unknown = train_test_split(
                holed, classes, test_size=0.3, random_state=seed
            )
            train, test = step.fit_transform(train), step.transform(test)
            models = LogisticRegression(max_iter=2000), SVC()
            scores.append([model.fit(train, known).score(test, unknown) for model in models])
        row(type(step).__name__, *np.mean(scores, 0))


def fiedler(y: np.ndarray) -> list[np.ndarray]:
    """The first mode's order, from inner products, raw and centred, and from a Gaussian kernel."""
    rows = (y - y.mean()).reshape(len(y), -1)
    gram = rows @ rows.T
    squares = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    raw = y.reshape(len(y), -1) @ y.reshape(len(y), -1).T
    likenesses = raw - raw.min(), gram - gram.min(), np.exp(-squares / np.median(squares))
    return [np.linalg.eigh(np.diag(s.sum(1)) - s)[1][:, 1].argsort() for s in likenesses]


def orders(device: str) -> None:
    def agreement(order: np.ndarray, places: np.ndarray) -> float:
        return abs(spearmanr(range(len(order)), places[np.asarray(order.tolist())])[0])

    header("data", "seriate, rank correlation", "the best Fiedler vector")
    shuffle, x = np.random.default_rng(0).permutation(59), np.random.default_rng(0).random(150)
    cases = {"Münsingen": (ts.datasets.munsingen().values[shuffle], shuffle)}
    cases["noiseless similarities"] = np.exp(-100 * (x[:, None] - x) ** 2), x
    for name, function in NON_MONOTONE.items():
        shape = (30, 35, 25) if function.__code__.co_argcount == 3 else (100, 80)
        y, _, order = ts.simulate(function, shape, normalize=True)
        cases[name] = y.numpy(), order[0].argsort().numpy()
    for name, (y, places) in cases.items():
        ours, rival = (
            agreement(ts.seriate(y, device=device)[0], places),
            max(agreement(o, places) for o in fiedler(y)),
        )
        row(name, f"{ours:.4f}", f"{rival:.4f}")


if __name__ == "__main__":
    run_parts(__doc__, intervals, simulations, new_rows, last_days, digits, orders)
