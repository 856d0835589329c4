"""Explain why an array is waiting, or why it ended with jobs left, and what to do about it."""

from collections.abc import Collection, Sequence
from pathlib import Path

from torchsmooth._experiments.folder import Folder
from torchsmooth._experiments.jobs import Job
from torchsmooth._experiments.slurm import SlurmTask
from torchsmooth._experiments.submission import SETUP_FAILED
from torchsmooth._experiments.worker import MORE_MEMORY

# Waiting does not resolve these reasons. Each key is a substring of the name that Slurm reports.
_REMEDIES = {
    "PartitionTimeLimit": "lower minutes or choose another partition",
    "MaxWallDuration": "lower minutes or choose another qos",
    "PartitionConfig": "ask for fewer cpus, gpus or memory_gb, or choose another partition",
    "PerJob": "ask for fewer cpus, gpus, minutes or memory_gb",
    "PartitionDown": "choose another partition",
    "PartitionInactive": "choose another partition",
    "BadConstraints": "correct constraint",
    "InvalidAccount": "correct account",
    "AccountNotAllowed": "correct account",
    "InvalidQOS": "correct qos",
    "QOSNotAllowed": "correct qos",
}
_ENDINGS = {
    "TIMEOUT": "reached the time limit; raise minutes in [slurm]",
    "OUT_OF_MEMORY": f"ran out of memory; {MORE_MEMORY}",
    "PREEMPTED": "was preempted and not requeued; choose another partition or qos if that recurs",
    "NODE_FAIL": "lost its node; tell the cluster's administrators if that recurs",
    "BOOT_FAIL": "lost its node; tell the cluster's administrators if that recurs",
}


def why_waiting(array: str, reason: str) -> str:
    for part, remedy in _REMEDIES.items():
        if part in reason:
            return (
                f"Array {array} cannot start: {reason}. In [slurm], {remedy}; "
                "running the command again then replaces the array."
            )
    return f"Array {array} is waiting: {reason}."


def record_deaths(folder: Folder, jobs: Sequence[Job], tasks: Collection[SlurmTask]) -> bool:
    """Fail the jobs that were running when their task died, and return whether there were any."""
    by_id = {task.id: task for task in tasks}
    found = False
    for job in jobs:
        marker = folder.marker(job)
        if marker.exists() and (task := by_id.get(marker.read_text("utf-8"))):
            killed = f"was killed, most likely for lack of memory; {MORE_MEMORY}"
            cause = f"its task {task.id} {_ENDINGS.get(task.state, killed)}"
            folder.fail(job, f"The task's log is {_log(folder, task)}\n{cause}")
            found = True
    return found


def why_ended(folder: Folder, tasks: Collection[SlurmTask]) -> str | None:
    """Return why the tasks ended early, or None if Slurm reports nothing wrong."""
    # A task that outlived a killed job is also OUT_OF_MEMORY, so other causes come first.
    for task in sorted(tasks, key=lambda task: task.state == "OUT_OF_MEMORY"):
        if task.state in _ENDINGS:
            return f"task {task.id} {_ENDINGS[task.state]}"
        log = _log(folder, task)
        lines = log.read_text("utf-8", "replace").strip().splitlines() if log.exists() else []
        for line in lines:
            if SETUP_FAILED in line:
                failure = line.partition(SETUP_FAILED)[2]
                return f"the setup line {failure}; correct setup in [slurm], and see {log}"
        if task.state == "COMPLETED":
            continue
        if not log.exists():
            return (
                f"task {task.id} ended as {task.state} ({task.reason}) and left no log; "
                f"check that the nodes can write to {folder.logs}"
            )
        said = [line for line in lines if not line.startswith("srun:")] or lines or ["no message"]
        return f"task {task.id} ended as {task.state} ({said[-1]}); see {log}"
    return None


def _log(folder: Folder, task: SlurmTask) -> Path:
    return folder.logs / f"{task.id}_0_log.err"
