"""Put a fit's blocks in the sequence, and each in the direction, that runs most smoothly.

A block's polynomial fits as well backwards, and wherever the block stands. So least squares leaves
both open.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU
from torchsmooth._core.scores import invert
from torchsmooth._seriation.guesses import guessed_orders, principal_points
from torchsmooth._seriation.tours import Paths, rising

LONGEST_PATH = 600  # guessing at a path takes cubic time
_LANDMARKS = 128  # slices through which an estimate's path is sought
_SMOOTHER = 0.1  # in log likelihood per value; a smaller gain may only follow the noise
_ROUNDING = 8  # units in the last place; slices that differ by less are equal, and have no order


def smoother_order(rows: Tensor, order: Tensor) -> Tensor | None:
    """A path through a mode's slices, on the CPU, if one is clearly smoother than `order`."""
    if not 3 < len(order) <= LONGEST_PATH:
        return None
    # Without this scale, the squares might overflow.
    largest = torch.linalg.vector_norm(rows, math.inf) + torch.finfo(rows.dtype).tiny
    points = principal_points(rows, largest)
    order = order.cpu()
    if points.abs().max() < _ROUNDING * torch.finfo(rows.dtype).eps * rows.shape[1] ** 0.5:
        return None
    paths = Paths(points)
    guesses = torch.stack([order, *guessed_orders(points)])
    roughness = paths.roughness(guesses)
    if not roughness.min() < roughness[0] - _SMOOTHER:
        return None
    return rising(paths.refined(guesses[roughness.argmin()]), order)


def by_landmarks(rows: Tensor, order: Tensor) -> Tensor | None:
    """As `smoother_order`. The path is sought through some slices, and the others placed on it."""
    if len(order) <= _LANDMARKS:
        return smoother_order(rows, order)
    steps = torch.arange(_LANDMARKS, device=CPU)
    members = order.cpu()[steps * len(order) // _LANDMARKS]
    if (path := smoother_order(rows[members.to(rows.device)], steps)) is None:
        return None
    points = principal_points(rows, rows.abs().max())
    places = Paths(points[members]).places(path, points, members)
    return order.cpu()[places[order.cpu()].argsort(stable=True)]


def blocks_along(path: Tensor, order: Tensor, sizes: Sequence[int], is_free: bool) -> list[Tensor]:
    """Arrange and turn the blocks to follow the path. If `is_free`, also sort each one by it."""
    places = invert(path)
    blocks = order.cpu().split(list(sizes))
    turned = [b[places[b].argsort()] if is_free else rising(b, path) for b in blocks]
    middles = torch.stack([places[block].double().mean() for block in blocks])
    return [turned[n].to(order.device) for n in middles.argsort(stable=True).tolist()]
