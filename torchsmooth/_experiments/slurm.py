"""Query Slurm's controller. sacct is avoided, as not every cluster has an accounting database."""

import os
import re
import subprocess
from dataclasses import dataclass

_ENDED = (
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
)


class SlurmError(OSError):
    """One of Slurm's commands failed, perhaps only because the controller is busy."""


@dataclass(frozen=True)
class SlurmTask:
    id: str
    state: str
    reason: str
    script: str

    @property
    def ended(self) -> bool:
        return self.state in _ENDED


def ask(*command: str) -> str:
    # A user's filters, such as SQUEUE_PARTITION, would hide the array.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    if "SBATCH_CLUSTERS" in env:  # only sbatch knows it by this name
        env["SLURM_CLUSTERS"] = env["SBATCH_CLUSTERS"]
    answer = subprocess.run(command, capture_output=True, text=True, errors="replace", env=env)
    if answer.returncode:
        raise SlurmError(f"{' '.join(command[:2])} failed ({answer.stderr.strip()})")
    return answer.stdout


def _queue(job: str, *fields: str) -> list[list[str]]:
    flags = "--noheader", "--all", "--array", "--states=all", f"--format={'|'.join(fields)}"
    try:
        lines = ask("squeue", f"--jobs={job}", *flags).splitlines()
    except SlurmError as error:
        if "Invalid job id" in str(error):  # Slurm forgets a job MinJobAge after its end
            return []
        raise
    return [line.split("|", len(fields) - 1) for line in lines if "|" in line]


def tasks_of(array: str) -> list[SlurmTask]:
    return [SlurmTask(*row) for row in _queue(array, "%i", "%T", "%r", "%o")]


def seconds_left(task: str) -> float | None:
    """Return the seconds until the time limit, or None if the task is not running."""
    for state, left in _queue(task, "%T", "%L"):
        if state == "RUNNING":
            if left == "INVALID":  # it is past the limit
                return 0
            if not left[0].isdecimal():
                return float("inf")
            parts = reversed(re.split("[-:]", left))  # [days-][hours:]minutes:seconds
            return sum(int(n) * unit for n, unit in zip(parts, (1, 60, 3600, 86400), strict=False))
    return None


def largest_array(wanted: int) -> int:
    """Return the largest array size that the cluster allows, up to `wanted`.

    Where arrays are disabled it is 1, which is submitted as a plain job.
    """
    try:
        config = ask("scontrol", "show", "config")
    except OSError:  # a site may hide its config; sbatch will report any real fault
        return wanted
    limits = re.findall(r"\b(?:MaxArraySize|max_array_tasks) *= *(\d+)", config)
    return max(1, min([wanted, *map(int, limits)]))
