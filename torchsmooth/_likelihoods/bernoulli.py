"""Values of 0 and 1, whose mean is a probability."""

from torch import Tensor

from torchsmooth._core.links import Response
from torchsmooth._likelihoods.likelihood import Likelihood, calibrated
from torchsmooth._sources.resident import Resident

# This share of the average variance is added to each cell's, so that a cell that looks certain does
# not outweigh the rest.
_LEAST_VARIANCE = 0.1
# If ones are rarer than this, a fitted probability near 1 is unreliable, and must not get a high
# weight.
_RARE = 0.01
_START = Response("probability", (1.0, 1.0, 0.01))
# These are the precisions of the priors on the log parameters. One cell's evidence can move the
# odds by about a third.
_PRIOR_PRECISIONS = (10.0, 10.0, 0.3)


class Bernoulli(Likelihood):
    name = "bernoulli"
    requirement = "0 or 1"
    link = "logit"
    scale = "binary"
    least_noise = None
    has_units = False

    def contradicted(self, values: Tensor) -> Tensor:
        return (values != 0) & (values != 1)

    def is_certain(self, data: Resident) -> bool:
        return True

    def is_plausible(self, values: Tensor) -> bool:
        return bool(values.min() < values.max())

    def precision(self, working_mean: Tensor, weights: Tensor) -> Tensor:
        if working_mean @ weights < _RARE * weights.sum():
            working_mean = working_mean.clamp(max=0.5)
        variance = (working_mean * (1 - working_mean)).clamp(min=0)
        average = (variance @ weights / weights.sum()).clamp(min=1e-12)
        return weights / (variance / average + _LEAST_VARIANCE)

    def response(self, blend: Tensor, values: Tensor, weights: Tensor, trials: int) -> Response:
        # The width of the smooth clipping must be small compared with the frequency of the rarer
        # value.
        share = float(values @ weights / weights.sum()) if len(values) else 0.5
        width = _START.parameters[2] * max(4 * share * (1 - share), 1e-9)
        start = _START._replace(parameters=(*_START.parameters[:2], width))
        return calibrated(start, _PRIOR_PRECISIONS, _deviance, trials, blend, values, weights)


def _deviance(probability: Tensor, values: Tensor) -> Tensor:
    success, failure = (each.clamp(min=1e-15).log() for each in (probability, 1 - probability))
    return -2 * (values * success + (1 - values) * failure)
