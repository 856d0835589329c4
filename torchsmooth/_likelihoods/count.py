"""Counts, whose variance grows with their mean and may be far above a Poisson count's.

Their square roots have nearly constant variance, so those are fitted. How far the square of a
fitted value falls short of the mean depends on the overdispersion, and is learned from held-out
cells.
"""

import torch
from torch import Tensor

from torchsmooth._core.links import Response
from torchsmooth._likelihoods.likelihood import Likelihood, calibrated
from torchsmooth._sources.resident import Resident

_START = Response("rate", (1.0, 0.36, 0.02))  # within 15% of the truth for Poisson counts
_PRIOR_PRECISIONS = (10.0, 0.3, 0.3)
_DISPERSIONS = (1e-4, 1e-3, 0.01, 0.04, 0.15, 0.5, 1.5, 5.0)  # variance = mean + this * mean^2
# Large counts are rare. If more than this share of the cells has the largest value, the data is on
# a bounded scale instead.
_MOST_AT_MAXIMUM = 0.01
_ROOT_VARIANCE = 0.25  # the approximate variance of a Poisson count's square root
_LEAST_STABLE_ROOT = 1.5  # that variance holds once the square root's mean exceeds this
_FEWEST_ROOTS = 30  # fewer cells cannot show underdispersion


class Count(Likelihood):
    name = "count"
    requirement = "a whole number of 0 or more"
    link = "softplus"
    scale = "root"
    least_noise = 0.5
    has_units = False

    def contradicted(self, values: Tensor) -> Tensor:
        return (values < 0) | (values != values.round())

    def is_certain(self, data: Resident) -> bool:
        return not data.holds_every_cell  # a sparse list of integers among implicit zeros

    def is_plausible(self, values: Tensor) -> bool:
        usual = values.quantile(0.99, interpolation="higher")
        # Far outliers are dropped, so that a typing error is not taken for the maximum.
        values = values[values <= 3 * usual + 10]
        at_top = int((values == values.max()).sum())
        return at_top <= max(2, _MOST_AT_MAXIMUM * len(values)) < len(values)

    def working(self, values: Tensor) -> Tensor:
        return values.clamp(min=0).sqrt()

    def observed(self, working: Tensor) -> Tensor:
        return working.square()

    def precision(self, working_mean: Tensor, weights: Tensor) -> Tensor:
        """Return a compromise between constant weights and weights proportional to the rate.

        The former follow the deviance and the latter the squared error, and both matter.
        """
        rate = working_mean.square()
        return weights * (1 + rate / (rate @ weights / weights.sum()).clamp(min=1e-12))

    def response(self, blend: Tensor, values: Tensor, weights: Tensor, trials: int) -> Response:
        # The width of the smooth clipping at zero must be small compared with the typical count.
        typical = float(values @ weights / weights.sum()) if len(values) else 1.0
        width = _START.parameters[2] * min(max(typical, 1e-9), 1.0)
        gain, spread, _ = _START.parameters
        start = _START._replace(
            parameters=(gain, spread * _relative_dispersion(blend, values), width)
        )
        return calibrated(start, _PRIOR_PRECISIONS, _deviance, trials, blend, values, weights)

    def mean(self, fitted: Tensor, deviations: Tensor) -> Tensor:
        return _START(fitted)

    def log_density(self, values: Tensor, fitted: Tensor, deviations: Tensor) -> Tensor:
        """Use the negative binomial or normal square roots, whichever fits the cells best."""
        mean = self.mean(fitted, deviations)
        mean = (mean * (values.sum() / mean.sum())).clamp(min=1e-9)
        size = 1 / mean.new_tensor(_DISPERSIONS)[:, None]
        law = torch.distributions.NegativeBinomial(
            size, logits=(mean / size).log(), validate_args=False
        )
        roots = super().log_density(values, fitted, deviations) - (4 * values + 1).log() / 2
        return max(*law.log_prob(values), roots, key=lambda each: float(each.sum()))


def _relative_dispersion(blend: Tensor, values: Tensor) -> float:
    """Return the variance of the square roots relative to a Poisson count's, at most 1.

    Counts of a standing stock vary less than counts of events.
    """
    squares = (values.sqrt() - blend).square()[blend > _LEAST_STABLE_ROOT]
    if len(squares) < _FEWEST_ROOTS:
        return 1.0
    return min(1.0, max(round(float(squares.mean()) / _ROOT_VARIANCE, 3), 1e-3))


def _deviance(mean: Tensor, values: Tensor) -> Tensor:
    return 2 * (torch.xlogy(values, values / mean.clamp(min=1e-300)) - values + mean)
