"""A dense working copy of a tensor."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor, Factor, dense
from torchsmooth._core.contraction import contract, multiply
from torchsmooth._core.hashing import cell_folds, cell_uniform
from torchsmooth._core.khatri_rao import row_sums, uniform_row_sums
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.scores import Totals, slice_sums, sum_of_squares
from torchsmooth._core.terms import Term, total
from torchsmooth._core.tiles import Tile, tile_cells, tile_indices, tiles, whole
from torchsmooth._inputs.modes import Labels
from torchsmooth._sources.resident import Resident, Sample
from torchsmooth._sources.source import Source
from torchsmooth._sources.unit import Unit

_SMALL_FACTOR = 1 << 18  # entries of a block factor up to which a dense product is quicker


class Grid(Resident):
    """Standardised `values` with zero in the missing cells, and `weights` unless all are 1."""

    is_grid = holds_every_cell = True

    def __init__(
        self, values: Tensor, weights: Tensor | None, unit: Unit, labels: Labels, is_weighted: bool
    ) -> None:
        self.values, self.weights, self.unit, self.labels = values, weights, unit, labels
        self.shape, self.dtype, self.device = tuple(values.shape), values.dtype, values.device
        self.is_weighted = is_weighted

    @cached_property
    def weighted(self) -> Tensor:
        """Weight times value."""
        return self.weigh(self.values) if self.is_weighted else self.values

    @cached_property
    def indices(self) -> Sequence[Tensor]:
        return tile_indices(whole(self.shape), self.device)

    @property
    def stored(self) -> float:
        return self.count

    @property
    def complete(self) -> bool:
        return self.weights is None

    @cached_property
    def count(self) -> float:
        return float(self.values.numel() if self.weights is None else self.weights.count_nonzero())

    def raw_totals(self) -> Totals:
        wide, order = widest_float(self.device), len(self.shape)
        sums = [part.to(wide) for part in slice_sums(self.weighted, order)]
        if self.weights is None:
            counts = [torch.full_like(part, math.prod(self.shape) // len(part)) for part in sums]
        else:
            counts = [count.to(wide) for count in slice_sums(self.weights, order)]
        scaled = self.values * self.cell_weights.sqrt() if self.is_weighted else self.values
        return Totals(sums, counts, sum_of_squares(scaled).to(wide))

    def raw_contract(
        self, factors: Sequence[Factor], weight_factors: Sequence[Factor] | None
    ) -> list[Tensor]:
        cores = [_contract(self.weighted, factors)]
        if weight_factors is not None:
            cores.append(_contract(self.cell_weights, weight_factors))
        return cores

    def grid(self, method: str) -> "Grid":
        return self

    def with_cells(
        self, values: Tensor, weights: Tensor | None, unit: Unit | None = None
    ) -> "Grid":
        values = values if weights is None else weights.sign().mul_(values)
        is_weighted = self.is_weighted or weights is not self.weights
        twin = Grid(values, weights, unit or self.unit, self.labels, is_weighted)
        twin.is_part, twin.is_symmetric = True, self.is_symmetric
        return twin

    def subset(self, chosen: Tensor, share: float) -> "Grid":
        return _Subset(self, chosen)

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        labels = self.fold_labels(folds, seed)
        seen = labels if self.weights is None else labels.masked_fill(self.weights == 0, folds)
        counts = torch.stack([(seen == fold).count_nonzero() for fold in range(folds)]).tolist()
        for fold, count in enumerate(counts):
            yield (
                _Subset(self, labels != fold, sum(counts) - count),
                _Subset(self, labels == fold, count),
            )

    def fold_labels(self, folds: int, seed: int) -> Tensor:
        return fold_labels(self.shape, self.device, folds, seed)

    def sample(self, most: int, seed: int) -> Sample:
        parts = []
        for tile in tiles(self.shape, tile_cells(self.device) // 8):
            values, weights = self.read(tile)
            weights = torch.ones_like(values) if weights is None else weights
            chosen, indices = weights != 0, tile_indices(tile, self.device)
            if self.count > most:
                chosen &= cell_uniform(indices, seed, range(len(tile))) < most / self.count
            cells = chosen.nonzero()
            at = cells.unbind(1)
            picked = values[at], weights[at].to(self.dtype)
            parts.append((cells + cells.new_tensor([rows.start for rows in tile]), *picked))
        return Sample(*map(torch.cat, zip(*parts, strict=True)))

    def occupied(self, modes: Sequence[int]) -> Tensor:
        table = self.table(self.cell_weights, modes).permute([*map(sorted(modes).index, modes)])
        return table.flatten().nonzero()[:, 0]

    def predict(self, terms: Sequence[Term], cells: Tensor) -> Tensor:
        if math.prod(self.shape) <= tile_cells(self.device):
            return total(terms)[cells.unbind(1)]
        return reduce(Tensor.add_, (term.to_tensor()[cells.unbind(1)] for term in terms))

    def evaluate(self, terms: Sequence[Term]) -> Tensor:
        return total(terms)

    def table(self, x: Tensor, modes: Sequence[int]) -> Tensor:
        others = [mode for mode in range(len(self.shape)) if mode not in modes]
        return x.sum(others) if others else x

    def row_sums(self, matrices: Sequence[Tensor], of_weights: bool = False) -> Iterator[Tensor]:
        x = self.weights if of_weights else self.weighted
        return uniform_row_sums(1.0, matrices) if x is None else row_sums(x, matrices)

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        return residual_products(self, self.read, fits)

    def read(self, tile: Tile) -> tuple[Tensor, Tensor | None]:
        """One tile's values and weights."""
        return self.values[tile], None if self.weights is None else self.weights[tile]

    @cached_property
    def is_symmetric(self) -> bool:
        if len(set(self.shape)) > 1 or self.shape[0] < 2:
            return False
        tolerance = 8 * torch.finfo(self.dtype).eps * (8 + abs(self.unit.centre) / self.unit.scale)
        # One exchange and one rotation generate every permutation of the modes.
        order = len(self.shape)
        for axes in ((1, 0, *range(2, order)), (*range(1, order), 0)):
            gap = (self.values - self.values.permute(axes)).abs_()
            if self.weights is not None:
                both = self.weights.minimum(self.weights.permute(axes)).sign_()
                gap.mul_(both)
                if float(both.sum()) <= self.count / self.shape[0] + 8:  # little but diagonals
                    return False
            if float(gap.max()) > tolerance:
                return False
        return True

    def residual_(self, estimate: Tensor) -> Tensor:
        """Overwrite an estimate with its residual, scaled so that the noise is even."""
        estimate.neg_().add_(self.values)
        if self.weights is None:
            return estimate
        return estimate.mul_(self.weights.sqrt() if self.is_weighted else self.weights)

    def completed_(self, estimate: Tensor) -> Tensor:
        """Overwrite an estimate with the observed values; in part, where their weight is low."""
        if self.weights is None:
            return estimate.copy_(self.values)
        if self.is_weighted:
            return estimate.lerp_(self.values, self.weights.clamp(max=1))
        return estimate.addcmul_(estimate, self.weights, value=-1).add_(self.values)


class _Subset(Grid):
    """Some of the cells. They are copied only if a fit needs them, and not to test one."""

    is_part = True

    def __init__(self, whole: Grid, chosen: Tensor, count: int | None = None) -> None:
        self._whole = whole
        self._chosen = chosen if whole.weights is None else chosen.logical_and(whole.weights)
        self.shape, self.dtype, self.device = whole.shape, whole.dtype, whole.device
        self.unit, self.labels, self.is_symmetric = whole.unit, whole.labels, whole.is_symmetric
        self.count = float(self._chosen.count_nonzero() if count is None else count)
        self.is_weighted = whole.is_weighted

    @cached_property
    def weights(self) -> Tensor:  # type: ignore[override]
        return self.read(whole(self.shape))[1].to(self.dtype)

    @cached_property
    def values(self) -> Tensor:  # type: ignore[override]
        return self._whole.values * self._chosen

    def read(self, tile: Tile) -> tuple[Tensor, Tensor]:
        values, weights = self._whole.read(tile)
        chosen = self._chosen[tile]
        return values, chosen * weights if self.is_weighted and weights is not None else chosen


def residual_products(
    source: Source,
    read: Callable[[Tile], tuple[Tensor, Tensor | None]],
    fits: Sequence[Sequence[Term]],
) -> Tensor:
    """`Resident.residual_products`, from each tile's values and weights."""
    wide = widest_float(source.device)
    products = torch.zeros(len(fits), len(fits), dtype=wide, device=source.device)
    for tile in tiles(source.shape, tile_cells(source.device) // 8):
        values, weights = read(tile)
        residuals = torch.stack([total(terms, tile) for terms in fits]).sub_(values)
        if weights is not None:
            residuals *= weights.sqrt() if source.is_weighted else weights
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
