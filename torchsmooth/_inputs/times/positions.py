"""The positions of the indices of an ordered mode."""

import contextlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float
from torchsmooth._inputs.modes import Array, Labels
from torchsmooth._inputs.times.dates import clock_change
from torchsmooth._inputs.times.spacing import month_numbers, time_spacing
from torchsmooth._inputs.times.timeline import timeline
from torchsmooth._warnings import warn

_REGULAR_SHARE = (
    # Times are a regular schedule with outages if at least this share of their differences are one
    # step.
    0.5
)


def ordered_positions(
    labels: Labels, shape: Sequence[int], modes: Sequence[int], device: torch.device
) -> dict[int, Tensor]:
    """Return the positions of each mode's indices, from 0 upwards with a median step of 1.

    Labels that are numbers or times give their own spacing, if they are strictly monotonic.
    """
    positions = {}
    for mode in modes:
        numbers = _as_numbers(labels.of(mode, shape[mode]))
        steps = np.ones(shape[mode] - 1) if numbers is None else np.diff(numbers)
        if not (np.isfinite(steps).all() and ((steps > 0).all() or (steps < 0).all())):
            steps = np.ones_like(steps)
        places = np.concatenate([[0.0], np.cumsum(steps / np.median(steps)) if len(steps) else []])
        positions[mode] = torch.from_numpy(places).to(device, widest_float(device))
    return positions


def warn_of_odd_times(labels: Labels, modes: Sequence[int]) -> None:
    """Warn about times that are not sorted, and about evenly spaced times with absent steps."""
    for mode in modes:
        name = labels.names[mode]
        values = labels.values[mode]
        if values is None or len(values) < 2 or (line := timeline(values)) is None:
            continue
        steps = np.sign(
            np.diff(values).astype(float) if values.dtype.kind in "mM" else np.diff(line.instants())
        )
        if (odd := steps != (np.sign(steps.sum()) or 1)).any():
            label = values[odd.argmax() + 1]
            cause = clock_change(label) or "; sort them, and give each once"
            warn(
                f"the times of {name!r} repeat or turn back at {label}, so they are taken as "
                f"evenly spaced in the given order{cause}",
                UserWarning,
            )
        elif (even := time_spacing(values)) and even.absent and even.single_share >= _REGULAR_SHARE:
            warn(
                f"mode {name!r} has steps of {even.step}, but lacks {even.absent:,} of them, from "
                f"{next(even.absent_labels())} on, and they get no estimate; add them with "
                "ts.read(..., regular=True) (--regular)",
                UserWarning,
            )


def _as_numbers(labels: Array) -> Array | None:
    line = timeline(labels)
    if line and len(labels) > 1 and (months := month_numbers(line)) is not None:
        return months.astype(np.float64)  # Counted in months, a year is exactly 12 equal steps.
    if labels.dtype.kind in "mM":
        return (labels - labels[0]).astype(np.float64)
    if line:
        return line.instants().astype(np.float64)
    if labels.dtype.kind in "biuf":
        return labels.astype(np.float64)
    with contextlib.suppress(ValueError):
        return np.array([str(label).replace(",", ".") for label in labels], np.float64)
    return None
