"""The orderings and groups that a blend reports."""

import torch
from torch import Tensor

from torchsmooth._core.contraction import unfold
from torchsmooth._core.scores import invert
from torchsmooth._core.surface import Surface
from torchsmooth._core.tiles import spread_fibres
from torchsmooth._families.family import Layout, Task
from torchsmooth._seriation.sequence import LONGEST_PATH, by_landmarks

_COMPARED_CELLS = 1 << 19  # of an estimate, which has no noise to average out


def smooth_layout(
    layout: Layout, estimate: Surface | None, task: Task
) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """Return smooth orderings and their groups, for an estimate whose values depend on neither."""
    orders = {}
    groups = {}
    for mode, *_ in task.ties.classes(len(layout.orders)):
        order = layout.orders[mode]
        if estimate is not None and mode not in task.positions and len(order) <= LONGEST_PATH:
            fibres = spread_fibres([*map(len, layout.orders)], mode, _COMPARED_CELLS // len(order))
            path = by_landmarks(unfold(estimate.on(fibres, order.device), mode), order)
            order = order if path is None else path.to(order.device)
        orders[mode] = order
        sizes = order.new_tensor(layout.sizes[mode])
        groups[mode] = torch.repeat_interleave(sizes, output_size=len(order))[invert(order)]
    owners = task.ties.owners(len(layout.orders))
    return tuple(orders[mode] for mode in owners), tuple(groups[mode] for mode in owners)
