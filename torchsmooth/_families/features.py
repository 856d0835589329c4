"""Learned coordinates at a cost that follows the entries, and under any link.

    link(mean[i, j, k]) = sum_r g_r(x_i) h_r(y_j) l_r(z_k) + g(x_i) + h(y_j) + l(z_k)

Each function is linear plus random Fourier features, which stand in for a Gaussian process. The
coordinates have Gaussian posteriors that maximise the evidence lower bound. Their spread keeps an
index with few cells from being fitted to its noise.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core import khatri_rao, scattered
from torchsmooth._core.adam import Ascent, differentiable
from torchsmooth._core.hashing import normal_source, seeded_generator
from torchsmooth._core.links import LINKS
from torchsmooth._core.runtime import CPU
from torchsmooth._core.spectrum import principal_axes
from torchsmooth._core.terms import CP
from torchsmooth._families.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._inputs.entries import is_compact
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident

NAME = "coordinates, by features"
# On two graphs and a tensor of relations, twice as many of each gained little and cost double.
_COORDINATES, _COMPONENTS, _WAVES = 10, 24, 32
_POSITION_WAVES = 16  # cosines along an ordered mode
# Adam's steps and rate: to enter the race, for a full fit, and from a fit to most of the cells.
_TRIAL, _FULL, _FURTHER = (100, 0.08), (400, 0.06), (150, 0.03)
_MOMENTUM = 0.9
# The prior is phased in over this share of the steps. At full strength it would erase the start.
_WARM_UP = 0.3
_START_SIZE = 0.3
_START_LOG_SPREAD = -1.5
_BATCH, _BATCHES = 1 << 13, 32  # entries per step: at least so many, and this part of all
_MOST_ENTRIES = 1 << 21  # the steps cannot pass over more often enough to gain from them
_NONLINEAR_SHARE = 0.05  # of the cells, from which a link is worth a fit of its own
_EXACT_CELLS = 1 << 12  # beyond this, float32 is twice as fast, and its rounding is far below noise

Parameters = dict[str, Tensor]


class _Batch(NamedTuple):
    indices: Sequence[Tensor] | None  # of each mode, that its cells have; None stands for all
    # The log likelihood's gradient in the factors of those indices.
    gradients: Callable[[Sequence[Tensor]], list[Tensor]]


@dataclass(frozen=True)
class _Features(Recipe[Parameters]):
    task: Task
    is_trial: bool

    def improved(self, split: Split, models: Models[Parameters]) -> Entry[Parameters] | None:
        """Fit in full from a fresh start, since the trial switches coordinates off for good."""
        recipe = _Features(self.task, is_trial=False)
        return (recipe, recipe.fit(split.train, (), {})) if self.is_trial else None

    def fit(
        self, data: Resident, wanted: Collection[str], start: Models[Parameters]
    ) -> Models[Parameters]:
        known = start[NAME].state if start else None
        with differentiable():
            fit = _FeatureFit(data, self.task)
            if known:
                return {NAME: fit.run(known, *_FURTHER)}
            return {NAME: fit.run(None, *(_TRIAL if self.is_trial else _FULL))}


def start(split: Split, task: Task) -> Entry[Parameters] | None:
    """Start if the Gaussian process cannot handle the cells or the link, or has too few cells."""
    data = split.train
    is_thin = not is_compact(data.shape, data.count, math.inf)
    is_needed = not data.is_grid or is_thin or _link_is_nonlinear(data, task)
    if not (is_needed and data.totals.variance > 0):
        return None
    recipe = _Features(task, is_trial=True)
    return recipe, recipe.fit(data, (), {})


def _link_is_nonlinear(data: Resident, task: Task) -> bool:
    """Whether many values lie where the link is far from linear."""
    if task.link == "identity":
        return False
    _, values, weights = data.overview
    is_nonlinear = LINKS[task.link].variance(data.unit.restore(values)) < 0.5
    return float((weights * is_nonlinear).sum() / weights.sum()) > _NONLINEAR_SHARE


class _FeatureFit:
    def __init__(self, data: Resident, task: Task) -> None:
        self._data = data
        self._task = task
        self._link = LINKS[task.link]
        self._classes = task.ties.symmetric.classes(len(data.shape))  # that share their functions
        self._sizes = [data.shape[mode] for mode, *_ in self._classes]
        self._numbers = [
            self._classes.index(task.ties.symmetric.of(mode)) for mode in range(len(data.shape))
        ]
        self._like = torch.empty(
            0,
            dtype=data.dtype if data.stored <= _EXACT_CELLS else torch.float32,
            device=data.device,
        )
        self._draw = normal_source(self._like, task.seed, NAME)
        self._frequencies = self._draw((_COORDINATES, _WAVES))
        self._phases = torch.arange(_WAVES, device=data.device).to(self._like) * (math.pi / _WAVES)
        self._positions = {a: _cosines(at.to(self._like)) for a, at in task.positions.items()}
        for mode, known in task.covariates.items():
            self._positions.setdefault(mode, _leading(known.to(self._like)))
        # A link needs the values in their own unit, and the identity has them at variance 1.
        mean = float(data.totals.mean)
        deviation = math.sqrt(float(data.totals.variance)) or 1.0
        is_linear = task.link == "identity"
        self._scale = 1 / deviation if is_linear else data.unit.scale
        self._shift = -mean / deviation if is_linear else data.unit.centre
        self._mean = self._like.new_full((), mean * self._scale + self._shift)
        self._dispersion = (deviation * self._scale) ** 2 / self._link.variance(self._mean).clamp(
            min=1e-12
        )

    def run(self, known: Parameters | None, steps: int, rate: float) -> Model:
        steps = round(steps * self._task.effort.steps)
        start = {name: x.to(self._like) for name, x in (known or self._start()).items()}
        priors = {name: 1.0 for name in start if name.startswith(("weights", "drift"))}
        ascent = Ascent([start], priors, rate, steps, _MOMENTUM)
        batches = self._batches()
        for step in range(steps):
            (parameters,) = ascent.current()
            points = parameters["points"]
            spreads = parameters["log spreads"].exp()
            batch = batches[step % len(batches)]
            means, widths = (self._by_mode(x, batch.indices) for x in (points, spreads))
            shocks = self._draw((sum(map(len, means)), _COORDINATES)).split([*map(len, means)])
            drawn = [*map(torch.addcmul, means, widths, shocks)]
            factors = self._factors(parameters, drawn, batch.indices)
            with torch.no_grad():
                gradients = batch.gradients([factor.detach() for factor in factors])
                prior = 1.0 if known else min(1.0, (step + 1) / (_WARM_UP * steps))
                gradients += [-prior * points, prior * (1 / spreads - spreads)]
            ascent.step([*factors, points, spreads], gradients)
            self._task.on_step()
        return replace(self._model(*ascent.result()), converged=ascent.stayed_finite)

    def _model(self, parameters: Parameters) -> Model:
        data = self._data
        is_linear = self._task.link == "identity"
        spreads = parameters["log spreads"].exp()
        means, widths = (self._by_mode(x, None) for x in (parameters["points"], spreads))
        factors = self._factors(parameters, means, None, widths)
        term = CP(tuple(factor.to(data.dtype) for factor in factors))
        terms = (
            [term.scaled(1 / self._scale), data.constant(-self._shift / self._scale)]
            if is_linear
            else [term]
        )
        pairs = zip(parameters["points"].split(self._sizes), parameters["relevances"], strict=True)
        coordinates = [principal_axes(points * logs.exp()).to(data.dtype) for points, logs in pairs]
        return Model(
            NAME,
            terms,
            parameters["points"].numel(),
            self._task.link,
            coordinates=tuple(self._task.ties.shared([coordinates[n] for n in self._numbers])),
            is_symmetric=True,
            state=parameters,
        )

    def _start(self) -> Parameters:
        modes = len(self._sizes)
        indices = sum(self._sizes)
        width = _COMPONENTS + 1
        weights = self._draw((modes, _COORDINATES + _WAVES, width)) * _START_SIZE
        weights[:, :_COORDINATES].diagonal(dim1=1, dim2=2).add_(0.7 * math.sqrt(_COORDINATES))
        offsets = self._like.new_zeros(modes, width)
        offsets[:, -1] = self._link.forward(self._mean) / len(self._data.shape)
        return {
            "points": self._draw((indices, _COORDINATES)) * _START_SIZE,
            "log spreads": self._like.new_full((indices, _COORDINATES), _START_LOG_SPREAD),
            "relevances": self._like.new_full((modes, _COORDINATES), -math.log(_COORDINATES) / 2),
            "weights": weights,
            "offsets": offsets,
            "drift": self._like.new_zeros(modes, _POSITION_WAVES, width),
            "signs": self._like.new_ones(_COMPONENTS),  # which a shared factor cannot supply
        }

    def _by_mode(self, rows: Tensor, indices: Sequence[Tensor] | None) -> Sequence[Tensor]:
        parts: Sequence[Tensor] = rows.split(self._sizes)
        if indices is None:
            return parts
        return [part.index_select(0, index) for part, index in zip(parts, indices, strict=True)]

    def _factors(
        self,
        parameters: Parameters,
        points: Sequence[Tensor],
        indices: Sequence[Tensor] | None,
        spreads: Sequence[Tensor] | None = None,
    ) -> list[Tensor]:
        """Return CP factors: the products' components, then one additive component per mode.

        Given the points' `spreads`, return the factors' posterior means, which damp high
        frequencies.
        """
        outputs = []
        ndim = len(self._data.shape)
        per_mode = (parameters[name] for name in ("relevances", "weights", "offsets"))
        for number, (own, logs, weights, offsets) in enumerate(zip(points, *per_mode, strict=True)):
            own = own * logs.exp()
            waves = torch.addmm(self._phases, own, self._frequencies).cos() * math.sqrt(2 / _WAVES)
            if spreads is not None:
                variances = (spreads[number] * logs.exp()).square()
                waves = waves * (variances @ self._frequencies.square() / -2).exp()
            output = torch.addmm(offsets, torch.cat([own, waves], 1), weights)
            if (mode := self._classes[number][0]) in self._positions:
                cosines = self._positions[mode]
                cosines = cosines if indices is None else cosines[indices[number]]
                output = output.addmm(cosines, parameters["drift"][number])
            outputs.append(output)
        factors = []
        for mode in range(ndim):
            products, additive = outputs[self._numbers[mode]].split([_COMPONENTS, 1], 1)
            products = products if mode else products * parameters["signs"]
            additive = torch.nn.functional.pad(additive, (mode, ndim - 1 - mode), value=1.0)
            factors.append(torch.cat([products, additive], 1))
        return factors

    def _batches(self) -> list[_Batch]:
        data = self._data
        if isinstance(data, Grid) and data.is_one_tile:
            values = self._own(data.values)
            weights = data.cell_weights.to(self._like)

            def on_grid(factors: Sequence[Tensor]) -> list[Tensor]:
                slopes = self._slopes(CP(tuple(factors)).to_tensor(), values, weights, 1.0)
                return list(khatri_rao.row_sums(slopes, factors))

            return [_Batch(None, on_grid)]
        sample = data.sample(
            round(_MOST_ENTRIES * min(1, self._task.effort.steps)), self._task.seed
        )
        generator = seeded_generator(self._task.seed, "batches")
        shuffle = torch.randperm(len(sample.cells), generator=generator, device=CPU).to(data.device)
        count = max(1, min(_BATCHES, len(shuffle) // _BATCH))
        columns = sample.cells, self._own(sample.values), sample.weights.to(self._like)
        parts = zip(*(x[shuffle].tensor_split(count) for x in columns), strict=True)
        stretch = count * float(data.totals.count / sample.weights.sum())

        def on_list(cells: Tensor, values: Tensor, weights: Tensor) -> _Batch:
            indices = None
            if len(cells) < max(self._sizes):  # Most of the work would go to absent indices.
                indices = []
                cells = cells.clone()
                for modes in self._classes:
                    distinct, cells[:, modes] = cells[:, modes].unique(return_inverse=True)
                    indices.append(distinct)
            slopes = partial(self._slopes, values=values, weights=weights, stretch=stretch)
            return _Batch(indices, partial(scattered.cp_gradients, cells, slopes_of=slopes))

        return [on_list(*part) for part in parts]

    def _own(self, values: Tensor) -> Tensor:
        return (values * self._scale + self._shift).to(self._like)

    def _slopes(self, sums: Tensor, values: Tensor, weights: Tensor, stretch: float) -> Tensor:
        """Return the log likelihood's slopes. Under every link they are residual / dispersion."""
        means = self._link.inverse(sums)
        residuals = values - means
        slopes = residuals * weights
        if self._task.link != "logit":
            spread = (slopes * residuals).sum() / (self._link.variance(means) * weights).sum()
            self._dispersion = self._dispersion.lerp(spread.nan_to_num(1.0).clamp(1e-6, 1e6), 0.1)
            slopes /= self._dispersion
        return slopes.mul_(stretch * (self._task.trials or 1) / self._data.copies)


def _leading(covariates: Tensor) -> Tensor:
    """As many principal components as an ordered mode has cosines, small enough to start unused."""
    components = principal_axes(covariates)[:, :_POSITION_WAVES]
    components = components * (_START_SIZE / components.std(0).max().clamp(min=1e-9))
    return torch.nn.functional.pad(components, (0, _POSITION_WAVES - components.shape[1]))


def _cosines(positions: Tensor) -> Tensor:
    """Return cosines that shrink with frequency, so that one prior favours smooth curves."""
    numbers = torch.arange(1, _POSITION_WAVES + 1, device=positions.device)
    return (positions[:, None] / positions[-1].clamp(min=1) * numbers * math.pi).cos() / numbers
