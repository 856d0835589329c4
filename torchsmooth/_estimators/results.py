"""Package a fit as an `Estimate`, and warn if the data do not determine it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsmooth._core.contraction import unfold
from torchsmooth._core.runtime import has_values
from torchsmooth._core.surface import Surface
from torchsmooth._core.terms import Term, symmetrised
from torchsmooth._core.ties import NO_TIES, Ties
from torchsmooth._inputs.series import series_labels
from torchsmooth._paper.borda import borda_orders
from torchsmooth._paper.polynomials import BlockSpace
from torchsmooth._paper.regression import Regression, block_groups
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.source import Source
from torchsmooth._warnings import UnderdeterminedWarning, warn


def smooth_estimate(
    method: str,
    source: Source,
    orders: Sequence[Tensor],
    fit: Regression,
    tuned: bool = False,
    ordered: Sequence[int] = (),
    ties: Ties = NO_TIES,
) -> Estimate:
    """Package a regression, with one warning for everything that the data do not determine.

    Settings that were `tuned` have been validated on held-out cells, and cause no warning.
    """
    space = fit.space
    noise = math.nan
    if has_values(fit.residual):
        figures = [fit.residual, space.active.sum(), fit.undetermined.sum(), _empty_slices(source)]
        squares, residual, parameters, undetermined, empty = torch.stack(
            [source.totals.squares, *figures]
        ).tolist()
        _warn([] if tuned else _faults_of_setting(space, int(undetermined)), int(empty))
        # A residual that is computed from sums and is this small is lost to cancellation.
        lost = residual < 1e3 * torch.finfo(source.dtype).eps * squares
        if lost and (exact := source.exact_residual([fit.standard_term()])) is not None:
            residual = exact
        if source.count > parameters:
            noise = source.unit.scale * math.sqrt(residual / (source.count - parameters))
    return Estimate(
        method=method,
        shape=source.shape,
        order=tuple(orders),
        groups=block_groups(space, orders),
        blocks=tuple(map(len, space.sizes)),
        degree=space.degree,
        noise=noise,
        observed=source.count / math.prod(source.shape),
        dtype=source.dtype,
        _surface=tied_surface(fit.term(source), ties),
        _ordered=tuple(ordered),
        _labels=source.labels,
    )


def tied_surface(term: Term, ties: Ties) -> Surface:
    """Average the term over a cell's images. With all modes tied, it stays as the paper has it."""
    if not ties or ties.is_whole(len(term.factors)):
        return Surface.of([term])
    return replace(Surface.of(symmetrised([term], ties, ties.total / 2)), ties=ties)


def unordered_estimate(
    method: str, source: Source, terms: Sequence[Term], noise: float, converged: bool = True
) -> Estimate:
    """Package a standardised fit that has no blocks: Borda's orderings, and one group per mode."""
    orders = borda_orders(source.totals, NO_TIES, (), source.dtype)
    return Estimate(
        method=method,
        shape=source.shape,
        order=tuple(orders),
        groups=tuple(torch.zeros_like(order) for order in orders),
        blocks=None,
        degree=None,
        noise=source.unit.scale * noise,
        observed=source.count / math.prod(source.shape),
        dtype=source.dtype,
        converged=converged,
        _surface=Surface.of(source.in_own_unit(terms)),
        _labels=source.labels,
    )


def series_estimate(column: Estimate) -> Estimate:
    """Convert the estimate of a one-column matrix to that of a series."""
    return replace(
        column,
        shape=column.shape[:1],
        order=column.order[:1],
        groups=column.groups[:1],
        blocks=column.blocks and column.blocks[:1],
        outliers=None if column.outliers is None else column.outliers[:, :1],
        coordinates=column.coordinates and column.coordinates[:1],
        _labels=series_labels(column._labels),
    )


def warn_of_empty_slices(
    source: Source, placed: Sequence[int] = (), domain: Tensor | None = None
) -> None:
    """Warn of empty slices, except in the `placed` modes, which have positions or covariates."""
    empty = int(_empty_slices(source, placed))
    for mode, size in enumerate(() if domain is None else domain.shape):
        if domain is not None and mode not in placed:
            empty -= size - int(unfold(domain, mode).any(1).sum())
    _warn([], empty)


def _empty_slices(source: Source, interpolated: Sequence[int] = ()) -> Tensor:
    counts = source.totals.counts
    return torch.stack(
        [(n == 0).sum() * (0 if a in interpolated else 1) for a, n in enumerate(counts)]
    ).sum()


def _faults_of_setting(space: BlockSpace, undetermined: int) -> list[str]:
    causes = []
    if thin := [mode for mode, sizes in enumerate(space.sizes) if min(sizes) <= space.degree]:
        causes.append(
            f"blocks of mode {', '.join(map(str, thin))} are too thin for degree {space.degree} "
            f"(fewer than {space.degree + 1} indices), so their higher terms were left out"
        )
    if undetermined:
        causes.append(
            f"{undetermined} of {len(space.volumes)} blocks have too few observed cells to "
            "determine their polynomial, so they were shrunk towards their mean"
        )
    return causes


def _warn(causes: list[str], empty_slices: int) -> None:
    remedies = ["use fewer blocks or a lower degree"] if causes else []
    if empty_slices:
        causes.append(f"{empty_slices} slices have no observed cell, so their values are a guess")
        remedies.append("drop or observe the empty slices")
    if causes:
        warn(f"{'; '.join(causes)}. Remedy: {', and '.join(remedies)}.", UnderdeterminedWarning)
