"""Search the orderings of grids: the folds of one tensor, or the replicates of a simulation."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsmooth._core.ties import Ties
from torchsmooth._inputs.memory import check_memory
from torchsmooth._paper.borda import borda_orders
from torchsmooth._paper.objective import Samples, State, Tied
from torchsmooth._paper.polynomials import BlockSpace, factor_bytes
from torchsmooth._paper.regression import Regression, block_space, regress_on
from torchsmooth._paper.relaxation import posteriors
from torchsmooth._paper.stacks import TiledSample
from torchsmooth._paper.tuning.scoring import Setting
from torchsmooth._sources.grid import Grid


def search_space(data: Grid, setting: Setting) -> BlockSpace:
    what = "lse with this many blocks in a long mode"
    remedy = "use fewer blocks, or borda"
    check_memory(factor_bytes(*setting), data.device, what, remedy)
    return block_space(data, *setting)


def batches(
    grids: Sequence[Grid], space: BlockSpace, tied: Sequence[Tied]
) -> Iterator[tuple[Sequence[Grid], Samples]]:
    """Yield small grids as one batch, and each large grid as its own batch, read in tiles."""
    if not grids[0].is_one_tile:
        yield from (([grid], _tiled(grid, space, tied)) for grid in grids)
        return
    cells = [grid.all_cells() for grid in grids]
    values = torch.stack([each.values for each in cells])
    is_complete = all(grid.complete for grid in grids)
    weights = None if is_complete else torch.stack([each.cell_weights for each in cells])
    yield grids, Samples.of(values, weights, space, tied)


def _tiled(grid: Grid, space: BlockSpace, tied: Sequence[Tied]) -> Samples:
    totals = grid.totals
    mean = float(grid.totals.mean)
    cells = [TiledSample(grid, lambda batch: batch.weigh(batch.values - mean))]
    if not grid.complete:
        cells.append(TiledSample(grid, lambda batch: batch.cell_weights))
    weights = [each.to(grid.dtype)[None, None] for each in totals.counts]
    squares = (totals.variance * totals.count).view(1, 1)
    return Samples(space, tied, cells, weights, squares, torch.full_like(squares, grid.count))


def borda_start(samples: Samples, grids: Sequence[Grid], ties: Ties) -> list[Tensor]:
    orders = [borda_orders(grid.totals, ties, (), grid.dtype) for grid in grids]
    return samples.positions([torch.stack(each) for each in zip(*orders, strict=True)])


def softened(
    data: Grid, samples: Samples, state: State, ties: Ties
) -> tuple[Regression, list[Tensor | None]]:
    """Return a grid's fit averaged over permutations, and each searched mode's soft permutation."""
    found = posteriors(samples, state, (ties if ties.skew else data.ties).copies if ties else 1)
    by_mode = {
        mode: plan[0, 0] for tied, plan in zip(samples.tied, found, strict=True) for mode in tied
    }
    plans = [by_mode.get(mode) for mode in range(len(data.shape))]
    kinds = samples.factors(found)
    fitted, *doubled = ([factor.flatten(0, -2) for factor in factors] for factors in kinds)
    return regress_on(data, samples.space, fitted, doubled[0] if doubled else ()), plans
