"""The search as one operation, so that a compiled graph does not unroll its rounds."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.runtime import is_eager, plain_arithmetic
from torchsmooth._core.space import BlockSpace, cached_space
from torchsmooth._models.blocks.search.descent import searched
from torchsmooth._models.blocks.search.samples import Samples, tied_modes


def searched_positions(
    values: Tensor,
    weights: Tensor,
    space: BlockSpace,
    symmetric: bool,
    ordered: Sequence[int],
    borda: Sequence[Tensor],
) -> list[Tensor]:
    """Per mode, the (..., d) positions, given Borda's orders. No gradient passes."""
    search = _search if is_eager(values) else _operator
    sizes = [*itertools.chain(*space.sizes)]
    counts = [*map(len, space.sizes)]
    settings = sizes, counts, space.degree, symmetric, [*ordered]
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
) -> Tensor:
    """Run the search. An operator takes only flat lists, so orderings and sizes are joined."""
    remaining = iter(sizes)
    by_mode = tuple(tuple(itertools.islice(remaining, count)) for count in counts)
    shape = [*map(sum, by_mode)]
    if not values.numel():
        return borda.clone()
    with plain_arithmetic():
        samples = Samples.of(
            values.nan_to_num(0.0).reshape(-1, *shape),  # infinity has made its sample NaN
            None if weights.all() else weights.reshape(-1, *shape),
            cached_space(by_mode, degree, values.dtype, values.device),
            tied_modes(shape, symmetric, ordered),
        )
        start = samples.positions(borda.reshape(-1, sum(shape)).split(shape, 1))
        return torch.cat(samples.orders(searched(samples, start)), 1).view(borda.shape)


_operator = torch.library.custom_op("torchsmooth::search", _search, mutates_args=())


@_operator.register_fake
def _shape(values: Tensor, weights: Tensor, borda: Tensor, *_: object) -> Tensor:
    return borda.new_empty(borda.shape)
