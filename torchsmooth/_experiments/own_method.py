"""The user's own estimator in a sweep, named "module:function"."""

import contextlib
import inspect
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.cores import callers_threads
from torchsmooth._experiments.specs import Case, Table
from torchsmooth._inputs.tensors import as_tensor
from torchsmooth._inputs.ties import Symmetric
from torchsmooth._result.estimate import Estimate


class OwnMethod(NamedTuple):
    name: str
    function: Callable[..., Any]

    def check(self, setting: Table, data: Case) -> None:
        try:
            json.dumps(setting)  # the result's key is a hash of this JSON
            with contextlib.suppress(ValueError):  # built-in functions have no signature
                inspect.signature(self.function).bind(None, **setting)
        except TypeError as error:
            raise TypeError(
                f"the estimator {self.name!r} cannot be called with y and the settings "
                f"{[*setting]} ({error}); give it numbers, text or lists that it takes"
            ) from None

    def estimate(self, y: Any, setting: Table, symmetric: Symmetric, seed: int) -> Tensor:
        """Call the function on a copy of y, with autograd enabled so that it can train."""
        cells = y[:].clone()
        try:
            with callers_threads(), torch.enable_grad(), torch.random.fork_rng([]):
                torch.default_generator.manual_seed(seed)
                result = self.function(cells, **setting)
        except (Exception, SystemExit) as error:
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            raise ValueError(f"the estimator {self.name!r} raised {cause}") from error
        return self._checked(result, tuple(y.shape)).to(y.device)

    def _checked(self, result: Any, shape: tuple[int, ...]) -> Tensor:
        remedy = f"return an array, a tensor or an Estimate of y's shape, {shape}"
        returned = f"the estimator {self.name!r} returned"
        if isinstance(result, Estimate):
            result = result.to_tensor()
        if not hasattr(result, "shape"):
            raise TypeError(f"{returned} a {type(result).__name__}; {remedy}")
        if tuple(result.shape) != shape:
            raise ValueError(f"{returned} the shape {tuple(result.shape)}; {remedy}")
        estimate = as_tensor(result, f"what {returned}").detach()
        if not estimate.isfinite().all():
            raise ValueError(f"{returned} NaN or infinity; give every cell a value, the gaps too")
        return estimate
