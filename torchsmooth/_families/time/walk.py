"""An Ornstein-Uhlenbeck process under white noise, at any times. Its precision is tridiagonal.

With a long memory it is a random walk, whose estimate across a gap is a linear interpolation.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.tridiagonal import Tridiagonal


class Walk(NamedTuple):
    """The parameters of the process. Each field has one number per series, or one for all."""

    memory: Tensor  # the steps over which the correlation falls to 1/e
    stiffness: Tensor  # the noise variance divided by the variance of one step

    def spectrum(self, frequencies: Tensor) -> Tensor:
        """Return the (frequencies, series) spectrum, including white noise of variance 1."""
        lost = -(-1 / self.memory).expm1()
        turn = 4 * (1 - lost) * (torch.pi * frequencies[:, None]).sin().square()
        return 1 + 1 / (self.stiffness * (lost.square() + turn))


class Smoother:
    """The posterior of a walk, given (times, series) weights of the observations.

    It works in the weights' dtype. The walk's precision is Q, the weights are W, and the
    posterior covariance is S = (Q + W)^-1, by which `system` multiplies (times, columns, series).
    """

    def __init__(self, walk: Walk, weights: Tensor, positions: Tensor) -> None:
        memory, stiffness = (x.to(weights.dtype) for x in walk)
        self.weights = weights
        self._decay_exponents = positions.diff().abs().to(weights.dtype)[:, None] / memory
        self._stationary = stiffness * -(-2 / memory).expm1()  # the stationary precision
        halves = pad((self._decay_exponents / 2).tanh(), (0, 0, 1, 1), value=1.0)
        self._row_sums = ((halves[:-1] + halves[1:]) * (self._stationary / 2))[:, None]
        self._links = (self._stationary / 2 / self._decay_exponents.sinh())[:, None]
        self.system = Tridiagonal(self._row_sums + weights[:, None], self._links)

    def mean(self, values: Tensor) -> Tensor:
        return self.system.solve_((values * self.weights)[:, None])[:, 0]

    def variances(self) -> Tensor:
        """Return the walk's posterior variances, relative to the noise variance."""
        return self.system.inverse_diagonal()[:, 0]

    def leverages(self) -> Tensor:
        return self.variances() * self.weights

    def error(self, steps: Tensor, noise: Tensor) -> Tensor:
        """Draw the walk's deviation from its posterior mean, given two standard normal tensors.

        The right-hand side has the posterior's precision as its covariance.
        """
        right_side = noise * self.weights.sqrt()
        right_side.addcmul_(steps, self._innovation_precisions().sqrt())
        carried = (self._links[:, 0] * (-self._decay_exponents).exp()).sqrt()
        right_side[:-1].addcmul_(steps[1:], carried, value=-1)
        return self.system.solve_(right_side[:, None])[:, 0]

    def whitened(self, regressors: Tensor) -> Tensor:
        """Multiply (times, columns) regressors by each series' inverse covariance.

        This is computed as W S Q x. The usual W x - W S W x would lose its digits by cancellation
        wherever the walk can fit x.
        """
        flows = regressors.diff(dim=0)[..., None] * self._links
        product = regressors[..., None] * self._row_sums.expand_as(self.weights[:, None])
        product[1:].add_(flows)
        product[:-1].sub_(flows)
        return self.system.solve_(product).mul_(self.weights[:, None])

    def sums_of_squares(self, values: Tensor) -> Tensor:
        """Return each series' quadratic form in its inverse covariance.

        It is computed as the minimum of (y - m)' W (y - m) + m' Q m, so an error in m has only a
        second-order effect.
        """
        mean = self.mean(values)
        squares = (values - mean).square_().mul_(self.weights)
        squares[1:].addcmul_(mean.diff(dim=0).square_(), self._links[:, 0])
        return squares.addcmul_(mean.square_(), self._row_sums[:, 0]).sum(0)

    def log_determinants(self) -> Tensor:
        """Return the log determinant of each series' covariance, up to a constant."""
        return (self.system.pivots[:, 0] / self._innovation_precisions()).log_().sum(0)

    def _innovation_precisions(self) -> Tensor:
        return self._stationary / pad(
            -(-2 * self._decay_exponents).expm1(), (0, 0, 1, 0), value=1.0
        )
