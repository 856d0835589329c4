"""The noise and the gaps of a simulation, as functions of a cell's indices.

In PyTorch the hash and the inverse normal take some twenty passes over a tile. A large simulation
on a CPU uses the two loops of `noise.c` instead, if the machine has a C compiler. That takes a
fifth of a second, where `torch.compile` takes twenty.
"""

import ctypes
import functools
import math
import os
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.cores import can_share
from torchsmooth._core.hashing import derive_seed, index_keys, uniform_of_keys
from torchsmooth._core.runtime import has_values
from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import Tile, on_tile, tile_indices

# One pass over this many cells repays the compiler. The whole shape decides and not the slab, so
# that a cell has the same value however it is reached.
_COMPILED_CELLS = 1 << 25
_FLAGS = "-O3 -march=native -ffp-contract=off -fno-math-errno -fno-trapping-math -shared -fPIC"
_COMPILER_SECONDS = 30


class Noise(NamedTuple):
    kind: str
    sigma: float
    missing: float
    symmetric: bool  # whether a cell shares its noise with its images
    seed: int
    ties: Ties | None = None  # If it was pickled without them, all modes are tied.


class SlabNoise:
    """The noise in one slab of a tensor of this shape."""

    def __init__(
        self, noise: Noise, slab: Tile, shape: Sequence[int], device: torch.device
    ) -> None:
        self._noise = noise
        is_large = math.prod(shape) >= _COMPILED_CELLS
        self._loops = _compiled() if is_large and can_share(device) else None
        ties = noise.ties or Ties.of_all(len(shape))
        kinds = (ties if noise.symmetric else Ties()).owners(len(shape))
        keys = functools.partial(index_keys, tile_indices(slab, device), kinds=kinds)
        self._noise_keys = keys(derive_seed(noise.seed, "noise"))
        self._gap_keys = keys(derive_seed(noise.seed, "missing")) if noise.missing else []

    def observe(self, out: Tensor, signal: Tensor, part: Tile) -> None:
        """Write into `out` the observation of the signal in a part of the slab."""
        noise = self._noise
        loops = self._loops
        uniform = _uniform(self._noise_keys, part, loops)
        if noise.kind == "gaussian":
            alpha = noise.sigma * math.sqrt(2)
            torch.add(signal, _inverse_error(uniform, loops), alpha=alpha, out=out)
        elif has_values(signal) and (signal.min() < 0 or signal.max() > 1):
            raise ValueError(
                "noise='bernoulli' needs a signal within [0, 1]; "
                "rescale the model, and leave normalize=False"
            )
        else:
            torch.lt(uniform, signal, out=out)
        if noise.missing:
            out.masked_fill_(_uniform(self._gap_keys, part, loops) < noise.missing, math.nan)


def _uniform(keys: Sequence[Tensor], tile: Tile, loops: ctypes.CDLL | None) -> Tensor:
    own = on_tile(keys, tile)
    if loops is None:
        return uniform_of_keys(own)
    rows = functools.reduce(torch.add, own[:-1])
    columns = own[-1]
    out = rows.new_empty([each.numel() for each in own], dtype=torch.float32)
    loops.uniform(
        out.data_ptr(), rows.data_ptr(), rows.numel(), columns.data_ptr(), columns.numel()
    )
    return out


def _inverse_error(uniform: Tensor, loops: ctypes.CDLL | None) -> Tensor:
    """Replace each u by erfinv(2 u - 1), which is normal with the variance 1/2."""
    if loops is None:
        return uniform.mul_(2).sub_(1).erfinv_()
    loops.inverse_error(uniform.data_ptr(), uniform.numel())
    return uniform


@functools.cache
def _compiled() -> ctypes.CDLL | None:
    """Compile for this process alone, since a cluster's nodes share files but not processors."""
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            library = os.path.join(folder, "noise.so")
            compiler = shlex.split(os.environ.get("CC") or "cc")
            command = [*compiler, *_FLAGS.split(), str(Path(__file__).with_suffix(".c"))]
            subprocess.run(
                [*command, "-o", library],
                capture_output=True,
                check=True,
                timeout=_COMPILER_SECONDS,
            )
            loops = ctypes.CDLL(library)
    except (OSError, subprocess.SubprocessError):
        return None
    address = ctypes.c_void_p
    count = ctypes.c_int64
    loops.uniform.argtypes = [address, address, count, address, count]
    loops.inverse_error.argtypes = [address, count]
    return loops
