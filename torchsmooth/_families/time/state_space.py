"""Learn from a complete series a state-space model that suits any window of it.

    [the next few steps, the state after them] = transition @ state + shocks

The state is what the past says about the future: its leading canonical variates (Larimore, 1990,
"Canonical variate analysis in identification, filtering, and adaptive control"), and a level per
channel. A block of several steps takes one turn of the filter, in a few large matrix products.

There are two regimes. In the steady one a window's level is near the training's and stays there.
In the drifting one it may be far off, and takes a random walk.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import leaves_list, linkage
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.runtime import widest_float

# The filter's work is cubic in a group's channels, so more are cut into groups of similar ones.
_GROUP_CHANNELS = 16
_STEPS_PER_CHANNEL = 8  # of a group; with fewer, its covariances are mostly chance
_BLOCK_CELLS = 42  # In larger blocks the factorisation dominates, and in smaller ones Python does.
_PAST_CELLS = 512  # at most, of which the state is a summary
_STEPS_PER_CELL = 2  # of the past; a shorter series leaves its covariance nearly singular
# The next constants were chosen on ETTh1, Beijing's air, the Hangzhou metro and random walks.
_TAPERED = 0.05  # the share of the series at each end
_VARIATES = 40  # Eight more gain under 1%, and cost a quarter more.
# This is half of Akaike's, since the state keeps only a summary of what the lags say.
_PARAMETER_COST = 1.0
_WALK = 0.1  # the covariance of the drifting level's step, over that of the innovations
_MOST_WHITE = 0.9  # of the variance that no other cell explains
# These variances are shares of a channel's own.
_LEVELS = (0.003, 3.0)  # of a window's level, in the steady and in the drifting regime
_LEAST_NOISE = 1e-5  # Less would be lost to rounding in float32.


class StateSpace(NamedTuple):
    """Channels are standardised, and stand in groups of equal size that are independent."""

    mean: Tensor  # in the shape of one step, whose cells are the channels
    scale: Tensor  # the same
    limits: Tensor  # (2, *that shape): the estimate's lowest and highest
    # Each channel's place among all groups' is a float, which weight averaging does not truncate.
    slots: Tensor
    noise: Tensor  # (groups, width): white variances
    transition: Tensor  # (groups, block's cells + states, states)
    shocks: Tensor  # (regimes, groups, block's cells + states, the same): their covariance
    start: Tensor  # (regimes, 1, states): the variances of the first state

    @property
    def noise_deviations(self) -> Tensor:
        """The white noise's standard deviations, in the shape and the units of a step."""
        variances = self.noise.flatten()[self.slots.round().long()]
        return variances.sqrt().view_as(self.scale) * self.scale


def state_space(signal: Tensor, lacking: Tensor, noise: Tensor, limits: Tensor) -> StateSpace:
    """Learn the model of a (steps, ...) `signal`, plus the white noise that it is `lacking`.

    That and all of the `noise` are given as standard deviations.
    """
    wide = signal.to(widest_float(signal.device))
    mean = wide.mean(0)
    scale = wide.std(0, correction=0).hypot(lacking.to(wide))
    scale = scale.maximum(noise)
    standard = ((wide - mean) / scale).flatten(1)
    widest = min(_GROUP_CHANNELS, math.ceil(len(signal) / _STEPS_PER_CHANNEL))
    count = math.ceil(mean.numel() / widest)
    width = math.ceil(mean.numel() / count)
    slots = torch.arange(mean.numel(), device=mean.device)
    slots = _places_among_similar(standard) if min(count, width) > 1 else slots
    series = wide.new_zeros(len(wide), count * width).index_copy(1, slots, standard)

    def as_shares(deviations: Tensor) -> Tensor:
        shares = (deviations / scale).flatten().square().clamp(min=_LEAST_NOISE)
        return wide.new_ones(count * width).index_copy(0, slots, shares).view(count, width)

    groups = map(_group, series.split(width, 1), as_shares(lacking))
    transitions, shocks, unexplained = zip(*groups, strict=True)
    shares = as_shares(noise).minimum(_MOST_WHITE * torch.stack(unexplained))
    start = wide.new_ones(len(_LEVELS), 1, transitions[0].shape[1])
    start[:, 0, -width:] = wide.new_tensor(_LEVELS)[:, None]
    tensors = mean, scale, limits, slots, shares, torch.stack(transitions), torch.stack(shocks, 1)
    return StateSpace(*(tensor.to(signal.dtype) for tensor in (*tensors, start)))


def _places_among_similar(standard: Tensor) -> Tensor:
    """Return each channel's place in an order that keeps correlated ones together."""
    distances = (1 - (standard.T @ standard / len(standard)).square()).clamp(min=0).sqrt()
    pairs = distances.cpu().numpy()[np.triu_indices(len(distances), 1)]
    return torch.from_numpy(leaves_list(linkage(pairs, "ward")).argsort()).to(standard.device)


def _group(series: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a group's transition, its shocks in each regime, and a lone gap's error variances."""
    width = series.shape[1]
    steps = max(1, _BLOCK_CELLS // width)
    longest = max(1, min(_PAST_CELLS, len(series) // _STEPS_PER_CELL) // width)
    covariance = _covariance(series, noise, max(2 * longest, longest + steps))
    lags, innovations = _autoregression(covariance, len(series), width, longest)
    past = lags * width
    variates = _canonical_variates(
        covariance[: 2 * past, : 2 * past], min(_VARIATES, longest * width)
    )
    # The state, the block and the next state are all linear in one stretch of the series.
    cells = steps * width
    block = pad(torch.eye(cells).to(series), (past, 0))
    later = torch.cat([block, pad(variates, (cells, 0))])
    stretch = covariance[: past + cells, : past + cells]
    transition = later @ stretch[:, :past] @ variates.T
    shocks = later @ stretch @ later.T - transition @ transition.T
    precisions = torch.linalg.inv(covariance[: 2 * past, : 2 * past]).diagonal()
    return *_with_levels(transition, shocks, innovations, steps), 1 / precisions[past:][:width]


def _covariance(series: Tensor, noise: Tensor, steps: int) -> Tensor:
    """Return the block Toeplitz covariance of so many steps, each with all its channels."""
    length = len(series) + steps
    # Without a taper, a slow series would seem to jump at both of its ends (Dahlhaus, 1988).
    inward = (torch.arange(len(series)).to(series) + 0.5) / (_TAPERED * len(series))
    taper = (inward.minimum(inward.flip(0)).clamp(max=1) * math.pi / 2).sin().square()
    spectrum = torch.fft.rfft(series * (taper / taper.norm())[:, None], length, dim=0)
    rows = (torch.fft.irfft(spectrum.conj() * each[:, None], length, dim=0) for each in spectrum.T)
    times = torch.arange(steps, device=series.device)
    lagged = torch.stack([row[times[:, None] - times] for row in rows], 1)
    return lagged.flatten(2).flatten(0, 1) + noise.repeat(steps).diag()


def _autoregression(covariance: Tensor, count: int, width: int, longest: int) -> tuple[int, Tensor]:
    """Return the number of lags that predicts best, and the covariance of the innovations."""
    size = (longest + 1) * width
    root = torch.linalg.cholesky(covariance[:size, :size])
    log_determinants = 2 * root.diagonal().log().view(-1, width).sum(1)
    orders = torch.arange(longest + 1, device=root.device)
    lags = 1 + int((count * log_determinants + _PARAMETER_COST * width**2 * orders)[1:].argmin())
    last = root[lags * width : (lags + 1) * width, lags * width : (lags + 1) * width]
    return lags, last @ last.T


def _canonical_variates(covariance: Tensor, count: int) -> Tensor:
    """Return the combinations of the first half of the cells that best predict the second half.

    They are uncorrelated and have the variance 1. If there are too few, rows of zeros follow.
    """
    past = len(covariance) // 2
    root = torch.linalg.cholesky(covariance[:past, :past])
    whitening = torch.linalg.solve_triangular(root, torch.eye(past).to(root), upper=False)
    directions = torch.linalg.svd(whitening @ covariance[past:, :past] @ whitening.T).Vh
    kept = directions[:count] @ whitening
    return pad(kept, (0, 0, 0, count - len(kept)))


def _with_levels(
    transition: Tensor, shocks: Tensor, innovations: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Add to the state a level per channel, which walks in the second regime."""
    width = len(innovations)
    cells = steps * width
    # For each row, this is the number of the level's steps that it contains.
    walked = torch.arange(steps + 1, device=shocks.device).repeat_interleave(width)
    walked = torch.cat([walked[:cells], walked.new_zeros(transition.shape[1]), walked[cells:]])
    eye = torch.eye(width).to(shocks)
    levels = torch.cat([eye.repeat(steps, 1), eye.new_zeros(transition.shape[1], width), eye])
    walk = _WALK * (levels @ innovations @ levels.T) * walked[:, None].minimum(walked)
    shocks = pad(shocks, (0, width, 0, width))
    transition = torch.cat([pad(transition, (0, 0, 0, width)), levels], 1)
    return transition, torch.stack([shocks, shocks + walk])
