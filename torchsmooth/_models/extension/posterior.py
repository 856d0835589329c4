"""The posterior mean of new slices under a `SlicePrior`.

No step mixes two slices, so a slice's result does not depend on its batch, and gradients pass.
Slices with the same observed cells share their factorisations, which are most of the work.
"""

import functools

import torch
from torch import Tensor

from torchsmooth._core.chunks import in_chunks, shared_row
from torchsmooth._core.conjugate_gradients import conjugate_gradients
from torchsmooth._core.contraction import multiply
from torchsmooth._core.runtime import is_eager, result_dtype, widest_float
from torchsmooth._models.extension.prior import SlicePrior

_SOLVES = 20  # steps of conjugate gradients for the novel part; more gained under 1%


def extended(prior: SlicePrior, y: Tensor) -> tuple[Tensor, Tensor]:
    """The estimates of (n, *shape) slices in which NaN is missing, and their points."""
    wide = widest_float(y.device)
    # The small factorisations need all digits there are. The rest follows the input.
    own = result_dtype(y.dtype)
    given = prior._replace(novelty=prior.novelty.to(own), axes=prior.axes.to(own))
    prior = SlicePrior._make(tensor.to(wide) for tensor in prior)
    inverses = torch.linalg.inv_ex(prior.roots).inverse
    log_odds = prior.log_shares - prior.roots.slogdet().logabsdet
    locate = functools.partial(_points, prior, inverses.mT @ inverses, log_odds)

    seen = shared_row(~y.isnan())
    shared = is_eager(y) and len(seen) == 1
    complete = shared and bool(seen.all())

    def departures(y: Tensor, seen: Tensor) -> Tensor:
        return (y.to(wide).where(seen, prior.mean) - prior.mean) / prior.noise

    def located(y: Tensor, seen: Tensor) -> Tensor:
        return locate(departures(y, seen).flatten(1), seen.to(wide).flatten(1))

    def estimated(y: Tensor, seen: Tensor, points: Tensor) -> Tensor:
        fitted = (points @ prior.basis.T).view(y.shape)
        if prior.novelty.numel():
            residuals = (departures(y, seen) - fitted) * seen
            fitted = fitted + _novel_part(given, residuals.to(own), seen.to(own), complete)
        return (prior.mean + prior.noise * fitted).clamp(*prior.limits)

    # Apart, since the factorisations allow far smaller chunks than conjugate gradients needs.
    largest = (prior.mean, prior.centres) if shared else (prior.basis, prior.roots)
    points = in_chunks(located, max(x.numel() for x in largest), y, seen)
    return in_chunks(estimated, prior.mean.numel(), y, seen, points), points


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


def _points(
    prior: SlicePrior, precisions: Tensor, log_odds: Tensor, departures: Tensor, weights: Tensor
) -> Tensor:
    """Each Gaussian's posterior mean, averaged by how likely it makes the observed cells.

    `weights` has a row for each slice, or one for all.
    """
    gram, moments = (prior.basis.T * weights[:, None]) @ prior.basis, departures @ prior.basis
    left = moments[:, None] - prior.centres @ gram
    root = torch.linalg.cholesky_ex(gram[:, None] + precisions).L
    if is_eager(weights) and len(weights) == 1:
        moves = _solve(root[0], left.permute(1, 2, 0)).permute(2, 0, 1).contiguous()
    else:
        moves = _solve(root, left[..., None])[..., 0]
    fit = (left * moves + prior.centres * (moments[:, None] + left)).sum(2)
    evidence = fit / 2 - root.diagonal(dim1=2, dim2=3).log().sum(2) + log_odds
    return (evidence.softmax(1)[..., None] * (prior.centres + moves)).sum(1)


def _solve(root: Tensor, columns: Tensor) -> Tensor:
    """`cholesky_solve` without its copy of the factors."""
    whitened = torch.linalg.solve_triangular(root, columns, upper=False)
    return torch.linalg.solve_triangular(root.mT, whitened, upper=True)


def _novel_part(prior: SlicePrior, residuals: Tensor, weights: Tensor, complete: bool) -> Tensor:
    """By preconditioned conjugate gradients, in the process's eigenbasis."""
    shape = residuals.shape[1:]
    pairs = zip(prior.axes.split([size * size for size in shape]), shape, strict=True)
    axes = [flat.view(size, size) for flat, size in pairs]
    back, precisions = [axis.T for axis in axes], 1 / prior.novelty
    if complete:  # the system is then diagonal
        return multiply(multiply(residuals, axes) / (1 + precisions), back)
    diagonal = precisions + multiply(weights, [axis.square() for axis in axes])

    def apply(direction: Tensor) -> Tensor:
        return multiply(multiply(direction, back) * weights, axes) + precisions * direction

    solution = conjugate_gradients(
        apply, lambda x: x / diagonal, multiply(residuals, axes), _SOLVES, batch_axes=1
    )
    return multiply(solution.x, back)
