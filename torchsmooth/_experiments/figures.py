"""Draw the figures that a sweep's config asks for."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsmooth import plot, theory
from torchsmooth._core.runtime import CPU
from torchsmooth._experiments import reports
from torchsmooth._experiments.config import Config
from torchsmooth._experiments.running import values_of
from torchsmooth._experiments.specs import Figure, Table
from torchsmooth._extras import require
from torchsmooth._io.atomic import replacing
from torchsmooth._warnings import UnderdeterminedWarning


def new_figure(rows: int, columns: int, size: tuple[float, float], margin: float = 0.0) -> Any:
    """Return a grid of axes that needs no display and leaves pyplot's state alone."""
    figsize = (size[0] * columns + margin, size[1] * rows)
    figure = require("matplotlib.figure", "plot").Figure(figsize, layout="constrained")
    return figure.subplots(rows, columns, squeeze=False)


def save_figure(axes: Any, path: Path) -> None:
    with replacing(path) as temporary:
        np.ravel(axes)[0].figure.savefig(temporary, dpi=110, format=path.suffix[1:] or "png")


def draw(figure: Figure, config: Config, summary: Sequence[Table], path: Path) -> None:
    rows = [row for row in summary if row["error"] is not None]
    if figure.kind == "rates":
        save_figure(plot.rates(ax=new_figure(1, 1, (4.8, 3.6))), path)
    elif figure.kind == "slices":
        _slices(config, reports.best(rows), path)
    else:
        _curves(figure, [row for row in rows if row.get(figure.x) is not None], path)


def _curves(figure: Figure, rows: Sequence[Table], path: Path) -> None:
    """Draw curves in which each point is the best over the settings that are not shown."""
    x = figure.x
    curve = figure.curves
    down = figure.rows
    across = figure.columns
    rows = reports.best(rows, (x, curve, down, across))
    if not rows:
        return
    lines, strips, stacks = (
        list(dict.fromkeys(r.get(key) for r in rows)) for key in (curve, down, across)
    )
    axes = new_figure(len(strips), len(stacks), (3.6, 3.0))
    handles = {}
    theories = {}
    colours = require("matplotlib", "plot").colormaps["tab10"].colors
    for panel in reports.grouped(rows, lambda row: (row.get(down), row.get(across))):
        ax = axes[strips.index(panel[0].get(down)), stacks.index(panel[0].get(across))]
        curves = reports.grouped(panel, lambda row: row.get(curve))
        for points in curves:
            if not any(isinstance(point[x], str) for point in points):
                points.sort(key=lambda point: point[x])
            name = points[0].get(curve)
            ax.set_prop_cycle(color=[colours[lines.index(name) % len(colours)]])
            bars = [point["standard_error"] or 0.0 for point in points]
            places = [p[x] for p in points]
            heights = [p.get(figure.y, np.nan) for p in points]
            plot.errors(places, heights, bars if figure.y == "error" else None, ax=ax)
            if figure.y != "error":
                ax.set(yscale="linear", ylim=(0, 1.03), ylabel="share of the clique found")
            handles[str(name) if curve == "label" else f"{curve} {name}"] = ax.containers[-1]
        if figure.smoothness is not None:
            label = f"minimax rate at\nsmoothness {figure.smoothness:g}, scaled"
            # The rate depends only on the number of modes, so one line follows the lowest curve.
            curves.sort(key=lambda points: -points[-1]["error"])
            for points in {points[0]["order"]: points for points in curves}.values():
                theories[label] = _rate_line(ax, points, figure.smoothness)
        title = ", ".join(f"{key} {panel[0].get(key)}" for key in (down, across) if key)
        ax.set_title(title, fontsize="medium", parse_math=False)
        ax.set_xlabel(x)
    _add_legend(axes[0, 0].figure, handles | theories)
    save_figure(axes, path)


def _add_legend(figure: Any, handles: Mapping[str, Any]) -> None:
    """Widen the figure by its legend, so that long labels take no room from the axes."""
    legend = figure.legend(handles.values(), [" "] * len(handles), loc="outside right")
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set(text=label, parse_math=False)
    figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)


def _rate_line(ax: Any, points: Sequence[Table], smoothness: float) -> Any:
    """Draw the theoretical rate, scaled to pass through the last point."""
    sizes = [point["size"] for point in points]
    rates = np.array([theory.rate(size, points[0]["order"], smoothness) for size in sizes])
    ax.set_xscale("log")
    ax.set_xticks(sizes, [str(size) for size in sizes], fontsize="small")
    ax.set_xticks([], minor=True)
    heights = rates * points[-1]["error"] / rates[-1]
    if len(sizes) > 1:
        slope = np.polyfit(np.log(sizes), np.log(rates), 1)[0]
        ax.annotate(f" slope {slope:.2f}", (sizes[0], heights[0]), fontsize="x-small")
    return ax.plot(sizes, heights, "k--", linewidth=0.8)[0]


def _slices(config: Config, best: Sequence[Table], path: Path) -> None:
    """Draw a slice of the first repetition, in its true ordering, at each method's best setting."""
    winners = [
        {"job": job, "setting": setting, "error": row["error"]}
        for job in config.jobs
        if job.repetition == 0 and not job.data.is_real and job.method != "numerical_rank"
        for setting in job.grid
        for row in best
        if reports.describe(job, setting).items() <= row.items()
    ]
    if not (cases := reports.grouped(winners, lambda winner: winner["job"].data)):
        return
    axes = new_figure(len(cases), 2 + max(map(len, cases)), (2.0, 2.2))
    for strip, case in zip(axes, cases, strict=True):
        first = case[0]["job"]
        y, signal, order = first.draw(config.folder, CPU)
        y = y[:]
        signal = signal[:]
        cells = (order[0][:, None], order[1], *(o[len(o) // 2] for o in order[2:]))
        images = {"observed": y[cells], f"model {first.data.model}": signal[cells]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnderdeterminedWarning)
            for job, setting, error in (winner.values() for winner in case):
                fit = job.estimate(y, setting, config.folder)
                images[f"{job.label}\n({error:.2g})"] = values_of(fit)[cells]
        for ax, (title, image) in zip(strip, images.items(), strict=False):
            ax.imshow(
                image.numpy(), vmin=signal[cells].min(), vmax=signal[cells].max(), aspect="auto"
            )
            ax.set_title(title, fontsize="small", parse_math=False)
        for ax in strip:
            ax.set_axis_off()
    save_figure(axes, path)
