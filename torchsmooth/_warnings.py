"""The library's warnings."""

import inspect
import os
import warnings

import torch

_LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (__file__, torch.__file__))


class UnderdeterminedWarning(UserWarning):
    """The observed cells do not determine some part of the estimate."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""


def warn_unless_converged(converged: bool, method: str, remedy: str) -> None:
    if not converged:
        warn(f"{method} ran out of steps before it converged; {remedy}", ConvergenceWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the caller's own code."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None:
        file = frame.f_code.co_filename
        if not (file.startswith(_LIBRARIES) or file.endswith("contextlib.py")):
            break
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
