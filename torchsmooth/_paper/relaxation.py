"""Soft permutations in place of hard ones (Gold and Rangarajan, 1996).

At the temperature T they minimise the expected loss minus T times their entropy. That is Sinkhorn's
problem in a permutation, and least squares in the polynomials.
"""

from typing import NamedTuple

from torch import Tensor

from torchsmooth._core.scores import invert, stable_order
from torchsmooth._core.sinkhorn import balance_together
from torchsmooth._paper.objective import Samples, State


class Cooling(NamedTuple):
    rounds: int
    hottest: float  # the first temperature, over that of the likelihood


# From spectral starts, slower cooling found no better orderings for thirteen smooth functions.
QUICK = Cooling(4, 40.0)
# This is slow enough to recover a banded matrix from Borda's ordering, without segment moves.
SLOW = Cooling(100, 10.0)
_STEPS = 3  # Sinkhorn iterations per round
_LEAST_LOG = -25.0  # smaller weights would only bring slow, subnormal products
_SOFT_ROUNDS = 2  # more only lets the polynomials follow the noise
_MARGINS, _BALANCING_STEPS = 1e-3, 50  # how near to 1 a posterior's sums are brought


def relaxed(samples: Samples, state: State, cooling: Cooling = QUICK) -> State:
    """Cool soft permutations down to the noise level, and round them. The loss never rises."""
    potentials: list[Tensor | float] = [0.0] * len(samples.tied)
    # Unbalanced plans count some slices twice, and so their loss can fall below the noise's.
    least = _temperature(samples, state).amin(1, keepdim=True) / 2

    def balanced(number: int, costs: Tensor) -> Tensor:
        """Take a few Sinkhorn steps, which suffice from the last round's potentials."""
        scores = (potentials[number] - costs) / temperature
        kernel = (scores - scores.amax(-1, keepdim=True)).clamp_(min=_LEAST_LOG).exp_()
        rows = kernel.sum(-1)[..., None, :].reciprocal_()
        for _ in range(_STEPS):
            columns = (rows @ kernel).reciprocal_()
            rows = (columns @ kernel.mT).reciprocal_()
        columns = (rows @ kernel).reciprocal_()
        potentials[number] = potentials[number] + temperature * columns.log()
        return kernel.mul_(rows.mT).mul_(columns)

    soft = state
    for left in reversed(range(cooling.rounds)):
        multiple = cooling.hottest ** (left / (cooling.rounds - 1))
        temperature = multiple * _temperature(samples, soft).maximum(least)
        soft = samples.sweep(soft, balanced)
    return samples.better(state, samples.fit([_rounded(plan) for plan in soft.placements]))


def posteriors(
    samples: Samples, state: State, copies: int, tolerance: float = _MARGINS
) -> list[Tensor]:
    """Each permutation's (samples, 1, d, d) probabilities that index i stands at position p.

    Sinkhorn's scaling stands in for the sum over all permutations. Each cell has so many `copies`.
    """
    temperature = copies * _temperature(samples, state)
    for left in reversed(range(_SOFT_ROUNDS if samples.tied else 0)):
        scores = [(costs / -temperature)[:, 0] for costs in samples.costs(state)]
        plans = [plan[:, None] for plan in balance_together(scores, tolerance, _BALANCING_STEPS)]
        if not left:
            return plans
        state = samples.fit(plans)
    return []


def _temperature(samples: Samples, state: State) -> Tensor:
    """Twice the noise variance, at which exp(-loss / T) is the likelihood."""
    freedom = (samples.count - samples.space.active.sum()).maximum(samples.count / 4).clamp(min=1)
    temperature = 2 * state.loss.maximum(samples.rounding) / freedom
    return temperature.to(samples.dtype)[..., None, None]


def _rounded(plan: Tensor) -> Tensor:
    """Sort the indices by median position. A mean could fall between two places that both fit."""
    # A product, as cumsum is not deterministic on CUDA.
    before = plan @ plan.new_ones(plan.shape[-2:]).triu(1)
    halves = plan.sum(-1, keepdim=True) / 2
    medians = ((halves - before) / plan).clamp_(0, 1).sum(-1)
    return invert(stable_order(medians))
