"""A covariance between the indices of each mode, as a function of their learned coordinates.

All modes are padded to one length and handled as a batch, which saves operations.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.contraction import unfold
from torchsmooth._core.spectrum import spectrum

Parameters = dict[str, Tensor]
# Those that belong to single indices, with the precision of their priors. Noise scales have a firm
# one, since a slice whose noise looks small would otherwise come to decide the whole fit.
PER_INDEX = {"points": 3.0, "amplitudes": 1.0, "noises": 30.0}

# The log weights that the parts start with, in the order of `covariances`. Real tensors ended near
# these: mostly constant and smooth, with little that is an index's own.
_START_MIX = (1.5, 0.0, -1.0, -3.0, -2.0, -1.0, -2.0)
_START_REACH = (1.5, 1.0)  # logs of the steps over which the two kernels of position fade
_START_RELEVANCE = 0.25  # small, so that the model starts nearly linear in the coordinates
_CELLS_PER_COORDINATE = 80  # with fewer, an index's coordinates are fitted to its noise
_FEWEST, _MOST = 2, 24  # coordinates per index


def coordinate_counts(shape: Sequence[int], cells: float) -> list[int]:
    allowed = (int(cells / size / _CELLS_PER_COORDINATE) for size in shape)
    return [min(max(n, _FEWEST), _MOST, size - 1) for n, size in zip(allowed, shape, strict=True)]


def starting_parameters(completed: Tensor, counts: Sequence[int], noise: Tensor) -> Parameters:
    """Coordinates from the singular vectors of the first modes, one per entry of `counts`."""
    longest, most, modes = max(completed.shape), max(*counts, 1), len(counts)
    points, relevances, amplitudes = [], [], []
    for mode, count in enumerate(counts):
        rows = unfold(completed, mode)
        sizes = rows.square().mean(1).sqrt()
        sizes = sizes + 0.05 * sizes.mean() + 1e-12
        rows = rows / sizes[:, None]
        energies, vectors = spectrum(rows - rows.mean(0))
        energies, vectors = energies[:count].to(rows.dtype) + 1e-6, vectors[:, :count]
        # A direction with no energy is arbitrary, and must not be left to rounding.
        vectors = vectors * (energies > 1e-4 * energies[:1]) * math.sqrt(len(rows))
        spare = longest - len(rows)
        points.append(pad(vectors, (0, most - len(energies), 0, spare)))
        shares = ((energies / energies.sum()).log() / 4).clamp(min=-3)
        relevances.append(pad(shares + math.log(_START_RELEVANCE), (0, most - len(energies))))
        amplitudes.append(pad(sizes.log() - sizes.log().mean(), (0, spare)))
    return {
        "points": torch.stack(points),
        "amplitudes": torch.stack(amplitudes),
        "noises": completed.new_zeros(modes, longest),
        "relevances": torch.stack(relevances),
        "mix": completed.new_tensor(_START_MIX).repeat(modes, 1),
        "reach": completed.new_tensor(_START_REACH).repeat(modes, 1),
        "levels": torch.stack([torch.zeros_like(noise), noise.log()]),  # of signal and noise
    }


def position_gaps(positions: Mapping[int, Tensor], like: Tensor) -> Tensor | None:
    """(modes, d, d) distances for `like`'s (modes, d) indices; -1 in a mode with no order."""
    if not positions:
        return None
    gaps = like.new_full((*like.shape, like.shape[1]), -1.0)
    for mode in range(len(like)):
        if (at := positions.get(mode)) is not None:
            gaps[mode, : len(at), : len(at)] = (at[:, None] - at).abs()
    return gaps


def scaled_points(parameters: Parameters) -> Tensor:
    return parameters["points"] * parameters["relevances"].exp()[:, None]


def covariances(parameters: Parameters, gaps: Tensor | None, order: int) -> tuple[Tensor, Tensor]:
    """Each mode's covariance in units of the noise, and the log of its indices' noise scales."""
    points = scaled_points(parameters)
    linear = points @ points.mT
    norms = linear.diagonal(dim1=1, dim2=2)
    squares = (norms[:, :, None] + norms[:, None] - 2 * linear).clamp(min=1e-9)
    bell, distances = (-0.5 * squares).exp(), (3 * squares).sqrt()
    identity = torch.eye(len(points[0]), dtype=points.dtype, device=points.device).expand_as(bell)
    parts = [torch.ones_like(bell), bell, _matern(distances), identity, linear]
    if gaps is not None:
        steps = gaps.abs() / parameters["reach"].exp().T[..., None, None]
        # Near in position, or near in both position and coordinates.
        parts += [_matern(steps[0]) * (gaps >= 0), (-steps[1]).exp() * bell * (gaps >= 0)]
    mix = parameters["mix"].softmax(1)[:, None, : len(parts)]
    kernels = (mix @ torch.stack(parts, 1).flatten(2)).view_as(bell)
    signal, noise = (parameters["levels"] / order).unbind()
    log_noises = parameters["noises"] + noise
    sizes = (parameters["amplitudes"] + signal - log_noises).exp()
    return kernels * sizes[:, :, None] * sizes[:, None], log_noises


def _matern(distances: Tensor) -> Tensor:
    return (1 + distances) * (-distances).exp()
