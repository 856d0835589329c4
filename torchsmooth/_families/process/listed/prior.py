"""The prior of a list's process as a function of learned parameters.

    value = level + amplitude * f(cell) + noise,    f has a `CellCovariance`

Each index of an unordered mode has a factor of the amplitude. It also has coordinates with a
Gaussian posterior (Titsias and Lawrence, 2010), whose spread keeps an index with few cells from
being fitted to its noise.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchsmooth._core.dependence import Draw
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.spectrum import principal_axes
from torchsmooth._families.family import Task
from torchsmooth._families.process.listed.covariance import CellCovariance, IndexTable
from torchsmooth._families.process.listed.curve import Axis
from torchsmooth._families.process.prior import Parameters

# These are the prior precisions of the parameters that each index has.
PRECISIONS = {"points": 1.0, "amplitudes": 32.0}
PER_INDEX = (*PRECISIONS, "log spreads")

# Ratings with contexts, sensors and samples of bacteria gained nothing from more of either.
_TERMS, _COORDINATES = 5, 4
_START_SIZE, _START_LOG_SPREAD = 0.3, -1.0  # of the coordinates
_START_LOG_NOISE = -2.0
# The terms start with log rates that scatter about these, so that each finds a role of its own.
_START_SAME, _START_SAME_STEP, _START_NEAR = -1.5, -3.0, -2.0
_SHORTEST_START = 1.5  # steps; the terms' lengths fall from an ordered mode's span to this
_LEAST_NOISE = 2e-5  # of the terms' variance; it keeps float32's Cholesky factor finite
_COVARIATE_AXES = 2  # principal ones that the curve may follow, as on a map


class ListPrior:
    def __init__(self, shape: Sequence[int], task: Task, like: Tensor) -> None:
        self._shape = tuple(shape)
        self._task = task
        self._like = like
        self._free = {a: size for a, size in enumerate(shape) if a not in task.positions}
        # With no more indices than coordinates, those would only repeat "the same index".
        self._placed = {a: size for a, size in self._free.items() if size > _COORDINATES}
        wide = like.to(widest_float(like.device))
        self._positions = IndexTable.of({a: x[:, None] for a, x in task.positions.items()}, wide)
        self._covariates = IndexTable.of(task.covariates, like)
        self._points, self._amplitudes = (
            IndexTable.of({mode: like.new_zeros(size, 1) for mode, size in sizes.items()}, like)
            for sizes in (self._placed, self._free)
        )

    def start(self, draw: Draw) -> Parameters:
        like = self._like
        task = self._task
        ramp = torch.linspace(0, 1, _TERMS, dtype=like.dtype, device=like.device)[:, None]
        spans = like.new_tensor([float(x[-1] - x[0]) + 1 for x in task.positions.values()])
        log_lengths = spans.log().lerp(like.new_tensor(_SHORTEST_START).log(), ramp)
        modes = range(len(self._shape))
        same = [_START_SAME_STEP if mode in task.positions else _START_SAME for mode in modes]
        rates = [
            like.new_tensor(same) + draw((_TERMS, len(modes))),
            -log_lengths - 1,
            -2 * log_lengths - 1,
            (_START_NEAR * (1 - 2 * ramp)).expand(-1, len(task.covariates)),
            _START_NEAR + draw((_TERMS, len(self._placed))) / 2,
        ]
        points = draw((len(self._points.rows), _COORDINATES)) * _START_SIZE
        columns = self._covariates.rows.shape[1]
        return {
            "variances": like.new_full((_TERMS,), -math.log(_TERMS)),
            "rates": torch.cat(rates, 1),
            "noise": like.new_full((), _START_LOG_NOISE),
            "known": like.new_full((len(task.covariates), columns), -math.log(columns) / 2),
            "relevances": like.new_zeros(len(self._placed), _COORDINATES),
            "amplitudes": torch.zeros_like(self._amplitudes.rows),
            "points": points,
            "log spreads": torch.full_like(points, _START_LOG_SPREAD),
        }

    def covariance(self, parameters: Parameters, draw: Draw | None = None) -> CellCovariance:
        """Return the covariance at a draw of the coordinates, or averaged over their posterior."""
        sizes = [len(each) for each in self._task.covariates.values()]
        known = self._covariates.rows * _for_each_index(parameters["known"].exp(), sizes)
        relevances = _for_each_index(parameters["relevances"].exp(), [*self._placed.values()])
        points = parameters["points"]
        spreads = parameters["log spreads"].exp()
        points = points.addcmul(spreads, draw(points.shape)) if draw else points
        return CellCovariance(
            parameters["variances"].exp(),
            parameters["rates"].exp(),
            self._positions,
            self._covariates._replace(rows=known),
            self._points._replace(rows=points * relevances),
            None if draw else (spreads * relevances).square().sum(1, keepdim=True),
        )

    def log_amplitudes(self, parameters: Parameters, cells: Tensor) -> Tensor:
        return self._amplitudes._replace(rows=parameters["amplitudes"]).at(cells).sum(0)[..., 0]

    def amplitudes(self, parameters: Parameters) -> list[Tensor]:
        """Return each mode's factors of a cell's amplitude."""
        learned = _by_mode(parameters["amplitudes"][:, 0].exp(), self._free)
        return [learned.get(a, self._like.new_ones(size)) for a, size in enumerate(self._shape)]

    def noises(self, parameters: Parameters, log_amplitudes: Tensor, weights: Tensor) -> Tensor:
        """Return the cells' noise variances, in units of their amplitudes."""
        least = _LEAST_NOISE * parameters["variances"].exp().sum()
        return (parameters["noise"] - 2 * log_amplitudes).exp() / weights + least

    def coordinates(self, covariance: CellCovariance) -> list[Tensor]:
        """Return each mode's learned coordinates, or else its positions or the indices' numbers."""
        learned = _by_mode(covariance.points.rows, self._placed)
        found = []
        for mode, size in enumerate(self._shape):
            steps = torch.arange(size, device=self._like.device)
            steps = self._task.positions.get(mode, steps).to(self._like)[:, None]
            found.append(principal_axes(learned[mode]) if mode in learned else steps)
        return found

    def axes(self, covariance: CellCovariance, counts: Sequence[Tensor]) -> list[Axis]:
        """Return the directions that a curve may follow: each mode's first, and its covariates'."""
        columns = [(mode, x[:, 0]) for mode, x in enumerate(self.coordinates(covariance))]
        sizes = {mode: len(each) for mode, each in self._task.covariates.items()}
        for mode, known in _by_mode(covariance.covariates.rows, sizes).items():
            leading = principal_axes(known)[:, :_COVARIATE_AXES]
            columns += [(mode, values) for values in leading.unbind(1)]
        return [Axis.along(mode, values, counts[mode]) for mode, values in columns]


def _by_mode(rows: Tensor, sizes: Mapping[int, int]) -> dict[int, Tensor]:
    return dict(zip(sizes, rows.split([*sizes.values()]), strict=True)) if sizes else {}


def _for_each_index(per_mode: Tensor, sizes: Sequence[int]) -> Tensor:
    """Repeat each mode's row for all of its indices."""
    parts = (row.expand(size, -1) for row, size in zip(per_mode, sizes, strict=True))
    return torch.cat([per_mode[:0], *parts])
