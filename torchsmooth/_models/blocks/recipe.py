"""Borda count, and soft least squares from Borda's orders and from seriation, for `denoise`.

The settings are the few with the best generalised cross-validation score.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsmooth._core.space import BlockSpace, factor_bytes
from torchsmooth._models.blocks.objective import Objective
from torchsmooth._models.blocks.ordering import LONGEST_MODE, OrderSearch
from torchsmooth._models.blocks.regression import Regression, regress
from torchsmooth._models.blocks.tuning import (
    Fold,
    Scorer,
    Setting,
    central_setting,
    explore,
    parameters,
    rigid_setting,
)
from torchsmooth._models.family import Layout, Model, Models, Recipe, Split, Task
from torchsmooth._sources.resident import Resident

_FACTOR_BYTES = 1 << 27  # soft permutations need dense factors, which must stay small
_LONGEST_SOFT_MODE = 320  # Sinkhorn takes cubic time
_FROM_BORDA, _FROM_SERIATION = 2, 3  # settings per start; each costs a fit per fold
_ROUNDS, _LONG_MODE_ROUNDS = 8, 2  # of refinement after seriation, which has done most already


class _Variant(NamedTuple):
    start: str  # "borda" or "seriation"
    setting: Setting
    is_soft: bool


@dataclass(frozen=True)
class _Blocks:
    task: Task
    variants: Mapping[str, _Variant]
    search_setting: Setting | None = None

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        starts, models = {"borda": _borda(data, self.task)}, {}
        for name, variant in self.variants.items():
            if name not in wanted:
                continue
            if variant.start not in starts:
                assert self.search_setting is not None
                starts["seriation"] = _seriated(data, self.task, self.search_setting)
            models[name] = self._model(data, variant, starts[variant.start])
            self.task.on_step()
        return models

    def _model(self, data: Resident, variant: _Variant, orders: Sequence[Tensor]) -> Model:
        space, method = BlockSpace(*variant.setting, data.dtype, data.device), "borda"
        if variant.is_soft:
            fit, orders, softened = _softened(data, self.task, space, orders)
            method = f"{'soft lse from' if softened else 'ordered by'} {variant.start}"
        else:
            fit = regress(data, space, orders)
        blocks = tuple(map(len, space.sizes))
        return Model(
            f"{method}, blocks ({', '.join(map(str, blocks))}), degree {space.degree}",
            [fit.standard_term()],
            parameters(variant.setting) + sum(data.shape),
            layout=Layout(tuple(orders), space.sizes, space.degree),
            is_symmetric=True,
        )


def tune(split: Split, task: Task) -> tuple[Recipe, Models]:
    # The score needs no held-out cells, and complete data is by far the quickest to score.
    data = split.whole
    shortlist = _shortlist(data, task, _borda(data, task))
    variants, search_setting = {"borda": _Variant("borda", shortlist[0], False)}, None
    free = [size for mode, size in enumerate(data.shape) if mode not in task.positions]
    if data.is_grid and split.test and any(1 < size <= LONGEST_MODE for size in free):
        # One polynomial pins the order down best where it fits, and blocks fit more often.
        trials = [central_setting(data), rigid_setting(data)]
        orders = min(
            ((s, _seriated(data, task, s)) for s in trials), key=lambda p: _score(data, *p)
        )[1]
        searched = _affordable(_shortlist(data, task, orders))
        search_setting = searched[0] if searched else trials[0]
        chosen = {
            "borda": _affordable(shortlist)[:_FROM_BORDA],
            "seriation": searched[:_FROM_SERIATION],
        }
        for start, settings in chosen.items():
            variants |= {f"{start} {n}": _Variant(start, s, True) for n, s in enumerate(settings)}
    recipe = _Blocks(task, variants, search_setting)
    return recipe, recipe.fit(split.train, variants, {})


def _borda(data: Resident, task: Task) -> list[Tensor]:
    return data.totals.orders(task.symmetric, list(task.positions), data.dtype)


def _affordable(settings: Sequence[Setting]) -> list[Setting]:
    return [setting for setting in settings if factor_bytes(*setting) <= _FACTOR_BYTES]


def _score(data: Resident, setting: Setting, orders: Sequence[Tensor]) -> float:
    scorer = Scorer([Fold(data, orders)], data.copies)
    scorer.score(setting.sizes, [setting.degree])
    return scorer.mean(setting)


def _shortlist(data: Resident, task: Task, orders: Sequence[Tensor]) -> list[Setting]:
    """The best setting of each degree, best first."""
    scorer = Scorer([Fold(data, orders)], data.copies, task.on_step)
    explore(scorer, None, None, task.symmetric)
    best: dict[int, Setting] = {}
    for setting in scorer.ranked():
        best.setdefault(setting.degree, setting)
    return list(best.values())


def _objective(data: Resident, task: Task, space: BlockSpace, longest: int) -> Objective:
    long = [mode for mode, size in enumerate(data.shape) if size > longest]
    return Objective(data.grid("denoise"), space, task.symmetric, [*task.positions, *long])


def _seriated(data: Resident, task: Task, setting: Setting) -> list[Tensor]:
    objective = _objective(data, task, BlockSpace(*setting, data.dtype, data.device), LONGEST_MODE)
    longest = max((data.shape[team[0]] for team in objective.teams), default=0)
    rounds = _ROUNDS if longest <= _LONGEST_SOFT_MODE else _LONG_MODE_ROUNDS
    start = objective.arrange(_borda(data, task))
    found = OrderSearch(objective, start, task.seed, False, rounds, task.on_step)
    for orders in found.spectral_starts(1):
        found.descend(orders)
    return found.best.orders


def _softened(
    data: Resident, task: Task, space: BlockSpace, orders: Sequence[Tensor]
) -> tuple[Regression, list[Tensor], bool]:
    objective = _objective(data, task, space, _LONGEST_SOFT_MODE)
    fit, plans = objective.soften(objective.arrange(orders))
    return fit, objective.rounded(orders, plans), bool(plans)
