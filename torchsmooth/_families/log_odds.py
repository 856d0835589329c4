"""Effects that add up on the scale of log odds, for shares of trials and for contests.

    logit(chance[i, j, k]) = level + a[i] + b[j] + c[k] + ab[i, j] + ac[i, k] + bc[j, k]

Each table has a Gaussian prior, whose variance maximises Laplace's approximation to the evidence
(MacKay, 1992). A contest is listed from both sides, so b = -a. That is Bradley and Terry's (1952)
model, in which ac gives a player a skill of their own in each context.
"""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchsmooth._core.conjugate_gradients import conjugate_gradients
from torchsmooth._core.hashing import normal_source
from torchsmooth._core.terms import Term, table_term
from torchsmooth._families.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._inputs.entries import cell_keys
from torchsmooth._sources.resident import Resident

NAME = "means of log odds"
_LARGEST_TABLE = 1 << 22  # cells; a table of pairs is stored whole
_ROUNDS, _SOLVE_STEPS = 12, 25  # Newton's steps, and the conjugate gradients in each
_PROBES = 8  # for Hutchinson's estimate of each table's degrees of freedom
_LONGEST_STEP = 2.0  # in log odds; Newton's method overshoots where a chance is near 0 or 1
# The prior variances of the level, and at first of an index's effect and of a pair's.
_START_VARIANCES = (25.0, 0.5, 0.1)
# A variance is shrunk to its start as if by so many degrees of freedom. That keeps it finite for a
# player who won or lost every game.
_PRIOR_FREEDOM = 1.0


@dataclass(frozen=True)
class _LogOdds(Recipe):
    task: Task

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        return {NAME: _Tables(data, self.task).fitted()}


def start(split: Split, task: Task) -> Entry | None:
    is_contest = task.link == "logit" and task.ties.skew
    if not (task.trials or is_contest) or not split.whole.holds_every_cell:
        return None
    recipe = _LogOdds(task)
    return recipe, recipe.fit(split.train, (), {})


class _Tables:
    """The effects of all tables are one vector, with an entry for each key that some cell has."""

    def __init__(self, data: Resident, task: Task) -> None:
        self._data = data
        self._task = task
        cells, values, weights = data.sample(math.ceil(data.stored), task.seed)
        self._shares = data.unit.restore(values)
        self._trials = weights * (task.trials or 1)
        modes = range(len(data.shape))
        pairs = itertools.combinations(modes, 2)
        small = (each for each in pairs if math.prod(self._sizes(each)) <= _LARGEST_TABLE)
        self._modes = [(), *itertools.combinations(modes, 1), *small]
        self._keys: list[Tensor] = []
        columns = []
        for own in self._modes:
            keys = cell_keys(cells[:, own], self._sizes(own)) if own else 0 * cells[:, 0]
            distinct, places = keys.unique(return_inverse=True)
            columns.append(places + sum(map(len, self._keys)))
            self._keys.append(distinct)
        self._places = torch.stack(columns)
        numbers = (torch.full_like(keys, number) for number, keys in enumerate(self._keys))
        self._tables = torch.cat([*numbers])

    def _sizes(self, modes: tuple[int, ...]) -> list[int]:
        return [self._data.shape[mode] for mode in modes]

    def _at_cells(self, effects: Tensor) -> Tensor:
        """Return the (..., cells) sums of (..., effects)."""
        return (
            effects.index_select(-1, self._places.flatten())
            .unflatten(-1, (len(self._keys), -1))
            .sum(-2)
        )

    def _by_effect(self, x: Tensor) -> Tensor:
        """The transpose of `_at_cells`."""
        sums = x.new_zeros(*x.shape[:-1], len(self._tables))
        return sums.index_add_(-1, self._places.flatten(), x.tile(len(self._keys)))

    def _by_table(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(self._keys)).index_add_(0, self._tables, x)

    def _hessian_times(self, x: Tensor, curvatures: Tensor, precisions: Tensor | float) -> Tensor:
        return self._by_effect(self._at_cells(x) * curvatures) + x * precisions

    def fitted(self) -> Model:
        starts = self._shares.new_tensor([_START_VARIANCES[len(each)] for each in self._modes])
        variances = starts
        effects = self._shares.new_zeros(len(self._tables))
        probes = normal_source(effects, self._task.seed, NAME)((_PROBES, len(effects))).sign()
        for _ in range(_ROUNDS):
            chances = self._at_cells(effects).sigmoid()
            curvatures = self._trials * chances * (1 - chances)
            precisions = variances.reciprocal()[self._tables]
            slopes = self._by_effect(self._trials * (self._shares - chances)) - precisions * effects
            solved = conjugate_gradients(
                partial(self._hessian_times, curvatures=curvatures, precisions=precisions),
                partial(torch.div, other=self._by_effect(curvatures) + precisions),
                torch.cat([slopes[None], self._hessian_times(probes, curvatures, 0.0)]),
                _SOLVE_STEPS,
                batch_axes=1,
            ).x
            effects = effects + solved[0] * (_LONGEST_STEP / solved[0].abs().max()).clamp(max=1)
            freedoms = self._by_table((probes * solved[1:]).mean(0)).clamp(min=0)
            squares = self._by_table(effects.square()) + _PRIOR_FREEDOM * starts
            variances = squares / (freedoms + _PRIOR_FREEDOM)
            self._task.on_step()
        parameters = round(float(freedoms.sum()))
        terms = self._terms(effects)
        return Model(NAME, terms, parameters, "logit", is_baseline=True, fills_slices=True)

    def _terms(self, effects: Tensor) -> list[Term]:
        terms: list[Term] = []
        parts = effects.split([*map(len, self._keys)])
        for modes, keys, own in zip(self._modes, self._keys, parts, strict=True):
            table = own.new_zeros(math.prod(self._sizes(modes))).index_put_((keys,), own)
            terms.append(table_term(table, modes, self._data.shape))
        return terms
