"""Borda count, and soft least squares from Borda's orders and from seriation, for `denoise`.

The settings are the few with the best generalised cross-validation score.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.space import BlockSpace, Spaces, factor_bytes
from torchsmooth._models.blocks.objective import Arrangement, Objective
from torchsmooth._models.blocks.ordering import LONGEST_MODE, TINY, OrderSearch
from torchsmooth._models.blocks.regression import Regression, regress
from torchsmooth._models.blocks.scoring import Fold, Scorer, Setting, parameters
from torchsmooth._models.blocks.tuning import central_setting, explore, rigid_setting, smooths
from torchsmooth._models.family import Layout, Model, Models, Recipe, Split, Task
from torchsmooth._sources.resident import Resident

_FACTOR_BYTES = 1 << 27  # soft permutations need dense factors, which must stay small
_LONGEST_SOFT_MODE = 320  # Sinkhorn takes cubic time
_FROM_BORDA = 2  # settings at most, beside those from seriation, which wins more often
_ROUNDS, _LONG_MODE_ROUNDS = 8, 2  # of refinement after seriation, which has done most already
_WEIGHTED_CARE, _CAREFUL_CELLS = 2, 1 << 15  # times the starts and rounds, while they cost little


class _Variant(NamedTuple):
    start: str  # "borda" or "seriation"
    setting: Setting
    is_soft: bool


@dataclass(frozen=True)
class _Blocks:
    task: Task
    spaces: Spaces
    variants: Mapping[str, _Variant]
    search_setting: Setting | None = None

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        starts, models = {"borda": _borda(data, self.task)}, {}
        for name, variant in self.variants.items():
            if name not in wanted:
                continue
            if variant.start not in starts:
                assert self.search_setting is not None
                starts["seriation"] = _seriated(
                    data, self.task, self.spaces(*self.search_setting)
                ).orders
            models[name] = self._model(data, variant, starts[variant.start])
            self.task.on_step()
        return models

    def _model(self, data: Resident, variant: _Variant, orders: Sequence[Tensor]) -> Model:
        space, method = self.spaces(*variant.setting), "borda"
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
    data, spaces = split.whole, Spaces(split.whole.dtype, split.whole.device)
    shortlist = _shortlist(data, task, spaces, _borda(data, task))
    variants, search_setting = {"borda": _Variant("borda", shortlist[0], False)}, None
    free = [size for mode, size in enumerate(data.shape) if mode not in task.positions]
    if data.is_grid and split.test and any(1 < size <= LONGEST_MODE for size in free):
        chosen = {"borda": _affordable(shortlist)[: task.effort.settings]}
        if task.effort.steps > 1 or not _borda_suffices(data, task, spaces(*shortlist[0])):
            trials = [central_setting(data), rigid_setting(data)]
            orders = _best_orders(data, task, spaces, trials)
            searched = _affordable(_shortlist(data, task, spaces, orders))
            search_setting = searched[0] if searched else trials[0]
            chosen = {
                "borda": chosen["borda"][:_FROM_BORDA],
                "seriation": searched[: task.effort.settings],
            }
        for start, settings in chosen.items():
            variants |= {f"{start} {n}": _Variant(start, s, True) for n, s in enumerate(settings)}
    recipe = _Blocks(task, spaces, variants, search_setting)
    return recipe, recipe.fit(split.train, variants, {})


def _borda_suffices(data: Resident, task: Task, space: BlockSpace) -> bool:
    setting = Setting(space.sizes, space.degree)
    if data.stored <= TINY or not (smooths(*setting) and _affordable([setting])):
        return False
    objective = _objective(data, task, space, LONGEST_MODE)
    return objective.leaves_only_noise(objective.arrange(_borda(data, task)))


def _best_orders(
    data: Resident, task: Task, spaces: Spaces, trials: Sequence[Setting]
) -> list[Tensor]:
    """One polynomial pins the order down best where it fits, and blocks fit more often."""

    def score(setting: Setting, found: Arrangement) -> float:
        leverage = parameters(setting) * data.copies / data.count
        return found.loss / max(1 - leverage, 1e-3) ** 2

    found = [(s, _seriated(data, task, spaces(*s))) for s in trials[: task.effort.settings]]
    return min(found, key=lambda pair: score(*pair))[1].orders


def _borda(data: Resident, task: Task) -> list[Tensor]:
    return data.totals.orders(task.symmetric, list(task.positions), data.dtype)


def _affordable(settings: Sequence[Setting]) -> list[Setting]:
    return [setting for setting in settings if factor_bytes(*setting) <= _FACTOR_BYTES]


def _shortlist(
    data: Resident, task: Task, spaces: Spaces, orders: Sequence[Tensor]
) -> list[Setting]:
    """The best setting of each degree, best first."""
    scorer = Scorer([Fold(data, orders)], data.copies, task.on_step, spaces)
    explore(scorer, None, None, task.symmetric)
    best: dict[int, Setting] = {}
    for setting in scorer.ranked():
        best.setdefault(setting.degree, setting)
    return list(best.values())


def _objective(data: Resident, task: Task, space: BlockSpace, longest: int) -> Objective:
    long = [mode for mode, size in enumerate(data.shape) if size > longest]
    return Objective(data.grid("denoise"), space, task.symmetric, [*task.positions, *long])


def _seriated(data: Resident, task: Task, space: BlockSpace) -> Arrangement:
    objective = _objective(data, task, space, LONGEST_MODE)
    longest = max((data.shape[team[0]] for team in objective.teams), default=0)
    rounds = _ROUNDS if longest <= _LONGEST_SOFT_MODE else _LONG_MODE_ROUNDS
    # A slice of low weight can stand in the wrong place and hardly show in the residual.
    care = _WEIGHTED_CARE if data.is_weighted and data.stored <= _CAREFUL_CELLS else 1
    start, rounds = objective.arrange(_borda(data, task)), rounds * care
    found = OrderSearch(
        objective, start, task.seed, False, rounds, task.on_step, is_hasty=care == 1
    )
    for orders in found.spectral_starts(care):
        found.descend(orders)
    return found.best


def _softened(
    data: Resident, task: Task, space: BlockSpace, orders: Sequence[Tensor]
) -> tuple[Regression, list[Tensor], bool]:
    objective = _objective(data, task, space, _LONGEST_SOFT_MODE)
    fit, plans = objective.soften(objective.arrange(orders))
    orders = list(orders)
    for team, plan in plans.items():
        order = (plan @ torch.arange(len(plan), device=plan.device).to(plan.dtype)).argsort(
            stable=True
        )
        orders = [order if mode in team else old for mode, old in enumerate(orders)]
    return fit, orders, bool(plans)
