"""Where the indices of an ordered mode stand."""

import contextlib
import re
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float
from torchsmooth._inputs.dates import readings
from torchsmooth._inputs.modes import Array, Labels

_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?")


def ordered_positions(
    labels: Labels, shape: Sequence[int], modes: Sequence[int], device: torch.device
) -> dict[int, Tensor]:
    """From 0 upwards, with a median step of 1.

    Labels that are numbers or times give their own spacing, if they all run one way.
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


def _as_numbers(labels: Array) -> Array | None:
    if labels.dtype.kind in "mM":
        return (labels - labels[0]).astype(np.float64)
    if labels.dtype.kind in "biuf":
        return labels.astype(np.float64)
    texts = [str(label) for label in labels]
    with contextlib.suppress(ValueError):
        return np.array([text.replace(",", ".") for text in texts], np.float64)
    if all(clocks := [_CLOCK.fullmatch(text) for text in texts]):
        return np.array([clock.groups("0") for clock in clocks if clock], float) @ [3600, 60, 1]
    if len(dates := readings(texts)) == 1:
        return _as_numbers(np.array(dates[0], "datetime64[us]"))
    with contextlib.suppress(ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy converts times with a zone to UTC, and says so
        return _as_numbers(np.array(texts, "datetime64[us]"))
    return None
