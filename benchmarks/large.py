"""Beyond memory: sparse entries, a file on disk, a simulation of a billion cells, two ranks."""

import math
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
from common import (
    header,
    in_fresh_process,
    interleaved,
    on_ranks,
    peak_bytes,
    row,
    run_parts,
    timed,
)

import torchsmooth as ts

SPARSE_SHAPE = (100_000, 20_000, 50)
FILE_SIZE, DATA_LIMIT = 866, 2 * 10**9
PICTURE = Path("large_simulation.png")


def ratings(count: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    rng = np.random.default_rng(0)
    cells = rng.choice(math.prod(SPARSE_SHAPE), count, replace=False)
    indices = np.stack(np.unravel_index(cells, SPARSE_SHAPE), 1)
    x, y, z = (indices / SPARSE_SHAPE).T
    values = x * y + z + 0.5 * rng.standard_normal(count)
    return torch.tensor(indices, device=device), torch.tensor(values, device=device).float()


def fit_entries(indices: torch.Tensor, values: torch.Tensor) -> ts.Estimate:
    warnings.simplefilter("ignore", ts.UnderdeterminedWarning)  # some users have no rating
    return ts.borda(ts.Entries(indices, values, SPARSE_SHAPE), (8, 8, 4), 2)


def _sparse_peak(path: Path, device: str) -> int:
    return peak_bytes(partial(fit_entries, *torch.load(path)), device)


def sparse(device: str) -> None:
    lists = [ratings(count, device) for count in (10**6, 10**7)]
    small, large = interleaved([partial(fit_entries, *cells) for cells in lists], 5)
    with tempfile.TemporaryDirectory() as folder:
        torch.save(lists[1], path := Path(folder) / "entries.pt")
        peak = in_fresh_process(_sparse_peak, path, device)
    header("1 million entries, s", "10 million, s", "ratio", "GB beyond the input")
    row(small, large, large / small, peak / 1e9)


def write_input(path: Path, size: int) -> None:
    y = ts.simulate_slabs(1, (size,) * 3).y
    file = np.lib.format.open_memmap(path, "w+", np.float32, y.shape)
    for start in range(0, size, 16):
        file[start : start + 16] = y[start : start + 16].numpy()
    file.flush()


def streaming(device: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder) / "y.npy", Path(folder) / "out.npy"
        write_input(source, FILE_SIZE)

        def in_memory(sync: bool) -> None:
            with target.open("wb") as file:
                np.save(file, ts.borda(np.load(source), 8, 2, device=device).to_numpy())
                if sync:
                    os.fsync(file.fileno())

        def streamed() -> None:
            ts.borda(np.load(source, mmap_mode="r"), 8, 2, device=device).write(target)

        rounds = []
        for _ in range(4):
            times = []
            for task in (streamed, partial(in_memory, True), partial(in_memory, False)):
                times.append(timed(task)[0])
                target.unlink()
                os.sync()
            rounds.append(times)
        ours, synced, unsynced = map(statistics.median, zip(*rounds[1:], strict=True))

        settings = ["--method", "borda", "--blocks", "8", "--degree", "2"]
        command = [sys.executable, "-m", "torchsmooth", "denoise", source, "-o", target, *settings]
        limit = partial(resource.setrlimit, resource.RLIMIT_DATA, (DATA_LIMIT, DATA_LIMIT))
        status = subprocess.run(command, preexec_fn=limit, stdout=subprocess.DEVNULL).returncode
        header(
            "GB", "exit status under 2 GB", "streamed, s", "over in memory", "if that skips fsync"
        )
        row(target.stat().st_size / 1e9, status, ours, ours / synced, ours / unsynced)


def _denoised(size: int, device: str) -> tuple[float, float]:
    y, signal, _ = ts.simulate_slabs(3, (size,) * 3, symmetric=True, device=device)
    seconds, fit = timed(partial(ts.denoise, y, symmetric=True))
    return fit.error(signal), seconds


def _simulated(size: int, device: str) -> tuple[int, float, float, float]:
    y, signal, _ = ts.simulate_slabs(3, (size,) * 3, symmetric=True, device=device)
    blocks = ts.theory.borda(size, 3, math.inf).blocks
    runs = []

    def run() -> None:
        runs.append(timed(lambda: ts.borda(y, blocks, 2, symmetric=True).error(signal)))

    peak = peak_bytes(run, device)
    seconds, error = runs[0]
    return blocks, error, seconds, peak / 1e9


def simulation(device: str) -> None:
    sizes, errors = [63, 125, 250, 500, 1000], []
    denoised = []
    rates = np.array([ts.theory.rate(size, 3, math.inf) for size in sizes])
    header("size", "blocks", "MSE", "MSE / rate", "seconds", "peak GB", "denoise: MSE", "seconds")
    for size, rate in zip(sizes, rates, strict=True):
        blocks, error, seconds, peak = in_fresh_process(_simulated, size, device)
        denoised.append(in_fresh_process(_denoised, size, device))
        row(size, blocks, error, float(error / rate), seconds, peak, *denoised[-1])
        errors.append(error)
    ax = ts.plot.errors(sizes, errors, label="Borda count")
    ts.plot.errors(sizes, [error for error, _ in denoised], label="denoise", ax=ax)
    ax.plot(sizes, rates * errors[-1] / rates[-1], "k--", label="log d / d$^2$, scaled")
    ax.set(xscale="log", xlabel="size d")
    ax.legend()
    ax.figure.savefig(PICTURE, dpi=110)


def _as_a_rank(path: str, device: str) -> None:
    """Prints the fit's time, the time of one plain read of the same cells, and the bytes sent."""
    dist.init_process_group("gloo" if device == "cpu" else "nccl")
    rank, y = dist.get_rank(), np.load(path, mmap_mode="r")
    device = device if device == "cpu" else f"cuda:{rank}"
    own = np.array_split(y, dist.get_world_size())[rank]
    tasks = [partial(ts.borda, y, 8, 2, device=device, group=dist.group.WORLD), own.max]
    seconds = interleaved([lambda task=task: (task(), dist.barrier()) for task in tasks], 7)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as exchange:
        tasks[0]()
    if rank == 0:
        print(*seconds, sum(call.args[0].nbytes for call in exchange.call_args_list))
    dist.destroy_process_group()


def ranks(device: str) -> None:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        write_input(path := Path(folder) / "y.npy", FILE_SIZE)
        for count in (1, 2):
            results.append([*map(float, on_ranks(count, __file__, "rank", path, device)[-3:])])
    (one, one_read, _), (two, two_read, sent) = results
    header("one rank, s", "two ranks, s", "speed-up", "speed-up of a plain read", "kB summed")
    row(one, two, one / two, one_read / two_read, sent / 1e3)


if __name__ == "__main__":
    if sys.argv[1:2] == ["rank"]:
        _as_a_rank(*sys.argv[2:])
    else:
        run_parts(__doc__, sparse, streaming, simulation, ranks)
