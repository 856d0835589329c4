"""The mix of candidates that predicts held-out cells best (Breiman, 1996).

    minimise  a^T R a  over weights a >= 0 that sum to 1

R holds the sums of products of the candidates' residuals. It is kept by groups of held-out boxes,
so that resampling the groups shows how sure the weights are. All of this is small, and on the host.
"""

import numpy as np
import torch
from scipy.optimize import nnls

from torchsmooth._core.runtime import CPU, widest_float, work_factor
from torchsmooth._denoise.holdout.held_out import HeldOut
from torchsmooth._inputs.modes import Array

GROUPS = 16  # enough for a standard error to a fifth
_RESAMPLINGS = 24
# A slope needs this many standard errors. The best of a dozen useless candidates comes close to it
# by chance.
_SIGNIFICANT = 3.5
_NEGLIGIBLE = 0.005  # a weight that is not worth a fit
_WILDEST = 4.0  # times the median group's error; even noise hardly ever comes near it
_CHUNK = 1 << 14  # cells whose products are held at once


def residual_products(held_out: HeldOut) -> Array:
    """The (groups, candidates, candidates) weighted sums of the residuals' products.

    A group in which the first candidate errs far more than usual is scaled down. Otherwise one wild
    cell would choose the weights, and make a candidate that wins in all other groups look unsure.
    """
    wide = widest_float(held_out.values.device)
    count = len(held_out.predictions)
    total = held_out.values.new_zeros(GROUPS, count * count, dtype=wide)
    columns = held_out.predictions, held_out.values, held_out.weights, held_out.groups(GROUPS)
    for predictions, values, weights, groups in zip(
        *(x.split(_CHUNK * work_factor(x.device), -1) for x in columns), strict=True
    ):
        residuals = (predictions - values).to(wide)
        members = (groups == torch.arange(GROUPS, device=groups.device)[:, None]) * weights
        total.addmm_(members.to(wide), (residuals[:, None] * residuals).flatten(0, 1).T)
    products = total.to(CPU, torch.float64).view(GROUPS, count, count)
    errors = products[:, 0, 0]
    most = _WILDEST * errors.where(errors > 0, torch.nan).nanmedian()
    return (products * (most / errors).nan_to_num(1.0).clamp(max=1)[:, None, None]).numpy()


def stack(products: Array) -> Array:
    """The non-negative weights w that sum to 1 and minimise w^T products w."""
    errors = products.diagonal()
    if errors.min() <= 0:
        return np.eye(len(errors))[errors.argmin()]
    # Scaling a non-negative least-squares solution to sum to 1 solves the constrained problem.
    sizes = np.sqrt(errors)
    energies, vectors = np.linalg.eigh(products / sizes / sizes[:, None])
    root = (vectors * np.sqrt(energies.clip(0) + 1e-12)).T
    system = np.vstack([root, sizes.min() / sizes])
    weights = nnls(system, [0.0] * len(root) + [1.0], maxiter=100 * len(root))[0] / sizes
    return np.asarray(weights / weights.sum())


def expected_weights(products: Array) -> Array:
    """The mean of the best weights over a Bayesian bootstrap of the groups (Rubin, 1981)."""
    draws = np.random.default_rng(0).exponential(size=(_RESAMPLINGS, GROUPS))
    draws /= draws.mean(0)
    return np.asarray(np.mean([stack(each) for each in np.tensordot(draws, products, 1)], 0))


def shrunk_stack(
    products: Array, anchor: Array, is_mixed: Array, longest_step: float
) -> tuple[Array, Array]:
    """The weights for all cells, and for each group those that were found without it.

    They move from the `anchor` towards the best mix of the `is_mixed` candidates. The length of the
    step is the slope of the anchor's held-out residuals on that move, and is shrunk to 0 as the
    gain becomes insignificant.
    """

    def move(products: Array) -> Array:
        if not is_mixed.any():
            return np.zeros_like(anchor)
        weights = np.zeros_like(anchor)
        weights[is_mixed] = stack(products[np.ix_(is_mixed, is_mixed)])
        return np.asarray(weights - anchor)

    whole = products.sum(0)
    moves = np.array([move(whole - own) for own in products])
    agreements = -np.einsum("gi,gij,j->g", moves, products, anchor)
    sizes = np.einsum("gi,gij,gj->g", moves, products, moves)
    step = 0.0
    if agreements.sum() > 0 < sizes.sum():  # Equal candidates agree only by rounding.
        slope = agreements.sum() / sizes.sum()
        error = np.linalg.norm(agreements - slope * sizes) / sizes.sum()
        step = min(longest_step, slope + error) * max(0.0, 1 - (_SIGNIFICANT * error / slope) ** 6)
    weights = anchor + step * move(whole)
    weights[weights < _NEGLIGIBLE] = 0
    return weights / weights.sum(), anchor + step * moves
