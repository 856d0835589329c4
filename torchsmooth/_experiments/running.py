"""Fit and score jobs. Replicates of `borda` and `lse` are fitted together, as one batch."""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.contraction import unfold
from torchsmooth._core.runtime import CPU, plain_arithmetic
from torchsmooth._core.ties import Group, Ties
from torchsmooth._estimators.cross_validation import choose
from torchsmooth._estimators.lse import Search
from torchsmooth._experiments.jobs import Job
from torchsmooth._experiments.methods import METHODS
from torchsmooth._experiments.models import PLANTED_CLIQUE, clique_size
from torchsmooth._experiments.numerical_rank import numerical_rank
from torchsmooth._experiments.simulation import Simulation
from torchsmooth._experiments.specs import Table
from torchsmooth._inputs import settings
from torchsmooth._inputs.memory import free_memory
from torchsmooth._inputs.ties import check_symmetric
from torchsmooth._paper.borda import borda_orders
from torchsmooth._paper.refinement import check_lengths
from torchsmooth._paper.regression import check_solve
from torchsmooth._paper.tuning.scoring import Scorer, Setting, SortedFold
from torchsmooth._result.estimate import Estimate
from torchsmooth._sources.boundary import as_source
from torchsmooth._sources.dense import Dense
from torchsmooth._sources.grid import batch_cells
from torchsmooth._sources.tied import tied_source
from torchsmooth._warnings import UnderdeterminedWarning

_LEAST_CELLS = 1 << 13  # a smaller tensor has more starts, so it takes as much memory
_BYTES_PER_CELL = 512  # what a search takes in float64, with a margin


def in_batches(jobs: Sequence[Job], device: str | None) -> Iterator[list[Job]]:
    """Yield the jobs in sequence, with consecutive replicates batched if the method allows."""
    try:
        place = settings.check_device(device) or CPU
    except ValueError:  # each job will then fail, with this cause
        place = CPU
    cells = min(batch_cells(place), free_memory(place) // _BYTES_PER_CELL)
    for _, group in itertools.groupby(jobs, lambda j: (j.data, j.source, j.method, j.grid)):
        replicates = list(group)
        size = 1
        if replicates[0].method == "lse" or _is_borda_grid(replicates[0]):
            size = max(1, cells // max(math.prod(replicates[0].data.shape), _LEAST_CELLS))
        yield from (replicates[at : at + size] for at in range(0, len(replicates), size))


@plain_arithmetic()
def run(jobs: Sequence[Job], folder: Path, device: torch.device) -> list[list[Table]]:
    """Run one batch from `in_batches`, and return for each job one row per setting."""
    first = jobs[0]
    draws = [Simulation(*job.draw(folder, device)) for job in jobs]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnderdeterminedWarning)  # a grid tries poor settings
        if _is_borda_grid(first) and isinstance(draws[0].y, Tensor):
            by_setting = _borda_grid(first, draws)
        elif first.method == "lse":
            by_setting = [_lse(jobs, draws, setting) for setting in first.grid]
        else:
            by_setting = [[_alone(first, draws[0], setting, folder)] for setting in first.grid]
    return [list(rows) for rows in zip(*by_setting, strict=True)]


def values_of(fit: Estimate | Tensor) -> Tensor:
    return fit if isinstance(fit, Tensor) else fit.to_tensor()


def _is_borda_grid(job: Job) -> bool:
    is_explicit = all({"blocks", "degree"} <= set(setting) for setting in job.grid)
    ties = [setting.get("symmetric", job.data.symmetric) for setting in job.grid]
    # Under a partial tie, the estimate is a mean of images, which the sums do not give.
    is_explicit = is_explicit and all(isinstance(each, bool) for each in ties)
    return job.method == "borda" and is_explicit and job.data.model != PLANTED_CLIQUE


def _alone(job: Job, draw: Simulation, setting: Table, folder: Path) -> Table:
    start = time.perf_counter()
    if job.method == "numerical_rank":
        rank, error = numerical_rank(draw.signal[:], setting["variant"])
        return {"error": error, "found_rank": rank, "seconds": time.perf_counter() - start}
    fit = job.estimate(draw.y, setting, folder)
    return _scored(job, draw, setting, fit, time.perf_counter() - start)


def _lse(jobs: Sequence[Job], draws: Sequence[Simulation], setting: Table) -> list[Table]:
    """Fit `lse` to the replicates. Those that choose the same blocks and degree share a search."""
    start = time.perf_counter()
    options: Table = {"symmetric": jobs[0].data.symmetric} | setting
    blocks = options.pop("blocks", None)
    degree = options.pop("degree", None)
    symmetric = options.pop("symmetric")
    sources = [tied_source(draw.y, symmetric=symmetric) for draw in draws]
    search = Search(**options, ties=sources[0][1])
    check_lengths(jobs[0].data.shape, ())
    grids = [source.grid("lse") for source, _ in sources]
    members: dict[Setting, list[int]] = {}
    for number, (job, grid) in enumerate(zip(jobs, grids, strict=True)):
        chosen = choose(grid, blocks, degree, "lse", search.ties, (), job.seed)
        members.setdefault(chosen, []).append(number)
    fits: dict[int, Estimate] = {}
    for chosen, numbers in members.items():
        seeds = [jobs[number].seed for number in numbers]
        found = search.estimates([grids[number] for number in numbers], chosen, seeds)
        fits.update(zip(numbers, found, strict=True))
    seconds = (time.perf_counter() - start) / len(jobs)
    return [_scored(job, draws[n], setting, fits[n], seconds) for n, job in enumerate(jobs)]


def _borda_grid(job: Job, draws: Sequence[Simulation]) -> list[list[Table]]:
    """Score a grid of `borda` settings with one sort in all, and one pass for all degrees.

    The errors are computed from sums too, without forming the estimates.
    """
    sources = [as_source(draw.y) for draw in draws]
    rows = {}
    pairs = zip(draws, sources, strict=True)
    tests = [Dense(draw.signal, None, None, each.labels, each.unit) for draw, each in pairs]

    def shared(number: int) -> tuple[Any, ...]:
        sizes = settings.block_sizes(job.grid[number]["blocks"], job.data.shape)
        symmetric = job.grid[number].get("symmetric", job.data.symmetric)
        return sizes, check_symmetric(symmetric, job.data.shape).groups

    @functools.cache
    def scorer_of(groups: tuple[Group, ...]) -> Scorer:
        orders = [borda_orders(source.totals, Ties(groups), (), source.dtype) for source in sources]
        return Scorer(list(map(SortedFold, sources, orders, tests)))

    numbers = sorted(range(len(job.grid)), key=shared)
    for (sizes, tied), group in itertools.groupby(numbers, shared):
        start = time.perf_counter()
        degrees = {n: job.grid[n]["degree"] for n in group}
        check_solve(sources[0], sizes, max(degrees.values()))
        scorer = scorer_of(tied)
        scorer.score(sizes, sorted(set(degrees.values())))
        seconds = (time.perf_counter() - start) / len(degrees) / len(draws)
        for number, degree in degrees.items():
            errors = zip(scorer.errors[Setting(sizes, degree)], sources, strict=True)
            rows[number] = [{"error": e * s.unit.scale**2, "seconds": seconds} for e, s in errors]
    return [rows[number] for number in range(len(job.grid))]


def _scored(
    job: Job, draw: Simulation, setting: Table, fit: Estimate | Tensor, seconds: float
) -> Table:
    if isinstance(fit, Tensor):
        row = {"error": float((fit - draw.signal[:]).square().nanmean()), "seconds": seconds}
    else:
        row = {"error": fit.error(draw.signal), "seconds": seconds} | _chosen(job, fit, setting)
    if job.data.model == PLANTED_CLIQUE:
        row["recovered"] = _recovered(values_of(fit), draw.order[0], job.data.clique)
    return row


def _chosen(job: Job, fit: Estimate, setting: Table) -> Table:
    """Return the settings that the method chose for itself."""
    found = {
        "blocks": fit.blocks and " ".join(map(str, fit.blocks)),
        "degree": fit.degree,
        "likelihood": fit.likelihood,
        "rank": fit._rank,
    }
    given = {key for key, value in setting.items() if key != "rank" and value != "auto"}
    keys = {*METHODS[job.method].keys, *(["blocks", "degree"] if fit.candidates else [])}
    return {f"chosen_{k}": v for k, v in found.items() if k in keys - given and v is not None}


def _recovered(estimate: Tensor, order: Tensor, clique: int | None) -> float:
    """Return the share of the clique of size k among the k vertices with the highest estimates."""
    size = clique_size(len(order), clique)
    peaks = unfold(estimate, 0).amax(1)
    found = peaks.argsort(descending=True, stable=True)[:size]
    return float(torch.isin(found, order[len(order) - size :]).sum()) / max(size, 1)
