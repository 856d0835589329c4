"""Singular vectors from the Gram matrix of the shorter side, never from a full SVD."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float, work_factor

_CHUNK = 4096  # columns that are converted to the widest dtype at once
# A column with less than this share of its square outside the earlier ones is not scaled up.
_DEPENDENT = {torch.float32: 1e-5, torch.float64: 1e-12}


def spectrum(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the squared singular values in descending order, and the left singular vectors."""
    tall = rows.shape[0] > rows.shape[1]
    wide = widest_float(rows.device)
    gram = rows.new_zeros(min(rows.shape), min(rows.shape), dtype=wide)
    for chunk in (rows.T if tall else rows).split(_CHUNK * work_factor(rows.device), dim=1):
        chunk = chunk.to(wide)
        gram.addmm_(chunk, chunk.T)
    energies, vectors = leading(gram.cpu() if wide == torch.float32 else gram)  # MPS has no eigh
    vectors = vectors.to(rows.device, rows.dtype)
    return energies.to(rows.device), torch.linalg.qr(rows @ vectors).Q if tall else vectors


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Compute `eigh` on any device, with the eigenvalues in ascending order."""
    wide = widest_float(matrix.device)
    energies, vectors = torch.linalg.eigh(
        (matrix.cpu() if wide == torch.float32 else matrix).double()
    )
    return energies.to(matrix), vectors.to(matrix)


def covariance_root(covariance: Tensor) -> Tensor:
    """Return R such that R R^T is the covariance, which may be singular."""
    energies, vectors = eigen(covariance)
    return vectors * energies.clamp(min=0).sqrt()[..., None, :]


def principal_axes(points: Tensor) -> Tensor:
    """Centre the points and rotate them so that the columns have decreasing variance."""
    if not points.shape[1]:
        return points.new_zeros(len(points), 1)
    points = points - points.mean(0)
    return points @ spectrum(points.T)[1]


def leading(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Return descending eigenvalues, and eigenvectors whose signs are stable under rounding."""
    energies, vectors = eigen(gram)
    signs = vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True)).sign()
    return energies.flip(-1).clamp(min=0), (vectors * signs).flip(-1)


def iterated(apply: Callable[[Tensor], Tensor], ranks: Tensor, count: int, steps: int) -> Tensor:
    """Approach a batch of operators' (..., d, count) leading eigenvectors by orthogonal iteration.

    On CUDA, `eigh` waits for the host and takes wide matrices one at a time, and this does neither.
    The start is an irregular function of the (..., d) `ranks`, so it moves with the indices.
    """
    wide = widest_float(ranks.device)
    frequencies = torch.arange(2, count + 2, dtype=wide, device=ranks.device) ** (1 / 3)
    vectors = (ranks[..., None].to(wide).add(1).square() * frequencies).cos()
    slack = torch.eye(count, dtype=wide, device=ranks.device).mul_(_DEPENDENT[wide]).add_(1)
    floor = torch.eye(count, dtype=wide, device=ranks.device).mul_(torch.finfo(wide).tiny ** 0.5)
    for _ in range(steps):
        vectors = apply(vectors)
        root = torch.linalg.cholesky_ex(floor.addcmul(vectors.mT @ vectors, slack)).L
        vectors = torch.linalg.solve_triangular(root.mT, vectors, upper=True, left=False)
    return vectors
