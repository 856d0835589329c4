"""Run a sweep's jobs here, or as a Slurm job array."""

import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from torchsmooth._experiments import causes, slurm, submission
from torchsmooth._experiments.config import Config
from torchsmooth._experiments.folder import Folder, write_text
from torchsmooth._experiments.jobs import Job
from torchsmooth._experiments.running import in_batches
from torchsmooth._experiments.worker import supervise
from torchsmooth._extras import require
from torchsmooth._progress import progress

_POLL_SECONDS = 5.0  # asking more often would burden the cluster's controller
# Slurm gives these reasons for a task that was just submitted, was requeued, or is held back by
# `parallel`.
_ROUTINE_REASONS = ("None", "BeginTime", "JobArrayTaskLimit")


def run_locally(config: Config, folder: Folder, jobs: Sequence[Job], device: str | None) -> None:
    """Run the jobs in this process, even if it is itself part of a Slurm job."""
    suspects = [job for job in jobs if folder.went_wrong(job)]
    others = [job for job in jobs if not folder.went_wrong(job)]
    with progress("jobs", "job", others) as bar:
        for batch in in_batches(others, device):
            folder.execute(batch, config.folder, device)
            bar.update(len(batch))
    folder.forget(suspects)
    # One of these may have killed the last run, so they run in a child process.
    supervise(folder, suspects, config.folder, device)


def check_slurm() -> None:
    require("submitit", "cluster")
    if not shutil.which("sbatch"):
        raise ValueError("--executor slurm needs sbatch, which is not here; use --executor local")


def run_on_slurm(
    config: Config, folder: Folder, jobs: Sequence[Job], device: str | None
) -> str | None:
    """Submit the jobs, or join the array that is running them, and wait for the end.

    Returns the reason if some jobs did not run, and None otherwise.
    """
    if not jobs:
        return None
    folder.logs.mkdir(exist_ok=True)
    with _locked(folder):
        array = _take_over(folder, jobs, submission.request(config.slurm, device))
        own = array is None
        array = array or _submit(config, folder, jobs, device)
    while array:
        tasks = _wait(folder, jobs, array)
        with _locked(folder):
            if not (jobs := folder.untried(jobs)):
                break
            if (latest := _recorded(folder)[0]) not in (array, ""):
                _say(f"Another run has submitted array {latest}; waiting for that.")
                array = latest
                own = False
                continue
            if any(task.state == "CANCELLED" for task in tasks):
                return f"array {array} was cancelled, by scancel or an administrator"
            if not causes.record_deaths(folder, jobs, tasks):
                if cause := causes.why_ended(folder, tasks):
                    return cause
                if own:  # another run's array may never have held these jobs
                    return f"array {array} ended early, and Slurm gave no cause; see {folder.logs}"
            array = _submit(config, folder, folder.untried(jobs), device)
            own = True
    return None


def _take_over(folder: Folder, jobs: Sequence[Job], request: str) -> str | None:
    """Return the active array of another run. Cancel it instead if its Slurm request differs."""
    array, asked = _recorded(folder)
    tasks = slurm.tasks_of(array) if array else []
    # In a copied folder, or once ids have wrapped around, the id belongs to someone else's job.
    if not any(not task.ended and task.script.startswith(f"{folder.logs}/") for task in tasks):
        return None
    if asked == request:
        _say(f"Waiting for array {array}, which another run submitted; 'scancel {array}' ends it.")
        return array
    _say(f"Cancelling array {array}, as the Slurm settings have changed.")
    slurm.ask("scancel", array)
    _wait(folder, jobs, array, _ROUTINE_REASONS + tuple(task.reason for task in tasks))
    return None


def _submit(config: Config, folder: Folder, jobs: Sequence[Job], device: str | None) -> str | None:
    jobs = sorted((job for job in jobs if folder.result(job) is None), key=folder.went_wrong)
    if not jobs:
        return None
    folder.forget(jobs)
    array = submission.submit(config, folder, jobs, device)
    write_text(folder.logs / "array.txt", f"{array}\n{submission.request(config.slurm, device)}")
    _say(f"Submitted array {array}. It goes on if you stop waiting; 'scancel {array}' ends it.")
    return array


def _recorded(folder: Folder) -> tuple[str, str]:
    """Return the id and the request of the folder's latest array."""
    path = folder.logs / "array.txt"
    array, _, request = (path.read_text("utf-8") if path.exists() else "").partition("\n")
    return array, request


def _wait(
    folder: Folder, jobs: Sequence[Job], array: str, known: Sequence[str] = _ROUTINE_REASONS
) -> list[slurm.SlurmTask]:
    """Wait for the array, and return its ended tasks, which Slurm forgets within minutes."""
    ended: dict[str, slurm.SlurmTask] = {}
    said = {causes.why_waiting(array, reason) for reason in known}
    with progress("jobs", "job", jobs) as bar:
        while True:
            try:
                tasks = slurm.tasks_of(array)
            except slurm.SlurmError as error:
                news = {f"Still waiting for array {array}, though {error}."}
            else:
                ended |= {task.id: task for task in tasks}
                ended = {id: task for id, task in ended.items() if task.ended}
                if all(task.ended for task in tasks):
                    return list(ended.values())
                news = {causes.why_waiting(array, t.reason) for t in tasks if t.state == "PENDING"}
            for line in sorted(news - said):
                bar.clear()
                _say(line)
            said |= news
            time.sleep(_POLL_SECONDS)
            left = folder.untried(jobs)
            bar.update(len(jobs) - len(left))
            jobs = left


@contextmanager
def _locked(folder: Folder) -> Iterator[None]:
    """Lock the folder, so that two runs on it do not both submit."""
    import fcntl  # Windows has neither fcntl nor Slurm

    with (folder.logs / "lock").open("a") as file:
        with suppress(OSError):  # Lustre may be mounted without locks; at worst jobs run twice
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _say(line: str) -> None:
    print(line, flush=True)  # the output is often a log file, and the wait is long
