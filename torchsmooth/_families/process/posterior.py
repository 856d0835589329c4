"""A Gaussian process on a grid, whose covariance is a Kronecker product of one matrix per mode.

The signal is F c, where F is the product of the modes' eigenbases over s, and the core c has
independent priors with the variances L. With weights W and the noise v, its posterior mean solves

    (F^T W F + v / L) c = F^T W y.

Each step of conjugate gradients is one pass over the tiles. Variances are those of the
equivalent complete grid; see `Design`.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.basis import Factor
from torchsmooth._core.conjugate_gradients import Operator, conjugate_gradients
from torchsmooth._core.contraction import unfold
from torchsmooth._core.eigenbasis import Eigenbasis, leading_values
from torchsmooth._core.scores import slice_sums
from torchsmooth._core.terms import Term, Tucker, identity_factor
from torchsmooth._core.tiles import along, outer
from torchsmooth._families.family import Uncertainty
from torchsmooth._families.process.design import Design
from torchsmooth._families.process.subspaces import core_cells, shrunk_to
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import PerCell

# Each pair is the most steps of conjugate gradients and their tolerance. They apply within a round,
# to a fit that only predicts held-out cells, and to the final fit.
ROUGH_SOLVE, HELD_OUT_SOLVE, FULL_SOLVE = (10, 4e-3), (100, 3e-4), (200, 3e-5)
_NEGLIGIBLE = 0.3  # the squared error that a dropped eigenvector may add, in cells' noise
# A summary's strongest columns say nearly all about its mode's covariance. Short modes get more,
# up to this many operations in a product.
_SUMMARY_COLUMNS, _SUMMARY_WORK = 1000, 1 << 23
_CORRELATED = 32  # eigenvectors per mode that joint draws follow; the others count as white


class NoiseVariances(NamedTuple):
    variance: float  # of a cell of weight 1
    equivalent: float  # of the complete grid

    def scaled(self, factor: float) -> "NoiseVariances":
        return NoiseVariances(self.variance * factor, self.equivalent * factor)


class Summaries(NamedTuple):
    """For each of some modes, the equivalent complete grid in the others' eigenbases."""

    mean: Tucker
    rows: dict[int, Tensor]  # (d, columns); column j has the covariance L_j K + t I
    ranks: dict[int, list[int]]  # each summary's shape before it was unfolded
    variance: float  # of the noise, as the residuals show it


class Posterior:
    """The posterior for given eigenbases. `noise.equivalent` need only be a guess.

    An eigenvector is dropped if it would lower the mean squared error by less than the share
    `negligible` of the noise variance.
    """

    def __init__(
        self,
        design: Design,
        bases: Sequence[Eigenbasis],
        noise: NoiseVariances,
        negligible: float = 0.0,
    ) -> None:
        self._design = design
        self._data = design.data
        least = _NEGLIGIBLE + negligible * design.count
        ranks = _ranks(bases, self._data.shape, noise.equivalent, least, core_cells(self._data))
        bases, ranks = self._data.agreed((bases, ranks))
        self._bases = [basis.truncated(rank) for basis, rank in zip(bases, ranks, strict=True)]
        self._factors = [
            None if basis.is_implicit else basis.vectors / scales[:, None]
            for basis, scales in zip(self._bases, design.scales, strict=True)
        ]
        self._prior = outer([leading_values(b.values, b.rank) for b in self._bases])
        self._prior = self._prior.clamp(min=1e-12 * noise.equivalent)
        t = design.equivalent_noise(self._prior, *noise)
        self._shrinkage = self._prior / (self._prior + t)
        figures = torch.stack([t, self._shrinkage.sum()]).tolist()
        equivalent, self.freedom = self._data.agreed(figures)
        self.noise = NoiseVariances(noise.variance, equivalent)

    def mean(self, start: Sequence[Term], steps: int, tolerance: float) -> tuple[Tucker, bool]:
        """The posterior mean, and whether it is within `tolerance` of its own squared error.

        If `steps` is 0, it takes one preconditioned step, which needs a single pass.
        """
        ridge = self.noise.variance / self._prior

        def apply(direction: Tensor) -> Tensor:
            terms = [self._term(direction)]
            return self._analysed(lambda b: b.weigh(b.fitted(terms))).addcmul_(ridge, direction)

        core = self._start(start)
        terms = [self._term(core)]
        residual = self._analysed(lambda b: b.weigh(b.residuals(terms)))
        residual.addcmul_(ridge, core, value=-1)
        if not steps:
            return self._term(self._preconditioner()(residual).add_(core)), True
        step, converged = conjugate_gradients(
            apply,
            self._preconditioner(),
            residual,
            steps,
            self._data.agreed(tolerance * self.noise.variance * max(self.freedom, 1)),
            agreed=self._data.agreed,
        )
        return self._term(step.add_(core)), converged

    def _start(self, terms: Sequence[Term]) -> Tensor:
        core = functools.reduce(Tensor.add_, map(self._core_of, terms))
        return core.mul_(1 - (1 - self._shrinkage) ** 8)  # they may have had another prior

    def summaries(self, start: Sequence[Term], modes: Sequence[int], solves: bool) -> Summaries:
        """Return the summaries of these modes.

        Unless it `solves` for the mean, this takes a single pass, which also moves the mean one
        step. That step is as good as a solve where the gaps are scattered and the cells many.
        """
        mean = self.mean(start, *ROUGH_SOLVE)[0] if solves else self._term(self._start(start))
        gain = self.noise.equivalent / self.noise.variance

        def squares_and_completed(batch: Batch) -> list[Tensor]:
            fitted = batch.fitted([mean])
            residuals = batch.values - fitted
            weighted = batch.weigh(residuals)
            completed = fitted.mul_(self._design.precisions(batch)).add_(weighted, alpha=gain)
            return [(weighted * residuals).sum(), completed]

        ranks = {mode: self._summary_ranks(mode) for mode in modes}
        sets = [self._leading_factors(own, but=mode) for mode, own in ranks.items()]
        sets = sets if solves else [*sets, self._factors]
        total, *products = self._data.sums_and_products(squares_and_completed, 1, sets)
        if not solves:
            mean = self._term(self._rotated(products.pop()).mul_(self._shrinkage))
        rows = {}
        for mode, x in zip(modes, products, strict=True):
            leading = self._rotated(x, mode)[tuple(map(slice, ranks[mode]))]
            rows[mode] = unfold(leading, mode) / self._design.scales[mode][:, None]
        return Summaries(
            mean, rows, ranks, self._data.agreed(float(total) / self._residual_freedom)
        )

    def _leading_factors(self, ranks: Sequence[int], but: int) -> list[Tensor | None]:
        pairs = enumerate(zip(self._factors, ranks, strict=True))
        return [None if f is None or mode == but else f[:, :rank] for mode, (f, rank) in pairs]

    def _summary_ranks(self, mode: int) -> list[int]:
        """The shape of the mode's summary, before it is unfolded."""
        column_work = max(basis.reflectors.numel() for basis in self._bases)
        others = [basis.rank for a, basis in enumerate(self._bases) if a != mode]
        others = shrunk_to(others, max(_SUMMARY_COLUMNS, _SUMMARY_WORK / column_work))
        size = self._data.shape[mode]
        return [*others[:mode], size, *others[mode:]]

    @property
    def _residual_freedom(self) -> float:
        """The residuals' degrees of freedom."""
        return max(self._design.count - self.freedom, self._design.count / 50)

    def without_noise(self, mean: Tucker) -> Tucker:
        """Remove the prior's white part from the mean, since no data can tell it from noise."""
        white = torch.stack([basis.values[-1] for basis in self._bases]).prod()
        return self._term(self._core_of(mean).mul_((1 - white / self._prior).clamp_(min=0)))

    def uncertainty(self) -> Uncertainty:
        ndim = len(self._bases)
        cells = math.prod(self._data.shape)
        overall = max(self.freedom / cells, 1e-12)
        leverages, fitted, missing = (list[Tensor]() for _ in range(3))
        for mode, sums in enumerate(slice_sums(self._shrinkage, ndim)):
            basis = self._bases[mode]
            shares = (sums * (self._data.shape[mode] / cells)).clamp_(1e-12, 1 - 1e-6)
            leverages.append(basis.diagonal(shares, 0) / overall ** (1 - 1 / ndim))
            for roots, variances in ((fitted, shares), (missing, shares / (1 - shares))):
                vectors = basis.vectors[:, :_CORRELATED]
                total = basis.diagonal(variances, 0).clamp(min=1e-30)
                roots.append(vectors * (variances[: vectors.shape[1]] / total[:, None]).sqrt())
        gain = self.noise.equivalent / self.noise.variance
        return Uncertainty(
            gain, tuple(self._design.scales), *map(tuple, (leverages, fitted, missing))
        )

    def _term(self, core: Tensor) -> Tucker:
        factors = []
        for mode, (factor, scales) in enumerate(
            zip(self._factors, self._design.scales, strict=True)
        ):
            if factor is None:
                core = self._bases[mode].synthesise(core, mode).div_(along(scales, mode, core.ndim))
            factors.append(identity_factor(len(scales), core) if factor is None else factor)
        return Tucker(core, tuple(factors))

    def _core_of(self, term: Term) -> Tensor:
        """Return the core nearest to a term, whose block factors, if any, must be identities."""
        factors: list[Factor] = []
        for mode, (basis, scales) in enumerate(zip(self._bases, self._design.scales, strict=True)):
            if isinstance(old := term.factors[mode], Tensor):
                factors.append(basis.analyse(old * scales[:, None], 0))
            elif isinstance(term, Tucker):
                core = basis.analyse(term.core * along(scales, mode, term.core.ndim), mode)
                term = Tucker(core, term.factors)
                factors.append(identity_factor(basis.rank, core))
        return dataclasses.replace(term, factors=tuple(factors)).to_tensor()  # type: ignore[arg-type]

    def _analysed(self, x: PerCell) -> Tensor:
        """F^T x"""
        return self._rotated(self._data.products(x, [self._factors])[0])

    def _rotated(self, x: Tensor, skipped: int = -1) -> Tensor:
        """The part of F^T that the pass over the tiles left undone."""
        for mode, (basis, scales) in enumerate(zip(self._bases, self._design.scales, strict=True)):
            if basis.is_implicit and mode != skipped:
                x = basis.analyse(x / along(scales, mode, x.ndim), mode)
        return x

    def _preconditioner(self) -> Operator:
        """The complete grid's posterior covariance, plus each missing fibre's given all the rest.

        A missing fibre's smooth part is thousands of times less certain than an observed one's,
        and without this Woodbury term the iteration would need hundreds of steps.
        """
        gain = self.noise.equivalent / self.noise.variance
        fibres = []
        for mode, missing in self._design.missing_fibres.items():
            count = max(1, min(self._bases[mode].rank, self._prior.numel() // missing.numel()))
            leverages = shrinkage = self._shrinkage.narrow(mode, 0, count)
            others = [(a, basis) for a, basis in enumerate(self._bases) if a != mode]
            for a, basis in others:
                leverages = basis.diagonal(leverages, a)
            fibres.append((mode, others, shrinkage, missing / (1 - leverages).clamp_(min=1e-5)))

        def precondition(residual: Tensor) -> Tensor:
            result = residual * self._shrinkage
            for mode, others, shrinkage, variances in fibres:
                x = residual.narrow(mode, 0, shrinkage.shape[mode]) * shrinkage
                for a, basis in others:
                    x = basis.synthesise(x, a)
                x *= variances
                for a, basis in others:
                    x = basis.analyse(x, a)
                result.narrow(mode, 0, shrinkage.shape[mode]).addcmul_(x, shrinkage)
            return result.mul_(gain)

        return precondition


def _ranks(
    bases: Sequence[Eigenbasis], shape: Sequence[int], noise: float, least: float, most: float
) -> list[int]:
    """Return how many eigenvectors each mode keeps, for a core of at most `most` cells.

    Dropping an eigenvector adds at most the sum of its coefficients' squared prior variances.
    """
    values = np.array(torch.cat([basis.values for basis in bases]).tolist())
    squares = np.split(values**2, np.cumsum([len(basis.values) for basis in bases[:-1]]))
    rests = [size + 1 - len(each) for each, size in zip(squares, shape, strict=True)]
    norms = [
        each[:-1].sum() + each[-1] * rest + 1e-300
        for each, rest in zip(squares, rests, strict=True)
    ]
    total = math.prod(norms) / noise**2
    losses = [each * (total / norm) for each, norm in zip(squares, norms, strict=True)]
    while True:
        ranks = [
            size if loss[-1] > least else max(1, int((loss[:-1] > least).sum()))
            for loss, size in zip(losses, shape, strict=True)
        ]
        if math.prod(ranks) <= most:
            return ranks
        least *= 1.5
