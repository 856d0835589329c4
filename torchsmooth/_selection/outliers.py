"""Tell outliers from the far end of a heavy tail, and from a pattern that a rough fit missed."""

import math

import torch
from torch import Tensor

from torchsmooth._core.tiles import tile_cells
from torchsmooth._inputs.entries import cell_keys
from torchsmooth._likelihoods.likelihood import Likelihood
from torchsmooth._models.means import index_means
from torchsmooth._selection.pilot import CLEARLY, Pilot
from torchsmooth._selection.scales import median_of, robust_scales
from torchsmooth._sources.resident import Resident

_TAIL = 4.0  # deviations, beyond which Gaussian noise puts one cell in 16,000
_NEAREST_OUTLIER = 5.0  # deviations
_NEAREST_CUT = 2.5  # where the tail is found to change may be well inside that
_MOST_OUTLIERS = 0.2  # of the cells; more would be a second population, not mistakes
_NEIGHBOURS = 30  # at least so many residuals below a cut show how fast the tail falls
# Above a cut, residuals are outliers if their tail is this many times heavier than below it. The
# second number is the allowance for chance, which a single cell needs most.
_HEAVIER, _CHANCE = 2.5, 7.0
_CLEAN_BREAK = 15.0  # times the usual step between neighbouring residuals
_TYPICAL = 0.73  # of the standard deviation: what `robust_scales` gives for Gaussian noise
_SLIGHTEST = 0.03  # of the values' own spread; a smaller residual is the rough fit's fault
_CROWDED_FLOOR = 0.2  # of the cells; their residuals say nothing about the size of the others'
_HEAVY_SHARE = 0.01  # of the cells in the tail, from which trimming it is tried
_BALANCE = 0.3  # the rarer sign's least share of them; trimming a skewed tail would bias the mean
_ACCIDENT = 1e-3  # the chance that any outlier is taken for part of a pattern


class Screen:
    """Finds the cells to leave out. A wild cell would ruin a good fit, so plain means go first."""

    def __init__(self, likelihood: Likelihood, pilot: Pilot) -> None:
        self._likelihood, self._pilot = likelihood, pilot

    def suspects(self, data: Resident) -> Tensor:
        """The isolated cells that are far from the means, whether outliers or a heavy tail."""
        dropped = torch.zeros_like(data.values, dtype=torch.bool)
        for _ in range(2):
            rough = data.evaluate(index_means(data.without(dropped)).terms).neg_().add_(data.values)
            scores = self._scores(data, rough)
            dropped = _isolated(data, scores, scores.abs() > _NEAREST_OUTLIER)
            del rough, scores
            if not dropped.any():
                break
        return dropped

    def verdict(self, data: Resident, suspects: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """The cells to leave out, and the residuals of a fit without them."""
        scores = self._fair_scores(data, residuals)
        tail, found = _isolated(data, scores, scores.abs() > _TAIL), _outliers(data, scores)
        if not torch.equal(found, suspects):
            # A suspect that is back in the fit may explain another.
            residuals = self._pilot.residuals(data, found)
            found = found & (self._scores(data, residuals).abs() > _TAIL) if found.any() else found
        rest = tail & ~found
        count, high = (int(each.count_nonzero()) for each in (rest, rest & (scores > 0)))
        is_heavy = count > _HEAVY_SHARE * data.count and min(high, count - high) > _BALANCE * count
        is_wanted = self._likelihood.trims_tails
        if not (is_wanted or (is_heavy and self._likelihood.has_units)):
            return found, residuals
        after, kept = self._pilot.residuals(data, tail | found), data.without(found)
        # Squared errors are decided by the tail itself, so they are only asked not to object.
        helps = self._pilot.evidence(kept, residuals.abs(), after.abs()) > CLEARLY
        helps = helps and self._pilot.evidence(kept, residuals.square(), after.square()) > -1
        return (tail | found, after) if helps or is_wanted else (found, residuals)

    def _fair_scores(self, data: Resident, residuals: Tensor) -> Tensor:
        """The pilot may pass through its own cells of a slice, and make all the others seem far.

        So if most far cells are held-out ones, these must also be far among themselves.
        """
        scores, held = self._scores(data, residuals), self._pilot.held
        far = (scores.abs() > _TAIL).logical_and_(data.cell_weights)
        if 2 * (far & held).count_nonzero() <= far.count_nonzero():
            return scores
        among = self._scores(data.without(~held), residuals)
        return among.where(held & (among.abs() < scores.abs()), scores)

    def _scores(self, data: Resident, residuals: Tensor) -> Tensor:
        return _deviations(data, residuals, (self._likelihood.least_noise or 0.0) / data.unit.scale)


def _outliers(data: Resident, scores: Tensor) -> Tensor:
    return _isolated(data, scores, _beyond_the_tail(scores, data.count, data.copies))


def _mirrored(data: Resident, chosen: Tensor) -> Tensor:
    """In a symmetric grid, a cell and its images are one observation."""
    for _ in range(len(data.shape) - 1 if data.is_symmetric and data.is_grid else 0):
        for mode in range(1, len(data.shape)):
            chosen = chosen | (chosen.transpose(0, mode) & (data.cell_weights > 0))
    return chosen


def _deviations(data: Resident, residuals: Tensor, least: float) -> Tensor:
    """Each residual over its slices' robust standard deviation, or over `least` if that is more."""
    counted = _telling_cells(data)
    spread = float(median_of((data.values - median_of(data.values, counted)).abs_(), counted))
    least = max(least, _SLIGHTEST * spread / _NEAREST_OUTLIER)
    sizes = residuals.abs()
    sizes = sizes if data.weights is None else sizes.mul_(data.weights.sqrt())
    scales = robust_scales(data, sizes, counted).div_(_TYPICAL).clamp_(min=least)
    return sizes.div_(scales).copysign_(residuals)


def _telling_cells(data: Resident) -> Tensor | None:
    """1 in the observed cells, but for those on a crowded floor; None if that is all cells."""
    seen = None if data.weights is None else data.weights.sign()
    values = data.values if seen is None else data.values.masked_fill(seen == 0, math.inf)
    on_floor = values == values.min()
    if _CROWDED_FLOOR * data.count < on_floor.count_nonzero() < data.count:
        return data.cell_weights.sign().masked_fill_(on_floor, 0)
    return seen


def _beyond_the_tail(scores: Tensor, count: float, copies: int) -> Tensor:
    """The cells that lie further out than the tail of the others can account for.

    This compares Hill's estimates of the tail's weight above and below each possible cut.
    """
    sizes = scores.abs()
    far = int((sizes > _NEAREST_CUT).count_nonzero())
    cuts = min(far, math.ceil(_MOST_OUTLIERS * count)) // copies
    wanted = min(copies * (2 * cuts + _NEIGHBOURS + 1), int(count) * 2 // 3)
    top = _largest(sizes, wanted)[::copies].clamp(min=1e-9)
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
    # The widest step among the possible cuts is where the noise ends, if one stands out.
    steps = (top[:cuts] / top[1 : cuts + 1]).log() * above * is_cut
    is_cut &= (above <= steps.argmax() + 1) | (steps.max() < _CLEAN_BREAK * below)
    return sizes >= top[:cuts].where(is_cut, math.inf).min().clamp(min=_NEAREST_OUTLIER)


def _largest(sizes: Tensor, count: int) -> Tensor:
    """In falling order. `topk` takes four times its input's memory, so it is given parts."""
    parts = sizes.flatten().split(max(tile_cells(sizes.device) // 8, 8 * count))
    tops = [part.topk(min(count, len(part)), sorted=False).values for part in parts]
    return torch.cat(tops).topk(count).values


def _isolated(data: Resident, scores: Tensor, suspects: Tensor) -> Tensor:
    """Clear the suspects whose fibres hold too many others that are off in the same direction."""
    suspects = _mirrored(data, suspects)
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
