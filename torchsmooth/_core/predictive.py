"""Predictive intervals and joint draws, from an estimate's values and its error model."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchsmooth._core.censoring import normal_chances
from torchsmooth._core.hashing import normal_source
from torchsmooth._core.spread import Spread, off_scale
from torchsmooth._core.surface import Surface, bounded, region_numbers
from torchsmooth._core.terms import CP
from torchsmooth._core.tiles import tile_indices, whole


class Predictive:
    """The distribution of new observations at (n, modes) `cells`, or at all cells if None."""

    def __init__(self, surface: Surface, spread: Spread, cells: Tensor | None) -> None:
        self._surface = surface
        self._spread = spread
        self._ties = surface.ties.enumerable
        self._box = box = whole([len(each) for each in spread.slices])
        device = spread.knots.device
        self._given = tile_indices(box, device) if cells is None else cells.unbind(1)
        self._cells = cells = None if cells is None else self._ties.rising(cells)
        self._indices: Sequence[Tensor] = (
            tile_indices(box, device) if cells is None else cells.unbind(1)
        )
        self._means = surface.on(box, device) if cells is None else surface.at(cells)
        self._regions = region_numbers(surface.regions, self._indices)

    def interval(self, level: float, of: str) -> tuple[Tensor, Tensor]:
        low, high = self._interval(level, "signal" if self._spread.is_chance else of)
        return self._mirrored(low, high), self._mirrored(high, low)

    def _mirrored(self, values: Tensor, opposite: Tensor) -> Tensor:
        """Give each cell its rising image's value, or under skew its `opposite` turned over."""
        ties = self._ties
        if self._cells is None:
            if ties.skew:
                values = ties.turned(values, opposite.transpose(*ties.skew), self._given)
            return ties.symmetric.on_box(lambda _: values, self._box, values.device)
        return ties.turned(values, opposite, self._given)

    def _interval(self, level: float, of: str) -> tuple[Tensor, Tensor]:
        low, high = self._spread.interval(self._means, self._indices, self._regions, level, of)
        if (ranges := self._surface.ranges) and self._spread.is_pooled and of != "signal":
            low, high = (ranges.rounded(end, self._indices) for end in (low, high))
        low = self._within_limits(self._possible(low), (1 - level) / 2)
        high = self._within_limits(self._possible(high), (1 + level) / 2)
        if self._spread.scale == "binary" and of != "signal":  # the interval's ends are 0 or 1
            return low, high
        return low.minimum(self._means), high.maximum(self._means)

    def sample(self, count: int, seed: int) -> Tensor:
        chosen = [index.flatten() for index in self._indices]
        evaluate = CP.to_tensor
        if self._cells is not None:  # draw only for the indices that occur
            pairs = [index.unique(return_inverse=True) for index in self._indices]
            places = torch.stack([place for _, place in pairs], 1)
            chosen = [distinct for distinct, _ in pairs]
            evaluate = partial(CP.predict, indices=places)
        observe = self._spread.quantile_function(self._means, self._indices, self._regions)
        narrow = normal_source(self._means.new_empty(0, dtype=torch.float32), seed, "sample")

        def draw(shape: Sequence[int]) -> Tensor:
            return narrow(shape).to(self._means.dtype)  # Float64 would take thrice the time.

        draws = self._means.new_empty(count, *self._means.shape)
        law = self._spread.law
        ranges = self._surface.ranges
        sources = self._sources()
        for each in draws:
            own = law[0].scores(draw)[*self._indices].to(each.dtype) if law else None
            scores = self._spread.dependence.scores(self._regions, chosen, evaluate, draw, own)
            values = observe(scores)
            chances = normal_chances(scores)
            if ranges:
                values = ranges.on_scale(values, self._means, chances, self._indices)
            values = self._within_limits(self._possible(values), chances)[sources]
            each.copy_(self._mirrored(values, values))
        return draws

    def _sources(self) -> Tensor | slice:
        """Return for each listed cell the first that has the same rising image."""
        if self._cells is None or not self._ties:
            return slice(None)
        copies, order = self._cells.unique(dim=0, return_inverse=True)[1].sort(stable=True)
        firsts = order[torch.searchsorted(copies, copies)]
        return torch.empty_like(order).index_put_((order,), firsts)

    def _possible(self, values: Tensor) -> Tensor:
        if self._surface.ranges:
            values = self._surface.ranges.clamped(values, self._indices)
        if self._surface.domain is not None:
            values.masked_fill_(self._means.isnan(), torch.nan)
        return bounded(values, self._surface.bounds)

    def _within_limits(self, values: Tensor, chances: Tensor | float) -> Tensor:
        """Replace each censored cell by the given quantile of its truncated distribution."""
        if (censored := self._surface.censored) is None:
            return values

        def quantiles(numbers: Tensor) -> Tensor:
            return off_scale(censored.quantiles(numbers, chances), censored.scale)

        return censored.replaced(values, self._indices, quantiles)
