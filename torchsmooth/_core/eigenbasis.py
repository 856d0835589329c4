"""The spectrum of one mode's covariance, at a cost that is linear in the mode's length."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._core.contraction import mode_product
from torchsmooth._core.runtime import widest_float


def leading_values(values: Tensor, rank: int) -> Tensor:
    """Return the first `rank` eigenvalues, repeating the last of `values` as often as needed."""
    if rank <= len(values):
        return values[:rank]
    return torch.cat([values, values[-1].expand(rank - len(values))])


@dataclass(frozen=True)
class Eigenbasis:
    """A covariance with m leading eigenvectors, which is a multiple of the identity on the rest.

    Its orthogonal matrix is held as m Householder reflections, Q = I - W T W^T (Schreiber and
    Van Loan, 1989). Either at most m columns are in use, or all d.
    """

    values: Tensor  # (m + 1,); the last is the eigenvalue of all remaining directions
    reflectors: Tensor  # W
    mixed: Tensor  # W T
    rank: int

    @classmethod
    def of(cls, columns: Tensor, values: Tensor) -> "Eigenbasis":
        """Build the basis from (d, m) orthogonal columns of any norms, including zero."""
        on_host = widest_float(columns.device) == torch.float32  # MPS has no geqrf
        packed, scales = torch.geqrf(columns.cpu() if on_host else columns)
        reflectors = packed.tril(-1)
        reflectors.diagonal().fill_(1)
        mixed = torch.linalg.solve_triangular(
            (reflectors.T @ reflectors).triu_(1) * scales,
            reflectors * scales,
            upper=True,
            left=False,
            unitriangular=True,
        )
        return cls(values, reflectors.to(columns), mixed.to(columns), len(columns))

    def truncated(self, rank: int) -> "Eigenbasis":
        return replace(self, rank=rank)

    @property
    def is_implicit(self) -> bool:
        """Whether more columns are in use than `vectors` has."""
        return self.rank > self.reflectors.shape[1]

    @cached_property
    def vectors(self) -> Tensor:
        """The leading columns of Q that are in use."""
        count = min(self.rank, self.reflectors.shape[1])
        columns = (self.mixed @ self.reflectors[:count].T).neg_()
        columns.diagonal().add_(1)
        return columns

    def analyse(self, x: Tensor, mode: int) -> Tensor:
        """Multiply x by Q^T along a mode."""
        if not self.is_implicit:
            return mode_product(x, mode, self.vectors)
        return x - mode_product(mode_product(x, mode, self.mixed), mode, self.reflectors.T)

    def synthesise(self, x: Tensor, mode: int) -> Tensor:
        """Multiply x by Q along a mode."""
        if not self.is_implicit:
            return mode_product(x, mode, self.vectors.T)
        return x - mode_product(mode_product(x, mode, self.reflectors), mode, self.mixed.T)

    def diagonal(self, x: Tensor, mode: int) -> Tensor:
        """Return the diagonal of Q diag(x) Q^T along a mode, if x is constant beyond entry m."""
        squares = self.vectors.square().T
        if not self.is_implicit:
            return mode_product(x, mode, squares)
        rest = x.narrow(mode, len(squares), 1)
        return mode_product(x.narrow(mode, 0, len(squares)) - rest, mode, squares).add_(rest)
