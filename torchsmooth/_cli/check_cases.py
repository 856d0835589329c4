"""What `torchsmooth check` runs: a small simulated problem for each path through the library."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmooth import baselines
from torchsmooth._estimators.borda import borda
from torchsmooth._estimators.denoise import denoise
from torchsmooth._estimators.low_rank import low_rank
from torchsmooth._estimators.lse import lse
from torchsmooth._experiments.random_field import random_field
from torchsmooth._experiments.simulation import simulate
from torchsmooth._graphon.estimator import graphon
from torchsmooth._inputs.entries import Entries
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.dense import distinct_mask
from torchsmooth.nn import FrozenDenoiser, LearnedOrderDenoiser, SeriesDenoiser, SmoothDenoiser

Problem = tuple[Tensor, Tensor]  # y and the truth, which is NaN in the cells that are not scored
_SLABS = "2MB"  # a budget that cuts the streamed tensor into several slabs
_LIMIT = -1.0  # about a sixth of a random field lies below it
_GRID = 20  # points along each side, at which a graphon is scored


class Check(NamedTuple):
    problem: Callable[[], Problem]  # on the CPU
    estimator: Callable[..., Estimate | Tensor]  # takes y, which is on the device


def _product(*coordinates: Tensor) -> Any:
    return math.prod(coordinates)


def _smooth(*shape: int, **options: Any) -> Callable[[], Problem]:
    return lambda: simulate(_product, shape, sigma=0.1, **options)[:2]


def _field(*shape: int) -> Callable[[], Problem]:
    return partial(random_field, shape)


def _series() -> Problem:
    y, signal, order = simulate(lambda t, x: (60 * t + 3 * x).sin(), (600, 4), missing=0.2)
    return y[order[0]], signal[order[0]]


def _edges(*shape: int, replicates: int | None = None) -> Problem:
    options: Any = {"symmetric": True, "symmetric_noise": True, "noise": "bernoulli"}
    y, signal, _ = simulate(_product, shape, replicates=replicates, **options)
    return y, signal.where(distinct_mask(shape, y.device), math.nan)


def _graphs() -> Problem:
    midpoints = (torch.arange(_GRID) + 0.5) / _GRID
    return _edges(60, 60, replicates=8)[0], midpoints.outer(midpoints)


_quick = partial(denoise, effort="quick")


def _listed(y: Tensor) -> Estimate:
    seen = ~y.isnan()
    return _quick(Entries(seen.nonzero(), y[seen], y.shape))


def _hypergraph(y: Tensor) -> Estimate:
    edges = Entries(y.nonzero(), y[y != 0], y.shape, absent="zero")
    return _quick(edges, symmetric=True, mask="distinct")


def _censored(y: Tensor) -> Estimate:
    is_below = y < _LIMIT
    return _quick(y.masked_fill(is_below, math.nan), below=torch.where(is_below, _LIMIT, math.nan))


def _streamed(y: Tensor, group: Any = None) -> Estimate:
    return _quick(y.cpu(), device=y.device, memory=_SLABS, group=group)


def _gradient_step(layer: torch.nn.Module, y: Tensor) -> Tensor:
    """Return y after a gradient step on half its squared residual.

    If the layer is a projection P, the result is P y.
    """
    y = y.clone().requires_grad_()
    (gradient,) = torch.autograd.grad((y - layer.to(y.device)(y)).square().sum() / 2, y)
    return y.detach() - gradient


def _learned_orders(y: Tensor) -> Tensor:
    start = [order.tolist() for order in borda(y, 2, 2).order]
    return _gradient_step(LearnedOrderDenoiser(y.shape, 2, 2, 0.1, start=start), y)


_BATCH = _smooth(24, 24, 24, replicates=32)
CASES = {
    "borda": Check(_smooth(200, 200, 200), partial(borda, blocks=4, degree=2)),
    "borda, tuned": Check(_smooth(50, 50, 50, missing=0.2), borda),
    "lse": Check(_smooth(60, 60, 60), partial(lse, blocks=2, degree=2)),
    "batched search": Check(_BATCH, SmoothDenoiser((2, 2, 2), 2, search=True)),
    # CUDA's batched solvers change their method for matrices wider than 32.
    "batched search, wide": Check(
        _smooth(40, 40, 40, replicates=8, missing=0.1), SmoothDenoiser((2, 2, 2), 2, search=True)
    ),
    "low_rank": Check(_field(30, 30, 30), partial(low_rank, rank=8)),
    "dense cube": Check(_field(30, 30, 30), denoise),
    "new slices": Check(_smooth(40, 16, 16, missing=0.2), lambda y: borda(y[8:], 2, 2).extend(y)),
    "series": Check(_series, partial(_quick, ordered=0)),
    "table": Check(_field(400, 12), partial(_quick, variables=1)),
    "graph": Check(partial(_edges, 120, 120), partial(_quick, symmetric=True, mask="distinct")),
    "hypergraph": Check(partial(_edges, 24, 24, 24), _hypergraph),
    "list of entries": Check(_smooth(110, 110, 110, missing=0.99), _listed),
    "streaming": Check(_field(48, 48, 48), _streamed),
    "limits": Check(_field(60, 30), _censored),
    "graphon": Check(_graphs, lambda y: graphon(list(y)).grid(_GRID)),
    "layer, forward": Check(_BATCH, SmoothDenoiser((2, 2, 2), 2, 0.05)),
    "layer, backward": Check(_BATCH, partial(_gradient_step, SmoothDenoiser((2, 2, 2), 2, 0.05))),
    "learned orders, backward": Check(_smooth(24, 24, 24), _learned_orders),
    "frozen fit, backward": Check(
        _smooth(64, 24, 24), lambda y: _gradient_step(FrozenDenoiser(borda(y, 2, 2)), y)
    ),
    "series layer": Check(_series, lambda y: SeriesDenoiser(_quick(y, ordered=0))(y)),
    "spectral": Check(_field(60, 60, 60), baselines.spectral),
    "block_model": Check(_smooth(40, 40, 40), partial(baselines.block_model, blocks=4)),
}
RANKS = CASES["streaming"]  # This case's estimator also accepts a process group.
