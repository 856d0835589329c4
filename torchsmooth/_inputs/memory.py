"""Refuse work that would not fit in memory, before it starts."""

import contextlib
import re
import sys
from pathlib import Path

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
    if sys.platform != "linux":
        import psutil

        return psutil.virtual_memory().available
    import resource

    free = [_sizes("/proc/meminfo")["MemAvailable"]]
    # A cluster or a container may grant less than the machine has.
    used = _sizes("/proc/self/status")
    for kind, name in ((resource.RLIMIT_DATA, "VmData"), (resource.RLIMIT_AS, "VmSize")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free.append(limit - used.get(name, 0))
    own = used.get("RssAnon", used.get("VmRSS", 0))  # Some sandboxes report only the latter.
    free += [limit - own for limit in _control_group_limits()]
    return max(0, min(free))


def _sizes(file: str) -> dict[str, int]:
    """Return the sizes that a file of Linux lists, in bytes. GPU images often lack psutil."""
    lines = re.findall(rb"^(\w+):\s*(\d+) kB", Path(file).read_bytes(), re.MULTILINE)
    return {name.decode(): 1024 * int(size) for name, size in lines}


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
