"""The dependence between the errors of different cells: a Gaussian copula per region.

A cell's normal score is sqrt(share) g + white noise, where the random field g has a covariance that
is a product over the modes. The field is drawn as a sum of random outer products, for any number of
modes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchsmooth._core.terms import CP

# A sum of this many outer products is nearly normal: with three modes, its excess kurtosis is under
# 0.4.
_PRODUCTS = 64

Draw = Callable[[Sequence[int]], Tensor]


@dataclass(frozen=True)
class Dependence:
    """Regions are numbered as in `Surface`. Each correlation matrix R R^T is stored as R."""

    fitted: tuple[Tensor, ...]  # per mode, the (d, k) factor for scattered cells
    missing: tuple[Tensor, ...]  # per mode, the factor for the cells within a gap
    # For each region, this lists the modes along which errors are independent.
    separate: tuple[tuple[int, ...], ...]
    shares: tuple[float, ...]  # per region, the share of the variance that is due to g

    @classmethod
    def within_gaps(
        cls, ones: Sequence[Tensor], separate: Sequence[Sequence[int]], shares: Sequence[float]
    ) -> "Dependence":
        """Build the copula for a fit that has no posterior.

        All cells of a gap share one error, and the errors of other cells are independent.
        """
        roots = tuple(each[:, None] for each in ones)
        return cls(
            tuple(0 * root for root in roots), roots, tuple(map(tuple, separate)), tuple(shares)
        )

    def field(self, region: int, chosen: Sequence[Tensor], draw: Draw) -> CP:
        """Draw g at the chosen indices of each mode."""
        factors = []
        for mode, (root, rows) in enumerate(zip(self._roots(region), chosen, strict=True)):
            if mode in self.separate[region]:
                factors.append(draw((len(rows), _PRODUCTS)).sign_())
            else:
                factors.append(root[rows] @ draw((root.shape[1], _PRODUCTS)))
        return CP(tuple(factors)).scaled(1 / math.sqrt(_PRODUCTS))

    def variance(self, region: int, chosen: Sequence[Tensor]) -> CP:
        """Return the variance of g, which is at most 1."""
        squares = (
            root[rows].square().sum(1, keepdim=True)
            for root, rows in zip(self._roots(region), chosen, strict=True)
        )
        return CP(
            tuple(x.fill_(1) if a in self.separate[region] else x for a, x in enumerate(squares))
        )

    def scores(
        self,
        regions: Tensor,
        chosen: Sequence[Tensor],
        evaluate: Callable[[CP], Tensor],
        draw: Draw,
        own_part: Tensor | None = None,
    ) -> Tensor:
        """Draw standard normal scores jointly, at the cells that `evaluate` gives.

        If `own_part` is given, its standard normal scores are used as the white noise.
        """
        scores = None
        for region, share in enumerate(self.shares):
            own = evaluate(self.field(region, chosen, draw)).mul_(math.sqrt(share))
            white = evaluate(self.variance(region, chosen)).mul_(-share).add_(1).clamp_(min=0)
            own.addcmul_(white.sqrt_(), draw(own.shape) if own_part is None else own_part)
            scores = own if scores is None else own.where(regions == region, scores)
        assert scores is not None
        return scores

    def _roots(self, region: int) -> Sequence[Tensor]:
        return self.missing if region else self.fitted
