"""The fits that `denoise` blends. Each family repeats its recipe on any part of the cells."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from torch import Tensor

from torchsmooth._core.space import BlockSpace, factor_bytes
from torchsmooth._core.terms import Term, Tucker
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
)
from torchsmooth._models.factorised import tucker
from torchsmooth._models.factorised.cp import Factorisation
from torchsmooth._models.factorised.growth import affordable_rank, factorise
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident

KRIGING = "Tucker, shrunk"
_FACTOR_BYTES = 1 << 27
_LONGEST_SOFT_MODE = 320  # Sinkhorn takes cubic time


class Fit(NamedTuple):
    """A candidate in standardised units; `orders` and `space` are there if it is smooth."""

    terms: Sequence[Term]
    parameters: int
    description: str
    orders: Sequence[Tensor] = ()
    space: BlockSpace | None = None


class SmoothFamily:
    """Borda count, and soft least squares from Borda's orders and from seriation.

    The settings are the few with the best generalised cross-validation score on all cells.
    """

    def __init__(
        self,
        data: Resident,
        symmetric: bool,
        fixed: Sequence[int],
        seed: int,
        on_step: Callable[[], object],
    ) -> None:
        self._symmetric, self._fixed, self._seed, self._on_step = symmetric, fixed, seed, on_step
        borda = data.totals.orders(symmetric, fixed, data.dtype)
        shortlist = self._shortlist(data, borda)
        self._recipes = {"borda": ("borda", shortlist[0])}
        free = [size for mode, size in enumerate(data.shape) if mode not in fixed]
        if not isinstance(data, Grid) or not any(1 < size <= LONGEST_MODE for size in free):
            return

        def affordable(settings: Sequence[Setting]) -> list[Setting]:
            return [setting for setting in settings if factor_bytes(*setting) <= _FACTOR_BYTES]

        self._search_setting = central_setting(data)
        searched = affordable(self._shortlist(data, self._seriated(data, borda)))
        self._search_setting = searched[0] if searched else self._search_setting
        softens = any(1 < size <= _LONGEST_SOFT_MODE for size in free)
        for start, chosen in (("borda", affordable(shortlist)[:2]), ("seriation", searched[:3])):
            method = f"soft lse from {start}" if softens else f"ordered by {start}"
            self._recipes |= {f"{start} {n}": (method, setting) for n, setting in enumerate(chosen)}

    def fit(self, data: Resident, wanted: Collection[str] | None = None) -> dict[str, Fit]:
        borda = data.totals.orders(self._symmetric, self._fixed, data.dtype)
        seriated, fits = None, {}
        for name, (method, setting) in self._recipes.items():
            if wanted is not None and name not in wanted:
                continue
            space, orders = BlockSpace(*setting, data.dtype, data.device), borda
            if method == "borda":
                fit = regress(data, space, orders)
            else:
                if name.startswith("seriation"):
                    orders = seriated = seriated or self._seriated(data.grid("denoise"), borda)
                fit, orders = self._softened(data.grid("denoise"), space, orders)
            blocks = ", ".join(str(len(sizes)) for sizes in setting.sizes)
            description = f"{method}, blocks ({blocks}), degree {setting.degree}"
            count = parameters(setting) + sum(data.shape)
            fits[name] = Fit([fit.standard_term()], count, description, orders, space)
            self._on_step()
        return fits

    def _shortlist(self, data: Resident, orders: Sequence[Tensor]) -> list[Setting]:
        """The best setting of each degree, best first."""
        scorer = Scorer([Fold(data, orders)], data.copies, self._on_step)
        explore(scorer, None, None, self._symmetric)
        best: dict[int, Setting] = {}
        for setting in scorer.ranked():
            best.setdefault(setting.degree, setting)
        return list(best.values())

    def _objective(self, data: Grid, space: BlockSpace, longest: int) -> Objective:
        long = [mode for mode, size in enumerate(data.shape) if size > longest]
        return Objective(data, space, self._symmetric, [*self._fixed, *long])

    def _seriated(self, data: Grid, borda: Sequence[Tensor]) -> list[Tensor]:
        space = BlockSpace(*self._search_setting, data.dtype, data.device)
        objective = self._objective(data, space, LONGEST_MODE)
        longest = max((data.shape[team[0]] for team in objective.teams), default=0)
        rounds = 8 if longest <= _LONGEST_SOFT_MODE else 2
        start = objective.arrange(borda)
        found = OrderSearch(objective, start, self._seed, False, rounds, self._on_step)
        for orders in found.spectral_starts(1):
            found.descend(orders)
        return found.best.orders

    def _softened(
        self, data: Grid, space: BlockSpace, orders: Sequence[Tensor]
    ) -> tuple[Regression, list[Tensor]]:
        objective = self._objective(data, space, _LONGEST_SOFT_MODE)
        fit, plans = objective.soften(objective.arrange(orders))
        return fit, objective.rounded(orders, plans)


class LowRankFamily:
    """CP, and the two Tucker fits that start from it.

    The first call, which has held-out cells, settles what later calls only repeat.
    """

    def __init__(self, data: Resident, seed: int, on_step: Callable[[], object]) -> None:
        self._seed, self._on_step, self._limit = seed, on_step, affordable_rank(data.shape)
        self._latest: Factorisation | None = None
        self._penalty: float | None = None

    def fit(
        self, data: Resident, test: Resident | None = None, wanted: Collection[str] | None = None
    ) -> dict[str, Fit]:
        """Without `test`, `data` holds all cells, so CP may carry on from the last fold."""
        if test is None and self._latest:
            pilot = self._latest.continued(data)
        elif self._latest:
            pilot = factorise(
                data, None, self._limit, self._seed, self._on_step, self._latest.level
            )
        else:
            pilot = factorise(data, test, self._limit, self._seed, self._on_step)
            self._limit = pilot.rank
        self._latest = pilot
        fits = {"CP": Fit([pilot.term()], pilot.parameters, f"CP, rank {pilot.rank}")}
        if isinstance(data, Grid) and tucker.is_affordable(data.shape):
            if wanted is None or "Tucker" in wanted:
                term, count = tucker.truncated(data, pilot.level, pilot.term())
                description = f"Tucker, ranks {tuple(term.core.shape)}"
                fits["Tucker"] = Fit([term, data.constant(pilot.level)], count, description)
            if (wanted is None or KRIGING in wanted) and (test or self._penalty):
                fits[KRIGING] = Fit(self._kriged(data, test, pilot), pilot.parameters, KRIGING)
        return fits

    def _kriged(self, data: Grid, test: Resident | None, pilot: Factorisation) -> list[Term]:
        level = data.constant(pilot.level)
        kriging = tucker.Kriging(data, pilot.level, pilot.term().to_tensor())
        if self._penalty is None and test is not None:
            self._penalty = self._tuned(kriging, level, test)
        assert self._penalty is not None
        term: Tucker = kriging.fit(self._penalty)
        if not data.complete:  # its own completion gives better covariances than the pilot's
            del kriging
            kriging = tucker.Kriging(data, pilot.level, term.to_tensor().add_(pilot.level))
            term = kriging.fit(self._penalty)
        self._on_step()
        return [term, level]

    def _tuned(self, kriging: tucker.Kriging, level: Term, test: Resident) -> float:
        best = (math.inf, 0.0)
        for step in range(20):
            penalty = 100 / 4.0**step
            error = float(test.residual_products([[kriging.fit(penalty), level]]))
            self._on_step()
            if error >= best[0] * (1 - 1e-4):
                break
            best = (error, penalty)
        return best[1]
