"""An estimate as rows and tables, for its own summary and for the command."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchsmooth._core.runtime import CPU
from torchsmooth._extras import require
from torchsmooth._inputs.frames import as_pandas
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Array
from torchsmooth._inputs.settings import is_sequence
from torchsmooth._inputs.times.spacing import spans_of
from torchsmooth._report import report_rows
from torchsmooth._result.fit import Fit


def summary_rows(fit: Fit) -> list[tuple[str, str]]:
    repeats = fit._report.repeats if fit._report else 0.0
    among = " of the cells with no repeated index" if repeats else ""
    rows = [
        ("method", fit.method),
        ("shape", " x ".join(map(str, fit.shape))),
        ("observed", f"{100 * fit.observed / (1 - repeats):.4g}%{among}"),
    ]
    if unused := [name for name in fit._labels.carried if name not in fit._levels]:
        rows.append(("not fitted", ", ".join(unused)))
    if fit._levels:
        rows.append(("groups", f"by {', '.join(fit._levels)}"))
    if fit._report and fit._report.text_gaps:
        remedy = "fill(y, categories=True) or --categories fills them"
        rows.append(("text gaps", f"in {', '.join(fit._report.text_gaps)}; {remedy}"))
    if fit._rules:
        rows.append(("rules", f"{len(fit._rules.offsets)} exact and linear, which fill keeps"))
    if fit.blocks is not None:
        rows += _group_rows(fit, fit.blocks)
    rows.append(("noise", f"{fit.noise:.4g}"))
    if fit.likelihood:
        rows.append(("likelihood", fit.likelihood))
    if fit.outliers is not None and (count := len(fit.outliers)):
        first = fit._labels.describe(fit.outliers[0].tolist())
        cells = "1 cell was" if count == 1 else f"{count:,} cells were"
        rows.append(("outliers", f"{cells} left out of the fit and its error, from {first} on"))
    if fit._surface.bounds and fit._surface.bounds != (None, None):
        pairs = zip(("at least", "at most"), fit._surface.bounds, strict=True)
        rows.append(("bounds", ", ".join(f"{w} {end:g}" for w, end in pairs if end is not None)))
    for number, (mode, lengths) in enumerate(fit.periods.items()):
        spans = dict.fromkeys(spans_of(lengths, fit._labels.values[mode]))
        rows.append(("" if number else "cycles", f"{', '.join(spans)} along {fit.modes[mode]}"))
    if fit._report:
        rows += report_rows(
            fit.candidates, fit._report, fit.expected_error, fit._surface.domain is not None
        )
    if not fit.converged:
        rows.append(("converged", "no"))
    return rows


def _group_rows(fit: Fit, counts: Sequence[int]) -> list[tuple[str, str]]:
    """Tell the modes that were clustered from those that are cut into a polynomial's blocks."""
    clustered = fit._report.clustered if fit._report else ()
    if clustered:
        return [("clusters", ", ".join(f"{counts[a]} of {fit.modes[a]}" for a in clustered))]
    origin = " (of the best block-wise fit)" if fit.candidates else ""
    return [("blocks", ", ".join(map(str, counts))), ("degree", f"{fit.degree}{origin}")]


def learned_coordinates(fit: Fit) -> tuple[Tensor, ...]:
    if fit.coordinates is None:
        raise ValueError(
            "this fit has no learned coordinates; ts.denoise gives them, for a tensor whose "
            "observed cells are not all equal"
        )
    return fit.coordinates


def order_rows(fit: Fit) -> Iterator[tuple[Any, ...]]:
    """Yield a header, then every index of every mode in the fitted ordering."""
    yield "mode", "position", "label", "group"
    for mode, labels, order, groups in zip(
        fit.modes, fit.labels, fit.order, fit.groups, strict=True
    ):
        pairs = zip(order.tolist(), groups[order].tolist(), strict=True)
        for position, (index, group) in enumerate(pairs):
            yield mode, position, labels[index], group


def long_frame(fit: Fit) -> Any:
    pandas = require("pandas", "tables")
    cells = math.prod(fit.shape)
    remedy = "use predict_labels for the cells that you need"
    check_memory(16 * cells * (len(fit.shape) + 1), CPU, f"a table of {cells:,} rows", remedy)
    indices = np.indices(fit.shape).reshape(len(fit.shape), -1)
    columns = zip(fit.modes, fit.labels, indices, strict=True)
    frame = {mode: labels[index] for mode, labels, index in columns}
    return pandas.DataFrame(frame | {fit._labels.value_name(): fit.to_numpy().ravel()})


def coordinates_frame(fit: Fit, mode: int) -> Any:
    pandas = require("pandas", "tables")
    points = learned_coordinates(fit)[mode].cpu().numpy()
    columns = [f"coordinate_{n + 1}" for n in range(points.shape[1])]
    return pandas.DataFrame(points, pandas.Index(fit.labels[mode], name=fit.modes[mode]), columns)


def labelled_cells(fit: Fit, cells: Any, strict: bool = True) -> Array:
    """Return the (n, modes) indices of rows of labels, or of a table with a column per mode."""
    cells = cells.tolist() if isinstance(cells, Tensor) else as_pandas(cells)
    if len(fit.shape) == 1 and not hasattr(cells, "keys"):
        cells = [cell if is_sequence(cell) else [cell] for cell in cells]
    if hasattr(cells, "keys"):
        if missing := [mode for mode in fit.modes if mode not in cells]:
            raise ValueError(f"cells has no column {missing[0]!r}; give {list(fit.modes)}")
        columns = [cells[mode] for mode in fit.modes]
    elif all(is_sequence(row) and len(row) == len(fit.shape) for row in cells):
        columns = [[row[mode] for row in cells] for mode in range(len(fit.shape))]
    else:
        raise ValueError(f"cells must list rows of labels for {list(fit.modes)}, one per cell")
    found = [fit._labels.find(a, fit.shape[a], column, strict) for a, column in enumerate(columns)]
    return np.array(found, np.int64).T
