"""Values for the slices in which no cell was observed.

A term is linear in each factor, so a mix of its slices is the same mix of the factor's rows.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchsmooth._core.basis import dense
from torchsmooth._core.terms import Term


def with_slices_filled(
    terms: Sequence[Term], counts: Sequence[Tensor], positions: Mapping[int, Tensor]
) -> list[Term]:
    """Along an ordered mode, a line between the nearest slices; otherwise the others' mean."""
    terms = list(terms)
    for mode, count in enumerate(counts):
        if (count > 0).all():
            continue
        for number, term in enumerate(terms):
            rows = dense(term.factors[mode])
            guess = (
                _interpolated(rows, count > 0, positions[mode])
                if mode in positions
                else _typical(rows, count)
            )
            factors = list(term.factors)
            factors[mode] = torch.where(count[:, None] > 0, rows, guess)
            terms[number] = dataclasses.replace(term, factors=tuple(factors))  # type: ignore[arg-type]
    return terms


def _typical(rows: Tensor, count: Tensor) -> Tensor:
    """Slices with few cells are poorly known, and count for less."""
    trust = count.minimum(count[count > 0].median()).to(rows.dtype)
    return trust @ rows / trust.sum()


def _interpolated(rows: Tensor, known: Tensor, positions: Tensor) -> Tensor:
    """Past either end, the last known row is repeated."""
    anchors = known.nonzero()[:, 0]
    later = known.cumsum(0)
    left, right = anchors[(later - 1).clamp(min=0)], anchors[later.clamp(max=len(anchors) - 1)]
    share = (positions - positions[left]) / (positions[right] - positions[left])
    return rows[left].lerp(rows[right], share.where(right > left, 0).to(rows.dtype)[:, None])
