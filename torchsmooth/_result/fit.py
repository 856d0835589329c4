"""What an estimate holds, and its values by index. `Estimate` adds labels, tables and files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.predictive import Predictive
from torchsmooth._core.rules import Rules
from torchsmooth._core.runtime import has_values, plain_arithmetic
from torchsmooth._core.spread import Spread
from torchsmooth._core.surface import Surface
from torchsmooth._inputs.covariates import Covariates
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Array, Labels
from torchsmooth._inputs.settings import (
    check_choice,
    check_integer,
    check_level,
    check_mode,
    check_region,
)
from torchsmooth._inputs.tensors import as_indices
from torchsmooth._models.communities import Communities, arranged
from torchsmooth._models.extension.known import KnownSlices, known_slices
from torchsmooth._models.neighbours.known import Kept
from torchsmooth._report import Candidate, Report

_SAMPLE_COPIES = 16  # of the cells, in the temporaries of one draw


class _ByMode(dict[int, Any]):
    """Keyed by the modes' numbers. Their names find the same items."""

    def __init__(self, items: dict[int, Any], names: Sequence[str]) -> None:
        super().__init__(items)
        self._numbers: dict[object, int] = {name: mode for mode, name in enumerate(names)}

    def __missing__(self, key: object) -> Any:
        if key not in self:
            raise KeyError(key)
        return self[self._numbers[key]]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._numbers.get(key, key))

    def get(self, key: Any, default: Any = None) -> Any:
        return super().get(self._numbers.get(key, key), default)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit:
    """The fields are described in `Estimate`."""

    method: str
    shape: tuple[int, ...]
    order: tuple[Tensor, ...]
    groups: tuple[Tensor, ...]
    blocks: tuple[int, ...] | None
    degree: int | None
    noise: float
    observed: float
    dtype: torch.dtype
    _surface: Surface
    _labels: Labels
    history: tuple[float, ...] = ()
    converged: bool = True
    soft_order: tuple[Tensor | None, ...] | None = None
    candidates: tuple[Candidate, ...] = ()
    expected_error: float | None = None
    likelihood: str | None = None
    outliers: Tensor | None = None
    coordinates: tuple[Tensor, ...] | None = None
    _report: Report | None = None
    _spread: Spread | None = None
    _neighbours: Kept | None = None
    _levels: Mapping[str, list[str]] = field(default_factory=dict)  # of the text columns in use
    _ordered: tuple[int, ...] = ()  # the modes whose order was given
    _rules: Rules | None = None
    _is_log1p: bool = False  # whether the command fitted log(1 + value)
    _covariates: Mapping[int, Covariates] = field(default_factory=dict)  # by mode
    _known: dict[int, KnownSlices] = field(default_factory=dict, init=False)  # by mode

    @property
    def smooth_share(self) -> float:
        """The weight of the smooth models in the estimate; the rest is low-rank or means."""
        if self.candidates:
            return sum(candidate.weight for candidate in self.candidates if candidate.smooth)
        return float(self.degree is not None)

    @property
    def modes(self) -> tuple[str, ...]:
        """The name of each mode."""
        return self._labels.names

    @property
    def labels(self) -> tuple[Array, ...]:
        """The labels of each mode's indices; 0, 1, 2, ... where the input had none."""
        return self._labels.of_all(self.shape)

    @property
    def periods(self) -> dict[int, tuple[float, ...]]:
        """The lengths in steps of the cycles that `denoise` found, the strongest first, by mode."""
        found = self._report.periods if self._report else ()
        return _ByMode({mode: tuple(lengths) for mode, lengths in found if lengths}, self.modes)

    @property
    def device(self) -> torch.device:
        return self.order[0].device

    @plain_arithmetic()
    def to_tensor(self, region: Sequence[slice] | slice = ()) -> Tensor:
        """The estimate in the input's own index order: every cell, or one slice per mode."""
        tile = check_region(region, self.shape)
        shape = tuple(rows.stop - rows.start for rows in tile)
        if not all(shape):
            return self.order[0].new_empty(shape, dtype=self.dtype)
        self._check_dense(shape)
        if len(shape) == 1:  # the surface of a series is a matrix of one column
            return self._surface.on((*tile, slice(0, 1)), self.device)[:, 0]
        return self._surface.on(tile, self.device)

    def _check_dense(self, shape: tuple[int, ...]) -> None:
        if has_values(self.order[0]):
            check_memory(
                math.prod(shape) * self.dtype.itemsize,
                self.device,
                f"a dense tensor of shape {shape}",
                "use predict(indices), a smaller region, or write(path)",
            )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_numpy(), dtype)

    def to_numpy(self) -> Array:
        """`to_tensor()` as a NumPy array."""
        return self.to_tensor().cpu().numpy()

    @plain_arithmetic()
    def predict(self, indices: Any) -> Tensor:
        """The estimate at an (n, order) array of indices, without building the tensor."""
        return self._surface.at(self._surface_cells(indices))

    def _surface_cells(self, indices: Any) -> Tensor:
        cells = as_indices(indices, self.shape, self.device)
        return pad(cells, (0, 1)) if len(self.shape) == 1 else cells

    @plain_arithmetic()
    def interval(
        self, level: float = 0.9, indices: Any = None, of: str = "observation"
    ) -> tuple[Tensor, Tensor]:
        """The low and the high end for every cell, or for an (n, order) array of indices.

        With `of="observation"`, the share `level` of unseen observations should fall inside. The
        width is calibrated on cells that were held out in the shape of each gap. `of="signal"` is
        for the cell's mean, which no held-out cell shows; its level is therefore approximate.

        Examples:
            >>> import torchsmooth as ts
            >>> y = ts.simulate(lambda x, y: x * y, (18, 18), sigma=0.1).y
            >>> low, high = ts.denoise(y).interval(0.9)
            >>> bool(0.3 < (high - low).mean() < 0.45)  # the noise alone would need 0.33
            True
        """
        level = check_level(level)
        check_choice(of, "of", ("observation", "signal"))
        return self._predictive(indices).interval(level, of)

    @plain_arithmetic()
    def sample(self, n: int, indices: Any = None, seed: int = 0) -> Tensor:
        """Joint draws of new observations: (n, *shape), or (n, cells) for an array of indices.

        Each cell's draws follow its `interval`. Errors go together as they do in the posterior and
        in held-out gaps, so a total over a lost day gets an honest spread.

        Examples:
            >>> import torchsmooth as ts
            >>> y = ts.simulate(lambda x, y: x * y, (12, 10), sigma=0.1).y
            >>> totals = ts.denoise(y, effort="quick").sample(100).sum((1, 2))
            >>> bool(totals.min() < y.sum() < totals.max())
            True
        """
        n, seed = check_integer(n, "n", 1), check_integer(seed, "seed", None)
        cells = (
            math.prod(self.shape)
            if indices is None
            else len(as_indices(indices, self.shape, self.device))
        )
        what, remedy = f"{n:,} draws of {cells:,} cells", "ask for fewer draws, or give indices"
        check_memory((n + _SAMPLE_COPIES) * cells * self.dtype.itemsize, self.device, what, remedy)
        return self._predictive(indices).sample(n, seed)

    def _predictive(self, indices: Any) -> Predictive:
        if self._spread is None:
            raise ValueError(
                "this fit has no calibrated intervals or draws; ts.denoise(y) gives them, if y has "
                "enough observed cells to hold some out"
            )
        if indices is None:
            self._check_dense(self.shape)
            indices = np.arange(self.shape[0]) if len(self.shape) == 1 else None
        cells = None if indices is None else self._surface_cells(indices)
        return Predictive(self._surface, self._spread, cells)

    @plain_arithmetic()
    def clusters(self, n: int | None = None, mode: int | str = 0) -> Tensor:
        """A cluster number for each index of the mode, counted along `order`.

        Indices are together if their slices of the estimate are alike. In a graph, a hypergraph or
        counts, a slice's total does not matter. By default the number of clusters is chosen. There
        are fewer than `n` only if the slices cannot be told apart.

        Examples:
            >>> import torchsmooth as ts
            >>> y = ts.simulate(lambda x, y: (x > 0.5) * y, (8, 30), sigma=0.01).y
            >>> ts.borda(y, (2, 1), 1).clusters().bincount()
            tensor([4, 4])
        """
        axis = check_mode(mode, "mode", self.modes)
        if n is not None and (n := check_integer(n, "n", 1)) > self.shape[axis]:
            raise ValueError(f"n is {n}, and the mode has only {self.shape[axis]} indices; lower n")
        labels = self._communities(axis, n or 0).labels(n)
        return torch.from_numpy(arranged(labels, self.order[axis].cpu().numpy())[1]).to(self.device)

    def _communities(self, mode: int, least: int = 0) -> Communities:
        shape = (*self.shape, 1) if len(self.shape) == 1 else self.shape
        is_amounts = self.likelihood in ("bernoulli", "count") and len(self.shape) > 1
        variables = self._variables
        return Communities.of(self._surface, shape, self.device, mode, variables, is_amounts, least)

    @property
    def _variables(self) -> int | None:
        """The mode whose slices each have their own unit."""
        scales = self._report.scales if self._report else ()
        return next(
            (a for a, name in enumerate(self.modes) if f"a unit per {name}" in scales), None
        )

    def _known_slices(self, mode: int) -> KnownSlices:
        if mode not in self._known:
            has_units = self._variables is not None
            self._known[mode] = known_slices(
                self._surface, self._spread, self.noise, self.order, mode, has_units
            )
        return self._known[mode]


Kind = TypeVar("Kind", bound=Fit)
