"""The one place that decides how work meets the cores.

PyTorch's threads spin at a barrier after every operation. If another process takes one core, each
of a fit's many small operations waits for a time slice, and the fit is tens of times slower. So
every operation runs on one thread, and whole tiles, folds or parts of a batch go to workers.

Work is cut by its size alone, and results are taken in order. So the number of threads does not
change a result.
"""

import collections
import ctypes
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import torch

from torchsmooth._core.blas import blas_held

Item = TypeVar("Item")
Result = TypeVar("Result")

_AHEAD = 2  # Each worker has this many items handed out, so that a slow one holds no other up.
# Once glibc has freed a block this large, it keeps freed memory for reuse. Until then it returns a
# worker's temporaries to the system after each tile, and their page faults undo the worker's gain.
_KEPT_BYTES = 31 << 20
# `torch.set_num_threads` calls these two, but also sets the count of every thread that starts
# later. A thread that started during another's fit would then keep one core for good.
_LIBRARY = ctypes.CDLL(torch._C.__file__)
_SETTERS = [
    getattr(_LIBRARY, name)
    for name in ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
    if hasattr(_LIBRARY, name)
]


class _Workers(NamedTuple):
    pool: ThreadPoolExecutor  # It starts a thread only when there is work for it.
    size: int
    process: int  # A forked child inherits the pool, but not its threads.


class _OwnState(threading.local):
    is_inside = False  # of `one_thread`
    workers: _Workers | None = None


_own = _OwnState()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run operations on one thread, and lend the caller's other threads to `in_parallel`."""
    count = torch.get_num_threads()
    if _own.is_inside and count == 1:
        yield
        return
    earlier = _own.is_inside, _own.workers
    with blas_held(), ThreadPoolExecutor(count, "torchsmooth", _start_worker) as pool:
        try:
            _own.is_inside = True
            _own.workers = _Workers(pool, count, os.getpid()) if count > 1 else None
            _set_own_threads(1)
            yield
        finally:
            _set_own_threads(count)
            _own.is_inside, _own.workers = earlier
            pool.shutdown(cancel_futures=True)


@contextmanager
def callers_threads() -> Iterator[None]:
    """Undo `one_thread` while the user's own estimator runs."""
    count = torch.get_num_threads()
    was_inside = _own.is_inside
    with blas_held(-was_inside):
        try:
            _own.is_inside = False
            _set_own_threads(_own.workers.size if _own.workers else count)
            yield
        finally:
            _set_own_threads(count)
            _own.is_inside = was_inside


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], device: torch.device
) -> Iterator[Result]:
    """Yield `function` of each item, in order. The calls must not write to anything they share.

    The items themselves are drawn in the caller's thread, a few ahead of the results.
    """
    workers = _own.workers
    if workers is None or workers.process != os.getpid():
        return map(function, items)
    if torch.is_grad_enabled() or not can_share(device):  # One thread must record a whole graph.
        return map(function, items)
    remaining = iter(items)
    first = list(itertools.islice(remaining, 2))
    if len(first) < 2:
        return map(function, first)
    return _handed_out(function, itertools.chain(first, remaining), workers)


def for_each(
    function: Callable[[Item], object], items: Iterable[Item], device: torch.device
) -> None:
    """Run `in_parallel` for calls that each write their own part of a result."""
    collections.deque(in_parallel(function, items, device), maxlen=0)


def _handed_out(
    function: Callable[[Item], Result], items: Iterable[Item], workers: _Workers
) -> Iterator[Result]:
    is_inference = torch.is_inference_mode_enabled()

    def work(item: Item) -> Result:
        with torch.inference_mode(is_inference), torch.no_grad():
            return function(item)

    pending = collections.deque[Future[Result]]()
    for item in items:
        pending.append(workers.pool.submit(work, item))
        if len(pending) == _AHEAD * workers.size:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def can_share(device: torch.device) -> bool:
    """Return False if the work needs this thread's own stream, tracer or modes."""
    return not (
        device.type != "cpu"
        or torch.jit.is_tracing()  # type: ignore[attr-defined]
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._len_torch_function_stack() > 0
    )


def _start_worker() -> None:
    _own.is_inside = True
    _set_own_threads(1)
    torch.empty(_KEPT_BYTES, dtype=torch.uint8, device="cpu")


def _set_own_threads(count: int) -> None:
    if torch.get_num_threads() == count:  # A thread's first query also gives it its default.
        return
    for setter in _SETTERS:
        setter(count)
    if torch.get_num_threads() != count:  # This build does not export them.
        torch.set_num_threads(count)
