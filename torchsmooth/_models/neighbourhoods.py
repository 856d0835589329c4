"""Many short slices, such as the samples of a table, as a surface that is flat only locally.

Each slice is denoised as `extend` would a new one, from the Gaussians of its neighbourhoods. The
slices that those are learned from are completed by the last round's estimates.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import torch

from torchsmooth._core.terms import table_term
from torchsmooth._models.extension.posterior import extended
from torchsmooth._models.extension.prior import slice_prior
from torchsmooth._models.family import Model, Models, Recipe, Split, Task
from torchsmooth._models.means import index_means
from torchsmooth._sources.resident import Resident

NAME = "neighbourhoods"
# A neighbourhood needs about as many slices as a slice has cells, and each slice costs a solve.
_SLICES_PER_CELL, _FEWEST_SLICES, _MOST_SLICES, _FEWEST_CELLS = 4, 200, 20_000, 4
_LEARNED_SLICES = 2048
_LEAST_OBSERVED = 0.2  # with less, the neighbours would be chosen by guessed cells
_FLAT_ROUNDS, _LOCAL_ROUNDS = 4, 2  # the first are with one Gaussian, which is far cheaper
_NOISE = 0.5  # of what means leave unexplained; the neighbourhoods' covariances hold the rest


@dataclass(frozen=True)
class _Neighbourhoods:
    task: Task
    mode: int

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        guess = data.evaluate(index_means(data).terms)
        misfit = (data.weigh((data.values - guess).square_()).sum() / data.totals.count).sqrt()
        weights = data.cell_weights.movedim(self.mode, 0)
        y = data.values.movedim(self.mode, 0).masked_fill(weights == 0, math.nan)
        typical = (weights.sum(0) / weights.sign().sum(0)).nan_to_num(1.0)
        noise, guess = _NOISE * misfit.to(y.dtype) / typical.sqrt(), guess.movedim(self.mode, 0)
        limits, step = y.new_tensor([-math.inf, math.inf]), math.ceil(len(y) / _LEARNED_SLICES)
        guess, noise = guess[::step], noise.clamp(min=1e-4)
        for left in reversed(range(_FLAT_ROUNDS + _LOCAL_ROUNDS)):
            completed = torch.where(weights[::step] > 0, y[::step], guess)
            prior = slice_prior(completed, noise, limits, is_local=left < _LOCAL_ROUNDS)[0]
            guess = extended(prior, y[::step] if left else y)[0].to(y.dtype)
            self.task.on_step()
        term = table_term(guess.movedim(0, self.mode), None, data.shape)
        return {NAME: Model(NAME, [term], len(y) * prior.basis.shape[1] // 2, keeps_noise=True)}


def tune(split: Split, task: Task) -> tuple[Recipe, Models] | None:
    data = split.train
    count, size = max(data.shape), math.prod(data.shape)
    is_tall = max(_FEWEST_SLICES, _SLICES_PER_CELL * size // count) <= count <= _MOST_SLICES
    is_full = data.count >= _LEAST_OBSERVED * size and size >= _FEWEST_CELLS * count
    if not (data.is_grid and is_tall and is_full and data.totals.variance > 0):
        return None
    recipe = _Neighbourhoods(task, data.shape.index(count))
    return recipe, recipe.fit(data, (), {})
