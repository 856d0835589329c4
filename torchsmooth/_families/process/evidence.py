"""The marginal likelihood of a mode's summary, as a function of its covariance F F^T + own I.

Column j is normal with the covariance S_j = L_j (F F^T + own I) + I. The gradient in the mode's
covariance is the sum of L_j (a_j a_j^T - S_j^-1) / 2, with a_j = S_j^-1 times the column. All
tensors have a leading axis for the modes, and are padded with zeros.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.chunks import by_matrix
from torchsmooth._core.eigenbasis import Eigenbasis
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.spectrum import eigen

_EIGH_PRODUCTS = 20  # An eigendecomposition takes about as long as this many matrix products.


class Covariance(NamedTuple):
    """`columns` = F `rotation` are orthogonal, with the squared lengths `energies`."""

    columns: Tensor  # (modes, d, m)
    energies: Tensor  # (modes, m), from the largest down
    rotation: Tensor  # (modes, m, m)
    own: Tensor  # (modes, 1)

    @classmethod
    def of(cls, features: Tensor, own: Tensor) -> "Covariance":
        _, size, width = features.shape
        operations = (2 * size + _EIGH_PRODUCTS * width) * width**2
        columns, energies, rotation = by_matrix(_orthogonalised, operations, features)
        return cls(columns.to(own), energies.to(own), rotation.to(own), own)

    @property
    def eigenvalues(self) -> Tensor:
        """(modes, m + 1), as `Eigenbasis` takes them."""
        return pad(self.energies, (0, 1)) + self.own

    def bases(self, sizes: Sequence[int]) -> list[Eigenbasis]:
        """Return an eigenbasis for each mode. `sizes` are the modes' lengths without padding."""
        bases = []
        for size, columns, values in zip(sizes, self.columns, self.eigenvalues, strict=True):
            width = min(size, columns.shape[1])
            kept = torch.cat([values[:width], values[-1:]])
            bases.append(Eigenbasis.of(columns[:size, :width], kept))
        return bases

    def gradients(self, summaries: Tensor, variances: Tensor, sizes: Tensor) -> Sequence[Tensor]:
        """Return the gradients in F and in `own`.

        The summaries are (modes, d, columns), and the `variances` L are (modes, 1, columns).
        """
        operations = 3 * self.columns[0].numel() * summaries.shape[2]
        return by_matrix(_gradients, operations, summaries, variances, sizes, *self)


def _orthogonalised(features: Tensor) -> list[Tensor]:
    wide = features.to(widest_float(features.device))
    # eigh would raise on an overflow, which then shows in the columns and stops the fit.
    energies, rotation = eigen((wide.mT @ wide).nan_to_num_(0, 0, 0).neg_())
    return [wide @ rotation, energies.neg_().clamp_(min=0), rotation]


def _gradients(
    summaries: Tensor, variances: Tensor, sizes: Tensor, *covariance: Tensor
) -> list[Tensor]:
    columns, energies, rotation, own = covariance
    white = (variances * own[..., None]).add_(1)
    inverse = white.addcmul(variances, energies[..., None]).reciprocal_()
    inside = (columns.mT @ summaries).mul_(inverse)
    solved = summaries.baddbmm(columns, inside * variances, alpha=-1).div_(white)
    scaled = solved * variances
    traces = (inverse * variances).sum(2)
    in_columns = (scaled @ inside.mT).addcmul_(columns, traces[:, None], value=-1)
    outside = (sizes - traces.shape[1]) * (variances / white).sum((1, 2))
    in_own = (scaled.mul_(solved).sum((1, 2)) - traces.sum(1) - outside) / 2
    return [in_columns @ rotation.mT, in_own[:, None]]
