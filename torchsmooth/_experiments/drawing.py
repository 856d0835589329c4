"""Signal and noise as functions of a cell's indices, evaluated a tile at a time."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.cores import for_each
from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.pages import allocate
from torchsmooth._core.runtime import CPU, has_values, plain_arithmetic, widest_float
from torchsmooth._core.scores import invert
from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import Tile, along, shifted, tile_cells, tiles
from torchsmooth._experiments.models import Function
from torchsmooth._experiments.noise import Noise, SlabNoise
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.settings import check_region


class Signal:
    """The shuffled signal, evaluated a tile at a time."""

    def __init__(
        self,
        function: Function,
        shape: tuple[int, ...],
        ties: Ties,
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
            generator = seeded_generator(seed, "design", ties.of(mode)[0])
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
        if has_values(values) and not math.isfinite(values.sum()):
            raise ValueError("model gave NaN or infinity; it must be finite on (0, 1] in each mode")
        values = values if self._scale == 1 else values * self._scale
        return values.expand([x.numel() for x in points])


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
        noise = SlabNoise(self._noise, region, self.shape, self.device) if self._noise else None

        def draw(part: Tile) -> None:
            tile = shifted(part, region)
            if noise is None:
                out[part] = self._signal[tile]
            else:
                noise.observe(out[part], self._signal[tile], part)

        for_each(draw, self._signal.tiles(shape) if all(shape) else (), self.device)
        return out

    def __repr__(self) -> str:
        return f"<simulated array of shape {self.shape}; slice it to get a tensor>"
