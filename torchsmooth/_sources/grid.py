"""A dense tensor as a function from a tile to its cells, so that a view of it is no copy."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._core.cores import for_each, in_parallel
from torchsmooth._core.hashing import cell_folds
from torchsmooth._core.pages import allocate
from torchsmooth._core.runtime import work_factor
from torchsmooth._core.terms import Term, total
from torchsmooth._core.ties import Ties, exchanged, found_ties
from torchsmooth._core.tiles import Tile, in_tile, tile_cells, tile_indices, tiles, whole
from torchsmooth._inputs.modes import Labels
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.ranks import Item
from torchsmooth._sources.resident import PerCell
from torchsmooth._sources.source import Source
from torchsmooth._sources.tiled import Tiled
from torchsmooth._sources.unit import Unit

_CACHED_TILES = 16  # on a CPU, 64 MB of float32 values and weights


class Grid(Tiled):
    """`read` gives a tile's standardised cells. A grid of one tile is read only once."""

    is_grid = True

    def __init__(self, read: Callable[[Tile], Batch], like: Source, unit: Unit) -> None:
        super().__init__(like, unit)
        self._read = read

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

    def read(self, tile: Tile) -> Batch:
        if not self.is_one_tile and "_whole" not in vars(self):
            return self._read(tile)
        if tile == (cells := self._whole).tile:
            return cells
        weights = None if cells.weights is None else cells.weights[tile]
        return Batch(tile_indices(tile, self.device), cells.values[tile], weights, tile)

    def all_cells(self) -> Batch:
        return self.read(whole(self.shape))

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
        return (
            self.whole_copy()
            if len(self.tiles) * self.dtype.itemsize <= 4 * _CACHED_TILES
            else self
        )

    def remembered(self, x: PerCell) -> PerCell:
        if not self.is_one_tile:
            return x
        table = x(self._whole).expand(self.shape)
        return lambda batch: table[batch.tile] if batch.tile else table[*batch.indices]

    def whole_copy(self) -> "Grid":
        """The same cells, computed once and held in the tensor's shape."""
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

    def mapped(self, change: Callable[[Batch], Batch], unit: Unit | None = None) -> "Grid":
        twin = Grid(lambda tile: change(self.read(tile)), self, unit or self.unit)
        twin.is_part = True
        twin.ties = self.ties
        return twin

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

    def predict(self, terms: Sequence[Term], cells: Tensor) -> Tensor:
        if self.is_one_tile:
            return total(terms)[cells.unbind(1)]
        values = torch.empty(len(cells), dtype=self.dtype, device=self.device)

        def fill(tile: Tile) -> None:
            inside, local = in_tile(cells, tile)
            values[inside] = total(terms, tile)[local].to(self.dtype)

        for_each(fill, self.tiles, self.device)
        return values

    def _found_ties(self) -> Ties:
        return found_ties(self.shape, self._is_symmetric_in)

    def _is_symmetric_in(self, first: int, second: int) -> bool:
        tolerance = 8 * torch.finfo(self.dtype).eps * (8 + abs(self.unit.centre) / self.unit.scale)
        pairs = 0.0
        for tile in self.tiles:
            own = self.read(tile)
            image = self.read(exchanged(tile, first, second))
            both = own.cell_weights.minimum(image.cell_weights.transpose(first, second)).sign_()
            gaps = (own.values - image.values.transpose(first, second)).abs_().mul_(both)
            if float(gaps.max()) > tolerance:
                return False
            pairs += float(both.sum())
        # It says nothing if hardly any cell off the diagonals has an observed mirror image.
        return self.complete or pairs > self.count / self.shape[first] + 8


def batch_cells(device: torch.device) -> int:
    """Return the cells per batch. A step of a pass holds a dozen temporaries of this size."""
    beyond_largest_tile = max(1, work_factor(device) // 8)
    return tile_cells(device) // 4 * beyond_largest_tile


def fold_labels(shape: Sequence[int], device: torch.device, folds: int, seed: int) -> Tensor:
    """The fold of every cell."""
    labels = torch.empty(
        tuple(shape), dtype=torch.uint8 if folds < 256 else torch.int, device=device
    )

    def fill(tile: Tile) -> None:
        labels[tile] = cell_folds(tile_indices(tile, device), shape, folds, seed)

    for_each(fill, tiles(shape, batch_cells(device)), device)
    return labels
