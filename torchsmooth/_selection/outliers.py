"""Tell outliers from the far end of a heavy tail, and from a pattern that a rough fit missed."""

import math

import torch
from torch import Tensor

from torchsmooth._inputs.entries import cell_keys
from torchsmooth._selection.scales import robust_scales
from torchsmooth._sources.resident import Resident

TAIL = 4.0  # deviations, beyond which Gaussian noise puts one cell in 16,000
_NEAREST_OUTLIER = 5.0  # deviations
_MOST_OUTLIERS = 0.2  # of the cells; more would be a second population, not mistakes
_NEIGHBOURS = 30  # at least so many residuals below a cut show how fast the tail falls
# Above a cut, residuals are outliers if their tail is this many times heavier than below it. The
# second number is the allowance for chance, which a single cell needs most.
_HEAVIER, _CHANCE = 2.5, 7.0
_TYPICAL = 0.73  # of the standard deviation: what `robust_scales` gives for Gaussian noise
_SLIGHTEST = 0.03  # of the values' own spread; a smaller residual is the rough fit's fault
_CROWDED_FLOOR = 0.2  # of the cells; their residuals say nothing about the size of the others'
_ACCIDENT = 1e-3  # the chance that any outlier is taken for part of a pattern


def deviations(data: Resident, residuals: Tensor, least: float) -> Tensor:
    """Each residual over its slices' robust standard deviation, or over `least` if that is more."""
    seen = data.cell_weights.sign()
    above = seen * (data.values > data.values.masked_fill(seen == 0, math.inf).min())
    counted = above if 0 < above.sum() < (1 - _CROWDED_FLOOR) * data.count else seen
    residuals = residuals * data.cell_weights.sqrt()
    spread = (
        (data.values - data.totals.mean.to(data.dtype)).abs_().log_().clamp_(min=-50) * counted
    ).sum()
    least = max(least, _SLIGHTEST * math.exp(float(spread / counted.sum())) / _NEAREST_OUTLIER)
    return residuals / (robust_scales(data, residuals, counted) / _TYPICAL).clamp(min=least)


def beyond_the_tail(scores: Tensor, count: float, copies: int) -> Tensor:
    """The cells that lie further out than the tail of the others can account for.

    This compares Hill's estimates of the tail's weight above and below each possible cut.
    """
    sizes = scores.abs()
    far = int((sizes > _NEAREST_OUTLIER).sum())
    cuts = min(far, math.ceil(_MOST_OUTLIERS * count)) // copies
    wanted = min(copies * (2 * cuts + _NEIGHBOURS + 1), int(count) * 2 // 3)
    top = sizes.flatten().topk(wanted).values[::copies].clamp(min=1e-9)
    if (cuts := min(cuts, len(top) - 4)) < 1:
        return torch.zeros_like(sizes, dtype=torch.bool)
    ranks = torch.arange(1, len(top), device=top.device)
    sums = (ranks * (top[:-1] / top[1:]).log()).cumsum(0)
    above = ranks[:cuts]
    ends = (above + above.clamp(min=_NEIGHBOURS)).clamp(max=len(sums))
    below = (sums[ends - 1] - sums[:cuts]) / (ends - above)
    # Whole numbers tie, which would make their tail seem to end; none is lighter than a Gaussian's.
    below = below.clamp(min=1 / (2 * math.log(count + 2)))
    is_cut = sums[:cuts] / above > (_HEAVIER + _CHANCE / above**0.7) * below
    return sizes >= top[:cuts].where(is_cut, math.inf).min()


def isolated(data: Resident, scores: Tensor, suspects: Tensor) -> Tensor:
    """Clear the suspects whose fibres hold too many others that are off in the same direction."""
    places = suspects.nonzero().unbind(1)
    if not len(places[0]):
        return suspects
    cells = torch.cat([data.cells_where(suspects), (scores[places] > 0).long()[:, None]], 1)
    others, expected = torch.zeros_like(cells[:, 0]), 0.0
    for mode, size in enumerate(data.shape):
        fibres = cells.index_fill(1, cells.new_full((1,), mode), 0)
        _, members, counts = cell_keys(fibres, (*data.shape, 2)).unique(False, True, True)
        others += counts[members] - 1
        expected += len(cells) * (size - 1) / math.prod(data.shape)
    seen = others.to(scores.dtype)
    chance = torch.special.gammainc(seen.clamp(min=1), torch.full_like(seen, expected))
    return suspects.index_put(places, (others < 2) | (chance * len(cells) > _ACCIDENT))
