"""The rivals of Borda count in Lee and Wang's experiments. All take missing cells."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.basis import BlockFactor, Factor
from torchsmooth._core.contraction import mode_product, unfold
from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.runtime import CPU, plain_arithmetic
from torchsmooth._core.spectrum import spectrum
from torchsmooth._core.terms import Term, Tucker
from torchsmooth._estimate import Estimate
from torchsmooth._estimators import results
from torchsmooth._inputs import settings
from torchsmooth._inputs.tensors import Data
from torchsmooth._likelihoods.bernoulli import Bernoulli
from torchsmooth._models.blocks import regression
from torchsmooth._models.blocks.clustering import cluster
from torchsmooth._sources.boundary import as_source
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.source import Source

__all__ = ["block_model", "cluster_poly", "spectral"]

_IMPUTATIONS = 50  # a cap; the rounds end once the filled cells stand still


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

    Missing cells are filled from the estimate until it settles.

    Args:
        mode: The mode whose indices become the rows.
        threshold: In the data's unit. By default Gavish and Donoho's (2014) optimal one, with
            the noise read off the median singular value.

    Example:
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
    level, share = data.natural_level, data.count / math.prod(data.shape)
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
        filled = data.completed_(mode_product(core, axis, basis.T).add_(level)).sub_(level)
        change, x = float((filled - x).square_().mean()), filled
        if change < 1e-7 * share:
            break

    factors = [basis if a == axis else _identity(x, size) for a, size in enumerate(data.shape)]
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
    symmetric: bool = False,
    seed: int = 0,
    device: settings.Device = None,
) -> Estimate:
    """Cluster each mode's indices, and estimate each block by its mean.

    Args:
        blocks: The most clusters to use: one count for all modes, or one per mode.
        method: "hsc" is high-order spectral clustering with Lloyd's refinement (Han, Luo, Wang
            and Zhang, 2022), which the paper calls LSE. "kmeans" clusters the raw slices. "bal",
            for 0/1 data, then moves indices by Bernoulli likelihood (Balasubramanian, 2021).
        seed: Fixes the starts of k-means. See `borda` for the other arguments.

    Example:
        >>> import torchsmooth as ts
        >>> ts.baselines.block_model([[9, 9], [0, 1], [8, 9]], (2, 1)).groups[0]
        tensor([1, 0, 1])
    """
    settings.check_choice(method, "method", ("hsc", "kmeans", "bal"))
    source = as_source(y, mask, device)
    if method == "bal" and not _is_binary(source.resident("block_model")):
        raise ValueError("method='bal' is for data of 0 and 1 only; use 'hsc'")
    return _fit(f"block_model, {method}", source, blocks, 0, method, symmetric, seed)


@plain_arithmetic()
def cluster_poly(
    y: Data,
    blocks: Any,
    degree: int,
    *,
    mask: Data = None,
    symmetric: bool = False,
    seed: int = 0,
    device: settings.Device = None,
) -> Estimate:
    """Cluster as `block_model` does, order each cluster at random, and fit polynomials.

    The paper's appendix A.1 uses it to show that polynomials gain nothing without sorting.

    Example:
        >>> import torchsmooth as ts
        >>> ts.baselines.cluster_poly(ts.simulate(1, (20, 20, 20)).y, 2, degree=1).blocks
        (2, 2, 2)
    """
    source, degree = as_source(y, mask, device), settings.check_integer(degree, "degree")
    return _fit("cluster_poly", source, blocks, degree, "hsc", symmetric, seed)


def _fit(
    name: str, source: Source, blocks: Any, degree: int, method: str, symmetric: bool, seed: int
) -> Estimate:
    if settings.is_sequence(blocks) and any(map(settings.is_sequence, blocks)):
        raise ValueError("clustering finds the block sizes itself; give blocks as counts")
    balanced = settings.block_sizes(blocks, source.shape)
    counts, seed = [len(sizes) for sizes in balanced], settings.check_integer(seed, "seed", None)
    if settings.check_symmetric(symmetric, source.shape, source.labels) and len(set(counts)) > 1:
        raise ValueError("symmetric=True gives all modes the same clusters; give one block count")
    regression.check_solve(source, balanced, degree)
    data = source.grid(name)
    orders, sizes = [], []
    for mode, groups in enumerate(cluster(data, counts, method, symmetric, seed)):
        generator = seeded_generator(seed, "within clusters", 0 if symmetric else mode)
        shuffle = torch.randperm(len(groups), generator=generator, device=CPU).to(data.device)
        orders.append(shuffle[groups[shuffle].argsort(stable=True)])
        sizes.append(tuple(groups.bincount().tolist()))
    fit = regression.regress(data, regression.block_space(data, tuple(sizes), degree), orders)
    return results.smooth_estimate(name, data, orders, fit, tuned=True)


def _is_binary(data: Resident) -> bool:
    return not (Bernoulli().contradicted(data.own_values()) & (data.cell_weights > 0)).any()


def _identity(like: Tensor, size: int) -> Factor:
    return BlockFactor(torch.arange(size, device=like.device), like.new_ones(size, 1), size)
