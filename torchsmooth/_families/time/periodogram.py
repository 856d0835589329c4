"""Find the periods that series share, from peaks of their whitened periodogram."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import fft, ndimage, special
from torch import Tensor

_FEWEST_TURNS = 2.5  # A cycle must repeat this often within the record, or it counts as a trend.
_OVERSAMPLING = 8
_FALSE_ALARM = 1e-3
_MARGIN = 1.4  # allows for error in the estimated background
_BACKGROUND_BINS = 12  # the least half-width of the running median
_BACKGROUND_WIDTH = 0.25  # its half-width otherwise, as a share of the frequency
_MOST_HARMONICS = 40  # per cycle
_MULTIPLES = range(2, 13)
_SPREAD_BINS = 80  # the least half-width over which the ratios' spread is measured
# A peak within this share of a cycle's frequency is a sideband, from changes in its amplitude or
# phase.
_SIDEBAND = 0.03


def harmonics(period: float, known: Sequence[float], span: float) -> list[float]:
    """Return the period's harmonics that a record of this span can resolve from known ones."""
    every = (k / period for k in range(1, min(_MOST_HARMONICS, int(period / 2 + 1e-9)) + 1))
    return [f for f in every if all(abs(f - other) * span > 1 for other in known)]


def strongest_period(filled: Tensor, known: Sequence[float]) -> float | None:
    """Return the strongest new period of evenly spaced (times, series), in steps.

    The result is None if the only significant peaks are those of the known periods.

    Differences and a taper keep trends and strong peaks from leaking into other frequencies.
    """
    length = len(filled) - 1
    if length < 4 * _FEWEST_TURNS:
        return None
    size = fft.next_fast_len(_OVERSAMPLING * length, True)
    steps = filled.diff(dim=0)
    steps = (steps - steps.mean(0)) / steps.std(0).clamp(min=1e-30)
    taper = torch.arange(length, device=filled.device).add(0.5).mul(math.pi / length).sin().sqrt()
    powers = torch.fft.rfft((steps * taper[:, None]).float(), size, 0).abs().square_().mean(1)
    power = powers.cpu().double().numpy()
    turns = np.arange(size // 2 + 1) * length / size
    ratios = power / _background(power, turns)
    limit = _limits(ratios, turns, filled.shape[1])
    is_peak = (power == ndimage.maximum_filter1d(power, 4 * _OVERSAMPLING)) & (ratios > limit)
    is_peak &= turns >= _FEWEST_TURNS
    for base in (length / period for period in known):
        nearest = np.maximum((turns / base).round(), 1) * base
        is_peak &= abs(turns - nearest) > max(1.5, _SIDEBAND * base)
    if not len(peaks := np.flatnonzero(is_peak)):
        return None
    top = peaks[(power[peaks] / np.sin(np.pi * peaks / size) ** 2).argmax()]
    # A weekly cycle shows as many peaks between the harmonics of the daily one.
    for period in known[:1]:
        longer = [n * period for n in _MULTIPLES if n * period * _FEWEST_TURNS <= length]
        fits = [abs((turns[peaks] * p / length + 0.5) % 1 - 0.5) * length / p < 0.5 for p in longer]
        excess = [
            (fit.sum() - len(peaks) * p / length) * fit[peaks == top].item()
            for fit, p in zip(fits, longer, strict=True)
        ]
        if longer and max(excess) > 2:
            return longer[int(np.argmax(excess))]
    lower = [n for n in (4, 3, 2) if (abs(peaks - top / n) < _OVERSAMPLING / 2).any()]
    return _refined(ratios, top / (lower or [1])[0], size, length)


def _background(power: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Return a running median of the power, over a window that grows with the frequency."""
    knots = np.unique(np.geomspace(1, turns[-1], 40).round())
    reaches = np.maximum(_BACKGROUND_BINS, _BACKGROUND_WIDTH * knots)
    ends = np.searchsorted(turns, [np.maximum(knots - reaches, 1), knots + reaches])
    medians = [np.median(power[start:stop:4]) for start, stop in ends.T]
    return np.exp(
        np.interp(turns, knots, np.log(np.maximum(medians, 1e-12 * power.max() + 1e-300)))
    )


def _limits(ratios: np.ndarray, turns: np.ndarray, series: int) -> np.ndarray:
    """Return the significance threshold of the ratio at each frequency.

    Correlated series average out less, so the effective number of series is estimated from the
    spread of the ratios.
    """
    knots = np.geomspace(1, turns[-1], 12)
    shapes = np.geomspace(1, series + 1e-9, 12)
    reaches = np.maximum(_SPREAD_BINS, knots / 2)
    ends = np.searchsorted(turns, [knots - reaches, knots + reaches])
    seen = [np.quantile(ratios[start:stop], 0.85) for start, stop in ends.T]
    typical, rare = (
        special.gammainccinv(shapes, p) / special.gammainccinv(shapes, 0.5)
        for p in (0.15, _FALSE_ALARM / turns[-1])
    )
    return _MARGIN * np.interp(turns, knots, np.interp(seen, typical[::-1], rare[::-1]))


def _refined(ratios: np.ndarray, place: float, size: int, length: int) -> float:
    """Return the nearby period whose harmonics have most power, rounded if that fits as well."""
    multiples = np.arange(1, max(1, min(8, int(size / 2 / place))) + 1)

    def strength(places: np.ndarray) -> np.ndarray:
        at = (places[:, None] * multiples).ravel()
        return ndimage.map_coordinates(ratios, [at], mode="mirror").reshape(len(places), -1).sum(1)

    tried = place + np.linspace(-2, 2, 401)
    period = size / tried[strength(tried).argmax()]
    whole = max(2, round(period))
    if abs(length / whole - length / period) < 0.5:
        best, plain = strength(size / np.array([period, whole]))
        if best - plain < 4 + 0.01 * best:
            return float(whole)
    return float(period)
