"""Find the shapes in which cells are missing: ends, slices, fibres, runs, or none of these.

A cell beside observed ones is much easier to predict than one in a missing day. So each shape
gets held-out cells, a blend and an error of its own. Cells in no such gap are "scattered".

In a list, nearly every cell is missing, and nobody asks about most of them. The cells that will be
asked for resemble the listed ones, so a shape counts as often as a listed cell would fall into it.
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
from torchsmooth._inputs.entries import cell_keys
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.source import NEARLY_EMPTY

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
# A list comes in samples if over this share of a listed cell's fibre or neighbours is listed too.
_FILLED = 0.5
_MOST_LONE = 0.5  # of a list's cells may count as in a gap; the others must carry the blend
RARE = 0.02  # of the missing cells; such a shape of gap does not decide how many folds are needed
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
    is_imitated: bool = True  # Otherwise it is tested by the single cells that fall into it.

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
    listed: str = ""  # "cells" or "samples", if the shares are those of a list of them

    @property
    def regions(self) -> tuple[Region, ...]:
        return tuple(gap.region for gap in self.shapes)

    @property
    def held_shares(self) -> list[float]:
        """Return `shares`, with those of the shapes that are not imitated counted as scattered."""
        pairs = zip(self.shapes, self.shares[1:], strict=True)
        imitated = [share if gap.is_imitated else 0.0 for gap, share in pairs]
        return [self.shares[0] + (sum(self.shares[1:]) - sum(imitated)), *imitated]

    @property
    def described(self) -> list[tuple[str, float]]:
        names = ["scattered cells", *(gap.description for gap in self.shapes)]
        return list(zip(names, self.shares, strict=True))

    @property
    def may_lack_cells(self) -> bool:
        """Whether so many fibres are empty that they may not exist, like land on a map of a sea."""
        pairs = zip(self.shapes, self.shares[1:], strict=True)
        whole = {gap: share for gap, share in pairs if gap.is_whole}
        is_mostly = sum(whole.values()) > _MOSTLY and not self.listed
        return is_mostly and any(gap.sliced_mode < 0 for gap in whole)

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
    finder = _Finder(data, domain, ordered)
    times = [mode for mode in ordered if data.is_grid and mode not in data.ties]
    if (time := max(times, key=data.shape.__getitem__, default=None)) is not None:
        finder.add_ends(time)
    for modes in _unit_modes(data.shape):
        finder.add_units(modes, is_shape=modes != (variables,))
    for mode in range(len(data.shape)):
        if mode != variables and not finder.is_list:
            finder.add_thin_slices(mode)
    inside = finder.exists(finder.probes)
    missing = finder.add_runs() & inside
    cells = torch.stack(finder.probes, 1)[missing][:_EXAMPLES]
    if finder.is_list and not finder.has_samples:
        gaps, listed_shares = _as_often_as_listed(data, [*finder.gaps, *finder.rare_units])
        return Gaps(gaps, listed_shares, listed_shares, cells, listed="cells")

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
    gaps = tuple(finder.gaps[n] for n in sorted(largest))
    coverage = tally(gaps, inside)
    listed = "samples" if finder.is_list else ""
    return Gaps(gaps, tally(gaps, missing), coverage, cells, time if gaps else None, listed)


def _as_often_as_listed(
    data: Resident, found: Sequence[Gap]
) -> tuple[tuple[Gap, ...], tuple[float, ...]]:
    """Return the shapes that a listed cell would fall into if it were missing, and their shares."""
    cells = data.sample(math.ceil(data.stored), 0).cells
    is_open = torch.ones_like(cells[:, 0], dtype=torch.bool)
    shares: dict[Gap, float] = {}
    for gap in found:
        keys = cell_keys(cells[:, list(gap.region.modes)], gap.region.sizes)
        _, units, counts = keys.unique(return_inverse=True, return_counts=True)
        is_lone = is_open & (counts[units] == 1)
        share = int(is_lone.sum()) / len(cells)
        has_room = len(shares) < _MOST_SHAPES and sum(shares.values()) + share <= _MOST_LONE
        if has_room and (gap.is_imitated or share >= RARE):
            shares[gap] = share
            is_open &= ~is_lone
    return tuple(shares), (1 - sum(shares.values()), *shares.values())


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

    def __init__(self, data: Resident, domain: Tensor | None, ordered: Collection[int]) -> None:
        self._domain = domain
        self._ordered = ordered
        self._data = data
        self._shape = data.shape
        self._names = data.labels.names
        self._generator = seeded_generator("gaps")
        self._count = min(_PROBES, _PROBES_PER_CELL * math.prod(data.shape))
        self.probes = [self._draw(size, self._count) for size in data.shape]
        self.gaps: list[Gap] = []
        self._ignored: list[Region] = []  # such as a hypergraph's diagonals, which nobody asks for
        share = 1.0 if domain is None else float(domain.float().mean())
        self._density = data.count / (share * math.prod(data.shape))
        self.is_list = self._density < NEARLY_EMPTY and not data.is_streamed
        self.has_samples = False  # whether a list's cells come in blocks that are mostly filled
        self.rare_units: list[Gap] = []  # of a list: those that have few cells, if they have any

    def exists(self, indices: Sequence[Tensor]) -> Tensor:
        if self._domain is None:
            return torch.ones_like(indices[0], dtype=torch.bool)
        return exists(self._domain, indices)

    def add_ends(self, mode: int) -> None:
        if not (
            isinstance(self._data, Grid) and (ends := find_ends(self._data, mode, self._domain))
        ):
            return
        if self.is_list:
            inner = 1 - float(ends.region.contains(self.probes).float().mean())
            if self._density < NEARLY_EMPTY * inner:
                return
            self.is_list = False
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
        along = " and ".join(self._names[a] for a in range(len(self._shape)) if a not in modes)
        name = (
            f"whole slices of {self._names[modes[0]]}"
            if len(modes) == 1
            else f"whole fibres along {along}"
        )
        others = math.prod(self._shape) / math.prod(region.sizes) - 1
        is_filled = self._data.count / occupied - 1 >= _FILLED * others
        if self.is_list and not is_filled:
            # A new user's slice must be imitated, since every listed user may have many cells.
            is_new = len(modes) == 1 and modes[0] not in self._ordered
            lengths = tuple(1 if a in modes else size for a, size in enumerate(self._shape))
            gap = Gap(name, region, lengths, is_whole=True, is_imitated=is_new)
            (self.gaps if is_new else self.rare_units).append(gap)
            return
        self.has_samples = True
        lengths = self._run_lengths(modes, occupied, region.contains)[0]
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
        least = _FILLED if self.is_list else _RUN_SHARE
        lengths, missing = self._run_lengths(modes, self._data.count, self._data.gap_test(), least)
        if (longest := max(lengths)) > 1:
            self.has_samples = True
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
        self,
        modes: Sequence[int],
        occupied: float,
        is_missing: _CellTest,
        least: float = _RUN_SHARE,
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
            lags = _lags(self._shape[mode])
            lengths[mode] = self._run_length(lags, valid, answer.view_as(valid), least)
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

    def _run_length(self, lags: Sequence[int], valid: Tensor, missing: Tensor, least: float) -> int:
        """Estimate the typical length of a run from the rate of gaps at each lag.

        Gaps are rarer near an occupied unit than far from it. The difference halves at a lag of
        half a run. There are no runs unless it starts above the `least` share of the gaps.
        """
        sums = torch.stack([valid & missing, valid]).sum(2).cpu().double()
        near = sums[:, :-4].unflatten(1, (2, -1)).sum(1)
        far = sums[:, -4:].sum(1)
        rate = float(far[0] / far[1].clamp(min=1))
        deficits = (rate - near[0] / near[1].clamp(min=1)).tolist()
        critical_value = _RUN_DEVIATIONS * math.sqrt(rate * (1 - rate) / valid.shape[1])
        if deficits[0] <= max(critical_value, least * rate):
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
