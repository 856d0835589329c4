"""For each family of `denoise`, and each stage of `lse`, a small input on which it is needed."""

import functools
from typing import NamedTuple

import numpy as np
import torch

import torchsmooth as ts
from torchsmooth._experiments.random_field import random_field


class Need(NamedTuple):
    y: object
    truth: np.ndarray  # NaN in the cells that are not scored
    options: dict
    bound: float = np.inf  # The error is below this with the method, and above it without.

    def error(self, fit):
        """The mean squared error, over the variance of the truth."""
        return float(np.nanmean((fit.to_numpy() - self.truth) ** 2) / np.nanvar(self.truth))


def _hidden(signal, noise, share, rng, **options):
    is_lost = rng.random(signal.shape) < share
    y = np.where(is_lost, np.nan, rng.normal(signal, noise))
    return Need(y, np.where(is_lost, signal, np.nan), {"effort": "quick", **options})


def _means(rng):
    """Each pair of indices has an effect of its own, which nothing smoother can explain."""
    signal = rng.normal(size=(14, 14, 1)) + rng.normal(size=(1, 14, 12))
    return _hidden(signal + rng.normal(size=(14, 1, 12)), 0.3, 0.6, rng)


def _time(rng):
    cycle = np.sin(np.arange(600)[:, None] * [0.9, 1.3])
    return _hidden(cycle, 0.3, 0.5, rng, ordered=0)


def _process(rng):
    y, signal = random_field((16, 14, 12), coordinates=2)
    return Need(y.double(), signal.numpy(), {"effort": "quick"})


def _listed_process(rng):
    """Each sensor is read at a few times of its own, and all wander together."""
    signal = rng.normal(size=(1, 400)).cumsum(1) / 6 + rng.normal(size=(12, 1))
    return _hidden(signal, 0.1, 0.94, rng, ordered=1)


def _blocks(rng):
    """The function jumps where the blocks meet."""
    y, signal, _ = ts.simulate(
        lambda x, z: (4 * x).ceil() * (4 * z).ceil() / 8, (60, 60), sigma=0.3, dtype=torch.float64
    )
    return Need(y, signal.numpy(), {"effort": "quick"})


def _rows(rng):
    """Two settings decide two readings, through a table that is random."""
    settings = rng.integers(4, size=(300, 2))
    readings = rng.normal(size=(4, 4, 2))[tuple(settings.T)]
    y, truth, options, _ = _hidden(readings, 0.1, 0.2, rng)
    return Need(np.c_[settings, y], np.c_[settings * np.nan, truth], options)


def _features(rng):
    """Ones are rare or nearly certain, so only a fit under the logit is of low rank."""
    logits = 4 * rng.normal(size=(60, 2)) @ rng.normal(size=(2, 60))
    chances = 1 / (1 + np.exp(-logits))
    return Need((rng.random(chances.shape) < chances) * 1.0, chances, {})


def _pattern(rng):
    """Users rate films of their own taste, so which ones they rate says more than the ratings."""
    tastes = rng.integers(4, size=400)
    genres = rng.integers(4, size=200)
    signal = rng.normal(size=(4, 1))[tastes] + rng.normal(size=(4, 200))[tastes]
    is_seen = rng.random(signal.shape) < np.where(tastes[:, None] == genres, 0.2, 0.01)
    y = np.where(is_seen, rng.normal(signal, 1.5), np.nan)
    return Need(y, np.where(tastes[:, None] == genres, signal, np.nan), {"effort": "quick"})


def _paths(rng):
    team = np.arange(200) // 5
    chances = 0.9 * (team[:, None] == team)
    edges = np.triu(rng.random(chances.shape) < chances, 1)
    is_lost = np.triu(rng.random(chances.shape) < 0.2, 1)
    is_lost |= is_lost.T
    y = np.where(is_lost | np.eye(200, dtype=bool), np.nan, edges | edges.T)
    return Need(y, np.where(is_lost, chances, np.nan), {"effort": "quick", "symmetric": True})


def _low_rank(rng):
    signal = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 14, 3)))
    return _hidden(signal, 0.1, 0.7, rng)


def _log_odds(rng):
    """Players differ widely, and a little by court. The first never wins."""
    skills = 1.5 * rng.normal(size=(24, 1, 1)) + 0.4 * rng.normal(size=(24, 1, 2))
    skills[0] = -6
    chances = 1 / (1 + np.exp(skills.swapaxes(0, 1) - skills))
    games = rng.poisson(1.0, chances.shape) * np.tri(24, k=-1, dtype=int)[..., None]
    wins = rng.binomial(games, chances)
    wins[:, 0] = games[:, 0]
    wins = wins + (games - wins).swapaxes(0, 1)
    options = {"effort": "quick", "skew": (0, 1), "trials": wins + wins.swapaxes(0, 1)}
    return Need(wins * 1.0, chances, options)


def in_contexts(need, count, rng):
    """Put each cell of a matrix into a random context."""
    is_own = rng.integers(count, size=(*need.truth.shape, 1)) == np.arange(count)
    y, truth = (np.where(is_own, x[..., None], np.nan) for x in need[:2])
    return need._replace(y=y, truth=truth)


def _pooled(rng):
    return in_contexts(_rows(rng), 3, rng)


_MAKERS = {  # with their bounds
    "means": (_means, 0.2),
    "time": (_time, 0.01),
    "process": (_process, 0.036),
    "listed process": (_listed_process, 0.03),
    "blocks": (_blocks, 0.006),
    "rows": (_rows, 0.01),
    "features": (_features, 0.07),
    "pattern": (_pattern, 0.126),
    "paths": (_paths, 0.15),
    "low-rank": (_low_rank, 0.005),
    "log odds": (_log_odds, 0.077),
    "pooled": (_pooled, 0.02),
}
FAMILY_NEEDS = {
    name: make(np.random.default_rng(0))._replace(bound=bound)
    for name, (make, bound) in _MAKERS.items()
}


def _searched(function, shape, blocks, bound, **options):
    y, signal, _ = ts.simulate(function, shape, normalize=True, dtype=torch.float64, **options)
    return Need(y, signal.numpy(), {"blocks": blocks, "degree": 2, "start": "borda"}, bound)


# The keys are the arguments of `lse` that switch the stages off.
STAGE_NEEDS = {
    "relax": _searched(
        lambda x, y, z: abs(x - y) + abs(y - z), (14,) * 3, 2, 0.5, sigma=1.0, seed=2
    ),
    "refine": _searched(lambda x, y: (-30 * (x - y) ** 2).exp(), (60, 60), 4, 0.03, sigma=0.3),
}


@functools.cache
def need_fit(name):
    need = (FAMILY_NEEDS | STAGE_NEEDS)[name]
    return (ts.lse if name in STAGE_NEEDS else ts.denoise)(need.y, **need.options)
