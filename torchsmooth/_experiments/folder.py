"""A sweep's folder: one small file per finished job, from which everything else is rebuilt."""

import functools
import importlib.metadata
import json
import platform
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from torchsmooth._core.runtime import CPU
from torchsmooth._experiments.jobs import Job
from torchsmooth._experiments.specs import Table
from torchsmooth._inputs.settings import check_device
from torchsmooth._io.atomic import replacing
from torchsmooth._version import __version__

VERSION = 1


@dataclass(frozen=True)
class Folder:
    path: Path

    def open(self, config_text: str, figures: Sequence[str]) -> None:
        """Make the folder, or take it over from an earlier run. Tables and figures start afresh."""
        manifest, old_figures = self.path / "run.json", []
        if manifest.exists():
            try:
                old = json.loads(manifest.read_text("utf-8"))
                version, old_figures = int(old["format"]), list(old["figures"])
            except (ValueError, KeyError, TypeError):
                raise ValueError(f"{manifest} is not a sweep's; choose another folder") from None
            if version > VERSION:
                raise ValueError(
                    f"{self.path} was written by a newer torchsmooth; upgrade to use it"
                )
        elif self.path.is_dir() and any(not p.name.startswith(".") for p in self.path.iterdir()):
            raise ValueError(f"{self.path} holds other files; choose a new or empty folder")
        self.path.mkdir(parents=True, exist_ok=True)
        for name in set(old_figures) - set(figures):
            (self.path / f"{Path(name).name}.png").unlink(missing_ok=True)
        record = {"format": VERSION, "figures": list(figures), "versions": versions()}
        write_text(manifest, json.dumps(record, indent=2) + "\n")
        write_text(self.path / "config.toml", config_text)
        for name in ("jobs", "failed"):
            (self.path / name).mkdir(exist_ok=True)

    def result(self, job: Job) -> Table | None:
        """None if the job has yet to run, or its file is damaged."""
        try:
            record = json.loads((self.path / "jobs" / f"{job.key}.json").read_text("utf-8"))
            return record if len(record["rows"]) == len(job.grid) else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def failure(self, job: Job) -> Path:
        return self.path / "failed" / f"{job.key}.txt"

    def execute(
        self,
        jobs: Sequence[Job],
        models: Path,
        device: str | None,
        fatal: tuple[type[Exception], ...] = (),
    ) -> None:
        """Run the jobs that have no result. One that fails leaves its traceback, and no more.

        The `fatal` errors are no job's fault, and end the run.
        """
        for job in jobs:
            if self.result(job) is not None:
                continue
            try:
                rows = job.run(models, check_device(device) or CPU)
            except fatal:
                raise
            except Exception:  # a user's model can raise anything
                write_text(self.failure(job), f"{job}\n\n{traceback.format_exc()}")
                continue
            record = {"rows": rows, "versions": versions(), "device": device or "cpu"}
            write_text(self.path / "jobs" / f"{job.key}.json", json.dumps(record))
            self.failure(job).unlink(missing_ok=True)


@functools.cache
def versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("numpy", "scipy")}
    packages["torch"] = str(torch.__version__)  # its metadata can lack the build, such as +cu124
    return {"torchsmooth": __version__, "python": platform.python_version(), **packages}


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8", newline="")
