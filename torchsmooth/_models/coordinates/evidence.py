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

from torchsmooth._core.eigenbasis import Eigenbasis
from torchsmooth._core.runtime import widest_float
from torchsmooth._core.spectrum import eigen


class Covariance(NamedTuple):
    """`columns` = F `rotation` are orthogonal, with the squared lengths `energies`."""

    columns: Tensor  # (modes, d, m)
    energies: Tensor  # (modes, m), from the largest down
    rotation: Tensor  # (modes, m, m)
    own: Tensor  # (modes, 1)

    @classmethod
    def of(cls, features: Tensor, own: Tensor) -> "Covariance":
        wide = features.to(widest_float(features.device))
        # eigh would raise on an overflow, which then shows in the columns and stops the fit.
        energies, rotation = eigen((wide.mT @ wide).nan_to_num_(0, 0, 0).neg_())
        columns = wide @ rotation
        energies = energies.neg_().clamp_(min=0)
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

    def gradients(self, summaries: Tensor, variances: Tensor, sizes: Tensor) -> list[Tensor]:
        """Return the gradients in F and in `own`.

        The summaries are (modes, d, columns), and the `variances` L are (modes, 1, columns).
        """
        white = (variances * self.own[..., None]).add_(1)
        inverse = white.addcmul(variances, self.energies[..., None]).reciprocal_()
        inside = (self.columns.mT @ summaries).mul_(inverse)
        solved = summaries.baddbmm(self.columns, inside * variances, alpha=-1).div_(white)
        scaled = solved * variances
        traces = (inverse * variances).sum(2)
        in_columns = (scaled @ inside.mT).addcmul_(self.columns, traces[:, None], value=-1)
        outside = (sizes - traces.shape[1]) * (variances / white).sum((1, 2))
        in_own = (scaled.mul_(solved).sum((1, 2)) - traces.sum(1) - outside) / 2
        return [in_columns @ self.rotation.mT, in_own[:, None]]
