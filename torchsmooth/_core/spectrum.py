"""Singular vectors from the Gram matrix of the shorter side, never from a full SVD."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.contraction import unfold
from torchsmooth._core.runtime import widest_float


def spectrum(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Squared singular values from the largest down, and the left singular vectors."""
    tall, wide = rows.shape[0] > rows.shape[1], widest_float(rows.device)
    gram = rows.new_zeros(min(rows.shape), min(rows.shape), dtype=wide)
    for chunk in (rows.T if tall else rows).split(4096, dim=1):
        chunk = chunk.to(wide)
        gram.addmm_(chunk, chunk.T)
    energies, vectors = leading(gram.cpu() if wide == torch.float32 else gram)  # MPS has no eigh
    vectors = vectors.to(rows.device, rows.dtype)
    return energies.to(rows.device), torch.linalg.qr(rows @ vectors).Q if tall else vectors


def looks_like_noise(residual: Tensor, modes: Sequence[int], copies: int) -> bool:
    """Whether no unfolding has a singular value that noise would not reach."""
    for mode in modes:
        rows = unfold(residual, mode)
        d, n = math.sqrt(len(rows)), math.sqrt(rows.shape[1] / max(1, copies // residual.ndim))
        scales = torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp(min=1e-15)
        if len(rows) > rows.shape[1]:
            gram = (rows := rows / scales).T @ rows
        else:
            gram = rows @ rows.T / scales / scales.T
        # The Marchenko-Pastur edge, plus three Tracy-Widom deviations.
        edge = ((n + d) ** 2 + 3 * (n + d) * (1 / n + 1 / d) ** (1 / 3)) / n**2
        if float(torch.linalg.eigvalsh(gram.cpu().double())[-1]) > edge:
            return False
    return True


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh` on any device, with the eigenvalues from the smallest up."""
    wide = widest_float(matrix.device)
    energies, vectors = torch.linalg.eigh(
        (matrix.cpu() if wide == torch.float32 else matrix).double()
    )
    return energies.to(matrix), vectors.to(matrix)


def principal_axes(points: Tensor) -> Tensor:
    """The same points, centred and turned so that the columns have falling variance."""
    if not points.shape[1]:
        return points.new_zeros(len(points), 1)
    points = points - points.mean(0)
    return points @ spectrum(points.T)[1]


def leading(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues from the largest down, and vectors with a sign that rounding cannot flip."""
    energies, vectors = torch.linalg.eigh(gram)
    signs = vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True)).sign()
    return energies.flip(-1).clamp(min=0), (vectors * signs).flip(-1)
