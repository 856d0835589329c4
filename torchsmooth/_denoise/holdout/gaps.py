"""Find the shapes in which cells are missing: ends, slices, fibres, runs, or none of these.

A cell beside observed ones is much easier to predict than one in a missing day. So each shape
gets held-out cells, a blend and an error of its own. Cells in no such gap are "scattered".
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.runtime import CPU
from torchsmooth._core.surface import Region, exists, region_numbers
from torchsmooth._denoise.holdout.ends import Ends, find_ends
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident

_PROBES = 1 << 16  # random cells, which find any shape that covers a ten-thousandth of the tensor
_PROBES_PER_CELL = 8  # With this many, the probes overlook one cell in 3,000 of a small tensor.
_EXAMPLES = 1 << 13  # enough to show a model that diverges in one gap in a thousand
_MOST_SHAPES = 4  # each takes training cells away
_THIN = 1 / 8  # a slice is thin if it has less than this share of the median slice's cells
# Runs must make up this share of the gaps, and exceed chance by this many standard errors.
_RUN_SHARE, _RUN_DEVIATIONS = 0.2, 2.5
_SHORTEST_OUTAGE = 3  # steps; shorter gaps are many, and hardly deeper than a lone cell
_ALL_SHAPES = 5  # with more modes than this, only slices and fibres are looked for
# Beyond this share of the gaps in whole slices and fibres, the summary suggests a domain.
_MOSTLY = 1 / 3
_LARGEST_KEY = 1 << 62  # keys are 64-bit integers

_CellTest = Callable[[Sequence[Tensor]], Tensor]


@dataclass(frozen=True, eq=False)
class Gap:
    """A shape of gap: boxes of these lengths are missing, except for `remaining` cells each."""

    description: str
    region: Region
    lengths: tuple[int, ...]
    remaining: float = 0.0
    ends: Ends | None = None
    is_whole: bool = False  # whether the boxes are slices or fibres with no cell

    @property
    def sliced_mode(self) -> int:
        """The mode whose slices the boxes are; -1 if they are smaller."""
        return self.region.modes[0] if len(self.region.modes) == 1 else -1


@dataclass(frozen=True, eq=False)
class Gaps:
    """The shapes of a tensor's gaps.

    `shares` divides the missing cells among them, and `coverage` all cells. Both list the scattered
    cells first, and then each shape.
    """

    shapes: tuple[Gap, ...] = ()
    shares: tuple[float, ...] = (1.0,)
    coverage: tuple[float, ...] = (1.0,)
    examples: Tensor | None = None  # some missing cells
    time: int | None = None  # the mode along which errors grow with the depth into a gap

    @property
    def regions(self) -> tuple[Region, ...]:
        return tuple(gap.region for gap in self.shapes)

    @property
    def described(self) -> list[tuple[str, float]]:
        names = ["scattered cells", *(gap.description for gap in self.shapes)]
        return list(zip(names, self.shares, strict=True))

    @property
    def may_lack_cells(self) -> bool:
        """Whether so many fibres are empty that they may not exist, like land on a map of a sea."""
        pairs = zip(self.shapes, self.shares[1:], strict=True)
        whole = {gap: share for gap, share in pairs if gap.is_whole}
        return sum(whole.values()) > _MOSTLY and any(gap.sliced_mode < 0 for gap in whole)

    def outages(self, data: Resident) -> Region | None:
        """The longer stretches of missing steps in each series, if there are any."""
        if self.time is None:
            return None
        modes = (*range(self.time), *range(self.time + 1, len(data.shape)), self.time)
        region = data.unobserved(modes, _SHORTEST_OUTAGE)
        return region if len(region.edges) else None


def find_gaps(
    data: Resident,
    ordered: Collection[int] = (),
    domain: Tensor | None = None,
    variables: int | None = None,
) -> Gaps:
    """Return the shapes in which cells are missing.

    Slices of the `variables` mode do not count as a shape, since the other slices do not share
    their unit of measurement.
    """
    if data.count == math.prod(data.shape) or not data.holds_every_cell:
        return Gaps()
    finder = _Finder(data, domain)
    has_time = ordered and data.is_grid and not data.is_symmetric
    if (time := max(ordered, key=data.shape.__getitem__) if has_time else None) is not None:
        finder.add_ends(time)
    for modes in _unit_modes(data.shape):
        finder.add_units(modes, is_shape=modes != (variables,))
    for mode in range(len(data.shape)):
        if mode != variables:
            finder.add_thin_slices(mode)
    inside = finder.exists(finder.probes)
    missing = finder.add_runs() & inside

    def tally(gaps: Sequence[Gap], cells: Tensor) -> tuple[float, ...]:
        numbers = region_numbers([gap.region for gap in gaps], finder.probes).expand(len(cells))
        counts = numbers[cells].bincount(minlength=len(gaps) + 1).cpu().double()
        return (
            tuple((counts / counts.sum()).tolist()) if counts.any() else (1.0, *[0.0] * len(gaps))
        )

    shares = tally(finder.gaps, missing)[1:]
    # A shape may have no cells left, if all of them lie at an end or outside the domain.
    may_be_empty = domain is not None or any(gap.ends for gap in finder.gaps)
    found = (n for n, share in enumerate(shares) if share or not may_be_empty)
    largest = sorted(found, key=lambda n: -shares[n])[:_MOST_SHAPES]
    gaps = [finder.gaps[n] for n in sorted(largest)]
    cells = torch.stack(finder.probes, 1)[missing][:_EXAMPLES]
    coverage = tally(gaps, inside)
    return Gaps(tuple(gaps), tally(gaps, missing), coverage, cells, time if gaps else None)


def _unit_modes(shape: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """The modes whose indices name a unit: one for a slice, all but one for a fibre."""
    long = [mode for mode, size in enumerate(shape) if size > 1]
    counts = range(1, max(2, len(long))) if len(long) <= _ALL_SHAPES else (1, len(long) - 1)
    for count in counts:
        for modes in itertools.combinations(long, count):
            if math.prod(shape[mode] for mode in modes) < _LARGEST_KEY:
                yield modes


def _lags(size: int) -> list[int]:
    return sorted({round(1.5**step) for step in range(24) if 1.5**step <= size / 4})


class _Finder:
    """Looks for each shape of gap among the cells that the larger shapes do not cover."""

    def __init__(self, data: Resident, domain: Tensor | None) -> None:
        self._domain = domain
        self._data = data
        self._shape = data.shape
        self._names = data.labels.names
        self._generator = seeded_generator("gaps")
        self._count = min(_PROBES, _PROBES_PER_CELL * math.prod(data.shape))
        self.probes = [self._draw(size, self._count) for size in data.shape]
        self.gaps: list[Gap] = []
        self._ignored: list[Region] = []  # such as a hypergraph's diagonals, which nobody asks for

    def exists(self, indices: Sequence[Tensor]) -> Tensor:
        if self._domain is None:
            return torch.ones_like(indices[0], dtype=torch.bool)
        return exists(self._domain, indices)

    def add_ends(self, mode: int) -> None:
        if isinstance(self._data, Grid) and (ends := find_ends(self._data, mode, self._domain)):
            lengths = tuple(ends.length if a == mode else 1 for a in range(len(self._shape)))
            name = f"about {ends.length} steps at an end of {self._names[mode]}"
            self.gaps.append(Gap(name, ends.region, lengths, ends=ends))

    def add_units(self, modes: tuple[int, ...], is_shape: bool) -> None:
        region = self._data.unobserved(modes)
        is_open = self._is_open(self.probes)
        size = self._shape[modes[0]]
        (starts, stops) = region.edges.view(-1, 2).T
        occupied = math.prod(region.sizes) - int((stops - starts).sum())
        is_square = region.sizes == (size, size) and occupied == size * (size - 1)
        is_diagonal = is_square and len(starts) == size and not (starts % (size + 1)).any()
        if is_diagonal or not is_shape:
            self._ignored.append(region)
            return
        if not len(region.edges) or not (
            len(modes) == 1 or self._beats_chance(occupied, region, is_open)
        ):
            return
        lengths = self._run_lengths(modes, occupied, region.contains)[0]
        along = " and ".join(self._names[a] for a in range(len(self._shape)) if a not in modes)
        name = (
            f"whole slices of {self._names[modes[0]]}"
            if len(modes) == 1
            else f"whole fibres along {along}"
        )
        runs = [f"often several in a row along {self._names[a]}" for a in modes if lengths[a] > 1]
        self.gaps.append(Gap(", ".join([name, *runs]), region, lengths, is_whole=True))

    def add_thin_slices(self, mode: int) -> None:
        counts = self._data.slice_cells[mode]
        if self._domain is not None and self._domain.shape[mode] > 1:
            return  # its slices differ in size
        is_thin = (counts > 0) & (counts < _THIN * counts[counts > 0].median())
        if is_thin.any():
            region = Region.where_false(~is_thin, (mode,))
            lengths = tuple(1 if a == mode else size for a, size in enumerate(self._shape))
            name = f"nearly empty slices of {self._names[mode]}"
            self.gaps.append(Gap(name, region, lengths, float(counts[is_thin].mean())))

    def add_runs(self) -> Tensor:
        """Add runs of missing cells as a shape, if any exist. Return which probes are missing."""
        modes = tuple(range(len(self._shape)))
        if math.prod(self._shape) >= _LARGEST_KEY:
            return torch.ones_like(self.probes[0], dtype=torch.bool)
        lengths, missing = self._run_lengths(modes, self._data.count, self._data.gap_test())
        if (longest := max(lengths)) > 1:
            along = lengths.index(longest)
            modes = (*modes[:along], *modes[along + 1 :], along)
            region = self._data.unobserved(modes, max(2, longest // 2))
            name = f"runs of about {longest} along {self._names[along]}"
            self.gaps.append(Gap(name, region, lengths))
        return missing

    def _beats_chance(self, occupied: int, region: Region, is_open: Tensor) -> bool:
        """Whether far more units are empty, or far fewer occupied, than scattered gaps give."""
        open_share = max(float(is_open.float().mean()), 1 / self._count)
        units = math.prod(region.sizes) * open_share
        cells = math.prod(self._shape) / math.prod(region.sizes)
        chance = max(0.0, 1 - self._data.count / (units * cells)) ** cells
        empty = float((region.contains(self.probes) & is_open).float().mean()) / open_share
        many_empty = empty > 2 * chance + 3 * math.sqrt(chance / min(units, _PROBES))
        return many_empty or (empty > 0 and occupied < units * (1 - chance) / 2)

    def _run_lengths(
        self, modes: Sequence[int], occupied: float, is_missing: _CellTest
    ) -> tuple[tuple[int, ...], Tensor]:
        """The typical gap's length along each mode, from the units around some occupied ones.

        Also return which probes are missing, since each query may cost a pass over the cells.
        """
        observed = self._data.overview.cells
        count = min(len(observed), round(occupied))
        chosen = observed[torch.arange(count, device=observed.device) * len(observed) // count]
        cells = [
            chosen[:, a] if a in modes else self._draw(size, count)
            for a, size in enumerate(self._shape)
        ]
        around = {a: self._around(cells, a) for a in sorted(modes) if _lags(self._shape[a])}
        asked = [self.probes, *(indices for indices, _ in around.values())]
        flat = [torch.cat([x.flatten() for x in per_mode]) for per_mode in zip(*asked, strict=True)]
        missing, *answers = is_missing(flat).split([each[0].numel() for each in asked])
        lengths = [1 if a in modes else size for a, size in enumerate(self._shape)]
        for (mode, (_, valid)), answer in zip(around.items(), answers, strict=True):
            lengths[mode] = self._run_length(_lags(self._shape[mode]), valid, answer.view_as(valid))
        return tuple(lengths), missing

    def _around(self, cells: Sequence[Tensor], mode: int) -> tuple[Sequence[Tensor], Tensor]:
        """Shift the cells by each lag both ways and four times at random. Mark the valid ones."""
        size = self._shape[mode]
        own = cells[mode]
        steps = own.new_tensor(_lags(size))[:, None]
        anywhere = (own + 1 + self._draw(size - 1, 4 * len(own)).view(4, -1)) % size
        moved = torch.cat([own + steps, own - steps, anywhere])
        probes = [moved.clamp(0, size - 1) if a == mode else i for a, i in enumerate(cells)]
        valid = (moved >= 0) & (moved < size) & self._is_open(probes)
        return [index.expand(moved.shape) for index in probes], valid

    def _run_length(self, lags: Sequence[int], valid: Tensor, missing: Tensor) -> int:
        """Estimate the typical length of a run from the rate of gaps at each lag.

        Gaps are rarer near an occupied unit than far from it. The difference halves at a lag of
        half a run.
        """
        sums = torch.stack([valid & missing, valid]).sum(2).cpu().double()
        near = sums[:, :-4].unflatten(1, (2, -1)).sum(1)
        far = sums[:, -4:].sum(1)
        rate = float(far[0] / far[1].clamp(min=1))
        deficits = (rate - near[0] / near[1].clamp(min=1)).tolist()
        critical_value = _RUN_DEVIATIONS * math.sqrt(rate * (1 - rate) / valid.shape[1])
        if deficits[0] <= max(critical_value, _RUN_SHARE * rate):
            return 1
        half = next(
            (lag for lag, r in zip(lags, deficits, strict=True) if r <= deficits[0] / 2), lags[-1]
        )
        return max(2, 2 * half - 2)

    def _is_open(self, indices: Sequence[Tensor]) -> Tensor:
        numbers = region_numbers([*self._ignored, *(gap.region for gap in self.gaps)], indices)
        return (numbers == 0) & self.exists(indices)

    def _draw(self, size: int, count: int) -> Tensor:
        draws = torch.randint(size, (count,), generator=self._generator, device=CPU)
        return draws.to(self._data.device)
