"""One job: one tensor, and one method at each of its settings."""

import hashlib
import itertools
import json
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsmooth import datasets
from torchsmooth._core.contraction import unfold
from torchsmooth._core.hashing import derive_seed
from torchsmooth._core.runtime import CPU, plain_arithmetic, widest_float
from torchsmooth._experiments.methods import METHODS
from torchsmooth._experiments.models import PLANTED_CLIQUE, clique_size, import_model, is_importable
from torchsmooth._experiments.numerical_rank import numerical_rank
from torchsmooth._experiments.simulation import simulate, simulate_slabs
from torchsmooth._experiments.specs import Case, Table
from torchsmooth._inputs import settings
from torchsmooth._models.blocks.regression import check_solve
from torchsmooth._models.blocks.scoring import Fold, Scorer, Setting
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.boundary import as_source
from torchsmooth._sources.dense import Dense
from torchsmooth._sources.grid import fold_labels
from torchsmooth._warnings import UnderdeterminedWarning

_IN_MEMORY_CELLS = 1 << 26  # half a gigabyte in float64; larger tensors are drawn in slabs


def _recovered(fit: Estimate, order: Tensor, clique: int | None) -> float:
    """The share of the clique among as many vertices with the highest estimates."""
    size, peaks = clique_size(len(order), clique), unfold(fit.to_tensor(), 0).amax(1)
    found = peaks.argsort(descending=True, stable=True)[:size]
    return float(torch.isin(found, order[len(order) - size :]).sum()) / max(size, 1)


@dataclass(frozen=True)
class Job:
    data: Case
    source: str  # a fingerprint of the user's model, if it is one
    base_seed: int
    repetition: int
    method: str
    label: str
    grid: list[Table]
    dtype: str = "float64"

    @cached_property
    def _data_text(self) -> str:
        """Defaults are left out, so that a setting added later changes no key and no seed."""
        return json.dumps(self.data.changed, sort_keys=True)

    @cached_property
    def key(self) -> str:
        """Names the result: it changes with anything that could change the numbers."""
        parts = [self._data_text, self.source, self.base_seed, self.repetition, self.method]
        parts += [self.dtype] * (self.dtype != Job.dtype)
        return hashlib.sha256(json.dumps([*parts, self.grid], sort_keys=True).encode()).hexdigest()[
            :20
        ]

    @property
    def seed(self) -> int:
        """The same for all methods, so that they meet the same tensor."""
        return derive_seed(self._data_text, self.base_seed, self.repetition)

    def draw(self, folder: Path, device: torch.device) -> tuple[Any, Any, Any]:
        """The observation, the truth (NaN where it is not to be tested), and the true orders."""
        data = self.data
        dtype = widest_float(device) if self.dtype == "float64" else torch.float32
        if data.is_real:
            values = torch.tensor(datasets.chicago().log1p().values).to(dtype).to(device)
            split, fold = divmod(self.repetition, data.folds)
            seed = derive_seed(self.base_seed, split)
            held = fold_labels(values.shape, device, data.folds, seed) == fold
            return values.masked_fill(held, math.nan), values.masked_fill(~held, math.nan), None
        model = data.model
        function = import_model(model, folder)[0] if is_importable(model) else model
        options: Table = data.options | {"seed": self.seed, "device": device}
        if math.prod(data.shape) > _IN_MEMORY_CELLS:
            return simulate_slabs(function, data.shape, **options)
        return simulate(function, data.shape, dtype=dtype, **options)

    @plain_arithmetic()
    def run(self, folder: Path, device: torch.device = CPU) -> list[Table]:
        """One row per setting, in the order of `grid`."""
        y, truth, order = self.draw(folder, device)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnderdeterminedWarning)  # a grid tries poor settings
            explicit = all({"blocks", "degree"} <= set(setting) for setting in self.grid)
            explicit = explicit and self.data.model != PLANTED_CLIQUE
            if self.method == "borda" and explicit and isinstance(y, Tensor):
                return self._borda_grid(y, truth)
            return list(self._each(y, truth, order))

    def _each(self, y: Any, truth: Any, order: Any) -> Iterator[Table]:
        for setting in self.grid:
            start = time.perf_counter()
            if self.method == "numerical_rank":
                rank, error = numerical_rank(truth[:], setting["variant"])
                yield {"error": error, "found_rank": rank, "seconds": time.perf_counter() - start}
                continue
            fit = METHODS[self.method].fit(y, setting, self.data.symmetric, self.seed)
            seconds = time.perf_counter() - start
            row = {"error": fit.error(truth), "seconds": seconds} | self._chosen(fit, setting)
            if self.data.model == PLANTED_CLIQUE:
                row["recovered"] = _recovered(fit, order[0], self.data.clique)
            yield row

    def _chosen(self, fit: Estimate, setting: Table) -> Table:
        """The settings that the method picked for itself."""
        found = {
            "blocks": fit.blocks and " ".join(map(str, fit.blocks)),
            "degree": fit.degree,
            "likelihood": fit.likelihood,
            "rank": int(rank) if (rank := fit.method.partition(", rank ")[2]) else None,
        }
        given = {key for key, value in setting.items() if key != "rank" and value != "auto"}
        open_keys = {
            *METHODS[self.method].keys,
            *["blocks", "degree"] * bool(fit.candidates),
        } - given
        return {f"chosen_{k}": v for k, v in found.items() if k in open_keys and v is not None}

    def _borda_grid(self, y: Tensor, truth: Tensor) -> list[Table]:
        """One sort serves all settings, and one pass all degrees. The errors come from sums too."""
        source, rows = as_source(y), {}
        test = Dense(truth, None, None, source.labels, source.unit)

        def shared(item: tuple[int, Table]) -> tuple[Any, ...]:
            sizes = settings.block_sizes(item[1]["blocks"], source.shape)
            return sizes, item[1].get("symmetric", self.data.symmetric)

        for (sizes, symmetric), items in itertools.groupby(
            sorted(enumerate(self.grid), key=shared), shared
        ):
            start, degrees = time.perf_counter(), {n: setting["degree"] for n, setting in items}
            check_solve(source, sizes, max(degrees.values()))
            scorer = Scorer([Fold(source, source.totals.orders(symmetric, (), source.dtype), test)])
            scorer.score(sizes, sorted(set(degrees.values())))
            seconds = (time.perf_counter() - start) / len(degrees)
            for n, degree in degrees.items():
                error = scorer.mean(Setting(sizes, degree)) * source.unit.scale**2
                rows[n] = {"error": error, "seconds": seconds}
        return [rows[n] for n in range(len(self.grid))]
