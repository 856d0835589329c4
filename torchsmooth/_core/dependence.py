"""How the errors of different cells go together: a Gaussian copula for each shape of gap.

A cell's normal score is sqrt(share) g + white noise, where the field g has a covariance that is a
product over the modes. It is drawn as a sum of random outer products, whatever the order.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchsmooth._core.terms import CP

_PRODUCTS = 64  # their sum is then near normal: the excess kurtosis is under 0.4 at order 3

Draw = Callable[[Sequence[int]], Tensor]


@dataclass(frozen=True)
class Dependence:
    """Regions are numbered as in `Surface`. A root R stands for the correlations R R^T."""

    fitted: tuple[Tensor, ...]  # per mode, the (d, k) root among scattered cells
    missing: tuple[Tensor, ...]  # and within a gap
    separate: tuple[tuple[int, ...], ...]  # per region, the modes along which errors are unrelated
    shares: tuple[float, ...]  # per region

    @classmethod
    def within_gaps(
        cls, ones: Sequence[Tensor], separate: Sequence[Sequence[int]], shares: Sequence[float]
    ) -> "Dependence":
        """With no posterior to follow: one error for a whole gap, and none among other cells."""
        roots = tuple(each[:, None] for each in ones)
        return cls(
            tuple(0 * root for root in roots), roots, tuple(map(tuple, separate)), tuple(shares)
        )

    def field(self, region: int, chosen: Sequence[Tensor], draw: Draw) -> CP:
        """A draw of g at the chosen indices of each mode."""
        factors = []
        for mode, (root, rows) in enumerate(zip(self._roots(region), chosen, strict=True)):
            if mode in self.separate[region]:
                factors.append(draw((len(rows), _PRODUCTS)).sign_())
            else:
                factors.append(root[rows] @ draw((root.shape[1], _PRODUCTS)))
        return CP(tuple(factors)).scaled(1 / math.sqrt(_PRODUCTS))

    def variance(self, region: int, chosen: Sequence[Tensor]) -> CP:
        """Of g. It is at most 1."""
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
        """One joint draw of standard normal scores, at the cells that `evaluate` gives.

        Standard normal scores in `own_part` stand for the white noise.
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
