"""Learned coordinates on a grid: a Gaussian process with one kernel per mode.

The coordinates and the kernels climb the marginal likelihood. Its gradient is that of a complete
grid whose missing cells are drawn from their posterior, afresh at each step (stochastic EM).
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.adam import Ascent, differentiable
from torchsmooth._core.hashing import normal_source
from torchsmooth._core.scores import slice_sums
from torchsmooth._core.spectrum import principal_axes
from torchsmooth._core.terms import Term, Tucker
from torchsmooth._models.coordinates import kernels
from torchsmooth._models.coordinates.kernels import Parameters
from torchsmooth._models.coordinates.posterior import Posterior, Unknowns, outer
from torchsmooth._models.empty_slices import with_slices_filled
from torchsmooth._models.family import Model, Models, Recipe, Split, Task
from torchsmooth._models.means import fibre_means, index_means
from torchsmooth._sources.resident import Resident

NAME = "coordinates, by kernels"
FEWEST_CELLS = 300  # fewer cannot place their indices
_LONGEST_MODE = 400  # every step decomposes each mode's kernel
_MOST_OPERATIONS = 4e8  # of one product with the covariance; a fit takes about a thousand
_EXACT_CELLS = 1 << 14  # beyond this, float32 is twice as fast, and its rounding is far below noise
# Adam's steps from nothing, and when the kernels' shapes are known. Twice as many gained under 2%.
_FIRST_STEPS, _LATER_STEPS = 50, 25
_RATE, _MOMENTUM = 0.08, 0.8
# Adam's first steps move everything by the rate, which would undo a fit to nearly exact data.
_SETTLED_RATE = 0.04
_SOLVES_PER_STEP, _FULL_SOLVES = 4, 30  # of conjugate gradients; each step starts from the last
# Where most cells are missing, a draw keeps up to this much of the last one's luck, or the few
# solves would not reach it. Elsewhere the model would learn to explain a draw that stays.
_MOST_LUCK_KEPT = 0.7
_START_NOISE = 0.3  # of the variance that means leave unexplained


@dataclass(frozen=True)
class _Process:
    task: Task
    counts: Sequence[int]
    shared: Parameters  # what belongs to no single index, and so cannot leak between folds

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        known = start[NAME].state if start else self.shared
        assert isinstance(known, dict)
        return {NAME: _Fit(data, self.task).run(self.counts, known, _LATER_STEPS)}


def is_affordable(data: Resident) -> bool:
    cheap = math.prod(data.shape) * sum(data.shape) <= _MOST_OPERATIONS
    return data.is_grid and max(data.shape) <= _LONGEST_MODE and cheap


def tune(split: Split, task: Task) -> tuple[Recipe, Models] | None:
    train = split.train
    if not (is_affordable(train) and train.count >= FEWEST_CELLS and train.totals.variance > 0):
        return None
    counts = kernels.coordinate_counts(train.shape, train.count / train.copies)
    counts = counts[:1] if task.symmetric else counts
    model = _Fit(train, task).run(counts, {}, _FIRST_STEPS)
    assert isinstance(model.state, dict)
    shared = {name: x for name, x in model.state.items() if name not in kernels.PER_INDEX}
    return _Process(task, counts, shared), {NAME: model}


class _Fit:
    def __init__(self, data: Resident, task: Task) -> None:
        self._data, self._task, self._order = data, task, len(data.shape)
        dtype = data.dtype if math.prod(data.shape) <= _EXACT_CELLS else torch.float32
        self._level = data.natural_level
        self._scale = (
            math.sqrt(float(data.totals.variance + (data.totals.mean - self._level) ** 2)) or 1.0
        )
        guess = data.evaluate(fibre_means(data, index_means(data)).terms)
        misfit = (data.weigh((data.values - guess).square_()).sum() / data.totals.count).to(dtype)
        self._noise = (_START_NOISE * misfit / self._scale**2).sqrt().clamp(min=1e-3)
        completed = torch.where(data.cell_weights > 0, data.values, guess)
        self._values = completed.sub_(self._level).div_(self._scale).to(dtype)
        self._missing = 1 - data.count / completed.numel()
        weights, self._known_noises = _factored(data, dtype, task.symmetric)
        self._unknowns = None if weights is None else Unknowns.of(weights, data.is_weighted)

    def run(self, counts: Sequence[int], known: Parameters, steps: int) -> Model:
        # Drawn cells agree with the last step's model, so the more there are, the slower it moves.
        slowness = 1 + self._missing**4
        steps = round(steps * slowness * self._task.effort.steps)
        with differentiable():
            start = kernels.starting_parameters(self._values, counts, self._noise) | known
            self._gaps = kernels.position_gaps(self._task.positions, start["noises"])
            rate = _SETTLED_RATE if "points" in known else _RATE
            ascent = Ascent(start, kernels.PER_INDEX, rate, steps, _MOMENTUM)
            self._climb(ascent, steps)
        parameters = ascent.result()
        posterior, noises = self._posterior(*self._covariances(parameters))
        x = seen = self._values / outer(noises)
        if self._unknowns:
            x = posterior.complete(x, seen, self._unknowns, _FULL_SOLVES)
        data, points = self._data, kernels.scaled_points(parameters)
        bases = [n[:, None] * basis for n, basis in zip(noises, posterior.bases, strict=True)]
        core = posterior.signal(x).mul_(self._scale).to(data.dtype)
        coordinates = [
            principal_axes(points[a % len(counts), :size, : counts[a % len(counts)]]).to(data.dtype)
            for a, size in enumerate(data.shape)
        ]
        terms: list[Term] = [Tucker(core, tuple(b.to(data.dtype) for b in bases))]
        if data.has_empty_slices:  # only a position can place such a slice; its coordinates cannot
            counts_seen = (
                n + (a in self._task.positions) for a, n in enumerate(data.totals.counts)
            )
            terms = with_slices_filled(terms, list(counts_seen), {})
        return Model(
            NAME,
            [*terms, data.constant(self._level)],
            sum(point.numel() for point in coordinates),
            coordinates=tuple(coordinates),
            fills_slices=True,
            keeps_noise=True,
            state=parameters,
        )

    def _climb(self, ascent: Ascent, steps: int) -> None:
        unknowns, drawn = self._unknowns, self._values
        draw = normal_source(self._values, self._task.seed, NAME)
        shape = (1 + self._data.is_weighted, *self._values.shape)
        luck, kept = draw(shape) if unknowns else None, _MOST_LUCK_KEPT * self._missing**2
        for step in range(steps):
            outputs = self._covariances(ascent.current())
            with torch.no_grad():
                posterior, noises = self._posterior(*outputs)
                noise = outer(noises)
                x, seen = drawn / noise, self._values / noise
                if unknowns and luck is not None:
                    luck = luck.mul_(kept).add_(draw(shape), alpha=math.sqrt(1 - kept**2))
                    solves = _SOLVES_PER_STEP if step else _FULL_SOLVES // 2
                    x = posterior.complete(x, seen, unknowns, solves, luck)
                    drawn = x * noise
                gradients = self._gradients(posterior, x, seen, outputs[1].shape)
            ascent.step(outputs, gradients)
            self._task.on_step()

    def _gradients(
        self, posterior: Posterior, x: Tensor, seen: Tensor, padded: Sequence[int]
    ) -> list[Tensor]:
        modes, longest = padded
        in_kernels, in_noise = posterior.gradients(x, modes)
        if self._unknowns and (pull := self._unknowns.pull) is not None:
            in_noise += pull * (seen - x).square_() - pull.sign()
        by_index = slice_sums(in_noise, self._order)[:modes]
        return [
            torch.stack([pad(g, (0, longest - len(g)) * 2) for g in in_kernels]),
            torch.stack([pad(g, (0, longest - len(g))) for g in by_index]),
        ]

    def _covariances(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        noises = parameters["noises"] + self._known_noises
        return kernels.covariances(parameters | {"noises": noises}, self._gaps, self._order)

    def _posterior(self, matrices: Tensor, log_noises: Tensor) -> tuple[Posterior, list[Tensor]]:
        """With each mode's noise scales."""
        shape, noises = self._data.shape, log_noises.exp()
        own = [matrix[:size, :size] for matrix, size in zip(matrices, shape, strict=False)]
        return Posterior(own, self._order), [noises[a % len(own), :n] for a, n in enumerate(shape)]


def _factored(data: Resident, dtype: torch.dtype, symmetric: bool) -> tuple[Tensor | None, Tensor]:
    """Split the weights into a log noise scale per index, and a rest that is at most 1.

    The first part is free, while every cell whose rest is below 1 has to be solved for.
    """
    modes = 1 if symmetric else len(data.shape)
    logs = [data.values.new_zeros(size) for size in data.shape]
    weights = data.weights
    if weights is not None and data.is_weighted:
        seen = weights.sign()
        rest = weights.log().nan_to_num_(neginf=0.0)
        for _ in range(1 if data.count == weights.numel() else 6):
            for mode, counts in enumerate(data.slice_cells):
                shift = data.table(rest, [mode]) / counts.clamp(min=1).to(rest.dtype)
                logs[mode] += shift
                rest -= shift[data.indices[mode]] * seen
        logs = [torch.stack(logs).mean(0)] * len(logs) if symmetric else logs
        weights = weights / outer([log.exp() for log in logs])
        top = weights.max()
        weights, logs = weights / top, [log + top.log() / len(logs) for log in logs]
    padded = torch.stack([pad(log, (0, max(data.shape) - len(log))) for log in logs[:modes]])
    return None if weights is None else weights.to(dtype), (padded / -2).to(dtype)
