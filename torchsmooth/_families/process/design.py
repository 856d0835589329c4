"""What a posterior needs to know of where a grid is observed, and how precisely."""

import math

from torch import Tensor

from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import at_cells
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.tiled import Tiled

_LEAST_PRECISION = 1e-3  # of the average slice's; an empty slice gets it
_PROPAGATIONS = 2  # Each round of a fit carries on from the last one's result.


class Design:
    """A grid's weights are taken as s^2, a product of one factor per slice, times a remainder."""

    def __init__(self, data: Tiled, ties: Ties, fitted: Tiled | None = None) -> None:
        """`fitted` has the values to fit, if they are not `data`'s, and the same weights."""
        self.data = fitted or data
        shares = [counts / counts.mean() for counts in data.totals.counts]
        shares = [total / len(ties.of(mode)) for mode, total in enumerate(ties.pooled(shares))]
        self._precisions = [each.clamp(min=_LEAST_PRECISION).to(self.data.dtype) for each in shares]
        self.scales = [each.sqrt() for each in self._precisions]
        self.count = data.count
        self.share = data.count / math.prod(data.shape)
        cells, _, weights = self.data.overview
        self._spreads = at_cells(self._precisions, cells.unbind(1)) / weights
        self.missing_fibres: dict[int, Tensor] = {}  # by the mode that they run along
        modes = range(len(data.shape))
        for mode in modes if len(modes) > 2 and self.share < 1 else ():
            missing = ~data.observed([a for a in modes if a != mode]).unsqueeze(mode)
            if int(missing.sum()) > 2 * missing.numel() * (1 - self.share) ** data.shape[mode]:
                self.missing_fibres[mode] = missing

    def precisions(self, batch: Batch) -> Tensor:
        """Return s^2 at the batch's cells."""
        return at_cells(self._precisions, batch.indices)

    def equivalent_noise(self, prior: Tensor, noise: float, start: float) -> Tensor:
        """Return the t for which a complete grid with noise t / s^2 is as informative as the data.

        By expectation propagation with one cavity variance q (Opper and Winther, 2005):
        1 / (t + q) is the mean over all cells of 1 / (q + the cell's own noise).
        """
        t = prior.new_full((), start)
        own = self._spreads * noise
        for _ in range(_PROPAGATIONS):
            leverage = (prior / (prior + t)).sum().div_(math.prod(self.data.shape))
            cavity = t * leverage / (1 - leverage).clamp(min=1e-3)
            precisions = (own + cavity).reciprocal_()
            t = ((own * precisions).mean() + (1 / self.share - 1)) / precisions.mean()
        return t
