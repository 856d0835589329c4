"""Rotations, reversals and shifts of whole segments, which repair a piecewise correct ordering.

A slice is a point, and an ordering is a path through the points. Each move is scored by how much of
that path the mode's polynomials explain. The moves are the same for all samples, so that one matrix
product scores them all.
"""

import functools
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU, kept_if_captured
from torchsmooth._core.scores import invert
from torchsmooth._paper.objective import ROUNDING, Samples, State, Tied


class Reach(NamedTuple):
    """Which moves are tried. Segments are made of equal pieces of the mode."""

    reversed_pieces: int
    shifted_pieces: int
    in_a_row: int  # moves for each reading of the cells


COARSE = Reach(6, 0, 2)
FINE = Reach(12, 8, 1)
_MOST_CUTS = 64  # at which the whole is rotated, or one of its ends reversed


def moved(samples: Samples, state: State, reach: Reach = COARSE) -> State:
    """Apply the best moves to each permutation in turn. The loss never rises."""
    placements = list(state.placements)
    for number, tied in enumerate(samples.tied):
        basis = samples.space.dense_bases[0][tied[0]]
        blocks = len(samples.space.sizes[tied[0]])
        by_degree = (basis / basis.norm(dim=0).clamp(min=1)).unflatten(1, (blocks, -1))
        points = _points(samples, placements, tied)
        moves = kept_if_captured(segment_moves(len(basis), reach, basis.device), basis)
        for _ in range(reach.in_a_row):
            placements[number] = best_move(points, by_degree, placements[number], moves)[0]
    return samples.better(state, samples.fit(placements))


def best_move(
    points: Tensor, basis: Tensor, positions: Tensor, moves: Tensor
) -> tuple[Tensor, Tensor]:
    """The new (samples, starts, d) positions, and how much they explain.

    Each of the (d, columns, k) basis's k parts is fitted to its own (samples, starts, k, d, r)
    points.
    """
    paths = points.take_along_dim(invert(positions)[:, :, None, :, None], 3)
    products = torch.einsum("nskdr,mdck->knsrcm", paths, basis[moves])
    explained = products.square_().sum(3).sum((0, 3))
    return moves[first_of_most(explained)].gather(-1, positions), explained.amax(-1)


def first_of_most(explained: Tensor) -> Tensor:
    """Return the first index within rounding of the maximum.

    Reversed orderings fit equally well, and rounding must not decide between them.
    """
    enough = explained.amax(-1, keepdim=True) * (1 - 10 * ROUNDING[explained.dtype])
    return (explained >= enough).int().argmax(-1)


@functools.lru_cache(maxsize=32)
def segment_moves(size: int, reach: Reach, device: torch.device) -> Tensor:
    """Return the (moves, d) new place of each position. The first move changes nothing."""
    p = torch.arange(size, device=CPU)

    def cuts(pieces: int, count: int) -> Tensor:
        edges = sorted({size * n // max(pieces, 1) for n in range(pieces + 1)})
        chosen = torch.tensor([*itertools.combinations(edges, count)], dtype=p.dtype, device=CPU)
        return chosen.view(-1, count).T[..., None]

    def reversals(start: Tensor | int, stop: Tensor | int) -> Tensor:
        return torch.where((start <= p) & (p < stop), start + stop - 1 - p, p)

    cut = p[:: 1 + size // _MOST_CUTS, None]
    moves = [(p - cut) % size, reversals(0, cut), reversals(cut, size)]
    moves.append(reversals(*cuts(reach.reversed_pieces, 2)))
    # The segments [start, middle) and [middle, stop) change places; one may also turn round.
    start, middle, stop = cuts(reach.shifted_pieces, 3)
    is_inside = (start <= p) & (p < stop)
    later = p + stop - middle
    earlier = p + start - middle
    turned = start + stop - 1 - p
    for first, second in ((later, earlier), (turned, earlier), (later, turned)):
        moves.append(torch.where(is_inside, torch.where(p < middle, first, second), p))
    return torch.cat(moves).to(device)


def _points(samples: Samples, placements: list[Tensor], tied: Tied) -> Tensor:
    """For each degree of the mode, the slices' terms that the total degree lets it multiply."""
    space = samples.space
    parts = []
    allowed = space.to_core(space.active.to(samples.dtype))
    for mode in tied:
        degrees = space.modes[mode].products.shape[1]
        by_degree = allowed.movedim(mode, 0)[:degrees].flatten(1)
        parts.append(samples.slices(placements, mode)[:, :, None] * by_degree[:, None])
    points = torch.cat(parts, -1)
    if points.shape[-1] <= points.shape[-2]:
        return points
    # Fewer coordinates give the same inner products.
    gram = points @ points.mT
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal += 10 * ROUNDING[gram.dtype] * diagonal.amax(-1, keepdim=True) + 1e-30
    return torch.linalg.cholesky_ex(gram).L
