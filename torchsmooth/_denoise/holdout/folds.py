"""Hold cells out in the shapes of the data's own gaps."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.hashing import cell_uniform, derive_seed, is_drawn
from torchsmooth._core.scores import invert
from torchsmooth._denoise.holdout.gaps import RARE, Gap, Gaps
from torchsmooth._denoise.holdout.held_out import HeldOut
from torchsmooth._families.family import Split
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import PerCell, Resident

FOLDS = 5  # the usual balance between the cells left to fit and the number of fits
# The shapes of gap divide a fold by the square roots of their shares. At least one in so many of
# the scattered cells, and of each shape's boxes, is held out.
_SCATTERED_BESIDE_OTHERS, _RAREST = 14, 25
_FEWEST_SCATTERED = 60  # over all folds; with fewer, single cells choose the blend
# Each cell of a list counts, so a fit to four fifths of them errs far more than the last fit does.
# One in up to so many is held out, as long as the folds together have the second number of cells.
_LIST_SLOTS, _LIST_CELLS = 10, 1000
_END_SLOTS = 3  # one series in so many loses an end per fold, unless most end together
_MOST_SCORED = 1 << 17  # held-out cells per fold; more would cost memory and decide nothing


class Fold(NamedTuple):
    is_held: PerCell
    is_in_box: PerCell | None  # held out in the shape of a gap; None if there are no shapes
    share: float  # of the cells that are held out one by one
    cells: HeldOut  # a sample of the held-out cells, with no prediction yet
    asked: Tensor  # those of them in the shape that most missing cells have

    def split(self, data: Resident) -> Split:
        train = data.subset(_complement(self.is_held), 1 - self.share)
        return Split(data, train.cached(), data.subset(self.is_held, self.share), self.asked)


def _slots(portion: float, most: int) -> int:
    """Return of how many units one is held out, for a shape with this portion of the tests."""
    return round(FOLDS / max(portion, FOLDS / most))


def _complement(chosen: PerCell) -> PerCell:
    return lambda batch: ~chosen(batch)


def draw_folds(data: Resident, gaps: Gaps, seed: int, used: int = FOLDS) -> Iterator[Fold]:
    """Yield each fold that has both training and held-out cells. The caller takes `used` folds."""
    shapes = gaps.shapes if data.ties == data.ties.enumerable else ()
    imitated = [gap for gap in shapes if gap.is_imitated]
    boxes = _Boxes(data, gaps, seed)
    own_seed = derive_seed(seed, "folds")
    roots = [share**0.5 for share in gaps.held_shares]
    slots = _slots(roots[0] / sum(roots), _SCATTERED_BESIDE_OTHERS) if imitated else FOLDS
    if gaps.listed == "cells":
        slots = max(slots, min(_LIST_SLOTS, int(used * data.count / _LIST_CELLS)))
    slots = max(FOLDS, min(slots, int(used * data.count / _FEWEST_SCATTERED)))
    for fold in range(FOLDS):

        def in_box(batch: Batch, fold: int = fold) -> Tensor:
            parts = (boxes.held(gap, batch.indices, fold)[0] for gap in imitated)
            return functools.reduce(torch.logical_or, parts)

        is_in_box = data.remembered(in_box) if imitated else None

        def held(batch: Batch, fold: int = fold, in_box: PerCell | None = is_in_box) -> Tensor:
            is_scattered = is_drawn(batch.indices, own_seed, boxes.alike, 1 / slots, fold)
            return is_scattered | in_box(batch) if in_box else is_scattered

        is_held = data.remembered(held)
        train = data.subset(_complement(is_held), 1 - 1 / slots)
        test = data.subset(is_held, 1 / slots)
        if not (train.count and test.count):
            continue
        sample = test.sample(_MOST_SCORED, derive_seed(seed, fold))
        indices = sample.cells.unbind(1)
        kinds = torch.zeros_like(indices[0])
        numbers = boxes.of_cells(indices)
        for kind in range(len(shapes), 0, -1):
            gap = shapes[kind - 1]
            if gaps.listed == "cells":  # A cell may be the last of its slice or fibre.
                kinds = torch.where(
                    train.unobserved(gap.region.modes).contains(indices), kind, kinds
                )
            if gap.is_imitated:
                inside, box = boxes.held(gap, indices, fold)
                kinds = torch.where(inside, kind, kinds)
                numbers = torch.where(inside, box, numbers)
        outages = gaps.outages(train)
        depths = outages.depths(indices) if outages else torch.ones_like(numbers)
        supports = _supports(data, indices, test.count / max(len(kinds), 1))
        no_predictions = sample.values[None][:0]
        cells = HeldOut(*sample, *sample[1:], kinds, numbers, depths, supports, no_predictions)
        is_usual = kinds == gaps.shares.index(max(gaps.shares))
        yield Fold(is_held, is_in_box, 1 / slots, cells, sample.cells[is_usual])


def _supports(data: Resident, indices: Sequence[Tensor], cells_per_sample: float) -> Tensor:
    """For a sample of the held-out cells, the number of training cells in each of their slices."""
    columns = []
    for index, counts in zip(indices, data.slice_cells, strict=True):
        held = torch.zeros_like(counts).index_add_(0, index, counts.new_ones(len(index)))
        columns.append((counts - held * cells_per_sample)[index])
    return torch.stack(columns, 1).round_().clamp_(min=0).int()


def first_fold(data: Resident, gaps: Gaps, seed: int) -> list[Fold]:
    """Return a list with the first fold, or an empty list if no cell can be held out."""
    return list(itertools.islice(draw_folds(data, gaps, seed), 1))


class _Boxes:
    """Cuts the tensor into boxes of a gap's shape, and assigns them to the folds."""

    def __init__(self, data: Resident, gaps: Gaps, seed: int) -> None:
        self._data = data
        self._seed = seed
        pairs = zip(gaps.shapes, gaps.held_shares[1:], strict=True)
        roots = [0 if gap.ends else share**0.5 for gap, share in pairs]
        total = max(sum(roots) + gaps.held_shares[0] ** 0.5, 2 * RARE**0.5)
        self._slots = {
            gap: _slots(root / total, _RAREST) for gap, root in zip(gaps.shapes, roots, strict=True)
        }
        self.alike = [*map(data.shape.index, data.shape)]  # modes that might mirror each other

    def of_cells(self, indices: Sequence[Tensor]) -> Tensor:
        return cell_uniform(indices, derive_seed(self._seed, "cells"), self.alike)

    def held(self, gap: Gap, indices: Sequence[Tensor], fold: int) -> tuple[Tensor, Tensor]:
        """Which cells the fold holds out in this shape, and the numbers of their boxes."""
        images = ([indices[a] for a in modes] for modes in self._data.ties.images(len(indices)))
        numbers = (self._held_box(gap, image, fold) for image in images)
        number = functools.reduce(torch.maximum, numbers)
        return number > 0, number

    def _held_box(self, gap: Gap, indices: Sequence[Tensor], fold: int) -> Tensor:
        if ends := gap.ends:  # the folds take the last stretch and the first in turn
            others = gap.region.modes[:-1]
            seed = derive_seed(self._seed, "ends", fold % 2)
            number = cell_uniform([indices[a] for a in others], seed, others)
            is_chosen = fold < 2 if ends.are_shared else (number * _END_SLOTS).floor() == fold // 2
            return number * ((ends.depths(indices)[fold % 2] > 0) & is_chosen)
        number = self._number(gap, indices)
        first = gap.region.modes[0]
        held = (number * self._slots[gap]).floor() == fold
        if gap.remaining:
            counts = self._data.slice_cells[first][indices[first]]
            held = held & (self.of_cells(indices) * counts > gap.remaining)
        return number * held

    def _number(self, gap: Gap, indices: Sequence[Tensor]) -> Tensor:
        modes = sorted(gap.region.modes)
        seed = derive_seed(self._seed, "boxes", len(modes), bool(gap.remaining))
        boxes = [indices[a] // gap.lengths[a] for a in modes]
        alike = [self.alike[a] for a in modes]
        if len(modes) > 1:
            return cell_uniform(boxes, seed, alike)
        # Slices are few, so they are assigned evenly, with the empty ones left aside.
        (mode,) = modes
        counts = self._data.slice_cells[mode]
        length = gap.lengths[mode]
        is_empty = pad(counts, (0, -len(counts) % length)).view(-1, length).sum(1) == 0
        draws = cell_uniform([torch.arange(len(is_empty), device=counts.device)], seed, alike)
        ranks = invert((draws + is_empty).argsort(stable=True))
        return ((ranks + 0.5) / (~is_empty).sum())[boxes[0]].float()
