"""Modes that have the same indices, so that exchanging them gives a cell's mirror image.

    symmetric:  y[i, j, k] = y[j, i, k]        skew:  y[i, j, k] = total - y[j, i, k]

Among a cell's images, the one whose indices rise within each tie stands for them all.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchsmooth._core.tiles import Tile, tile_indices

# A tie of more modes than this gives a cell too many images to enumerate.
MIRRORED_ORDER = 4

Group = tuple[int, ...]
Item = TypeVar("Item")


@dataclass(frozen=True)
class Ties:
    groups: tuple[Group, ...] = ()  # disjoint, sorted, and of two or more modes each
    skew: Group = ()  # the pair among them whose exchange turns a value over
    total: float = 0.0  # of a value and its skew image: 0, or 1 for chances

    @classmethod
    def of_owners(cls, owners: Sequence[int]) -> "Ties":
        """Undo `owners`."""
        groups = (
            tuple(a for a, x in enumerate(owners) if x == owner) for owner in sorted({*owners})
        )
        return cls(tuple(group for group in groups if len(group) > 1))

    @classmethod
    def of_all(cls, ndim: int) -> "Ties":
        """Tie all modes."""
        return cls.of_owners([0] * ndim)

    def __bool__(self) -> bool:
        return len(self.groups) > 0

    def __contains__(self, mode: object) -> bool:
        return any(mode in group for group in self.groups)

    def of(self, mode: int) -> Group:
        """Return the modes that have this one's indices, itself included."""
        for group in self.groups:
            if mode in group:
                return group
        return (mode,)

    def owners(self, ndim: int) -> list[int]:
        """Return for each mode the first one that has its indices."""
        return [self.of(mode)[0] for mode in range(ndim)]

    def classes(self, ndim: int) -> list[Group]:
        """Return the ties and the free modes, in the order of their first modes."""
        return [self.of(mode) for mode in range(ndim) if self.of(mode)[0] == mode]

    def shared(self, per_mode: Sequence[Item]) -> list[Item]:
        """Give each mode its owner's item."""
        return [per_mode[owner] for owner in self.owners(len(per_mode))]

    def pooled(self, per_mode: Sequence[Tensor]) -> list[Tensor]:
        """Give each tied mode the sum over its tie."""
        sums = list(per_mode)
        for group in self.groups:
            sums[group[0]] = torch.stack([per_mode[mode] for mode in group]).sum(0)
        return self.shared(sums)

    def is_whole(self, ndim: int) -> bool:
        """Return whether all modes are in one symmetric tie."""
        return len(self.of(0)) == ndim > 1 and not self.skew

    def keeping(self, is_kept: Callable[[Group], object]) -> "Ties":
        groups = tuple(group for group in self.groups if is_kept(group))
        return replace(self, groups=groups) if self.skew in groups else Ties(groups)

    @property
    def symmetric(self) -> "Ties":
        """The ties but the skew one."""
        return self.keeping(lambda group: group != self.skew)

    @property
    def enumerable(self) -> "Ties":
        return self.keeping(lambda group: len(group) <= MIRRORED_ORDER)

    @property
    def copies(self) -> int:
        """How many images a cell has, if its tied indices all differ."""
        return math.prod(math.factorial(len(group)) for group in self.groups)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """All pairs of tied modes. Sorting each pair in turn sorts the ties."""
        return [pair for group in self.groups for pair in itertools.combinations(group, 2)]

    def images(self, ndim: int) -> list[Group]:
        """Return the permutations of the modes that give a cell's images, the identity first."""
        tied = [*itertools.chain(*self.groups)]
        found = []
        for turned in itertools.product(*map(itertools.permutations, self.groups)):
            moves = dict(zip(tied, itertools.chain(*turned), strict=True))
            found.append(tuple(moves.get(mode, mode) for mode in range(ndim)))
        return found

    def sign(self, image: Group) -> int:
        """Return -1 if the image exchanges the skew pair, and otherwise 1."""
        return -1 if self.skew and image[self.skew[0]] != self.skew[0] else 1

    def rising(self, cells: Tensor) -> Tensor:
        """Return the image of each of (n, modes) cells that stands for it."""
        cells = cells.clone() if self else cells
        for group in self.groups:
            for mode, index in zip(group, cells[:, group].sort(1).values.unbind(1), strict=True):
                cells[:, mode] = index
        return cells

    def copied(self, values: Tensor, cells: Tensor, images: Tensor) -> Tensor:
        """Return what the `values` of (n, modes) cells say of one image of each."""
        if not self.skew:
            return values
        return values.where(cells[:, self.skew[0]] == images[:, self.skew[0]], self.total - values)

    def turned(self, values: Tensor, images: Tensor, indices: Sequence[Tensor]) -> Tensor:
        """Keep the `values` where the skew indices rise, and elsewhere turn over the `images`."""
        if not self.skew:
            return values
        first, second = (indices[mode] for mode in self.skew)
        values = values.where(first < second, self.total - images)
        return values.where((first != second) | values.isnan(), self.total / 2)

    def completed(self, values: Tensor, ndim: int) -> Tensor:
        """Give each NaN the value of one of its images, if any has one. The modes come last."""
        batch = values.ndim - ndim
        for modes in self.enumerable.images(ndim)[1:]:
            image = values.permute(*range(batch), *(batch + mode for mode in modes))
            image = image if self.sign(modes) > 0 else self.total - image
            values = values.where(~values.isnan(), image)
        return values

    def averaged(self, values: Tensor, ndim: int) -> Tensor:
        """Return the mean over each cell's symmetric images. The modes come last."""
        for group in self.groups:
            for count in range(2, len(group) + 1):
                last = group[count - 1] - ndim
                images = [values.transpose(mode - ndim, last) for mode in group[:count]]
                values = torch.stack(images).mean(0)
        return values

    def on_box(
        self, evaluate: Callable[[Tile], Tensor], tile: Tile, device: torch.device
    ) -> Tensor:
        """Return a box of cells, each with the value that `evaluate` gives to its rising image."""

        def sorted_by(pairs: Sequence[tuple[int, int]], tile: Tile) -> Tensor:
            if not pairs:
                return evaluate(tile)
            (a, b), *rest = pairs
            own = sorted_by(rest, tile)
            image = own if tile[a] == tile[b] else sorted_by(rest, exchanged(tile, a, b))
            indices = tile_indices(tile, device)
            if (a, b) == self.skew:
                return self.turned(own, image.transpose(a, b), indices)
            return own.where(indices[a] <= indices[b], image.transpose(a, b))

        return sorted_by(self.pairs, tile).contiguous()


NO_TIES = Ties()


def exchanged(per_mode: Iterable[Item], first: int, second: int) -> tuple[Item, ...]:
    items = list(per_mode)
    items[first], items[second] = items[second], items[first]
    return tuple(items)


def found_ties(shape: Sequence[int], is_symmetric_in: Callable[[int, int], bool]) -> Ties:
    """Tie each mode to the first one with which the test says that it can be exchanged."""
    owners: list[int] = []
    for mode, size in enumerate(shape):
        earlier = (a for a in sorted({*owners}) if shape[a] == size > 1)
        owners.append(next((a for a in earlier if is_symmetric_in(a, mode)), mode))
    return Ties.of_owners(owners)
