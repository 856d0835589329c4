"""What a fit's own slices say that a new one will look like.

    new slice = mean + a point in the fitted slices' span + a novel part + noise

The point comes from a mixture of Gaussians, each fitted to a neighbourhood of slices. Small
neighbourhoods follow a curved family closely, and the largest is ordinary principal components. The
novel part is a Gaussian process, with the covariance of what each slice adds to all the others.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.contraction import unfold
from torchsmooth._core.runtime import widest_float, work_factor
from torchsmooth._core.spectrum import eigen, leading, spectrum

# All variances are in units of the noise's.
# The work per new slice is cubic in these. Twice as many lower the error by 0.2% on real tensors
# and tables, since the novel part takes up the rest.
_MOST_COMPONENTS = 24
_FAINTEST = 0.01  # a component that varies less than this is not worth carrying
_FEWEST_NEIGHBOURS, _GROWTH = 6, 3  # of the smallest neighbourhoods, and from one size to the next
_MOST_ANCHORS = 24  # neighbourhoods of one size
_TIE = 1e-6  # both of an isolated pair gain exactly alike, and rounding must not choose
_LEEWAY = 0.03  # This variance is added in every direction, so that none is ruled out.
# A fit shrinks what is peculiar to one slice, so a new slice has more of it than the fitted ones
# show. Chosen on days of the Hangzhou metro.
_NOVELTY = 2.0
_LEAST_NOVELTY = 0.003  # per cell; less would not repay its solve
_LONGEST_NOVEL_MODE = 2048  # its covariance is decomposed
_WIDE_CELLS = 1 << 19  # that are held in the widest float at once: 4 MB


class SlicePrior(NamedTuple):
    """`mean` and `noise` have a slice's shape and the data's unit. The rest is over the noise."""

    mean: Tensor
    noise: Tensor  # standard deviations
    limits: Tensor  # (2, ...): the estimate's lowest and highest, which broadcast to a slice
    basis: Tensor  # (cells, components)
    centres: Tensor  # (Gaussians, components)
    roots: Tensor  # (Gaussians, components, components) of their covariances
    log_shares: Tensor  # (Gaussians,)
    novelty: Tensor  # variances in the eigenbasis, in a slice's shape; empty if there is none
    axes: Tensor  # that eigenbasis: the modes' square matrices, flattened and joined


def slice_prior(slices: Tensor, noise: Tensor, limits: Tensor) -> tuple[SlicePrior, Tensor]:
    """From (n, *shape) fitted slices. Also gives their own (n, components) points."""
    mean, wide = slices.mean(0), widest_float(slices.device)
    rows = ((slices - mean) / noise).flatten(1)
    # Faint components need the widest float, so the rows are widened some columns at a time.
    step = max(len(rows), _WIDE_CELLS * work_factor(rows.device) // len(rows))

    def widened() -> Iterator[Tensor]:
        return (columns.to(wide) for columns in rows.split(step, 1))

    if rows.shape[1] <= step:
        energies, vectors = spectrum(*widened())
    else:
        energies, vectors = leading(functools.reduce(Tensor.add_, (x @ x.T for x in widened())))
    floor = (energies[0] * torch.finfo(wide).eps * len(rows)).clamp(min=_FAINTEST * len(rows))
    rank = max(1, min(_MOST_COMPONENTS, int((energies > floor).sum())))
    lengths = energies[:rank].sqrt()
    points = vectors[:, :rank] * lengths
    duals = vectors[:, :rank] / lengths.clamp(min=1e-12)
    basis = torch.cat([(x.T @ duals).to(rows.dtype) for x in widened()])
    parts = [_novel_parts(x, energies, vectors, rank).to(rows.dtype) for x in widened()]
    novel = torch.cat(parts, 1).view(slices.shape)
    tensors = (mean, noise, limits, basis, *_mixture(points), *_process(novel))
    return SlicePrior(*(tensor.to(slices.dtype) for tensor in tensors)), points.to(slices.dtype)


def _mixture(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Centres, roots and log shares. Each size of neighbourhood has the same share in all."""
    members = [*_neighbourhoods(points), points[None]]
    centres = [each.mean(1) for each in members]
    covariances = []
    for each, centre in zip(members, centres, strict=True):
        away = each - centre[:, None]
        covariances.append(away.mT @ away / max(1, each.shape[1] - 2))
    covariance = torch.cat(covariances)
    diagonal = covariance.diagonal(dim1=1, dim2=2)
    diagonal += _LEEWAY + diagonal * (100 * torch.finfo(points.dtype).eps)
    shares = torch.cat([points.new_full((len(each),), -math.log(len(each))) for each in members])
    return torch.cat(centres), torch.linalg.cholesky_ex(covariance).L, shares


def _neighbourhoods(points: Tensor) -> Iterator[Tensor]:
    """For each size, (anchors, size, components) points. They cover all about three times."""
    count, distances = len(points), torch.cdist(points, points)
    nearest = distances[_spread_out(distances)].argsort(stable=True)
    size = max(_FEWEST_NEIGHBOURS, 2 * count // _MOST_ANCHORS)
    while size < count * 0.7:
        yield points[nearest[: math.ceil(3 * count / size), :size]]
        size *= _GROWTH


def _spread_out(distances: Tensor) -> Tensor:
    """Each next anchor brings the slices nearest to their anchors in total (greedy k-medoids)."""
    least, anchors, scratch = distances.amax(0), [], torch.empty_like(distances)
    for _ in range(min(_MOST_ANCHORS, len(distances))):
        totals = torch.minimum(distances, least, out=scratch).sum(1)
        anchors.append((totals <= (1 + _TIE) * totals.min()).int().argmax()[None])
        least = least.minimum(distances[anchors[-1]][0])
    return torch.cat(anchors)


def _novel_parts(rows: Tensor, energies: Tensor, vectors: Tensor, rank: int) -> Tensor:
    """What the kept components would leave of each row, had it not helped to find them."""
    kept = vectors[:, :rank]
    leverages = kept.square().sum(1, keepdim=True) + 1 / len(rows)
    if rank < len(rows) / 2:
        return (rows - kept @ (kept.T @ rows)) / (1 - leverages).clamp(min=0.1)
    # With so few rows, each is regressed on all the others. The ridge stands for the noise.
    ridge = len(rows) + energies[0] * 1e-9
    fitted = (vectors * (energies / (energies + ridge))) @ vectors.T + 1 / len(rows)
    return (rows - fitted @ rows) / (1 - fitted.diagonal()[:, None]).clamp(min=1e-12)


def _process(novel: Tensor) -> tuple[Tensor, Tensor]:
    """A Kronecker product of covariances, as its variances and its axes."""
    variance, shape = _NOVELTY * float(novel.square().mean()), novel.shape[1:]
    if variance < _LEAST_NOVELTY or max(shape) > _LONGEST_NOVEL_MODE:
        return novel.new_empty(0), novel.new_empty(0)
    variances, axes = novel.new_full((), variance), []
    for mode in range(1, novel.ndim):
        rows = unfold(novel, mode)
        energies, vectors = eigen(rows @ rows.T)
        variances = variances[..., None] * (energies / energies.mean()).clamp(min=1e-3)
        axes.append(vectors.flatten())
    return variances, torch.cat(axes)
