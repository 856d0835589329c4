"""What a likelihood has to offer. The defaults are those of evenly noisy real numbers."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchsmooth._core.links import Response
from torchsmooth._core.runtime import CPU

_CALIBRATION_CELLS = 1 << 16  # plenty for three parameters
_LOG_RANGE = 12.0  # how far a parameter's logarithm may move from its start


class Likelihood:
    """Families fit *working* values by least squares, and a response maps their blend back.

    All values here are in the data's own unit, or in the working unit that follows from it.
    """

    name: str
    requirement = "real numbers"  # what the data must be, for an error message
    link = "identity"  # of the working mean, for the families that can use one
    scale = "plain"  # on which its intervals are formed, as in `Spread`
    trims_tails = False  # whether far cells are discounted, outliers or not
    least_noise: float | None = 0.0  # in the working unit; None if the mean fixes the noise
    is_certain = False  # whether data that does not contradict it can be nothing else
    has_units = True  # whether slices may each be in a unit of their own

    def contradicted(self, values: Tensor) -> Tensor:
        """The cells that it cannot have produced."""
        return torch.zeros_like(values, dtype=torch.bool)

    def is_plausible(self, values: Tensor) -> bool:
        """Whether "auto" should consider it for these values, none of which contradicts it."""
        return True

    def working(self, values: Tensor) -> Tensor:
        return values

    def observed(self, working: Tensor) -> Tensor:
        """Undo `working`."""
        return working

    def precision(self, working_mean: Tensor, weights: Tensor) -> Tensor:
        """The weights under which squared errors of working values follow the likelihood."""
        return weights

    def response(self, blend: Tensor, values: Tensor, weights: Tensor, trials: int) -> Response:
        """The map to the mean, from held-out cells that make so many independent trials."""
        return Response()

    def score(self, mean: Tensor, values: Tensor) -> Tensor:
        """The log probability of each whole-numbered held-out cell, at the best dispersion."""
        return rounded_normal_score(mean, values, torch.ones_like(mean))


def rounded_normal_score(mean: Tensor, values: Tensor, variance: Tensor) -> Tensor:
    """The log probability of normal noise that is then rounded. Its scale is fitted."""
    gaps = (values - mean).abs()
    deviation = (variance * (gaps.square() / variance).mean()).sqrt().clamp(min=1e-3)
    upper, lower = (torch.special.log_ndtr((half - gaps) / deviation) for half in (0.5, -0.5))
    return upper + (-(lower - upper).expm1()).clamp(min=1e-30).log()


def calibrated(
    start: Response,
    firmness: Sequence[float],
    deviance: Callable[[Tensor, Tensor], Tensor],
    trials: int,
    *held_out: Tensor,
) -> Response:
    """The response with the least deviance on the held-out blend, values and weights.

    The parameters are positive, and each has a Gaussian prior on its logarithm.
    """
    step = math.ceil(len(held_out[0]) / _CALIBRATION_CELLS) or 1
    blend, values, weights = (x[::step].to(CPU, torch.float64) for x in held_out)
    if not len(blend):
        return start
    weights = weights / weights.mean()

    def moved(shifts: Sequence[float]) -> Response:
        return start._replace(parameters=tuple((np.exp(shifts) * start.parameters).tolist()))

    def total(shifts: Sequence[float]) -> float:
        return float(deviance(moved(shifts)(blend), values) @ weights)

    unmoved = np.zeros(len(firmness))
    unit = max(total(unmoved.tolist()) / len(blend), 1e-12)  # about one cell's deviance
    best = minimize(
        lambda shifts: total(shifts) / unit / len(blend) + np.square(shifts) @ firmness / trials,
        unmoved,
        method="L-BFGS-B",
        bounds=[(-_LOG_RANGE, _LOG_RANGE)] * len(firmness),
        options={"maxfun": 120},
    )
    # The move is kept in so far as it gains more than chance would, by Akaike's criterion.
    gain = (1 - total(best.x.tolist()) / unit / len(blend)) * trials * min(unit, 1.0)
    shifts = best.x * max(0.0, 1 - (2 * len(firmness) / max(gain, 1e-9)) ** 2)
    return moved(shifts.round(3).tolist())  # so that the last digits of the data do not matter
