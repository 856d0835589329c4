"""The search as one operation, so that a compiled graph does not unroll its rounds."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.chunks import sample_parts
from torchsmooth._core.cores import in_parallel
from torchsmooth._core.runtime import host_operator, is_eager, plain_arithmetic
from torchsmooth._core.ties import Ties
from torchsmooth._inputs.memory import check_memory
from torchsmooth._paper.lse import searched
from torchsmooth._paper.objective import Samples, tied_modes
from torchsmooth._paper.polynomials import BlockSpace, cached_space

_PAIR_COPIES = 10  # of the table of each index at each position, at the peak of a search


def searched_positions(
    values: Tensor,
    weights: Tensor,
    space: BlockSpace,
    ties: Ties,
    ordered: Sequence[int],
    borda: Sequence[Tensor],
) -> list[Tensor]:
    """Per mode, the (..., d) positions, given Borda's orders. No gradient passes."""
    search = _search if is_eager(values) else _operator
    sizes = [*itertools.chain(*space.sizes)]
    counts = [*map(len, space.sizes)]
    settings = sizes, counts, space.degree, False, [*ordered], ties.owners(len(counts))
    orders = search(values.detach(), weights.detach(), torch.cat([*borda], -1), *settings)
    return [order.argsort() for order in orders.split([*map(sum, space.sizes)], -1)]


def _search(
    values: Tensor,
    weights: Tensor,
    borda: Tensor,
    sizes: list[int],
    counts: list[int],
    degree: int,
    symmetric: bool,
    ordered: list[int],
    owners: Sequence[int] = (),
) -> Tensor:
    """Run the search. An operator takes only flat lists, so orderings and sizes are joined.

    Exported graphs store these arguments. Older ones have no `owners`, and tie by `symmetric`.
    """
    remaining = iter(sizes)
    by_mode = tuple(tuple(itertools.islice(remaining, count)) for count in counts)
    shape = [*map(sum, by_mode)]
    if not values.numel():
        return borda.clone()
    space = cached_space(by_mode, degree, values.dtype, values.device)
    _ = space.nodes  # A CUDA graph cannot upload them, and its warm-up may have had no gaps.
    ties = Ties.of_all(len(shape)) if symmetric else Ties.of_owners(owners)
    tied = tied_modes(shape, ties, ordered)
    values, weights = (x.reshape(-1, *shape) for x in (values, weights))
    pairs = len(values) * sum(shape[modes[0]] ** 2 for modes in tied)
    if is_eager(values):
        what = f"a search on {len(values):,} samples of shape {tuple(shape)}"
        remedy = "give a smaller batch, list the long mode in ordered, or use search=False"
        check_memory(_PAIR_COPIES * pairs * values.itemsize, values.device, what, remedy)
    starts = borda.reshape(-1, sum(shape))

    def of_part(rows: slice) -> Tensor:
        finite = values[rows].nan_to_num(0.0)  # Infinity has made its sample NaN.
        is_complete = is_eager(weights) and bool(weights[rows].all())
        samples = Samples.of(finite, None if is_complete else weights[rows], space, tied)
        start = samples.positions(starts[rows].split(shape, 1))
        return torch.cat(samples.orders(searched(samples, start)), 1)

    with plain_arithmetic():
        parts = sample_parts(len(values), math.prod(shape), values.device)
        return torch.cat([*in_parallel(of_part, parts, values.device)]).view(borda.shape)


_operator = host_operator(
    "search",
    _search,
    "(Tensor values, Tensor weights, Tensor borda, SymInt[] sizes, SymInt[] counts, SymInt degree, "
    "bool symmetric, SymInt[] ordered, SymInt[] owners=[]) -> Tensor",
)


@_operator.register_fake
def _shape(values: Tensor, weights: Tensor, borda: Tensor, *_: object) -> Tensor:
    return borda.new_empty(borda.shape)
