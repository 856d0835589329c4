"""Which cells of a thin matrix are observed says something of their values, as in Koren's SVD++.

Each index is placed by the singular vectors of that pattern. With those points p and q, each
with a 1 in front,

    value[i, j] = means + a_i . q_j + p_i . b_j + p_i^T M q_j,

and the coefficients have Gaussian priors, so the fit is a ridge regression.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsmooth._core.conjugate_gradients import conjugate_gradients
from torchsmooth._core.hashing import normal_source
from torchsmooth._core.terms import CP
from torchsmooth._families.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._families.means import index_means
from torchsmooth._sources.resident import Resident

NAME = "pattern of observation"
_DIMENSIONS = 24
_POWER_STEPS = 6
_MOST_OBSERVED = 0.25  # a fuller pattern hardly tells one index from another
_STEP, _LEAST_GAIN = 3.0, 3e-4  # in the search for the priors
_SOLVE = 60, 1e-4  # steps, and the error left per cell


class _Priors(NamedTuple):
    """Prior variances, relative to the noise variance."""

    own: float = 0.015
    shared: float = 0.004


@dataclass(frozen=True)
class _Pattern(Recipe):
    task: Task
    priors: _Priors

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        return {NAME: _solved(data, _points(data, self.task.seed), self.priors)}


def start(split: Split, task: Task) -> Entry | None:
    """Tune each prior variance up or down for as long as the held-out error falls."""
    data = split.train
    is_thin = len(data.shape) == 2 and data.count <= _MOST_OBSERVED * math.prod(data.shape)
    if not (is_thin and data.holds_every_cell) or task.positions:
        return None
    priors = _Priors()
    points = _points(data, task.seed)
    best = _solved(data, points, priors)
    least = split.error(best.terms)
    for name in _Priors._fields:
        for factor in (_STEP, 1 / _STEP):
            before = least
            while True:
                trial = priors._replace(**{name: factor * getattr(priors, name)})
                model = _solved(data, points, trial)
                task.on_step()
                if not (error := split.error(model.terms)) < least * (1 - _LEAST_GAIN):
                    break
                best = model
                least = error
                priors = trial
            if least < before:
                break
    return _Pattern(task, priors), {NAME: best}


def _points(data: Resident, seed: int) -> list[Tensor]:
    """Return a point per index: 1, its log count, and the pattern's singular vectors.

    Subspace iteration finds those, after the pattern is divided by the square roots of its margins.
    """
    counts = [each.to(data.dtype)[:, None] for each in data.totals.counts]
    scales = [(n + n.mean() / 4).rsqrt() for n in counts]
    width = min(_DIMENSIONS, *data.shape)
    draw = normal_source(counts[0], seed, NAME)
    bases = [draw((size, width)) for size in data.shape]
    for _ in range(_POWER_STEPS):
        scaled = [basis * scale for basis, scale in zip(bases, scales, strict=True)]
        for mode, sums in enumerate(data.row_sums(scaled, of_weights=True)):
            bases[mode] = torch.linalg.qr(sums.to(data.dtype) * scales[mode]).Q
            scaled[mode] = bases[mode] * scales[mode]
    logs = [n.log1p() - n.log1p().T @ n / n.sum() for n in counts]
    return [
        torch.cat([torch.ones_like(log), log / 2, normalize(basis[:, 1:])], 1)
        for basis, log in zip(bases, logs, strict=True)
    ]


def _solved(data: Resident, points: Sequence[Tensor], priors: _Priors) -> Model:
    (p, q) = points
    means = index_means(data).terms
    width = p.shape[1]
    shared = p.new_full((width, width), math.sqrt(priors.shared))
    shared[0] = shared[:, 0] = 3 * shared[1, 1]
    scales = torch.cat([torch.full_like(torch.cat([p, q]), math.sqrt(priors.own)), shared])

    def term(x: Tensor) -> CP:
        a, b, m = (x * scales).split([len(p), len(q), width])
        return CP((torch.cat([a + p @ m, p], 1), torch.cat([q, b], 1)))

    def transposed(
        cells: Resident, left: Tensor, right: Tensor, of_weights: bool = False
    ) -> Tensor:
        a, b = (x.to(p.dtype) for x in cells.row_sums([left, right], of_weights))
        return torch.cat([a, b, left.T @ a])

    def apply(x: Tensor) -> Tensor:
        fitted = data.with_values(lambda batch: batch.fitted([term(x)]))
        return x.addcmul(transposed(fitted, p, q), scales)

    diagonal = 1 + transposed(data, p.square(), q.square(), True) * scales.square()
    target = transposed(data.with_values(lambda batch: batch.residuals(means)), p, q) * scales
    steps, tolerance = _SOLVE
    x, converged = conjugate_gradients(
        apply,
        lambda r: r / diagonal,
        target,
        steps,
        tolerance * data.count * float(data.totals.variance),
    )
    return Model(NAME, [term(x), *means], 2 * sum(data.shape), converged=converged)
