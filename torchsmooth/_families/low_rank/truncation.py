"""A Tucker fit that keeps the directions that stand above noise, started from a CP fit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.basis import dense
from torchsmooth._core.contraction import mode_product, unfold
from torchsmooth._core.spectrum import spectrum
from torchsmooth._core.terms import CP, Term, Tucker
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.tiled import Tiled

_ROUNDS = 14  # at most, of filling the missing cells and finding the directions again
_SETTLED = 0.01  # of the fit's own error; a round that gains less is the last


def truncated(data: Tiled, pilot: CP) -> tuple[Tucker, int]:
    """Return a Tucker fit by orthogonal iteration, and its number of parameters."""
    share = data.count / math.prod(data.shape)
    # Starting from the pilot's own directions keeps the iteration from fitting noise.
    bases = [torch.linalg.qr(factor).Q for factor in pilot.factors]
    fit: Term = pilot
    parameters = min(bases[0].shape[1] * sum(data.shape), data.count / 2)
    before = math.inf
    for done in range(_ROUNDS):
        misfit = float(data.residual_products([[fit]]))
        noise = max(misfit / (data.count - parameters), 25 * torch.finfo(data.dtype).eps ** 2)
        if done > 1 and abs(before - misfit) < _SETTLED * share**2 * noise * parameters:
            break
        fit = _refreshed(data, fit, bases, noise / share)
        before = misfit
        bases = [dense(factor) for factor in fit.factors]
        parameters = min(_parameters(data.shape, fit.core.shape), data.count / 2)
    assert isinstance(fit, Tucker)
    return fit, round(parameters)


def _refreshed(data: Tiled, fit: Term, bases: list[Tensor], noise: float) -> Tucker:
    completed = data.mapped(lambda b: b._replace(values=b.completed([fit]), weights=None))
    for mode in range(len(bases)):
        (x,) = completed.products(Batch.weighted, [[*bases[:mode], None, *bases[mode + 1 :]]])
        energies, vectors = spectrum(rows := unfold(x, mode))
        edge = noise * sum(map(math.sqrt, rows.shape)) ** 2  # Marchenko-Pastur
        bases[mode] = vectors[:, : max(1, int((energies > 1.1 * edge).sum()))]
    ranks = [basis.shape[1] for basis in bases]
    while _parameters(data.shape, ranks) > data.count / 2 and max(ranks) > 1:
        ranks[ranks.index(max(ranks))] -= 1
    core = mode_product(x, mode, bases[mode])[tuple(map(slice, ranks))]
    return Tucker(core.contiguous(), tuple(b[:, :n] for b, n in zip(bases, ranks, strict=True)))


def _parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    return math.prod(ranks) + sum(r * (size - r) for size, r in zip(shape, ranks, strict=True))
