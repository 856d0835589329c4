"""Decide which gaps are filled, and with what, for every kind of object and file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsmooth._core.rules import Rules
from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._core.spread import off_scale
from torchsmooth._inputs.modes import Array
from torchsmooth._inputs.tables.categories import Categories
from torchsmooth._inputs.times.timeline import timeline
from torchsmooth._result.filling.classifier import embedded, likeliest
from torchsmooth._result.fit import Fit

Locate = Callable[[Sequence[Array]], Array]  # maps cells of y to the fit's (n, modes) indices


class Request(NamedTuple):
    """The options of `Estimate.fill`."""

    mark: bool = False
    max_gap: int | None = None
    categories: bool = False
    checks_rows: bool = False  # whether y may be another table than the fitted one


class Patch(NamedTuple):
    """New numbers or categories for some rows of one column."""

    column: int
    rows: Array
    values: Array

    def marks(self, length: int) -> Array:
        return np.isin(np.arange(length), self.rows)


def gap_values(fit: Fit, given: Array, locate: Locate, max_gap: int | None) -> Array:
    """Return the estimate for each NaN of `given` in turn, or NaN if it is not to be filled.

    A cell is not filled outside the domain, where `locate` gives -1, or in a run of gaps longer
    than `max_gap`.
    """
    cells = locate(np.isnan(given).nonzero())
    estimates = fit.predict(cells.clip(0)).cpu().numpy()
    estimates[(cells < 0).any(1)] = np.nan
    if fit._rules is None and max_gap is None:
        return estimates
    is_observed = ~np.isnan(given)
    observed = locate(is_observed.nonzero())
    if fit._rules:
        table = fit.to_numpy().astype(np.float64)
        table[tuple(observed.T)] = given[is_observed]
        is_free = np.ones(fit.shape, bool)
        is_free[tuple(observed.T)] = False
        _keep_rules(fit._rules, table, is_free, _limits(fit))
        estimates = np.where(np.isnan(estimates), np.nan, table[tuple(cells.T)])
    if max_gap is not None:
        estimates[_run_lengths(fit, cells.clip(0), observed) > max_gap] = np.nan
    return estimates


def _run_lengths(fit: Fit, gaps: Array, observed: Array) -> Array:
    """Return the length of the run of gaps that each gap lies in.

    Runs are counted along the longest ordered mode, or else along times or the first mode. Where a
    table's rows are a series for each key, they are counted within those.
    """
    shape = fit.shape
    if (places := fit._places) is not None:
        shape = (places.max() + 1, shape[1])
        gaps, observed = (np.c_[places[x[:, 0]], x[:, 1]] for x in (gaps, observed))
        between = np.argwhere(
            np.broadcast_to(~np.isin(np.arange(shape[0]), places)[:, None], shape)
        )
        observed = np.r_[observed, between]
    timed = [mode for mode, labels in enumerate(fit._labels.values) if timeline(labels)]
    mode = max(fit._ordered or timed or [0], key=fit.shape.__getitem__)
    order = [*(a for a in range(len(fit.shape)) if a != mode), mode]
    sizes = [shape[a] for a in order]
    keys, known = (np.ravel_multi_index(tuple(x.T[order]), sizes) for x in (gaps, observed))
    known = np.r_[-1, np.sort(known), np.iinfo(np.int64).max]
    following = known.searchsorted(keys)
    start = keys - gaps[:, mode]
    ends = np.minimum(known[following], start + sizes[-1])
    return np.asarray(ends - np.maximum(known[following - 1] + 1, start))


def _limits(fit: Fit) -> Array:
    """Return the (2, *shape) lowest and highest value that each cell can have."""
    limits = np.multiply.outer([-np.inf, np.inf], np.ones(fit.shape))
    if censored := fit._surface.censored:
        ends = off_scale(torch.stack([censored.law.lows, censored.law.highs]), censored.scale)
        limits.reshape(2, -1)[:, censored.keys.cpu().numpy()] = ends.cpu().numpy()
    return limits


def _keep_rules(rules: Rules, table: Array, is_free: Array, limits: Array) -> None:
    """Change the free cells in place, as little as possible, to meet the linear constraints."""
    moved = np.moveaxis(table, rules.mode, -1)
    is_free = np.moveaxis(is_free, rules.mode, -1)
    chosen = is_free.any(-1) & np.isfinite(moved).all(-1)
    rows = moved[chosen]
    free = is_free[chosen]
    coefficients = np.array(rules.coefficients)
    variances = np.square(rules.scales)
    slack = np.diag(np.add(rules.variances, 1e-12 * np.square(coefficients) @ variances))
    lows, highs = (np.moveaxis(end, rules.mode, -1)[chosen] for end in limits)
    lows = np.maximum(lows, [-np.inf if floor is None else floor for floor in rules.floors])

    def project() -> None:
        gains = coefficients * (free * variances)[:, None]
        residuals = rules.offsets - rows @ coefficients.T
        duals = np.linalg.solve(gains @ coefficients.T + slack, residuals[..., None])
        rows[:] += (gains * duals).sum(1)
        is_beyond = free & ((rows < lows) | (rows > highs))
        rows[is_beyond] = rows.clip(lows, highs)[is_beyond]
        free[is_beyond] = False

    project()
    # Each variable is rounded in turn, so that the later ones can make up for it.
    for column in np.flatnonzero(coefficients.any(0)):
        project()
        if (decimals := rules.decimals[column]) is not None:
            rounded = rows[:, column].round(decimals) + 0.0
            rows[:, column] = np.where(free[:, column], rounded, rows[:, column])
            free[:, column] = False
    moved[chosen] = rows


def table_patches(
    fit: Fit,
    given: Array,
    columns: Sequence[int],
    codes: Sequence[int],
    locate: Locate,
    texts: Mapping[int, Categories],
    request: Request,
) -> Iterator[Patch]:
    """Yield a patch for each column that has a gap to fill.

    `given` holds the numbers of the `columns`. The columns in `codes` get no estimates.
    """
    table = given.astype(np.float64)
    table[np.isnan(given)] = gap_values(fit, given, locate, request.max_gap)
    for column, old, new in zip(columns, given.T, table.T, strict=True):
        rows = (np.isnan(old) & ~np.isnan(new)).nonzero()[0]
        if len(rows) and column not in codes:
            yield Patch(column, rows, _like_observed(new[rows], old[~np.isnan(old)]))
    measured = table[:, [column not in codes for column in columns]]
    for column, categories in texts.items():
        if categories.is_fillable:
            others = [x for n, x in texts.items() if n != column and x.repeats]
            levels = _likeliest_codes(fit, measured, others, categories)
            yield Patch(column, (categories.codes < 0).nonzero()[0], categories.levels[levels])


@plain_arithmetic()
def _likeliest_codes(
    fit: Fit, numbers: Array, others: Sequence[Categories], target: Categories
) -> Array:
    def on_device(array: Array) -> torch.Tensor:
        return torch.from_numpy(array).to(fit.device)

    known = np.ma.masked_invalid(numbers)
    standard = ((known - known.mean(0)) / known.std(0)).filled(0).astype(np.float32)
    columns = [*on_device(standard).split(1, 1)]
    columns += [embedded(on_device(each.codes), len(each.levels)) for each in others]
    return likeliest(columns, on_device(target.codes), len(target.levels)).cpu().numpy()


def _like_observed(values: Array, observed: Array) -> Array:
    """Round the values if all observed ones are whole numbers.

    They are then also kept non-negative if the observed ones are, and within 0 and 1 if those are
    binary.
    """
    if not len(observed) or (observed % 1).any():
        return values
    low = 0 if observed.min() >= 0 else -np.inf
    high = 1 if low == 0 and observed.max() == 1 else np.inf
    return values.round().clip(low, high) + 0.0  # Adding 0 turns -0 into 0.


def as_kind(values: Array, dtype: np.dtype[Any]) -> Array:
    """Return the nearest values that the type can hold."""
    if dtype.kind == "b":
        return values >= 0.5
    if dtype.kind in "iu":
        values = values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def mark_name(column: object, taken: Any) -> str:
    """Return an unused name for the column that marks which cells of `column` were filled."""
    name = f"{column}_filled"
    while name in taken:
        name += "_"
    return name
