"""The posterior mean, from exact solves in overlapping windows along a curve through the cells.

A cell is predicted by the window in whose middle half it lies. A short list is a single window,
and so is exact. The solves are made once, and a prediction is then a weighted sum of covariances.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchsmooth._core.cores import in_parallel
from torchsmooth._core.runtime import moved
from torchsmooth._core.scattered import runs
from torchsmooth._core.solve import solve_factored
from torchsmooth._core.terms import CP
from torchsmooth._core.ties import NO_TIES, Ties
from torchsmooth._core.tiles import along, outer, slices, tile_cells, tiles
from torchsmooth._families.process.listed.covariance import (
    CellCovariance,
    IndexTable,
    pairs_at_once,
)
from torchsmooth._families.process.listed.curve import keys_of
from torchsmooth._inputs.modes import Array

_SOLVED_PAIRS = 1 << 20  # in the windows that are factorised as one batch on a CPU
# In a box, a product of matrices gives a covariance this many times as fast as one by one.
_BOX_GAIN = 48
_BOX_PAIRS = 1 << 15  # that take as long as setting up that product
_TABLES = ("positions", "covariates", "points")


def window_cells(count: int, windows: Tensor, width: int) -> Tensor:
    """Return the (windows, width) places in the list of the cells of some of its windows."""
    starts = windows * (count - width) // max(window_count(count, width) - 1, 1)
    return starts[:, None] + torch.arange(width, device=windows.device)


def window_count(count: int, width: int) -> int:
    return math.ceil(2 * count / width) - 1


def kriging_weights(
    covariance: CellCovariance, cells: Tensor, noises: Tensor, targets: Tensor
) -> Tensor:
    """Solve (K + noises) x = targets within each of a batch of groups of cells."""
    matrices = covariance.lower_triangle(cells)
    matrices.diagonal(dim1=1, dim2=2).add_(noises)
    root, failures = torch.linalg.cholesky_ex(matrices)
    weights = solve_factored(root, targets[..., None])[..., 0]
    return weights.where(failures[:, None] == 0, math.nan)


@dataclass(frozen=True)
class Windows:
    """A cell's value is its amplitude times its covariances with its window's cells, weighted."""

    kind: ClassVar[str] = "windows"

    covariance: CellCovariance
    amplitudes: tuple[Tensor, ...]  # a cell's is the product of its indices'
    codes: tuple[Tensor, ...]  # a cell's key on the curve is the sum of its indices'
    cells: Tensor  # (n, modes), by key
    weights: Tensor  # (windows, width)
    borders: Tensor  # the keys at which each next window takes over
    ties: Ties = NO_TIES  # A cell's images are averaged, with their signs.

    @classmethod
    def solved(
        cls,
        covariance: CellCovariance,
        amplitudes: Sequence[Tensor],
        codes: Sequence[Tensor],
        listed: tuple[Tensor, Tensor, Tensor],
        width: int,
    ) -> tuple["Windows", Tensor]:
        """Return the rule, and each cell's weight in the window that predicts it.

        `listed` has the cells, and their values and noise variances in units of their amplitudes.
        """
        keys, order = keys_of(codes, listed[0].unbind(1)).sort(stable=True)
        cells, values, noises = (column[order] for column in listed)
        count = len(cells)
        every = torch.arange(window_count(count, width), device=cells.device)

        def solve(chosen: slice) -> Tensor:
            places = window_cells(count, every[chosen], width)
            return kriging_weights(covariance, cells[places], noises[places], values[places])

        together = max(_SOLVED_PAIRS, pairs_at_once(cells.device)) // width**2
        weights = torch.cat([*in_parallel(solve, slices(len(every), together), cells.device)])
        starts = window_cells(count, every, width)[:, 0]
        middles = (starts[:-1] + starts[1:] + width) // 2
        places = torch.arange(count, device=cells.device)
        owners = torch.searchsorted(middles, places, right=True)
        own = torch.empty_like(values).index_put_(
            (order,), weights[owners, places - starts[owners]]
        )
        fields = tuple(amplitudes), tuple(codes), cells, weights, keys[middles]
        return cls(covariance, *fields), own

    def at(self, cells: Tensor) -> Tensor:
        images = self.ties.images(cells.shape[1])
        values = [self.ties.sign(modes) * self._at(cells[:, modes]) for modes in images]
        return torch.stack(values).mean(0)

    def on(self, indices: Sequence[Tensor]) -> Tensor:
        vectors = [index.flatten() for index in indices]
        total = self.weights.new_zeros([*map(len, vectors)])
        for modes in self.ties.images(len(vectors)):
            image = total.permute(modes)
            for tile in tiles(image.shape, tile_cells(total.device)):
                own = [vectors[mode][rows] for mode, rows in zip(modes, tile, strict=True)]
                image[tile].add_(self._on(own), alpha=self.ties.sign(modes) / self.ties.copies)
        return total

    def _windows_of(self, indices: Sequence[Tensor]) -> Tensor:
        return torch.searchsorted(self.borders, keys_of(self.codes, indices), right=True)

    def _cells_of(self, windows: Tensor) -> Tensor:
        return self.cells[window_cells(len(self.cells), windows, self.weights.shape[1])]

    def _at(self, cells: Tensor) -> Tensor:
        values = self.weights.new_zeros(len(cells) + 1)
        if not len(cells):
            return values[:-1]
        members, is_real, windows = runs(self._windows_of(cells.unbind(1)), len(self.weights))

        def of_runs(chosen: slice) -> Tensor:
            strips = self.covariance.in_strips(
                cells[members[chosen]], self._cells_of(windows[chosen])
            )
            return torch.cat([each @ self.weights[windows[chosen], :, None] for each in strips], 1)

        together = pairs_at_once(cells.device) // (members.shape[1] * self.weights.shape[1])
        sums = torch.cat([*in_parallel(of_runs, slices(len(windows), together), cells.device)])
        values[members.where(is_real, len(cells))] = sums[..., 0]  # Padding goes to a spare place.
        pairs = zip(self.amplitudes, cells.unbind(1), strict=True)
        return values[:-1] * torch.stack([each[index] for each, index in pairs]).prod(0)

    def _on(self, vectors: Sequence[Tensor]) -> Tensor:
        """Evaluate a box. Where a window serves many of its cells, the rule is a CP term."""
        windows = self._windows_of([along(x, a, len(vectors)) for a, x in enumerate(vectors)])
        values = self.weights.new_empty(windows.shape)
        sorted_windows, order = windows.flatten().sort()
        numbers, counts = sorted_windows.unique_consecutive(return_counts=True)
        places = torch.stack(torch.unravel_index(order, windows.shape), 1)
        is_left = torch.ones_like(order, dtype=torch.bool)
        ranges = torch.stack([numbers, counts.cumsum(0) - counts, counts.cumsum(0)], 1)
        for window, start, stop in ranges[counts * self.weights.shape[1] > _BOX_PAIRS].tolist():
            own = places[start:stop].unbind(1)
            distinct, inner = zip(*(each.unique(return_inverse=True) for each in own), strict=True)
            sizes = [*map(len, distinct)]
            if math.prod(sizes) / _BOX_GAIN + max(sizes) < stop - start:
                box = [vector[each] for vector, each in zip(vectors, distinct, strict=True)]
                values[own] = self._from_window(window, box)[inner]
                is_left[start:stop] = False
        left = places[is_left].unbind(1)
        pairs = zip(vectors, left, strict=True)
        values[left] = self._at(torch.stack([vector[each] for vector, each in pairs], 1))
        return values

    def _from_window(self, window: int, box: Sequence[Tensor]) -> Tensor:
        cells = self._cells_of(self.borders.new_full((1,), window))[0]
        total = self.weights.new_zeros([*map(len, box)])
        for chosen in slices(len(cells), pairs_at_once(cells.device) // max(total.shape)):
            factors = self.covariance.factors(box, cells[chosen])
            factors[0] *= self.covariance.variances[:, None, None] * self.weights[window, chosen]
            total += CP(tuple(each.transpose(0, 1).flatten(1) for each in factors)).to_tensor()
        return total * outer([each[i] for each, i in zip(self.amplitudes, box, strict=True)])

    def scaled(self, mode: int, scales: Tensor | float) -> "Windows":
        amplitudes = list(self.amplitudes)
        amplitudes[mode] = amplitudes[mode] * scales
        return replace(self, amplitudes=tuple(amplitudes))

    def tensors(self) -> dict[str, Tensor]:
        covariance = self.covariance
        assert covariance.spreads is not None
        tensors = {"variances": covariance.variances, "rates": covariance.rates}
        for name in _TABLES:
            table = getattr(covariance, name)._asdict()
            tensors |= {f"{name}_{field}": x for field, x in table.items()}
        return tensors | {
            "spreads": covariance.spreads,
            "amplitudes": torch.cat(self.amplitudes),
            "codes": torch.cat(self.codes),
            "cells": self.cells,
            "weights": self.weights,
            "borders": self.borders,
            "owners": self.cells.new_tensor(self.ties.owners(len(self.codes))),
            "skew": self.cells.new_tensor(self.ties.skew),
        }

    def to(self, device: torch.device, dtype: torch.dtype) -> "Windows":
        tensors = {name: moved(x, device) for name, x in self.tensors().items()}
        for name, x in tensors.items():
            if x.is_floating_point() and name != "positions_rows":
                tensors[name] = x.to(dtype)
        return self._of_tensors(tensors, [*map(len, self.codes)])

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], shape: Sequence[int]) -> "Windows":
        """Rebuild the rule from its `tensors`, and raise an error if they are inconsistent."""
        rule = cls._of_tensors({name: torch.from_numpy(x) for name, x in arrays.items()}, shape)
        cells = rule.cells
        windows, width = rule.weights.shape
        is_inside = ((cells >= 0) & (cells < cells.new_tensor(shape))).all()
        if not (is_inside and windows == len(rule.borders) + 1 == window_count(len(cells), width)):
            raise ValueError("its cells do not fit its shape")
        rule.at(cells.new_tensor([shape]) - 1)  # This raises an error if a table is too short.
        return rule

    @classmethod
    def _of_tensors(cls, tensors: Mapping[str, Tensor], shape: Sequence[int]) -> "Windows":
        positions, covariates, points = (
            IndexTable._make(tensors[f"{name}_{field}"] for field in IndexTable._fields)
            for name in _TABLES
        )
        terms = tensors["variances"], tensors["rates"]
        return cls(
            CellCovariance(*terms, positions, covariates, points, tensors["spreads"]),
            tensors["amplitudes"].split([*shape]),
            tensors["codes"].split([*shape]),
            tensors["cells"],
            tensors["weights"],
            tensors["borders"],
            replace(Ties.of_owners(tensors["owners"].tolist()), skew=(*tensors["skew"].tolist(),)),
        )
