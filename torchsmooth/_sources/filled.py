"""A working copy of a tensor, for the methods that pass over it many times."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor, Factor, dense
from torchsmooth._core.contraction import contract, multiply
from torchsmooth._core.hashing import cell_folds
from torchsmooth._core.khatri_rao import row_sums, uniform_row_sums
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.scores import Totals, slice_sums, sum_of_squares
from torchsmooth._core.terms import Term, total
from torchsmooth._core.tiles import Tile, tile_cells, tile_indices, tiles
from torchsmooth._inputs.modes import Labels
from torchsmooth._sources.source import Source, Unit

_SMALL_FACTOR = 1 << 18


class Filled(Source):
    """Standardised `values` with zero in the missing cells, and a 0/1 `mask` if any are."""

    def __init__(self, values: Tensor, mask: Tensor | None, unit: Unit, labels: Labels) -> None:
        self.values, self.mask, self.unit, self.labels = values, mask, unit, labels
        self.shape, self.dtype, self.device = tuple(values.shape), values.dtype, values.device

    def _totals(self) -> Totals:
        wide, order = widest_float(self.device), len(self.shape)
        sums = [part.to(wide) for part in slice_sums(self.values, order)]
        if self.mask is None:
            counts = [torch.full_like(part, math.prod(self.shape) // len(part)) for part in sums]
        else:
            counts = [count.to(wide) for count in slice_sums(self.mask, order)]
        return Totals(sums, counts, sum_of_squares(self.values).to(wide))

    def contract(
        self, factors: Sequence[Factor], mask_factors: Sequence[Factor] | None = None
    ) -> list[Tensor]:
        cores = [_contract(self.values, factors)]
        if mask_factors is not None:
            mask = torch.ones_like(self.values) if self.mask is None else self.mask
            cores.append(_contract(mask, mask_factors))
        return cores

    @property
    def complete(self) -> bool:
        return self.mask is None

    def filled(self, method: str) -> "Filled":
        return self

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        labels = fold_labels(self.shape, self.device, folds, seed)
        for fold in range(folds):
            yield _Part(self, labels != fold), _Part(self, labels == fold)

    def row_sums(self, matrices: Sequence[Tensor], of_mask: bool = False) -> Iterator[Tensor]:
        x = self.mask if of_mask else self.values
        return uniform_row_sums(1.0, matrices) if x is None else row_sums(x, matrices)

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        return residual_products(self, self._read, fits)

    def _read(self, tile: Tile) -> tuple[Tensor, Tensor | None]:
        return self.values[tile], None if self.mask is None else self.mask[tile]

    @cached_property
    def is_symmetric(self) -> bool:
        if len(set(self.shape)) > 1 or self.shape[0] < 2:
            return False
        tolerance = 8 * torch.finfo(self.dtype).eps * (8 + abs(self.unit.centre) / self.unit.scale)
        # One exchange and one rotation generate every permutation of the modes.
        order = len(self.shape)
        for axes in ((1, 0, *range(2, order)), (*range(1, order), 0)):
            gap = (self.values - self.values.permute(axes)).abs_()
            if self.mask is not None:
                both = self.mask * self.mask.permute(axes)
                gap.mul_(both)
                if float(both.sum()) <= self.count / self.shape[0] + 8:  # little but diagonals
                    return False
            if float(gap.max()) > tolerance:
                return False
        return True

    def residual_(self, estimate: Tensor) -> Tensor:
        """Overwrite an estimate with the values minus it, and with zero where they are missing."""
        estimate.neg_().add_(self.values)
        return estimate if self.mask is None else estimate.mul_(self.mask)

    def completed_(self, estimate: Tensor) -> Tensor:
        """Overwrite an estimate with the values wherever they are observed."""
        if self.mask is None:
            return estimate.copy_(self.values)
        return estimate.addcmul_(estimate, self.mask, value=-1).add_(self.values)


class _Part(Filled):
    """Some of the cells. They are copied only if a fit needs them, and not to test one."""

    is_part = True

    def __init__(self, whole: Filled, chosen: Tensor) -> None:
        self._whole = whole
        self._chosen = chosen if whole.mask is None else chosen.logical_and_(whole.mask)
        self.shape, self.dtype, self.device = whole.shape, whole.dtype, whole.device
        self.unit, self.labels, self.is_symmetric = whole.unit, whole.labels, whole.is_symmetric
        self.count = float(self._chosen.count_nonzero())

    @cached_property
    def mask(self) -> Tensor:  # type: ignore[override]
        return self._chosen.to(self.dtype)

    @cached_property
    def values(self) -> Tensor:  # type: ignore[override]
        return self._whole.values * self.mask

    def _read(self, tile: Tile) -> tuple[Tensor, Tensor | None]:
        return self._whole.values[tile], self._chosen[tile]


def residual_products(
    source: Source,
    read: Callable[[Tile], tuple[Tensor, Tensor | None]],
    fits: Sequence[Sequence[Term]],
) -> Tensor:
    """`Source.residual_products`, from each tile's values and mask."""
    wide = widest_float(source.device)
    products = torch.zeros(len(fits), len(fits), dtype=wide, device=source.device)
    for tile in tiles(source.shape, tile_cells(source.device) // 8):
        values, mask = read(tile)
        residuals = torch.stack([total(terms, tile) for terms in fits]).sub_(values)
        if mask is not None:
            residuals *= mask
        rows = residuals.flatten(1).to(wide)
        products += rows @ rows.T
    return products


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
    for tile in tiles(shape, tile_cells(device) // 4):
        labels[tile] = cell_folds(tile_indices(tile, device), shape, folds, seed)
    return labels
