"""A quick low-rank fit, for deciding how the data should be shown to the families."""

import math

import torch
from torch import Tensor

from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.terms import Term
from torchsmooth._models.factorised.cp import Factorisation
from torchsmooth._models.factorised.growth import affordable_rank
from torchsmooth._models.means import index_means
from torchsmooth._selection.folds import FOLDS
from torchsmooth._sources.resident import Resident, Sample

FEWEST_CELLS = 24  # fewer show neither a tail nor a scale
CLEARLY = 2.0  # standard errors of a gain on held-out cells
_RANK = 8  # enough to leave mostly noise in most tensors, in a tenth of the time of a full search
# With fewer, the fit would pass through its own cells, and the held-out ones would seem outliers.
_CELLS_PER_PARAMETER = 3
_SCORED = 1 << 16  # held-out cells, which tell two fits apart to about 1%


class Pilot:
    """Every fit is to the same four fifths of the cells, and can be compared on the rest."""

    def __init__(self, data: Resident, seed: int) -> None:
        self._seed, self.held = seed, data.fold_labels(FOLDS, seed) == 0

    def fit(self, data: Resident) -> list[Term]:
        """Means, plus a CP fit of what they leave."""
        train = data.subset(~self.held, 1 - 1 / FOLDS)
        if not train.count:
            return [data.constant(float(data.totals.mean))]
        means = list(index_means(train).terms)
        if not train.holds_every_cell:
            return means
        rest = train.with_cells(train.evaluate(means).neg_().add_(train.values), train.weights)
        del train
        supported = int(rest.count / _CELLS_PER_PARAMETER / sum(data.shape))
        rank = max(1, min(_RANK, affordable_rank(data.shape), supported))
        empty = Factorisation(rest, 0.0, lambda: None)
        return [*means, empty.extended(rank, seeded_generator(self._seed, "pilot")).term()]

    def residuals(self, data: Resident, dropped: Tensor | None = None) -> Tensor:
        """At every held cell, from a fit that leaves the dropped ones out."""
        fit = self.fit(data if dropped is None else data.without(dropped))
        return data.evaluate(fit).neg_().add_(data.values)

    def held_out(self, data: Resident) -> Sample:
        return data.subset(self.held, 1 / FOLDS).sample(_SCORED, self._seed)

    def evidence(self, data: Resident, before: Tensor, after: Tensor) -> float:
        """By how many standard errors the held-out cells' losses fall."""
        gains = (before - after)[self.held & (data.cell_weights > 0)]
        if len(gains) < 2:
            return 0.0
        return float(torch.nan_to_num(gains.mean() / gains.std())) * math.sqrt(
            len(gains) / data.copies
        )
