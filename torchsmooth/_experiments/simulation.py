"""Draw tensors from the permuted smooth tensor model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.hashing import cell_uniform, derive_seed, seeded_generator
from torchsmooth._core.runtime import CPU, allocate, has_values, plain_arithmetic, widest_float
from torchsmooth._core.scores import invert
from torchsmooth._core.tiles import Tile, along, tile_cells, tile_indices, tiles
from torchsmooth._data.settings import (
    Device,
    check_choice,
    check_device,
    check_integer,
    check_memory,
    check_number,
    check_sizes,
    check_symmetric,
)
from torchsmooth._experiments.models import Function, find_model, on_sorted_coordinates

OPTIONS = ("symmetric", "noise", "sigma", "symmetric_noise", "design", "missing", "normalize")


class Simulation(NamedTuple):
    """The observation, the signal in the same index order, and the true order of each mode."""

    y: Tensor
    signal: Tensor
    order: tuple[Tensor, ...]


@plain_arithmetic()
def simulate(
    model: int | str | Function,
    shape: Sequence[int],
    *,
    symmetric: bool = False,
    noise: str = "gaussian",
    sigma: float = 0.5,
    symmetric_noise: bool = False,
    design: str = "grid",
    missing: float = 0.0,
    normalize: bool = False,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
    device: Device = None,
) -> Simulation:
    """Draw `y = f(x_1, ..., x_m) + noise`, with each mode's coordinates in a random order.

    Args:
        model: 1 to 5 for the paper's models (the symmetric ones if `symmetric`), "5-min",
            "example3", or a function of one coordinate tensor per mode; these broadcast.
        shape: The size of each mode.
        symmetric: All modes share their coordinates and their permutation.
        noise: "gaussian", or "bernoulli" with the signal as the probability of a 1.
        sigma: The standard deviation of Gaussian noise.
        symmetric_noise: All copies of a cell share their noise and are missing together.
        design: "grid" for coordinates i / d, or "random" for uniform ones.
        missing: The probability that a cell of y is NaN.
        normalize: Scale the signal to root mean square 1.
        seed: Fixes the draw, whatever the device and the global generators' state.
        dtype: torch.float32 or torch.float64.
        device: Where to build the tensors; the CPU by default.

    Example:
        >>> import torchsmooth as ts
        >>> y, signal, order = ts.simulate(lambda x, y: x * y, (4, 5), sigma=0.1)
        >>> signal[order[0]][:, order[1]][-1]
        tensor([0.2000, 0.4000, 0.6000, 0.8000, 1.0000])
    """
    sizes = check_sizes(shape)
    check_simulation(sizes, symmetric, noise, sigma, symmetric_noise, design, missing, normalize)
    check_choice(dtype, "dtype", (torch.float32, torch.float64))
    target = check_device(device) or CPU
    needed = 2 * math.prod(sizes) * dtype.itemsize
    check_memory(needed, target, f"a simulation of shape {sizes}", "use a smaller shape")

    seed = check_integer(seed, "seed", None)
    function = find_model(model, len(sizes), symmetric)
    if symmetric_noise and not callable(model):
        function = on_sorted_coordinates(function)
    truth = Signal(function, sizes, symmetric, design, seed, dtype, target)
    if normalize:
        truth.normalize()
    draw = Noise(noise, sigma, missing, symmetric_noise, seed)
    y, signal = (allocate(sizes, truth.coordinates[0]) for _ in range(2))
    for tile in truth.tiles():
        signal[tile] = truth[tile]
        y[tile] = draw.observe(signal[tile], tile)
    return Simulation(y, signal, truth.order)


def check_simulation(
    shape: Sequence[int],
    symmetric: bool,
    noise: str,
    sigma: float,
    symmetric_noise: bool,
    design: str,
    missing: float,
    normalize: bool,
) -> None:
    check_symmetric(symmetric, shape)
    check_choice(noise, "noise", ("gaussian", "bernoulli"))
    check_choice(design, "design", ("grid", "random"))
    check_number(sigma, "sigma", zero=True)
    for name, flag in (("symmetric_noise", symmetric_noise), ("normalize", normalize)):
        check_choice(flag, name, (False, True))
    if symmetric_noise and not symmetric:
        raise ValueError("symmetric_noise=True needs a symmetric signal; pass symmetric=True too")
    if check_number(missing, "missing", zero=True) >= 1:
        raise ValueError(f"missing is a share of the cells and must be below 1, not {missing}")


class Signal:
    """The shuffled signal, evaluated a tile at a time."""

    def __init__(
        self,
        function: Function,
        shape: tuple[int, ...],
        symmetric: bool,
        design: str,
        seed: int,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.shape, self.dtype, self.device = shape, dtype, device
        self._function, self._scale = function, 1.0
        orders, self.coordinates = [], []
        for mode, size in enumerate(shape):
            generator = seeded_generator(seed, "design", 0 if symmetric else mode)
            order = torch.randperm(size, generator=generator, device=CPU)
            points = torch.arange(1, size + 1, dtype=torch.float64, device=CPU) / size
            if design == "random":
                points = points.uniform_(generator=generator).sort().values
            orders.append(order.to(device))
            self.coordinates.append(points[invert(order)].to(device, dtype))
        self.order = tuple(orders)

    def tiles(self) -> list[Tile]:
        return tiles(self.shape, tile_cells(self.shape, self.device) // 4)

    def normalize(self) -> None:
        wide = widest_float(self.device)
        squares = float(sum(self[tile].square().sum().to(wide) for tile in self.tiles()))
        if squares == 0:
            raise ValueError("normalize=True cannot scale a model that is zero everywhere")
        self._scale *= math.sqrt(math.prod(self.shape) / squares)

    def __getitem__(self, tile: Tile) -> Tensor:
        points = [along(x[tile[a]], a, len(tile)) for a, x in enumerate(self.coordinates)]
        values = torch.as_tensor(self._function(*points), dtype=self.dtype, device=self.device)
        if has_values(values) and not values.sum().isfinite():
            raise ValueError("model gave NaN or infinity; it must be finite on (0, 1] in each mode")
        return (values * self._scale).expand([x.numel() for x in points])


class Noise(NamedTuple):
    kind: str
    sigma: float
    missing: float
    symmetric: bool
    seed: int

    def observe(self, signal: Tensor, tile: Tile) -> Tensor:
        indices = tile_indices(tile, signal.device)
        uniform = cell_uniform(indices, derive_seed(self.seed, "noise"), self.symmetric)
        if self.kind == "gaussian":
            y = signal.add(uniform.mul_(2).sub_(1).erfinv_(), alpha=self.sigma * math.sqrt(2))
        else:
            if has_values(signal) and (signal.min() < 0 or signal.max() > 1):
                raise ValueError(
                    "noise='bernoulli' needs a signal within [0, 1]; "
                    "rescale the model, and leave normalize=False"
                )
            y = (uniform < signal).to(signal.dtype)
        if self.missing:
            chance = cell_uniform(indices, derive_seed(self.seed, "missing"), self.symmetric)
            y.masked_fill_(chance < self.missing, math.nan)
        return y
