"""The low-rank estimator, for indices with several latent coordinates."""

import math
from dataclasses import replace

from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._denoise.holdout.folds import FOLDS
from torchsmooth._estimators.cross_validation import splits
from torchsmooth._estimators.results import unordered_estimate, warn_of_empty_slices
from torchsmooth._families.family import Split
from torchsmooth._families.low_rank.growth import affordable_rank, factorise
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.settings import Device, check_integer
from torchsmooth._inputs.tensors import Data
from torchsmooth._progress import progress
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.boundary import as_source
from torchsmooth._warnings import warn_unless_converged

_MOST_ROUNDS = 10  # of 40 sweeps; collinear components need a few hundred


@plain_arithmetic()
def low_rank(
    y: Data,
    rank: int | None = None,
    *,
    mask: Data = None,
    weights: Data = None,
    seed: int = 0,
    device: Device = None,
) -> Estimate:
    """A CP decomposition, `y[i, j, k] ~ sum_r A[i, r] B[j, r] C[k, r]`, that regularises itself.

    A constant is added where that fits better. The penalty and the rank come from the data, by
    variational Bayes. The model does not sort the indices, so the result's `order` is Borda's and
    each mode is one group.

    Args:
        rank: The most components to use. By default up to 40, and fewer for very long modes.
        seed: Fixes the random start. See `borda` for the other arguments.

    Examples:
        >>> import torchsmooth as ts
        >>> y, signal, _ = ts.simulate(lambda x, y, z: x * y + z, (10, 12, 14), sigma=0.001)
        >>> bool((ts.low_rank(y).to_tensor() - signal).abs().max() < 0.002)
        True
    """
    source = as_source(y, mask, device, weights=weights)
    limit = affordable_rank(source.shape) if rank is None else check_integer(rank, "rank", 1)
    seed = check_integer(seed, "seed", None)
    check_memory(48 * sum(source.shape) * limit**2, source.device, f"rank={limit}", "lower it")
    data = source.resident("low_rank").standardised().cached()
    warn_of_empty_slices(data)
    with progress("low_rank") as bar:
        train, test = next(splits(data, FOLDS, seed), (data, None))
        model = factorise(Split(data, train, test), limit, seed, bar.update)
        for _ in range(_MOST_ROUNDS):
            earlier = model
            model = model.continued(data)
            if converged := model.converged or model.has_stalled(earlier):
                break
    warn_unless_converged(converged, "low_rank", "try a lower rank, or another seed")
    fit = unordered_estimate(
        f"low_rank, rank {model.rank}",
        data,
        [model.term()],
        math.sqrt(model.noise),
        converged,
    )
    return replace(fit, _rank=model.rank)
