"""Large CPU tensors that are cheap to write. Page faults are most of the cost of filling one.

Huge pages are the fastest when they have just been freed. Otherwise they can be several times
slower than ordinary ones, as when a hypervisor has taken them back. So they are for loops only.
"""

import ctypes
import mmap
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchsmooth._core.runtime import has_values

_LARGE = 8 << 20
_HUGE_PAGES, _POPULATE_WRITE = 14, 23  # Linux's advice; a kernel that declines changes nothing
_LOOP_SECONDS = 3.0
_recent: deque[tuple[int, float]] = deque(maxlen=16)  # sizes, and when they were asked for


def allocate(shape: Sequence[int], like: Tensor) -> Tensor:
    """An uninitialised tensor; on Linux, in huge pages or with its pages mapped ahead."""
    out = like.new_empty(tuple(shape))
    size = out.numel() * out.element_size()
    if sys.platform != "linux" or size < _LARGE or not out.is_cpu or not has_values(out):
        return out
    start, now = out.data_ptr() + -out.data_ptr() % mmap.PAGESIZE, time.monotonic()
    if any(old == size and now - then < _LOOP_SECONDS for old, then in tuple(_recent)):
        _advise(start, size - mmap.PAGESIZE, _HUGE_PAGES)
    else:
        _map_ahead(start, size // mmap.PAGESIZE - 1, min(torch.get_num_threads(), size // _LARGE))
    _recent.append((size, now))
    return out


def _map_ahead(start: int, pages: int, threads: int) -> None:
    share, started = pages // threads * mmap.PAGESIZE, threading.Event()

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
