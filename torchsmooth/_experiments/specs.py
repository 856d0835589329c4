"""The tables of a sweep's config, once they are checked."""

from dataclasses import asdict, dataclass, fields
from typing import Any

Table = dict[str, Any]  # as TOML gives it, or one row of results


@dataclass(frozen=True)
class Case:
    """One combination from a [[data]] table. The fields are named as in `simulate`."""

    model: str
    shape: tuple[int, ...]
    symmetric: bool | tuple[int, ...] = False
    noise: str = "gaussian"
    sigma: float = 0.5
    symmetric_noise: bool = False
    design: str = "grid"
    missing: float = 0.0
    normalize: bool = False
    clique: int | None = None
    folds: int = 5

    @property
    def is_real(self) -> bool:
        return self.model == "chicago"

    @property
    def options(self) -> Table:
        """The keyword arguments of `simulate`."""
        given = {key: value for key, value in asdict(self).items() if value is not None}
        return {key: given[key] for key in given if key not in ("model", "shape", "folds")}

    @property
    def changed(self) -> Table:
        """The fields that differ from their defaults."""
        return {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}


@dataclass(frozen=True)
class Figure:
    """A [[figures]] table. `x`, `curves`, `rows` and `columns` name result columns, or are ""."""

    name: str
    kind: str = "curves"
    x: str = ""
    y: str = "error"
    curves: str = "label"
    rows: str = ""
    columns: str = ""
    smoothness: float | None = None


@dataclass(frozen=True)
class Slurm:
    """The [slurm] table. None leaves a setting to the cluster."""

    partition: str | None = None
    account: str | None = None
    qos: str | None = None
    gres: str | None = None
    constraint: str | None = None
    setup: tuple[str, ...] = ()  # shell commands that run first
    minutes: int | None = None  # by default SBATCH_TIMELIMIT, or else an hour
    gpus: int = 0
    cpus: int | None = None
    memory_gb: int | None = None
    tasks: int = 100  # well within the number of jobs that clusters let a user queue
    parallel: int | None = None

    @property
    def gpu_count(self) -> int:
        """The GPUs per array task, whether requested by `gpus` or by `gres` ("gpu:a100:2")."""
        named = [part.split(":") for part in (self.gres or "").split(",")]
        counts = (int(p[-1]) if p[-1].isdecimal() else 1 for p in named if p[0] == "gpu")
        return self.gpus + sum(counts)


def keys_of(spec: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields(spec))
