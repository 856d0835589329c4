"""Allocate large CPU tensors that are fast to fill, as page faults are most of that cost.

Ordinary pages are mapped ahead, by all threads. Huge pages are quicker only if they have just been
freed, and several times slower when a hypervisor has taken them back.
"""

import ctypes
import mmap
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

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
    _map_ahead(start, size // mmap.PAGESIZE - 1, min(torch.get_num_threads(), size // _LARGE))
    return out


def _map_ahead(start: int, pages: int, threads: int) -> None:
    share = pages // threads * mmap.PAGESIZE
    started = threading.Event()

    def work(thread: int) -> None:
        started.wait()  # no thread can be started while another maps pages
        _advise(start + thread * share, share, _POPULATE_WRITE)

    with ThreadPoolExecutor(threads) as pool:
        try:
            for thread in range(threads):
                pool.submit(work, thread)
        finally:
            started.set()


def _advise(start: int, length: int, advice: int) -> None:
    ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), advice)
