"""Gaps before a series begins or after it ends, which are seen from one side only."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._core.surface import Region
from torchsmooth._sources.grid import Grid

# An end gap has at least this many steps, and scattered gaps give one so long with at most this
# probability.
_SHORTEST, _SIGNIFICANCE_LEVEL = 3, 1e-3
_LEAST_SHARE = 0.01  # of the missing cells
_FEWEST_STEPS = 16
_HELD_SHARE = 4  # at most one in so many of a series' steps is held out at an end


@dataclass(frozen=True)
class Ends:
    """The gaps at both ends of each series. The tables have the tensor's shape, but 1 in `mode`."""

    mode: int
    region: Region
    firsts: Tensor  # observed steps
    lasts: Tensor
    length: int  # typical of the gaps
    are_shared: bool  # by most series, so that the others cannot help

    def depths(self, indices: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the cells' depths into the last and into the first `length` observed steps."""
        fibres = tuple(0 if mode == self.mode else index for mode, index in enumerate(indices))
        firsts = self.firsts[fibres]
        lasts = self.lasts[fibres]
        steps = indices[self.mode]
        lengths = ((lasts - firsts + 1) // _HELD_SHARE).clamp(max=self.length)
        return steps - lasts + lengths, firsts + lengths - steps


def find_ends(data: Grid, mode: int, domain: Tensor | None) -> Ends | None:
    size = data.shape[mode]
    ndim = len(data.shape)
    if size < _FEWEST_STEPS or (domain is not None and domain.shape[mode] > 1):
        return None
    observed = data.observed(range(ndim)).view(torch.uint8)
    is_seen = observed.amax(mode, keepdim=True) > 0
    firsts = observed.argmax(mode, keepdim=True)
    lasts = size - 1 - observed.flip(mode).argmax(mode, keepdim=True)
    inner_gaps = 1 - data.count / float(((lasts - firsts + 1) * is_seen).sum())
    shortest = max(_SHORTEST, math.log(_SIGNIFICANCE_LEVEL) / math.log(max(inner_gaps, 1e-9)))
    lengths = torch.stack([firsts, size - 1 - lasts], -1).view(-1, 2)
    lengths = lengths * (lengths >= shortest)
    if not (total := int(lengths.sum())) > _LEAST_SHARE * (size * int(is_seen.sum()) - data.count):
        return None
    origins = torch.arange(len(lengths), device=data.device)[:, None] * size
    edges = origins + torch.stack(
        [0 * lengths[:, 0], lengths[:, 0], size - lengths[:, 1], size + 0 * lengths[:, 1]], 1
    )
    modes = (*range(mode), *range(mode + 1, ndim), mode)
    region = Region(
        modes,
        tuple(data.shape[a] for a in modes),
        edges.view(-1, 2)[lengths.flatten() > 0].flatten(),
    )
    are_shared = bool(2 * (lengths > 0).sum(0).max() > is_seen.sum())
    # The many other series then predict it better than its own past does.
    if not are_shared and size < len(lengths):
        return None
    return Ends(mode, region, firsts, lasts, int(lengths.square().sum()) // total, are_shared)
