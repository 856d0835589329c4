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
from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.runtime import CPU
from torchsmooth._core.terms import Term, predict

_LONGEST_CURVED = 2  # missing slices in a row; across more, the slopes at the ends say little
_TRIAL_FIBRES = 64  # of the fit, on which the worth of a curve over a line is tried


def with_slices_filled(
    terms: Sequence[Term], counts: Sequence[Tensor], positions: Mapping[int, Tensor]
) -> list[Term]:
    """Along an ordered mode, a curve through the nearest slices; otherwise the others' mean."""
    terms = list(terms)
    for mode, count in enumerate(counts):
        if (known := count > 0).all():
            continue
        fill = (
            _interpolation(terms, mode, known, positions[mode])
            if mode in positions
            else functools.partial(_typical, count=count)
        )
        for number, term in enumerate(terms):
            factors: list[Any] = list(term.factors)
            rows = dense(factors[mode])
            factors[mode] = torch.where(known[:, None], rows, fill(rows))
            terms[number] = dataclasses.replace(term, factors=tuple(factors))
    return terms


def _typical(rows: Tensor, count: Tensor) -> Tensor:
    """Slices with few cells are poorly known, and count for less."""
    trust = count.minimum(count[count > 0].median()).to(rows.dtype)
    return trust @ rows / trust.sum()


def _interpolation(
    terms: Sequence[Term], mode: int, known: Tensor, positions: Tensor
) -> Callable[[Tensor], Tensor]:
    """A line, bent towards the cubic by as much as that helps to predict the known slices."""
    anchors, earlier = known.nonzero()[:, 0], known.cumsum(0) - known.long()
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

    fibres, tried = _some_fibres(terms, mode), (curves & known)[:, None]
    gains, misses = mixed(bend, fibres) * tried, fibres - mixed(line, fibres)
    worth = ((gains * misses).sum() / gains.square().sum()).nan_to_num(0.0).clamp(0, 1)
    return functools.partial(mixed, line + worth * bend)


def _some_fibres(terms: Sequence[Term], mode: int) -> Tensor:
    """(d, fibres) values along the mode."""
    shape, device = [f.shape[0] for f in terms[0].factors], dense(terms[0].factors[0][:1]).device
    draw = functools.partial(torch.randint, generator=seeded_generator("fibres"), device=CPU)
    cells = torch.stack([draw(size, (_TRIAL_FIBRES,)) for size in shape], 1).to(device)
    cells = cells.repeat(shape[mode], 1, 1)
    cells[..., mode] = torch.arange(shape[mode], device=device)[:, None]
    return predict(terms, cells.flatten(0, 1)).view(shape[mode], -1)
