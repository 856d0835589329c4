"""The cells that one step of a pass works on."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.terms import Term, predict, total
from torchsmooth._core.tiles import Tile, in_tile
from torchsmooth._inputs.entries import cell_keys


class Batch(NamedTuple):
    """A tile of a grid, or a list of cells. The tensors broadcast together in either case.

    A missing cell has the weight 0, and any finite value.
    """

    indices: Sequence[Tensor]  # one per mode
    values: Tensor
    weights: Tensor | None  # None: all are 1
    tile: Tile | None = None

    @property
    def cell_weights(self) -> Tensor:
        """`weights`, spelled out even if all are 1."""
        if self.weights is None:
            return self.values.new_ones(()).expand(self.values.shape)
        return self.weights

    @property
    def observed(self) -> Tensor:
        """The number of observed cells in a tile. `count_nonzero` is several times as slow."""
        return self.cell_weights.sign().sum().long()

    def weigh(self, x: Tensor) -> Tensor:
        return x if self.weights is None else x * self.weights

    def weighted(self) -> Tensor:
        return self.weigh(self.values)

    def reweighted(self, factors: Tensor | float) -> "Batch":
        if isinstance(factors, Tensor) and factors.dtype == torch.bool:
            factors = factors.view(torch.uint8)  # A product with booleans is three times as slow.
        return self._replace(weights=self.cell_weights * factors)

    def fitted(self, terms: Sequence[Term]) -> Tensor:
        if self.tile is None:
            return predict(terms, torch.stack([*self.indices], 1))
        is_whole = self.values.shape == tuple(factor.shape[0] for factor in terms[0].factors)
        return total(terms, None if is_whole else self.tile)

    def residuals(self, terms: Sequence[Term]) -> Tensor:
        return self.values - self.fitted(terms)

    def completed(self, terms: Sequence[Term]) -> Tensor:
        """Impute the gaps from the terms. A cell of low weight is imputed in part."""
        if self.weights is None:
            return self.values
        return self.fitted(terms).lerp_(self.values, self.weights.clamp(max=1))

    def where(self, chosen: Tensor, *columns: Tensor) -> list[Tensor]:
        """The (n, modes) indices of some of the cells, and their entries of each column."""
        places = chosen.nonzero().unbind(1)
        indices = [index.expand(chosen.shape)[places] for index in self.indices]
        return [torch.stack(indices, 1), *(column[places] for column in columns)]

    def is_among(self, cells: Tensor, shape: Sequence[int]) -> Tensor:
        """Which of its cells are among the (n, modes) ones."""
        if self.tile is None:
            keys = cell_keys(torch.cat([cells, torch.stack([*self.indices], 1)]), shape)
            return torch.isin(keys[len(cells) :], keys[: len(cells)])
        found = torch.zeros_like(self.values, dtype=torch.bool)
        return found.index_put_(in_tile(cells, self.tile)[1], found.new_ones(()))

    def without(self, cells: Tensor, shape: Sequence[int]) -> "Batch":
        """Return the batch with the given cells missing, as far as they lie in it."""
        if not len(cells):
            return self
        places = in_tile(cells, self.tile)[1] if self.tile else (self.is_among(cells, shape),)
        # An outlier's square may overflow, and no weight would mend that.
        zero = self.values.new_zeros(())
        values, weights = (
            x.index_put(places, zero.to(x)) for x in (self.values, self.cell_weights)
        )
        return self._replace(values=values, weights=weights)
