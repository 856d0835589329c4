"""Timing, memory and table helpers shared by the benchmarks."""

import argparse
import io
import multiprocessing
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

BASELINE = os.environ.get("TORCHSMOOTH_BASELINE", "main")  # the commit to compare with


def arguments(description: str | None, parts: Sequence[str] = ()) -> argparse.Namespace:
    """Parse the command line and print what the figures were measured on."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", action="append", help="default: cpu, and cuda if present")
    parser.add_argument("--part", action="append", choices=parts, help="default: all")
    options = parser.parse_args()
    options.device = options.device or ["cpu", *["cuda"] * torch.cuda.is_available()]
    options.part = options.part or list(parts)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {platform.machine()}")
    return options


def run_parts(description: str | None, *parts: Callable[[str], None]) -> None:
    by_name = {part.__name__: part for part in parts}
    options = arguments(description, list(by_name))
    for device in options.device:
        for name in options.part:
            print(f"\n## {name} ({device})\n")
            by_name[name](device)


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    _synchronize()
    start = time.perf_counter()
    result = task()
    _synchronize()
    return time.perf_counter() - start, result


def interleaved(tasks: Sequence[Callable[[], Any]], runs: int) -> list[float]:
    """Median seconds of each task, taking turns so that all meet the same noise."""
    rounds = [[timed(task)[0] for task in tasks] for _ in range(runs + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def peak_bytes(task: Callable[[], Any], device: str) -> int:
    """The most memory in use during the task, beyond what was in use before it."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        task()
        return torch.cuda.max_memory_allocated(device) - before
    import psutil  # A borrowed GPU machine may lack it.

    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.0005):
            readings.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        _result = task()  # held until the last reading
        readings.append(process.memory_info().rss)
    finally:
        done.set()
        watcher.join()
    return max(readings) - readings[0]


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """Memory that an allocator kept from earlier work would hide a peak."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def on_ranks(count: int, *arguments: object) -> list[str]:
    """The words that a script prints under torchrun, on so many local ranks of one thread."""
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    command = [*launcher, "--local-addr", "127.0.0.1", "--nproc-per-node", count, *arguments]
    settings = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    return subprocess.check_output([*map(str, command)], env=settings, text=True).split()


def at_commit(commit: str, function: Callable[..., Any], *args: Any) -> Any:
    """As `in_fresh_process`, with the package as it was at that commit."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", "--format=zip", commit, "torchsmooth"]
        archive = subprocess.run(
            command, cwd=Path(__file__).parents[1], check=True, capture_output=True
        )
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        sys.path.insert(0, folder)  # the new process inherits this
        try:
            return in_fresh_process(function, *args)
        finally:
            sys.path.remove(folder)


def data_file(name: str) -> Path:
    if "TORCHSMOOTH_DATA" not in os.environ:
        sys.exit(f"this part reads {name}: set TORCHSMOOTH_DATA to the folder that holds it")
    return Path(os.environ["TORCHSMOOTH_DATA"]) / name


def cpu_timed(task: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = task()
    return time.process_time() - start, result


def cost_of(task: Callable[[], Any], device: str) -> tuple[float, Any]:
    """On a CPU, processor time, which other programs disturb less than they do the clock."""
    return cpu_timed(task) if device == "cpu" else timed(task)


def mse(estimate: torch.Tensor, signal: torch.Tensor) -> float:
    return float((estimate - signal).square().mean())


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)


def _synchronize() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
