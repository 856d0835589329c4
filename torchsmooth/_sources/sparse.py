"""A list of cells as a source of sums."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from torchsmooth._core import scattered
from torchsmooth._core.background import Background, all_differ
from torchsmooth._core.basis import BlockFactor, Factor
from torchsmooth._core.caching import cached_property
from torchsmooth._core.hashing import cell_folds, cell_uniform, seeded_generator
from torchsmooth._core.runtime import CPU, moved, result_dtype, widest_float
from torchsmooth._core.scores import Totals, sum_of_squares
from torchsmooth._core.surface import Region
from torchsmooth._core.terms import Term, inner_product, predict
from torchsmooth._core.ties import Ties, found_ties
from torchsmooth._inputs.entries import Entries, cell_keys, is_compact, mirror_rows
from torchsmooth._inputs.modes import Labels
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.dense import Dense, distinct_mask
from torchsmooth._sources.given import Given
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import PerCell, Resident, Sample
from torchsmooth._sources.source import Source
from torchsmooth._sources.unit import PROBE_CELLS, Unit

_HIGHEST_DISTINCT_ORDER = 7  # modes; the number of their partitions grows very fast
_CACHED = (
    "totals",
    "_checked_totals",
    "count",
    "weight_scale",
    "slice_cells",
    "moments",
    "overview",
    "has_empty_slices",
    "_bags",
)
_ZEROS_PER_ENTRY = 16  # in a sample; zeros say little each, so more would add little


class Listed(Resident, Given):
    """Cells that are not listed are missing. `weights` has one number per entry, or is None."""

    holds_every_cell = True
    is_listed = True
    _absent = math.nan

    def __init__(
        self,
        entries: Entries,
        weights: Tensor | None,
        distinct: bool,
        labels: Labels,
        device: torch.device,
    ) -> None:
        self.shape = entries.shape
        self.labels = labels
        self.device = device
        cells = entries.indices.to(device)
        values = moved(entries.values, device)
        self.dtype = result_dtype(values.dtype)
        self._distinct = distinct
        values = values.to(self.dtype)
        weights = None if weights is None else weights.to(device, self.dtype)
        wanted = (
            all_differ(cells.unbind(1)) if distinct else torch.ones_like(values, dtype=torch.bool)
        )
        observed = ~values.isnan() if weights is None else ~values.isnan() & (weights > 0)
        self._holes = cells[wanted & ~observed]
        if distinct or len(self._holes):
            kept = wanted & observed
            cells = cells[kept]
            values = values[kept]
            weights = None if weights is None else weights[kept]
        self._all_cells = cells  # known not to be absent, even in a subset
        self.cells = cells
        self._given = values
        self._given_weights = weights
        self.is_weighted = weights is not None
        self.weights = None if weights is None else self._normalised(weights)
        self.unit = self._unit_of(values[:: 1 + len(values) // PROBE_CELLS])
        self.values = self.unit.standardise(values)

    def _normalised(self, weights: Tensor) -> Tensor:
        return weights / weights.mean()

    def _unit_of(self, sample: Tensor) -> Unit:
        return Unit.of(sample)

    @property
    def indices(self) -> Sequence[Tensor]:
        return self.cells.unbind(1)

    @property
    def _batch(self) -> Batch:
        return Batch(self.indices, self.values, self.weights)

    def batches(self) -> Iterator[Batch]:
        yield self._batch

    @property
    def stored(self) -> float:
        return len(self.cells)

    @cached_property
    def count(self) -> float:
        _ = self.totals  # which refuses a list with no usable cell
        return float(len(self.cells) if self.weights is None else self.weights.count_nonzero())

    def raw_totals(self) -> Totals:
        sums = scattered.slice_sums(self.cells, self._batch.weighted(), self.shape)
        squares = sum_of_squares(self.values * self._batch.cell_weights.sqrt())
        return Totals(sums, self._counts(), squares.to(sums[0].dtype))

    def _counts(self) -> list[Tensor]:
        return scattered.slice_sums(self.cells, self._batch.cell_weights, self.shape)

    def raw_contract(
        self, factors: Sequence[Factor], weight_factors: Sequence[Factor] | None
    ) -> list[Tensor]:
        cores = [scattered.contract(self.cells, self._batch.weighted(), _blocked(factors))]
        if weight_factors is not None:
            cores.append(self._weight_core(_blocked(weight_factors)))
        return cores

    def _weight_core(self, factors: Sequence[BlockFactor]) -> Tensor:
        return scattered.contract(self.cells, self._batch.cell_weights, factors)

    def row_sums(self, matrices: Sequence[Tensor], of_weights: bool = False) -> Iterator[Tensor]:
        x = self._batch.cell_weights if of_weights else self._batch.weighted()
        if len(self.shape) > 2:
            return scattered.row_sums(self.cells, x, matrices)
        return (bags.sums(x, matrices[1 - mode]) for mode, bags in enumerate(self._bags))

    @cached_property
    def _bags(self) -> list[scattered.Bags]:
        return [scattered.Bags.of(self.cells, mode, size) for mode, size in enumerate(self.shape)]

    def slice_sums(self, columns: Callable[[Batch], Sequence[Tensor]]) -> list[Tensor]:
        sums = (scattered.slice_sums(self.cells, x, self.shape) for x in columns(self._batch))
        return [torch.stack(per_mode) for per_mode in zip(*sums, strict=True)]

    def table(self, x: PerCell, modes: Sequence[int]) -> Tensor:
        sizes = [self.shape[mode] for mode in modes]
        keys = cell_keys(self.cells[:, list(modes)], sizes)
        (sums,) = scattered.slice_sums(keys[:, None], x(self._batch), [math.prod(sizes)])
        return sums.view(sizes).to(self.dtype)

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        products = self.values.new_zeros(len(fits), len(fits), dtype=widest_float(self.device))
        pairs = torch.stack([self.values, self._batch.cell_weights], 1)
        for cells, part in scattered.chunks(self.cells, pairs, 4 * len(fits)):
            rows = (_predictions(fits, cells) - part[:, 0]).to(products.dtype)
            products += (rows * part[:, 1]) @ rows.T
        return products

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        labels = cell_folds(self.indices, self.shape, folds, seed)
        for fold in range(folds):
            yield self._part(labels != fold, 1 - 1 / folds), self._part(labels == fold, 1 / folds)

    def sample(self, most: int, seed: int) -> Sample:
        every = Sample(self.cells, self.values, self._batch.cell_weights)
        if self.stored <= most and self.weights is None:
            return every
        chosen = cell_uniform(self.indices, seed, range(len(self.shape))) < most / max(
            self.stored, 1
        )
        chosen &= self._batch.cell_weights > 0
        return Sample(*(column[chosen] for column in every))

    def unobserved(self, modes: Sequence[int], shortest: int = 1) -> Region:
        sizes = [self.shape[mode] for mode in modes]
        keys = cell_keys(self.cells[:, list(modes)], sizes).unique()
        return Region.between(keys, modes, sizes, shortest)

    def gap_test(self) -> Callable[[Sequence[Tensor]], Tensor]:
        return self.unobserved(range(len(self.shape))).contains

    def predict(self, terms: Sequence[Term], cells: Tensor) -> Tensor:
        return predict(terms, cells)

    def _twin(self) -> Self:
        ties = self.ties
        twin = copy.copy(self)
        for name in _CACHED:
            vars(twin).pop(name, None)
        twin.is_part = True
        twin.ties = ties
        return twin

    def subset(self, chosen: PerCell, share: float) -> Self:
        return self._part(chosen(self._batch), share)

    def _part(self, chosen: Tensor, share: float) -> Self:
        part = self._twin()
        part.cells = self.cells[chosen]
        part.values = self.values[chosen]
        part.weights = None if self.weights is None else self.weights[chosen]
        return part

    def mapped(self, change: Callable[[Batch], Batch], unit: Unit | None = None) -> Self:
        twin = self._twin()
        batch = change(self._batch)
        twin.values = batch.values
        twin.weights = batch.weights
        twin.unit = unit or self.unit
        return twin

    def grid(self, method: str) -> Grid:
        raise ValueError(
            f"{method} needs a dense tensor, and y is sparse; use borda, denoise or low_rank, "
            "or make y dense yourself if it fits in memory"
        )

    def few_entries(self) -> tuple[Entries, Tensor | None] | None:
        if not (self.holds_every_cell and self.is_nearly_empty):
            return None
        order = cell_keys(self.cells, self.shape).argsort()
        weights = None if self._given_weights is None else self._given_weights[order]
        return Entries(self.cells[order], self._given[order], self.shape), weights

    def resident(self, method: str) -> Resident:
        """Use the much faster dense form, if it is within a fixed multiple of the entries."""
        return self._dense().resident(method) if is_compact(self.shape, self.stored) else self

    def _dense(self) -> Dense:
        values = self._given.new_full(self.shape, self._absent)
        weights = None
        values[self.indices] = self._given
        values[self._holes.unbind(1)] = math.nan
        if self.weights is not None:
            weights = torch.ones_like(values).index_put_(tuple(self.indices), self.weights)
        mask = distinct_mask(self.shape, self.device) if self._distinct else None
        return Dense(values, mask, weights, self.labels, self.unit)

    def _found_ties(self) -> Ties:
        return found_ties(self.shape, self._is_symmetric_in) if self.stored else Ties()

    def _is_symmetric_in(self, first: int, second: int) -> bool:
        indices = torch.cat([self.cells, self._holes])
        values = torch.nn.functional.pad(self.values, (0, len(self._holes)), value=math.nan)
        count = len(indices)
        rows = mirror_rows(indices, self.shape, first, second)
        paired = rows >= 0
        gaps = values - values[rows].where(paired, self._absent)
        if (gaps.abs() > 64 * torch.finfo(self.dtype).eps * self.values.abs().max()).any():
            return False
        # It says nothing if hardly any cell off the diagonals has a listed mirror image.
        loops = int((indices[:, first] == indices[:, second]).sum())
        return int(paired.sum()) > max(loops, count / self.shape[first]) + 8


class ZeroFilled(Listed):
    """Cells that are not listed are zeros of weight 1, and listed ones that hold NaN are missing.

    The zeros are too many to assign to folds. So in a fold, each counts with the fold's share.
    """

    holds_every_cell = False
    _absent = 0.0
    _share = 1.0
    _choices: tuple[PerCell, ...] = ()  # by which this part was taken from the whole

    @cached_property
    def _background(self) -> Background:
        if self._distinct and len(self.shape) > _HIGHEST_DISTINCT_ORDER:
            raise ValueError(
                f"mask='distinct' takes a sparse tensor of order {_HIGHEST_DISTINCT_ORDER} at "
                f"most, not {len(self.shape)}; list the observed cells in Entries instead"
            )
        return Background(self.shape, self._distinct)

    @cached_property
    def _departures(self) -> tuple[Tensor, Tensor]:
        """The cells whose weight is not the background's 1, and by how much."""
        holes = self._holes, self.values.new_full((len(self._holes),), -1.0)
        if self.weights is None:
            return holes
        return torch.cat([holes[0], self.cells]), torch.cat([holes[1], self.weights - 1])

    @cached_property
    def count(self) -> float:
        return float(self.totals.count)

    def _normalised(self, weights: Tensor) -> Tensor:
        return weights  # nearly all cells are absent zeros, so the mean is 1 as it is

    def _unit_of(self, sample: Tensor) -> Unit:
        # Among enough zeros the centre is zero, which keeps the absent cells at zero.
        return Unit.of(torch.cat([sample, sample.new_zeros(len(sample) + 1)]))

    def _counts(self) -> list[Tensor]:
        ones = [self.values.new_ones(size, 1) for size in self.shape]
        sums = zip(self.row_sums(ones, of_weights=True), self.shape, strict=True)
        return [counts[:, 0].expand(size) for counts, size in sums]

    def _weight_core(self, factors: Sequence[BlockFactor]) -> Tensor:
        departures = scattered.contract(*self._departures, factors)
        return self._share * (self._background.contract(factors) + departures)

    def row_sums(self, matrices: Sequence[Tensor], of_weights: bool = False) -> Iterator[Tensor]:
        if not of_weights:
            return super().row_sums(matrices)
        sums = self._background.row_sums(matrices)
        if len(self._departures[0]):
            sums = map(torch.add, sums, scattered.row_sums(*self._departures, matrices))
        return (self._share * part for part in sums)

    def residual_products(self, fits: Sequence[Sequence[Term]]) -> Tensor:
        """The fits' own products are taken over all cells, and scaled to the share observed."""
        wide = widest_float(self.device)
        cross = self.values.new_zeros(len(fits), dtype=wide)
        for cells, values in scattered.chunks(self.cells, self._batch.weighted(), 4 * len(fits)):
            cross += _predictions(fits, cells).to(wide) @ values.to(wide)
        own = [[sum(inner_product(s, t) for s in a for t in b) for b in fits] for a in fits]
        products = cross.new_tensor(own) * (self.count / math.prod(self.shape))
        return products - cross - cross[:, None] + self.totals.squares

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        if is_compact(self.shape, self.stored):
            return self._dense().splits(folds, seed)
        return super().splits(folds, seed)

    def sample(self, most: int, seed: int) -> Sample:
        """Sample entries and zeros. Each zero is weighted by the number that it represents."""
        listed = super().sample(most // 2, seed)
        generator = seeded_generator(seed, "zeros")
        count = min(most // 2, _ZEROS_PER_ENTRY * max(len(listed.values), PROBE_CELLS))
        draws = [torch.randint(n, (count,), generator=generator, device=CPU) for n in self.shape]
        zeros = torch.stack(draws, 1).to(self.device)
        keys = cell_keys(torch.cat([zeros, self._all_cells, self._holes]), self.shape)
        is_zero = ~torch.isin(keys[:count], keys[count:])
        zeros = zeros[is_zero & all_differ(zeros.unbind(1)) if self._distinct else is_zero]
        kept = len(listed.values) / self.stored if self.stored else 1.0
        weight = kept * max(self.count - self.stored, 0) / max(len(zeros), 1)
        values = self.values.new_zeros(len(zeros))
        return Sample(*map(torch.cat, zip(listed, (zeros, values, values + weight), strict=True)))

    def subset(self, chosen: PerCell, share: float) -> Self:
        part = super().subset(chosen, share)
        part._choices = (*self._choices, chosen)
        return part

    def gap_test(self) -> Callable[[Sequence[Tensor]], Tensor]:
        """Unlike the sums, this tells the zeros of one fold from those of another."""

        def is_missing(indices: Sequence[Tensor]) -> Tensor:
            zeros = Batch(indices, torch.zeros_like(indices[0], dtype=self.dtype), None)
            missing = zeros.is_among(self._holes, self.shape)
            for chosen in self._choices:
                missing |= ~chosen(zeros)
            return missing | ~all_differ(indices) if self._distinct else missing

        return is_missing

    def _part(self, chosen: Tensor, share: float) -> Self:
        departures = self._departures
        part = super()._part(chosen, share)
        part._share = share
        part._departures = departures
        # The larger part is the one to fit. If its zeros avoided the held-out entries, they would
        # give away where those are.
        part._all_cells = part.cells if share > 0.5 else self._all_cells
        return part


def as_list(sample: Sample, like: Source) -> Listed:
    """Some of a source's cells, in its unit and with its weights."""
    cells, values, weights = sample
    listed = Listed(Entries(cells, values, like.shape), None, False, like.labels, like.device)
    own = weights if like.is_weighted else None
    listed = listed.mapped(lambda batch: batch._replace(values=values, weights=own), like.unit)
    listed.is_weighted = like.is_weighted
    return listed


def listed_if_thin(data: Resident) -> Resident:
    """Convert a nearly empty grid to a list, for a fit that gains nothing from a grid."""
    if not data.is_grid or is_compact(data.shape, data.count, math.inf):
        return data
    listed = as_list(data.sample(math.ceil(data.count), 0), data)
    listed.ties = data.ties
    return listed


def _predictions(fits: Sequence[Sequence[Term]], cells: Tensor) -> Tensor:
    return torch.stack([predict(terms, cells) for terms in fits])


def _blocked(factors: Sequence[Factor]) -> list[BlockFactor]:
    """Narrow the type of the factors. Only hard permutations reach a sparse source."""
    blocked = [factor for factor in factors if isinstance(factor, BlockFactor)]
    assert len(blocked) == len(factors)
    return blocked
