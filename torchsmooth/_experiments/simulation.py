"""Draw tensors from the permuted smooth tensor model."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.hashing import derive_seed
from torchsmooth._core.runtime import CPU, plain_arithmetic
from torchsmooth._experiments.drawing import Drawn, Signal
from torchsmooth._experiments.models import (
    PLANTED_CLIQUE,
    Function,
    find_model,
    in_turn,
    on_sorted_coordinates,
    planted_clique,
)
from torchsmooth._experiments.noise import Noise
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.settings import (
    Device,
    check_choice,
    check_device,
    check_integer,
    check_number,
    check_sizes,
)
from torchsmooth._inputs.ties import Symmetric, check_symmetric

OPTIONS = (
    "symmetric",
    "noise",
    "sigma",
    "symmetric_noise",
    "design",
    "missing",
    "normalize",
    "clique",
)


class Simulation(NamedTuple):
    """The observation, the signal with the same indexing, and the true ordering of each mode."""

    y: Any  # a tensor; from `simulate_slabs`, an array that gives tensors when sliced
    signal: Any
    order: tuple[Tensor, ...]


@plain_arithmetic()
def simulate(
    model: int | str | Function,
    shape: Sequence[int],
    *,
    symmetric: Symmetric = False,
    noise: str = "gaussian",
    sigma: float = 0.5,
    symmetric_noise: bool = False,
    design: str = "grid",
    missing: float = 0.0,
    normalize: bool = False,
    clique: int | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
    device: Device = None,
    replicates: int | None = None,
) -> Simulation:
    """Draw `y = f(x_1, ..., x_m) + noise`, with each mode's coordinates randomly permuted.

    Args:
        model: 1 to 5 for the paper's models (the symmetric ones if `symmetric`), "5-min",
            "example3", "planted_clique", or a function of one broadcasting coordinate per mode.
        shape: The size of each mode.
        symmetric: The modes that share their coordinates and their permutation, like (0, 1). True
            means all.
        noise: "gaussian", or "bernoulli" with the signal as the probability of a 1.
        sigma: The standard deviation of Gaussian noise.
        symmetric_noise: Whether cells that differ by a permutation of their tied indices share
            their noise, and are missing together.
        design: "grid" for coordinates i / d, or "random" for uniform ones.
        missing: The probability that a cell of y is NaN.
        normalize: Scale the signal to root mean square 1.
        clique: The size of the clique in "planted_clique"; by default the square root of the number
            of vertices. The clique's cells have the mean 1 and all others 1/2, its vertices are the
            last of `order`, and the noise is always symmetric.
        seed: Fixes the draw, whatever the device and the state of the global generators.
        dtype: torch.float32 or torch.float64.
        device: Where to build the tensors; the CPU by default.
        replicates: Draw this many tensors, each with its own orderings and noise, along a new
            leading axis of `y`, `signal` and each entry of `order`. The first equals the draw
            without this argument, and asking for more leaves the earlier ones unchanged.

    Examples:
        >>> import torchsmooth as ts
        >>> y, signal, order = ts.simulate(lambda x, y: x * y, (4, 5), sigma=0.1)
        >>> signal[order[0]][:, order[1]][-1]
        tensor([0.2000, 0.4000, 0.6000, 0.8000, 1.0000])
    """
    sizes = check_sizes(shape)
    check_choice(dtype, "dtype", (torch.float32, torch.float64))
    seed = check_integer(seed, "seed", None)
    batch = () if replicates is None else (check_integer(replicates, "replicates", 1),)
    what = f"a simulation of shape {batch + sizes}"
    needed = 2 * math.prod(batch + sizes)
    remedy = "draw fewer replicates at a time" if batch else "use simulate_slabs"
    check_memory(needed * dtype.itemsize, check_device(device) or CPU, what, remedy)
    draw = functools.partial(
        simulate_slabs,
        model,
        sizes,
        symmetric=symmetric,
        noise=noise,
        sigma=sigma,
        symmetric_noise=symmetric_noise,
        design=design,
        missing=missing,
        normalize=normalize,
        clique=clique,
        dtype=dtype,
        device=device,
    )
    first = draw(seed=seed)
    if not batch:
        return Simulation(first.y[:], first.signal[:], first.order)
    # With seed + 1, seed + 2 and so on, two studies' replicates would overlap.
    draws = [first, *(draw(seed=derive_seed(seed, "replicate", n)) for n in range(1, batch[0]))]
    y, signal = (torch.empty(batch + sizes, dtype=dtype, device=first.y.device) for _ in range(2))
    for number, each in enumerate(draws):
        y[number] = each.y[:]
        signal[number] = each.signal[:]
    orders = zip(*(each.order for each in draws), strict=True)
    return Simulation(y, signal, tuple(map(torch.stack, orders)))


@plain_arithmetic()
def simulate_slabs(
    model: int | str | Function,
    shape: Sequence[int],
    *,
    symmetric: Symmetric = False,
    noise: str = "gaussian",
    sigma: float = 0.5,
    symmetric_noise: bool = False,
    design: str = "grid",
    missing: float = 0.0,
    normalize: bool = False,
    clique: int | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
    device: Device = None,
) -> Simulation:
    """Like `simulate`, but for tensors that do not fit in memory.

    `y` and `signal` are lazy arrays, which compute a slab when it is sliced out.

    A cell's value depends only on the seed and its indices, however the tensor is divided among
    slabs or processes.

    Examples:
        >>> import torchsmooth as ts
        >>> y, signal, _ = ts.simulate_slabs(1, (100, 100, 100))
        >>> ts.borda(y, blocks=1, degree=2, memory="8MB").error(signal) < 1e-4
        True
    """
    sizes = check_sizes(shape)
    check_simulation(
        model, sizes, symmetric, noise, sigma, symmetric_noise, design, missing, normalize, clique
    )
    check_choice(dtype, "dtype", (torch.float32, torch.float64))
    seed = check_integer(seed, "seed", None)
    ties = check_symmetric(symmetric, sizes)
    is_own = callable(model)
    if model == PLANTED_CLIQUE:
        model = planted_clique(sizes[0], clique)
        symmetric_noise = True
        design = "grid"
    function = find_model(model, len(sizes), bool(ties))
    if symmetric_noise and not callable(model):
        function = on_sorted_coordinates(function, ties)
    if is_own:
        function = functools.partial(in_turn, function)
    truth = Signal(function, sizes, ties, design, seed, dtype, check_device(device) or CPU)
    if normalize:
        truth.normalize()
    draw = Noise(noise, sigma, missing, symmetric_noise, seed, ties)
    return Simulation(Drawn(truth, draw), Drawn(truth, None), truth.order)


def check_simulation(
    model: object,
    shape: Sequence[int],
    symmetric: Symmetric,
    noise: str,
    sigma: float,
    symmetric_noise: bool,
    design: str,
    missing: float,
    normalize: bool,
    clique: int | None = None,
) -> None:
    ties = check_symmetric(symmetric, shape)
    if model == PLANTED_CLIQUE and not ties.is_whole(len(shape)):
        raise ValueError("a planted clique is in a hypergraph; pass symmetric=True")
    if clique is not None and model != PLANTED_CLIQUE:
        raise ValueError("clique is for the model 'planted_clique'; leave it out")
    if clique is not None and check_integer(clique, "clique") > shape[0]:
        raise ValueError(f"clique is {clique}, and there are {shape[0]} vertices; lower it")
    check_choice(noise, "noise", ("gaussian", "bernoulli"))
    check_choice(design, "design", ("grid", "random"))
    check_number(sigma, "sigma", zero=True)
    for name, flag in (("symmetric_noise", symmetric_noise), ("normalize", normalize)):
        check_choice(flag, name, (False, True))
    if symmetric_noise and not ties:
        raise ValueError("symmetric_noise=True needs a symmetric signal; pass symmetric=True too")
    if check_number(missing, "missing", zero=True) >= 1:
        raise ValueError(f"missing is a share of the cells and must be below 1, not {missing}")
