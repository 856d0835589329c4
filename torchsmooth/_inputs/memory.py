"""Refuse work that would not fit in memory, before it starts."""

import contextlib
from pathlib import Path

import psutil
import torch

# Up to this many bytes, asking the system would cost more than the work itself.
SURELY_FITS = 1 << 26


def check_memory(needed: int, device: torch.device, what: str, remedy: str) -> None:
    if needed > SURELY_FITS and needed > (free := free_memory(device)):
        raise ValueError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, "
            f"and {free / 1e9:.3g} GB is free; {remedy}"
        )


def free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = [psutil.virtual_memory().available]
    process = psutil.Process()
    if psutil.LINUX:  # A cluster or a container may grant less than the machine has.
        used = process.memory_info()
        for resource, taken in ((psutil.RLIMIT_DATA, used.data), (psutil.RLIMIT_AS, used.vms)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                free.append(limit - taken)
        free += [limit - (used.rss - used.shared) for limit in _control_group_limits()]
    return max(0, min(free))


def _control_group_limits(system: Path = Path("/")) -> list[int]:
    """Return the memory limits of this process's cgroup and its ancestors, in cgroups v1 or v2."""
    files = []
    with contextlib.suppress(OSError):
        for line in (system / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            if not controllers or "memory" in controllers.split(","):
                file = "memory.limit_in_bytes" if controllers else "memory.max"
                files += [Path(controllers, folder, file) for folder in (group, *group.parents)]
    limits = []
    for path in files:
        with contextlib.suppress(OSError, ValueError):  # The file may be absent, or say "max".
            limits.append(int((system / "sys/fs/cgroup" / path).read_text()))
    return limits
