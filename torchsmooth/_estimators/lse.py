"""The least-squares estimator over permutations (Lee and Wang, section 4)."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.chunks import sample_parts
from torchsmooth._core.cores import in_parallel
from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._core.ties import NO_TIES, Ties
from torchsmooth._estimators.cross_validation import choose
from torchsmooth._estimators.results import smooth_estimate, tied_surface
from torchsmooth._inputs.settings import (
    Blocks,
    Device,
    Modes,
    check_choice,
    check_integer,
    check_ordered,
    check_orders,
)
from torchsmooth._inputs.tensors import Data
from torchsmooth._inputs.ties import Pair, Symmetric
from torchsmooth._paper.borda import slice_means
from torchsmooth._paper.grids import batches, borda_start, search_space, softened
from torchsmooth._paper.lse import Descent
from torchsmooth._paper.objective import Samples, State, tied_modes
from torchsmooth._paper.polynomials import BlockSpace
from torchsmooth._paper.refinement import (
    check_lengths,
    straightened,
)
from torchsmooth._paper.regression import regress
from torchsmooth._paper.tuning.scoring import Setting
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.tied import tied_source
from torchsmooth._warnings import warn_unless_converged

STARTS = ("auto", "borda", "spectral")


@plain_arithmetic()
def lse(
    y: Data,
    blocks: Blocks | None = None,
    degree: int | None = None,
    *,
    mask: Data = None,
    weights: Data = None,
    symmetric: Symmetric = False,
    skew: Pair = None,
    ordered: Modes = (),
    soft: bool = False,
    seed: int = 0,
    start: str | Sequence[Any] = "auto",
    restarts: int | None = None,
    relax: bool = True,
    refine: bool = True,
    device: Device = None,
) -> Estimate:
    """Fit the permutations and the block-wise polynomials together, by least squares.

    Minimises `|| y - theta o pi ||^2` over the observed cells, over permutations pi and over
    block-wise polynomials theta. It needs no monotone slice means, and never fits worse than
    `borda`, which also describes the arguments that they share.

    Args:
        soft: Average the estimate over the permutations that the data leave plausible, and
            keep their weights in `soft_order`.
        seed: Fixes the random starts.
        start: "borda", "spectral", or one ordering per mode, like `Estimate.order`. "auto" tries
            Borda's and spectral orderings, and on a small tensor random ones.
        restarts: How many random starts to add.
        relax: Anneal a Sinkhorn relaxation from each start.
        refine: Finish with exchanges, moves of whole segments, and exact assignment.

    Examples:
        >>> import torchsmooth as ts
        >>> y, signal, _ = ts.simulate(lambda x, y: (6.28 * (x - y)).cos(), (80, 80), sigma=0.2)
        >>> fit = ts.lse(y, blocks=3, degree=3)
        >>> bool((fit.to_tensor() - signal).square().mean() < 0.005)
        True
    """
    source, ties = tied_source(y, mask, device, weights=weights, symmetric=symmetric, skew=skew)
    fixed = check_ordered(ordered, source.labels, ties)
    for name, flag in (("soft", soft), ("relax", relax), ("refine", refine)):
        check_choice(flag, name, (False, True))
    seed = check_integer(seed, "seed", None)
    restarts = None if restarts is None else check_integer(restarts, "restarts")
    if isinstance(start, str):
        check_choice(start, "start", STARTS)
    else:
        start = check_orders(start, "start", source.shape, ties, fixed)
    check_lengths(source.shape, fixed)
    data = source.grid("lse")
    setting = choose(data, blocks, degree, "lse", ties, fixed, seed)
    search = Search(start, restarts, relax, refine, ties, fixed, soft)
    return search.estimates([data], setting, [seed], blocks is None or degree is None)[0]


@dataclasses.dataclass(frozen=True)
class Search(Descent):
    """The arguments of `lse`, once they are checked."""

    ties: Ties = NO_TIES
    fixed: Sequence[int] = ()
    soft: bool = False

    def estimates(
        self, grids: Sequence[Grid], setting: Setting, seeds: Sequence[int], is_tuned: bool = False
    ) -> list[Estimate]:
        """Return an estimate for each grid. They are searched in batches, but independently.

        The grids must all have the same shape.
        """
        first = grids[0]
        space = search_space(first, setting)
        cells = math.prod(first.shape) * max(1, self.random_count(first.shape))

        def of_part(rows: slice) -> list[Estimate]:
            return self._batch_estimates(grids[rows], space, seeds[rows], is_tuned)

        parts = in_parallel(of_part, sample_parts(len(grids), cells, first.device), first.device)
        estimates = [*itertools.chain(*parts)]
        remedy = "to go on, call it again with start=fit.order"
        warn_unless_converged(all(each.converged for each in estimates), "lse", remedy)
        return estimates

    def _batch_estimates(
        self, grids: Sequence[Grid], space: BlockSpace, seeds: Sequence[int], is_tuned: bool
    ) -> list[Estimate]:
        tied = tied_modes(grids[0].shape, self.ties, self.fixed)
        estimates: list[Estimate] = []
        for group, samples in batches(grids, space, tied):
            borda = samples.fit(borda_start(samples, group, self.ties))
            own_seeds = seeds[len(estimates) : len(estimates) + len(group)]
            state, losses, has_settled = self.best_state(samples, borda, own_seeds)
            for n, data in enumerate(group):
                found = self._estimate(data, samples.only(n), state.only(n), losses[n], is_tuned)
                estimates.append(dataclasses.replace(found, converged=has_settled[n]))
        return estimates

    def _estimate(
        self, data: Grid, samples: Samples, state: State, losses: list[float], is_tuned: bool
    ) -> Estimate:
        state = straightened(samples, state, losses[0])
        orders = [order[0] for order in samples.orders(state)]
        last = float(state.loss)
        hard = regress(data, samples.space, orders)
        history = [*(max(loss, last) for loss in itertools.accumulate(losses, min)), last]
        estimate = dataclasses.replace(
            smooth_estimate("lse", data, orders, hard, is_tuned, self.fixed, self.ties),
            history=tuple(loss * data.unit.scale**2 / data.count for loss in history),
        )
        if self.soft:
            fit, plans = softened(data, samples, state, self.ties)
            surface = tied_surface(fit.term(data), self.ties)
            estimate = dataclasses.replace(estimate, soft_order=tuple(plans), _surface=surface)
        is_ranked = self.ties.skew and self.ties.skew[0] not in self.fixed
        return _weakest_first(estimate, data, self.ties) if is_ranked else estimate


def _weakest_first(fit: Estimate, data: Grid, ties: Ties) -> Estimate:
    """Reverse a skew pair's ordering if the scores fall along it. Either way fits as well."""
    mode = ties.skew[0]
    scores = slice_means(data.totals, ties)[mode][fit.order[mode]]
    if (scores - scores.mean()) @ torch.arange(len(scores), device=data.device).to(scores) >= 0:
        return fit

    def changed(per_mode: Sequence[Any], change: Callable[[Tensor], Tensor]) -> tuple[Any, ...]:
        return tuple(change(x) if a in ties.skew else x for a, x in enumerate(per_mode))

    return dataclasses.replace(
        fit,
        order=changed(fit.order, lambda order: order.flip(0)),
        groups=changed(fit.groups, lambda groups: groups.max() - groups),
        soft_order=fit.soft_order and changed(fit.soft_order, lambda plan: plan.flip(1)),
    )
