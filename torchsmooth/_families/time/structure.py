"""Each series as level + trend + cycles + a walk + noise (Harvey's structural model, 1989).

The walk is chosen by restricted maximum likelihood. The coefficients are found by generalised
least squares, and shrunk according to their uncertainty. All tensors are (times, series).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float, work_factor
from torchsmooth._families.time.walk import Smoother, Walk

_STIFFNESSES = (1e-3, 0.03, 0.2, 1.0, 5.0, 30.0, 300.0, 1e4)
_MEMORIES = (2.0, 6.0, 20.0, 80.0, 400.0)  # a random walk is tried as well
# The walk is chosen on at least this many cells and steps, if the data has them.
_TRIAL_CELLS = 1 << 16
_TRIAL_STEPS = 1024
# Log likelihoods within this distance tie. A random walk wins a tie, as it is less prone to
# spurious trends.
_TIE = 2.0
_CHUNK = 1 << 21  # numbers in the right-hand sides that are solved together
# A cell under one setting takes as much memory as this many right-hand-side numbers.
_NUMBERS_PER_TRIAL = 4
_SIGNIFICANT_SCORE = 9.0  # a squared z-score above this is significant
# This prior precision, relative to the data's, keeps every system positive definite.
_LEAST_PRECISION = 1e-9
_GRAM_ROUNDING = 100  # That precision must also exceed this multiple of the dtype's epsilon.
_TURN = 1 << 62  # a whole cycle in fixed point


class Structure(NamedTuple):
    values: Tensor  # the values that were fitted
    weights: Tensor
    regular: Tensor  # level, trend and cycles
    wandering: Tensor  # the walk
    variances: Tensor  # the variance of each series' noise
    powers: Tensor  # each frequency's share of the series' variances
    scores: Tensor  # each frequency's mean squared z-score, which is 1 by chance


def regressors(positions: Tensor, frequencies: Sequence[float], dtype: torch.dtype) -> Tensor:
    """Return the design matrix: a level, a slope, then a cosine and a sine per frequency."""
    slope = (positions / positions[-1].clamp(min=1) - 0.5).to(dtype)
    # The phases of whole steps are computed in modular integer arithmetic, so that they stay
    # accurate late in a long series.
    steps = positions.long()[:, None]
    rates = steps.new_tensor([round(f * _TURN) for f in frequencies])
    turns = ((steps * rates) & (_TURN - 1)).to(dtype) / _TURN
    angles = turns.addr_(positions.frac().to(dtype), slope.new_tensor(frequencies)) * math.tau
    waves = torch.stack([angles.cos(), angles.sin()], 2).flatten(1)
    # At a period of two steps, the sine is only rounding error.
    waves = waves.where(waves.abs() > 1e-6, 0)
    return torch.cat([torch.ones_like(slope)[:, None], slope[:, None], waves], 1)


def likeliest_walk(
    values: Tensor, weights: Tensor, positions: Tensor, short_memories: Sequence[float] = _MEMORIES
) -> Walk:
    """Choose one memory for all series, and a stiffness for each under a pooled prior."""
    steps = min(len(values), max(_TRIAL_STEPS, _TRIAL_CELLS // values.shape[1]))
    busiest = steps * int(weights.sum(1).unfold(0, steps, steps).sum(1).argmax())
    values, weights, positions = (
        x[busiest : busiest + steps] for x in (values, weights, positions)
    )
    positions = positions - positions[0]
    lines = regressors(positions, (), values.dtype)
    choices = values.new_tensor(_STIFFNESSES)
    memories = values.new_tensor([0, *short_memories[::-1]])[:, None]
    memories[0] = 100 * (positions[-1] + 1)
    numbers = _NUMBERS_PER_TRIAL * len(choices) * steps
    width = max(1, _CHUNK * work_factor(values.device) // numbers)

    def likelihoods(memory: Tensor, stiffness: Tensor) -> Tensor:
        """Return the log likelihoods for settings that broadcast to (settings, series)."""
        tables = (*torch.broadcast_tensors(memory, stiffness, values[0])[:2], values, weights)
        parts = zip(*(x.split(width, 1) for x in tables), strict=True)
        return torch.cat([_likelihoods(positions, lines, *part) for part in parts], 1)

    def best_stiffnesses(memory: Tensor) -> Tensor:
        table = likelihoods(memory, choices[:, None])
        prior = table.sum(1, keepdim=True).log_softmax(0)
        return choices[
            (table + prior.clamp(min=-math.log(_SIGNIFICANT_SCORE * len(choices)))).argmax(0)
        ]

    stiffnesses = best_stiffnesses(memories[0])
    if not short_memories:
        return Walk(memories[0], stiffnesses)
    totals = likelihoods(memories, stiffnesses).sum(1)
    best = int((totals > totals.max() - _TIE).int().argmax())
    return Walk(memories[best], best_stiffnesses(memories[best]) if best else stiffnesses)


def _likelihoods(
    positions: Tensor,
    lines: Tensor,
    memory: Tensor,
    stiffness: Tensor,
    values: Tensor,
    weights: Tensor,
) -> Tensor:
    """Return (settings, series) restricted log likelihoods, solved as one batch of series."""
    values, weights = (x.repeat(1, len(memory)) for x in (values, weights))
    smoother = Smoother(Walk(memory.flatten(), stiffness.flatten()), weights, positions)
    fit = _least_squares(smoother, values, lines)
    log_determinants = torch.linalg.slogdet(fit.grams + fit.ridge.diag_embed()).logabsdet
    each = (
        log_determinants + fit.degrees_of_freedom * fit.squares.log() + smoother.log_determinants()
    ) / -2
    return (
        each.nan_to_num(-1e30, 0.0, -1e30).where(fit.degrees_of_freedom > 0, 0).view(memory.shape)
    )


class _LeastSquares(NamedTuple):
    """A generalised least-squares fit. Each field has a row per series, in the widest dtype."""

    grams: Tensor
    moments: Tensor
    ridge: Tensor  # a slight addition to the Gram matrices' diagonals
    coefficients: Tensor
    errors: Tensor  # the coefficients' variances, relative to the noise variance
    squares: Tensor  # the sum of squares of the whitened residuals
    degrees_of_freedom: Tensor  # residual degrees of freedom


def _least_squares(smoother: Smoother, values: Tensor, design: Tensor) -> _LeastSquares:
    wide = widest_float(values.device)
    products = []
    for columns in design.split(max(1, _CHUNK * work_factor(values.device) // values.numel()), 1):
        whitened = smoother.whitened(columns)
        grams = (design.T @ whitened.flatten(1)).unflatten(1, whitened.shape[1:])
        products.append(torch.cat([grams, whitened.mul_(values[:, None]).sum(0, keepdim=True)]))
    both = torch.cat(products, 1).permute(2, 1, 0).to(wide)
    # A regressor that is 0 in all of a series' observed cells is only rounding error once whitened.
    both *= both.diagonal(dim1=1, dim2=2)[..., None] != 0
    grams = both[..., :-1]
    moments = both[..., -1]
    least_precision = max(_LEAST_PRECISION, _GRAM_ROUNDING * torch.finfo(values.dtype).eps)
    ridge = least_precision * grams.diagonal(dim1=1, dim2=2).abs() + 1e-30
    inverses = torch.linalg.inv_ex(grams + ridge.diag_embed()).inverse
    free = (inverses @ moments[..., None])[..., 0].nan_to_num_(0, 0, 0)
    # Subtracting the explained from the total sum of squares would lose digits, so the residuals
    # are whitened again.
    squares = smoother.sums_of_squares(values.addmm(design, free.T.to(values.dtype), alpha=-1))
    squares = squares + 1e-12 * (free * moments).sum(1).abs() + 1e-30
    degrees_of_freedom = smoother.weights.count_nonzero(0) - design.shape[1]
    errors = inverses.diagonal(dim1=1, dim2=2)
    return _LeastSquares(grams, moments, ridge, free, errors, squares, degrees_of_freedom)


def fitted_structure(
    values: Tensor, weights: Tensor, positions: Tensor, frequencies: Sequence[float], walk: Walk
) -> Structure:
    design = regressors(positions, frequencies, values.dtype)
    smoother = Smoother(walk, weights, positions)
    coefficients, variances, scores = _shrunk(_least_squares(smoother, values, design))
    regular = design @ coefficients.T.to(values.dtype)
    wandering = smoother.mean(values - regular)
    spreads = (regular + wandering).var(0, correction=0) + variances
    powers = (coefficients[:, 2:].square() / spreads[:, None]).mean(0).view(-1, 2).mean(1)
    return Structure(values, weights, regular, wandering, variances, powers, scores)


def _shrunk(fit: _LeastSquares) -> tuple[Tensor, Tensor, Tensor]:
    """Return the empirical Bayes coefficients, the noise variances, and the mean scores.

    A prior's variance is the excess of its squared coefficient over the sampling variance. That is
    pooled over all series, unless the coefficient is significant in its own.
    """
    variances = fit.squares / fit.degrees_of_freedom.clamp(min=1)
    scores = (fit.coefficients.square() / (fit.errors * variances[:, None])).nan_to_num_(0, 0, 0)
    scores = scores.clamp_(min=0).where(fit.degrees_of_freedom[:, None] > 2, 0)
    pairs = scores[:, 2:].unflatten(1, (-1, 2)).mean(2)
    scores[:, 2:] = pairs.repeat_interleave(2, 1)
    common = scores.clamp(max=_SIGNIFICANT_SCORE).mean(0) - 1 - 2 * math.sqrt(2 / len(scores))
    excess = (scores - 1).where(scores > _SIGNIFICANT_SCORE, common).clamp(min=_LEAST_PRECISION)
    diagonal = fit.grams.diagonal(dim1=1, dim2=2).abs()
    precisions = (1 / (excess * fit.errors.abs().minimum(1e3 / diagonal))).clamp(min=fit.ridge)
    precisions[:, 0] = _LEAST_PRECISION * diagonal[:, 0] + 1e-30
    solved = torch.linalg.solve_ex(fit.grams + precisions.diag_embed(), fit.moments).result
    return solved.nan_to_num_(0, 0, 0), variances, pairs.mean(0)
