"""The kernels that a mode's covariance is a learned mixture of (Rasmussen and Williams, 2006).

Each is a function of pairs of indices. All tensors have a leading axis for the modes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.caching import cached_property


class KernelPairs:
    """Every index, against each of the inducing indices."""

    def __init__(
        self, points: Tensor, inducing: Tensor, lags: Tensor | None, known: Tensor | None
    ) -> None:
        self.products = points @ inducing.mT
        norms = points.square().sum(2, keepdim=True) + inducing.square().sum(2)[:, None]
        self.squared_distances = norms.add(self.products, alpha=-2).clamp(min=1e-9)
        self.lags = lags  # along an ordered mode; (modes, 2, d, m), over two learned lengths
        self.known = known  # squared distances between covariates, each over a learned length

    @cached_property
    def bell(self) -> Tensor:
        return _decay(self.squared_distances, 0.5)


def _decay(x: Tensor, rate: float = 1.0) -> Tensor:
    """exp(-rate x). On a CPU the power of two is five times as fast."""
    return (x * (-rate / math.log(2))).exp2()


def _matern(distances: Tensor) -> Tensor:
    return (1 + distances) * _decay(distances)


def constant(pairs: KernelPairs) -> Tensor:
    return torch.ones_like(pairs.products)


def linear(pairs: KernelPairs) -> Tensor:
    """x . x'"""
    return pairs.products


def squared_exponential(pairs: KernelPairs) -> Tensor:
    """exp(-r^2 / 2), with r = |x - x'|"""
    return pairs.bell


def matern(pairs: KernelPairs) -> Tensor:
    """(1 + sqrt(3) r) exp(-sqrt(3) r)"""
    return _matern((3 * pairs.squared_distances).sqrt())


def matern_in_position(pairs: KernelPairs) -> Tensor:
    """(1 + t) exp(-t), at the lag t"""
    assert pairs.lags is not None
    return _matern(pairs.lags[:, 0])


def local_in_both(pairs: KernelPairs) -> Tensor:
    """exp(-t) exp(-r^2 / 2)"""
    assert pairs.lags is not None
    return _decay(pairs.lags[:, 1]) * pairs.bell


def matern_in_covariates(pairs: KernelPairs) -> Tensor:
    """(1 + c) exp(-c), at the distance c"""
    assert pairs.known is not None
    return _matern(pairs.known.clamp(min=1e-9).sqrt())


class Kernel(NamedTuple):
    formula: Callable[[KernelPairs], Tensor]
    start: float  # its log weight; real tensors ended near these
    needs: str | None = None  # "order" or "covariates"


KERNELS = (
    Kernel(constant, 1.5),
    Kernel(linear, -2.0),
    Kernel(squared_exponential, 0.0),
    Kernel(matern, -1.0),
    Kernel(matern_in_position, -1.0, "order"),
    Kernel(local_in_both, -2.0, "order"),
    Kernel(matern_in_covariates, -0.5, "covariates"),
)
