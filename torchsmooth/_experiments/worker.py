"""Run jobs in a child process, so that the others survive if one is killed."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchsmooth._experiments.folder import Folder
from torchsmooth._experiments.jobs import Job

_TICK_SECONDS = 0.2  # how often to check for a request to stop
MORE_MEMORY = "give it more memory (memory_gb in [slurm]) or a smaller size"


def supervise(
    folder: Folder,
    jobs: Sequence[Job],
    models: Path,
    device: str | None,
    start_method: str = "spawn",
    stop: Callable[[], bool] = lambda: False,
    task: str = "",
) -> list[Job]:
    """Run until each job has a result or a failure, or until `stop()`. Return the jobs left."""
    context: Any = multiprocessing.get_context(start_method)
    while (jobs := folder.untried(jobs)) and not stop():
        had_marker = {job.key for job in jobs if folder.batch_marker(job).exists()}
        worker = context.Process(target=_work, args=(folder, jobs, models, device, task))
        worker.start()
        try:
            while worker.exitcode is None and not stop():
                worker.join(_TICK_SECONDS)
        finally:
            status = worker.exitcode
            worker.kill()
            worker.join()
            for job in jobs:
                folder.marker(job).unlink(missing_ok=True)
        if status is not None and not stop() and (jobs := folder.untried(jobs)):
            died_in_batch = jobs[0].key not in had_marker and folder.batch_marker(jobs[0]).exists()
            if not died_in_batch:
                folder.fail(jobs[0], _exit_cause(status))
    return list(jobs)


def _work(folder: Folder, jobs: Sequence[Job], models: Path, device: str | None, task: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    threading.Thread(target=_end_with_parent, daemon=True).start()
    folder.execute(jobs, models, device, task)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _exit_cause(status: int) -> str:
    if status >= 0:
        return f"its process exited with status {status}; check the model's code"
    if -status == signal.SIGKILL:
        return f"it was killed (SIGKILL), most likely for lack of memory; {MORE_MEMORY}"
    return (
        f"it was killed by signal {-status} ({signal.strsignal(-status)}); check the model's code"
    )
