"""Hold the OpenBLAS of NumPy and SciPy to one thread, as its threads spin just as PyTorch's do.

Its count belongs to the whole process. So the first fit to start lowers it, and the last to end
restores it.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Holders:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._count = 0
        self._usual: list[int] = []

    def add(self, change: int) -> None:
        with self._lock:
            if not self._count:
                self._usual = [library.num_threads for library in _libraries()]
            was_held = self._count > 0
            self._count += change
            if was_held != (self._count > 0):
                for library, usual in zip(_libraries(), self._usual, strict=True):
                    library.set_num_threads(usual if was_held else 1)


_holders = _Holders()


@contextmanager
def blas_held(change: int = 1) -> Iterator[None]:
    """Hold it to one thread inside the block, or with -1, give up one hold there."""
    _holders.add(change)
    try:
        yield
    finally:
        _holders.add(-change)


@functools.cache
def _libraries() -> list[Any]:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # A borrowed GPU machine may lack it.
        return []
    return ThreadpoolController().select(threading_layer="pthreads").lib_controllers
