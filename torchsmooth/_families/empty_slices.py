"""Values for the slices in which no cell was observed.

A term is linear in each factor, so a mix of its slices is the same mix of the factor's rows.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.basis import dense
from torchsmooth._core.contraction import expand, unfold
from torchsmooth._core.terms import Term, Tucker, identity_factor, total
from torchsmooth._core.tiles import spread_fibres
from torchsmooth._families.kriging import regression

_LONGEST_CURVED = 2  # missing slices in a row; across more, the slopes at the ends say little
_TRIAL_FIBRES = 128  # On this many fibres of the fit, cubic interpolation is compared with linear.


def with_slices_filled(
    terms: Sequence[Term],
    counts: Sequence[Tensor],
    positions: Mapping[int, Tensor],
    covariates: Mapping[int, Tensor],
) -> list[Term]:
    """Fill empty slices by interpolation along an ordered mode, else by covariates or a mean."""
    terms = list(terms)
    for mode, count in enumerate(counts):
        if (known := count > 0).all():
            continue
        fill: Callable[[Tensor], Tensor] = functools.partial(_typical, count=count)
        if mode in positions:
            fill = _interpolation(terms, mode, known, positions[mode])
        elif mode in covariates:
            fill = _kriging(terms, mode, known, covariates[mode]) or fill
        terms = [_filled(term, mode, known, fill) for term in terms]
    return terms


def _filled(term: Term, mode: int, known: Tensor, fill: Callable[[Tensor], Tensor]) -> Term:
    def filled(rows: Tensor) -> Tensor:
        return torch.where(known[:, None], rows, fill(rows))

    factors: list[Any] = list(term.factors)
    factor = factors[mode]
    if isinstance(term, Tucker) and term.core.numel() // factor.shape[1] < factor.shape[1]:
        # The factor is wider than the rest of the core, as an identity is, so it joins the core.
        whole = [
            f if a == mode else identity_factor(f.shape[1], term.core)
            for a, f in enumerate(factors)
        ]
        core = expand(term.core, whole).movedim(mode, 0)
        core = filled(core.flatten(1)).view(core.shape).movedim(0, mode).contiguous()
        factors[mode] = identity_factor(len(known), core)
        return Tucker(core, tuple(factors))
    factors[mode] = filled(dense(factor))
    return dataclasses.replace(term, factors=tuple(factors))


def _typical(rows: Tensor, count: Tensor) -> Tensor:
    """Return the mean row. Slices with few cells are poorly known, and get less weight."""
    weights = count.minimum(count[count > 0].median()).to(rows.dtype)
    return weights @ rows / weights.sum()


def _some_fibres(terms: Sequence[Term], mode: int) -> Tensor:
    some = spread_fibres([factor.shape[0] for factor in terms[0].factors], mode, _TRIAL_FIBRES)
    return unfold(total(terms, some), mode)


def _kriging(
    terms: Sequence[Term], mode: int, known: Tensor, covariates: Tensor
) -> Callable[[Tensor], Tensor] | None:
    predict = regression(covariates[known], _some_fibres(terms, mode)[known], covariates)
    return predict and (lambda rows: predict(rows[known]))


def _interpolation(
    terms: Sequence[Term], mode: int, known: Tensor, positions: Tensor
) -> Callable[[Tensor], Tensor]:
    """Mix linear and cubic interpolation in the proportion that best predicts the known slices."""
    anchors = known.nonzero()[:, 0]
    earlier = known.cumsum(0) - known.long()
    # The two known slices on either side of each slice. Past an end, the last one is repeated.
    places = torch.stack([earlier - 2, earlier - 1, earlier + known, earlier + known + 1], 1)
    nearest = anchors[places.clamp(0, len(anchors) - 1)]
    offsets = positions[nearest] - positions[:, None]
    share = (offsets[:, 1] / (offsets[:, 1] - offsets[:, 2])).nan_to_num(0.0, 0.0, 0.0)
    line = pad(torch.stack([1 - share, share], 1), (1, 1))
    ratios = offsets[:, None] / (offsets[:, None] - offsets[:, :, None])
    cubic = ratios.where(~torch.eye(4, dtype=torch.bool, device=known.device), 1).prod(2)
    is_short = nearest[:, 2] - nearest[:, 1] <= _LONGEST_CURVED + 1
    curves = (places[:, 0] >= 0) & (places[:, 3] < len(anchors)) & is_short
    bend = (cubic - line).where(curves[:, None], 0)

    def mixed(weights: Tensor, rows: Tensor) -> Tensor:
        return (weights[:, None].to(rows.dtype) @ rows[nearest])[:, 0]

    fibres = _some_fibres(terms, mode)
    tried = (curves & known)[:, None]
    gains = mixed(bend, fibres) * tried
    residuals = fibres - mixed(line, fibres)
    cubic_share = ((gains * residuals).sum() / gains.square().sum()).nan_to_num(0.0).clamp(0, 1)
    return functools.partial(mixed, line + cubic_share * bend)
