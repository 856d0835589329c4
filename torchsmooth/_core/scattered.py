"""Sums over a list of cells, whose cost depends on the list's length and not the tensor's size."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchsmooth._core.basis import BlockFactor
from torchsmooth._core.cores import in_parallel
from torchsmooth._core.runtime import widest_float

_CHUNK_VALUES = 1 << 21  # bounds each temporary
# At most this many cells are summed in one float32 product. The products are added in float64.
_LONGEST_RUN = 256


def chunks(indices: Tensor, weights: Tensor, width: int = 1) -> Iterator[tuple[Tensor, Tensor]]:
    """Split the cells into chunks that leave room for `width` numbers per cell."""
    step = max(1024, _CHUNK_VALUES // width)
    return zip(indices.split(step), weights.split(step), strict=True)


def slice_sums(indices: Tensor, weights: Tensor, shape: Sequence[int]) -> list[Tensor]:
    sums = [weights.new_zeros(size, dtype=widest_float(weights.device)) for size in shape]
    for cells, part in chunks(indices, weights):
        for total, index in zip(sums, cells.unbind(1), strict=True):
            total.index_add_(0, index, part.to(total.dtype))
    return sums


def contract(indices: Tensor, weights: Tensor, factors: Sequence[BlockFactor]) -> Tensor:
    """Return `contraction.contract` of the tensor that is zero outside the listed cells."""
    counts = [f.blocks for f in factors]
    widths = [f.values.shape[1] for f in factors]
    wide = widest_float(weights.device)
    order = len(factors)
    core = weights.new_zeros(math.prod(counts), math.prod(widths), dtype=wide)

    def of_chunk(chunk: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        cells, part = chunk
        blocks = torch.zeros_like(cells[:, 0])
        for factor, index in zip(factors, cells.unbind(1), strict=True):
            blocks = blocks.mul_(factor.blocks).add_(factor.groups[index])
        members, real, owners = runs(blocks, len(core))
        left = (part[members] * real)[..., None]
        *rows, last = (f.values[i[members]] for f, i in zip(factors, cells.unbind(1), strict=True))
        for row in rows:
            left = (left[..., None] * row[..., None, :]).flatten(2)
        return owners, (left.mT @ last).flatten(1).to(wide)

    parts = chunks(indices, weights, math.prod(widths[:-1]) + 8)
    for owners, sums in in_parallel(of_chunk, parts, core.device):
        core.index_add_(0, owners, sums)
    interleaved = [axis for mode in range(order) for axis in (mode, order + mode)]
    return core.view(*counts, *widths).permute(interleaved).reshape([f.shape[1] for f in factors])


def runs(blocks: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Group the cells into equally long runs within blocks, for a single batched product.

    Returns the (runs, length) cells, a mask that is False for padding, and each run's block.
    """
    length = max(1, min(_LONGEST_RUN, len(blocks) // (4 * count)))
    used, sizes = (ordered := blocks.sort(stable=True)).values.unique_consecutive(
        return_counts=True
    )
    counts = (sizes + length - 1) // length
    ends = sizes.cumsum(0)
    owner = torch.repeat_interleave(counts)
    within = torch.arange(len(owner), device=blocks.device) - (counts.cumsum(0) - counts)[owner]
    slots = ((ends - sizes)[owner] + within * length)[:, None] + torch.arange(
        length, device=blocks.device
    )
    return ordered.indices[slots.clamp(max=len(blocks) - 1)], slots < ends[owner, None], used[owner]


def cp_gradients(
    indices: Tensor, factors: Sequence[Tensor], slopes_of: Callable[[Tensor], Tensor]
) -> list[Tensor]:
    """Return the gradient of a sum over the cells with respect to each CP factor.

    `slopes_of` maps the cells' fitted values to the derivatives of the sum with respect to them.
    """
    columns = [column.contiguous() for column in indices.unbind(1)]
    rows = [factor.index_select(0, index) for factor, index in zip(factors, columns, strict=True)]
    others = [functools.reduce(torch.mul, rows[:a] + rows[a + 1 :]) for a in range(len(rows))]
    slopes = slopes_of(torch.linalg.vecdot(rows[0], others[0]))[:, None]
    return [
        torch.zeros_like(factor).index_add_(0, index, other * slopes)
        for factor, index, other in zip(factors, columns, others, strict=True)
    ]


class Bags(NamedTuple):
    """A matrix's cells, sorted by their index in one mode, for a fused gather and sum."""

    order: Tensor
    others: Tensor  # their indices in the other mode
    offsets: Tensor

    @classmethod
    def of(cls, cells: Tensor, mode: int, size: int) -> "Bags":
        own, order = cells[:, mode].sort(stable=True)
        offsets = torch.searchsorted(own.contiguous(), torch.arange(size, device=own.device))
        return cls(order, cells[order, 1 - mode], offsets)

    def sums(self, weights: Tensor, rows: Tensor) -> Tensor:
        """Return, for each index, the weighted sum over its cells of the other mode's rows."""
        rows = rows.to(widest_float(rows.device)).contiguous()
        weights = weights[self.order].to(rows.dtype)
        return embedding_bag(
            self.others, rows, self.offsets, mode="sum", per_sample_weights=weights
        )


def row_sums(indices: Tensor, weights: Tensor, matrices: Sequence[Tensor]) -> Iterator[Tensor]:
    """Yield `khatri_rao.row_sums` of the tensor that is zero outside the listed cells."""
    wide = widest_float(weights.device)

    def of_chunk(mode: int, chunk: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        cells, part = chunk
        product = part[:, None]
        for other, matrix in enumerate(matrices):
            if other != mode:
                product = matrix.index_select(0, cells[:, other]).mul_(product)
        return cells[:, mode], product.to(wide)

    for mode in range(len(matrices)):
        total = torch.zeros_like(matrices[mode], dtype=wide)
        parts = chunks(indices, weights, 2 * total.shape[1])
        for index, rows in in_parallel(functools.partial(of_chunk, mode), parts, total.device):
            total.index_add_(0, index, rows)
        yield total
