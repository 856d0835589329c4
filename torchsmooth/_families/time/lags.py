"""Predict each series' residuals of the structural model from the other series, at any lag."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchsmooth._core.hashing import normal_source
from torchsmooth._families.family import Task
from torchsmooth._families.time.alignment import Alignment
from torchsmooth._families.time.spectral import Spectral, grouped, ungrouped
from torchsmooth._families.time.structure import Structure
from torchsmooth._families.time.walk import Walk

LAGS = "lags between series"
_USUAL_SHARE = 0.3  # if a smaller share of the cells is observed, learning takes more rounds
_MOST_SLOWED = 3.0  # the rounds grow by at most this factor
# With this many observed steps, a series' noise variance is shrunk halfway to the mean of all
# series.
_FEW_STEPS = 4
_LONGEST_LATTICE = 4  # as a multiple of the number of steps in the data
# This share of missing steps is appended, so that the two ends of the periodic process do not meet.
_PADDING = 0.03


class Lags(NamedTuple):
    alignment: Alignment
    process: Spectral


def are_even(positions: Tensor) -> bool:
    """Return whether the positions fill enough of a regular grid for lags to be fitted."""
    steps = positions.round()
    is_even = ((positions - steps).abs().max() < 0.1) & (steps.diff() > 0).all()
    return bool(is_even & (steps[-1] < _LONGEST_LATTICE * len(steps)))


def fitted_lags(
    folds: Sequence[Structure],
    positions: Tensor,
    walk: Walk,
    peaks: Sequence[float],
    known: Lags | None,
    rounds: int,
    task: Task,
) -> tuple[Tensor, bool, Lags]:
    """Return the (folds, times, series) estimates, whether the solve converged, and the state.

    The folds are solved together, as additional groups. They share the first fold's alignment, and
    nothing else.
    """
    alignment = known.alignment if known else Alignment.of(folds[0])
    order = alignment.order
    count = folds[0].values.shape[1]
    rows = positions.round().long()
    length = next_fast_len(math.ceil((1 + _PADDING) * int(rows[-1])) + 16, True)
    places = ((rows[:, None] - alignment.delays) % length)[:, None].expand(-1, len(folds), -1)

    def on_lattice(x: Tensor) -> Tensor:
        lattice = x.new_zeros(length, len(folds), len(order), dtype=torch.float32)
        lattice.scatter_(0, places, x[..., order].float())
        lattice[..., count:] = 0  # series that only fill the last group
        return grouped(lattice.flatten(1), len(folds) * alignment.groups)

    regular = torch.stack([_regular_part(fold, positions, walk) for fold in folds], 1)
    scales = torch.stack([_noise_scales(fold) for fold in folds]).to(regular.dtype)
    observed = on_lattice(torch.stack([fold.weights > 0 for fold in folds], 1))
    departures = on_lattice((torch.stack([fold.values for fold in folds], 1) - regular) / scales)
    if known:
        process = known.process
        process.observe(observed)
    else:
        walk = walk._replace(stiffness=walk.stiffness[order].repeat(len(folds)))
        process = Spectral(observed, walk, peaks, len(folds))
    draw = normal_source(observed, task.seed, LAGS, rounds)
    # The fewer cells are observed, the less progress each round makes.
    share = max(1 - process.missing_count / observed.numel(), _USUAL_SHARE / _MOST_SLOWED)
    for _ in range(max(2, round(rounds * max(1.0, _USUAL_SHARE / share) * task.effort.steps))):
        process.learn(departures, draw)
        task.on_step()
    mean, converged = process.mean(departures)
    found = ungrouped(mean).unflatten(1, (len(folds), -1)).gather(0, places)
    estimates = regular.addcmul_(found[..., order[:count].argsort()], scales)
    return estimates.movedim(1, 0), converged, Lags(alignment, process)


def _regular_part(fit: Structure, positions: Tensor, walk: Walk) -> Tensor:
    """Return the trend and cycles, plus the line between the two ends of a long-memory walk.

    That line has to be removed too, because the spectral model is periodic.
    """
    dtype = fit.regular.dtype
    ends = fit.wandering[[0, -1]] * (-_PADDING * positions[-1] / walk.memory).exp().to(dtype)
    return fit.regular + ends[0].lerp(ends[1], (positions / positions[-1]).to(dtype)[:, None])


def _noise_scales(fit: Structure) -> Tensor:
    """Return each series' noise deviation, shrunk to the mean if it has few observations.

    A series with hardly more values than coefficients would otherwise seem to have no noise.
    """
    shrinkage = 1 / (1 + (fit.weights.sign().sum(0).to(fit.variances) / _FEW_STEPS) ** 4)
    return fit.variances.lerp(fit.variances.mean(), shrinkage).clamp(min=1e-20).sqrt()
