"""Support for running the command as one of the processes that torchrun starts."""

import datetime
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist

# This is far longer than a thread waits to be scheduled, even on a busy machine.
_SETTLING_SECONDS = 0.2


def is_distributed() -> bool:
    return "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


def is_first() -> bool:
    return int(os.environ["RANK"]) == 0


def own_device(device: str | None) -> str | None:
    return f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if device == "cuda" else device


@contextmanager
def joined(device: torch.device | None, seconds: float) -> Iterator[Any]:
    """Join the process group of all ranks, with NCCL for GPU tensors and gloo for the rest.

    NCCL ends a process that times out, where gloo raises an error and so lets it clean up.
    """
    on_gpu = device is not None and device.type == "cuda"
    if on_gpu:
        torch.cuda.set_device(device)
    # When a rank dies, torchrun ends the others by this signal. Exiting lets them clean up.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("torchsmooth: error: ended by a signal"))
    try:
        timeout = datetime.timedelta(seconds=seconds)
        dist.init_process_group("cpu:gloo,cuda:nccl" if on_gpu else "gloo", timeout=timeout)
        yield dist.group.WORLD
    except RuntimeError as error:
        raise OSError(
            f"the ranks could not finish ({str(error).splitlines()[0][:200]}); see the other "
            "ranks' messages, or raise --timeout if one was only slow"
        ) from error
    finally:
        if dist.is_initialized():
            # Gloo's threads need the GIL to free the tensors of the last collective. Torch 2.6
            # holds the GIL while it waits for them to end, so it hangs unless they have run first.
            time.sleep(_SETTLING_SECONDS)
            dist.destroy_process_group()
