"""denoise on files that it may not load: one rank and two, and the command under a memory limit."""

import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import torch.distributed as dist
from common import header, in_fresh_process, on_ranks, peak_bytes, row, run_parts, timed

import torchsmooth as ts
from torchsmooth._experiments.random_field import random_field

SMALL, LARGE, DATA_LIMIT = 630, 866, 2 * 10**9  # 1 GB and 2.6 GB of float32


def write_field(folder: Path, size: int) -> None:
    with h5py.File(folder / "y.h5", "w") as file:
        file["y"], signal = (x.numpy() for x in random_field((size,) * 3))
    np.save(folder / "signal.npy", signal)


def _bytes_read() -> int:
    return int(Path("/proc/self/io").read_text().split()[1])


def _as_a_rank(folder: str, device: str) -> None:
    """Prints the error, the seconds, the peak, the passes and the bytes that were added up."""
    dist.init_process_group("gloo" if device == "cpu" else "nccl")
    y, runs, sent = h5py.File(f"{folder}/y.h5")["y"], [], []
    device = device if device == "cpu" else f"cuda:{dist.get_rank()}"
    fit = partial(ts.denoise, y, memory="64MB", device=device, group=dist.group.WORLD)

    def counted(tensor, *args, add=dist.all_reduce, **options):
        sent.append(tensor.nbytes)
        return add(tensor, *args, **options)

    before = _bytes_read()
    with mock.patch.object(dist, "all_reduce", counted):
        peak = peak_bytes(lambda: runs.append(timed(fit)), device)
    passes = (_bytes_read() - before) * dist.get_world_size() / y.nbytes
    signal = np.load(f"{folder}/signal.npy", mmap_mode="r")
    error = runs[0][1].error(signal, group=dist.group.WORLD)
    if dist.get_rank() == 0:
        print(error, runs[0][0], peak / 1e6, passes, sum(sent) / 1e6)
    dist.destroy_process_group()


def ranks(device: str) -> None:
    header("ranks, of one thread each", "MSE", "s", "peak MB", "passes", "MB added up")
    with tempfile.TemporaryDirectory() as temporary:
        in_fresh_process(write_field, folder := Path(temporary), SMALL)
        for count in (1, 2):
            row(count, *map(float, on_ranks(count, __file__, "rank", folder, device)[-5:]))


def _as_the_command(*arguments: str) -> None:
    from torchsmooth._cli import main

    before = _bytes_read()
    status = main(list(arguments))
    print(status, _bytes_read() - before)


def _plain_read(path: Path) -> None:
    y = h5py.File(path)["y"]
    for start in range(0, len(y), 8):
        y[start : start + 8]


def command(device: str) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        in_fresh_process(write_field, folder := Path(temporary), LARGE)
        source, target = folder / "y.h5", folder / "out.npy"
        call = [sys.executable, __file__, "command", "denoise", source, "-o", target]
        limit = partial(resource.setrlimit, resource.RLIMIT_DATA, (DATA_LIMIT, DATA_LIMIT))
        run = partial(subprocess.check_output, [*call, "--device", device], preexec_fn=limit)
        (seconds, output), read = timed(run), timed(partial(_plain_read, source))[0]
        status, size = map(int, output.split()[-2:])
        estimate, signal = (np.load(p, mmap_mode="r") for p in (target, folder / "signal.npy"))
        error = float(
            np.mean([np.mean((a - b) ** 2) for a, b in zip(estimate, signal, strict=True)])
        )
        header("GB", "exit status under 2 GB", "MSE", "passes", "s", "one plain read, s")
        row(source.stat().st_size / 1e9, status, error, size / source.stat().st_size, seconds, read)


if __name__ == "__main__":
    if sys.argv[1:2] in (["rank"], ["command"]):
        {"rank": _as_a_rank, "command": _as_the_command}[sys.argv[1]](*sys.argv[2:])
    else:
        run_parts(__doc__, ranks, command)
