"""An Ornstein-Uhlenbeck process under white noise, at any times. Its precision is tridiagonal.

With a long memory it is a random walk, whose estimate across a gap is a straight line.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.tridiagonal import Tridiagonal


class Walk(NamedTuple):
    """Each has a number per series, or one for all."""

    memory: Tensor  # steps over which a departure fades
    stiffness: Tensor  # the noise's variance over that of one step

    def of(self, series: slice) -> "Walk":
        return Walk(*(x if len(x) == 1 else x[series] for x in self))

    def spectrum(self, frequencies: Tensor) -> Tensor:
        """(frequencies, series), with the noise, whose variance is 1."""
        kept = (-1 / self.memory).exp()
        turn = 4 * kept * (torch.pi * frequencies[:, None]).sin().square()
        return 1 + 1 / (self.stiffness * ((1 - kept).square() + turn))


class Smoother:
    """The posterior of a walk, given (times, series) weights of the observations."""

    def __init__(self, walk: Walk, weights: Tensor, positions: Tensor) -> None:
        fading = positions.diff().abs()[:, None] / walk.memory
        first = walk.stiffness * -(-2 / walk.memory).expm1()
        kept, links = (-fading).exp(), first / -(-2 * fading).expm1()
        prior = torch.cat([first.expand(1, links.shape[1]), links])
        self._log_prior, self.weights = prior.log().sum(0), weights
        self._prior, self._kept = prior, kept
        diagonal = prior + pad(links * kept.square(), (0, 0, 0, 1)) + weights
        coupling = pad(-links * kept, (0, 0, 0, 1)).expand_as(diagonal)
        self._system = Tridiagonal(diagonal[..., None], coupling[..., None])

    def solve_(self, x: Tensor) -> Tensor:
        """The posterior covariance times (times, series, columns), in place."""
        return self._system.solve_(x)

    def mean(self, values: Tensor) -> Tensor:
        return self.solve_((values * self.weights)[..., None])[..., 0]

    def variances(self) -> Tensor:
        """Of the walk given the observations, over the noise's."""
        return self._system.inverse_diagonal()[..., 0]

    def leverages(self) -> Tensor:
        return self.variances() * self.weights

    def error(self, steps: Tensor, noise: Tensor) -> Tensor:
        """A draw of the walk less its posterior mean, from two standard normal tensors.

        The right-hand side has the posterior's precision as its covariance.
        """
        shocks = steps * self._prior.sqrt()
        pulls = shocks - pad(shocks[1:] * self._kept, (0, 0, 0, 1)) + noise * self.weights.sqrt()
        return self.solve_(pulls[..., None])[..., 0]

    def whitened(self, columns: Tensor) -> Tensor:
        """The inverse covariance of the observations times (times, series or 1, columns)."""
        weights = self.weights[..., None]
        return self.solve_(columns * weights).neg_().add_(columns).mul_(weights)

    def log_determinants(self) -> Tensor:
        """Of each series' covariance, up to a constant."""
        return self._system.log_determinants()[:, 0] - self._log_prior
