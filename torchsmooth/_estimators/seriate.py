"""Seriation: recover the hidden ordering of each mode, without fitting the values."""

from torch import Tensor

from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._inputs import settings
from torchsmooth._inputs.tensors import Data
from torchsmooth._inputs.ties import Symmetric, check_tied_modes
from torchsmooth._seriation.hidden_order import hidden_orders
from torchsmooth._sources.boundary import as_cells, as_dense
from torchsmooth._sources.mirror import checked_ties
from torchsmooth._sources.tied import both_ways, distinct_within, ties_of


@plain_arithmetic()
def seriate(
    y: Data,
    mask: Data = None,
    symmetric: Symmetric = False,
    seed: int = 0,
    *,
    device: settings.Device = None,
) -> tuple[Tensor, ...]:
    """Return one ordering per mode, in which neighbouring slices are alike from end to end.

    As in `Estimate.order`, `order[a][p]` is the index of mode a at position p. y may be a smooth
    tensor, a matrix of similarities or of distances, an incidence table or counts. The data cannot
    tell an ordering from its reverse, so each runs in the direction in which the slices' means
    rise.

    Args:
        symmetric: The modes that get one ordering, like (0, 1), or True for all. Modes in which y
            is symmetric get that anyway.
        seed: Fixes the moves that are tried. See `borda` for the other arguments.

    Examples:
        >>> import torch, torchsmooth as ts
        >>> x = torch.tensor([0.5, 0.0, 0.9, 0.2, 1.0, 0.7])
        >>> order = ts.seriate((x[:, None] - x).abs())[0]
        >>> order.tolist() in ([1, 3, 0, 5, 2, 4], [4, 2, 5, 0, 3, 1])
        True
    """
    ties = ties_of(y, symmetric)
    y, mask, _ = distinct_within(both_ways(y, ties)[0], mask, None, ties)
    values, labels = as_cells(y, mask, settings.check_device(device))
    check_tied_modes(ties, values.shape, labels)
    seed = settings.check_integer(seed, "seed", None)
    data = as_dense(values, None, None, labels, None).resident("seriate")
    if ties and not ties.is_whole(values.ndim):
        ties = checked_ties(data, ties)
        values = ties.completed(values, values.ndim)
    return tuple(hidden_orders(values, ties or data.ties, seed))
