"""The posterior mean of new slices under a `SlicePrior`.

No step mixes two slices, so a slice's result does not depend on its batch, and gradients pass.
Slices with the same observed cells share their factorisations, which are most of the work.
"""

import functools
import math

import torch
from torch import Tensor

from torchsmooth._core.chunks import in_chunks, shared_row
from torchsmooth._core.conjugate_gradients import conjugate_gradients
from torchsmooth._core.contraction import multiply
from torchsmooth._core.runtime import is_eager, result_dtype, widest_float
from torchsmooth._core.solve import solve_factored
from torchsmooth._core.tiles import tile_cells
from torchsmooth._result.extension.prior import SlicePrior

_SOLVES = 20  # steps of conjugate gradients for the novel part; more gained under 1%
_CACHE_SHARE = 16  # products of pairs of columns fill this part of a tile, and so stay in cache


def extended(prior: SlicePrior, y: Tensor) -> tuple[Tensor, Tensor]:
    """The estimates of (n, *shape) slices in which NaN is missing, and their points."""
    seen = shared_row(~y.isnan())
    points = _points(prior, y, seen)
    is_complete = is_eager(y) and len(seen) == 1 and bool(seen.all())
    dtype = result_dtype(y.dtype)
    mean, noise, basis = (x.to(dtype) for x in (prior.mean, prior.noise, prior.basis))

    def estimated(y: Tensor, seen: Tensor, points: Tensor) -> Tensor:
        fitted = (points.to(dtype) @ basis.T).view(y.shape)
        if prior.novelty.numel():
            residuals = ((y.where(seen, mean) - mean) / noise - fitted) * seen
            fitted = fitted + _novel_part(prior, residuals, seen.to(dtype), is_complete)
        return mean.addcmul(noise, fitted).clamp(*prior.limits.to(dtype))

    return in_chunks(estimated, mean.numel(), y, seen, points), points


def error_factors(prior: SlicePrior, seen: Tensor) -> Tensor:
    """Each cell's deviation over its noise, under the Gaussian of all fitted slices."""
    wide = widest_float(seen.device)
    loadings = (prior.basis @ prior.roots[-2]).to(wide)
    novel = prior.novelty.mean() if prior.novelty.numel() else 0.0

    def variances(weights: Tensor) -> Tensor:
        precisions = (loadings.T * weights[:, None]) @ loadings / (1 + novel)
        precisions.diagonal(dim1=1, dim2=2).add_(1)
        root = torch.linalg.cholesky_ex(precisions).L
        return torch.linalg.solve_triangular(root, loadings.T, upper=False).square().sum(1)

    weights = seen.flatten(1).to(wide)
    unexplained = novel * (1 - weights.mean(1, keepdim=True))
    found = in_chunks(variances, loadings.numel(), weights) + unexplained + 1
    return found.sqrt().view(seen.shape)


def _points(prior: SlicePrior, y: Tensor, seen: Tensor) -> Tensor:
    """In the widest float, as the normal equations square the ratio of signal to noise."""
    wide = widest_float(y.device)
    mean, noise, basis = (x.to(wide) for x in (prior.mean, prior.noise, prior.basis))
    roots = prior.roots.to(wide)
    inverses = torch.linalg.inv_ex(roots).inverse
    log_odds = prior.log_shares - roots.slogdet().logabsdet

    def moments(y: Tensor, seen: Tensor) -> Tensor:
        return ((y.where(seen, mean) - mean) / noise).flatten(1) @ basis

    mixed = functools.partial(_mixed, prior.centres.to(wide), inverses.mT @ inverses, log_odds)
    sums = in_chunks(moments, mean.numel(), y, seen)
    grams = _grams(basis, seen.flatten(1))
    is_shared = is_eager(y) and len(seen) == 1
    return in_chunks(mixed, (prior.centres if is_shared else roots).numel(), sums, grams)


def _grams(basis: Tensor, seen: Tensor) -> Tensor:
    """Of the basis on each row's observed cells. One matrix product finds a triangle of each."""
    if is_eager(seen) and len(seen) == 1:
        return (basis.T * seen @ basis)[None]
    size = basis.shape[1]
    first, second = torch.triu_indices(size, size, device=basis.device)
    triangles = basis.new_zeros(seen.shape[0], len(first))
    step = max(1, tile_cells(basis.device) // _CACHE_SHARE // len(first))
    for columns, weights in zip(basis.T.split(step, 1), seen.split(step, 1), strict=True):
        columns = columns.contiguous()
        triangles = triangles + weights.to(basis.dtype) @ (columns[first] * columns[second]).T
    places = first.new_zeros(size, size)
    places[first, second] = places[second, first] = torch.arange(len(first), device=basis.device)
    return triangles[:, places]


def _mixed(
    centres: Tensor, precisions: Tensor, log_odds: Tensor, moments: Tensor, grams: Tensor
) -> Tensor:
    """Each Gaussian's posterior mean, averaged by how likely it makes the observed cells.

    There is a Gram matrix for each slice, or one for all.
    """
    left = moments[:, None] - centres @ grams
    root = torch.linalg.cholesky_ex(grams[:, None] + precisions).L
    if is_eager(grams) and len(grams) == 1:
        moves = solve_factored(root[0], left.permute(1, 2, 0)).permute(2, 0, 1).contiguous()
    else:
        moves = solve_factored(root, left[..., None])[..., 0]
    fit = (left * moves + centres * (moments[:, None] + left)).sum(2)
    evidence = fit / 2 - root.diagonal(dim1=2, dim2=3).log().sum(2) + log_odds
    return (evidence.softmax(1)[..., None] * (centres + moves)).sum(1)


def _novel_part(prior: SlicePrior, residuals: Tensor, weights: Tensor, complete: bool) -> Tensor:
    """By preconditioned conjugate gradients, in the process's eigenbasis."""
    shape = residuals.shape[1:]
    pairs = zip(
        prior.axes.to(residuals.dtype).split([size * size for size in shape]), shape, strict=True
    )
    axes = [flat.view(size, size) for flat, size in pairs]
    back, precisions = [axis.T for axis in axes], 1 / prior.novelty.to(residuals.dtype)
    if complete:  # the system is then diagonal
        return multiply(multiply(residuals, axes) / (1 + precisions), back)
    diagonal = precisions + multiply(weights, [axis.square() for axis in axes])

    def apply(direction: Tensor) -> Tensor:
        return multiply(multiply(direction, back) * weights, axes) + precisions * direction

    # A graph cannot stop early, and takes all steps.
    tolerance = torch.finfo(residuals.dtype).eps * math.prod(shape) if is_eager(weights) else None
    solution = conjugate_gradients(
        apply, lambda x: x / diagonal, multiply(residuals, axes), _SOLVES, tolerance, batch_axes=1
    )
    return multiply(solution.x, back)
