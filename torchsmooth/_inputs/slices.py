"""Match new slices with the tensor that they extend."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsmooth._inputs.modes import Labels


def matched(
    values: Tensor, own: Labels, labels: Labels, shape: Sequence[int], mode: int, absent: str
) -> tuple[Tensor, Labels]:
    """Return the new cells with their modes and labels arranged as in the fit, and the labels.

    The cells of a label that the new slices lack are missing or zero, as `absent` says. Unlabelled
    modes are matched by position.
    """
    wanted = ", ".join("n" if a == mode else str(size) for a, size in enumerate(shape))
    complaint = (
        f"y_new has shape {tuple(values.shape)}, but n new slices of {labels.names[mode]} have "
        f"shape ({wanted}); give that shape, with n = 1 for one slice and NaN for unknown cells"
    )
    if values.ndim != len(shape):
        raise ValueError(complaint)
    axes = own.axes_of(labels.names)
    values = values.permute(axes)
    given = [own.values[axis] for axis in axes]
    for a, (size, names) in enumerate(zip(shape, given, strict=True)):
        if a == mode:
            continue
        if names is None or labels.values[a] is None:
            if values.shape[a] != size:
                raise ValueError(complaint)
            continue
        places = labels.find(a, size, names)
        if len(set(places)) < len(places):
            raise ValueError(f"y_new repeats a label of {labels.names[a]!r}; combine the repeats")
        lacking = 0 if absent == "zero" else math.nan
        full = values.new_full((*values.shape[:a], size, *values.shape[a + 1 :]), lacking)
        values = full.index_copy_(a, torch.tensor(places, device=values.device), values)
    kept = [given[a] if a == mode else old for a, old in enumerate(labels.values)]
    return values, replace(labels, values=tuple(kept), doubtful=())
