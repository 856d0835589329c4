"""Denoise and complete tensors whose indices come in an unknown order.

The names in `__all__` are the public API. Modules whose names begin with `_` are private.
"""

from torchsmooth import _old_names, baselines, datasets, nn, plot, theory
from torchsmooth._estimators.borda import borda, borda_scores
from torchsmooth._estimators.cross_validation import CrossValidation, cross_validate
from torchsmooth._estimators.denoise import denoise
from torchsmooth._estimators.low_rank import low_rank
from torchsmooth._estimators.lse import lse
from torchsmooth._estimators.seriate import seriate
from torchsmooth._experiments.simulation import Simulation, simulate, simulate_slabs
from torchsmooth._graphon.estimator import graphon
from torchsmooth._graphon.function import Graphon
from torchsmooth._inputs.entries import Entries
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._io.read import read
from torchsmooth._load import load
from torchsmooth._result.estimate import Estimate
from torchsmooth._sinkhorn import sinkhorn
from torchsmooth._version import __version__
from torchsmooth._warnings import ConvergenceWarning, UnderdeterminedWarning

_old_names.register()

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "Entries",
    "Estimate",
    "Graphon",
    "Labelled",
    "Simulation",
    "UnderdeterminedWarning",
    "__version__",
    "baselines",
    "borda",
    "borda_scores",
    "cross_validate",
    "datasets",
    "denoise",
    "graphon",
    "load",
    "low_rank",
    "lse",
    "nn",
    "plot",
    "read",
    "seriate",
    "simulate",
    "simulate_slabs",
    "sinkhorn",
    "theory",
]
