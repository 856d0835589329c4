"""A tensor that is spread over the ranks of a process group, as a source of sums."""

from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import torch.distributed as dist
from torch import Tensor

from torchsmooth._core.basis import Factor
from torchsmooth._core.scores import Totals
from torchsmooth._core.tiles import Tile
from torchsmooth._sources.given import Given
from torchsmooth._sources.ranks import add_up, gather
from torchsmooth._sources.slabs import Slabs
from torchsmooth._sources.source import Source
from torchsmooth._sources.streamed import Streamed
from torchsmooth._sources.unit import Unit


class Shards(Given):
    """Each rank sums over its own region, and the sums are added up. No cell changes rank."""

    def __init__(self, local: Slabs, group: Any) -> None:
        self._local = local
        self.group = group
        self._describe_as(local)

    @property
    def unit(self) -> Unit:  # type: ignore[override]
        """The unit, on which the ranks agree as they add up their totals."""
        _ = self.totals
        return self._local.found_unit

    def raw_totals(self) -> Totals:
        own = self._local.raw_totals()
        found = self._local.found_unit
        units = gather((self._local.reach, found), self.group)
        self._local.found_unit = max(units, key=lambda offer: offer[0])[1]
        own = found.convert(own, self._local.found_unit)
        ndim = len(self.shape)
        cells = [] if own.cells is None else [own.cells]
        parts = add_up([*own.sums, *own.counts, own.squares, *cells], self.group)
        return Totals(parts[:ndim], parts[ndim : 2 * ndim], *parts[2 * ndim :])

    def raw_contract(
        self, factors: Sequence[Factor], weight_factors: Sequence[Factor] | None
    ) -> list[Tensor]:
        return add_up(self._local.raw_contract(factors, weight_factors), self.group)

    def grid(self, method: str) -> NoReturn:
        raise ValueError(
            f"{method} cannot work on a tensor that is spread over ranks; use denoise or borda"
        )

    def resident(self, method: str) -> NoReturn:
        self.grid(method)

    def for_passes(self) -> Streamed:
        return self._local.streamed(self)

    def splits(self, folds: int, seed: int) -> Iterator[tuple[Source, Source]]:
        return self.for_passes().splits(folds, seed)


class Shard:
    """One rank's part of a DTensor, sliced by the whole tensor's indices."""

    def __init__(self, tensor: Any, name: str) -> None:
        split = [n for n, placement in enumerate(tensor.placements) if not placement.is_replicate()]
        if len(split) != 1 or not tensor.placements[split[0]].is_shard():
            raise ValueError(
                f"{name} must be sharded along one mode, not placed as {tensor.placements}; "
                "redistribute it to one Shard, or pass its full_tensor()"
            )
        self.group = group_of(tensor)
        self._local = tensor.to_local().detach()
        self._mode = tensor.placements[split[0]].dim
        self.dtype = self._local.dtype
        self.device = self._local.device
        shapes = gather(tuple(self._local.shape), self.group)
        lengths = [shape[self._mode] for shape in shapes]
        if len({(*s[: self._mode], *s[self._mode + 1 :]) for s in shapes if s[self._mode]}) > 1:
            raise ValueError(f"the shards of {name} have the shapes {shapes}; make them line up")
        start = sum(lengths[: dist.get_rank(self.group)])
        rows = slice(start, start + self._local.shape[self._mode])
        self.shape = tuple(
            sum(lengths) if a == self._mode else n for a, n in enumerate(tensor.shape)
        )
        self.region = tuple(
            rows if a == self._mode else slice(0, n) for a, n in enumerate(self.shape)
        )

    def __getitem__(self, box: Tile) -> Tensor:
        shifted = zip(box, self.region, strict=True)
        return self._local[tuple(slice(b.start - r.start, b.stop - r.start) for b, r in shifted)]


def group_of(tensor: Any) -> Any:
    """The ranks over which a DTensor is split."""
    split = (n for n, placement in enumerate(tensor.placements) if not placement.is_replicate())
    return tensor.device_mesh.get_group(next(split, 0))
