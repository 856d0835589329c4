"""Two Tucker fits that start from a pilot estimate of the missing cells."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.basis import dense
from torchsmooth._core.contraction import multiply, unfold
from torchsmooth._core.khatri_rao import khatri_rao
from torchsmooth._core.spectrum import spectrum
from torchsmooth._core.terms import CP, Term, Tucker
from torchsmooth._core.tiles import tile_cells, tiles
from torchsmooth._sources.grid import Grid

_CORE_CELLS = 1 << 20  # a full core up to this size; the weakest directions go first
_LONGEST_GRAM = 3000  # an eigendecomposition of this size takes seconds
_ROUNDS = 14  # of filling the missing cells and finding the directions again
_FLATTENING = 0.75  # measured spectra are steeper than the ones that predict best
_ITERATIONS = 25  # a cap on conjugate gradients, which start from the last penalty's solution


def is_affordable(shape: Sequence[int]) -> bool:
    return all(min(size, math.prod(shape) // size) <= _LONGEST_GRAM for size in shape)


def truncated(data: Grid, level: float, pilot: CP) -> tuple[Tucker, int]:
    """Orthogonal iteration on `data - level` that keeps the directions that stand above noise.

    Returns the fit and its number of parameters.
    """
    share = data.count / math.prod(data.shape)
    # Starting from the pilot's own directions keeps the iteration from chasing noise.
    rank = pilot.factors[0].shape[1] - 1  # its last component is the level
    bases = [torch.linalg.qr(factor[:, : max(1, rank)]).Q for factor in pilot.factors]
    constant = data.constant(level)
    fit: Term = CP(tuple(factor[:, :rank] for factor in pilot.factors))
    parameters = min(bases[0].shape[1] * sum(data.shape), data.count / 2)
    for _ in range(_ROUNDS):
        misfit = float(data.residual_products([[fit, constant]]))
        noise = max(misfit / (data.count - parameters), 25 * torch.finfo(data.dtype).eps ** 2)
        x = data.completed_(fit.to_tensor().add_(level)).sub_(level)
        fit = _refreshed(x, bases, noise / share, data.count / 2)
        del x  # or the next round would hold two
        bases = [dense(factor) for factor in fit.factors]
        parameters = min(_parameters(data.shape, fit.core.shape), data.count / 2)
    assert isinstance(fit, Tucker)
    return fit, round(parameters)


def _refreshed(x: Tensor, bases: list[Tensor], noise: float, most_parameters: float) -> Tucker:
    for mode in range(x.ndim):
        rows = unfold(multiply(x, [*bases[:mode], None, *bases[mode + 1 :]]), mode)
        energies, vectors = spectrum(rows)
        edge = noise * sum(map(math.sqrt, rows.shape)) ** 2  # Marchenko-Pastur
        bases[mode] = vectors[:, : max(1, int((energies > 1.1 * edge).sum()))]
    ranks = [basis.shape[1] for basis in bases]
    while _parameters(x.shape, ranks) > most_parameters and max(ranks) > 1:
        ranks[ranks.index(max(ranks))] -= 1
    kept = [basis[:, :count] for basis, count in zip(bases, ranks, strict=True)]
    return Tucker(multiply(x, kept), tuple(kept))


class Kriging:
    """Ridge regression on a full Tucker core: a Gaussian process with one covariance per mode.

    The covariances are those of the unfoldings of `data - level`, completed by the pilot. It
    shrinks every direction by its own amount and so suits tensors whose spectra decay slowly.
    """

    def __init__(self, data: Grid, level: float, pilot: Tensor) -> None:
        self._data, self._penalty = data, 1.0
        x = data.completed_(pilot).sub_(level)
        spectra = [spectrum(unfold(x, mode)) for mode in range(x.ndim)]
        widths = [len(energies) for energies, _ in spectra]
        while math.prod(widths) > max(_CORE_CELLS, x.numel() // 8):
            widths[widths.index(max(widths))] = max(widths) * 9 // 10
        self._bases = [vectors[:, :n] for (_, vectors), n in zip(spectra, widths, strict=True)]
        weights = [e[:n, None] ** _FLATTENING for (e, _), n in zip(spectra, widths, strict=True)]
        variances = khatri_rao(
            [w / w.sum().clamp(min=1e-30) * d for w, d in zip(weights, x.shape, strict=True)]
        )
        self._variances = variances.view(widths).to(x.dtype).clamp(min=1e-15)
        self._core = torch.zeros_like(self._variances)
        if data.weights is not None:
            torch.sub(data.values, level, out=x).mul_(data.weights)
        self._target = multiply(x, self._bases)

    def fit(self, penalty: float) -> Tucker:
        """Small penalties are hard to solve for, so they are reached in steps."""
        while self._data.weights is not None and self._penalty > 10 * penalty:
            self._solve(self._penalty / 10, _ITERATIONS // 2)
        return self._solve(penalty, _ITERATIONS)

    def _solve(self, penalty: float, iterations: int) -> Tucker:
        """By conjugate gradients, from the last penalty's solution."""
        self._penalty = penalty
        weights, ridge = self._data.weights, penalty / self._variances
        diagonal = ridge + self._data.count / math.prod(self._data.shape)
        if weights is None:
            return Tucker(self._target / diagonal, tuple(self._bases))

        def apply(core: Tensor) -> Tensor:
            image = ridge * core
            for tile in tiles(weights.shape, tile_cells(weights.device) // 2):
                bases = [basis[rows] for basis, rows in zip(self._bases, tile, strict=True)]
                image += multiply(multiply(core, [b.T for b in bases]).mul_(weights[tile]), bases)
            return image

        core = self._core
        residual = self._target - apply(core)
        direction = residual / diagonal
        size = first = float((residual * direction).sum())
        for _ in range(iterations):
            if size <= 1e-8 * first or size < 1e-24:
                break
            image = apply(direction)
            step = size / float((direction * image).sum())
            core = core.add(direction, alpha=step)
            scaled = residual.sub_(image, alpha=step) / diagonal
            size, previous = float((residual * scaled).sum()), size
            direction = scaled.add_(direction, alpha=size / previous)
        self._core = core
        return Tucker(core, tuple(self._bases))


def _parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    return math.prod(ranks) + sum(r * (size - r) for size, r in zip(shape, ranks, strict=True))
