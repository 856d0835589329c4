"""Seriation: recover the hidden ordering of each mode, without fitting the values."""

from torch import Tensor

from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._inputs import settings
from torchsmooth._inputs.tensors import Data
from torchsmooth._seriation.hidden_order import hidden_orders
from torchsmooth._sources.boundary import as_cells, as_dense, both_ways


@plain_arithmetic()
def seriate(
    y: Data,
    mask: Data = None,
    symmetric: bool = False,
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
        symmetric: Give all modes one ordering. A symmetric tensor gets that anyway.
        seed: Fixes the moves that are tried. See `borda` for the other arguments.

    Examples:
        >>> import torch, torchsmooth as ts
        >>> x = torch.tensor([0.5, 0.0, 0.9, 0.2, 1.0, 0.7])
        >>> order = ts.seriate((x[:, None] - x).abs())[0]
        >>> order.tolist() in ([1, 3, 0, 5, 2, 4], [4, 2, 5, 0, 3, 1])
        True
    """
    y = both_ways(y)[0] if symmetric is True else y
    values, labels = as_cells(y, mask, settings.check_device(device))
    symmetric = settings.check_symmetric(symmetric, values.shape, labels)
    seed = settings.check_integer(seed, "seed", None)
    data = as_dense(values, None, None, labels, None).resident("seriate")
    return tuple(hidden_orders(values, symmetric or data.is_symmetric, seed))
