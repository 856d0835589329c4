"""Denoise and complete tensors whose indices come in an unknown order.

The names in `__all__` are the public API. Modules whose names begin with `_` are private.
"""

from torchsmooth import nn, theory
from torchsmooth._estimate import Estimate
from torchsmooth._estimators.borda import borda, borda_scores
from torchsmooth._estimators.cross_validation import CrossValidation, cross_validate
from torchsmooth._estimators.denoise import denoise
from torchsmooth._estimators.low_rank import low_rank
from torchsmooth._estimators.lse import lse
from torchsmooth._experiments.simulation import Simulation, simulate
from torchsmooth._sinkhorn import sinkhorn
from torchsmooth._version import __version__
from torchsmooth._warnings import ConvergenceWarning, UnderdeterminedWarning

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "Estimate",
    "Simulation",
    "UnderdeterminedWarning",
    "__version__",
    "borda",
    "borda_scores",
    "cross_validate",
    "denoise",
    "low_rank",
    "lse",
    "nn",
    "simulate",
    "sinkhorn",
    "theory",
]
