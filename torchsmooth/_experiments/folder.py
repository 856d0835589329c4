"""A sweep's folder: one small file per finished job, from which everything else is rebuilt."""

import contextlib
import functools
import importlib.metadata
import json
import platform
import traceback
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from torchsmooth._core.runtime import CPU
from torchsmooth._experiments.jobs import Job
from torchsmooth._experiments.running import in_batches, run
from torchsmooth._experiments.specs import Table
from torchsmooth._inputs.settings import check_device
from torchsmooth._io.atomic import replacing
from torchsmooth._version import __version__

VERSION = 1


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def logs(self) -> Path:
        return self.path.resolve() / "slurm"

    def open(self, config_text: str, figures: Sequence[str]) -> None:
        """Make the folder, or take it over from an earlier run. Tables and figures are redone."""
        manifest = self.path / "run.json"
        old_figures = []
        # The folder is listed first, since another run may write the manifest at any moment.
        used = self.path.is_dir() and any(not p.name.startswith(".") for p in self.path.iterdir())
        if manifest.exists():
            try:
                old = json.loads(manifest.read_text("utf-8"))
                version = int(old["format"])
                old_figures = list(old["figures"])
            except (ValueError, KeyError, TypeError):
                raise ValueError(f"{manifest} is not a sweep's; choose another folder") from None
            if version > VERSION:
                raise ValueError(
                    f"{self.path} was written by a newer torchsmooth; upgrade to use it"
                )
        elif used:
            raise ValueError(f"{self.path} holds other files; choose a new or empty folder")
        self.path.mkdir(parents=True, exist_ok=True)
        for name in set(old_figures) - set(figures):
            (self.path / f"{Path(name).name}.png").unlink(missing_ok=True)
        record = {"format": VERSION, "figures": list(figures), "versions": versions()}
        write_text(manifest, json.dumps(record, indent=2) + "\n")
        write_text(self.path / "config.toml", config_text)
        for name in ("jobs", "failed", "running"):
            (self.path / name).mkdir(exist_ok=True)

    def result(self, job: Job) -> Table | None:
        """Return the job's record, or None if it has yet to run or its file is damaged."""
        try:
            record = json.loads((self.path / "jobs" / f"{job.key}.json").read_text("utf-8"))
            return record if len(record["rows"]) == len(job.grid) else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def failure(self, job: Job) -> Path:
        return self.path / "failed" / f"{job.key}.txt"

    def marker(self, job: Job) -> Path:
        """Return the path of a file that exists while the job runs, and survives a kill.

        The file holds the Slurm task's id.
        """
        return self.path / "running" / job.key

    def batch_marker(self, job: Job) -> Path:
        """Return the path of the marker for a job that runs in a batch.

        After a kill, each job of the batch runs alone, to show which one was the cause.
        """
        return self.marker(job).with_suffix(".batch")

    def fail(self, job: Job, cause: str) -> None:
        """Record a failure. The last line of `cause` is what the command reports."""
        write_text(self.failure(job), f"{job}\n\n{cause.rstrip()}\n")
        self.marker(job).unlink(missing_ok=True)

    def went_wrong(self, job: Job) -> bool:
        return any(path(job).exists() for path in (self.failure, self.marker, self.batch_marker))

    def forget(self, jobs: Sequence[Job]) -> None:
        """Clear the records of failure, so that the jobs are tried again."""
        for job in jobs:
            self.failure(job).unlink(missing_ok=True)
            self.marker(job).unlink(missing_ok=True)

    def untried(self, jobs: Sequence[Job]) -> list[Job]:
        return [job for job in jobs if self.result(job) is None and not self.failure(job).exists()]

    def execute(
        self, jobs: Sequence[Job], models: Path, device: str | None, task: str = ""
    ) -> None:
        """Run the jobs that have no result. A job that fails leaves only its traceback."""
        pending = [job for job in jobs if self.result(job) is None]
        for batch in in_batches(pending, device):
            if len(batch) > 1 and not any(self.batch_marker(job).exists() for job in batch):
                # A batch may fail because of one job, or for lack of memory for them all. Each job
                # is then retried alone.
                with contextlib.suppress(Exception), _marked(map(self.batch_marker, batch), task):
                    self._record(batch, run(batch, models, check_device(device) or CPU), device)
                    continue
            for job in batch:
                self._execute_alone(job, models, device, task)

    def _execute_alone(self, job: Job, models: Path, device: str | None, task: str) -> None:
        self.batch_marker(job).unlink(missing_ok=True)
        with _marked([self.marker(job)], task):
            try:
                results = run([job], models, check_device(device) or CPU)
            except Exception:  # a user's code can raise anything
                return self.fail(job, traceback.format_exc())
        self._record([job], results, device)

    def _record(self, jobs: Sequence[Job], results: list[list[Table]], device: str | None) -> None:
        for job, rows in zip(jobs, results, strict=True):
            record = {"rows": rows, "versions": versions(), "device": device or "cpu"}
            write_text(self.path / "jobs" / f"{job.key}.json", json.dumps(record))
            self.failure(job).unlink(missing_ok=True)


@contextlib.contextmanager
def _marked(markers: Iterable[Path], task: str) -> Iterator[None]:
    """Keep marker files while the block runs. They remain only if the process is killed."""
    paths = list(markers)
    try:
        for path in paths:
            path.write_text(task, "utf-8")
        yield
    finally:
        for path in paths:
            path.unlink(missing_ok=True)


@functools.cache
def versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("numpy", "scipy")}
    packages["torch"] = str(torch.__version__)  # its metadata can lack the build, such as +cu124
    return {"torchsmooth": __version__, "python": platform.python_version(), **packages}


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8", newline="")
