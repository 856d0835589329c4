"""Test data that the paper's model does not explain: every index has several hidden coordinates."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.hashing import normal_source
from torchsmooth._core.terms import CP
from torchsmooth._core.tiles import tile_cells, tiles

_WAVES = 400  # enough for a spectrum that decays as a real tensor's does, with no exact rank
_FREQUENCY = 0.6  # per deviation of a coordinate


def random_field(
    shape: Sequence[int],
    coordinates: int = 3,
    sigma: float = 0.3,
    missing: float = 0.3,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """Return (y, signal) on the CPU.

    The signal is a Gaussian process of variance 1, drawn by random Fourier features.
    """
    draw = normal_source(torch.empty(0, dtype=torch.float32, device="cpu"), seed, "field")
    angles = [draw((size, coordinates)) @ draw((coordinates, _WAVES)) for size in shape]
    waves = [(1j * _FREQUENCY * each).exp() for each in angles]
    waves[0] *= torch.complex(draw((_WAVES,)), draw((_WAVES,))) / math.sqrt(_WAVES)
    signal = torch.empty(tuple(shape), dtype=torch.float32, device="cpu")
    for tile in tiles(shape, tile_cells(signal.device)):
        signal[tile] = CP(tuple(waves)).restricted(tile).to_tensor().real
    y = draw(shape).mul_(sigma).add_(signal)
    is_missing = draw(shape).div_(math.sqrt(2)).erf_() < 2 * missing - 1
    return y.masked_fill_(is_missing, math.nan), signal
