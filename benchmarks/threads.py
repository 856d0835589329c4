"""What threads gain on an idle machine, and what they cost beside a busy process.

Run it with nothing else running, and without OMP_NUM_THREADS.
"""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from common import header, in_fresh_process, row, run_parts, timed

import torchsmooth as ts
from torchsmooth._experiments.random_field import random_field

RUNS = 3


def _training_step() -> Callable[[], object]:
    y = ts.simulate(4, (24,) * 3, missing=0.2, replicates=256).y.requires_grad_()
    layer = ts.nn.SmoothDenoiser((2, 2, 2), 2, temperature=0.05)
    return lambda: layer(y).square().sum().backward()


def _graph() -> Callable[[], object]:
    options = {"symmetric": True, "symmetric_noise": True, "noise": "bernoulli"}
    y = ts.simulate(lambda x, z: (-40 * (x - z).abs()).exp(), (400, 400), **options).y
    return partial(ts.denoise, y, symmetric=True, mask="distinct")


CALLS = {
    "denoise, 30^3": lambda: partial(ts.denoise, random_field((30,) * 3)[0]),
    "denoise, a table of 1,000 x 8": lambda: partial(ts.denoise, random_field((1000, 8))[0]),
    "denoise, a graph of 400": _graph,
    "denoise, 200^3": lambda: partial(ts.denoise, random_field((200,) * 3)[0]),
    "borda, 400^3": lambda: partial(ts.borda, ts.simulate(4, (400,) * 3, missing=0.2).y, 8, 2),
    "lse, 40^3": lambda: partial(ts.lse, ts.simulate(4, (40,) * 3, missing=0.2).y, 3, 2),
    "the search layer, 256 x 16^3": lambda: partial(
        ts.nn.SmoothDenoiser((2, 2, 2), 2, search=True),
        ts.simulate(4, (16,) * 3, replicates=256).y,
    ),
    "a soft layer and its gradient, 256 x 24^3": _training_step,
    "borda on simulated slabs, 500^3": lambda: partial(
        ts.borda, ts.simulate_slabs(3, (500,) * 3).y, 8, 2
    ),
}


@contextmanager
def _busy_process() -> Iterator[None]:
    """It has a session of its own, as if from another terminal, and ends with its parent."""
    loop = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(100_000))"
    process = subprocess.Popen([sys.executable, "-c", loop], start_new_session=True)
    try:
        yield
    finally:
        process.kill()
        process.wait()


def _three_ways(name: str) -> list[float]:
    """The median seconds on one thread, on all, and on all beside a busy process, taking turns."""
    call = CALLS[name]()
    threads = torch.get_num_threads()
    rounds = []
    for _ in range(RUNS):
        torch.set_num_threads(1)
        alone = timed(call)[0]
        torch.set_num_threads(threads)
        idle = timed(call)[0]
        with _busy_process():
            rounds.append((alone, idle, timed(call)[0]))
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def ratios(device: str) -> None:
    header("call", "seconds on one thread", "idle, over that", "busy, over that")
    for name in CALLS:
        alone, idle, busy = in_fresh_process(_three_ways, name)
        row(name, alone, idle / alone, busy / alone)


def _nanoseconds_per_cell(model: int, size: int) -> float:
    torch.set_num_threads(1)
    start = time.perf_counter()
    ts.borda(ts.simulate_slabs(model, (size,) * 3).y, 8, 2)
    return (time.perf_counter() - start) / size**3 * 1e9


def drawing(device: str) -> None:
    """`borda` on simulated slabs, in a fresh process of one thread, with any compilation."""
    header("model", "size", "ns a cell")
    for model, size in ((3, 100), (3, 300), (3, 330), (1, 700), (4, 700), (5, 700), (3, 1500)):
        row(model, size, in_fresh_process(_nanoseconds_per_cell, model, size))


if __name__ == "__main__":
    run_parts(__doc__, ratios, drawing)
