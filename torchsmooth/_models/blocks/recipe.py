"""Borda count, and soft least squares from Borda's orders and from seriation, for `denoise`.

Each is a mean over a few settings, weighted by their generalised cross-validation scores.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.space import BlockSpace, Spaces, factor_bytes
from torchsmooth._models.blocks.objective import Arrangement, Objective
from torchsmooth._models.blocks.ordering import LONGEST_MODE, OrderSearch
from torchsmooth._models.blocks.regression import Regression, regress
from torchsmooth._models.blocks.scoring import Fold, Scorer, Setting, parameters
from torchsmooth._models.blocks.tuning import central_setting, explore, rigid_setting
from torchsmooth._models.family import Entry, Layout, Model, Models, Recipe, Split, Task
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.sparse import listed_if_thin

_FACTOR_BYTES = 1 << 27  # soft permutations need dense factors, which must stay small
_LONGEST_SOFT_MODE = 320  # Sinkhorn takes cubic time
_TEMPERATURE = 30.0  # of the settings' weights, in cells' errors; Akaike's 2 is too decisive
_SLIGHT_SHARE = 0.05
# In cells' errors per index: what a search takes out of pure noise, and what rules Borda out.
_CHANCE_GAIN, _CLEAR_GAIN = 0.5, 4.0
_ROUNDS, _LONG_MODE_ROUNDS = 8, 2  # of refinement after seriation, which has done most already


Mix = Mapping[Setting, float]  # the best setting first


class _Variant(NamedTuple):
    start: str  # "borda" or "seriation"
    mix: Mix
    is_soft: bool = False


@dataclass(frozen=True)
class _Blocks(Recipe):
    task: Task
    variants: Mapping[str, _Variant]
    search_setting: Setting | None = None
    is_tuned: bool = True

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        data = data if self.search_setting else listed_if_thin(data)
        orders = {"borda": _borda(data, self.task)}
        if self.search_setting and "seriation" in wanted:
            known = start["seriation"].layout if start else None
            first = [known.orders] if known else []
            orders["seriation"] = _seriated(data, self.task, self.search_setting, first).orders
        return self.models(data, wanted, orders)

    def improved(self, split: Split, models: Models) -> Entry | None:
        """Search for orders and settings."""
        if self.is_tuned:
            return None
        # The score needs no held-out cells, and complete data is by far the quickest to score.
        task, whole, train = self.task, listed_if_thin(split.whole).cached(), split.train
        if self.search_setting is None:
            best = next(iter(_shortlist(whole, task, _borda(whole, task))))
            recipe = _Blocks(task, {"borda": _Variant("borda", {best: 1.0})})
            return recipe, recipe.fit(train, recipe.variants, {})
        first = models["seriation"].layout
        assert first is not None
        found = _better_orders(
            train, task, [self.search_setting, rigid_setting(train)], first.orders
        )
        orders = {"borda": _borda(train, task)}
        variants = {}
        if found is None or found.is_close:
            mix = _shortlist(whole, task, _borda(whole, task))
            variants["borda"] = _Variant("borda", mix, is_soft=True)
        setting = self.search_setting
        if found:
            orders["seriation"] = found.orders
            refined = _seriated(whole, task, found.setting, [found.orders])
            mix = _shortlist(whole, task, refined.orders)
            variants["seriation"] = _Variant("seriation", mix, is_soft=True)
            setting = next(iter(mix))
        recipe = _Blocks(task, variants, setting)
        return recipe, recipe.models(train, variants, orders)

    def models(
        self, data: Resident, wanted: Collection[str], orders: Mapping[str, Sequence[Tensor]]
    ) -> Models:
        variants = {name: self.variants[name] for name in wanted}
        return {name: self._model(data, v, orders[v.start]) for name, v in variants.items()}

    def _model(self, data: Resident, variant: _Variant, orders: Sequence[Tensor]) -> Model:
        self.task.on_step()
        spaces = [_space(data, setting) for setting in variant.mix]
        method = "borda" if variant.start == "borda" else f"ordered by {variant.start}"
        if variant.is_soft and factor_bytes(*next(iter(variant.mix))) <= _FACTOR_BYTES:
            results = [_softened(data, self.task, space, orders) for space in spaces]
            fits = [fit for fit, _, _ in results]
            _, orders, softened = results[0]
            method = f"soft lse from {variant.start}" if softened else method
        else:
            fits = [regress(data, space, orders) for space in spaces]
        pairs = zip(fits, variant.mix.values(), strict=True)
        blocks = ", ".join(str(len(sizes)) for sizes in spaces[0].sizes)
        return Model(
            f"{method}, blocks ({blocks}), degree {spaces[0].degree}",
            [fit.standard_term().scaled(share) for fit, share in pairs],
            parameters(next(iter(variant.mix))) + sum(data.shape),
            layout=Layout(tuple(orders), spaces[0].sizes, spaces[0].degree),
            is_symmetric=True,
        )


def start(split: Split, task: Task) -> Entry:
    """Usual settings, with Borda's orders and with seriation's. A sample stands for a file."""
    data = listed_if_thin(split.train.sketch)
    central = central_setting(data)
    orders = {"borda": _borda(split.train, task)}
    free = [size for mode, size in enumerate(data.shape) if mode not in task.positions]
    is_searched = data.is_grid and any(1 < size <= _longest_searched(data) for size in free)
    if is_searched:
        orders["seriation"] = next(_search(data, task, central).spectral_starts(1))
    variants = {name: _Variant(name, {central: 1.0}) for name in orders}
    for name in orders if data.is_grid else ():
        variants[f"{name}, one block"] = _Variant(name, {rigid_setting(data): 1.0})
    recipe = _Blocks(task, variants, central if is_searched else None, is_tuned=False)
    return recipe, recipe.models(data, variants, orders)


def _space(data: Resident, setting: Setting) -> BlockSpace:
    return BlockSpace(*setting, data.dtype, data.device)


def borda_layout(data: Resident, task: Task) -> Layout:
    """For when no block-wise fit was worth making."""
    return Layout(tuple(_borda(data, task)), *central_setting(data))


def _longest_searched(data: Resident) -> int:
    """A search compares every index with every position, which must not outgrow the cells."""
    return min(LONGEST_MODE, max(_LONGEST_SOFT_MODE, math.isqrt(round(data.count))))


class _Found(NamedTuple):
    orders: list[Tensor]
    setting: Setting
    is_close: bool  # whether Borda's orders fit nearly as well


def _better_orders(
    data: Resident, task: Task, trials: Sequence[Setting], start: Sequence[Tensor]
) -> _Found | None:
    """Than Borda's, by more than a search gains by chance; None if it finds none.

    One polynomial pins the order down best where it fits, and blocks fit more often.
    """

    def score(setting: Setting, loss: float) -> float:
        return loss / max(1 - parameters(setting) * data.copies / data.count, 1e-3) ** 2

    trials = trials[: task.effort.settings]
    found = [(trials[0], _seriated(data, task, trials[0], [start, _borda(data, task)]))]
    found += [(s, _seriated(data, task, s, [found[0][1].orders])) for s in trials[1:]]
    setting, best = min(found, key=lambda pair: score(pair[0], pair[1].loss))
    borda = min(
        score(s, float(regress(data, _space(data, s), _borda(data, task)).residual)) for s in trials
    )
    per_index = sum(data.shape) * data.copies / data.count
    gain = (1 - score(setting, best.loss) / max(borda, 1e-300)) / per_index
    return _Found(best.orders, setting, gain < _CLEAR_GAIN) if gain > _CHANCE_GAIN else None


def _borda(data: Resident, task: Task) -> list[Tensor]:
    return data.totals.orders(task.symmetric, list(task.positions), data.dtype)


def _shortlist(data: Resident, task: Task, orders: Sequence[Tensor]) -> Mix:
    """The best setting of each of the best degrees, and its share."""
    scorer = Scorer(
        [Fold(data, orders)], data.copies, task.on_step, Spaces(data.dtype, data.device)
    )
    explore(scorer, None, None, task.symmetric or data.is_streamed)  # each setting costs a pass
    by_degree: dict[int, Setting] = {}
    for setting in scorer.ranked():
        by_degree.setdefault(setting.degree, setting)
    best, *others = by_degree.values()
    unit = _TEMPERATURE * max(scorer.mean(best), 1e-300) * data.copies / data.count
    odds = {best: 1.0}
    for setting in others[: task.effort.settings - 1]:
        own = math.exp(min(0, scorer.mean(best) - scorer.mean(setting)) / unit)
        if own > _SLIGHT_SHARE and factor_bytes(*setting) <= _FACTOR_BYTES:
            odds[setting] = own
    return {setting: own / sum(odds.values()) for setting, own in odds.items()}


def _objective(data: Resident, task: Task, space: BlockSpace, longest: int) -> Objective:
    long = [mode for mode, size in enumerate(data.shape) if size > longest]
    assert isinstance(data, Grid)
    return Objective(data, space, task.symmetric, [*task.positions, *long])


def _search(data: Resident, task: Task, setting: Setting) -> OrderSearch:
    objective = _objective(data, task, _space(data, setting), _longest_searched(data))
    longest = max((data.shape[tied[0]] for tied in objective.tied_modes), default=0)
    return OrderSearch(
        objective,
        objective.arrange(_borda(data, task)),
        task.seed,
        relax=False,
        rounds=_ROUNDS if longest <= _LONGEST_SOFT_MODE else _LONG_MODE_ROUNDS,
        on_step=task.on_step,
        # Where an index stands among its neighbours is worth about one cell's error.
        tolerance=sum(data.shape) / data.count,
    )


def _seriated(
    data: Resident, task: Task, setting: Setting, starts: Sequence[Sequence[Tensor]] = ()
) -> Arrangement:
    """The best descent from these orders; by default, from seriation's and from Borda's."""
    search = _search(data, task, setting)
    for orders in starts or (*search.spectral_starts(1), _borda(data, task)):
        search.descend(orders)
    search.straighten()
    return search.best


def _softened(
    data: Resident, task: Task, space: BlockSpace, orders: Sequence[Tensor]
) -> tuple[Regression, list[Tensor], bool]:
    objective = _objective(data, task, space, _LONGEST_SOFT_MODE)
    fit, plans = objective.soften(objective.arrange(orders))
    orders = list(orders)
    for tied, plan in plans.items():
        order = (plan @ torch.arange(len(plan), device=plan.device).to(plan.dtype)).argsort(
            stable=True
        )
        orders = [order if mode in tied else old for mode, old in enumerate(orders)]
    return fit, orders, bool(plans)
