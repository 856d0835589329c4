"""Cross-validate one setting of the block-wise fit for a whole batch of samples.

The candidates race: all are scored on a few samples, and those not clearly worse than the best go
on to twice as many. Held-out cells take no part in the sort.

A sample is sorted by its own noise too, so a fit overshoots on new cells, on sparse ones so far
that a constant would beat it. Each setting is therefore scored after its best shrinkage towards the
sample's mean (Copas, 1983, "Regression, prediction and shrinkage").
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._core.hashing import cell_uniform, seeded_generator
from torchsmooth._core.runtime import CPU, widest_float
from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import tile_indices, whole
from torchsmooth._inputs.settings import block_sizes
from torchsmooth._paper.batched import SampleBatch
from torchsmooth._paper.borda import sorted_positions
from torchsmooth._paper.polynomials import Spaces, solve_bytes
from torchsmooth._paper.tuning.exploration import central_blocks, ladder
from torchsmooth._warnings import warn

_FOLDS = 5
_PART_CELLS = 1 << 17  # of the samples that are fitted together; enough to rule most settings out
_MOST_PARTS = 16  # 400,000 held-out cells tell apart errors of a ten-thousandth of the noise's
_STANDARD_ERRORS = 2.0  # by which a candidate must trail to be dropped
_SLOPE_ERRORS = 3.0  # Among dozens of settings, some would pass a lower bar by chance.
_MOST_TERMS, _HIGHEST_DEGREE = 90, 8  # a block's solve is cubic in its terms
_CELLS_PER_PARAMETER = 2  # with fewer, a fit follows the noise
# Two steps double a count, which keeps its block edges. Coarser counts are cheap, so all are tried.
_FINER_STEPS = 2
_PILOT_DEGREE = 2  # the lowest at which modes interact
_LONGEST_SEARCHED = 512  # a search takes cubic time in a mode's size, for every sample
_SOLVE_BYTES = 1 << 28  # for all the samples of a part


class LayerSetting(NamedTuple):
    blocks: tuple[int, ...]
    degree: int
    search: bool = False


class _Part:
    """Some samples, sorted without one fold of their cells."""

    def __init__(self, y: Tensor, held: Tensor, ties: Ties, ordered: Sequence[int]) -> None:
        def positions(batch: SampleBatch) -> list[Tensor]:
            return sorted_positions(batch.totals, ties, ordered, y.dtype, True)

        self._y = y
        self._sorting = (ties, ordered)
        self._held = held & ~y.isnan()
        blocks = [1] * (y.ndim - 1)
        self._batch = SampleBatch(y, ~held, blocks, _PILOT_DEGREE)
        # Gaps add sampling error to the slices' means. The layer's own sort will not have it, and
        # it favours too many blocks. So the fold is imputed from the other cells for the sort.
        imputed = self._batch.fit(positions(self._batch)).where(self._held, y)
        self._sorted = positions(SampleBatch(imputed, None, blocks, 0))

    def fitted(self, setting: LayerSetting, spaces: Spaces) -> Tensor:
        space = spaces(block_sizes(setting.blocks, self._batch.shape), setting.degree)
        return self._batch.fit(self._searched if setting.search else self._sorted, space)

    def errors(self, estimates: Tensor) -> Tensor:
        """Each sample's held-out sum of squares."""
        residuals = (estimates - self._y).where(self._held, 0.0)
        return residuals.flatten(1).to(widest_float(residuals.device)).square().sum(1)

    def products(self, estimates: Tensor) -> Tensor:
        """Each sample's held-out 2 x 2 Gram matrix of the values and the estimates, centred."""
        both = torch.stack([self._y, estimates], 1) - self._batch.means[:, None]
        both = both.where(self._held[:, None], 0.0).flatten(2).to(widest_float(both.device))
        return both @ both.mT

    @cached_property
    def _searched(self) -> list[Tensor]:
        """The positions from one least-squares search, which all settings share."""
        blocks = _pilot(self._batch.shape).blocks
        return SampleBatch(self._y, ~self._held, blocks, _PILOT_DEGREE).searched(*self._sorting)


def _pilot(shape: Sequence[int]) -> LayerSetting:
    return LayerSetting(
        tuple(min(size, central_blocks(shape)) for size in shape), _PILOT_DEGREE, True
    )


class _Race:
    def __init__(self, y: Tensor, ties: Ties, ordered: Sequence[int], seed: int) -> None:
        self._y = y
        self._sorting = (ties, ordered)
        self._seed = seed
        self.shape = tuple(y.shape[1:])
        self.ties = ties
        shuffled = torch.randperm(len(y), generator=seeded_generator(seed, "samples"), device=CPU)
        count = min(len(y), math.ceil(y.numel() / _PART_CELLS))
        self._groups = shuffled.to(y.device).tensor_split(count)
        self._most_parts = min(_MOST_PARTS, _FOLDS * count)
        self._observed = int((~y.isnan()).sum()) / len(y)
        self._spaces = Spaces(y.dtype, y.device)
        self._parts: dict[int, _Part] = {}
        self._products: dict[tuple[LayerSetting, int], Tensor] = {}

    def allows(self, setting: LayerSetting) -> bool:
        sizes = block_sizes(setting.blocks, self.shape)
        degree = setting.degree
        parameters = math.prod(setting.blocks) * math.comb(degree + len(sizes), degree)
        return parameters == 1 or (
            parameters * _CELLS_PER_PARAMETER <= self._observed
            and degree <= sum(max(lengths) - 1 for lengths in sizes)
            and len(self._groups[0]) * solve_bytes(sizes, degree, complete=False) <= _SOLVE_BYTES
        )

    def survivors(self, settings: Iterable[LayerSetting], parts: int) -> list[LayerSetting]:
        """Return the best setting, then those tied with it in a paired test over the samples."""
        listed = list(dict.fromkeys(settings))
        errors = torch.stack([self._scored(setting, parts) for setting in listed])
        ranking = errors.sum(1).argsort(stable=True)
        gaps = errors[ranking] - errors[ranking[0]]
        return [listed[index] for index in ranking[gaps.mean(1) <= _chance(gaps)].tolist()]

    def finalists(self, settings: Iterable[LayerSetting]) -> list[LayerSetting]:
        """Return the best setting, then those still tied with it on the largest number of parts."""
        parts = self.first_parts
        alive = self.survivors(settings, parts)
        while len(alive) > 1 and parts < self._most_parts:
            parts = min(2 * parts, self._most_parts)
            alive = self.survivors(alive, parts)
        return alive

    def gain_of_means(self, setting: LayerSetting) -> float:
        """The share of the held-out error that each cell's mean in the other samples would save.

        It is 0 if that may be chance.
        """
        values = self._y.nan_to_num()
        seen = (~self._y.isnan()).to(self._y.dtype)
        sums = values.sum(0)
        counts = seen.sum(0)
        errors = []
        for index, part in self._parts.items():
            own = self._groups[index % len(self._groups)]
            others = counts - seen[own]
            means = ((sums - values[own]) / others).where(others > 0, sums.sum() / counts.sum())
            errors.append(part.errors(means))
        ours = self._scored(setting, len(errors))
        gains = ours - torch.cat(errors)
        return float(gains.sum() / ours.sum()) if gains.mean() > _chance(gains) else 0.0

    @property
    def first_parts(self) -> int:
        """The number of parts that gives a standard error, even if a part is one large sample."""
        return math.ceil(_FOLDS / len(self._groups[0]))

    def shrinkage(self, setting: LayerSetting) -> float:
        return 1 - float(_slope(self._grams(setting, len(self._parts))))

    def _scored(self, setting: LayerSetting, parts: int) -> Tensor:
        """Each sample's held-out sum of squares, after the setting's shrinkage."""
        grams = self._grams(setting, parts)
        slope = _slope(grams)
        return grams[:, 0, 0] - 2 * slope * grams[:, 0, 1] + slope.square() * grams[:, 1, 1]

    def _grams(self, setting: LayerSetting, parts: int) -> Tensor:
        for index in range(parts):
            if index not in self._parts:
                self._parts[index] = self._part(index)
            if (setting, index) not in self._products:
                part = self._parts[index]
                self._products[setting, index] = part.products(part.fitted(setting, self._spaces))
        return torch.cat([self._products[setting, index] for index in range(parts)])

    def _part(self, index: int) -> _Part:
        fold, group = divmod(index, len(self._groups))
        samples = self._groups[group]
        indices = tile_indices(whole([len(samples), *self.shape]), samples.device)
        indices[0] = samples[indices[0]]
        # Mirror images share a fold, so that symmetric noise cannot leak.
        uniform = cell_uniform(indices, self._seed, [-1, *map(self.shape.index, self.shape)])
        return _Part(self._y[samples], (uniform * _FOLDS).floor() == fold, *self._sorting)


def _slope(grams: Tensor) -> Tensor:
    """Regress the held-out values on their estimates, and discount what may be chance."""
    tiny = torch.finfo(grams.dtype).tiny
    energy = grams[:, 1, 1].sum().clamp(min=tiny)
    slope = (grams[:, 0, 1].sum() / energy).clamp(min=tiny)
    error = (grams[:, 0, 1] - slope * grams[:, 1, 1]).norm() / energy
    return (slope - (_SLOPE_ERRORS * error).square() / slope).clamp(0, 1)


def _chance(differences: Tensor) -> Tensor:
    """How far their mean along the last axis may be from 0 by chance."""
    return _STANDARD_ERRORS * differences.std(-1, correction=0) / math.sqrt(differences.shape[-1])


def best_setting(
    y: Tensor, ties: Ties, ordered: Sequence[int], seed: int
) -> tuple[LayerSetting, float]:
    """Return the best setting and shrinkage for (n, *shape) samples. NaN is missing or padding."""
    race = _Race(y, ties, ordered, seed)
    best = _climbed(race, False)
    pilot = _pilot(race.shape)
    free = [size for mode, size in enumerate(race.shape) if mode not in ordered]
    if 1 < max(free, default=0) <= _LONGEST_SEARCHED:
        rivals = [each for each in (best._replace(search=True), pilot) if race.allows(each)]
        if best not in race.finalists([best, *rivals]):  # a search is costly, and must clearly win
            best = _climbed(race, True)
    if len(y) > 1 and (gain := race.gain_of_means(best)):
        warn(
            f"plain means across the samples have {gain:.0%} less held-out error than the best "
            "setting. The indices seem to be aligned already, and sorting each sample would lose "
            "information; use FrozenDenoiser(ts.denoise(examples))",
            UserWarning,
        )
    return best, race.shrinkage(best) if best.degree or max(best.blocks) > 1 else 0.0


def _climbed(race: _Race, search: bool) -> LayerSetting:
    tried = list(_even_settings(race, search))
    best = race.finalists(tried)[0]
    previous = None
    while best != previous:
        near = [each for each in _neighbours(best, race.shape, race.ties) if race.allows(each)]
        new = [each for each in near if each not in tried]
        tried += new
        previous = best
        best = race.finalists([best, *new])[0]
    return best


def _even_settings(race: _Race, search: bool) -> Iterator[LayerSetting]:
    """For each degree, raise one block count for all modes until that is clearly worse."""
    for degree in range(_HIGHEST_DEGREE + 1):
        climbed: list[LayerSetting] = []
        for count in ladder(max(race.shape)):
            setting = LayerSetting(tuple(min(count, size) for size in race.shape), degree, search)
            if not (_is_low(degree, len(race.shape)) and race.allows(setting)):
                break
            climbed.append(setting)
            yield setting
            if setting not in race.survivors(climbed, race.first_parts):
                break


def _neighbours(setting: LayerSetting, shape: Sequence[int], ties: Ties) -> Iterator[LayerSetting]:
    """Yield settings with one mode finer or coarser, at the same degree or a compensating one.

    The error is not unimodal in a count, as block edges meet or miss the function's jumps.
    """
    blocks, degree, search = setting
    for mode, size in enumerate(shape):
        finer = [(count, -1) for count in ladder(size) if count > blocks[mode]][:_FINER_STEPS]
        coarser = [(count, 1) for count in ladder(size) if count < blocks[mode]]
        for count, change in finer + coarser:
            counts = tuple(count if a in ties.of(mode) else n for a, n in enumerate(blocks))
            for each in (degree, degree + change):
                if _is_low(each, len(shape)):
                    yield LayerSetting(counts, each, search)


def _is_low(degree: int, order: int) -> bool:
    return 0 <= degree <= _HIGHEST_DEGREE and math.comb(degree + order, degree) <= _MOST_TERMS
