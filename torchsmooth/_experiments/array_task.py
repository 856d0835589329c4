"""The task that runs on a node. Finished jobs are on disk, so a restarted task resumes."""

import signal
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from torchsmooth._experiments import slurm
from torchsmooth._experiments.folder import Folder
from torchsmooth._experiments.jobs import Job
from torchsmooth._experiments.worker import supervise
from torchsmooth._extras import require

_REQUEUE_SECONDS = 10.0  # enough to stop the worker and reach a busy controller
_RETRY_SECONDS = 30.0  # the wait before asking again, if the controller gave no answer


@dataclass
class Clock:
    """Tells when a task must stop. It asks Slurm, whose own warning can come a minute early."""

    task: str
    signalled: bool = False
    expired: bool = False
    ask_at: float = float("-inf")

    def on_signal(self, *_: object) -> None:
        self.signalled = True

    def __call__(self) -> bool:
        # It asks again at the deadline, since the limit may have been raised, and time spent
        # suspended does not count.
        if not (self.signalled or self.expired) and time.monotonic() >= self.ask_at:
            try:
                left = slurm.seconds_left(self.task)
            except slurm.SlurmError:
                left = None
            wait = _RETRY_SECONDS if left is None else left - _REQUEUE_SECONDS
            self.expired = wait <= 0
            self.ask_at = time.monotonic() + wait
        return self.signalled or self.expired


@dataclass(frozen=True)
class ArrayTask:
    folder: Folder
    models: Path
    device: str | None

    def __call__(self, jobs: Sequence[Job]) -> None:
        place = require("submitit", "cluster").JobEnvironment()
        device = self.device
        if device == "cuda":  # a site may show each process all of the task's GPUs, or only one
            device = f"cuda:{place.local_rank % max(1, torch.cuda.device_count())}"
        own = self.folder.untried(jobs[place.global_rank :: place.num_tasks])
        clock = Clock(task := place.job_id)
        start = time.monotonic()
        for notice in ("SIGTERM", f"SIG{place.USR_SIG}"):  # sent on cancellation or preemption
            signal.signal(getattr(signal, notice), clock.on_signal)
        # Forking spares a second import of torch, but CUDA does not survive it.
        method = "fork" if device in (None, "cpu") else "spawn"
        left = supervise(self.folder, own, self.models, device, method, clock, task)
        # A job that used up a whole task fails. Every requeue at the time limit then follows a
        # result or a failure, so the number of requeues needs no limit.
        if clock.expired and left and left[0] is own[0]:
            self.folder.fail(
                left.pop(0),
                f"it reached the time limit after {time.monotonic() - start:.0f} s with a task to "
                "itself; raise minutes in [slurm]",
            )
        # A task that is no longer running is left to Slurm.
        if left and (clock.expired or slurm.seconds_left(task) is not None):
            slurm.ask("scontrol", "requeue", task)
