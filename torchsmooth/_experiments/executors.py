"""Run a sweep's jobs here, or as a Slurm job array."""

import shutil
import subprocess
import time
from collections.abc import Callable, Sequence

from torchsmooth._experiments.config import Config
from torchsmooth._experiments.folder import Folder, write_text
from torchsmooth._experiments.jobs import Job
from torchsmooth._extras import require
from torchsmooth._progress import progress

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
    parameters = {
        "name": "torchsmooth",
        "timeout_min": slurm.minutes,
        "cpus_per_task": slurm.cpus,
        "gpus_per_node": slurm.gpus or None,
        "mem_gb": slurm.memory_gb,
        "slurm_partition": slurm.partition,
        "slurm_account": slurm.account,
        "slurm_array_parallelism": slurm.parallel,
    }
    executor.update_parameters(**{k: v for k, v in parameters.items() if v is not None})
    count = min(len(jobs), slurm.tasks)
    device = device or ("cuda" if slurm.gpus else None)
    try:
        # Without the clean environment, a sweep started inside a job inherits that job's limits.
        with submitit.helpers.clean_env(), executor.batch():
            execute = Folder(folder.path.resolve()).execute
            tasks = [
                executor.submit(execute, jobs[n::count], config.folder, device)
                for n in range(count)
            ]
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
