"""Curves that take a model's output to a mean. Each may overwrite its argument."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The root of a Poisson count has a variance near 1/4. With this sharpness, softplus has about
# the slope of that variance at every level, and so is the natural link for such roots.
_SHARPNESS = 4.0


class Link(NamedTuple):
    inverse: Callable[[Tensor], Tensor]  # from a sum of terms to a mean
    forward: Callable[[Tensor], Tensor]
    variance: Callable[[Tensor], Tensor]  # at a mean, up to a factor; also the slope of `inverse`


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
    """A smooth max(x, 0), written so that nothing cancels far below zero."""
    return x.relu() + width**2 / 2 / (x.hypot(x.new_full((), width)) + x.abs())


def _rate(root: Tensor, gain: float, spread: float, width: float) -> Tensor:
    """A count's mean from its root's: the square plus the variance, at first the mean itself."""
    root = _positive(root, width)
    return gain * root.square() - spread * (-root / spread).expm1()


def _probability(share: Tensor, gain: float, odds: float, width: float) -> Tensor:
    """Bring a share strictly between 0 and 1, then sharpen and shift its odds."""
    logit = _positive(share, width).log() - _positive(1 - share, width).log()
    return (gain * logit + share.new_full((), odds).log()).sigmoid()


RESPONSES: dict[str, Callable[..., Tensor]] = {
    "identity": lambda x: x,
    "rate": _rate,
    "probability": _probability,
    "exponential": lambda x, gain: gain * x.exp(),
}


class Response(NamedTuple):
    """From the blend of the models to the mean in the data's own unit."""

    name: str = "identity"
    parameters: tuple[float, ...] = ()

    def __call__(self, blend: Tensor) -> Tensor:
        return RESPONSES[self.name](blend, *self.parameters)
