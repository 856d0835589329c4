"""Signal and noise as functions of a cell's indices, evaluated a tile at a time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.hashing import cell_uniform, derive_seed, seeded_generator
from torchsmooth._core.pages import allocate
from torchsmooth._core.runtime import CPU, has_values, plain_arithmetic, widest_float
from torchsmooth._core.scores import invert
from torchsmooth._core.tiles import Tile, along, tile_cells, tile_indices, tiles
from torchsmooth._experiments.models import Function
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.settings import check_region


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
        self.shape = shape
        self.dtype = dtype
        self.device = device
        self._function = function
        self._scale = 1.0
        orders = []
        self.coordinates = []
        for mode, size in enumerate(shape):
            generator = seeded_generator(seed, "design", 0 if symmetric else mode)
            order = torch.randperm(size, generator=generator, device=CPU)
            points = torch.arange(1, size + 1, dtype=torch.float64, device=CPU) / size
            if design == "random":
                points = points.uniform_(generator=generator).sort().values
            orders.append(order.to(device))
            self.coordinates.append(points[invert(order)].to(device, dtype))
        self.order = tuple(orders)

    def tiles(self, shape: Sequence[int]) -> list[Tile]:
        return tiles(shape, tile_cells(self.device) // 8)

    def normalize(self) -> None:
        wide = widest_float(self.device)
        squares = float(sum(self[tile].square().sum().to(wide) for tile in self.tiles(self.shape)))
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
        kinds = [0 if self.symmetric else mode for mode in range(len(tile))]
        uniform = cell_uniform(indices, derive_seed(self.seed, "noise"), kinds)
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
            chance = cell_uniform(indices, derive_seed(self.seed, "missing"), kinds)
            y.masked_fill_(chance < self.missing, math.nan)
        return y


class Drawn:
    """An array whose cells are computed when they are sliced out."""

    def __init__(self, signal: Signal, noise: Noise | None) -> None:
        self._signal = signal
        self._noise = noise
        self.shape = signal.shape
        self.dtype = signal.dtype
        self.device = signal.device

    @plain_arithmetic()
    def __getitem__(self, slices: Any) -> Tensor:
        region = check_region(slices, self.shape)
        shape = [rows.stop - rows.start for rows in region]
        needed = math.prod(shape) * self.dtype.itemsize
        check_memory(needed, self.device, f"a slab of shape {shape}", "slice a smaller one")
        out = allocate(shape, self._signal.coordinates[0])
        for part in self._signal.tiles(shape) if all(shape) else ():
            pairs = zip(part, region, strict=True)
            tile = tuple(slice(p.start + rows.start, p.stop + rows.start) for p, rows in pairs)
            values = self._signal[tile]
            out[part] = values if self._noise is None else self._noise.observe(values, tile)
        return out

    def __repr__(self) -> str:
        return f"<simulated array of shape {self.shape}; slice it to get a tensor>"
