"""The interface of a likelihood. The defaults suit real numbers with constant noise variance."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchsmooth._core.links import Response
from torchsmooth._core.runtime import CPU
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.columns import collected
from torchsmooth._sources.resident import Resident

_CALIBRATION_CELLS = 1 << 16  # plenty for three parameters
_LOG_RANGE = 12.0  # how far a parameter's logarithm may move from its start


class Likelihood:
    """A noise model, with the transform under which least squares suits it.

    Families fit the transformed *working* values, and a response function maps their blend back.
    All values here are in the data's own unit, or in the working unit that follows from it.
    """

    name: str
    requirement = "real numbers"  # what the data must be, for an error message
    link = "identity"  # the link of the working mean, for the families that can use one
    scale = "plain"  # the scale on which intervals are formed, as in `Spread`
    is_robust = False  # whether the noise follows Student's t, whatever the residuals say
    least_noise: float | None = 0.0  # in the working unit; None if the mean determines the noise
    # This multiple of the working noise variance is added to a blend before the response is
    # applied.
    variance_gain = 0.0
    has_units = True  # whether slices may each be in a unit of their own
    has_trials = False  # whether the weights count trials, and so give the noise exactly

    def contradicted(self, values: Tensor) -> Tensor:
        """Return a mask of the values that are impossible under this likelihood."""
        return torch.zeros_like(values, dtype=torch.bool)

    def contradiction(self, data: Resident) -> str | None:
        """Describe the first cell that is impossible under this likelihood, if there is one."""
        if not data.holds_every_cell and self.contradicted(torch.zeros(1, device=data.device)):
            return "the cells that are not listed hold 0"

        def first_wrong(batch: Batch) -> list[Tensor]:
            values = data.unit.restore(batch.values)
            wrong = self.contradicted(values) & batch.cell_weights.bool()
            return [column[:1] for column in batch.where(wrong, values)]

        cells, values = data.joined([collected(data.each(first_wrong), 1)])
        if not len(cells):
            return None
        return f"the cell {data.labels.describe(cells[0].tolist())} holds {float(values[0]):g}"

    def is_certain(self, data: Resident) -> bool:
        """Return whether this is the only sensible likelihood for data that it can produce."""
        return False

    def is_plausible(self, values: Tensor) -> bool:
        """Return whether "auto" should consider this likelihood for values that it can produce."""
        return True

    def working(self, values: Tensor) -> Tensor:
        return values

    def observed(self, working: Tensor) -> Tensor:
        """Undo `working`."""
        return working

    def mean(self, fitted: Tensor, deviations: Tensor) -> Tensor:
        """Return the mean of an observation whose working value is normal."""
        return fitted

    def precision(self, working_mean: Tensor, weights: Tensor) -> Tensor:
        """Return the weights with which least squares on working values follows the likelihood."""
        return weights

    def response(self, blend: Tensor, values: Tensor, weights: Tensor, trials: int) -> Response:
        """Fit the map from blend to mean on held-out cells, worth `trials` independent trials."""
        return Response()

    def log_density(self, values: Tensor, fitted: Tensor, deviations: Tensor) -> Tensor:
        """Return log densities in the data's unit, given the working means and deviations."""
        scores = (self.working(values) - fitted) / deviations
        return -scores.square() / 2 - (deviations * math.sqrt(2 * math.pi)).log()


def calibrated(
    start: Response,
    prior_precisions: Sequence[float],
    deviance: Callable[[Tensor, Tensor], Tensor],
    trials: int,
    *held_out: Tensor,
) -> Response:
    """Return the response with the least deviance on the held-out blend, values and weights.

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

    unmoved = np.zeros(len(prior_precisions))
    unit = max(total(unmoved.tolist()) / len(blend), 1e-12)  # about one cell's deviance
    best = minimize(
        lambda shifts: (
            total(shifts) / unit / len(blend) + np.square(shifts) @ prior_precisions / trials
        ),
        unmoved,
        method="L-BFGS-B",
        bounds=[(-_LOG_RANGE, _LOG_RANGE)] * len(prior_precisions),
        options={"maxfun": 120},
    )
    # The change is shrunk towards zero unless it gains much more than chance would, by Akaike's
    # criterion.
    gain = (1 - total(best.x.tolist()) / unit / len(blend)) * trials * min(unit, 1.0)
    shifts = best.x * max(0.0, 1 - (2 * len(prior_precisions) / max(gain, 1e-9)) ** 2)
    return moved(shifts.round(3).tolist())  # so that the last digits of the data do not matter
