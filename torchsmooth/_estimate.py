"""The result of every estimator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.runtime import has_values, plain_arithmetic
from torchsmooth._core.terms import Term
from torchsmooth._data.boundary import as_tensor
from torchsmooth._data.labels import Array, Labels
from torchsmooth._data.settings import check_memory


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate:
    """A denoised, completed tensor in compact form. Estimators return it; do not build one.

    Attributes:
        method: The estimator that made it.
        shape: The tensor's shape.
        order: `order[a][p]` is the index of mode a that stands at position p.
        groups: `groups[a][i]` is the block of index i of mode a.
        blocks: The number of blocks of each mode.
        degree: The total degree of the polynomials.
        noise: The estimated standard deviation of the noise, in the data's unit.
        observed: The share of the cells that were observed.
    """

    method: str
    shape: tuple[int, ...]
    order: tuple[Tensor, ...]
    groups: tuple[Tensor, ...]
    blocks: tuple[int, ...]
    degree: int
    noise: float
    observed: float
    dtype: torch.dtype
    _terms: Sequence[Term]
    _labels: Labels
    history: tuple[float, ...] = ()
    converged: bool = True
    soft_order: tuple[Tensor | None, ...] | None = None

    @property
    def device(self) -> torch.device:
        return self.order[0].device

    @plain_arithmetic()
    def to_tensor(self) -> Tensor:
        """The estimate of every cell, in the input's own index order."""
        if has_values(self.order[0]):
            check_memory(
                math.prod(self.shape) * self.dtype.itemsize,
                self.device,
                f"a dense tensor of shape {self.shape}",
                "use predict(indices) for the cells that you need",
            )
        total = self._terms[0].to_tensor()
        for term in self._terms[1:]:
            total += term.to_tensor()
        return total

    def to_numpy(self) -> Array:
        """`to_tensor()` as a NumPy array."""
        return self.to_tensor().cpu().numpy()

    @plain_arithmetic()
    def predict(self, indices: Any) -> Tensor:
        """The estimate at an (n, order) array of indices, without building the tensor."""
        cells = self._check_indices(indices)
        return torch.stack([term.predict(cells) for term in self._terms]).sum(0)

    def _check_indices(self, indices: Any) -> Tensor:
        cells = as_tensor(indices, "indices")
        if cells.ndim != 2 or cells.shape[1] != len(self.shape):
            raise ValueError(
                f"indices must have shape (n, {len(self.shape)}), one row per cell, "
                f"not {tuple(cells.shape)}"
            )
        if len(cells) and (cells.is_floating_point() or cells.dtype == torch.bool):
            raise TypeError(f"indices must be signed integers, not {cells.dtype}; convert them")
        cells = cells.to(self.device, torch.long)
        if has_values(cells):
            outside = ((cells < 0) | (cells >= cells.new_tensor(self.shape))).any(1)
            if outside.any():
                raise ValueError(
                    f"indices holds {cells[outside][0].tolist()}, which is outside the shape "
                    f"{self.shape}; count each index from 0"
                )
        return cells

    def _summary(self) -> list[tuple[str, str]]:
        return [
            ("method", self.method),
            ("shape", " x ".join(map(str, self.shape))),
            ("observed", f"{100 * self.observed:.4g}%"),
            ("blocks", ", ".join(map(str, self.blocks))),
            ("degree", str(self.degree)),
            ("noise", f"{self.noise:.4g}"),
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<10}{value}" for name, value in self._summary())
