"""Encode a table's text, keys and dates as extra columns for the models of rows.

A column of few levels becomes indicators. A column of many levels is a random effect: each row
gets the shrunken mean of the other rows that share its key. Where those rows have times, they are
also tried as a series. Tensors are (rows, columns).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsmooth._core.runtime import widest_float
from torchsmooth._core.scores import running_sums
from torchsmooth._families.family import RowGroups
from torchsmooth._families.time.walk import Smoother, Walk

_FEW_LEVELS, _MOST_INDICATORS = 12, 32  # in one column and in all; a row costs their cube
_FAINTEST = 0.05  # deviation of an effect that is scaled up to 1
_MEMORIES, _SIGNAL_RATIOS = (3.0, 15.0, 100.0), (2.0, 20.0, 500.0)  # of the walks that are tried
_APART = 30 * max(_MEMORIES)  # steps between two keys' series, which make them independent


class StandardColumns(NamedTuple):
    """Standardised columns, which are 0 wherever `seen` is 0."""

    values: Tensor
    seen: Tensor

    @classmethod
    def joined(cls, parts: Sequence["StandardColumns"]) -> "StandardColumns":
        return cls(*(torch.cat(each, 1) for each in zip(*parts, strict=True)))


class KeyDesign(NamedTuple):
    """How each of the groups' columns is encoded."""

    indicated: list[int]
    keys: list[int]  # the coarsest first
    is_series: bool = False  # whether the rows of the last key have times
    step_column: int | None = None  # the variable that holds them, unless the groups do

    @classmethod
    def of(cls, groups: RowGroups, table: StandardColumns) -> "KeyDesign":
        by_size = sorted(range(len(groups.sizes)), key=groups.sizes.__getitem__)
        finest = groups.codes[:, by_size[-1]]
        step_column = None if groups.times is not None else _step_column(finest, table)
        is_series = groups.times is not None or step_column is not None
        totals = itertools.accumulate(groups.sizes[n] for n in by_size)
        indicated = [
            number
            for number, total in zip(by_size, totals, strict=True)
            if groups.sizes[number] <= _FEW_LEVELS and total <= _MOST_INDICATORS
        ]
        indicated = indicated[: len(by_size) - 1] if is_series else indicated
        return cls(indicated, by_size[len(indicated) :], is_series, step_column)


class Encoding(NamedTuple):
    indicators: StandardColumns
    effects: StandardColumns  # of the keys on each variable, each row left out of its own
    sizes: Tensor  # by which the effects were divided
    lookup: Tensor  # (2, all levels, columns of both): a new row's values and their `seen`


def encoded(design: KeyDesign, groups: RowGroups, table: StandardColumns) -> Encoding:
    width = len(table.values.T)
    count = sum(groups.sizes[number] for number in design.indicated)
    lookup = table.values.new_zeros(2, sum(groups.sizes), count + width)
    by_column = lookup.split(list(groups.sizes), 1)
    parts = [StandardColumns(table.values[:, :0], table.seen[:, :0])]
    first = 0
    for number in design.indicated:
        size = groups.sizes[number]
        codes = groups.codes[:, number]
        is_known = (codes >= 0).to(table.values)[:, None]
        shares = (one_hot(codes.clamp(min=0), size) * is_known).sum(0) / is_known.sum().clamp(min=1)
        levels = (torch.eye(size).to(shares) - shares) / (shares * (1 - shares) + 1e-3).sqrt()
        parts.append(StandardColumns(levels[codes] * is_known, is_known.expand(-1, size)))
        by_column[number][0, :, first : first + size] = levels
        by_column[number][1, :, first : first + size] = 1
        first += size
    effects, tables = _effects(design._replace(keys=design.keys or design.indicated), groups, table)
    sizes = (effects.values.square().sum(0) / effects.seen.sum(0).clamp(min=1)).sqrt()
    sizes = sizes.clamp(min=_FAINTEST)
    # The indicators carry the same information, so the effects serve only as a separate candidate.
    if not design.keys:
        effects.seen.zero_()
    for number, means in zip(design.keys, tables, strict=False):
        by_column[number][..., count:] = torch.stack([means.values / sizes, means.seen])
    scaled = effects._replace(values=effects.values / sizes)
    return Encoding(StandardColumns.joined(parts), scaled, sizes, lookup)


def _effects(
    design: KeyDesign, groups: RowGroups, table: StandardColumns
) -> tuple[StandardColumns, list[StandardColumns]]:
    """Return each row's total effect and each key's table.

    Each key is fitted to the residuals of the coarser ones.
    """
    times = groups.times
    if design.step_column is not None:
        times = table.values[:, design.step_column]
        times = times.masked_fill(table.seen[:, design.step_column] == 0, torch.nan)
    total = torch.zeros_like(table.values)
    seen = torch.zeros_like(table.seen)
    tables = []
    if design.is_series and times is not None:
        distinct, steps = times.nan_to_num(0.0).unique(return_inverse=True)
        total = _group_means(steps.masked_fill(times.isnan(), -1), len(distinct), table)[0].values
    for number in design.keys:
        codes = groups.codes[:, number]
        rest = table._replace(values=table.values - total)
        own, levels = _group_means(codes, groups.sizes[number], rest)
        if design.is_series and times is not None and number == design.keys[-1]:
            own = own._replace(values=_along_series(codes, times, rest, own.values))
        total = total + own.values
        seen = seen.maximum(own.seen)
        tables.append(levels)
    if design.step_column is not None:  # Its effect was computed from its own value.
        seen[:, design.step_column] = 0
    return StandardColumns(total * seen, seen), tables


def _group_means(
    codes: Tensor, size: int, table: StandardColumns
) -> tuple[StandardColumns, StandardColumns]:
    """Shrunken means of each row's group without that row, and of each group.

    The two variances come from a one-way analysis of variance (Henderson, 1953).
    """
    is_known = (codes >= 0)[:, None]
    weights = table.seen * is_known
    codes = codes.clamp(min=0)
    weighted = table.values * weights
    counts = weights.new_zeros(size, weights.shape[1]).index_add_(0, codes, weights)
    sums = torch.zeros_like(counts).index_add_(0, codes, weighted)
    cells = counts.sum(0).clamp(min=1)
    groups = counts.sign().sum(0)
    between = (sums.square() / counts.clamp(min=1e-6)).sum(0)
    squares = (weighted * table.values).sum(0)
    # One more cell of the total variance keeps the noise positive where few rows share a key.
    noise = ((squares - between).clamp(min=0) + squares / cells) / (cells - groups + 1).clamp(min=1)
    typical = (cells - counts.square().sum(0) / cells).clamp(min=1)
    ratios = noise / ((between - groups * noise) / typical).clamp(min=1e-6) + 1e-6
    others = (counts[codes] - weights) * is_known
    is_seen = (others > 1e-3).to(others)
    left_out = (sums[codes] - weighted) / (others + ratios) * is_seen
    return StandardColumns(left_out, is_seen), StandardColumns(
        sums / (counts + ratios), counts.sign()
    )


def _step_column(codes: Tensor, table: StandardColumns) -> int | None:
    """The variable with the fewest values that orders each key's rows, as a visit's number does.

    It never repeats within a key. It either repeats between keys, or rises from row to row.
    """
    found = []
    for column, (values, seen) in enumerate(zip(table.values.T, table.seen.T, strict=True)):
        rows = ((seen > 0) & (codes >= 0)).nonzero()[:, 0]
        rows = rows[codes[rows].argsort(stable=True)]
        distinct, steps = values[rows].unique(return_inverse=True)
        is_within = codes[rows].diff() == 0
        is_once = len((codes[rows] * len(distinct) + steps).unique()) == len(rows)
        is_rising = bool((steps.diff()[is_within] > 0).all())
        if is_once and is_within.any() and (is_rising or 3 * len(distinct) <= len(rows)):
            found.append((len(distinct), column))
    return min(found)[1] if found else None


def _along_series(codes: Tensor, times: Tensor, table: StandardColumns, levels: Tensor) -> Tensor:
    """Return for each column the `levels`, or a walk if that has a lower leave-one-out error."""
    rows = ((codes >= 0) & times.isfinite()).nonzero()[:, 0]
    rows = rows[times[rows].argsort(stable=True)]
    rows = rows[codes[rows].argsort(stable=True)]
    wide = widest_float(times.device)
    steps = times[rows].to(wide).diff()
    is_within = codes[rows].diff() == 0
    if not (is_within & (steps > 0)).any():
        return levels
    steps = (steps / steps[is_within & (steps > 0)].median()).clamp(min=1e-2)
    positions = pad(running_sums(steps.where(is_within, _APART)), (1, 0))
    values, seen, best = (x[rows] for x in (*table, levels))
    least = ((values - best).square() * seen).sum(0)
    for memory, ratio in itertools.product(_MEMORIES, _SIGNAL_RATIOS):
        walk = Walk(*values.new_tensor([[memory], [memory / 2 / ratio]]))
        smoother = Smoother(walk, seen, positions)
        leverages = smoother.leverages()
        left_out = (smoother.mean(values) - leverages * values) / (1 - leverages)
        errors = ((values - left_out).square() * seen).sum(0)
        best = left_out.where(errors < least, best)
        least = errors.fmin(least)
    return levels.index_put((rows,), best)
