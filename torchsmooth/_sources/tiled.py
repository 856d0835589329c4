"""Sums over a dense tensor that comes a tile at a time, from memory or from a stream."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor, Factor, dense
from torchsmooth._core.caching import cached_property
from torchsmooth._core.contraction import contract, multiply
from torchsmooth._core.hashing import is_drawn
from torchsmooth._core.khatri_rao import row_sums, uniform_row_sums
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.scores import Totals, slice_sums
from torchsmooth._core.surface import Region
from torchsmooth._core.terms import Term
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.columns import collected
from torchsmooth._sources.ranks import Item
from torchsmooth._sources.resident import PerCell, Resident, Sample
from torchsmooth._sources.source import Source
from torchsmooth._sources.unit import Unit

_SMALL_FACTOR = 1 << 18  # entries of a block factor up to which a dense product is quicker

Parts = Callable[[Batch], Iterable[Tensor]]
Axes = Sequence[int | None]  # The mode, if any, along which each axis of a part runs.


class Tiled(Resident):
    """Every batch is a box of cells, and the boxes cover the tensor."""

    holds_every_cell = True

    def __init__(self, like: Source, unit: Unit) -> None:
        self.unit = unit
        self._describe_as(like)

    @abstractmethod
    def each(self, function: Callable[[Batch], Item]) -> Iterator[Item]:
        """One pass that yields the function of each tile's cells."""

    @property
    def is_one_tile(self) -> bool:
        return False

    @property
    def room(self) -> int:
        """The number of cells with which a model's size may grow."""
        return math.prod(self.shape)

    def batches(self) -> Iterator[Batch]:
        return self.each(lambda batch: batch)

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
        if self.is_one_tile:  # The modes can then share their work.
            return sums(next(self.batches()), matrices)
        return map(of_mode, range(len(self.shape)))

    def _rows(self, factors: Sequence[Any], batch: Batch) -> Sequence[Any]:
        if self.is_one_tile:
            return factors
        pairs = zip(factors, batch.tile or (), strict=True)
        return [f[..., at, :] if isinstance(f, Tensor) else f and f[at] for f, at in pairs]

    def _added(self, parts: Parts, axes: Sequence[Axes]) -> list[Tensor]:
        """Add each part up over the tiles."""
        if self.is_one_tile:
            return list(parts(next(self.batches())))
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

    def subset(self, chosen: PerCell, share: float) -> Self:
        return self.mapped(lambda batch: batch.reweighted(chosen(batch)))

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

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        def part(batch: Batch) -> list[Tensor]:
            rows = torch.stack([batch.residuals(terms) for terms in fits])
            products = (batch.weigh(rows)[:, None] * rows).flatten(2).sum(2)
            return [products.to(widest_float(self.device))]

        return self._added(part, [()])[0]


def _slice_sums(columns: Sequence[Tensor]) -> list[Tensor]:
    wide = widest_float(columns[0].device)
    return [x.to(wide) for x in slice_sums(torch.stack([*columns]), columns[0].ndim)]


def _contract(x: Tensor, factors: Sequence[Factor]) -> Tensor:
    """Dense products have the least overhead, until a block factor is large and nearly all zero."""
    if any(isinstance(f, BlockFactor) and math.prod(f.shape) > _SMALL_FACTOR for f in factors):
        return contract(x, factors)
    return multiply(x, [dense(factor) for factor in factors])
