"""The least-squares estimator over permutations (Lee and Wang, section 4)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._core.surface import Surface
from torchsmooth._estimators.cross_validation import choose
from torchsmooth._estimators.results import smooth_estimate
from torchsmooth._inputs.settings import (
    Blocks,
    Device,
    Modes,
    check_choice,
    check_integer,
    check_ordered,
    check_orders,
    check_symmetric,
)
from torchsmooth._inputs.tensors import Data
from torchsmooth._models.blocks.objective import Objective
from torchsmooth._models.blocks.ordering import ROUNDS, OrderSearch, check_lengths
from torchsmooth._models.blocks.regression import block_space, regress
from torchsmooth._progress import progress
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.boundary import as_source


@plain_arithmetic()
def lse(
    y: Data,
    blocks: Blocks | None = None,
    degree: int | None = None,
    *,
    mask: Data = None,
    weights: Data = None,
    symmetric: bool = False,
    ordered: Modes = (),
    soft: bool = False,
    seed: int = 0,
    start: str | Sequence[Any] = "auto",
    restarts: int | None = None,
    relax: bool = True,
    refine: bool = True,
    device: Device = None,
) -> Estimate:
    """Fit the orders and the block-wise polynomials together, by least squares.

    Minimises `|| y - theta o pi ||^2` over the observed cells, over permutations pi and over
    block-wise polynomials theta. It needs no monotone slice means, and never fits worse than
    `borda`, which also describes the arguments that they share.

    Args:
        soft: Average the estimate over the permutations that the data leave plausible, and
            keep their probabilities in `soft_order`.
        seed: Fixes the restarts and the moves that are tried.
        start: "borda", "spectral", or one order per mode, like `Estimate.order`. "auto" tries
            Borda's and spectral orders, then random ones, until only noise is left.
        restarts: How many random starts to add. Giving a number makes "auto" try every start.
        relax: Anneal a Sinkhorn relaxation from each start.
        refine: Finish each start with assignment sweeps, swaps and segment moves.

    Examples:
        >>> import torchsmooth as ts
        >>> y, signal, _ = ts.simulate(lambda x, y: (6.28 * (x - y)).cos(), (80, 80), sigma=0.2)
        >>> fit = ts.lse(y, blocks=3, degree=3)
        >>> bool((fit.to_tensor() - signal).square().mean() < 0.005)
        True
    """
    source = as_source(y, mask, device, weights=weights, symmetric=symmetric)
    symmetric = check_symmetric(symmetric, source.shape, source.labels)
    fixed = check_ordered(ordered, source.labels, symmetric)
    for name, flag in (("soft", soft), ("relax", relax), ("refine", refine)):
        check_choice(flag, name, (False, True))
    seed = check_integer(seed, "seed", None)
    restarts = None if restarts is None else check_integer(restarts, "restarts")
    own = None
    if isinstance(start, str):
        check_choice(start, "start", ("auto", "borda", "spectral"))
    else:
        own = check_orders(start, "start", source.shape, symmetric, fixed)
    check_lengths(source.shape, fixed)
    data = source.grid("lse")
    space = block_space(data, *choose(data, blocks, degree, "lse", symmetric, fixed, seed))
    objective = Objective(data, space, symmetric, fixed)
    borda = objective.arrange(source.totals.orders(symmetric, fixed, source.dtype))
    with progress("lse") as bar:
        search = OrderSearch(objective, borda, seed, relax, ROUNDS * refine, bar.update)
        if own is not None:
            starts = [[order.to(data.device) for order in own]]
        elif start == "auto":
            search.run(restarts=restarts)
            starts, restarts = [], 0
        else:
            starts = [borda.orders] if start == "borda" else list(search.spectral_starts(1))
        for orders in (*starts, *search.random_starts(restarts or 0)):
            search.descend(orders)
        search.straighten()

    best = search.best
    hard = regress(data, space, best.orders)
    estimate = smooth_estimate("lse", data, best.orders, hard, blocks is None or degree is None)
    estimate = dataclasses.replace(
        estimate,
        history=tuple(loss * data.unit.scale**2 / data.count for loss in search.history),
        converged=search.converged,
    )
    if not soft:
        return estimate
    fit, plans = objective.soften(best)
    by_mode = {mode: plan for tied, plan in plans.items() for mode in tied}
    soft_order = tuple(by_mode.get(mode) for mode in range(len(data.shape)))
    surface = Surface.of([fit.term(data)])
    return dataclasses.replace(estimate, soft_order=soft_order, _surface=surface)
