"""Run a sweep's jobs here, or as a Slurm job array."""

import math
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchsmooth._experiments.config import Config
from torchsmooth._experiments.folder import Folder, write_text
from torchsmooth._experiments.jobs import Job
from torchsmooth._experiments.specs import Slurm
from torchsmooth._extras import require
from torchsmooth._progress import progress

_NAMED = ("partition", "account", "qos", "gres", "constraint")
_SITE_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SBATCH_")
_POLL_SECONDS = 5.0  # asking more often would burden the cluster's controller


def run_locally(config: Config, folder: Folder, jobs: Sequence[Job], device: str | None) -> None:
    """In this process, also when that is itself part of a Slurm job."""
    for job in progress("jobs", "job", jobs):
        folder.execute([job], config.folder, device)


def check_slurm() -> None:
    require("submitit", "cluster")
    if not shutil.which("sbatch"):
        raise ValueError("--executor slurm needs sbatch, which is not here; use --executor local")


def run_on_slurm(
    config: Config, folder: Folder, jobs: Sequence[Job], device: str | None, cluster: str = "slurm"
) -> None:
    """Deal the jobs out to array tasks and wait. The tasks write the results themselves."""
    logs, slurm = folder.path.resolve() / "slurm", config.slurm
    logs.mkdir(exist_ok=True)
    submitted = logs / "array.txt"
    if cluster == "slurm" and submitted.exists():  # an interrupted run leaves its array at work
        _wait(folder, jobs, lambda: _is_queued(submitted.read_text()))
        submitted.unlink()
    if not (jobs := [job for job in jobs if folder.result(job) is None]):
        return

    submitit = require("submitit", "cluster")
    executor = submitit.AutoExecutor(logs, cluster=cluster)
    gpus = slurm.gpu_count if device in (None, "cuda") else 0
    parameters = {
        "name": "torchsmooth",
        "timeout_min": slurm.minutes,
        "tasks_per_node": gpus or None,  # a process for each GPU
        "cpus_per_task": slurm.cpus and max(1, slurm.cpus // max(1, gpus)),
        "gpus_per_node": slurm.gpus or None,
        "mem_gb": slurm.memory_gb,
        "slurm_array_parallelism": slurm.parallel,
        "slurm_setup": list(slurm.setup) or None,
    } | {f"slurm_{name}": getattr(slurm, name) for name in _NAMED}
    executor.update_parameters(**{k: v for k, v in parameters.items() if v is not None})
    count = min(math.ceil(len(jobs) / max(1, gpus)), slurm.tasks)
    task = ArrayTask(Folder(folder.path.resolve()), config.folder, "cuda" if gpus else device)
    try:
        with submitting_environment(slurm), executor.batch():
            tasks = [executor.submit(task, jobs[n::count]) for n in range(count)]
    except submitit.core.utils.FailedJobError as error:
        raise ValueError(
            f"Slurm refused the array ({error}); check [slurm] in the config"
        ) from None
    if cluster == "slurm":
        write_text(submitted, array := tasks[0].job_id.split("_")[0])
        print(
            f"Submitted array {array}. It goes on if you stop waiting; 'scancel {array}' ends it."
        )
        _wait(folder, jobs, lambda: _is_queued(array))
        submitted.unlink()
    else:
        _wait(folder, jobs, lambda: not all(task.done() for task in tasks))


@dataclass(frozen=True)
class ArrayTask:
    """What runs on a node. Finished jobs are on disk, so starting it again resumes it."""

    folder: Folder
    models: Path
    device: str | None

    def __call__(self, jobs: Sequence[Job]) -> None:
        submitit = require("submitit", "cluster")
        place, device = submitit.JobEnvironment(), self.device
        if device == "cuda":  # a site may show each process all of the task's GPUs, or only one
            device = f"cuda:{place.local_rank % max(1, torch.cuda.device_count())}"
        # This is how submitit's handler of the time limit ends a task.
        out_of_time = submitit.core.utils.UncompletedJobError
        own = jobs[place.global_rank :: place.num_tasks]
        self.folder.execute(own, self.models, device, (out_of_time,))

    def checkpoint(self, jobs: Sequence[Job]) -> Any:
        """submitit requeues a preempted or timed-out task only if it has this method."""
        return require("submitit", "cluster").helpers.DelayedSubmission(self, jobs)


@contextmanager
def submitting_environment(slurm: Slurm) -> Iterator[None]:
    """Without what a surrounding job has set, but with the site's and the user's own defaults."""
    # sbatch lets a variable overrule the script, so those that the config sets have to go.
    overruled = {f"SBATCH_{name.upper()}" for name in _NAMED if getattr(slurm, name)}
    kept = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_SITE_VARIABLES) and name not in overruled
    }
    with require("submitit", "cluster").helpers.clean_env():
        os.environ.update(kept)
        yield


def _wait(folder: Folder, jobs: Sequence[Job], busy: Callable[[], bool]) -> None:
    with progress("jobs", "job", jobs) as bar:
        while busy():
            time.sleep(_POLL_SECONDS)
            left = [job for job in jobs if folder.result(job) is None]
            bar.update(len(jobs) - len(left))
            jobs = left


def _is_queued(array: str) -> bool:
    """Asks squeue, as sacct needs an accounting database that not every cluster has."""
    answer = subprocess.run(["squeue", "-h", "-j", array], capture_output=True, text=True)
    if answer.returncode:  # it has long gone, or else the controller is busy
        return "Invalid job id" not in answer.stderr
    return bool(answer.stdout.strip())
