"""Positive values whose noise is in proportion to their size: their logarithms are normal."""

import torch
from torch import Tensor

from torchsmooth._core.links import Response
from torchsmooth._likelihoods.likelihood import Likelihood, calibrated

_START = Response("exponential", (1.0,))
_PRIOR_PRECISIONS = (100.0,)  # if the logarithms look normal, the mean is right to about 10%
# If the largest value is less than this multiple of the smallest, the logarithm is nearly linear.
_LEAST_RANGE = 5.0


class Lognormal(Likelihood):
    name = "lognormal"
    requirement = "above 0"
    scale = "log"
    variance_gain = 0.5  # the mean is exp(mu + sigma^2 / 2)

    def contradicted(self, values: Tensor) -> Tensor:
        return values <= 0

    def is_plausible(self, values: Tensor) -> bool:
        return bool(values.max() > _LEAST_RANGE * values.min())

    def working(self, values: Tensor) -> Tensor:
        return values.where(values > 0, 1).log()  # a missing cell may hold anything

    def observed(self, working: Tensor) -> Tensor:
        return working.exp()

    def mean(self, fitted: Tensor, deviations: Tensor) -> Tensor:
        return (fitted + deviations.square() / 2).exp()

    def log_density(self, values: Tensor, fitted: Tensor, deviations: Tensor) -> Tensor:
        return super().log_density(values, fitted, deviations) - values.log()

    def response(self, blend: Tensor, values: Tensor, weights: Tensor, trials: int) -> Response:
        return calibrated(
            _START, _PRIOR_PRECISIONS, _gamma_deviance, trials, blend, values, weights
        )


def _gamma_deviance(mean: Tensor, values: Tensor) -> Tensor:
    ratios = values / mean
    return 2 * (ratios - 1 - torch.log(ratios))
