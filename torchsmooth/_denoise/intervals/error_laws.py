"""What a simple Gaussian model says of the errors in a pattern of gaps.

Held-out cells seldom lie as deep in a gap, or lack as much of their row, as the missing ones do.
These models say how the error grows with that, and how the errors of a gap go together.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.chunks import in_chunks
from torchsmooth._core.contraction import unfold
from torchsmooth._core.dependence import Draw
from torchsmooth._core.spectrum import covariance_root
from torchsmooth._families.rows.gaussian import (
    gap_roots,
    learned_covariance,
    left_out_variances,
    pairwise_covariance,
)
from torchsmooth._families.rows.search import spread
from torchsmooth._families.time.kalman import error_scores
from torchsmooth._families.time.state_space import StateSpace
from torchsmooth._families.time.walk import Smoother, Walk

_ROUNDS, _LEARNED_ROWS = 12, 2048  # of expectation maximisation


def _standardised(values: Tensor, seen: Tensor) -> Tensor:
    counts = seen.sum(0).clamp(min=1)
    centred = (values - (values * seen).sum(0) / counts) * seen
    return centred / (centred.square().sum(0) / counts).sqrt().clamp(min=1e-12)


class RowLaw(NamedTuple):
    """A table whose rows, the slices of `mode`, are draws from one normal distribution."""

    mode: int
    seen: Tensor  # 1 or 0, in the tensor's shape
    covariance: Tensor

    @classmethod
    def of(cls, mode: int, values: Tensor, seen: Tensor) -> "RowLaw":
        some = spread(values.shape[mode], _LEARNED_ROWS)
        marks = unfold(seen, mode)[some]
        rows = _standardised(unfold(values, mode)[some], marks)
        start = pairwise_covariance(rows, marks)
        return cls(mode, seen, learned_covariance(start, rows, marks, _ROUNDS))

    def deviations(self) -> Tensor:
        """Return each cell's standard deviation given the other observed cells of its row."""

        def variances(seen: Tensor) -> Tensor:
            return left_out_variances(self.covariance, seen)

        found = in_chunks(variances, self.covariance.numel(), unfold(self.seen, self.mode))
        return found.sqrt().movedim(0, self.mode)

    def scores(self, draw: Draw) -> Tensor:
        """Draw standard normal errors. A row's gaps have their conditional correlation."""
        precision = torch.linalg.inv_ex(self.covariance).inverse

        def correlated(seen: Tensor) -> Tensor:
            columns, roots = gap_roots(precision, seen)
            shocks = draw((*seen.shape, 1)).to(roots)[..., 0]
            joint = (roots @ shocks.gather(1, columns)[..., None])[..., 0] / roots.norm(dim=2)
            return shocks.where(seen > 0, shocks.scatter(1, columns, joint))

        found = in_chunks(correlated, precision.numel(), unfold(self.seen, self.mode))
        return found.movedim(0, self.mode)


class WalkLaw(NamedTuple):
    """Series along `mode`, each a walk under white noise. Their steps may be correlated."""

    mode: int
    seen: Tensor  # 1 or 0, in the tensor's shape
    positions: Tensor
    memory: Tensor
    stiffness: Tensor
    root: Tensor  # a square root of the correlation between the series' steps
    # Each series' usual deviation of a lone missing cell. Older saved estimates have none.
    lone: Tensor | None = None

    @classmethod
    def of(
        cls, mode: int, values: Tensor, seen: Tensor, positions: Tensor, walk: Walk
    ) -> "WalkLaw":
        marks = unfold(seen, mode)
        both = marks[1:] * marks[:-1]
        steps = _standardised(unfold(values, mode).diff(dim=0), both)
        root = covariance_root(pairwise_covariance(steps, both))
        law = cls(mode, seen, positions, *walk, root / root.norm(dim=1, keepdim=True))
        smoother = law._smoother()
        unexplained = (1 - smoother.leverages()).clamp(min=torch.finfo(marks.dtype).eps)
        logs = (unexplained.log() * marks).sum(0) / marks.sum(0).clamp(min=1)
        return law._replace(lone=(-logs / 2).exp())

    def deviations(self) -> Tensor:
        """Return the predictive deviation of each cell, over that of a lone gap in its series.

        The noise model's scales are those of lone gaps, however little of that is white noise.
        """
        deviations = (self._smoother().variances() + 1).sqrt()
        return self._folded(deviations if self.lone is None else deviations / self.lone)

    def scores(self, draw: Draw) -> Tensor:
        """Draw standard normal errors that are correlated within a gap as the walk is."""
        smoother = self._smoother()
        shocks = (draw((3, *smoother.weights.shape)).to(self.root) @ self.root.T).to(
            smoother.weights
        )
        errors = smoother.error(shocks[0], shocks[1]) + shocks[2]
        return self._folded(errors / (smoother.variances() + 1).sqrt())

    def _smoother(self) -> Smoother:
        walk = Walk(self.memory, self.stiffness)
        return Smoother(walk, unfold(self.seen, self.mode), self.positions)

    def _folded(self, series: Tensor) -> Tensor:
        shape = self.seen.movedim(self.mode, 0).shape
        return series.view(shape).movedim(0, self.mode)


class SeriesLaw(NamedTuple):
    """New steps along `mode`, as a state-space model has estimated them."""

    mode: int
    seen: Tensor  # 1 or 0, in the tensor's shape
    sizes: Tensor  # the errors' standard deviations
    # This is 1 for a window on its own, and 0 for steps that follow a known state.
    ignorance: Tensor
    model: StateSpace

    def deviations(self) -> Tensor:
        return self.sizes

    def scores(self, draw: Draw) -> Tensor:
        """Draw standard normal errors that are correlated as in the model's posterior."""
        model = self.model._replace(start=self.model.start * self.ignorance)
        return error_scores(model, self.seen.movedim(self.mode, 0), draw).movedim(0, self.mode)


Law = RowLaw | WalkLaw
LAWS: dict[str, type[Law | SeriesLaw]] = {"rows": RowLaw, "walk": WalkLaw, "series": SeriesLaw}
