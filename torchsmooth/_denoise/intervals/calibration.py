"""Learn an estimate's `Spread` from its held-out cells (conformal prediction, by shape of gap).

A cell's score is its held-out residual over its predicted size, which is a product of factors for
its slices, its estimate and its shape of gap. The scores are cross-fitted: a cell's size comes from
other boxes than its own. Otherwise a slice with few held-out cells would fit its own residuals, and
the intervals would be too narrow.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from torchsmooth._core.atoms import Atoms
from torchsmooth._core.censoring import normal_deviates
from torchsmooth._core.dependence import Dependence
from torchsmooth._core.hashing import normal_source
from torchsmooth._core.scores import invert
from torchsmooth._core.spread import STEPS, WIDEST, Spread, on_curves, on_scale
from torchsmooth._core.surface import Surface
from torchsmooth._denoise.holdout.gaps import Gaps
from torchsmooth._denoise.holdout.held_out import HeldOut
from torchsmooth._denoise.intervals.atoms import learned_atoms
from torchsmooth._denoise.intervals.error_laws import Law, RowLaw
from torchsmooth._denoise.intervals.laws import column_mode
from torchsmooth._denoise.intervals.parameter_errors import parameter_errors
from torchsmooth._denoise.view import View
from torchsmooth._families.family import Uncertainty
from torchsmooth._sources.resident import Resident

_MOST_CELLS = 1 << 17  # enough to place a 5% quantile to a tenth of a percent
_COMPARED_CELLS = 1 << 13  # on which the final fit is compared with the folds' fits
_GROUPS = 8  # of boxes, for cross-fitting
_MOST_KNOTS = 16
_CELLS_PER_KNOT = 150
_PRIOR_CELLS = (1.0, 4.0, 16.0, 64.0, 256.0, 1e9)  # how far a factor may be shrunk towards 1
_LARGEST_SCORE = 8.0  # Scores are clipped here, so that a single cell cannot set its slice's scale.
_OCTAVES = 64  # Slices are binned by the base-2 logarithm of their number of cells.
_SLOPE_PRECISION = 3.0  # of the prior on how fast errors grow as a slice has fewer cells
_FIELD_DRAWS = 16  # from which the variance of the gaps' totals is found, to a few percent
_FEWEST_SCORES = 10  # a shape of gap with fewer borrows the scores of all
# The error grows as a power of the depth into a gap at a series' end. These are the prior mean of
# that power, which is a random walk's, and its lower limit.
_END_GROWTH = 0.5, 0.1
_PRIOR_BOXES = 4  # the weight of that prior, in held-out boxes
# With this many held-out boxes, a shape of gap's own errors count as much as the error law.
_SURE_BOXES = 10
_UNKNOWN_CELLS = 5.0  # An index with this many cells has about half the leverage of one with none.
# The folds' disagreement shows the fit's variance and not its bias. On the paper's models and on
# other smooth functions, the whole squared error was about this many times as large.
_WITH_BIAS = 1.2
_SUREST = 1e-3  # Nearer to 0 or 1, a chance's log odds follow how it was clipped.


def calibrate(
    view: View,
    gaps: Gaps,
    held_out: HeldOut,
    surface: Surface,
    train_share: float,
    uncertainty: Uncertainty | None,
    law: Law | None,
    given: Resident,
) -> Spread:
    """Return the predictive spread of the estimate, calibrated on the held-out cells.

    `held_out` is in the unit of the `given` cells, and its one row of predictions is the blend's.
    Given a `law`, the held-out cells' depths are their deviations under it.
    """
    held_out = held_out.thinned(_MOST_CELLS)
    scale = view.likelihood.scale
    columns = column_mode(view)
    atoms = None
    if scale != "binary" and (learned := learned_atoms(given, columns, held_out)):
        atoms, is_inside = learned
        held_out = held_out.where(is_inside)
    kinds = held_out.kinds
    indices = held_out.cells.unbind(1)
    means = held_out.predictions[0]
    centres = on_scale(atoms.split(means, indices).inner if atoms else means, scale)
    residuals = on_scale(held_out.values, scale) - centres
    slices = [(each.log() - each.log().mean()).exp().nan_to_num(1.0) for each in view.deviations()]
    # A slice that was held out whole stands for one about which nothing is known.
    whole = kinds.new_tensor([-1, *(gap.sliced_mode for gap in gaps.shapes)])[kinds]
    known = [(whole != mode).to(centres.dtype) for mode in range(len(indices))]
    sizes = math.prod(s[i] ** k for s, i, k in zip(slices, indices, known, strict=True))
    assert isinstance(sizes, Tensor)

    horizon = None
    powers = None
    scored = held_out._replace(values=residuals / sizes)
    if law:
        powers = _law_powers(scored, len(gaps.shares), isinstance(law, RowLaw))
    elif outages := gaps.outages(view.data):
        powers = _growths(scored, gaps)
        horizon = outages, powers
    if powers:
        sizes = sizes * held_out.depths.to(sizes.dtype) ** sizes.new_tensor(powers)[kinds]

    fitter = _Factors(held_out, residuals)
    regions = len(gaps.shares)
    knots, bins = _bins(centres)
    levels = fitter.levels(sizes, kinds, regions)
    boxes = [len(held_out.boxes[kinds == kind].unique()) for kind in range(regions)]
    # With few boxes, shrink to the level that the law extrapolates from scattered cells.
    if law and powers:
        logs = held_out.depths.log().to(levels.dtype)
        usual = torch.stack([logs[kinds == n].mean().nan_to_num() for n in range(regions)])
        expected = levels[0] + (1 - levels.new_tensor(powers)) * usual
        levels = expected.lerp(levels, levels.new_tensor([n / (n + _SURE_BOXES) for n in boxes]))
    curves = levels[:, None].expand(-1, len(knots))

    def with_curves() -> Tensor:
        return sizes * on_curves(curves, knots, centres, kinds).exp()

    # The curves and the quantiles would also overfit those few boxes, so they are left out.
    is_sure = kinds.new_tensor([not law or n >= _SURE_BOXES for n in boxes]).bool()
    counted = (is_sure[kinds] | (kinds == 0)).to(sizes.dtype)
    curves = curves + fitter.fit(with_curves(), bins, len(knots), counted)[0].log()
    for mode in sorted(range(len(indices)), key=view.data.shape.__getitem__):
        # The fewer cells an index has, the less is known of it. A fold has fewer than the last fit.
        cells = view.data.slice_cells[mode]
        weights = known[mode] * counted
        scarcities = (held_out.supports[:, mode] + 1).to(sizes.dtype).rsqrt()
        slope, mean = fitter.trend(with_curves(), scarcities, weights)
        slices[mode] = slices[mode] * (slope * ((cells + 1).rsqrt() - mean)).exp()
        sizes = sizes * (slope * (scarcities - mean) * known[mode]).exp()
        keys = cells.add(1).log2().long()
        factors, own = fitter.fit(with_curves(), keys[indices[mode]], _OCTAVES, weights)
        slices[mode] = slices[mode] * factors[keys]
        sizes = sizes * own ** known[mode]
    if columns is not None:  # The noise's scale is robust, and variables differ in their tails.
        factors, own = fitter.fit(with_curves(), indices[columns], len(slices[columns]), counted)
        slices[columns] = slices[columns] * factors
        sizes = sizes * own
    by_region = fitter.fit(with_curves(), kinds * len(knots) + bins, curves.numel(), counted)[0]
    curves = curves + by_region.log().view(curves.shape)

    sizes = with_curves()
    scores = residuals / sizes
    parts = [scores[(kinds == kind) & (counted > 0)] for kind in range(regions)]
    pooled = scores[counted > 0] if counted.any() else scores
    parts = [part if len(part) >= _FEWEST_SCORES else pooled for part in parts]
    total = torch.stack([s.clamp(-_LARGEST_SCORE, _LARGEST_SCORE).square().mean() for s in parts])
    compared = held_out._replace(values=on_scale(means, scale), weights=sizes).thinned(
        _COMPARED_CELLS
    )
    signal = _signal_variances(compared, surface, scale, total, train_share)
    signal = signal if scale == "binary" else signal.minimum(total)
    signal_share = float((signal[0] / total[0]).nan_to_num())
    counts = view.data.slice_cells
    if view.likelihood.has_trials:
        signal = signal * _to_log_odds(compared, surface)
        signal_share = 1.0
        counts = view.data.totals.counts
    return Spread(
        scale,
        len(view.noise.outliers) / (len(view.noise.outliers) + view.data.count),
        tuple(each.to(view.plain.dtype) for each in slices),
        tuple(each.to(view.plain.dtype) for each in _leverages(counts, uncertainty)),
        knots.to(view.plain.dtype),
        curves.to(view.plain.dtype),
        torch.stack([*map(_quantiles, parts)]).to(view.plain.dtype),
        torch.stack([total, signal], 1).sqrt().to(view.plain.dtype),
        parameter_errors(law, surface, regions)
        if law
        else _dependence(
            view,
            gaps,
            held_out._replace(values=scores),
            uncertainty,
            signal_share,
        ),
        horizon,
        (law, powers) if law and powers else None,
        atoms=atoms and Atoms(atoms.mode, *(x.to(view.plain.dtype) for x in atoms[1:])),
        is_pooled=view.unit is not None,
        is_chance=view.likelihood.has_trials,
    )


def _law_powers(scored: HeldOut, regions: int, is_table: bool) -> tuple[float, ...]:
    """Return, for each region, the power to which the law's deviations are raised.

    It is below 1 in a gap that other series help to fill, since the walk uses only its own series.
    """
    if is_table:
        return (1.0,) * regions
    return 1.0, *(_growth(scored.where(scored.kinds == n), 1.0, 0.0) for n in range(1, regions))


def _growths(scored: HeldOut, gaps: Gaps) -> tuple[float, ...]:
    """Return, for each region, the power of the depth with which the errors grow.

    Short runs count as scattered cells. Their depths lie between those of lone cells and long runs,
    so the first region pools all three.
    """
    is_run = [True, *(gap.sliced_mode < 0 and not gap.ends for gap in gaps.shapes)]
    pooled = scored.where(scored.kinds.new_tensor(is_run).bool()[scored.kinds])
    return _growth(pooled, 0.0, 0.0), *(
        _growth(scored.where(scored.kinds == kind), *(_END_GROWTH if gap.ends else (0.0, 0.0)))
        for kind, gap in enumerate(gaps.shapes, 1)
    )


def _growth(scored: HeldOut, prior: float, least: float) -> float:
    """Return the slope of log |residual| on log depth. The values of `scored` are residuals."""
    logs = scored.depths.log().to(scored.values.dtype)
    logs = logs - logs.mean()
    # The added 1 keeps the slope at its expectation where all depths are alike.
    slope = (logs @ scored.values.abs().clamp(min=1e-30).log() + prior) / (logs @ logs + 1)
    trials = len(scored.boxes.unique())
    shrunk = (trials * float(slope) + _PRIOR_BOXES * prior) / (trials + _PRIOR_BOXES)
    return min(1.0, max(least, shrunk))


class _Factors:
    """Fits factors that bring the mean absolute score to 1 for every key."""

    def __init__(self, held_out: HeldOut, residuals: Tensor) -> None:
        _, boxes, counts = held_out.boxes.unique(return_inverse=True, return_counts=True)
        self._groups = boxes % _GROUPS
        self._absolute_residuals = residuals.abs()
        # The residuals within a box are correlated, so each of its cells gets less weight.
        weights = held_out.weights / held_out.weights.mean()
        self._weights = weights * counts[boxes].to(weights.dtype).rsqrt()

    def levels(self, sizes: Tensor, keys: Tensor, count: int) -> Tensor:
        """Return each key's log mean score, unshrunk. A key with no cell gets the largest."""
        sums, weights = self._tables(
            self._absolute_residuals / sizes, self._weights, keys, count
        ).sum(1)
        means = (sums / weights).nan_to_num(0.0)
        return means.where(weights > 0, means.max()).clamp(min=torch.finfo().tiny).log()

    def trend(self, sizes: Tensor, x: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        """The relative slope of the absolute scores on x, at least 0, and the mean of x."""
        scores = (self._absolute_residuals / sizes).clamp_(max=_LARGEST_SCORE)
        weights = self._weights * counted
        mean = (weights @ x / weights.sum()).nan_to_num()
        weighted_x = weights * (x - mean)
        slope = weighted_x @ scores / (weighted_x @ (x - mean) + _SLOPE_PRECISION)
        return (slope / scores.mean()).nan_to_num().clamp(min=0), mean

    def fit(
        self, sizes: Tensor, keys: Tensor, count: int, counted: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The factor of each key, and that of each cell as found without its own group."""
        scores = (self._absolute_residuals / sizes).clamp_(max=_LARGEST_SCORE)
        sums, weights = self._tables(scores, self._weights * counted, keys, count)
        priors = scores.new_tensor(_PRIOR_CELLS)[:, None, None]
        others = (sums.sum(0) - sums + priors) / (weights.sum(0) - weights + priors)
        best = (sums / others + weights * others.log()).sum((1, 2)).argmin()[None]
        prior = priors[best][0, 0]
        return (sums.sum(0) + prior) / (weights.sum(0) + prior), others[best, self._groups, keys]

    def _tables(self, scores: Tensor, weights: Tensor, keys: Tensor, count: int) -> Tensor:
        """(2, groups, keys) weighted sums of the scores, and of 1."""
        tables = scores.new_zeros(2, _GROUPS * count)
        rows = torch.stack([scores * weights, weights])
        return tables.index_add_(1, self._groups * count + keys, rows).view(2, _GROUPS, count)


def _bins(centres: Tensor) -> tuple[Tensor, Tensor]:
    """The middles of equally full bins, and the bin of each cell."""
    count = max(2, min(_MOST_KNOTS, len(centres) // _CELLS_PER_KNOT))
    marks = torch.arange(1, 2 * count, device=centres.device) * len(centres) // (2 * count)
    marks = centres.sort().values[marks]
    return marks[::2].contiguous(), torch.searchsorted(
        marks[1::2].contiguous(), centres.contiguous()
    )


def _quantiles(scores: Tensor) -> Tensor:
    """Conformal quantiles. Beyond the most extreme score they grow as a normal tail would."""
    count = len(scores)
    like = {"dtype": scores.dtype, "device": scores.device}
    deviates = torch.linspace(-WIDEST, WIDEST, STEPS, **like)  # type: ignore[call-overload]
    probabilities = ((deviates.abs() / math.sqrt(2)).erf() + 1) / 2
    ranks = (probabilities * (count + 1)).ceil().clamp(max=count).long()
    reach = NormalDist().inv_cdf(max(count / (count + 1), 0.7))
    found = scores.sort().values[torch.where(deviates > 0, ranks - 1, count - ranks)]
    return found * (deviates.abs() / reach).clamp(min=1)


def _signal_variances(
    compared: HeldOut, surface: Surface, scale: str, totals: Tensor, train_share: float
) -> Tensor:
    """Estimate the signal's error variance from how far the final fit lies from the folds' fits.

    `compared` has the folds' estimates as its values, and the sizes as its weights. `totals` are
    the variances of each region's scores.
    """
    moves = (on_scale(surface.at(compared.cells), scale) - compared.values) / compared.weights
    squares = moves.clamp_(-_LARGEST_SCORE, _LARGEST_SCORE).square_()
    sums = squares.new_zeros(2, len(totals))
    sums.index_add_(1, compared.kinds, torch.stack([squares, torch.ones_like(squares)]))
    means = (sums[0] / sums[1]).where(sums[1] > 0, squares.mean())
    # Leaving out the share s of the cells adds s / (1 - s) times the variance v of the whole fit.
    # A held-out cell also draws the last fit to itself, which adds v^2 over its whole variance.
    half = max(1 - train_share, 1e-9) / train_share / 2
    own_pull = (means[:1] / totals[:1]).nan_to_num(0.0, 0.0)
    everywhere = _WITH_BIAS * means[:1] / (half + (half**2 + own_pull).sqrt())
    return torch.cat([everywhere, everywhere + means[1:]])


def _to_log_odds(compared: HeldOut, surface: Surface) -> Tensor:
    """Return the factor from a variance of scores to that of a chance's log odds."""
    chances = torch.stack([surface.at(compared.cells).to(compared.values), compared.values])
    in_odds = chances.logit(_SUREST).diff(dim=0)
    in_scores = (chances.diff(dim=0) / compared.weights).clamp_(-_LARGEST_SCORE, _LARGEST_SCORE)
    return (in_odds.square().sum() / in_scores.square().sum()).nan_to_num(1.0)


def _leverages(counts: Sequence[Tensor], uncertainty: Uncertainty | None) -> list[Tensor]:
    """Return a leverage per index, scaled so that an observed cell's add up to 1 on average."""
    parts = [1 / (count + _UNKNOWN_CELLS) for count in counts]
    if uncertainty:
        parts = [part * own for part, own in zip(parts, uncertainty.leverages, strict=True)]
    mean = sum(part @ count / count.sum() for part, count in zip(parts, counts, strict=True))
    return [part / mean for part in parts]


def _dependence(
    view: View, gaps: Gaps, scored: HeldOut, uncertainty: Uncertainty | None, signal_share: float
) -> Dependence:
    """Return the posterior's error correlations, scaled to match the totals of held-out boxes.

    `scored` has the scores as its values.
    """
    ones = [torch.ones_like(each, dtype=view.plain.dtype) for each in view.noise.scales]
    separate = [(), *([a for a, n in enumerate(gap.lengths) if n == 1] for gap in gaps.shapes)]
    found = Dependence.within_gaps(ones, separate, ())
    if uncertainty:
        fitted, missing = (
            tuple(x.to(view.plain.dtype) for x in each)
            for each in (uncertainty.fitted, uncertainty.missing)
        )
        found = replace(found, fitted=fitted, missing=missing)
    every = [torch.arange(len(each), device=each.device) for each in ones]
    shares = [min(signal_share, 1.0)]
    draw = normal_source(ones[0], "totals")
    for region in range(1, len(separate)):
        part = scored.where(scored.kinds == region)
        distinct, boxes = part.boxes.unique(return_inverse=True)

        def cross_products(x: Tensor, boxes: Tensor = boxes, count: int = len(distinct)) -> Tensor:
            """Sum the products of all pairs of different cells in the same box."""
            return x.new_zeros(count).index_add_(0, boxes, x).square().sum() - x.square().sum()

        probabilities = (invert(part.values.argsort(stable=True)) + 0.5) / len(boxes)
        seen = cross_products(normal_deviates(probabilities))
        fields = (found.field(region, every, draw).predict(part.cells) for _ in range(_FIELD_DRAWS))
        expected = torch.stack([*map(cross_products, fields)]).mean()
        shares.append(float((seen / expected).nan_to_num().clamp(0, 1)))
    return replace(found, shares=tuple(shares))
