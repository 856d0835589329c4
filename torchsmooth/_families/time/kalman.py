"""The posterior of windows under a `StateSpace`, at a cost that is linear in their steps.

The filter and the smoother are those of Durbin and Koopman (2012), "Time series analysis by state
space methods", chapter 4, on blocks of steps. Each window has its own unknown scale, so its
evidence is Student's, and the regimes are averaged by that evidence.

Inside, tensors begin with (windows, regimes, groups). Nothing branches on a value.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.chunks import in_chunks
from torchsmooth._core.dependence import Draw
from torchsmooth._core.runtime import is_eager
from torchsmooth._core.spectrum import covariance_root
from torchsmooth._core.tiles import slices
from torchsmooth._families.time.state_space import StateSpace

_PRIOR_CELLS = 8.0  # The training's scale counts as this many cells of the window.
# The model is learned from a filled series, which is smoother than data, so variances start wider.
_PRIOR_SCALE = 1.5
_DRIFT_LOG_ODDS = -5.0  # before any cell is seen
_MOST_KEPT = 1 << 26  # numbers that the filter keeps of one window, unless a single group has more
_JITTER = 16  # roundings of each variance are added to it, so that no factorisation fails


class _Block(NamedTuple):
    """What the filter finds in a block. A missing cell has a row of zeros in what is whitened."""

    seen: Tensor  # (cells, 1)
    expected: Tensor  # (cells, 1), from the earlier blocks
    signal: Tensor  # (cells, cells): its covariance, given the earlier blocks
    onward: Tensor  # (cells, states): the cells' covariance with the next state
    root: Tensor  # of the covariance of the observed cells
    news: Tensor  # (cells, 1): the whitened innovations
    gain: Tensor  # `onward`, whitened


class _Recomputed(torch.autograd.Function):
    """Filter again in the backward pass, since many groups' factorisations would fill the memory.

    `torch.utils.checkpoint` keeps a graph's many small nodes, which fragment the heap as badly.
    """

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], values: Tensor, seen: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(values, seen)
        return function(values, seen)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        values, seen = ctx.saved_tensors
        is_nested = torch.is_grad_enabled()
        with torch.enable_grad():
            output = ctx.function(values, seen)
        return None, torch.autograd.grad(output, values, gradient, create_graph=is_nested)[0], None


def posterior(model: StateSpace, y: Tensor, causal: bool, with_deviations: bool) -> Tensor:
    """Return the estimates of (windows, steps, ...) cells, in which NaN is missing.

    The result has one more axis, after the first: the estimate, and then its standard deviation if
    that is asked for. In a gap, the deviation includes the noise.
    """
    model = StateSpace(*(tensor.to(y.dtype) for tensor in model))
    seen = ~y.isnan()
    standard = (y.where(seen, model.mean) - model.mean) / model.scale
    values = _in_blocks(model, standard)
    marks = _in_blocks(model, seen.to(y.dtype))
    kept = model.shocks[:, 0].numel() * (values.shape[3] // _block_steps(model))
    parts = []
    for groups in slices(model.noise.shape[0], _MOST_KEPT // max(1, kept)):
        some = _of_groups(model, groups)
        mixed = partial(_mixed, some, causal, with_deviations)
        if len(model.noise) > 1 and y.requires_grad and is_eager(y):
            mixed = partial(_Recomputed.apply, mixed)
        parts.append(
            in_chunks(mixed, some.shocks.numel(), values[:, :, groups], marks[:, :, groups])
        )
    found = _from_blocks(model, torch.cat(parts, 2))
    found = found[:, :, : y.shape[1]].unflatten(3, model.mean.shape) * model.scale
    estimates = (found[:, :1] + model.mean).clamp(model.limits[0], model.limits[1])
    return torch.cat([estimates, found[:, 1:]], 1)


def error_scores(model: StateSpace, seen: Tensor, draw: Draw) -> Tensor:
    """Draw standard normal errors of the steady estimates of a (steps, ...) window.

    A series is simulated, and then estimated from the cells that are `seen` (Durbin and Koopman,
    section 4.9). The errors of those cells themselves are independent.
    """
    model = model._replace(shocks=model.shocks[:1], start=model.start[:1])
    marks = _in_blocks(model, seen[None].to(model.noise))
    root = covariance_root(model.shocks[0])
    state = model.start[0, ..., None].sqrt() * draw((len(root), model.start.shape[2], 1)).to(root)
    series = []
    for shocks in draw((marks.shape[3] // _block_steps(model), *root.shape[:2], 1)).to(root):
        cells, state = (model.transition @ state + root @ shocks).tensor_split(
            [_block_cells(model)], 1
        )
        series.append(cells[..., 0])
    values = _by_step(model, series).view_as(marks)
    means, variances = _smoothed(model, list(_filtered(model, values, marks)), True)
    assert variances is not None
    scores = (values - means) / (variances.clamp(min=0) + model.noise[:, None]).sqrt()
    scores = scores.where(marks == 0, draw(marks.shape).to(scores))
    return _from_blocks(model, scores)[0, 0, : len(seen)].reshape(seen.shape)


# These three are functions because PyTorch 2.6 cannot compile a named tuple's own members.
def _block_cells(model: StateSpace) -> int:
    return model.transition.shape[1] - model.transition.shape[2]


def _block_steps(model: StateSpace) -> int:
    return _block_cells(model) // model.noise.shape[1]


def _of_groups(model: StateSpace, groups: slice) -> StateSpace:
    """Keep the dynamics of some groups, for windows that are already arranged in groups."""
    dynamics = model.noise[groups], model.transition[groups], model.shocks[:, groups]
    return StateSpace(model.mean, model.scale, model.limits, model.slots, *dynamics, model.start)


def _in_blocks(model: StateSpace, x: Tensor) -> Tensor:
    """Arrange (windows, steps, ...) as (windows, 1, groups, steps, width), in whole blocks."""
    x = pad(x.flatten(2), (0, 0, 0, -x.shape[1] % _block_steps(model)))
    placed = x.new_zeros(*x.shape[:2], model.noise.numel())
    placed = placed.index_copy(2, model.slots.round().long(), x)
    return placed.unflatten(2, model.noise.shape).transpose(1, 2)[:, None]


def _from_blocks(model: StateSpace, x: Tensor) -> Tensor:
    """Arrange (..., groups, steps, width) as (..., steps, channels)."""
    return x.transpose(-3, -2).flatten(-2).index_select(-1, model.slots.round().long())


def _mixed(
    model: StateSpace, causal: bool, with_deviations: bool, values: Tensor, seen: Tensor
) -> Tensor:
    blocks = list(_filtered(model, values, seen))
    means, variances = (_causal if causal else _smoothed)(model, blocks, with_deviations)
    weights, scales = _evidence(model, blocks, seen, causal)
    estimates = (weights * means).sum(1, keepdim=True)
    if variances is None:
        return estimates
    variances = (
        variances.clamp(min=torch.finfo(values.dtype).eps) + (1 - seen) * model.noise[:, None]
    )
    variances = (weights * (scales * variances + (means - estimates).square())).sum(1, keepdim=True)
    return torch.cat([estimates, variances.sqrt()], 1)


def _filtered(model: StateSpace, values: Tensor, marks: Tensor) -> Iterator[_Block]:
    cells = _block_cells(model)
    noise = model.noise.repeat(1, _block_steps(model)).diag_embed()
    jitter = _JITTER * torch.finfo(values.dtype).eps
    covariance = model.start.diag_embed()[None]
    state = values.new_zeros(1, 1, 1, model.start.shape[2], 1)
    columns = (x.flatten(3)[..., None].split(cells, 3) for x in (values, marks))
    for observed, seen in zip(*columns, strict=True):
        carried = model.transition @ covariance
        joint = _times(carried[..., :cells, :], model.transition).add_(model.shocks[:, :, :cells])
        later = _times(carried[..., cells:, :], model.transition[:, cells:])
        mean = _times(state.mT, model.transition).mT
        own = joint[..., :cells]
        onward = joint[..., cells:]
        masked = own * (seen * seen.mT)
        masked.diagonal(dim1=-2, dim2=-1).mul_(1 + jitter).add_(1 - seen[..., 0])
        root = torch.linalg.cholesky_ex(masked).L
        news = _whitened(root, (observed - mean[..., :cells, :]) * seen)
        gain = _whitened(root, onward * seen)
        yield _Block(seen, mean[..., :cells, :], own - noise, onward, root, news, gain)
        state = mean[..., cells:, :] + gain.mT @ news
        covariance = later.add_(model.shocks[:, :, cells:, cells:]) - gain.mT @ gain


def _times(x: Tensor, rows: Tensor) -> Tensor:
    """Return `x @ rows.mT`, as one large product per group."""
    return torch.einsum("nrgis,gjs->nrgij", x, rows)


def _whitened(root: Tensor, x: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, x, upper=False)


def _by_step(model: StateSpace, columns: Sequence[Tensor]) -> Tensor:
    """Join a vector per block as (..., steps, width)."""
    return torch.cat([*columns], -1).unflatten(-1, (-1, model.noise.shape[1]))


def _causal(
    model: StateSpace, blocks: Sequence[_Block], with_variances: bool
) -> tuple[Tensor, Tensor | None]:
    """Return the signal's means and variances, given the cells up to each step."""
    times = torch.arange(_block_cells(model), device=model.noise.device) // model.noise.shape[1]
    is_past = times[:, None] <= times
    means = []
    variances = []
    for block in blocks:
        gains = _whitened(block.root, block.signal * block.seen) * is_past
        means.append((block.expected + gains.mT @ block.news)[..., 0])
        if with_variances:
            variances.append(block.signal.diagonal(dim1=-2, dim2=-1) - gains.square().sum(-2))
    return _by_step(model, means), _by_step(model, variances) if with_variances else None


def _smoothed(
    model: StateSpace, blocks: Sequence[_Block], with_variances: bool
) -> tuple[Tensor, Tensor | None]:
    """Return the signal's means and variances, given all cells."""
    cells = _block_cells(model)
    # These are the gradient and the curvature of the later cells' log density in the next state.
    pull = torch.zeros_like(blocks[0].gain[..., :1, :].mT)
    information = pull * pull.mT
    means = []
    variances = []
    for block in reversed(blocks):
        unexplained = block.news - block.gain @ pull
        weights = torch.linalg.solve_triangular(block.root.mT, unexplained, upper=True)
        means.append((block.expected + block.signal @ weights + block.onward @ pull)[..., 0])
        pull = _times(torch.cat([weights, pull], -2).mT, model.transition.mT).mT
        if with_variances:
            own = _whitened(block.root, block.signal * block.seen)
            later = block.onward - own.mT @ block.gain
            explained = own.square().sum(-2) + (later @ information * later).sum(-1)
            variances.append(block.signal.diagonal(dim1=-2, dim2=-1) - explained)
            own = _whitened(block.root, model.transition[:, :cells] * block.seen)
            later = model.transition[:, cells:] - block.gain.mT @ own
            information = own.mT @ own + later.mT @ information @ later
    return _by_step(model, means[::-1]), _by_step(model, variances[::-1]) if variances else None


def _evidence(
    model: StateSpace, blocks: Sequence[_Block], seen: Tensor, causal: bool
) -> tuple[Tensor, Tensor]:
    """Return each regime's probability, and the factor by which the window's variances differ."""

    def total(x: Tensor) -> Tensor:
        return x.sum(-1, keepdim=True).cumsum(-2) if causal else x.sum((-2, -1), keepdim=True)

    news = _by_step(model, [block.news[..., 0] for block in blocks])
    deviations = _by_step(model, [block.root.diagonal(dim1=-2, dim2=-1) for block in blocks])
    squares = total(news.square()) + _PRIOR_SCALE * (_PRIOR_CELLS - 2)
    count = total(seen) + _PRIOR_CELLS
    prior = torch.arange(len(model.start), device=seen.device).view(-1, 1, 1, 1) * _DRIFT_LOG_ODDS
    log_odds = prior - total(deviations.log() * seen) - count / 2 * squares.log()
    return log_odds.softmax(1), squares / (count - 2)
