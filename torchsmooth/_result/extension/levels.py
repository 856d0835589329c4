"""Allow for a new slice whose level is unlike any that was fitted, such as a far busier day."""

import torch
from torch import Tensor

from torchsmooth._result.extension.prior import SlicePrior

_LOG_SHARE = -3.0  # beside 0 for each size of neighbourhood: such slices are taken to be rare
_USUAL = 1e-3  # of the noise; how far the other slices may move in the added directions


def widened_for_new_levels(
    prior: SlicePrior, points: Tensor, has_units: bool
) -> tuple[SlicePrior, Tensor]:
    """Add two directions, a shift and a stretch, and one Gaussian that is wide in both.

    Variables in their own units have no common level, so each shifts by its own deviation.
    """
    level, pattern = prior.mean.mean(), prior.mean - prior.mean.mean()
    # Such a slice may be off by as much as the values themselves, or as they vary.
    size = level.abs() + pattern.square().mean().sqrt() + prior.noise.mean()
    size = size + (prior.noise.flatten() * (prior.basis @ points.T).T.std(0, correction=0)).mean()
    added = torch.stack([size / prior.noise, pattern / prior.noise], -1).view(-1, 2)
    if has_units:
        deviations = ((prior.basis @ points.T).var(1, correction=0) + 1).sqrt()
        added = torch.stack([deviations, torch.zeros_like(deviations)], 1)
    lengths = torch.linalg.vector_norm(added, dim=0).clamp(min=_USUAL)

    def widened(x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, (0, 2, 0, 2) if x.ndim == 3 else (0, 2))

    # The last Gaussian is that of all fitted slices, and the new one is otherwise like it.
    roots = widened(torch.cat([prior.roots, prior.roots[-1:]]))
    deviations = roots.diagonal(dim1=1, dim2=2)[:, -2:]
    deviations[:-1], deviations[-1] = _USUAL, lengths
    opened = prior._replace(
        basis=torch.cat([prior.basis, added / lengths], 1),
        centres=widened(torch.cat([prior.centres, prior.centres[-1:]])),
        roots=roots,
        log_shares=torch.nn.functional.pad(prior.log_shares, (0, 1), value=_LOG_SHARE),
    )
    return opened, widened(points)
