"""The result of every estimator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.runtime import has_values, plain_arithmetic
from torchsmooth._core.terms import Term, total
from torchsmooth._data.boundary import as_tensor
from torchsmooth._data.labels import Array, Labels
from torchsmooth._data.settings import check_memory
from torchsmooth._display import html_table, text_table

_CONTEST = ("candidate", "family", "held-out MSE", "weight")


class Candidate(NamedTuple):
    """One of the fits that `denoise` weighed, with its held-out mean squared error."""

    name: str
    smooth: bool
    error: float
    weight: float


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
        history: For `lse`, the mean squared residual of the best fit so far, step by step.
        converged: False if an iterative method ran out of steps.
        soft_order: For `lse(soft=True)`, `soft_order[a][i, p]` is the probability that index i
            of mode a stands at position p; None for a mode whose order was given.
        candidates: For `denoise`, the fits that it weighed, best first.
    """

    method: str
    shape: tuple[int, ...]
    order: tuple[Tensor, ...]
    groups: tuple[Tensor, ...]
    blocks: tuple[int, ...] | None
    degree: int | None
    noise: float
    observed: float
    dtype: torch.dtype
    _terms: Sequence[Term]
    _labels: Labels
    history: tuple[float, ...] = ()
    converged: bool = True
    soft_order: tuple[Tensor | None, ...] | None = None
    candidates: tuple[Candidate, ...] = ()
    _bounds: tuple[float, float] | None = None

    @property
    def smooth_share(self) -> float:
        """The weight of the paper's smooth model in the estimate; the rest is low-rank."""
        if self.candidates:
            return sum(candidate.weight for candidate in self.candidates if candidate.smooth)
        return float(self.degree is not None)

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
        return self._bounded(total(self._terms))

    def _bounded(self, values: Tensor) -> Tensor:
        return values if self._bounds is None else values.clamp_(*self._bounds)

    def to_numpy(self) -> Array:
        """`to_tensor()` as a NumPy array."""
        return self.to_tensor().cpu().numpy()

    @plain_arithmetic()
    def predict(self, indices: Any) -> Tensor:
        """The estimate at an (n, order) array of indices, without building the tensor."""
        cells = self._check_indices(indices)
        return self._bounded(torch.stack([term.predict(cells) for term in self._terms]).sum(0))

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
        rows = [
            ("method", self.method),
            ("shape", " x ".join(map(str, self.shape))),
            ("observed", f"{100 * self.observed:.4g}%"),
        ]
        if self.blocks is not None:
            origin = " (of the best smooth fit)" if self.candidates else ""
            rows.append(("blocks", ", ".join(map(str, self.blocks)) + origin))
            rows.append(("degree", str(self.degree)))
        rows.append(("noise", f"{self.noise:.4g}"))
        if self.candidates:
            share = round(100 * self.smooth_share)
            rows.append(("blend", f"{share}% smooth model, {100 - share}% low-rank"))
        if not self.converged:
            rows.append(("converged", "no"))
        return rows

    def _contest(self) -> list[tuple[str, str, float, str]]:
        return [
            (name, "smooth" if smooth else "low-rank", error, f"{weight:.2f}")
            for name, smooth, error, weight in self.candidates
        ]

    def __repr__(self) -> str:
        text = "\n".join(f"{name:<10}{value}" for name, value in self._summary())
        return f"{text}\n\n{text_table([_CONTEST, *self._contest()])}" if self.candidates else text

    def _repr_html_(self) -> str:
        contest = html_table(self._contest(), _CONTEST) if self.candidates else ""
        return html_table(self._summary()) + contest
