"""Multiply a large tensor by one factor per mode, in either direction.

A block factor is applied as a fused gather and weighted sum (`embedding_bag`), so the cost does not
depend on the number of blocks and the tensor is never permuted.
"""

import functools
import math
from collections.abc import Callable, Sequence

import opt_einsum
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchsmooth._core.basis import BlockFactor, Factor, dense
from torchsmooth._core.cores import can_share, for_each, in_parallel
from torchsmooth._core.pages import allocate
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.tiles import Tile, tile_cells, tiles

_SMALL_MATRIX = 128  # a dense product beats a gather up to this many rows or columns
_SMALL_TENSOR = 1 << 21  # A dense product also beats a gather on tensors of up to this many cells.
_SHORT_RUN = 16  # gathering fewer adjacent cells than this is slow
_NARROW = 8  # a batch of products with fewer columns is ten times slower than a transpose
_SHARED_PRODUCT = 1 << 25  # A worker's part has this many multiplications, or about a millisecond.
_FEW_ROWS = 64  # A product with fewer rows spends its time reading the other operand.
_LONG_SUM = 2048  # float32 sums much longer than this lose digits


@functools.lru_cache(maxsize=1024)
def plan(shape: tuple[int, ...], columns: tuple[int | None, ...]) -> tuple[int, ...]:
    """Return the sequence in which to reduce the modes to `columns`; None leaves a mode alone."""
    modes = [mode for mode, count in enumerate(columns) if count is not None]
    counts = [count for count in columns if count is not None]
    if len(modes) < 2:
        return tuple(modes)
    # Ties go to later modes, which are read and written in memory order. The very last mode is more
    # costly: its cells cannot be gathered in runs, so it needs a dense product.
    counts = [100 * n + len(shape) - mode for mode, n in zip(modes, counts, strict=True)]
    if columns[-1] is not None:
        counts[-1] += shape[-1] * min(columns[-1], _SMALL_MATRIX) // 2
    shape = tuple(100 * size for size in shape)
    old = [opt_einsum.get_symbol(mode) for mode in range(len(shape))]
    new = {mode: opt_einsum.get_symbol(len(shape) + mode) for mode in modes}
    inputs = ["".join(old), *(old[mode] + new[mode] for mode in modes)]
    output = "".join(new.get(mode, old[mode]) for mode in range(len(shape)))
    shapes = [shape, *((shape[mode], n) for mode, n in zip(modes, counts, strict=True))]
    _, info = opt_einsum.contract_path(
        f"{','.join(inputs)}->{output}", *shapes, shapes=True, optimize="greedy"
    )
    return tuple(old.index(name) for step in info.contraction_list for name in sorted(step[1]))


def mode_product(x: Tensor, mode: int, matrix: Tensor) -> Tensor:
    """Replace a mode of size d by the n columns of a dense (d, n) matrix, differentiably."""
    folded = _fold(x, mode)
    if folded.shape[2] == 1:
        product = folded[..., 0] @ matrix
    elif folded.shape[2] < _NARROW:
        product = (folded.mT.contiguous() @ matrix).mT.contiguous()
    else:
        product = matrix.mT @ folded
    return product.view(_resized(x.shape, mode, matrix.shape[1]))


def multiply(x: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
    """Apply `mode_product` along each of x's last modes, differentiably and without tiling.

    x and the (..., d, n) matrices may have leading batch axes, which broadcast.
    """
    order = len(matrices)
    for mode in range(order) if torch.compiler.is_compiling() else _cheapest_first(matrices):
        if (matrix := matrices[mode]) is None:
            continue
        batch = x.shape[:-order]
        shape = x.shape[-order:]
        if matrix.ndim == 2:
            x = mode_product(x, len(batch) + mode, matrix)
            continue
        # Unlike a matrix product, einsum does not copy x along the axes on which it broadcasts.
        folded = x.reshape(*batch, *_folded_shape(shape, mode))
        product = torch.einsum("...bda,...dn->...bna", folded, matrix)
        x = product.reshape(*product.shape[:-3], *_resized(shape, mode, matrix.shape[-1]))
    return x


def _cheapest_first(matrices: Sequence[Tensor | None]) -> list[int]:
    """Order the mode products so that no exchange of two neighbours would save operations."""
    savings = [0 if x is None else 1 / max(x.shape[-1], 1) - 1 / x.shape[-2] for x in matrices]
    return sorted(range(len(matrices)), key=lambda mode: -savings[mode])


def unfold(x: Tensor, mode: int) -> Tensor:
    """Return the unfolding of x that has one row per index of the mode."""
    return x.movedim(mode, 0).reshape(x.shape[mode], -1)


def contract(x: Tensor, factors: Sequence[Factor | None]) -> Tensor:
    """Sum each mode of x against the rows of its (d, columns) factor."""
    if all(factor is None for factor in factors):
        return x
    return contract_tiles(lambda tile: [x[tile]], x.shape, x, [factors])[0]


def contract_tiles(
    read: Callable[[Tile], Sequence[Tensor]],
    shape: Sequence[int],
    like: Tensor,
    factor_sets: Sequence[Sequence[Factor | None]],
) -> list[Tensor]:
    """Apply `contract` in one pass to several tensors, which `read` gives a tile at a time."""
    mode = plan(tuple(shape), _column_counts(factor_sets[0]))[0]
    leading = [factor for factors in factor_sets if (factor := factors[mode]) is not None]
    reductions = [_Reduction(shape, mode, factor, like) for factor in leading]
    reach = max(_LONG_SUM, 8 * leading[0].shape[1])
    boxes = tiles(shape, tile_cells(like.device), mode, reach)

    def products(tile: Tile) -> list[Tensor]:
        return [each.product(tile, x) for each, x in zip(reductions, read(tile), strict=True)]

    for tile, parts in zip(boxes, in_parallel(products, boxes, like.device), strict=True):
        for reduction, part in zip(reductions, parts, strict=True):
            reduction.add(tile, part)
    return [
        contract(reductions.pop(0).total, [*factors[:mode], None, *factors[mode + 1 :]])
        for factors in factor_sets
    ]


def expand(core: Tensor, factors: Sequence[Factor]) -> Tensor:
    """Multiply a core by its factors to get the full tensor. This is the adjoint of `contract`."""
    shape = tuple(factor.shape[0] for factor in factors)
    for mode in reversed(plan(shape, _column_counts(factors))):
        core = _expand_mode(core, mode, factors[mode])
    return core


class _Reduction:
    """The running product of a tiled tensor with one factor."""

    def __init__(self, shape: Sequence[int], mode: int, factor: Factor, like: Tensor) -> None:
        self.total = allocate(_resized(shape, mode, factor.shape[1]), like)
        self._mode = mode
        self._factor = factor
        self._gathers = isinstance(factor, BlockFactor) and _gather_pays(shape, mode, factor)
        self._bags: dict[tuple[int, int], tuple[Tensor, Tensor, Tensor]] = {}

    def product(self, tile: Tile, x: Tensor) -> Tensor:
        mode = self._mode
        rows = tile[self._mode]
        if x.shape[mode] > 2 * _LONG_SUM:
            x = x.to(widest_float(x.device))
        factor = self._factor[rows]
        if isinstance(factor, BlockFactor) and self._gathers:
            return self._gather(_fold(x, mode), factor, rows.start)
        return mode_product(x, mode, dense(factor).to(x.dtype))

    def add(self, tile: Tile, part: Tensor) -> None:
        mode = self._mode
        target = self.total[(*tile[:mode], slice(None), *tile[mode + 1 :])]
        (target.add_ if tile[mode].start else target.copy_)(part.reshape(target.shape))

    def _gather(self, x: Tensor, factor: BlockFactor, start: int) -> Tensor:
        before, size, after = x.shape
        if after >= _SHORT_RUN:
            return self._sum_bags(x, factor, start)
        mode_first = x.transpose(0, 1).reshape(1, size, -1)
        return self._sum_bags(mode_first, factor, start).view(-1, before, after).transpose(0, 1)

    def _sum_bags(self, x: Tensor, factor: BlockFactor, start: int) -> Tensor:
        before, size, after = x.shape
        if (before, start) not in self._bags:
            columns, entries = factor.columns().flatten().sort(stable=True)
            offsets = torch.searchsorted(columns, torch.arange(factor.shape[1], device=x.device))
            copies = torch.arange(before, device=x.device)[:, None]
            self._bags[before, start] = (
                (entries // factor.values.shape[1] + copies * size).flatten(),
                (offsets + copies * len(entries)).flatten(),
                factor.values.flatten()[entries].repeat(before).to(x.dtype),
            )
        rows, offsets, weights = self._bags[before, start]
        table = x.reshape(-1, after).contiguous()
        return embedding_bag(rows, table, offsets, mode="sum", per_sample_weights=weights)


def _expand_mode(x: Tensor, mode: int, factor: Factor) -> Tensor:
    out = allocate(_resized(x.shape, mode, factor.shape[0]), x)
    source = _fold(x, mode)
    target = _fold(out, mode)
    if not (isinstance(factor, BlockFactor) and _gather_pays(out.shape, mode, factor)):
        if source.shape[2] == 1:
            multiply_into(target[..., 0], source[..., 0], dense(factor).T)
        else:
            multiply_into(target, dense(factor).expand(len(source), -1, -1), source)
        return out

    if source.shape[2] < _SHORT_RUN:
        source = source.permute(2, 1, 0)
        target = target.permute(2, 1, 0)
    columns = factor.columns()

    def fill(tile: Tile) -> None:
        before, rows, after = tile
        table = source[before, :, after].contiguous()
        copies = torch.arange(len(table), device=x.device)[:, None, None]
        part = embedding_bag(
            (columns[rows] + copies * factor.shape[1]).flatten(0, 1),
            table.flatten(0, 1),
            mode="sum",
            per_sample_weights=factor.values[rows].repeat(len(table), 1),
        )
        target[before, rows, after] = part.view(len(table), -1, table.shape[2])

    for_each(fill, tiles(target.shape, tile_cells(x.device), 1, _LONG_SUM), x.device)
    return out


def multiply_into(out: Tensor, left: Tensor, right: Tensor, adds: bool = False) -> None:
    """Write or add a product of matrices, or of batches of them. Workers share a large one."""
    product = Tensor.addmm_ if out.ndim == 2 else Tensor.baddbmm_
    cells = _SHARED_PRODUCT // max(left.shape[-1], _FEW_ROWS)
    if out.numel() <= 2 * cells or not can_share(out.device):
        product(out, left, right, beta=int(adds))
        return

    def fill(tile: Tile) -> None:
        *batch, rows, columns = tile
        product(out[tile], left[*batch, rows], right[*batch, :, columns], beta=int(adds))

    for_each(fill, tiles(out.shape, cells, out.ndim - 2, _FEW_ROWS), out.device)


def _gather_pays(shape: Sequence[int], mode: int, factor: BlockFactor) -> bool:
    rows, columns = factor.shape
    if rows * columns > _SMALL_TENSOR:  # the dense factor would itself be large
        return True
    if math.prod(shape[mode + 1 :]) < _SHORT_RUN:  # a gather would need a transpose first
        return min(rows, columns) > _SMALL_MATRIX
    return rows > _SMALL_MATRIX or math.prod(shape) > _SMALL_TENSOR


def _fold(x: Tensor, mode: int) -> Tensor:
    return x.reshape(_folded_shape(x.shape, mode))


def _folded_shape(shape: Sequence[int], mode: int) -> tuple[int, int, int]:
    """Return the product of the sizes before the mode, its own size, and the product after it."""
    return math.prod(shape[:mode]), shape[mode], math.prod(shape[mode + 1 :])


def _resized(shape: Sequence[int], mode: int, size: int) -> tuple[int, ...]:
    return (*shape[:mode], size, *shape[mode + 1 :])


def _column_counts(factors: Sequence[Factor | None]) -> tuple[int | None, ...]:
    return tuple(None if factor is None else factor.shape[1] for factor in factors)
