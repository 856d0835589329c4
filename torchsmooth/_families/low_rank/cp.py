"""CP decomposition by variational Bayes, which sets its own penalty.

The rows of each factor are Gaussian, with a covariance that is learned from the data, as is the
noise. Components that the data do not support shrink to nothing and are dropped. With little
noise the updates become plain alternating least squares.
"""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU, widest_float
from torchsmooth._core.solve import solve_factored
from torchsmooth._core.terms import CP
from torchsmooth._sources.resident import Resident

# Residuals that are computed from sums are lost to cancellation below this share of the mean
# square.
_ROUNDING = {torch.float32: 1e-6, torch.float64: 1e-13}
_TOLERANCE = 5e-4  # the evidence per parameter that a sweep may still gain
STALLED = 0.9  # of the noise before a round of sweeps
_OVERSHOOT = 1.5  # any factor below 2 still descends, and this one is quicker on collinear factors
_WARM_UP = 4  # sweeps in which new components fit the residual before they can be pruned
# These cap the sweeps for judging a rank, for finishing a fit, and while the error on nearly exact
# data keeps falling.
_SWEEPS_PER_RANK, _FINAL_SWEEPS, _MOST_SWEEPS = 15, 40, 500


class Factorisation:
    """The posterior of `data - level`; the copies of a cell count as one observation."""

    def __init__(self, data: Resident, level: float, on_step: Callable[[], object]) -> None:
        self.level = level
        self._copies = data.copies
        self._on_step = on_step
        self._attach(data)
        wide = widest_float(data.device)
        self._means = [torch.zeros(size, 0, dtype=wide, device=data.device) for size in data.shape]
        self._seconds = [mean.to(data.dtype) for mean in self._means]  # upper triangles
        self._sizes = self._means[0].new_tensor(data.shape)
        self._priors = self._sizes.new_zeros(len(data.shape), 0, 0)
        self.converged = True
        self.gain = 0.0  # of evidence per parameter, in the last sweep
        self._score(self._squares, 0.0)

    @property
    def rank(self) -> int:
        return self._means[0].shape[1]

    @property
    def parameters(self) -> int:
        return self.rank * sum(self._data.shape)

    def term(self) -> CP:
        """The posterior mean, with the level as one more component."""
        factors = [torch.nn.functional.pad(mean, (0, 1), value=1.0) for mean in self._means]
        factors[0][:, -1] = self.level
        return CP(tuple(factor.to(self._data.dtype) for factor in factors))

    def detached(self) -> "Factorisation":
        """Return a copy that holds no reference to its cells, and can only be continued."""
        twin = self._copy()
        del twin._data
        return twin

    def continued(self, data: Resident, sweeps: int = _FINAL_SWEEPS) -> "Factorisation":
        """Carry on with other cells of the same tensor."""
        result = self._copy()
        result._attach(data)
        result._seconds = [second.to(data.dtype) for second in self._seconds]
        result._settle(sweeps)
        return result

    @property
    def is_quiet(self) -> bool:
        """Whether the noise is small beside the signal."""
        return self.noise < 0.01 * self._variance

    def has_stalled(self, earlier: "Factorisation") -> bool:
        """With almost no noise, the evidence keeps rising long after the fit is accurate enough."""
        return self.is_quiet and self.noise > STALLED * earlier.noise

    @property
    def is_exact(self) -> bool:
        return self.noise <= 2 * self._floor

    def _attach(self, data: Resident) -> None:
        self._data = data
        mean, self._variance, count = torch.stack([*data.moments, data.totals.count]).tolist()
        self._squares = (self._variance + (mean - self.level) ** 2) * count
        self._floor = max(_ROUNDING[data.dtype] * self._squares / data.count, 1e-24)

    def _copy(self) -> "Factorisation":
        twin = copy.copy(self)
        twin._means = list(self._means)
        twin._seconds = list(self._seconds)
        return twin

    def _score(self, residual: float, divergence: float) -> None:
        count = self._data.count
        self.noise = max(residual / count, self._floor)
        self.evidence = -count / self._copies / 2 * math.log(self.noise) - divergence

    def _index_pairs(self) -> None:
        """Second moments are held as upper triangles; these find a pair of components there."""
        i, j = self._pairs = torch.triu_indices(self.rank, self.rank, device=self._data.device)
        self._slots = i.new_empty(self.rank, self.rank)
        self._repeats = 2 - (i == j).int()
        self._slots[i, j] = self._slots[j, i] = torch.arange(len(i), device=i.device)

    def _add(self, count: int, generator: torch.Generator) -> None:
        size = (self.noise / count) ** (0.5 / len(self._means))
        is_first = not self.rank
        shape = self._data.shape
        draws = torch.cat([torch.randn(n, count, generator=generator, device=CPU) for n in shape])
        for mode, new in enumerate(draws.to(self._means[0]).mul_(size).split(shape)):
            if is_first:  # most data has a component of one sign, which heavy noise would hide
                new[:, 0].abs_()
            self._means[mode] = torch.cat([self._means[mode], new], 1)
        self._priors = torch.nn.functional.pad(self._priors, (0, count, 0, count))
        self._priors.diagonal(dim1=1, dim2=2)[:, -count:] = size**2
        self._index_pairs()
        i, j = self._pairs
        self._seconds = [(mean[:, i] * mean[:, j]).to(self._data.dtype) for mean in self._means]
        # Random components would be dropped at once; let them find the residual first.
        noise = self.noise
        for _ in range(_WARM_UP):
            self.noise = noise / 10
            self._sweep(bayesian=False)

    def extended(
        self, count: int, generator: torch.Generator, sweeps: int = _SWEEPS_PER_RANK
    ) -> "Factorisation":
        result = self._copy()
        result._add(count, generator)
        result._settle(sweeps)
        return result

    def reduced(self, sweeps: int) -> "Factorisation":
        """Return the fit without its weakest component."""
        result = self._copy()
        energies = torch.stack([mean.square().mean(0) for mean in self._means]).prod(0)
        result._keep(sorted(energies.argsort(stable=True)[1:].tolist()))
        result._settle(sweeps)
        return result

    def _settle(self, sweeps: int) -> None:
        """Sweep until convergence. With little noise, exceed `sweeps` while the error falls."""
        noises: list[float] = []
        self.converged = False
        while self.rank and not self.converged:
            gaining = len(noises) < _MOST_SWEEPS and self.is_quiet
            if len(noises) >= sweeps and not (gaining and self.noise < 0.95 * noises[-10:][0]):
                return
            before = self.evidence
            self._sweep(bayesian=True)
            noises.append(self.noise)
            self.gain = abs(self.evidence - before) / self.parameters
            self.converged = not self._prune() and self.gain < _TOLERANCE and len(noises) > 1
        if not self.rank:
            self.converged = True
            self.gain = 0.0
            self._score(self._squares, 0.0)

    def _prune(self) -> bool:
        stays = [energy > 0.01 * self.noise / self._data.count for energy in self._energies]
        if all(stays):
            return False
        self._keep([n for n, stay in enumerate(stays) if stay])
        return True

    def _keep(self, components: list[int]) -> None:
        keep = self._pairs.new_tensor(components)
        old_slots = self._slots[keep[:, None], keep]
        self._means = [mean[:, keep] for mean in self._means]
        self._priors = self._priors[:, keep[:, None], keep]
        self._index_pairs()
        self._seconds = [second[:, old_slots[*self._pairs]] for second in self._seconds]

    def _sweep(self, bayesian: bool) -> None:
        """Update each factor in turn. If not `bayesian`, as plain ridge regression."""
        data = self._data
        rank = self.rank
        noise = self.noise * self._copies
        (i, j) = self._pairs
        slots = self._slots
        means = [mean.to(data.dtype) for mean in self._means]
        values = data.row_sums(means)
        grams = data.row_sums(self._seconds, of_weights=True)
        levels = data.row_sums(means, of_weights=True)
        moments = []
        log_spreads = []
        precisions = torch.linalg.inv_ex(self._priors).inverse.mul_(noise)
        identity = torch.eye(rank, dtype=precisions.dtype, device=data.device)
        for mode, old in enumerate(self._means):
            target = next(values).to(old.dtype)
            gram = next(grams).to(old.dtype)
            if self.level:
                target = target - self.level * next(levels).to(old.dtype)
            system = gram[:, slots]
            # A slight proximal term keeps the system definite and adds no bias.
            proximal = _ROUNDING[data.dtype] * system.diagonal(dim1=1, dim2=2)
            system.diagonal(dim1=1, dim2=2).add_(proximal)
            system += precisions[mode]
            root = torch.linalg.cholesky_ex(system).L
            if bayesian:
                half = torch.linalg.solve_triangular(root, identity, upper=False)
                inverse = half.mT @ half
                mean = old.lerp(
                    torch.einsum("nij,nj->ni", inverse, target + proximal * old), _OVERSHOOT
                )
                second = torch.addcmul(noise * inverse[:, i, j], mean[:, i], mean[:, j])
                log_spreads.append(root.diagonal(dim1=1, dim2=2).log().mean(0))
                moments.append(second.mean(0))
            else:
                mean = solve_factored(root, (target + proximal * old)[..., None])[..., 0]
                second = mean[:, i] * mean[:, j]
            self._means[mode] = mean
            means[mode] = mean.to(data.dtype)
            self._seconds[mode] = second.to(data.dtype)
        fitted = ((gram * second).sum(0) * self._repeats).sum() - 2 * (target * mean).sum()
        divergence = torch.zeros_like(fitted)
        if bayesian:
            log_spread = rank * math.log(noise) - 2 * torch.stack(log_spreads).sum(1)
            divergence = self._learn_priors(torch.stack(moments)[:, slots], log_spread)
        energies = torch.stack([mean.square().mean(0) for mean in self._means]).prod(0)
        figures = torch.cat([torch.stack([fitted, divergence]), energies]).tolist()
        self._score(self._squares + figures[0], figures[1])
        self._energies = figures[2:]
        self._on_step()

    def _learn_priors(self, seconds: Tensor, log_spreads: Tensor) -> Tensor:
        """Fit each mode's covariance of rows, and return the posterior's divergence from them."""
        # Few rows cannot determine a full covariance, so it is shrunk towards its diagonal.
        shrinkage = (self.rank / (self._sizes + self.rank))[:, None, None]
        self._priors = seconds.lerp(seconds.diagonal(dim1=1, dim2=2).diag_embed(), shrinkage)
        root = torch.linalg.cholesky_ex(self._priors).L
        terms = solve_factored(root, seconds).diagonal(dim1=1, dim2=2) - 1
        terms = terms.add_(root.diagonal(dim1=1, dim2=2).log(), alpha=2).sum(1)
        return (terms - log_spreads) @ self._sizes / 2
