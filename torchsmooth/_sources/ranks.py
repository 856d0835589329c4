"""Exchanges between the ranks of a process group, which pass any rank's failure on to all."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchsmooth._core.tiles import Tile

Item = TypeVar("Item")

_IS_SHARED = "_torchsmooth_shared"  # marks an error that all ranks have received


def own_region(shape: Sequence[int], mode: int, group: Any) -> Tile:
    """This rank's even share of one mode, which is empty if ranks outnumber its indices."""
    rank = dist.get_rank(group)
    ranks = dist.get_world_size(group)
    size = shape[mode]
    rows = slice(rank * size // ranks, (rank + 1) * size // ranks)
    return tuple(rows if axis == mode else slice(0, n) for axis, n in enumerate(shape))


@contextmanager
def together(group: Any) -> Iterator[None]:
    """If the block fails on any rank of the group, it raises on all, so that none is left waiting.

    The failure reaches the others at their next exchange, wherever in the block that is.
    """
    try:
        yield
    except Exception as error:
        if group is None or hasattr(error, _IS_SHARED):
            raise
        _exchange(None, group, error)
    if group is not None:
        gather(None, group)


def gather(item: Any, group: Any) -> list[Any]:
    return _exchange(item, group, None)


def from_first_rank(item: Item, group: Any, device: torch.device) -> Item:
    """The first rank's item. Its tensors on that rank's device arrive on this rank's."""
    buffer = io.BytesIO()
    if dist.get_rank(group) == 0:
        torch.save(item, buffer)
    own_device = str(torch.empty(0, device=device).device)
    content, first_device = gather((buffer.getvalue(), own_device), group)[0]
    # The first rank loads its own copy too, so that all have tensors of the same layout.
    return torch.load(io.BytesIO(content), {first_device: own_device}, weights_only=False)


def _exchange(item: Any, group: Any, failure: Exception | None) -> list[Any]:
    answers: list[Any] = [None] * dist.get_world_size(group)
    try:
        own = None if failure is None else str(failure) or repr(failure)
        dist.all_gather_object(answers, (own, item), group)
        reports = [report for report, _ in answers]
        if failure is not None and len(set(reports)) == 1:
            raise failure
        for rank, report in enumerate(reports):
            if report is not None:
                raise ValueError(f"on rank {rank}, {report}") from failure
    except Exception as error:  # also a timeout, after which no further exchange can work
        setattr(error, _IS_SHARED, True)
        raise
    return [answer for _, answer in answers]


def exchange_device(group: Any, data: torch.device) -> torch.device:
    """Where the group can add tensors up: NCCL takes none on the CPU."""
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    return data if data.type in kinds else torch.device("cpu" if "cpu" in kinds else kinds[0])


def add_up(parts: Sequence[Tensor], group: Any) -> list[Tensor]:
    """Each tensor's sum over the ranks; of booleans, whether any is true."""
    sizes = [part.numel() for part in parts]
    if any(other != sizes for other in gather(sizes, group)):  # a failed rank says so here
        raise ValueError(
            "the ranks have taken different steps; give all of them the same data, arguments, "
            "kind of device and number of threads"
        )
    own = torch.cat([part.flatten() for part in parts])
    flat = own.to(exchange_device(group, own.device))
    if flat.dtype == torch.bool:
        dist.all_reduce(flat.view(torch.uint8), dist.ReduceOp.MAX, group)
    else:
        dist.all_reduce(flat, group=group)
    sums = flat.to(own.device).split(sizes)
    return [total.view(part.shape).to(part.dtype) for total, part in zip(sums, parts, strict=True)]


def join(columns: Sequence[Tensor], group: Any) -> list[Tensor]:
    """Each tensor's rows from all ranks, in the ranks' order."""
    by_rank = gather([column.cpu() for column in columns], group)
    return [torch.cat(parts).to(columns[0].device) for parts in zip(*by_rank, strict=True)]
