"""A job, which fits one method to one tensor at each of the method's settings."""

import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsmooth import datasets
from torchsmooth._core.caching import cached_property
from torchsmooth._core.hashing import derive_seed
from torchsmooth._core.runtime import widest_float
from torchsmooth._experiments.methods import find_method
from torchsmooth._experiments.models import (
    import_function,
    is_importable,
)
from torchsmooth._experiments.simulation import simulate, simulate_slabs
from torchsmooth._experiments.specs import Case, Table
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.grid import fold_labels

_IN_MEMORY_CELLS = 1 << 26  # half a gigabyte in float64; larger tensors are drawn in slabs


@dataclass(frozen=True)
class Job:
    data: Case
    source: str  # a hash of the source of the user's model and estimator, if there are any
    base_seed: int
    repetition: int
    method: str
    label: str
    grid: list[Table]
    dtype: str = "float64"

    @cached_property
    def _data_text(self) -> str:
        """The case as JSON. Defaults are left out, so a new setting changes no key or seed."""
        return json.dumps(self.data.changed, sort_keys=True)

    @cached_property
    def key(self) -> str:
        """The name of the result, which changes with anything that could change the numbers."""
        parts = [self._data_text, self.source, self.base_seed, self.repetition, self.method]
        if self.dtype != Job.dtype:
            parts.append(self.dtype)
        text = json.dumps([*parts, self.grid], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    @property
    def seed(self) -> int:
        """The seed of the data, which all methods share so that they get the same tensor."""
        return derive_seed(self._data_text, self.base_seed, self.repetition)

    def draw(self, folder: Path, device: torch.device) -> tuple[Any, Any, Any]:
        """Return the observation, the truth (NaN where it is not scored) and the true orderings."""
        data = self.data
        dtype = widest_float(device) if self.dtype == "float64" else torch.float32
        if data.is_real:
            values = torch.tensor(datasets.chicago().log1p().values).to(dtype).to(device)
            split, fold = divmod(self.repetition, data.folds)
            seed = derive_seed(self.base_seed, split)
            held = fold_labels(values.shape, device, data.folds, seed) == fold
            return values.masked_fill(held, math.nan), values.masked_fill(~held, math.nan), None
        model = data.model
        function = import_function(model, folder)[0] if is_importable(model) else model
        options: Table = data.options | {"seed": self.seed, "device": device}
        if math.prod(data.shape) > _IN_MEMORY_CELLS:
            return simulate_slabs(function, data.shape, **options)
        return simulate(function, data.shape, dtype=dtype, **options)

    def estimate(self, y: Any, setting: Table, folder: Path) -> Estimate | Tensor:
        method = find_method(self.method, folder)[0]
        return method.estimate(y, setting, self.data.symmetric, self.seed)
