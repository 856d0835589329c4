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
from torchsmooth._families.rows.known import Kept
from torchsmooth._families.time.state_space import StateSpace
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
from torchsmooth._report import Candidate, Report
from torchsmooth._result.communities import Communities, arranged
from torchsmooth._result.extension.known import KnownSlices, known_slices
from torchsmooth._result.extension.steps import inherited_model, time_model
from torchsmooth._result.old_text import recovered

_SAMPLE_COPIES = 16  # copies of the cells that the temporaries of one draw take


class _ByMode(dict[int, Any]):
    """A dictionary keyed by mode number, in which a mode's name finds the same item."""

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
    """The base class of `Estimate`, whose docstring describes the fields."""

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
    # the levels of each text column in use
    _levels: Mapping[str, list[str]] = field(default_factory=dict)
    _ordered: tuple[int, ...] = ()  # the modes whose ordering was given
    _variables: int | None = None  # the mode whose slices each have their own unit
    _places: Array | None = None  # of a table's rows, as in `KeyedSeries`
    _edges: Array | None = None  # both ways, of a sparse graph whose paths are not in the blend
    _recent: Tensor | None = None  # the last (steps, ...) observations of the only ordered mode
    _rank: int | None = None  # of `low_rank`
    _rules: Rules | None = None
    _is_log1p: bool = False  # whether the command fitted log(1 + value)
    _covariates: Mapping[int, Covariates] = field(default_factory=dict)  # by mode
    _known: dict[int, KnownSlices] = field(default_factory=dict, init=False)  # by mode
    _time: dict[int, StateSpace] = field(default_factory=dict, init=False)  # by mode

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_time": {}} | state)
        if "_variables" not in state:
            vars(self).update(recovered(self.method, self._report, self.modes))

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
        """For each mode, the periods in steps that `denoise` found, the strongest first."""
        found = self._report.periods if self._report else ()
        return _ByMode({mode: tuple(lengths) for mode, lengths in found if lengths}, self.modes)

    @property
    def _grid(self) -> tuple[int, ...]:
        """The shape of the surface, which holds a series as a matrix of one column."""
        return (*self.shape, 1) if len(self.shape) == 1 else self.shape

    @property
    def device(self) -> torch.device:
        return self.order[0].device

    @plain_arithmetic()
    def to_tensor(self, region: Sequence[slice] | slice = ()) -> Tensor:
        """Return the estimate as a dense tensor, with its indices arranged as in the input.

        `region` selects a part of it, with one slice per mode. By default every cell is returned.
        """
        tile = check_region(region, self.shape)
        shape = tuple(rows.stop - rows.start for rows in tile)
        if not all(shape):
            return self.order[0].new_empty(shape, dtype=self.dtype)
        self._check_dense(shape)
        if len(shape) == 1:  # A series is stored as a matrix of one column.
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
        """Return `to_tensor()` as a NumPy array."""
        return self.to_tensor().cpu().numpy()

    @plain_arithmetic()
    def predict(self, indices: Any) -> Tensor:
        """Return the estimate at an (n, modes) array of indices, without building the tensor."""
        return self._surface.at(self._surface_cells(indices))

    def _surface_cells(self, indices: Any) -> Tensor:
        try:
            cells = as_indices(indices, self.shape, self.device)
        except TypeError as error:
            raise TypeError(f"{error}. If these are labels, pass fit.indices_of(cells)") from None
        return pad(cells, (0, 1)) if len(self.shape) == 1 else cells

    @plain_arithmetic()
    def interval(
        self, level: float = 0.9, indices: Any = None, of: str = "observation"
    ) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends of an interval for every cell, or at `indices`.

        `indices` has a row per cell and a column per mode. With `of="observation"`, these are
        prediction intervals, which should cover the share `level` of unseen observations. Their
        width is calibrated on cells that were held out in the same pattern as the gaps. With
        `of="signal"`, they are for the cell's mean. No held-out cell reveals that mean, so their
        level is approximate.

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
        """Return n joint draws of new observations, of every cell or of those at `indices`.

        The shape is (n, *shape), or (n, cells) with `indices`. Each cell's draws agree with its
        `interval`. Errors are correlated as they are in the posterior and in held-out gaps, so a
        total over a missing day gets a realistic variance.

        Examples:
            >>> import torchsmooth as ts
            >>> y = ts.simulate(lambda x, y: x * y, (12, 10), sigma=0.1).y
            >>> totals = ts.denoise(y, effort="quick").sample(100).sum((1, 2))
            >>> bool(totals.min() < y.sum() < totals.max())
            True
        """
        n = check_integer(n, "n", 1)
        seed = check_integer(seed, "seed", None)
        cells = math.prod(self.shape) if indices is None else len(self._surface_cells(indices))
        what = f"{n:,} draws of {cells:,} cells"
        remedy = "ask for fewer draws, or give indices"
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
        """Return a cluster number for each index of the mode. Clusters are numbered along `order`.

        Indices share a cluster if their slices of the estimate are similar. In a graph, a
        hypergraph or counts, a slice's total is ignored. By default the number of clusters is
        chosen from the data. There are fewer than `n` only if the slices cannot be told apart.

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
        is_amounts = self.likelihood in ("bernoulli", "count") and len(self.shape) > 1
        return Communities.of(
            self._surface,
            self._edges,
            self._grid,
            self.device,
            mode,
            self._variables,
            is_amounts,
            least,
        )

    def _known_slices(self, mode: int) -> KnownSlices:
        if mode not in self._known:
            has_units = self._variables is not None
            self._known[mode] = known_slices(
                self._surface, self._spread, self.noise, self.order, mode, has_units
            )
        return self._known[mode]

    def _time_mode(self, mode: int | str | None) -> int:
        """Return the ordered mode that is meant."""
        names = ", ".join(self.modes[each] for each in self._ordered)
        if not self._ordered:
            raise ValueError(
                "this fit has no ordered mode, or was saved before those were recorded; fit again "
                "and name the mode of time, as in ts.denoise(y, ordered=0)"
            )
        if mode is None and len(self._ordered) > 1:
            raise ValueError(f"this fit has several ordered modes ({names}); name one with mode=")
        axis = self._ordered[0] if mode is None else check_mode(mode, "mode", self.modes)
        if axis not in self._ordered:
            raise ValueError(f"{self.modes[axis]} is not ordered; choose among {names}")
        if axis in self._surface.ties:
            raise ValueError(f"{self.modes[axis]} is tied to another mode; fit without that tie")
        return axis

    def _time_model(self, mode: int) -> StateSpace:
        if mode not in self._time:
            self._time[mode] = inherited_model(self._spread, mode) or time_model(
                self._surface, self._spread, self.noise, self._grid, mode, self._recent, self.device
            )
        return self._time[mode]


FitType = TypeVar("FitType", bound=Fit)
