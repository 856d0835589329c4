"""Turn [slurm] into a job array, through submitit."""

import itertools
import json
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict

from torchsmooth._experiments.array_task import ArrayTask
from torchsmooth._experiments.config import Config
from torchsmooth._experiments.folder import Folder
from torchsmooth._experiments.jobs import Job
from torchsmooth._experiments.slurm import largest_array
from torchsmooth._experiments.specs import Slurm
from torchsmooth._extras import require

SETUP_FAILED = "torchsmooth: setup failed: "
_DEFAULT_MINUTES = 60
_NAMED = ("partition", "account", "qos", "gres", "constraint")
_SITE_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SBATCH_")
# sbatch lets an SBATCH_* variable override the script. These variables would break any sweep.
_RESERVED = ("ARRAY_INX", "ERROR", "NO_REQUEUE", "OPEN_MODE", "OUTPUT", "SIGNAL", "WAIT")
# These variables set a key of [slurm], or conflict with one.
_GPUS = ("GPUS", "GPUS_PER_NODE", "GPUS_PER_TASK")
_CONFLICTING = {name: (name.upper(),) for name in _NAMED} | {
    "minutes": ("TIMELIMIT",),
    "cpus": ("CPUS_PER_GPU",),
    "memory_gb": ("MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU"),
    "gpu_count": _GPUS,
}
# Unlike `set -e`, the traps leave alone what fails inside `module` or a sourced file.
_WATCH_SETUP = f"""\
_setup_failed() {{ [ -n "${{_setup_over-}}" ] || echo "{SETUP_FAILED}'$2' gave status $1" >&2; _setup_over=1; }}
trap '_setup_failed $? "$BASH_COMMAND"' EXIT
trap '_status=$? _line=$LINENO; [ -n "${{BASH_SOURCE[1]-}}" ] || {{ _setup_failed $_status "$(sed -n ${{_line}}p "$0")"; exit $_status; }}' ERR\
"""  # noqa: E501


def submit(config: Config, folder: Folder, jobs: Sequence[Job], device: str | None) -> str:
    """Divide the jobs among array tasks, which write their own results. Return the array's id."""
    submitit = require("submitit", "cluster")
    slurm = config.slurm
    executor = submitit.AutoExecutor(folder.logs, cluster="slurm")
    gpus = slurm.gpu_count if device in (None, "cuda") else 0
    parameters = {
        "name": "torchsmooth",
        "timeout_min": slurm.minutes or _DEFAULT_MINUTES,
        "tasks_per_node": gpus or None,  # a process for each GPU
        "cpus_per_task": slurm.cpus and max(1, slurm.cpus // max(1, gpus)),
        "gpus_per_node": slurm.gpus or None,
        "mem_gb": slurm.memory_gb,
        "slurm_array_parallelism": slurm.parallel,
        "slurm_setup": _watched(slurm.setup) if slurm.setup else None,
        "slurm_signal_delay_s": 0,  # no warning is needed, as a task tracks its own time limit
        "slurm_additional_parameters": {"requeue": True},
    } | {f"slurm_{name}": getattr(slurm, name) for name in _NAMED}
    executor.update_parameters(**{k: v for k, v in parameters.items() if v is not None})
    count = largest_array(min(math.ceil(len(jobs) / max(1, gpus)), slurm.tasks))
    task = ArrayTask(Folder(folder.path.resolve()), config.folder, "cuda" if gpus else device)
    try:
        with _submitting_environment(slurm), executor.batch():
            tasks = [executor.submit(task, jobs[n::count]) for n in range(count)]
    except submitit.core.utils.FailedJobError as error:
        raise ValueError(
            f"Slurm refused the array ({error}); check [slurm] in the config"
        ) from None
    return tasks[0].job_id.split("_")[0]


def request(slurm: Slurm, device: str | None) -> str:
    """Return everything that an array asks of Slurm, as one line that can be compared."""
    variables = {k: v for k, v in _site_variables(slurm).items() if k.startswith("SBATCH_")}
    return json.dumps(asdict(slurm) | variables | {"device": device}, sort_keys=True)


def _watched(setup: Sequence[str]) -> list[str]:
    """Wrap the setup lines, so that one that fails ends the task and is named in its log."""
    lines = "\n".join(setup).split("\n")
    # sbatch reads #SBATCH lines only up to the first command.
    head = list(itertools.takewhile(lambda line: line.strip()[:1] in ("", "#"), lines))
    return [*head, _WATCH_SETUP, *lines[len(head) :], "trap - ERR; _setup_over=1"]


def _site_variables(slurm: Slurm) -> dict[str, str]:
    names = [
        *_RESERVED,
        *(name for key in _CONFLICTING if getattr(slurm, key) for name in _CONFLICTING[key]),
    ]
    if slurm.gpus and "gpu" in os.environ.get("SBATCH_GRES", ""):
        names.append("GRES")
    overruled = {f"SBATCH_{name}" for name in names}
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_SITE_VARIABLES) and name not in overruled
    }


@contextmanager
def _submitting_environment(slurm: Slurm) -> Iterator[None]:
    """Hide the variables of an enclosing Slurm job, but keep the site's and the user's defaults."""
    kept = _site_variables(slurm)
    with require("submitit", "cluster").helpers.clean_env():
        os.environ.update(kept)
        yield
