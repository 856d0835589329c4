"""Find cycles one at a time: fit the strongest peak, then search the residuals again."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchsmooth._families.time.periodogram import harmonics, strongest_period
from torchsmooth._families.time.structure import fitted_structure, likeliest_walk
from torchsmooth._families.time.walk import Walk

_MOST_CYCLES = 4
# The search uses as many series as hold `_CYCLE_CELLS` cells, and at least `_CYCLE_SERIES`.
_CYCLE_CELLS = 1 << 17
_CYCLE_SERIES = 4
# A harmonic whose mean squared z-score is below this would be shrunk to zero, and is dropped.
_KEPT_SCORE = 2.0
_LEAST_POWER = 1e-3  # as a share of the series' variance
_LEAST_REPORTED_POWER = 0.02  # as a share of the strongest cycle's variance
_LONGEST_LATTICE = 16  # steps of the regular grid per step in the data


def find_cycles(
    values: Tensor, weights: Tensor, positions: Tensor
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the periods, the strongest first, and the frequencies of significant harmonics."""
    count = max(_CYCLE_SERIES, _CYCLE_CELLS // len(values))
    most_observed = weights.sign().sum(0).argsort(descending=True, stable=True)
    chosen = most_observed[: 2 * count : 2 if values.shape[1] > 2 * count else 1][:count]
    values = values[:, chosen]
    weights = weights[:, chosen]
    span = float(positions[-1])
    if span > _LONGEST_LATTICE * len(values):
        return (), ()
    lattice = torch.arange(math.floor(span) + 1, device=values.device).to(positions)
    right = torch.searchsorted(positions, lattice).clamp_(1, len(values) - 1)
    along = ((lattice - positions[right - 1]) / (positions[right] - positions[right - 1]))[:, None]
    along = along.to(values.dtype)
    walk = None
    lines = Walk(values.new_full((1,), 100 * span), values.new_full((1,), 1e-3))
    powers = dict[float, float]()
    tried = list[float]()
    frequencies = list[float]()
    rest = values
    for _ in range(_MOST_CYCLES):
        fit = fitted_structure(rest, weights, positions, (), lines)
        filled = fit.regular + fit.wandering
        if (
            period := strongest_period(filled[right - 1].lerp(filled[right], along), tried)
        ) is None:
            break
        new = harmonics(period, frequencies, span)[: max(1, int(weights.sign().sum(0).mean()) // 8)]
        walk = walk or likeliest_walk(rest, weights, positions, ())
        fit = fitted_structure(values, weights, positions, [*frequencies, *new], walk)
        walk = likeliest_walk(values - fit.regular, weights, positions)
        fit = fitted_structure(values, weights, positions, [*frequencies, *new], walk)
        scores = fit.scores[len(frequencies) :].tolist()
        power = float(fit.powers[len(frequencies) :].sum())
        tried.append(period)
        if power > _LEAST_POWER:
            frequencies += [f for f, score in zip(new, scores, strict=True) if score > _KEPT_SCORE]
            powers[period] = power
            rest = values - fit.regular
    return _named(powers), tuple(frequencies)


def _named(powers: Mapping[float, float]) -> tuple[float, ...]:
    """Return the periods by strength, without weak ones and mere harmonics of another."""

    def is_harmonic(period: float) -> bool:
        ratios = ((other / period, powers[other] > powers[period]) for other in powers)
        return any(
            ratio > 1.5 and abs(ratio - round(ratio)) < 0.02 and (is_stronger or ratio < 4.5)
            for ratio, is_stronger in ratios
        )

    least = _LEAST_REPORTED_POWER * max(powers.values(), default=0)
    named = (period for period in powers if powers[period] > least and not is_harmonic(period))
    return tuple(sorted(named, key=powers.__getitem__, reverse=True))
