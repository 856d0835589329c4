"""Borda count's speed and memory: float32, degree 2, the whole fit plus to_tensor()."""

import itertools
import math
import statistics
from functools import partial

import torch
from common import header, in_fresh_process, interleaved, peak_bytes, row, run_parts, timed

import torchsmooth as ts
from torchsmooth._core.pages import allocate

CUBE = (400, 400, 400)
CASES = [
    (CUBE, 8, 0.0),
    (CUBE, 30, 0.0),
    (CUBE, 8, 0.2),
    ((1600, 200, 200), 8, 0.0),
    ((200, 200, 1600), 8, 0.0),
    ((4000, 400, 40), 8, 0.0),
    ((40, 400, 4000), 8, 0.0),
    ((25600, 50, 50), 8, 0.0),
    ((50, 50, 25600), 8, 0.0),
    ((8000, 8000), 8, 0.0),
    ((90, 90, 90, 90), 8, 0.0),
]


def observation(shape: tuple[int, ...], missing: float, device: str) -> torch.Tensor:
    return ts.simulate(lambda *x: sum(x).sin(), shape, missing=missing, device=device).y


def ours(y: torch.Tensor, blocks: int) -> torch.Tensor:
    return ts.borda(y, blocks, 2).to_tensor()


def obvious(y: torch.Tensor, blocks: int) -> torch.Tensor:
    """Permute, reshape into blocks, one lstsq, and back. Needs blocks to divide the size."""
    side = len(y) // blocks
    i, j, k = (y.mean(axes).argsort() for axes in ((1, 2), (0, 2), (0, 1)))
    cells = y[i][:, j][:, :, k].view(blocks, side, blocks, side, blocks, side)
    cells = cells.permute(1, 3, 5, 0, 2, 4).reshape(side**3, blocks**3)
    points = torch.cartesian_prod(*[torch.linspace(-1, 1, side, device=y.device)] * 3)
    powers = [p for p in itertools.product(range(3), repeat=3) if sum(p) <= 2]
    design = torch.stack([(points ** points.new_tensor(p)).prod(1) for p in powers], dim=1)
    fitted = design @ torch.linalg.lstsq(design, cells).solution
    fitted = fitted.view(side, side, side, blocks, blocks, blocks).permute(3, 0, 4, 1, 5, 2)
    return fitted.reshape(y.shape)[i.argsort()][:, j.argsort()][:, :, k.argsort()]


def speed(device: str) -> None:
    header("shape", "blocks", "missing", "ms", "x clone")
    for shape, blocks, missing in CASES:
        y = observation(shape, missing, device)
        clone, fit = interleaved([y.clone, partial(ours, y, blocks)], 7)
        row(shape, blocks, f"{missing:.0%}", round(1e3 * fit), fit / clone)


def _first_call(task: str, missing: float, device: str) -> float:
    """Filled slice by slice, so that no large block of memory has been freed before."""
    y = torch.empty(CUBE, device=device)
    for part in y:
        part.uniform_().masked_fill_(part < missing, math.nan)
    tasks = {
        "clone": y.clone,
        "copy": lambda: allocate(CUBE, y).copy_(y),
        "ours": partial(ours, y, 8),
    }
    return timed(tasks[task])[0]


def first_call(device: str) -> None:
    header("missing", "ms", "x first clone", "x first copy under our allocator")
    for missing in (0.0, 0.2):
        tasks = ("clone", "copy", "ours")
        rounds = [
            [in_fresh_process(_first_call, t, missing, device) for t in tasks] for _ in range(5)
        ]
        clone, copy, fit = map(statistics.median, zip(*rounds, strict=True))
        row(f"{missing:.0%}", round(1e3 * fit), fit / clone, fit / copy)


def baseline(device: str) -> None:
    y = observation(CUBE, 0.0, device)
    difference = float((ours(y, 8) - obvious(y, 8)).square().mean().sqrt())
    clone, fit, plain = interleaved([y.clone, partial(ours, y, 8), partial(obvious, y, 8)], 7)
    header("ours, ms", "obvious, ms", "times faster", "x clone", "RMS difference")
    row(round(1e3 * fit), round(1e3 * plain), plain / fit, fit / clone, difference)


def scaling(device: str) -> None:
    small, large = (observation((size,) * 3, 0.0, device) for size in (400, 860))
    times = interleaved([partial(ours, small, 8), partial(ours, large, 8)], 5)
    per_cell = [1e9 * time / y.numel() for time, y in zip(times, (small, large), strict=True)]
    header("ns per cell, 400^3", "ns per cell, 860^3", "ratio")
    row(*per_cell, per_cell[1] / per_cell[0])


def _extra_memory(shape: tuple[int, ...], blocks: int, missing: float, device: str) -> float:
    ours(observation((40,) * len(shape), missing, device), 2)  # load the kernels
    y = observation(shape, missing, device)
    return peak_bytes(partial(ours, y, blocks), device) / (4 * math.prod(shape)) - 1


def memory(device: str) -> None:
    header("shape", "blocks", "missing", "peak beyond input and output / input")
    for shape, blocks, missing in [*CASES[:3], (CUBE, 30, 0.2), *CASES[5:7]]:
        extra = in_fresh_process(_extra_memory, shape, blocks, missing, device)
        row(shape, blocks, f"{missing:.0%}", extra)


if __name__ == "__main__":
    run_parts(__doc__, first_call, speed, baseline, scaling, memory)
