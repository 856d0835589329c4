"""The values of an estimate: a weighted sum of parts, with other weights inside each region."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import torch
from torch import Tensor

from torchsmooth._core.censoring import Censored
from torchsmooth._core.links import LINKS, Response
from torchsmooth._core.ranges import Ranges
from torchsmooth._core.terms import Term, merged, predict, slices_of, total
from torchsmooth._core.ties import NO_TIES, Ties
from torchsmooth._core.tiles import Tile, tile_cells, tile_indices

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Region:
    """A set of cells that depends only on the indices of some modes, stored as ranges of keys.

    A key is the row-major index over `modes`. The keys from `edges[0]` up to `edges[1]` are inside,
    then those from `edges[2]` up to `edges[3]`, and so on.
    """

    modes: tuple[int, ...]
    sizes: tuple[int, ...]
    edges: Tensor

    @classmethod
    def between(
        cls, keys: Tensor, modes: Sequence[int], sizes: Sequence[int], shortest: int = 1
    ) -> "Region":
        """Return the runs of at least `shortest` keys that are absent from the sorted `keys`."""
        boundaries = torch.cat(
            [keys.new_full((1,), -1), keys, keys.new_full((1,), math.prod(sizes))]
        )
        return cls(tuple(modes), tuple(sizes), _skipped(boundaries, shortest))

    @classmethod
    def where_false(cls, table: Tensor, modes: Sequence[int], shortest: int = 1) -> "Region":
        """Return the runs of False in a table with one axis per mode, reading it in chunks."""
        boundaries = torch.full((1,), -1, device=table.device)
        edges = []
        start = 0
        keys_at_once = tile_cells(table.device) // 4
        for part in table.split(max(1, len(table) * keys_at_once // table.numel())):
            boundaries = torch.cat([boundaries[-1:], part.flatten().nonzero()[:, 0] + start])
            edges.append(_skipped(boundaries, shortest))
            start += part.numel()
        edges.append(
            _skipped(torch.cat([boundaries[-1:], boundaries.new_full((1,), start)]), shortest)
        )
        return cls(tuple(modes), tuple(table.shape), torch.cat(edges))

    def contains(self, indices: Sequence[Tensor]) -> Tensor:
        """Return whether each cell is inside, given one broadcasting index tensor per mode."""
        return torch.searchsorted(self.edges, self._keys(indices), right=True) % 2 == 1

    def depths(self, indices: Sequence[Tensor]) -> Tensor:
        """Return how deep each cell lies within its run along the last mode.

        A random walk that is known a steps before and b steps after has the variance ab / (a + b),
        and the depth is twice that. It is 1 for a run of one cell, and outside the region.
        """
        keys = self._keys(indices)
        size = self.sizes[-1]
        places = torch.searchsorted(self.edges, keys, right=True)
        first = keys - keys % size
        starts = self.edges[places - 1]
        stops = self.edges[places.clamp(max=len(self.edges) - 1)]
        precisions = (starts > first) / (keys - starts + 1) + (stops < first + size) / (
            stops - keys
        )
        return (2 / precisions).clamp_(max=2 * size).where(places % 2 == 1, 1)

    def _keys(self, indices: Sequence[Tensor]) -> Tensor:
        keys = indices[self.modes[0]]
        for mode, size in zip(self.modes[1:], self.sizes[1:], strict=True):
            keys = keys * size + indices[mode]
        return keys.contiguous()


def _skipped(boundaries: Tensor, shortest: int) -> Tensor:
    wide = (boundaries.diff() > shortest).nonzero()[:, 0]
    return torch.stack([boundaries[wide] + 1, boundaries[wide + 1]], 1).flatten()


def region_numbers(regions: Sequence[Region], indices: Sequence[Tensor]) -> Tensor:
    """Return the first region that contains each cell, counted from 1, or 0 if none does."""
    numbers = indices[0].new_zeros(())
    for number in range(len(regions), 0, -1):
        numbers = torch.where(regions[number - 1].contains(indices), number, numbers)
    return numbers


class Rule(Protocol):
    """A function of the cell that has no factored form, and is evaluated on demand."""

    kind: ClassVar[str]  # its name in a saved estimate

    def at(self, cells: Tensor) -> Tensor:
        """Return the values at (n, modes) indices."""

    def on(self, indices: Sequence[Tensor]) -> Tensor:
        """Return the values at all combinations of one index tensor per mode."""

    def tensors(self) -> dict[str, Tensor]:
        """Return the tensors from which the rule can be rebuilt."""


@runtime_checkable
class GraphRule(Rule, Protocol):
    """A rule for the chance of an edge, under a link."""

    def pair_counts(self, mode: int) -> Any:
        """Return a sparse matrix of the edges between a mode's indices; None if it has no such."""

    def shortlist(self, count: int) -> Tensor:
        """Return a few times `count` cells that are not in the data and likely to score highest."""


@runtime_checkable
class LinearRule(Rule, Protocol):
    """A rule in the unit of the values, which it must follow as terms do."""

    def scaled(self, mode: int, scales: Tensor | float) -> Self:
        """Multiply each slice of a mode by its own number."""

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        """Return the rule on that device, and in that precision."""


@dataclass(frozen=True)
class Part:
    """The inverse link of a sum of terms and a rule. `shares[r]` is its weight in region r."""

    terms: tuple[Term, ...]
    link: str = "identity"
    shares: tuple[float, ...] = (1.0,)
    rule: Rule | None = None


@dataclass(frozen=True)
class Surface:
    parts: tuple[Part, ...]
    regions: tuple[Region, ...] = ()
    bounds: Bounds | None = None
    responses: tuple[Response, ...] = (Response(),)  # by region number
    domain: Tensor | None = None  # False where a cell does not exist, and so is NaN
    ranges: Ranges | None = None
    censored: Censored | None = None
    ties: Ties = NO_TIES  # which the values keep to the last digit

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Surface":
        return cls((Part(tuple(terms)),))

    @property
    def rules(self) -> list[Rule]:
        return [part.rule for part in self.parts if part.rule]

    @property
    def graph_rules(self) -> list[GraphRule]:
        return [rule for rule in self.rules if isinstance(rule, GraphRule)]

    def simplified(self) -> "Surface":
        """Return an equal surface in which all plainly additive parts are merged into one."""
        joins = [
            p.link == "identity" and len(set(p.shares)) == 1 and not p.rule for p in self.parts
        ]
        pairs = list(zip(self.parts, joins, strict=True))
        terms = [t.scaled(part.shares[0]) for part, join in pairs if join for t in part.terms]
        joined = Part(tuple(merged(terms)), shares=(1.0,) * (len(self.regions) + 1))
        parts = (*([joined] if terms else []), *(part for part, join in pairs if not join))
        return replace(self, parts=parts)

    def on(self, tile: Tile, device: torch.device) -> Tensor:
        """Return the values of a box of cells."""
        ties = self.ties.enumerable
        if not (self.regions or ties.skew):  # The images differ only by rounding.
            ties = ties.keeping(lambda group: all(tile[a] == tile[group[0]] for a in group))
        return ties.on_box(lambda box: self._on(box, device), tile, device)

    def _on(self, tile: Tile, device: torch.device) -> Tensor:
        by_cell = self.regions or self.rules or self.ranges or self.censored
        indices = tile_indices(tile, device) if by_cell or self.domain is not None else ()
        return self.combine(lambda terms: total(terms, tile), indices)

    def at(self, cells: Tensor) -> Tensor:
        """Return the values at (n, modes) indices."""
        rising = self.ties.enumerable.rising(cells)
        values = self.combine(lambda terms: predict(terms, rising), rising.unbind(1))
        return self.ties.turned(values, values, cells.unbind(1))

    def of_slices(self, mode: int, chosen: Tensor, indices: Sequence[Tensor]) -> Tensor:
        """Return the values of some slices of a mode, given their cells' broadcasting indices."""
        return self.combine(
            lambda terms: total([slices_of(t, mode, chosen) for t in terms]), indices
        )

    def combine(
        self, evaluate: Callable[[Sequence[Term]], Tensor], indices: Sequence[Tensor]
    ) -> Tensor:
        """Return the values of the cells at `indices`, using `evaluate` to sum terms there."""
        numbers = region_numbers(self.regions, indices) if self.regions else None

        def weighted(part: Part) -> Tensor:
            sums = evaluate(part.terms)
            if part.rule and indices[0].ndim == 1:
                sums += part.rule.at(torch.stack([*indices], 1))
            elif part.rule:
                sums += part.rule.on(indices)
            values = LINKS[part.link].inverse(sums)
            if numbers is not None and len(set(part.shares)) > 1:
                return values.mul_(values.new_tensor(part.shares)[numbers])
            return values if part.shares[0] == 1 else values.mul_(part.shares[0])

        blend = functools.reduce(Tensor.add_, map(weighted, self.parts))
        values = bounded(respond(self.responses, blend, numbers), self.bounds)
        values = self.ranges.clamped(values, indices) if self.ranges else values
        if censored := self.censored:
            values = censored.replaced(values, indices, censored.means.__getitem__)
        return (
            values if self.domain is None else values.where(exists(self.domain, indices), math.nan)
        )


def exists(domain: Tensor, indices: Sequence[Tensor]) -> Tensor:
    """Look cells up in a domain mask, which has size 1 along each mode that it ignores."""
    return domain[tuple(index % size for index, size in zip(indices, domain.shape, strict=True))]


def respond(responses: Sequence[Response], blend: Tensor, numbers: Tensor | None) -> Tensor:
    """Apply to each cell the response function of its region."""
    values = responses[0](blend)
    for number, response in enumerate(responses):
        if numbers is not None and response != responses[0]:
            values = torch.where(numbers == number, response(blend), values)
    return values


def bounded(values: Tensor, bounds: Bounds | None) -> Tensor:
    """Clip in place."""
    return values if bounds is None or bounds == (None, None) else values.clamp_(*bounds)
