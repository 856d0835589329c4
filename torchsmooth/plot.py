"""Plots of data, fits and errors. They need the plot extra.

Each function draws on the given matplotlib axes, or makes new ones, and returns them.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsmooth import theory
from torchsmooth._core.runtime import CPU
from torchsmooth._core.ties import Ties
from torchsmooth._estimators.borda import borda_scores
from torchsmooth._estimators.cross_validation import CrossValidation
from torchsmooth._extras import require
from torchsmooth._inputs.entries import Entries, is_sparse
from torchsmooth._inputs.frames import as_labelled
from torchsmooth._inputs.labelled import labels_of
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Array, Labels
from torchsmooth._inputs.series import as_column, is_series
from torchsmooth._inputs.settings import check_integer, check_mode, check_orders
from torchsmooth._inputs.tensors import Data, is_sliced
from torchsmooth._result.estimate import Estimate
from torchsmooth._result.views import learned_coordinates
from torchsmooth._sources.boundary import as_cells, as_dense, as_source

__all__ = [
    "coordinates",
    "cross_validation",
    "errors",
    "fibre",
    "groups",
    "orders",
    "rates",
    "scores",
    "slices",
    "soft_order",
]

_MOST_TICKS = 40  # More labels would overlap.
_BRIGHTEST = 0.9  # the quantile of the values above zero that gets the last colour
_SHORT_LABEL = 8  # characters; ten longer labels do not fit side by side
_LONGEST_LABEL = 19  # characters, enough for a date and a time
_SAMPLED_FIBRES = 128  # This many suffice to estimate a colour, however large the tensor.
_CHARACTER = (0.019, 0.04)  # a character's width and height, as shares of the plot's
_AS_TEXT = {"parse_math": False, "usetex": False}  # A label such as "$5 to $9" is not a formula.


def slices(
    y: Data,
    fit: Estimate,
    rows: int | str = 0,
    columns: int | str = 1,
    *,
    position: float = 0.5,
    axes: Any = None,
) -> Any:
    """Plot one slice as observed, sorted and denoised, on three axes.

    The slice spans the modes `rows` and `columns`. Every other mode is held at the index at
    `position`, from 0 to 1, in its fitted ordering.
    """
    first, second = _distinct(fit, rows=rows, columns=columns)
    values = labelled.values if (labelled := as_labelled(y)) else y
    if is_sparse(values) or is_sliced(values) or tuple(np.shape(values)) != fit.shape:
        raise ValueError(f"y must be the dense tensor of shape {fit.shape} that fit was made from")
    source = as_dense(values, None, None, None, None)
    if not 0 <= position <= 1:
        raise ValueError(f"position must be from 0 to 1, not {position}")
    orders = [order.cpu().numpy() for order in fit.order]
    index = [order[round(position * (len(order) - 1))] for order in orders]
    index[first] = orders[first][:, None]
    index[second] = orders[second]
    cells = np.stack(np.broadcast_arrays(*index), -1)
    denoised = fit.predict(cells.reshape(-1, len(index))).cpu().numpy().reshape(cells.shape[:2])
    ordered = source.at(cells.reshape(-1, len(index))).cpu().numpy().reshape(cells.shape[:2])
    observed = ordered[orders[first].argsort()][:, orders[second].argsort()]

    axes = _axes(axes, 3, (3.6, 3.9))
    low = np.nanmin(denoised)
    high = np.nanmax(denoised)
    limits = {"vmin": low - (high - low) / 4, "vmax": high + (high - low) / 4}
    images = {"observed": observed, "observed, sorted": ordered, "denoised, sorted": denoised}
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        drawn = ax.imshow(image, aspect="auto", interpolation="nearest", **limits)
        ax.set_title(title)
        for axis, mode in ((ax.yaxis, first), (ax.xaxis, second)):
            shown = slice(None) if image is observed else orders[mode]
            _ticks(axis, fit.modes[mode], fit.labels[mode][shown], most=10)
        ax.tick_params("x", labelrotation=90)
    held = [(a, i) for a, i in enumerate(index) if a not in (first, second)]
    if held:
        where = ", ".join(f"{fit.modes[a]} {_text(fit.labels[a][i])}" for a, i in held)
        axes[0].figure.suptitle(f"The slice at {where}", **_AS_TEXT)
    axes[0].figure.colorbar(drawn, ax=list(axes), shrink=0.85, extend="both")
    return axes


def fibre(
    y: Data, fit: Estimate, at: Sequence[Any] = (None,), level: float = 0.9, *, ax: Any = None
) -> Any:
    """Plot one fibre's observations, its estimate and its prediction interval.

    `at` has a position or a text label for every mode, and None for the mode to run along, as in
    `(3, None, "May")`. It can be left out for a single series.
    """
    free = [mode for mode, index in enumerate(at) if index is None]
    if len(at) != len(fit.shape) or len(free) != 1:
        raise ValueError(f"at must hold {len(fit.shape)} indices, exactly one of them None")
    at = [
        fit._labels.find(mode, fit.shape[mode], [index])[0] if isinstance(index, str) else index
        for mode, index in enumerate(at)
    ]
    steps = np.arange(fit.shape[free[0]])
    cells = np.stack(np.broadcast_arrays(*(steps if i is None else i for i in at)), 1)
    low, high = (end.cpu().numpy() for end in fit.interval(level, cells))
    ax = _axes(ax, size=(7.0, 3.2))
    is_single = is_series(y)
    values = as_cells(as_column(y)[0] if is_single else y, None, None)[0]
    values = values[:, 0] if is_single else values
    if values.shape != fit.shape:
        raise ValueError(f"y must be the tensor of shape {fit.shape} that fit was made from")
    ax.fill_between(steps, low, high, alpha=0.25, linewidth=0, label=f"{level:.0%} interval")
    ax.plot(steps, fit.predict(cells).cpu().numpy(), label="estimate")
    ax.plot(steps, values.cpu().numpy()[tuple(cells.T)], "k.", markersize=4, label="observed")
    held = (f"{fit.modes[a]} {_text(fit.labels[a][i])}" for a, i in enumerate(at) if i is not None)
    ax.set_title(", ".join(held), **_AS_TEXT)
    _ticks(ax.xaxis, fit.modes[free[0]], fit.labels[free[0]], most=10)
    if max(len(text.get_text()) for text in ax.get_xticklabels()) > _SHORT_LABEL:
        for text in ax.get_xticklabels():
            text.set(rotation=30, horizontalalignment="right")
    ax.legend(fontsize="small")
    return ax


def orders(y: Data, order: Sequence[Any], *, axes: Any = None) -> Any:
    """Plot the first two modes as given and as permuted by `order`, on two axes.

    Any other modes are averaged.
    """
    image, labels, shape = _averaged_beyond_two_modes(y)
    rows, columns = (each.numpy() for each in check_orders(order, "order", shape, Ties(), ())[:2])
    axes = _axes(axes, 2, (4.2, 4.2))
    names = labels.of_all(shape)
    # Among many zeros, a few high values would leave all others dark.
    is_sparse_image = np.nanmin(image) == np.nanmedian(image) == 0 < np.nanmax(image)
    top = np.quantile(image[image > 0], _BRIGHTEST) if is_sparse_image else None
    views = {"as given": (np.sort(rows), np.sort(columns)), "sorted": (rows, columns)}
    for ax, (title, (down, across)) in zip(axes, views.items(), strict=True):
        drawn = ax.imshow(image[down][:, across], aspect="auto", interpolation="nearest", vmax=top)
        ax.set_title(title)
        _ticks(ax.yaxis, labels.names[0], names[0][down], most=30)
        _ticks(ax.xaxis, labels.names[1], names[1][across], most=24)
        ax.tick_params("x", labelrotation=90)
    axes[0].figure.colorbar(drawn, ax=list(axes), shrink=0.85)
    return axes


def _averaged_beyond_two_modes(y: Data) -> tuple[Array, Labels, tuple[int, ...]]:
    labelled = as_labelled(y)
    listed = labelled.values if labelled else y
    if not (isinstance(listed, Entries) and listed.absent == "zero"):
        values, labels = as_cells(y, None, None)
        image = values.reshape(*values.shape[:2], -1).nanmean(2).cpu().numpy()
        return image, labels, tuple(values.shape)
    shape = listed.shape
    what = f"a picture of {shape[0]:,} x {shape[1]:,} cells"
    check_memory(64 * shape[0] * shape[1], CPU, what, "draw a part of the indices")
    image = np.zeros(shape[:2])
    np.add.at(image, tuple(listed.indices.cpu().numpy().T[:2]), listed.values.nan_to_num().cpu())
    labels = labels_of(labelled) if labelled else Labels.plain(len(shape))
    return image / math.prod(shape[2:]), labels, shape


def scores(y: Data, *, mask: Data = None, ax: Any = None) -> Any:
    """Plot each mode's sorted Borda scores. Where a curve is flat, `borda` cannot sort indices."""
    ax = _axes(ax)
    names = as_source(y).labels.names
    curves = [values.sort().values.cpu().numpy() for values in borda_scores(y, mask=mask)]
    lines = [ax.plot(np.linspace(0, 1, len(curve)), curve, ".-")[0] for curve in curves]
    ax.set(xlabel="position", ylabel="score")
    _legend(ax, lines, names)
    return ax


def cross_validation(table: CrossValidation, *, ax: Any = None) -> Any:
    """Plot the held-out error of every setting that was tried, by degree and number of blocks."""
    if not isinstance(table, CrossValidation):
        raise TypeError(f"table must be what cross_validate returns, not {type(table).__name__}")
    ax = _axes(ax)
    rows = table.rows[::-1]  # The best setting is drawn last.
    totals = [math.prod(n if isinstance(n, int) else len(n) for n in row.blocks) for row in rows]
    values = [row.error for row in rows]
    degrees = [row.degree for row in rows]
    drawn = ax.scatter(totals, degrees, 110, values, marker="s", vmax=np.quantile(values, 0.75))
    ax.scatter(totals[-1], degrees[-1], 130, "white", marker="*", edgecolors="black")
    ax.set(xscale="log", xlabel="blocks in all", ylabel="degree", yticks=sorted(set(degrees)))
    ax.figure.colorbar(drawn, ax=ax, label="held-out MSE", extend="max")
    return ax


def soft_order(fit: Estimate, mode: int | str = 0, *, ax: Any = None) -> Any:
    """Plot the weight of each index at each position, with indices in the fitted ordering."""
    axis = check_mode(mode, "mode", fit.modes)
    if fit.soft_order is None or (plan := fit.soft_order[axis]) is None:
        raise ValueError("fit has no soft order for this mode; use lse(..., soft=True)")
    ax = _axes(ax)
    order = fit.order[axis]
    drawn = ax.imshow(plan[order].cpu().numpy(), cmap="Blues", vmin=0, interpolation="nearest")
    ax.set_xlabel("position")
    _ticks(ax.yaxis, fit.modes[axis], fit.labels[axis][order.cpu().numpy()])
    ax.figure.colorbar(drawn, ax=ax, label="weight")
    return ax


def coordinates(fit: Estimate, mode: int | str = 0, *, ax: Any = None) -> Any:
    """Plot a mode's indices at their first two learned coordinates, coloured by mean estimate."""
    axis = check_mode(mode, "mode", fit.modes)
    points = learned_coordinates(fit)[axis].cpu().numpy()
    across, up = np.pad(points, ((0, 0), (0, 1)))[:, :2].T
    rng = np.random.default_rng(0)
    cells = np.tile(
        rng.integers(fit.shape, size=(_SAMPLED_FIBRES, len(fit.shape))), (len(up), 1, 1)
    )
    cells[..., axis] = np.arange(len(up))[:, None]
    means = (
        fit.predict(cells.reshape(-1, len(fit.shape))).view(len(up), -1).nanmean(1).cpu().numpy()
    )
    ax = _axes(ax, size=(5.6, 4.4))
    drawn = ax.scatter(across, up, min(24, 5000 / len(up)), means, linewidths=0)
    for index in _uncrowded(across, up, max(len(_text(x)) for x in fit.labels[axis])):
        place = {
            "xytext": (3, 3),
            "in_layout": False,
            "textcoords": "offset points",
            "fontsize": "x-small",
        }
        ax.annotate(_text(fit.labels[axis][index]), (across[index], up[index]), **place, **_AS_TEXT)
    ax.set(xlabel="coordinate 1", ylabel="coordinate 2")
    ax.set_title(fit.modes[axis], **_AS_TEXT)
    ax.figure.colorbar(drawn, ax=ax, label="mean estimate")
    return ax


def groups(
    fit: Estimate, mode: int | str, rows: int | str, columns: int | str, *, axes: Any = None
) -> Any:
    """Plot, for each group of `mode`, a heat map of the mean estimate over two other modes."""
    grouped, first, second = _distinct(fit, mode=mode, rows=rows, columns=columns)
    values = np.moveaxis(fit.to_numpy(), (grouped, first, second), (0, 1, 2))
    values = values.reshape(*values.shape[:3], -1).mean(-1)
    members = fit.groups[grouped].cpu().numpy()
    order = fit.order[first].cpu().numpy()
    maps = np.stack([values[members == group].mean(0)[order] for group in np.unique(members)])
    axes = _axes(axes, len(maps), (3.2, 5.5))
    for group, (ax, image) in enumerate(zip(axes, maps, strict=True)):
        drawn = ax.imshow(image, aspect="auto", origin="lower", vmin=maps.min(), vmax=maps.max())
        ax.set_title(f"{fit.modes[grouped]}, group {group}", **_AS_TEXT)
        _ticks(ax.xaxis, fit.modes[second], fit.labels[second], most=12)
        ax.set_yticks([])
    _ticks(axes[0].yaxis, fit.modes[first], fit.labels[first][order])
    axes[0].figure.colorbar(drawn, ax=list(axes), label="mean estimate")
    return axes


def errors(
    x: Sequence[Any],
    mean: Sequence[float],
    standard_error: Sequence[float] | None = None,
    *,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot mean squared errors with error bars, on a log scale. Call it once per curve."""
    ax = _axes(ax)
    categories = any(isinstance(value, str) for value in x)
    style = {"marker": "o", "markersize": 3, "capsize": 2, "linestyle": "" if categories else "-"}
    ax.errorbar([*map(str, x)] if categories else x, mean, standard_error, label=label, **style)
    ax.set(yscale="log", ylabel="mean squared error")
    if all(isinstance(value, int) for value in x) and ax.get_xscale() == "linear":
        ax.locator_params("x", integer=True)
    for text in ax.get_xticklabels() if categories else ():
        text.set(**_AS_TEXT)
    if label is not None:
        _legend(ax, *ax.get_legend_handles_labels())
    return ax


def rates(orders: Sequence[int] = (2, 3, 4), *, ax: Any = None) -> Any:
    """Plot the exponent of the minimax rate against smoothness, as in the paper's Figure 1.

    There is one curve for each number of modes in `orders`.
    """
    ax = _axes(ax)
    critical = [theory.critical_smoothness(check_integer(m, "orders", 2)) for m in orders]
    smoothness = np.linspace(0, 1.25 * max(critical), 300)
    for order, knee in zip(orders, critical, strict=True):
        exponent = np.minimum(2 * order * smoothness / (order + 2 * smoothness), order - 1)
        line = ax.plot(smoothness, exponent, label=f"order {order}")[0]
        ax.plot(knee, order - 1, "o", color=line.get_color())
    ax.set(xlabel="smoothness", ylabel=r"$-\log_d$ MSE")
    ax.legend()
    return ax


def _axes(given: Any, count: int | None = None, size: tuple[float, float] = (4.8, 3.6)) -> Any:
    """Return one axes, or an array of `count` axes. They are created if none are given."""
    if given is None:
        width = size[0] * count + 0.8 if count else size[0]
        pyplot = require("matplotlib.pyplot", "plot")
        given = pyplot.subplots(1, count or 1, figsize=(width, size[1]), layout="constrained")[1]
    if np.size(given) != (count or 1):
        raise ValueError(f"this picture needs {count or 1} axes, and got {np.size(given)}")
    return np.ravel(given) if count else np.ravel(given)[0]


def _distinct(fit: Estimate, **modes: int | str) -> list[int]:
    numbers = [check_mode(mode, name, fit.modes) for name, mode in modes.items()]
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"{', '.join(modes)} must be different modes")
    return numbers


def _uncrowded(across: Array, up: Array, characters: int) -> list[int]:
    """Return the points to label, the outermost first, skipping labels that would overlap."""
    places = np.stack([x / (np.ptp(x) or 1) for x in (across, up)], 1)
    places /= (_CHARACTER[0] * (characters + 2), _CHARACTER[1])
    named: list[int] = []
    for index in np.argsort(-np.hypot(across, up)):
        if len(named) < _MOST_TICKS and (abs(places[named] - places[index]).max(1) > 1).all():
            named.append(index)
    return named


def _text(label: Any) -> str:
    text = str(np.datetime_as_string(label, "auto") if isinstance(label, np.datetime64) else label)
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 3]}..."


def _ticks(axis: Any, name: str, labels: Array, most: int = _MOST_TICKS) -> None:
    shown = range(0, len(labels), math.ceil(len(labels) / most))
    axis.set_ticks(shown, [_text(labels[n]) for n in shown], fontsize="x-small", **_AS_TEXT)
    axis.set_label_text(name, **_AS_TEXT)


def _legend(ax: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    legend = ax.legend(handles, ["label"] * len(handles), fontsize="small")
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **_AS_TEXT)
