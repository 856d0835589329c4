"""A list of cells as a source of sums."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsmooth._core import scattered
from torchsmooth._core.background import Background, all_differ
from torchsmooth._core.basis import BlockFactor, Factor
from torchsmooth._core.hashing import cell_folds
from torchsmooth._core.runtime import result_dtype, widest_float
from torchsmooth._core.scores import Totals, sum_of_squares
from torchsmooth._core.terms import Term, inner_product
from torchsmooth._inputs.entries import Entries, cell_keys, is_compact
from torchsmooth._inputs.modes import Labels
from torchsmooth._sources.dense import Dense, distinct_mask
from torchsmooth._sources.filled import Filled
from torchsmooth._sources.source import PROBE_CELLS, Source, Unit

_HIGHEST_DISTINCT_ORDER = 7  # the number of partitions of the modes grows very fast


class Listed(Source):
    """Cells that are not listed are missing."""

    _absent = math.nan

    def __init__(self, entries: Entries, distinct: bool, labels: Labels, device: torch.device):
        self.shape, self.labels, self.device = entries.shape, labels, device
        self.dtype, self._distinct = result_dtype(entries.values.dtype), distinct
        indices, values = entries.indices.to(device), entries.values.to(device, self.dtype)
        if distinct:
            kept = all_differ(indices.unbind(1))
            indices, values = indices[kept], values[kept]
        missing = values.isnan()
        self._holes = indices[missing]
        if len(self._holes):
            indices, values = indices[~missing], values[~missing]
        self._indices, self._own_values = indices, values
        self.unit = self._unit_of(values[:: 1 + len(values) // PROBE_CELLS])

    def _unit_of(self, sample: Tensor) -> Unit:
        return Unit.of(sample)

    @cached_property
    def _values(self) -> Tensor:
        return self.unit.standardise(self._own_values)

    @property
    def _ones(self) -> Tensor:
        return self._values.new_ones(()).expand(len(self._values))

    @property
    def stored(self) -> float:
        return len(self._indices)

    def _totals(self) -> Totals:
        sums = scattered.slice_sums(self._indices, self._values, self.shape)
        return Totals(sums, self._counts(), sum_of_squares(self._values).to(sums[0].dtype))

    def _counts(self) -> list[Tensor]:
        return scattered.slice_sums(self._indices, self._ones, self.shape)

    def contract(
        self, factors: Sequence[Factor], mask_factors: Sequence[Factor] | None = None
    ) -> list[Tensor]:
        cores = [scattered.contract(self._indices, self._values, _blocked(factors))]
        return cores if mask_factors is None else [*cores, self._mask_core(_blocked(mask_factors))]

    def _mask_core(self, factors: Sequence[BlockFactor]) -> Tensor:
        return scattered.contract(self._indices, self._ones, factors)

    def row_sums(self, matrices: Sequence[Tensor], of_mask: bool = False) -> Iterator[Tensor]:
        return scattered.row_sums(self._indices, self._ones if of_mask else self._values, matrices)

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        products = self._values.new_zeros(len(fits), len(fits), dtype=widest_float(self.device))
        for cells, values in scattered.chunks(self._indices, self._values, 4 * len(fits)):
            rows = (_predictions(fits, cells) - values).to(products.dtype)
            products += rows @ rows.T
        return products

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        labels = cell_folds(self._indices.unbind(1), self.shape, folds, seed)
        for fold in range(folds):
            yield self._part(labels != fold, 1 - 1 / folds), self._part(labels == fold, 1 / folds)

    def _part(self, chosen: Tensor, share: float) -> "Listed":
        is_symmetric, part = self.is_symmetric, copy.copy(self)
        for cached in ("totals", "count", "_values"):
            vars(part).pop(cached, None)
        part._indices, part._own_values = self._indices[chosen], self._own_values[chosen]
        part.is_part, part.is_symmetric = True, is_symmetric
        return part

    def filled(self, method: str) -> Filled:
        raise ValueError(
            f"{method} needs a dense tensor, and y is sparse; use borda, denoise or low_rank, "
            "or make y dense yourself if it fits in memory"
        )

    def working_copy(self, method: str) -> Source:
        """Dense if that is within a fixed multiple of the entries, where it is much faster."""
        return self._dense().filled(method) if is_compact(self.shape, self.stored) else self

    def _dense(self) -> Dense:
        values = self._own_values.new_full(self.shape, self._absent)
        values[self._indices.unbind(1)], values[self._holes.unbind(1)] = self._own_values, math.nan
        mask = distinct_mask(self.shape, self.device) if self._distinct else None
        return Dense(values, mask, self.labels, self.unit)

    @property
    def is_binary(self) -> bool:
        return bool(((self._own_values == 0) | (self._own_values == 1)).all())

    @cached_property
    def is_symmetric(self) -> bool:
        indices = torch.cat([self._indices, self._holes])
        values = torch.nn.functional.pad(self._values, (0, len(self._holes)), value=math.nan)
        order, count = len(self.shape), len(indices)
        if len(set(self.shape)) > 1 or self.shape[0] < 2 or not self.stored:
            return False
        # One exchange and one rotation generate every permutation of the modes.
        for modes in ([1, 0, *range(2, order)], [*range(1, order), 0]):
            both = torch.cat([indices, indices[:, modes]])
            keys, mirrored = cell_keys(both, self.shape).split(count)
            keys, places = keys.sort()
            found = torch.searchsorted(keys, mirrored).clamp(max=count - 1)
            paired = keys[found] == mirrored
            gaps = values - values[places[found]].where(paired, self._absent)
            if (gaps.abs() > 64 * torch.finfo(self.dtype).eps * self._values.abs().max()).any():
                return False
            if int(paired.sum()) <= count / self.shape[0] + 8:  # little but diagonals
                return False
        return True


class ZeroFilled(Listed):
    """Cells that are not listed are zero, and listed ones that hold NaN are missing.

    The zeros are too many to deal into folds. So in a fold, each counts with the fold's share.
    """

    _absent = 0.0
    _share = 1.0
    can_reread = False

    @cached_property
    def _background(self) -> Background:
        if self._distinct and len(self.shape) > _HIGHEST_DISTINCT_ORDER:
            raise ValueError(
                f"mask='distinct' takes a sparse tensor of order {_HIGHEST_DISTINCT_ORDER} at "
                f"most, not {len(self.shape)}; list the observed cells in Entries instead"
            )
        return Background(self.shape, self._distinct)

    @property
    def _minus_holes(self) -> tuple[Tensor, Tensor]:
        return self._holes, self._values.new_full((len(self._holes),), -1.0)

    def _unit_of(self, sample: Tensor) -> Unit:
        # Among enough zeros the centre is zero, which keeps the absent cells at zero.
        return Unit.of(torch.cat([sample, sample.new_zeros(len(sample) + 1)]))

    def _counts(self) -> list[Tensor]:
        ones = [self._values.new_ones(size, 1) for size in self.shape]
        sums = zip(self.row_sums(ones, of_mask=True), self.shape, strict=True)
        return [counts[:, 0].expand(size) for counts, size in sums]

    def _mask_core(self, factors: Sequence[BlockFactor]) -> Tensor:
        holes = scattered.contract(*self._minus_holes, factors)
        return self._share * (self._background.contract(factors) + holes)

    def row_sums(self, matrices: Sequence[Tensor], of_mask: bool = False) -> Iterator[Tensor]:
        if not of_mask:
            return super().row_sums(matrices)
        sums = self._background.row_sums(matrices)
        if len(self._holes):
            sums = map(torch.add, sums, scattered.row_sums(*self._minus_holes, matrices))
        return (self._share * part for part in sums)

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        """The fits' own products are taken over all cells, and scaled to the share observed."""
        wide = widest_float(self.device)
        cross = self._values.new_zeros(len(fits), dtype=wide)
        for cells, values in scattered.chunks(self._indices, self._values, 4 * len(fits)):
            cross += _predictions(fits, cells).to(wide) @ values.to(wide)
        own = [[sum(inner_product(s, t) for s in a for t in b) for b in fits] for a in fits]
        products = cross.new_tensor(own) * (self.count / math.prod(self.shape))
        return products - cross - cross[:, None] + self.totals.squares

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        if is_compact(self.shape, self.stored):
            return self._dense().splits(folds, seed)
        return super().splits(folds, seed)

    def _part(self, chosen: Tensor, share: float) -> Listed:
        part = super()._part(chosen, share)
        vars(part)["_share"] = share
        return part


def _predictions(fits: Sequence[Sequence[Term]], cells: Tensor) -> Tensor:
    return torch.stack([torch.stack([t.predict(cells) for t in terms]).sum(0) for terms in fits])


def _blocked(factors: Sequence[Factor]) -> list[BlockFactor]:
    """Only hard orders reach a sparse source."""
    blocked = [factor for factor in factors if isinstance(factor, BlockFactor)]
    assert len(blocked) == len(factors)
    return blocked
