"""A dense tensor as a function from a tile to its cells, so that a view of it is no copy."""

import itertools
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor, Factor, dense
from torchsmooth._core.caching import cached_property
from torchsmooth._core.contraction import contract, multiply
from torchsmooth._core.cores import for_each, in_parallel
from torchsmooth._core.hashing import cell_folds, is_drawn
from torchsmooth._core.khatri_rao import row_sums, uniform_row_sums
from torchsmooth._core.pages import allocate
from torchsmooth._core.runtime import widest_float, work_factor
from torchsmooth._core.scores import Totals, slice_sums
from torchsmooth._core.surface import Region
from torchsmooth._core.terms import Term, total
from torchsmooth._core.tiles import Tile, in_tile, tile_cells, tile_indices, tiles, whole
from torchsmooth._inputs.modes import Labels
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.columns import collected
from torchsmooth._sources.ranks import Item
from torchsmooth._sources.resident import PerCell, Resident, Sample
from torchsmooth._sources.source import Source
from torchsmooth._sources.unit import Unit

_SMALL_FACTOR = 1 << 18  # entries of a block factor up to which a dense product is quicker
_CACHED_TILES = 16  # on a CPU, 64 MB of float32 values and weights

Parts = Callable[[Batch], Iterable[Tensor]]
Axes = Sequence[int | None]  # The mode, if any, along which each axis of a part runs.


class Grid(Resident):
    """`read` gives a tile's standardised cells. A grid of one tile is read only once."""

    is_grid = holds_every_cell = True

    def __init__(self, read: Callable[[Tile], Batch], like: Source, unit: Unit) -> None:
        self._read = read
        self.unit = unit
        self.labels = like.labels
        self.shape = like.shape
        self.dtype = like.dtype
        self.device = like.device
        self.is_weighted = like.is_weighted

    @classmethod
    def of(cls, values: Tensor, weights: Tensor | None) -> "Grid":
        """Make a grid from cells that are standardised already, with weights of 0 and 1."""
        grid = cls.__new__(cls)
        box = whole(values.shape)
        grid.shape = tuple(values.shape)
        grid.dtype = values.dtype
        grid.device = values.device
        grid.unit = Unit()
        grid.labels = Labels.plain(values.ndim)
        grid.is_weighted = False
        grid._whole = Batch(tile_indices(box, grid.device), values, weights, box)
        grid.is_part = True
        return grid

    @cached_property
    def tiles(self) -> list[Tile]:
        return tiles(self.shape, batch_cells(self.device))

    @property
    def is_one_tile(self) -> bool:
        return len(self.tiles) == 1

    @property
    def room(self) -> int:
        """The number of cells with which a model's size may grow."""
        return math.prod(self.shape)

    def read(self, tile: Tile) -> Batch:
        if not self.is_one_tile and "_whole" not in vars(self):
            return self._read(tile)
        if tile == (cells := self._whole).tile:
            return cells
        weights = None if cells.weights is None else cells.weights[tile]
        return Batch(tile_indices(tile, self.device), cells.values[tile], weights, tile)

    def batches(self) -> Iterator[Batch]:
        return self.each(lambda batch: batch)

    def each(self, function: Callable[[Batch], Item]) -> Iterator[Item]:
        return in_parallel(lambda tile: function(self.read(tile)), self.tiles, self.device)

    @cached_property
    def _whole(self) -> Batch:
        read = self._read
        box = whole(self.shape)
        del self._read  # This also frees the grids that this one was made from.
        if self.is_one_tile:
            return read(box)
        values = weights = None
        for batch in in_parallel(read, self.tiles, self.device):
            values = allocate(self.shape, batch.values) if values is None else values
            values[batch.tile] = batch.values
            if batch.weights is not None:
                weights = allocate(self.shape, values) if weights is None else weights
                weights[batch.tile] = batch.weights
        assert values is not None
        return Batch(tile_indices(box, self.device), values, weights, box)

    def cached(self) -> "Grid":
        return self.grid("") if len(self.tiles) * self.dtype.itemsize <= 4 * _CACHED_TILES else self

    def remembered(self, x: PerCell) -> PerCell:
        if not self.is_one_tile:
            return x
        table = x(self._whole).expand(self.shape)
        return lambda batch: table[batch.tile] if batch.tile else table[*batch.indices]

    def grid(self, method: str) -> "Grid":
        if "_whole" in vars(self) or self.is_one_tile:
            return self
        twin = self.mapped(lambda batch: batch)
        _ = twin._whole
        return twin

    @cached_property
    def values(self) -> Tensor:
        """Every cell at once, with zero in the missing ones."""
        cells = self._whole
        return cells.values if cells.weights is None else cells.values * cells.weights.sign()

    @property
    def cell_weights(self) -> Tensor:
        return self._whole.cell_weights

    @property
    def stored(self) -> float:
        return self.count

    @cached_property
    def count(self) -> float:
        return float(sum(self.each(lambda batch: batch.observed)))

    def raw_totals(self) -> Totals:
        def parts(batch: Batch) -> list[Tensor]:
            weighted = batch.weighted()
            squares = (weighted * batch.values).sum().to(widest_float(self.device))
            return [squares, *_slice_sums([weighted, batch.cell_weights])]

        squares, *by_mode = self._added(parts, [(), *self._slice_axes])
        sums, counts = zip(*by_mode, strict=True)
        return Totals(sums, counts, squares)

    def slice_sums(self, columns: Callable[[Batch], Sequence[Tensor]]) -> list[Tensor]:
        return self._added(lambda batch: _slice_sums(columns(batch)), self._slice_axes)

    @property
    def _slice_axes(self) -> list[Axes]:
        return [(None, mode) for mode in range(len(self.shape))]

    def table(self, x: PerCell, modes: Sequence[int]) -> Tensor:
        others = [mode for mode in range(len(self.shape)) if mode not in modes]
        return self._added(lambda batch: [x(batch).sum(others)], [sorted(modes)])[0]

    def products(self, x: PerCell, factor_sets: Sequence[Sequence[Tensor | None]]) -> list[Tensor]:
        """`multiply` of x with each set of (d, columns) factors, in one pass."""
        return self.sums_and_products(lambda batch: [x(batch)], 0, factor_sets)

    def sums_and_products(
        self,
        terms: Callable[[Batch], Sequence[Tensor]],
        sums: int,
        factor_sets: Sequence[Sequence[Tensor | None]],
    ) -> list[Tensor]:
        """Add up the first `sums` of each batch's terms, and append `products` of the last."""

        def parts(batch: Batch) -> Iterator[Tensor]:
            *numbers, cells = terms(batch)
            yield from numbers
            yield from (multiply(cells, self._rows(factors, batch)) for factors in factor_sets)

        kept = [[a if f is None else None for a, f in enumerate(each)] for each in factor_sets]
        return self._added(parts, [*[()] * sums, *kept])

    def raw_contract(
        self, factors: Sequence[Factor], weight_factors: Sequence[Factor] | None
    ) -> list[Tensor]:
        def parts(batch: Batch) -> Iterator[Tensor]:
            yield _contract(batch.weighted(), self._rows(factors, batch))
            if weight_factors is not None:
                yield _contract(batch.cell_weights, self._rows(weight_factors, batch))

        return self._added(parts, [()] if weight_factors is None else [(), ()])

    def row_sums(self, matrices: Sequence[Tensor], of_weights: bool = False) -> Iterator[Tensor]:
        def sums(batch: Batch, matrices: Sequence[Tensor]) -> Iterator[Tensor]:
            return row_sums(batch.cell_weights if of_weights else batch.weighted(), matrices)

        def of_mode(mode: int) -> Tensor:
            def part(batch: Batch) -> list[Tensor]:
                return [
                    next(itertools.islice(sums(batch, self._rows(matrices, batch)), mode, None))
                ]

            return self._added(part, [[mode]])[0]

        if of_weights and self.complete:
            return uniform_row_sums(1.0, matrices)
        if self.is_one_tile:  # the modes can then share their work
            return sums(self._whole, matrices)
        return map(of_mode, range(len(self.shape)))

    def _rows(self, factors: Sequence[Any], batch: Batch) -> Sequence[Any]:
        if self.is_one_tile:
            return factors
        pairs = zip(factors, batch.tile or (), strict=True)
        return [f[..., at, :] if isinstance(f, Tensor) else f and f[at] for f, at in pairs]

    def _added(self, parts: Parts, axes: Sequence[Axes]) -> list[Tensor]:
        """Add each part up over the tiles."""
        if self.is_one_tile:
            return list(parts(self._whole))
        totals: list[Tensor] = []
        for tile, own in self.each(lambda batch: (batch.tile or (), [*parts(batch)])):
            for number, (part, modes) in enumerate(zip(own, axes, strict=True)):
                if number == len(totals):
                    pairs = itertools.zip_longest(part.shape, modes)
                    totals.append(
                        part.new_zeros([n if a is None else self.shape[a] for n, a in pairs])
                    )
                totals[number][tuple(slice(None) if a is None else tile[a] for a in modes)].add_(
                    part
                )
        return self.added(totals)

    def mapped(self, change: Callable[[Batch], Batch], unit: Unit | None = None) -> "Grid":
        twin = Grid(lambda tile: change(self.read(tile)), self, unit or self.unit)
        twin.is_part = True
        twin.is_symmetric = self.is_symmetric
        return twin

    def subset(self, chosen: PerCell, share: float) -> "Grid":
        return self.mapped(lambda batch: batch.reweighted(chosen(batch)))

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        labels = fold_labels(self.shape, self.device, folds, seed)
        seen = labels.masked_fill(self.cell_weights == 0, folds)
        counts = torch.stack([(seen == fold).count_nonzero() for fold in range(folds)]).tolist()

        def part(chosen: Tensor, count: int) -> Grid:
            cells = self.subset(lambda batch: chosen[batch.tile], count / sum(counts))
            cells.count = float(count)
            return cells

        for fold, count in enumerate(counts):
            yield part(labels != fold, sum(counts) - count), part(labels == fold, count)

    def within(self, ranges: Sequence[range]) -> "Grid":
        """The smaller tensor that has only these indices."""
        shape = tuple(map(len, ranges))
        cells = torch.zeros(2, *shape, dtype=self.dtype, device=self.device)
        for batch in self.batches():
            pairs = list(zip(ranges, batch.tile or (), strict=True))
            kept = [slice(bisect_left(r, at.start), bisect_left(r, at.stop)) for r, at in pairs]
            inside = [(r[own], at.start) for (r, at), own in zip(pairs, kept, strict=True)]
            if all(r for r, _ in inside):
                local = tuple(slice(r[0] - start, r[-1] - start + 1, r.step) for r, start in inside)
                cells[:, *kept] = torch.stack([batch.values[local], batch.cell_weights[local]])
        (cells,) = self.added([cells])
        part = Grid.of(cells[0], None if self.complete else cells[1])
        part.unit = self.unit
        part.is_weighted = self.is_weighted
        part.is_symmetric = self.is_symmetric
        part.labels = Labels.of_modes(self.labels.names, [None] * len(shape))
        return part

    def sample(self, most: int, seed: int) -> Sample:
        return self._drawn(most, seed, range(len(self.shape)))

    def _drawn(self, most: int, seed: int, kinds: Sequence[int]) -> Sample:
        count = self.count

        def part(batch: Batch) -> list[Tensor]:
            chosen = batch.cell_weights.bool()
            if count > most:
                chosen = chosen & is_drawn(batch.indices, seed, kinds, most / count)
            return batch.where(chosen, batch.values, batch.cell_weights)

        expected = round(min(most + 4 * most**0.5, count))
        return Sample(*self.joined([collected(self.each(part), expected)]))

    def observed(self, modes: Sequence[int]) -> Tensor:
        """For each combination of these modes' indices, whether any of its cells is observed."""
        others = tuple(mode for mode in range(len(self.shape)) if mode not in modes)

        def part(batch: Batch) -> list[Tensor]:
            return [(batch.cell_weights.amax(others) if others else batch.cell_weights) > 0]

        return self._added(part, [sorted(modes)])[0].permute([*map(sorted(modes).index, modes)])

    def unobserved(self, modes: Sequence[int], shortest: int = 1) -> Region:
        return Region.where_false(self.observed(modes), modes, shortest)

    def gap_test(self) -> Callable[[Sequence[Tensor]], Tensor]:
        observed = self.observed(range(len(self.shape)))
        return lambda indices: ~observed[tuple(indices)]

    def predict(self, terms: Sequence[Term], cells: Tensor) -> Tensor:
        if self.is_one_tile:
            return total(terms)[cells.unbind(1)]
        values = torch.empty(len(cells), dtype=self.dtype, device=self.device)

        def fill(tile: Tile) -> None:
            inside, local = in_tile(cells, tile)
            values[inside] = total(terms, tile)[local].to(self.dtype)

        for_each(fill, self.tiles, self.device)
        return values

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        def part(batch: Batch) -> list[Tensor]:
            rows = torch.stack([batch.residuals(terms) for terms in fits])
            products = (batch.weigh(rows)[:, None] * rows).flatten(2).sum(2)
            return [products.to(widest_float(self.device))]

        return self._added(part, [()])[0]

    @cached_property
    def is_symmetric(self) -> bool:
        if len(set(self.shape)) > 1 or self.shape[0] < 2:
            return False
        tolerance = 8 * torch.finfo(self.dtype).eps * (8 + abs(self.unit.centre) / self.unit.scale)
        # One exchange and one rotation generate every permutation of the modes.
        ndim = len(self.shape)
        for axes in ((1, 0, *range(2, ndim)), (*range(1, ndim), 0)):
            pairs = 0.0
            for tile in self.tiles:
                own = self.read(tile)
                image = self.read(tuple(tile[axes.index(a)] for a in range(ndim)))
                both = own.cell_weights.minimum(image.cell_weights.permute(axes)).sign_()
                gaps = (own.values - image.values.permute(axes)).abs_().mul_(both)
                if float(gaps.max()) > tolerance:
                    return False
                pairs += float(both.sum())
            if (
                not self.complete and pairs <= self.count / self.shape[0] + 8
            ):  # Hardly any cell off the diagonals has an observed mirror image.
                return False
        return True


def batch_cells(device: torch.device) -> int:
    """Return the cells per batch. A step of a pass holds a dozen temporaries of this size."""
    beyond_largest_tile = max(1, work_factor(device) // 8)
    return tile_cells(device) // 4 * beyond_largest_tile


def _slice_sums(columns: Sequence[Tensor]) -> list[Tensor]:
    wide = widest_float(columns[0].device)
    return [x.to(wide) for x in slice_sums(torch.stack([*columns]), columns[0].ndim)]


def _contract(x: Tensor, factors: Sequence[Factor]) -> Tensor:
    """Dense products have the least overhead, until a block factor is large and nearly all zero."""
    if any(isinstance(f, BlockFactor) and math.prod(f.shape) > _SMALL_FACTOR for f in factors):
        return contract(x, factors)
    return multiply(x, [dense(factor) for factor in factors])


def fold_labels(shape: Sequence[int], device: torch.device, folds: int, seed: int) -> Tensor:
    """The fold of every cell."""
    labels = torch.empty(
        tuple(shape), dtype=torch.uint8 if folds < 256 else torch.int, device=device
    )

    def fill(tile: Tile) -> None:
        labels[tile] = cell_folds(tile_indices(tile, device), shape, folds, seed)

    for_each(fill, tiles(shape, batch_cells(device)), device)
    return labels
