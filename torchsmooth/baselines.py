"""The estimators that Lee and Wang compare with Borda count, and others. All take missing cells."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchsmooth._baselines.clustering import cluster
from torchsmooth._baselines.isotonic import isotonic_fit
from torchsmooth._baselines.nearest_rows import NearestRows
from torchsmooth._core.contraction import mode_product, unfold
from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.runtime import CPU, plain_arithmetic
from torchsmooth._core.spectrum import spectrum
from torchsmooth._core.terms import Term, Tucker, identity_factor, table_term
from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import along
from torchsmooth._estimators import results
from torchsmooth._inputs import settings
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.tensors import Data
from torchsmooth._inputs.ties import Symmetric
from torchsmooth._likelihoods.bernoulli import Bernoulli
from torchsmooth._paper import regression
from torchsmooth._paper.borda import borda_orders
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.boundary import as_source
from torchsmooth._sources.given import Given
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.tied import tied_source
from torchsmooth._warnings import warn_unless_converged

__all__ = ["block_model", "cluster_poly", "isotonic", "nearest_neighbours", "spectral"]

_MOST_ROWS = 1000
_IMPUTATIONS = 50  # a cap; the iteration ends once the imputed cells converge


@plain_arithmetic()
def spectral(
    y: Data,
    mode: int | str = 0,
    threshold: float | None = None,
    *,
    mask: Data = None,
    device: settings.Device = None,
) -> Estimate:
    """Unfold along a mode and keep the singular values above a threshold (Chatterjee, 2015).

    Missing cells are imputed from the estimate, repeatedly, until they converge.

    Args:
        mode: The mode whose indices become the rows.
        threshold: The threshold, in the data's unit. The default is the optimal one of Gavish and
            Donoho (2014), with the noise level estimated from the median singular value.

    Examples:
        >>> import torchsmooth as ts
        >>> ts.baselines.spectral([[3, 0], [0, 1]], threshold=2).to_tensor().round().abs()
        tensor([[3., 0.],
                [0., 0.]])
    """
    source = as_source(y, mask, device)
    axis = settings.check_mode(mode, "mode", source.labels.names)
    if threshold is not None:
        threshold = settings.check_number(threshold, "threshold", zero=True)
    data = source.grid("spectral")
    results.warn_of_empty_slices(data)
    level = data.natural_level
    share = data.count / math.prod(data.shape)
    x = data.values - level
    cut = None if threshold is None else threshold / data.unit.scale
    for _ in range(1 if data.complete else _IMPUTATIONS):
        energies, vectors = spectrum(unfold(x, axis))
        if cut is None:
            aspect = len(energies) ** 2 / x.numel()
            factor = 0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43
            cut = factor * float(energies.sqrt().quantile(0.5))
        basis = vectors[:, energies > max(cut**2, 1e-14 * float(energies[0]))]
        # With nothing above the threshold, one zero column stands for the empty sum.
        basis = basis if basis.shape[1] else torch.zeros_like(vectors[:, :1])
        core = mode_product(x, axis, basis)
        filled = mode_product(core, axis, basis.T).add_(level)
        filled = filled.lerp_(data.values, data.cell_weights).sub_(level)
        change = float((filled - x).square_().mean())
        x = filled
        if change < 1e-7 * share:
            break

    factors = [
        basis if a == axis else identity_factor(size, x) for a, size in enumerate(data.shape)
    ]
    terms: list[Term] = [Tucker(core, tuple(factors)), data.constant(level)]
    noise = math.sqrt(float(data.residual_products([terms])) / max(1, data.count - core.numel()))
    return results.unordered_estimate("spectral", data, terms, noise)


@plain_arithmetic()
def block_model(
    y: Data,
    blocks: Any,
    method: str = "hsc",
    *,
    mask: Data = None,
    symmetric: Symmetric = False,
    seed: int = 0,
    device: settings.Device = None,
) -> Estimate:
    """Cluster each mode's indices, and estimate each block by its mean.

    Args:
        blocks: The most clusters to use: one count for all modes, or one per mode.
        method: "hsc" is high-order spectral clustering with Lloyd's refinement (Han, Luo, Wang and
            Zhang, 2022), which the paper calls LSE. "kmeans" clusters the raw slices. "bal" is for
            0/1 data, and goes on to reassign the indices by Bernoulli likelihood (Balasubramanian,
            2021).
        seed: Fixes the starts of k-means. See `borda` for the other arguments.

    Examples:
        >>> import torchsmooth as ts
        >>> ts.baselines.block_model([[9, 9], [0, 1], [8, 9]], (2, 1)).groups[0]
        tensor([1, 0, 1])
    """
    settings.check_choice(method, "method", ("hsc", "kmeans", "bal"))
    source, ties = tied_source(y, mask, device, symmetric=symmetric)
    if method == "bal" and not _is_binary(source.resident("block_model")):
        raise ValueError("method='bal' is for data of 0 and 1 only; use 'hsc'")
    return _fit(f"block_model, {method}", source, blocks, 0, method, ties, seed)


@plain_arithmetic()
def cluster_poly(
    y: Data,
    blocks: Any,
    degree: int,
    *,
    mask: Data = None,
    symmetric: Symmetric = False,
    seed: int = 0,
    device: settings.Device = None,
) -> Estimate:
    """Cluster as `block_model` does, order each cluster at random, and fit polynomials.

    The paper's appendix A.1 uses it to show that polynomials gain nothing without sorting.

    Examples:
        >>> import torchsmooth as ts
        >>> ts.baselines.cluster_poly(ts.simulate(1, (20, 20, 20)).y, 2, degree=1).blocks
        (2, 2, 2)
    """
    source, ties = tied_source(y, mask, device, symmetric=symmetric)
    degree = settings.check_integer(degree, "degree")
    return _fit("cluster_poly", source, blocks, degree, "hsc", ties, seed)


@plain_arithmetic()
def isotonic(
    y: Data, *, mask: Data = None, symmetric: Symmetric = False, device: settings.Device = None
) -> Estimate:
    """Sort each mode by its Borda scores, then fit a tensor that increases along every mode.

    This is Pananjady and Samworth's (2022) Borda count estimator for isotonic tensors. Ours takes
    missing cells, does not clip to a known range, and leaves out the pairwise comparisons and the
    pooling of near ties by which their Mirsky partition estimator adapts to blocks.

    Examples:
        >>> import torchsmooth as ts
        >>> ts.baselines.isotonic([[1, 3], [5, 4]]).to_numpy().round(2).tolist()
        [[1.0, 3.0], [4.5, 4.5]]
    """
    source, ties = tied_source(y, mask, device, symmetric=symmetric)
    data = source.grid("isotonic")
    orders = borda_orders(source.totals, ties, (), source.dtype)
    results.warn_of_empty_slices(data)
    cells = [along(order, mode, len(orders)) for mode, order in enumerate(orders)]
    fit, converged = isotonic_fit(data.values[*cells], data.cell_weights[*cells])
    warn_unless_converged(converged, "isotonic", "its estimate is only nearly monotone")
    estimate = _of_cells("isotonic", data, torch.empty_like(fit).index_put_(tuple(cells), fit))
    return dataclasses.replace(estimate, order=tuple(orders), converged=converged)


@plain_arithmetic()
def nearest_neighbours(
    y: Data,
    neighbours: int | None = None,
    mode: int | str | None = None,
    *,
    mask: Data = None,
    device: settings.Device = None,
) -> Estimate:
    """Estimate each row from its nearest rows, shifted to its level (Li, Shah, Song and Yu, 2019).

    Two rows are near if their difference has a small variance. A tensor of more than two modes is
    unfolded. Unlike in the paper, the rows come from a single mode, any two common columns are
    enough to make a neighbour, and an observed cell counts as its own nearest neighbour.

    Args:
        neighbours: How many rows to average. By default this and `mode` are chosen by leave-one-out
            error.
        mode: The mode whose indices become the rows.

    Examples:
        >>> import torchsmooth as ts
        >>> y = [[1, 2, 3], [11, 12, float("nan")]]
        >>> ts.baselines.nearest_neighbours(y, 1, mode=0).to_numpy()[1].round()
        array([11., 12., 13.])
    """
    source = as_source(y, mask, device)
    count = None if neighbours is None else settings.check_integer(neighbours, "neighbours", 1)
    # Every pair of rows is compared, so by default a long mode is left to the columns.
    modes = [a for a, n in enumerate(source.shape) if n <= max(_MOST_ROWS, min(source.shape))]
    modes = modes if mode is None else [settings.check_mode(mode, "mode", source.labels.names)]
    needed = 64 * max(source.shape[a] for a in modes) ** 2
    check_memory(needed, source.device, "comparing all rows", "choose a shorter mode")
    data = source.grid("nearest_neighbours")
    trials = []
    results.warn_of_empty_slices(data)
    for axis in modes:
        rows = NearestRows(unfold(data.values, axis), unfold(data.cell_weights, axis).sign())
        counts = [count] if count else [2**n for n in range(data.shape[axis].bit_length() + 1)]
        # Rounding keeps numerical noise from choosing among equally good settings.
        errors = (round(error, 5) for error in rows.errors(counts))
        trials += [(error, axis, k, rows) for error, k in zip(errors, counts, strict=True)]
    _, axis, count, rows = min(trials, key=lambda trial: trial[0])
    fit = rows.estimates(count).view(data.values.movedim(axis, 0).shape).movedim(0, axis)
    return _of_cells(f"nearest_neighbours, {count} along {data.labels.names[axis]}", data, fit)


def _of_cells(method: str, data: Grid, fit: Tensor) -> Estimate:
    """Wrap a table of fitted cells in an estimate.

    The number of parameters is unknown, so the noise is the uncorrected root mean square residual.
    """
    noise = float(((fit - data.values).square_().mul_(data.cell_weights).sum() / data.count).sqrt())
    return results.unordered_estimate(method, data, [table_term(fit, None, data.shape)], noise)


def _fit(
    name: str, source: Given, blocks: Any, degree: int, method: str, ties: Ties, seed: int
) -> Estimate:
    if settings.is_sequence(blocks) and any(map(settings.is_sequence, blocks)):
        raise ValueError("clustering finds the block sizes itself; give blocks as counts")
    balanced = settings.block_sizes(blocks, source.shape)
    counts = [len(sizes) for sizes in balanced]
    seed = settings.check_integer(seed, "seed", None)
    if ties.shared(counts) != counts:
        raise ValueError("tied modes have the same clusters; give one block count for them")
    regression.check_solve(source, balanced, degree)
    data = source.grid(name)
    orders = []
    sizes = []
    for mode, groups in enumerate(cluster(data, counts, method, ties, seed)):
        generator = seeded_generator(seed, "within clusters", ties.of(mode)[0])
        shuffle = torch.randperm(len(groups), generator=generator, device=CPU).to(data.device)
        orders.append(shuffle[groups[shuffle].argsort(stable=True)])
        sizes.append(tuple(groups.bincount().tolist()))
    fit = regression.regress(data, regression.block_space(data, tuple(sizes), degree), orders)
    return results.smooth_estimate(name, data, orders, fit, tuned=True)


def _is_binary(data: Resident) -> bool:
    return Bernoulli().contradiction(data) is None
