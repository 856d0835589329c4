"""Random numbers that depend only on a seed and a cell's indices.

Any slab, rank or device draws the same number for the same cell, and all copies of a cell in
a symmetric tensor can share one. PyTorch's own generators are sequential and cannot do that.
"""

import hashlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# The SplitMix64 constants (Steele, Lea and Flood, 2014), as signed 64-bit integers.
_GAMMA = 0x9E3779B97F4A7C15 - (1 << 64)
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - (1 << 64)), (27, 0x94D049BB133111EB - (1 << 64)))
_MULTIPLIER = 0x2C1B3C6D  # an odd number whose bits are well mixed


def derive_seed(*parts: object) -> int:
    """Return a 63-bit seed that depends only on the `repr` of the parts."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8], "big") >> 1


def seeded_generator(*parts: object) -> torch.Generator:
    """Return a private CPU generator. Small tensors are drawn on the CPU and then moved."""
    return torch.Generator().manual_seed(derive_seed(*parts))


def normal_source(like: Tensor, *parts: object) -> Callable[[Sequence[int]], Tensor]:
    """Return a private source of standard normal tensors of any shape, on `like`'s device.

    Draws in float32 differ in their last digit between processors, and would spoil a float64 fit.
    """
    generator = torch.Generator(like.device).manual_seed(derive_seed(*parts))
    return lambda shape: like.new_empty(tuple(shape)).normal_(generator=generator)


def cell_uniform(indices: Sequence[Tensor], seed: int, kinds: Sequence[int]) -> Tensor:
    """Return a float32 in (0, 1) per cell, given one broadcasting index tensor per mode.

    Exchanging the indices of modes of the same kind leaves the number as it is.
    """
    return uniform_of_keys(index_keys(indices, seed, kinds))


def uniform_of_keys(keys: Sequence[Tensor]) -> Tensor:
    """Return `cell_uniform`, given the `index_keys` of the cells."""
    state = sum(keys[1:], start=keys[0]) if len(keys) > 1 else keys[0].clone()
    top_bits = _mix(state, final=False).bitwise_right_shift_(41)
    return top_bits.to(torch.float32).add_(2**22 + 0.5).mul_(2.0**-23)


def is_drawn(
    indices: Sequence[Tensor], seed: int, kinds: Sequence[int], share: float, slot: int = 0
) -> Tensor:
    """Return whether each cell is in the random set `slot`, which holds `share` of all cells.

    The sets of different slots are disjoint, and `kinds` is as in `cell_uniform`. This hash has 32
    bits, which makes it several times as fast as that one on a tile.
    """
    keys = [(key >> 32).int() for key in index_keys(indices, seed, kinds)]
    state = sum(keys[1:], start=keys[0])
    state = (state >> 15).bitwise_xor_(state).mul_(_MULTIPLIER)
    width = min(int(share * 2**32), 2**32 - 1)
    offset = (slot * width + 2**31) % 2**32 - 2**31
    return state.sub_(offset) < width - 2**31


def index_keys(indices: Sequence[Tensor], seed: int, kinds: Sequence[int]) -> list[Tensor]:
    """Return a random 64-bit key for each index. A cell's hash is that of its keys' sum."""
    pairs = zip(kinds, indices, strict=True)
    states = [(at.flatten() * _GAMMA).add_(_first_state(seed, kind)) for kind, at in pairs]
    keys = _mix(torch.cat(states), final=True).split([len(each) for each in states])
    return [key.view(at.shape) for key, at in zip(keys, indices, strict=True)]


def _first_state(seed: int, kind: int) -> int:
    """Return the state of index 0, as a signed 64-bit integer."""
    return (derive_seed(seed, kind) + _GAMMA + (1 << 63)) % (1 << 64) - (1 << 63)


def cell_folds(indices: Sequence[Tensor], shape: Sequence[int], folds: int, seed: int) -> Tensor:
    """Return each cell's fold, from 0 to folds - 1.

    Cells whose indices are permuted across modes of equal size share a fold. This costs nothing,
    and keeps held-out values from leaking through a symmetry, even a partial or approximate one.
    """
    uniform = cell_uniform(indices, derive_seed(seed, "folds"), [*map(shape.index, shape)])
    return uniform.mul_(folds).clamp_(max=folds - 1).to(torch.uint8 if folds < 256 else torch.int)


def _mix(state: Tensor, final: bool) -> Tensor:
    """Mix the bits in place. The final step leaves the top bits alone, so they can do without."""
    spare = torch.empty_like(state)
    for shift, multiplier in _ROUNDS:
        _xor_shift(state, shift, spare).mul_(multiplier)
    return _xor_shift(state, 31, spare) if final else state


def _xor_shift(state: Tensor, shift: int, spare: Tensor) -> Tensor:
    torch.bitwise_right_shift(state, shift, out=spare).bitwise_and_((1 << (64 - shift)) - 1)
    return state.bitwise_xor_(spare)
