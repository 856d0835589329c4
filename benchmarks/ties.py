"""Multilayer networks, connectomes, contests and choices in contexts, each beside a plain rival."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from common import cpu_timed, data_file, header, in_fresh_process, peak_bytes, row, run_parts
from release import SEEDS
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import average_precision_score, log_loss, ndcg_score

import torchsmooth as ts


def _seeded(y: Any, score: Callable[[ts.Estimate], float], **options: Any) -> list[Any]:
    """The mean score over the seeds of `denoise`, and the seconds of a fit and its predictions."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    runs = [cpu_timed(lambda s=s: score(ts.denoise(y, seed=s, **options))) for s in SEEDS]
    seconds, figure = np.mean(runs, 0)
    return [f"{figure:.4g}", seconds]


def _edges(cells: np.ndarray, shape: Any) -> ts.Entries:
    return ts.Entries(cells, np.ones(len(cells), np.float32), [*map(int, shape)], absent="zero")


def _counts(edges: np.ndarray, shape: Any, cells: np.ndarray) -> np.ndarray:
    """Logs of each pair's degrees and common neighbours, in its layer and in all, and its edges."""
    layers = np.zeros((shape[2] + 1, shape[0], shape[0]), np.float32)
    layers[edges[:, 2], edges[:, 0], edges[:, 1]] = layers[
        edges[:, 2], edges[:, 1], edges[:, 0]
    ] = 1
    first, second, own = cells.T
    columns = [layers.sum(0)[first, second]]
    layers[-1] = layers.max(0)
    for layer in (own, -1):
        degrees = layers.sum(2)[layer, first], layers.sum(2)[layer, second]
        columns += [(layers @ layers)[layer, first, second], *np.sort(degrees, 0)]
    return np.log1p(np.stack(columns, 1))


def networks(device: str) -> None:
    """A fifth of the edges is removed. The rival is a logistic regression on counts."""
    header("network", "average precision", "CPU s", "the regression's")
    for name in ("aarhus", "euair", "auger"):
        rows = np.loadtxt(data_file(f"layers/{name}.edges"))[:, :3].astype(int) - 1
        rows = rows[rows[:, 1] != rows[:, 2]]
        edges = np.unique(np.c_[np.sort(rows[:, 1:]), rows[:, 0]], axis=0)
        shape = edges[:, 1].max() + 1, edges[:, 1].max() + 1, edges[:, 2].max() + 1
        draws = np.random.default_rng(0).random(len(edges))
        marks = np.full(shape, 2.0)
        marks[*edges.T] = draws
        is_pair = ~np.tri(shape[0], dtype=bool)[..., None]
        wanted = np.argwhere(is_pair & ((marks < 0.2) | (marks > 1)))
        score = partial(average_precision_score, marks[*wanted.T] < 0.2)
        y = _edges(edges[draws >= 0.2], shape)
        ours = _seeded(
            y,
            lambda fit, s=score, at=wanted: s(fit.to_numpy()[*at.T]),
            symmetric=(0, 1),
            device=device,
        )
        examples = np.argwhere(is_pair & ((marks < 0.35) | (marks > 1)))
        is_edge = (marks[*examples.T] >= 0.2) & (marks[*examples.T] < 1)
        rival = LogisticRegression(tol=1e-7, max_iter=300)
        rival.fit(_counts(edges[draws >= 0.35], shape, examples), is_edge)
        row(
            name, *ours, score(rival.decision_function(_counts(edges[draws >= 0.2], shape, wanted)))
        )


def connectomes(device: str) -> None:
    """A fifth of the pairs is hidden in each mouse. The rival is the pair's mean in the others."""
    logs = np.log1p(np.load(data_file("layers/mice.npz"))["counts"])
    is_hidden = np.random.default_rng(0).random(logs.shape) < 0.2
    y, truth = np.full((2, 166, 166, logs.shape[1]), np.nan, np.float32)
    y[np.triu_indices(166, 1)] = seen = np.where(is_hidden, np.nan, logs)
    truth[np.triu_indices(166, 1)] = np.where(is_hidden, logs, np.nan)
    header("RMSE", "CPU s", "the mean's")
    misses = (np.nanmean(seen, 1, keepdims=True) - logs)[is_hidden]
    ours = _seeded(y, lambda fit: fit.error(truth) ** 0.5, symmetric=(0, 1), device=device)
    row(*ours, float(np.mean(misses**2) ** 0.5))


def _bradley_terry(games: np.ndarray, is_hidden: np.ndarray) -> np.ndarray:
    """A ridge regression on skills, and on skills of half the weight in each context."""
    players = games[:, :2].max() + 1
    blocks = []
    for weight, level in [(1, 0 * games[:, 0]), *((0.5, each) for each in games[:, 2:].T)]:
        places = np.arange(len(games)).repeat(2), (games[:, :2] + players * level[:, None]).ravel()
        blocks.append(scipy.sparse.csr_array((np.tile([weight, -weight], len(games)), places)))
    design = scipy.sparse.hstack(blocks, "csr")
    signs = (-1.0) ** np.arange((~is_hidden).sum())
    model = LogisticRegressionCV(Cs=[0.1, 0.3, 1, 3], fit_intercept=False, scoring="neg_log_loss")
    model.fit(design[~is_hidden] * signs[:, None], signs)
    return expit(model.decision_function(design[is_hidden]))


def contests(device: str) -> None:
    """A fifth of the pairs of tennis players is hidden."""
    table = pd.read_csv(data_file("contests/tennis.csv"))
    table["year"] = table.date.str[:4]
    players = pd.factorize(np.r_[table.winner, table.loser])[0].reshape(2, -1).T
    count = players.max() + 1
    is_hidden = np.random.default_rng(0).random((count, count))[*np.sort(players).T] < 0.2

    def score(chances: Any) -> float:
        return log_loss(np.ones(len(chances)), np.clip(chances, 0.01, 0.99), labels=[0, 1])

    header("contexts", "log loss", "CPU s", "Bradley and Terry's")
    for names in ([], ["surface", "year"]):
        games = np.column_stack([players, *(pd.factorize(table[x], sort=True)[0] for x in names)])
        wins = np.zeros((count, count, *games[:, 2:].max(0) + 1))
        np.add.at(wins, tuple(games[~is_hidden].T), 1)
        options = {"trials": wins + wins.swapaxes(0, 1), "skew": (0, 1), "device": device}
        ours = _seeded(
            wins, lambda fit, at=games[is_hidden]: score(fit.predict(at).cpu()), **options
        )
        row(" and ".join(names) or "none", *ours, f"{score(_bradley_terry(games, is_hidden)):.4g}")


def choices(device: str) -> None:
    """Who rated which of 1,000 films on Douban, with a fifth hidden. The rival is Steck's EASE."""
    douban = np.load(data_file("ratings/douban.npz"))
    events = np.c_[douban["train"], douban["train_values"] - 1].astype(int)
    events = events[(events[:, :2] < 1000).all(1)]
    is_hidden = np.random.default_rng(0).random((1000, 1000))[*events[:, :2].T] < 0.2
    seen, hidden = np.zeros((2, 1000, 1000))
    seen[*events[~is_hidden, :2].T] = hidden[*events[is_hidden, :2].T] = 1
    kept = events[~is_hidden]

    def score(found: np.ndarray) -> float:
        found = np.where(seen, -1, found.reshape(1000, 1000, -1).sum(2))
        return ndcg_score(hidden[hidden.any(1)], found[hidden.any(1)], k=10)

    precision = np.linalg.inv(seen.T @ seen + 300 * np.eye(1000))
    rival = f"{score(seen - seen @ precision / precision.diagonal()):.4g}"
    idle = np.c_[kept[:, :2], np.random.default_rng(0).integers(5, size=len(kept))]
    header("context", "NDCG of the top 10", "CPU s", "the regression's")
    for name, cells in {"none": kept[:, :2], "the rating": kept, "random": idle}.items():
        y = _edges(cells, (1000, 1000, 5)[: cells.shape[1]])
        row(name, *_seeded(y, lambda fit: score(fit.to_numpy()), device=device), rival)


def _large_network(device: str) -> tuple[str, float, str]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    first = rng.integers(20_000, size=207_000)
    second = (first + rng.integers(1, 30, len(first))) % 20_000
    layer = (first // 1000 + rng.geometric(0.25, len(first))) % 20
    y = _edges(np.unique(np.c_[first, second, layer], axis=0), (20_000, 20_000, 20))
    runs = []
    call = partial(ts.denoise, y, symmetric=(0, 1), device=device)
    peak = peak_bytes(lambda: runs.append(cpu_timed(call)[0]), device)
    return f"{len(y.values):,}", runs[0], f"{peak / 2**20:.0f}"


def size(device: str) -> None:
    """A simulated ring of 20,000 vertices in 20 layers."""
    header("edges", "CPU s", "MB")
    row(*in_fresh_process(_large_network, device))


if __name__ == "__main__":
    run_parts(__doc__, networks, connectomes, contests, choices, size)
