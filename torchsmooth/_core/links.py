"""Functions that map a model's output to a mean. Each may overwrite its argument."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The square root of a Poisson count has a variance near 1/4. With this sharpness, the slope of
# softplus is about proportional to that variance at every level, so it is the canonical link for
# such square roots.
_SHARPNESS = 4.0


class Link(NamedTuple):
    inverse: Callable[[Tensor], Tensor]  # from a sum of terms to a mean
    forward: Callable[[Tensor], Tensor]
    # The variance at a mean, up to a factor, is also the slope of `inverse`.
    variance: Callable[[Tensor], Tensor]


LINKS = {
    "identity": Link(lambda x: x, lambda mean: mean, torch.ones_like),
    "logit": Link(Tensor.sigmoid_, lambda mean: mean.logit(1e-7), lambda mean: mean * (1 - mean)),
    "log": Link(Tensor.exp_, torch.log, lambda mean: mean),
    "softplus": Link(
        lambda x: torch.nn.functional.softplus(x, _SHARPNESS),
        lambda mean: mean + (-(-_SHARPNESS * mean.clamp(min=1e-7)).expm1()).log() / _SHARPNESS,
        lambda mean: -(-_SHARPNESS * mean).expm1(),
    ),
}


def _positive(x: Tensor, width: float) -> Tensor:
    """Return a smooth max(x, 0), in a form that avoids cancellation far below zero."""
    return x.relu() + width**2 / 2 / (x.hypot(x.new_full((), width)) + x.abs())


def _rate(root: Tensor, gain: float, spread: float, width: float) -> Tensor:
    """Return the mean of a count, given the mean of its square root.

    It is the square of that mean plus the square root's variance. For small counts, that variance
    is about equal to the square root's mean.
    """
    root = _positive(root, width)
    return gain * root.square() - spread * (-root / spread).expm1()


def _probability(share: Tensor, gain: float, odds: float, width: float) -> Tensor:
    """Map an estimate strictly into (0, 1), then scale and shift its log odds."""
    logit = _positive(share, width).log() - _positive(1 - share, width).log()
    return (gain * logit + share.new_full((), odds).log()).sigmoid()


RESPONSES: dict[str, Callable[..., Tensor]] = {
    "identity": lambda x: x,
    "rate": _rate,
    "probability": _probability,
    "exponential": lambda x, gain: gain * x.exp(),
}


class Response(NamedTuple):
    """The map from the blend of the models to the mean in the data's own unit."""

    name: str = "identity"
    parameters: tuple[float, ...] = ()

    def __call__(self, blend: Tensor) -> Tensor:
        return RESPONSES[self.name](blend, *self.parameters)
