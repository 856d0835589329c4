"""Borda count, and soft least squares from Borda's orders and from seriation, for `denoise`.

Each is a mean over a few settings, weighted by their generalised cross-validation scores.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.scores import invert
from torchsmooth._core.space import BlockSpace, Spaces, factor_bytes
from torchsmooth._models.blocks.regression import Regression, regress
from torchsmooth._models.blocks.scoring import Fold, Scorer, Setting, parameters
from torchsmooth._models.blocks.search.descent import searched
from torchsmooth._models.blocks.search.finish import LONGEST_MODE, assigned, settled, straightened
from torchsmooth._models.blocks.search.grids import batches, softened
from torchsmooth._models.blocks.search.relaxation import Cooling, relaxed
from torchsmooth._models.blocks.search.samples import Samples, tied_modes
from torchsmooth._models.blocks.search.starts import joined, spectral_starts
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
_COOLING = Cooling(20, 10.0)  # slices of unequal weight need more rounds to find their places


Orders = Sequence[Tensor]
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
        known = start["seriation"].layout if "seriation" in start else None
        return next(self._fits([data], wanted, [known.orders] if known else []))

    def fit_folds(self, folds: Sequence[Resident], wanted: Collection[str]) -> Iterator[Models]:
        return self._fits(folds, wanted, [])

    def _fits(
        self, folds: Sequence[Resident], wanted: Collection[str], starts: Sequence[Orders]
    ) -> Iterator[Models]:
        found = []
        if self.search_setting and "seriation" in wanted:
            found = _seriated(folds, self.task, self.search_setting, starts)
        for number, data in enumerate(folds):
            data = data if self.search_setting else listed_if_thin(data)
            orders = {"borda": _borda(data, self.task)}
            if found:
                orders["seriation"] = found[number].orders
            yield self.models(data, wanted, orders)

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
            (refined,) = _seriated([whole], task, found.setting, [found.orders])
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
        best = next(iter(variant.mix))
        method = "borda" if variant.start == "borda" else f"ordered by {variant.start}"
        if variant.is_soft and factor_bytes(*best) <= _FACTOR_BYTES:
            results = [_softened(data, self.task, setting, orders) for setting in variant.mix]
            fits = [fit for fit, _, _ in results]
            _, orders, is_soft = results[0]
            method = f"soft lse from {variant.start}" if is_soft else method
        else:
            fits = [regress(data, _space(data, setting), orders) for setting in variant.mix]
        pairs = zip(fits, variant.mix.values(), strict=True)
        blocks = ", ".join(str(len(sizes)) for sizes in best.sizes)
        return Model(
            f"{method}, blocks ({blocks}), degree {best.degree}",
            [fit.standard_term().scaled(share) for fit, share in pairs],
            parameters(best) + sum(data.shape),
            layout=Layout(tuple(orders), *best),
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
        orders["seriation"] = _spectral_orders(data, task, central)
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
    found = [(trials[0], _seriated([data], task, trials[0], [start, _borda(data, task)])[0])]
    found += [(s, _seriated([data], task, s, [found[0][1].orders])[0]) for s in trials[1:]]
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


class _Arrangement(NamedTuple):
    orders: list[Tensor]
    loss: float  # the residual sum of squares


def _samples(
    folds: Sequence[Resident], task: Task, setting: Setting, longest: int, orders: Sequence[Orders]
) -> Iterator[tuple[Samples, list[Tensor]]]:
    """Batches of folds, and the placements for their `orders`. Modes over `longest` keep those."""
    grids = [data for data in folds if isinstance(data, Grid)]
    long = [mode for mode, size in enumerate(grids[0].shape) if size > longest]
    tied = tied_modes(grids[0].shape, task.symmetric, [*task.positions, *long])
    remaining = iter(orders)
    for group, samples in batches(grids, _space(grids[0], setting), tied):
        own = [torch.stack(each) for each in zip(*islice(remaining, len(group)), strict=True)]
        samples = replace(samples, unmoved={mode: invert(own[mode])[:, None] for mode in long})
        yield samples, samples.positions(own)


def _spectral_orders(data: Resident, task: Task, setting: Setting) -> list[Tensor]:
    longest = _longest_searched(data)
    samples, borda = next(_samples([data], task, setting, longest, [_borda(data, task)]))
    state = samples.best(samples.fit(spectral_starts(samples, borda)))
    return [order[0] for order in samples.orders(state)]


def _seriated(
    folds: Sequence[Resident], task: Task, setting: Setting, starts: Sequence[Orders] = ()
) -> list[_Arrangement]:
    """Each fold's best descent from these orders; by default, from the spectral ones."""
    found, by_means = [], [_borda(data, task) for data in folds]
    for samples, borda in _samples(folds, task, setting, _longest_searched(folds[0]), by_means):
        first = joined(*map(samples.positions, starts)) if starts else None
        state = relaxed(samples, searched(samples, borda, first), _COOLING)
        state = settled(samples, state, [assigned])[0]
        for number in range(len(state.loss)):
            one = samples.only(number)
            smooth = straightened(one, state.only(number))
            found.append(_Arrangement([o[0] for o in one.orders(smooth)], float(smooth.loss)))
        task.on_step()
    return found


def _softened(
    data: Resident, task: Task, setting: Setting, orders: Orders
) -> tuple[Regression, list[Tensor], bool]:
    """The fit, the orders by mean position, and whether any mode is short enough to be soft."""
    assert isinstance(data, Grid)
    samples, placements = next(_samples([data], task, setting, _LONGEST_SOFT_MODE, [orders]))
    fit, plans = softened(data, samples, samples.fit(placements), task.symmetric)
    orders = [
        order if plan is None else (plan @ _steps(plan)).argsort(stable=True)
        for order, plan in zip(orders, plans, strict=True)
    ]
    return fit, orders, bool(samples.tied)


def _steps(plan: Tensor) -> Tensor:
    return torch.arange(len(plan), dtype=plan.dtype, device=plan.device)
