"""The part of a table's errors that its rows share, because the parameters are estimates too."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.contraction import unfold
from torchsmooth._core.dependence import Dependence
from torchsmooth._core.hashing import normal_source
from torchsmooth._core.spectrum import eigen
from torchsmooth._core.surface import Surface
from torchsmooth._core.tiles import whole
from torchsmooth._denoise.intervals.error_laws import Law, RowLaw


def parameter_errors(law: Law, surface: Surface, regions: int) -> Dependence:
    """Return the correlated errors that regressing each column on the estimated rows would give.

    Rubin's rules need draws to differ in their parameters too. This applies only to a table, since
    the law of a walk already includes all the errors.
    """
    roots = [law.seen.new_zeros(size, 1) for size in law.seen.shape]
    if isinstance(law, RowLaw):
        rows = unfold(surface.on(whole(law.seen.shape), law.seen.device), law.mode)
        roots[law.mode] = _across_rows(rows, unfold(law.seen, law.mode))
        roots[1 - law.mode] = _across_columns(law)
    return Dependence(tuple(roots), tuple(roots), ((),) * regions, (1.0,) * regions)


def _across_rows(rows: Tensor, seen: Tensor) -> Tensor:
    """Return a factor whose squared row norms are the parameters' share of the error variance."""
    basis = torch.linalg.qr(pad(rows - rows.mean(0), (1, 0), value=1.0)).Q
    # One column's coefficient on another is learned only from the rows that have both.
    gaps = (1 - seen).sum(0) + 1
    has_both = (seen @ gaps / gaps.sum()).square()
    energies, vectors = eigen((basis.T * has_both) @ basis)
    basis = basis @ vectors * energies.clamp(min=1 / len(rows)).rsqrt()
    return basis / (1 + basis.square().sum(1, keepdim=True)).sqrt()


def _across_columns(law: RowLaw) -> Tensor:
    """Return a Cholesky factor of the correlation of the columns' residuals.

    The errors of two columns' coefficients have that same correlation.
    """
    errors = unfold(law.scores(normal_source(law.seen, "parameters")) * (1 - law.seen), law.mode)
    products = errors.T @ errors
    products.diagonal().add_(1)
    root = torch.linalg.cholesky_ex(products).L
    return root / root.norm(dim=1, keepdim=True)
