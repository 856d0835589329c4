"""Hold the cells to their ties, and complete a tensor of which one triangle was given."""

import math
from dataclasses import replace

from torch import Tensor

from torchsmooth._core.hashing import is_drawn
from torchsmooth._core.ties import Group, Ties
from torchsmooth._inputs.entries import Entries, cell_keys, mirror_images, mirror_rows
from torchsmooth._inputs.ties import argument_of
from torchsmooth._sources.dense import Dense
from torchsmooth._sources.given import Given
from torchsmooth._sources.resident import Resident, Sample
from torchsmooth._sources.sparse import Listed

_OPPOSED = 4.0  # standard errors, which pure noise reaches once in 30,000 times
_COMPARED_CELLS = 1 << 16
_ROUNDING = 1e-5  # of the values' size; shares that were stored in float32 differ by less


def checked_ties(data: Resident, ties: Ties) -> Ties:
    """Refuse values that contradict a tie. Return the ties, with the total of a skew pair."""
    sample = _with_images(data, ties)
    for group in ties.groups:
        own, images = _mirrored_values(sample, group, data.shape)
        argument = argument_of(ties, group, len(data.shape))
        # Unlisted zeros are not among the values, so those are not taken from their mean.
        centre = own.mean() if data.holds_every_cell else 0.0
        products = (own - centre) * (images - centre)
        # Each pair is there twice.
        agreement = float(products.sum() / (2 * products.square().sum()).sqrt())
        if group != ties.skew and agreement < -_OPPOSED:
            raise ValueError(
                f"{argument} says that a cell equals its mirror image, but in y one is high where "
                "the other is low, as with wins and losses; leave out symmetric, or use skew"
            )
        if group == ties.skew and agreement > _OPPOSED:
            raise ValueError(
                f"{argument} says that a cell is high where its mirror image is low, but in y the "
                "two rise together; use symmetric, or for counts of wins give the games as trials"
            )
        if group == ties.skew:
            ties = replace(ties, total=_skew_total(own + images, sample.values, argument))
    return ties


def _with_images(data: Resident, ties: Ties) -> Sample:
    """Return some cells together with their images, in their own unit."""
    owners = ties.owners(len(data.shape))
    listed = data.count if data.holds_every_cell else data.stored
    if (share := _COMPARED_CELLS / max(listed, 1)) < 1:
        data = data.subset(lambda batch: is_drawn(batch.indices, 0, owners, share), share)
    parts = [b.where(b.cell_weights > 0, b.values, b.cell_weights) for b in data.batches()]
    cells, values, weights = data.joined(parts)
    return Sample(cells, data.unit.restore(values), weights)


def _mirrored_values(sample: Sample, group: Group, shape: tuple[int, ...]) -> list[Tensor]:
    """Return the values of the cells whose image is another of the sample, and those images'."""
    cells = sample.cells
    first, second = group[:2]
    rows = mirror_rows(cells, shape, first, second)
    is_paired = (rows >= 0) & (cells[:, first] != cells[:, second])
    return [sample.values[is_paired], sample.values[rows[is_paired]]]


def _skew_total(sums: Tensor, values: Tensor, argument: str) -> float:
    """Return 1 for chances and 0 for differences, given the sums of some cells and their images."""
    if not len(sums):
        return float(((values >= 0) & (values <= 1)).all())
    mean = float(sums.mean())
    total = float(mean > 0.5)
    error = float(sums.std(correction=0)) * math.sqrt(2 / len(sums))
    if abs(mean - total) > _OPPOSED * error + _ROUNDING * float(values.abs().max()):
        raise ValueError(
            f"{argument} says that a cell and its mirror image add up to 0, or to 1 for chances, "
            f"but in y they add up to about {mean:.3g}; for counts of wins, give the games as "
            "trials, and divide percentages by 100"
        )
    return total


def repeats_its_images(data: Resident, ties: Ties) -> bool:
    """Return whether the skew images are the same observations, with no noise of their own."""
    sample = _with_images(data, ties)
    own, images = _mirrored_values(sample, ties.skew, data.shape)
    return bool(((own + images - ties.total).abs() <= _ROUNDING * sample.values.abs().max()).all())


def may_be_one_sided(count: float, shape: tuple[int, ...], ties: Ties) -> bool:
    """Return whether there are no more cells than rising ones."""
    classes = ties.classes(len(shape))
    rising = math.prod(math.comb(shape[each[0]] + len(each) - 1, len(each)) for each in classes)
    return ties == ties.enumerable and 0 < count <= rising


def mirrored(data: Resident, ties: Ties) -> Given | None:
    """Copy each observed cell to its mirror images, if no two observed cells mirror each other."""
    shape = data.shape
    if not (data.holds_every_cell and may_be_one_sided(data.count, shape, ties)):
        return None
    cells, values, weights = data.sample(math.ceil(data.count), 0)
    if len(cell_keys(ties.rising(cells), shape).unique()) < len(cells):
        return None
    if len(cells) < data.count:  # a sample, in which mirror images come together
        raise ValueError(
            "y gives only one side of the diagonal, and is too large to mirror in memory; "
            "fill in the other side, or list its cells in Entries"
        )
    images, origins = mirror_images(cells, shape, ties)
    values = ties.copied(data.unit.restore(values)[origins], cells[origins], images)
    own = weights[origins] if data.is_weighted else None
    if not data.is_grid:
        return Listed(Entries(images, values, shape), own, False, data.labels, data.device)
    places = images.unbind(1)
    own = None if own is None else own.new_zeros(shape).index_put_(places, own)
    full = values.new_full(shape, math.nan).index_put_(places, values)
    return Dense(full, None, own, data.labels)
