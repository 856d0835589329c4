"""Denoise and complete tensors whose indices come in an unknown order.

The names in `__all__` are the public API. Modules whose names begin with `_` are private.
"""

from torchsmooth._estimate import Estimate
from torchsmooth._estimators.borda import borda, borda_scores
from torchsmooth._experiments.simulation import Simulation, simulate
from torchsmooth._version import __version__
from torchsmooth._warnings import UnderdeterminedWarning

__all__ = [
    "Estimate",
    "Simulation",
    "UnderdeterminedWarning",
    "__version__",
    "borda",
    "borda_scores",
    "simulate",
]
