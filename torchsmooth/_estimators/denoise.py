"""The estimator with nothing to tune: a blend of smooth and low-rank fits."""

import math
from collections.abc import Sequence

import torch
from scipy.optimize import nnls
from torch import Tensor

from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._core.terms import Term, merged, symmetrised
from torchsmooth._estimate import Candidate, Estimate
from torchsmooth._estimators.candidates import KRIGING, Fit, LowRankFamily, SmoothFamily
from torchsmooth._estimators.cross_validation import FOLDS, LARGE, splits
from torchsmooth._estimators.results import warn_of_empty_slices
from torchsmooth._inputs import settings
from torchsmooth._inputs.tensors import Data
from torchsmooth._models.blocks.regression import block_groups
from torchsmooth._progress import progress
from torchsmooth._sources.boundary import as_source
from torchsmooth._sources.resident import Resident

# The weights act like a few more parameters, fitted to the held-out cells alone. That costs
# little once folds times the best fit's own parameters reaches this.
_ENOUGH_PARAMETERS = 2500
_FEW_CELLS = 8000


@plain_arithmetic()
def denoise(
    y: Data,
    *,
    mask: Data = None,
    weights: Data = None,
    symmetric: bool = False,
    ordered: settings.Modes = (),
    seed: int = 0,
    device: settings.Device = None,
) -> Estimate:
    """Denoise and complete y, with nothing to tune.

    Smooth fits (Borda count, soft least squares) and low-rank fits (CP, Tucker) are blended with
    the non-negative weights, summing to 1, that predict held-out cells best. Print the result to
    see which won. `order` and `groups` come from the best smooth fit. Estimates of 0/1 data stay
    within [0, 1]. See `borda` for the arguments; `seed` fixes the folds and the starts.

    Example:
        >>> import torchsmooth as ts
        >>> y, signal, _ = ts.simulate(4, (20, 20, 20), missing=0.3)
        >>> fit = ts.denoise(y)
        >>> bool((fit.to_tensor() - signal).square().mean() < 0.005)
        True
    """
    source = as_source(y, mask, device, weights=weights)
    symmetric = settings.check_symmetric(symmetric, source.shape, source.labels)
    fixed = settings.check_ordered(ordered, source.labels.names, symmetric)
    seed = settings.check_integer(seed, "seed", None)
    data = source.resident("denoise")
    symmetric = symmetric or (data.is_symmetric and len(fixed) in (0, len(data.shape)))
    warn_of_empty_slices(data)

    with progress("denoise") as bar:
        smooth = SmoothFamily(data, symmetric, fixed, seed, bar.update)
        low_rank = LowRankFamily(data, seed, bar.update)
        trials, errors, penalties = _hold_out(data, smooth, low_rank, seed)
        if not trials:  # too few cells to hold any out
            trials = smooth.fit(data, ["borda"])
        weights = dict(zip(trials, _stack(errors + penalties.diag()), strict=True))
        held_out = dict(zip(trials, errors.diagonal().tolist(), strict=True))
        guide = min((name for name in trials if trials[name].space), key=held_out.__getitem__)
        wanted = {guide, *(name for name in trials if weights[name])}
        fits = smooth.fit(data, wanted)
        if wanted - set(fits):
            fits |= low_rank.fit(data, wanted=wanted)

    terms = _blend(data, fits, weights)
    shares = errors.new_tensor(list(weights.values()))
    inside = float(data.residual_products([terms])) / data.count
    square, described = data.unit.scale**2, trials | fits
    space = fits[guide].space
    assert space is not None
    return Estimate(
        method="denoise",
        shape=data.shape,
        order=tuple(fits[guide].orders),
        groups=block_groups(space, fits[guide].orders),
        blocks=tuple(map(len, space.sizes)),
        degree=space.degree,
        # Fitting lowers the error on its own cells by the factor that it adds on others.
        noise=data.unit.scale * (max(inside, 0.0) * float(shares @ errors @ shares)) ** 0.25,
        observed=data.count / math.prod(data.shape),
        dtype=data.dtype,
        candidates=tuple(
            Candidate(
                described[name].description, bool(fit.space), square * held_out[name], weights[name]
            )
            for name, fit in sorted(trials.items(), key=lambda item: held_out[item[0]])
        ),
        _terms=data.in_own_unit(terms),
        _labels=data.labels,
        _bounds=(0.0, 1.0) if data.is_binary else None,
    )


def _hold_out(
    data: Resident, smooth: SmoothFamily, low_rank: LowRankFamily, seed: int
) -> tuple[dict[str, Fit], Tensor, Tensor]:
    """The candidates, the mean products of their held-out residuals, and a penalty for each."""
    fits: dict[str, Fit] = {}
    products, penalties, counts = [], [], []
    for train, test in splits(data, FOLDS, seed):
        fits = smooth.fit(train) | low_rank.fit(train, test)
        groups = [_blend(data, {name: fit}, {name: 1.0}) for name, fit in fits.items()]
        products.append(test.residual_products(groups).cpu().double())
        errors = products[-1].diagonal()
        penalties.append(torch.zeros_like(errors))
        if KRIGING in fits:
            # It can copy the noise of its own cells at no cost on held-out ones, so it is
            # charged the share of the noise that it keeps, squared.
            inside = float(train.residual_products([fits[KRIGING].terms])) / train.count
            position = list(fits).index(KRIGING)
            kept = 1 - (inside * test.count / errors[position].clamp(min=1e-300)).clamp(0, 1).sqrt()
            penalties[-1][position] = kept**2 * errors.min() / 4
        counts.append(test.count)
        best = list(fits.values())[int(errors.argmin())]
        enough = len(counts) * best.parameters >= _ENOUGH_PARAMETERS and data.stored > _FEW_CELLS
        fits = {name: fit._replace(terms=()) for name, fit in fits.items()}
        del train, test, groups, best
        if enough or data.stored >= LARGE:
            break
    if not counts:
        unknown = torch.full((1, 1), math.nan, dtype=torch.float64, device="cpu")
        return {}, unknown, unknown[0]
    return (
        fits,
        torch.stack(products).sum(0) / sum(counts),
        torch.stack(penalties).sum(0) / sum(counts),
    )


def _stack(products: Tensor) -> list[float]:
    """The non-negative weights w that sum to 1 and minimise w^T products w."""
    least = float(products.diagonal().min())
    if len(products) == 1 or least <= 0:
        return [float(n == products.diagonal().argmin()) for n in range(len(products))]
    # Scaling a non-negative least-squares solution to sum to 1 solves the constrained problem.
    energies, vectors = torch.linalg.eigh(products / least)
    root = (vectors * (energies.clamp(min=0) + 1e-9).sqrt()).T
    system = torch.cat([root, torch.ones_like(root[:1])]).numpy()
    weights = nnls(system, [0.0] * len(root) + [1.0], maxiter=100 * len(root))[0]
    weights[weights < 0.005 * weights.sum()] = 0  # not worth a fit
    return (weights / weights.sum()).tolist()


def _blend(data: Resident, fits: dict[str, Fit], weights: dict[str, float]) -> Sequence[Term]:
    terms: list[Term] = []
    for name, fit in fits.items():
        mirror = data.is_symmetric and not fit.space  # the smooth fits are symmetric as they are
        for term in fit.terms if weights.get(name) else ():
            share = term.scaled(weights[name])
            terms += symmetrised(share) if mirror else [share]
    return merged(terms)
