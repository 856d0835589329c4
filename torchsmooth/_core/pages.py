"""Allocate large CPU tensors that are fast to fill, as page faults are most of that cost.

Ordinary pages are mapped ahead, by all threads. Huge pages are quicker only if they have just been
freed, and several times slower when a hypervisor has taken them back.
"""

import ctypes
import mmap
import sys
from collections.abc import Sequence

from torch import Tensor

from torchsmooth._core.cores import for_each
from torchsmooth._core.runtime import has_values

_LARGE = 8 << 20
_POPULATE_WRITE = 23  # Linux's MADV_POPULATE_WRITE, which is harmless if declined


def allocate(shape: Sequence[int], like: Tensor) -> Tensor:
    """Return an uninitialised tensor. On Linux, its pages are mapped in advance."""
    out = like.new_empty(tuple(shape))
    size = out.numel() * out.element_size()
    if sys.platform != "linux" or size < _LARGE or not out.is_cpu or not has_values(out):
        return out
    start = out.data_ptr() + -out.data_ptr() % mmap.PAGESIZE
    stop = start + (size // mmap.PAGESIZE - 1) * mmap.PAGESIZE
    for_each(lambda at: _map(at, min(_LARGE, stop - at)), range(start, stop, _LARGE), out.device)
    return out


def _map(start: int, length: int) -> None:
    ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), _POPULATE_WRITE)
