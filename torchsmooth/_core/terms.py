"""The compact forms that an estimate is a sum of."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor, Factor
from torchsmooth._core.contraction import expand
from torchsmooth._core.tiles import Tile

_PREDICT_CELLS = 1 << 22  # bounds the temporaries of a prediction


@dataclass(frozen=True)
class Tucker:
    """A small core times one (d, columns) factor per mode."""

    core: Tensor
    factors: tuple[Factor, ...]

    def to_tensor(self) -> Tensor:
        return expand(self.core, self.factors)

    def restricted(self, tile: Tile) -> "Tucker":
        return Tucker(self.core, tuple(f[rows] for f, rows in zip(self.factors, tile, strict=True)))

    def scaled(self, weight: float) -> "Tucker":
        return Tucker(self.core * weight, self.factors)

    def predict(self, indices: Tensor) -> Tensor:
        """Values at (n, order) indices."""
        touched = math.prod(
            factor.values.shape[1] if isinstance(factor, BlockFactor) else factor.shape[1]
            for factor in self.factors
        )
        chunks = indices.split(max(1, _PREDICT_CELLS // touched))
        return torch.cat([self._predict(chunk) for chunk in chunks])

    def _predict(self, indices: Tensor) -> Tensor:
        # A cell touches one block of the core: its corner plus a fixed pattern of offsets.
        corner = torch.zeros_like(indices[:, :1])
        pattern = indices.new_zeros(1)
        rows = []
        for factor, index in zip(self.factors, indices.unbind(1), strict=True):
            selected = factor[index]
            corner = corner * factor.shape[1]
            if isinstance(selected, BlockFactor):
                corner = corner + selected.groups[:, None] * selected.values.shape[1]
                selected = selected.values
            steps = torch.arange(selected.shape[1], device=indices.device)
            pattern = (pattern[:, None] * factor.shape[1] + steps).flatten()
            rows.append(selected)
        values = self.core.flatten()[corner + pattern]
        for row in rows:
            values = (row[:, None] @ values.unflatten(1, (row.shape[1], -1)))[:, 0]
        return values[:, 0]


Term = Tucker
