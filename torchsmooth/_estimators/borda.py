"""Borda count estimation (Lee and Wang, section 5.2)."""

from typing import Any

from torch import Tensor

from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._estimators.cross_validation import choose
from torchsmooth._estimators.results import smooth_estimate
from torchsmooth._inputs.settings import (
    Blocks,
    Device,
    Memory,
    Modes,
    check_ordered,
)
from torchsmooth._inputs.tensors import Data
from torchsmooth._inputs.ties import Pair, Symmetric
from torchsmooth._paper.borda import borda_orders, slice_means
from torchsmooth._paper.regression import block_space, regress
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.ranks import together
from torchsmooth._sources.tied import tied_source


@plain_arithmetic()
def borda(
    y: Data,
    blocks: Blocks | None = None,
    degree: int | None = None,
    *,
    mask: Data = None,
    weights: Data = None,
    symmetric: Symmetric = False,
    skew: Pair = None,
    ordered: Modes = (),
    device: Device = None,
    memory: Memory = None,
    group: Any = None,
) -> Estimate:
    """Sort each mode by its slice means, then fit a polynomial to each block.

    The fit minimises `|| sorted(y) - theta ||^2` over the observed cells and over tensors
    theta that are a polynomial of total degree `degree` within each block.

    Args:
        y: A tensor with two or more modes. NaN is missing. It may also be labelled (xarray,
            pandas, `read`), sparse (`Entries`, a sparse tensor), a DTensor, or any array that can
            be sliced (a memory map, Zarr, HDF5), which is read twice, in slabs.
        blocks: One count for all modes, a count per mode, or a list of block sizes per mode.
        degree: The total degree of the polynomials. Either of the two is chosen by
            cross-validation when it is None.
        mask: True where a cell is observed; or "distinct", for the cells with no repeated index.
        weights: Numbers that broadcast to y, or one per entry of `Entries`. A cell's noise
            variance is proportional to 1 / weight, so scores and fits are weighted; 0 is missing.
        symmetric: The modes that have the same indices, like (0, 1), or several such ties. True
            ties all modes. They get one ordering, from pooled scores, and one triangle of y is
            enough. If some mode is left free, the estimate is also made symmetric.
        skew: A pair of modes whose exchange turns a value into its negative, or a chance into
            1 minus it. Their ordering is the ranking, weakest first.
        ordered: Modes whose indices are already in the right sequence.
        device: Where to work and leave the result. By default, where y is.
        memory: The budget for one slab and its working copies, in bytes or like "500MB". Given
            a budget, even an array in memory goes to the device one slab at a time.
        group: A torch.distributed process group whose ranks all hold y and share the work.
            With NCCL, each must have called `torch.cuda.set_device`.

    Examples:
        >>> import torchsmooth as ts
        >>> y, signal, _ = ts.simulate(1, (30, 40, 50))
        >>> fit = ts.borda(y, blocks=2, degree=2)
        >>> bool((fit.to_tensor() - signal).square().mean() < 0.002)
        True
    """
    source, ties = tied_source(y, mask, device, memory, group, weights, symmetric, skew)
    with together(source.group):
        fixed = check_ordered(ordered, source.labels, ties)
        space = block_space(source, *choose(source, blocks, degree, "borda", ties, fixed))
        orders = borda_orders(source.totals, ties, fixed, source.dtype)
        fit = regress(source, space, orders)
        is_tuned = blocks is None or degree is None
        return smooth_estimate("borda", source, orders, fit, is_tuned, fixed, ties)


@plain_arithmetic()
def borda_scores(
    y: Data, *, mask: Data = None, symmetric: Symmetric = False, device: Device = None
) -> tuple[Tensor, ...]:
    """The mean of each slice's observed cells: one (d,) tensor per mode.

    A slice with no observed cell scores the overall mean. The modes that `symmetric` ties get
    their pooled scores.

    Examples:
        >>> import torchsmooth as ts
        >>> ts.borda_scores([[1, 3], [5, 7]])
        (tensor([2., 6.]), tensor([3., 5.]))
    """
    source, ties = tied_source(y, mask, device, symmetric=symmetric)
    with together(source.group):
        scores = slice_means(source.totals, ties)
    return tuple((s * source.unit.scale + source.unit.centre).to(source.dtype) for s in scores)
