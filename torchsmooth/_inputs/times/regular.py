"""Sort a tensor's times, and add the steps that are absent."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from torchsmooth._core.runtime import CPU
from torchsmooth._inputs.entries import Entries
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Array
from torchsmooth._inputs.times.dates import zoned_times
from torchsmooth._inputs.times.spacing import Spacing, counted, number_spacing, time_spacing
from torchsmooth._inputs.times.timeline import timeline

# A mode that would grow by more than _MOST_GROWTH times, and beyond _FREE_STEPS, probably has a
# mistyped label.
_MOST_GROWTH = 20
_FREE_STEPS = 10_000


def in_time_order(data: Labelled) -> Labelled:
    """Sort times with UTC offsets, which are misordered as text when the clocks go back."""
    for mode, labels in enumerate(data._labels.values):
        if labels is not None and zoned_times([x for x in labels[:1] if isinstance(x, str)]):
            data = _sorted(data, mode)
    return data


def with_absent_steps(data: Labelled, named: Sequence[int] | None = None) -> Labelled:
    """Add the absent steps to the `named` modes.

    By default these are the modes of times, or else the longest mode of whole numbers.
    """
    values = data._labels.values
    modes = named or [mode for mode, labels in enumerate(values) if timeline(labels)]
    if not modes:
        numbered = [mode for mode, labels in enumerate(values) if number_spacing(labels)]
        modes = sorted(numbered, key=lambda mode: -data.shape[mode])[:1]
    is_even = False
    for mode in modes:
        data = _sorted(data, mode)
        labels = data._labels.values[mode]
        if spacing := time_spacing(labels) if timeline(labels) else number_spacing(labels):
            data = _completed(data, mode, spacing)
            is_even = True
    if not is_even:
        names = " or ".join(repr(data.modes[mode]) for mode in modes or range(len(values)))
        raise ValueError(
            f"regular=True (--regular) needs times or whole numbers that are evenly spaced but for "
            f"absent steps, and none label {names}; round the times to their step, give each "
            "once, or leave out regular, as uneven times can be ordered too"
        )
    return data


def with_empty_rows(data: Labelled) -> Labelled:
    """Restore the empty rows of a table whose row labels are row numbers that skip them."""
    steps = data.labels[0]
    note = f"got {counted(int(steps[-1]) + 1 - len(steps), 'empty row')} as lost steps"
    return _moved(data, 0, steps, np.arange(steps[-1] + 1), note)


def _sorted(data: Labelled, mode: int) -> Labelled:
    """Sort a mode by time, unless its times already increase or decrease throughout."""
    labels = data._labels.values[mode]
    if labels is None or (line := timeline(labels)) is None:
        return data
    instants = line.instants()
    if (np.diff(instants) >= 0).all() or (np.diff(instants) <= 0).all():
        return data
    order = instants.argsort(kind="stable")
    return _moved(data, mode, order.argsort(), labels[order], "was sorted by time")


def _completed(data: Labelled, mode: int, spacing: Spacing) -> Labelled:
    if not spacing.absent:
        return data
    if spacing.size > max(_FREE_STEPS, _MOST_GROWTH * data.shape[mode]):
        widest = int(np.diff(spacing.places).argmax())
        raise ValueError(
            f"in steps of {spacing.step}, {data.modes[mode]!r} would grow from "
            f"{data.shape[mode]:,} to {spacing.size:,} indices, most of all between "
            f"{spacing.labels[widest]} and {spacing.labels[widest + 1]}; correct those labels, "
            "or leave out regular (--regular)"
        )
    note = f"got {counted(spacing.absent, 'absent step')} of {spacing.step}"
    return _moved(data, mode, spacing.places, spacing.all_labels(), note)


def _moved(data: Labelled, mode: int, places: Array, labels: Array, note: str) -> Labelled:
    """Move index i of the mode to `places[i]`. The cells at all other places are absent."""
    shape = (*data.shape[:mode], len(labels), *data.shape[mode + 1 :])
    is_zero = data.absent == "zero"
    weights = data.weights

    def spread(array: Array, filler: float) -> Array:
        full = np.full(shape, filler, np.promote_types(array.dtype, np.float32))
        np.moveaxis(full, mode, 0)[places] = np.moveaxis(array, mode, 0)
        return full

    values: Entries | Array
    if isinstance(data.values, Entries):
        indices = data.values.indices.cpu().numpy().copy()
        indices[:, mode] = places[indices[:, mode]]
        values = Entries(indices, data.values.values, shape, absent=data.values.absent)
    else:
        what = f"a tensor of shape {shape}"
        check_memory(16 * math.prod(shape), CPU, what, "leave out regular (--regular)")
        values = spread(np.asarray(data), 0.0 if is_zero else math.nan)
        weights = None if weights is None else spread(weights, 1.0 if is_zero else 0.0)
    limits = data._limits and (spread(data._limits[0], math.nan), spread(data._limits[1], math.nan))
    kept = tuple(labels if a == mode else old for a, old in enumerate(data._labels.values))
    context = dict(data._context)
    for name, column in context.items() if mode == 0 else ():
        context[name] = column._replace(codes=np.full(len(labels), -1))
        context[name].codes[places] = column.codes
    return dataclasses.replace(
        data,
        _context=context,
        values=values,
        weights=weights,
        _limits=limits,
        _labels=dataclasses.replace(data._labels, values=kept),
        notes=(*data.notes, f"{data.modes[mode]!r} {note}"),
    )
