"""Starting orderings from the geometry of a mode's slices, for when their means are uninformative.

The slices of a smooth tensor lie along a curve. They are embedded in a few singular vectors, and
guesses at the curve are improved and ranked by how well smooth functions fit them.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.runtime import CPU, kept_if_captured, widest_float
from torchsmooth._core.scores import invert, stable_order
from torchsmooth._core.spectrum import iterated
from torchsmooth._paper.moves import COARSE, best_move, first_of_most, segment_moves
from torchsmooth._paper.objective import Samples
from torchsmooth._seriation.guesses import graph_orders

_RANK = 4  # coordinates per slice; a smooth curve needs few, and more add only noise
# Blocks fit as well in any sequence, and cosines favour an unbroken curve. Neither weight of the
# cosines leads to the least loss on all functions, so there is a start for each.
_COSINE_WEIGHTS = (1.0, 3.0)
_ITERATIONS = 5  # Each multiplies by a Gram matrix; directions that need more are lost in noise.


def joined(*starts: Sequence[Tensor]) -> list[Tensor]:
    """Concatenate starts, which each have (samples, starts, d) positions per permutation."""
    return [torch.cat(each, 1) for each in zip(*starts, strict=True)]


def random_starts(samples: Samples, count: int, seeds: Sequence[int]) -> list[Tensor]:
    """Return `count` random starts for each sample, from that sample's own seed."""
    generators = [seeded_generator(seed, "search") for seed in seeds]
    starts = []
    for tied in samples.tied:
        shape = count, samples.shape[tied[0]]
        keys = [torch.rand(shape, generator=each, device=CPU) for each in generators]
        starts.append(torch.stack(keys).argsort().to(samples.squares.device))
    return starts


def spectral_starts(samples: Samples, borda: Sequence[Tensor]) -> list[Tensor]:
    """Return two starts for each permutation, in the same direction as Borda's ordering."""
    starts = []
    by_permutation = zip(samples.tied, _slice_points(samples, borda), borda, strict=True)
    for tied, points, by_means in by_permutation:
        size = points.shape[1]
        polynomials = samples.space.dense_bases[0][tied[0]]
        guesses = torch.cat([by_means, _guesses(points, by_means[:, 0])], 1)
        guesses = _spread_evenly(guesses, samples.slice_weights[tied[0]])
        found = torch.cat([_along_curve(points, each, guesses) for each in _bases(polynomials)], 1)
        agreement = ((2 * found - (size - 1)) * by_means).sum(-1, keepdim=True)
        starts.append(found.where(agreement >= 0, size - 1 - found))
    return starts


def _guesses(points: Tensor, ranks: Tensor) -> Tensor:
    """Positions by the first coordinate, by the angle of the first two, and by near neighbours."""
    size = points.shape[1]
    angles = torch.atan2(points[..., 1], points[..., 0])
    sorts = stable_order(torch.stack([points[..., 0], angles], 1))
    by_neighbours = graph_orders(points, [min(size - 1, 3 + size // 25)], ranks)
    return invert(torch.cat([sorts, by_neighbours], 1))


def _spread_evenly(positions: Tensor, weights: Tensor) -> Tensor:
    """Spread the empty slices evenly among the others. Together, they would cut the function."""
    is_seen = (weights > 0).expand_as(positions).gather(-1, invert(positions))
    seen = is_seen.cumsum(-1)
    empty = (~is_seen).cumsum(-1)
    quantiles = torch.where(is_seen, (seen - 0.5) / seen[..., -1:], (empty - 0.5) / empty[..., -1:])
    return invert(quantiles.argsort(stable=True)).gather(-1, positions)


def _slice_points(samples: Samples, borda: Sequence[Tensor]) -> list[Tensor]:
    """For each permutation, the slices' (samples, d, rank) principal coordinates."""
    cells = samples.cells[0]
    ndim = len(samples.shape)
    grams = {mode: cells.gram(mode) for tied in samples.tied for mode in tied}
    observed = (samples.count / math.prod(samples.shape)).to(samples.dtype)
    for gram in grams.values():  # a cell always pairs with itself, and with another by chance
        gram.diagonal(dim1=-2, dim2=-1).mul_(observed[..., None])
    # Projecting the other modes onto their leading vectors removes most of the noise.
    ranks = {mode: own for tied, own in zip(samples.tied, borda, strict=True) for mode in tied}
    spaces = {mode: _leading(gram, ranks[mode], _RANK) for mode, gram in grams.items()}
    for mode in grams:
        others = [None if other == mode else spaces.get(other) for other in range(ndim)]
        grams[mode] = cells.summed(others).gram(mode)
    for mode, gram in grams.items():
        scales = samples.slice_scales(mode)
        gram.mul_(scales).mul_(scales.mT)
    pooled = (torch.stack([grams[mode] for mode in tied]).sum(0) for tied in samples.tied)
    return [_coordinates(gram[:, 0], own[:, 0]) for gram, own in zip(pooled, borda, strict=True)]


def _leading(gram: Tensor, ranks: Tensor, count: int) -> Tensor:
    wide = gram.to(widest_float(gram.device))
    return iterated(wide.matmul, ranks, min(count, gram.shape[-1]), _ITERATIONS).to(gram.dtype)


def _coordinates(gram: Tensor, ranks: Tensor) -> Tensor:
    """Return principal coordinates, shrunk by the first eigenvalue that is left out."""
    gram = gram - gram.mean(1, keepdim=True)
    gram = gram - gram.mean(2, keepdim=True)
    vectors = _leading(gram, ranks, _RANK + 1)
    energies = torch.linalg.vecdot(vectors, gram @ vectors, dim=1).clamp(min=0)
    floor = energies[:, _RANK, None] if energies.shape[1] > _RANK else 0.0
    sizes = (energies - floor).clamp(min=0) / energies.sqrt().clamp(min=1e-15)
    return (vectors * sizes[:, None])[..., :_RANK]


def _bases(polynomials: Tensor) -> list[Tensor]:
    size, columns = polynomials.shape
    steps = torch.arange(size, dtype=polynomials.dtype, device=polynomials.device)
    cosines = torch.outer(steps + 0.5, steps[:columns] * math.pi / size).cos()
    polynomials, cosines = (x / x.norm(dim=0).clamp(min=1) for x in (polynomials, cosines))
    return [torch.cat([polynomials, weight * cosines], 1) for weight in _COSINE_WEIGHTS]


def _along_curve(points: Tensor, basis: Tensor, positions: Tensor) -> Tensor:
    """The best of the guesses, after a few moves of each."""
    moves = kept_if_captured(segment_moves(len(basis), COARSE, points.device), points)
    for _ in range(COARSE.in_a_row):
        positions, explained = best_move(points[:, None, None], basis[..., None], positions, moves)
    return positions.take_along_dim(first_of_most(explained)[:, None, None], 1)
