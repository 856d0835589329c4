"""Borda count, and soft least squares from Borda's orderings and from seriation, for `denoise`.

Each is a mean over a few settings, weighted by their generalised cross-validation scores.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.scores import invert, stable_order
from torchsmooth._core.ties import Ties
from torchsmooth._families.family import Entry, Layout, Model, Models, Recipe, Split, Task
from torchsmooth._paper.borda import borda_orders
from torchsmooth._paper.grids import batches
from torchsmooth._paper.lse import searched
from torchsmooth._paper.objective import Samples, placed, tied_modes
from torchsmooth._paper.polynomials import BlockSpace, Spaces, factor_bytes
from torchsmooth._paper.refinement import LONGEST_MODE, assigned, straightened
from torchsmooth._paper.regression import Regression, regress, regress_on
from torchsmooth._paper.relaxation import Cooling, posteriors, relaxed
from torchsmooth._paper.starts import joined, spectral_starts
from torchsmooth._paper.tuning.exploration import central_setting, explore, rigid_setting
from torchsmooth._paper.tuning.scoring import Scorer, Setting, SortedFold, parameters
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.sparse import listed_if_thin

_FACTOR_BYTES = 1 << 27  # soft permutations need dense factors, which must stay small
_LONGEST_SOFT_MODE = 320  # Sinkhorn takes cubic time
# The temperature of the settings' weights, in units of one cell's error. Akaike's value of 2
# concentrates them too much.
_TEMPERATURE = 30.0
_SLIGHT_SHARE = 0.05
# These are gains in squared error per index, in units of one cell's error. A search gains the first
# on pure noise, and the second rules out Borda's orderings.
_CHANCE_GAIN, _CLEAR_GAIN = 0.5, 4.0
_COOLING = Cooling(10, 10.0)  # Slices of unequal weight need more rounds to find their places.
_MARGINS = 0.05  # A soft permutation's sums are brought this near to 1.


Orders = Sequence[Tensor]
Plans = Mapping[int, Tensor]  # the (d, d) soft permutations of some modes
Mix = Mapping[Setting, float]  # the best setting first


class _Arrangement(NamedTuple):
    orders: list[Tensor]
    loss: float  # the residual sum of squares


class _Found(NamedTuple):
    orders: list[Tensor]
    is_close: bool  # whether Borda's orders fit nearly as well


class _Variant(NamedTuple):
    start: str  # "borda" or "seriation"
    mix: Mix
    is_soft: bool = False


@dataclass(frozen=True)
class _Blocks(Recipe):
    task: Task
    spaces: Spaces
    variants: Mapping[str, _Variant]
    search_setting: Setting | None = None
    is_tuned: bool = True

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        known = start["seriation"].layout if "seriation" in start else None
        return self._fits([data], wanted, known and known.orders)[0]

    def fit_folds(self, folds: Sequence[Resident], wanted: Collection[str]) -> list[Models]:
        return self._fits(folds, wanted, None)

    def _fits(
        self, folds: Sequence[Resident], wanted: Collection[str], validated: Orders | None
    ) -> list[Models]:
        """Fit the folds. A new search from `validated` orderings could end in an untested fit."""
        folds = folds if self.search_setting else [listed_if_thin(data) for data in folds]
        orders = {"borda": [_borda(data, self.task) for data in folds]}
        if validated:
            orders["seriation"] = [list(validated)]
        elif self.search_setting and "seriation" in wanted:
            found = self._seriated(folds, self.search_setting, [])
            orders["seriation"] = [each.orders for each in found]
        return self.models(folds, wanted, orders)

    def improved(self, split: Split, models: Models) -> Entry | None:
        """Search for orderings and settings."""
        if self.is_tuned:
            return None
        # The score needs no held-out cells, and complete data is by far the quickest to score.
        task = self.task
        whole = listed_if_thin(split.whole).cached()
        train = split.train
        if self.search_setting is None:
            best = next(iter(self._shortlist(whole, _borda(whole, task))))
            recipe = _Blocks(task, self.spaces, {"borda": _Variant("borda", {best: 1.0})})
            return recipe, recipe.fit(train, recipe.variants, {})
        first = models["seriation"].layout
        assert first is not None
        setting = self.search_setting
        found = self._better_orders(train, [setting, rigid_setting(train)], first.orders)
        orders = {"borda": [_borda(train, task)]}
        variants = {}
        if found is None or found.is_close:
            mix = self._shortlist(whole, _borda(whole, task))
            variants["borda"] = _Variant("borda", mix, is_soft=True)
        if found:
            orders["seriation"] = [found.orders]
            mix = self._shortlist(whole, found.orders)
            variants["seriation"] = _Variant("seriation", mix, is_soft=True)
            setting = next(iter(mix))
        recipe = _Blocks(task, self.spaces, variants, setting)
        return recipe, recipe.models([train], variants, orders)[0]

    def models(
        self,
        folds: Sequence[Resident],
        wanted: Collection[str],
        orders: Mapping[str, Sequence[Orders]],
    ) -> list[Models]:
        """Return each fold's models. `orders` maps the name of a start to each fold's orderings."""
        models: list[Models] = [{} for _ in folds]
        for name in wanted:
            variant = self.variants[name]
            by_fold = orders[variant.start]
            for number, plans in enumerate(self._plans(folds, variant, by_fold)):
                models[number][name] = self._model(variant, folds[number], by_fold[number], plans)
        return models

    def _model(self, variant: _Variant, data: Resident, orders: Orders, plans: Plans) -> Model:
        self.task.on_step()
        terms = []
        for setting, share in variant.mix.items():
            space = self.spaces(*setting)
            fit = _soft_fit(data, space, orders, plans) if plans else regress(data, space, orders)
            terms.append(fit.standard_term().scaled(share))
        method = "borda" if variant.start == "borda" else f"ordered by {variant.start}"
        method = f"soft lse from {variant.start}" if plans else method
        best = next(iter(variant.mix))
        blocks = ", ".join(str(len(sizes)) for sizes in best.sizes)
        orders = [_mean_order(plans[a]) if a in plans else x for a, x in enumerate(orders)]
        return Model(
            f"{method}, blocks ({blocks}), degree {best.degree}",
            terms,
            parameters(best) + sum(data.shape),
            layout=Layout(tuple(orders), *best),
            is_symmetric=True,
        )

    def _plans(
        self, folds: Sequence[Resident], variant: _Variant, orders: Sequence[Orders]
    ) -> Iterator[Plans]:
        """Each fold's soft permutations under the best setting, which the others share."""
        best = next(iter(variant.mix))
        if not (variant.is_soft and factor_bytes(*best) <= _FACTOR_BYTES):
            yield from ({} for _ in folds)
            return
        copies = folds[0].copies if self.task.ties else 1
        for samples, placements in self._samples(folds, best, _LONGEST_SOFT_MODE, orders):
            plans = posteriors(samples, samples.fit(placements), copies, _MARGINS)
            pairs = list(zip(samples.tied, plans, strict=True))
            for number in range(len(samples.squares)):
                yield {mode: plan[number, 0] for tied, plan in pairs for mode in tied}

    def _better_orders(
        self, data: Resident, trials: Sequence[Setting], start: Orders
    ) -> _Found | None:
        """Return orderings that beat Borda's by more than a search gains by chance, or None.

        A single polynomial determines the ordering best where it fits, but blocks fit more often.
        """

        def score(setting: Setting, loss: float) -> float:
            return loss / max(1 - parameters(setting) * data.copies / data.count, 1e-3) ** 2

        by_means = _borda(data, self.task)
        starts = [start, by_means]
        scores = []
        borda_scores = []
        for setting in trials[: self.task.effort.settings]:
            (found,) = self._seriated([data], setting, starts)
            starts = [found.orders]
            scores.append((score(setting, found.loss), found.orders))
            residual = regress(data, self.spaces(*setting), by_means).residual
            borda_scores.append(score(setting, float(residual)))
        least, orders = min(scores, key=lambda pair: pair[0])
        per_index = sum(data.shape) * data.copies / data.count
        gain = (1 - least / max(min(borda_scores), 1e-300)) / per_index
        return _Found(orders, gain < _CLEAR_GAIN) if gain > _CHANCE_GAIN else None

    def _shortlist(self, data: Resident, orders: Orders) -> Mix:
        """The best setting of each of the best degrees, and its share."""
        task = self.task
        scorer = Scorer([SortedFold(data, orders)], data.copies, task.on_step, self.spaces)
        # In a large tensor each setting costs a pass, so all modes get one count of blocks.
        alike = Ties.of_all(len(data.shape)) if data.is_large else task.ties
        explore(scorer, None, None, alike)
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

    def _samples(
        self, folds: Sequence[Resident], setting: Setting, longest: int, orders: Sequence[Orders]
    ) -> Iterator[tuple[Samples, list[Tensor]]]:
        """Yield batches of folds, and the placements for their `orders`.

        Modes with more than `longest` indices keep those orderings.
        """
        grids = [data for data in folds if isinstance(data, Grid)]
        long = [mode for mode, size in enumerate(grids[0].shape) if size > longest]
        tied = tied_modes(grids[0].shape, self.task.ties, [*self.task.positions, *long])
        remaining = iter(orders)
        for group, samples in batches(grids, self.spaces(*setting), tied):
            own = [torch.stack(each) for each in zip(*islice(remaining, len(group)), strict=True)]
            samples = replace(samples, unmoved={mode: invert(own[mode])[:, None] for mode in long})
            yield samples, samples.positions(own)

    def spectral_orders(self, data: Resident, setting: Setting) -> list[Tensor]:
        by_means = [_borda(data, self.task)]
        samples, borda = next(self._samples([data], setting, _longest_searched(data), by_means))
        state = samples.best(samples.fit(spectral_starts(samples, borda)))
        return [order[0] for order in samples.orders(state)]

    def _seriated(
        self,
        folds: Sequence[Resident],
        setting: Setting,
        starts: Sequence[Orders],
    ) -> list[_Arrangement]:
        """Return each fold's best descent from the `starts`, by default from spectral ones."""
        found = []
        by_means = [_borda(data, self.task) for data in folds]
        for samples, borda in self._samples(folds, setting, _longest_searched(folds[0]), by_means):
            first = joined(*map(samples.positions, starts))
            state = searched(samples, borda, first or None)
            state = assigned(samples, relaxed(samples, state, _COOLING))
            for number in range(len(state.loss)):
                one = samples.only(number)
                smooth = straightened(one, state.only(number))
                found.append(_Arrangement([o[0] for o in one.orders(smooth)], float(smooth.loss)))
            self.task.on_step()
        return found


def start(split: Split, task: Task) -> Entry:
    """Fit default settings with Borda's and with spectral orderings. Streamed data is sampled."""
    data = listed_if_thin(split.train.sketch if split.train.is_streamed else split.train)
    central = central_setting(data)
    recipe = _Blocks(task, Spaces(data.dtype, data.device), {}, is_tuned=False)
    orders = {"borda": [_borda(split.train, task)]}
    free = [size for mode, size in enumerate(data.shape) if mode not in task.positions]
    if data.is_grid and any(1 < size <= _longest_searched(data) for size in free):
        orders["seriation"] = [recipe.spectral_orders(data, central)]
        recipe = replace(recipe, search_setting=central)
    variants = {name: _Variant(name, {central: 1.0}) for name in orders}
    for name in orders if data.is_grid else ():
        variants[f"{name}, one block"] = _Variant(name, {rigid_setting(data): 1.0})
    recipe = replace(recipe, variants=variants)
    return recipe, recipe.models([data], variants, orders)[0]


def borda_layout(data: Resident, task: Task) -> Layout:
    """Return Borda's orderings with default blocks, for a blend that has no block-wise fit."""
    return Layout(tuple(_borda(data, task)), *central_setting(data))


def _longest_searched(data: Resident) -> int:
    """Return the longest mode to search, so that its (d, d) costs do not outgrow the data."""
    return min(LONGEST_MODE, max(_LONGEST_SOFT_MODE, math.isqrt(round(data.count))))


def _borda(data: Resident, task: Task) -> list[Tensor]:
    return data.agreed(borda_orders(data.totals, task.ties, list(task.positions), data.dtype))


def _soft_fit(data: Resident, space: BlockSpace, orders: Orders, plans: Plans) -> Regression:
    placements = [plans[a] if a in plans else invert(order) for a, order in enumerate(orders)]
    fitted, doubled = (list(map(placed, bases, placements)) for bases in space.dense_bases)
    return regress_on(data, space, fitted, doubled)


def _mean_order(plan: Tensor) -> Tensor:
    positions = torch.arange(len(plan), dtype=plan.dtype, device=plan.device)
    return stable_order(plan @ positions)
