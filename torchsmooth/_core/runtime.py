"""What differs between devices and execution modes: precision, autocast, fake tensors."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._library.custom_ops import CustomOpDef
from torch._subclasses import FakeTensor

from torchsmooth._core.cores import one_thread

CPU = torch.device("cpu")
_WITHOUT_FLOAT64 = ("mps",)
# For each unit of `work_factor`, `denoise` holds up to about a quarter of this.
_MEMORY_PER_FACTOR = 1 << 30
_LARGEST_FACTOR = 32  # A batch then has 2^24 cells, the most that float32 counts exactly.
_USUAL_MEMORY = 8 << 30  # of an accelerator that does not say
_IN_GRAPHS: dict[int, object] = {}

_Cached = TypeVar("_Cached")


def has_values(x: Tensor) -> bool:
    """Return False for meta and fake tensors, which have a shape but no values to branch on."""
    return not (x.is_meta or isinstance(x, FakeTensor))


def is_traced() -> bool:
    """Return whether a graph is being recorded, which may later run at other sizes."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined]


def is_eager(x: Tensor) -> bool:
    """Return whether code may branch on x's values, which neither a graph nor `vmap` allows."""
    if is_traced() or not has_values(x) or torch._C._are_functorch_transforms_active():
        return False
    return not is_captured(x)


def is_captured(x: Tensor) -> bool:
    """Return whether operations on x are being captured in a CUDA graph."""
    return x.is_cuda and has_values(x) and torch.cuda.is_current_stream_capturing()


def kept_if_captured(cached: _Cached, like: Tensor) -> _Cached:
    """Keep an entry of a cache for good if a CUDA graph, which holds only addresses, uses it."""
    if is_captured(like):
        _IN_GRAPHS[id(cached)] = cached
    return cached


def host_operator(name: str, function: Callable[..., Tensor], schema: str) -> CustomOpDef:
    """Register a function as one node of a compiled graph, which CUDA graphs must leave out.

    The schema is spelled out because PyTorch 2.6 cannot infer one from `list[int]`.
    """
    tag = getattr(torch.Tag, "cudagraph_unsafe", None)
    takes_tags = "tags" in inspect.signature(torch.library.custom_op).parameters
    options: Any = {"tags": (tag,)} if takes_tags and tag is not None else {}
    return torch.library.custom_op(
        f"torchsmooth::{name}", function, mutates_args=(), schema=schema, **options
    )


def widest_float(device: torch.device) -> torch.dtype:
    """Return the most precise dtype on the device, for small sums and solves."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def work_factor(device: torch.device) -> int:
    """Return how many times larger than on a CPU a chunk of work should be.

    A CPU needs chunks that fit its cache, whereas an accelerator has a cost per kernel launch, and
    takes chunks as large as its memory allows.
    """
    if device.type == "cpu":
        return 1
    steps = max(1, round(math.log2(_total_memory(device) / _MEMORY_PER_FACTOR)))
    return min(1 << steps, _LARGEST_FACTOR)


def _total_memory(device: torch.device) -> int:
    """Return all of the memory and not the free part, so that a result can be repeated."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    return _USUAL_MEMORY


def moved(x: Tensor, device: torch.device) -> Tensor:
    """Move x to the device, and convert float64 to float32 if the device lacks float64."""
    return x.to(widest_float(device) if x.dtype == torch.float64 else x.dtype).to(device)


def result_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


@contextmanager
def plain_arithmetic() -> Iterator[None]:
    """Switch off autograd, autocast and PyTorch's threads, and restore the caller's afterwards."""
    with ExitStack() as stack:
        stack.enter_context(one_thread())
        stack.enter_context(torch.no_grad())
        for device_type in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


def one_thread_if_eager() -> AbstractContextManager[object]:
    """Enter `one_thread`, unless a graph is being recorded, which will choose its own threads."""
    return nullcontext() if is_traced() else one_thread()


def without_autocast(x: Tensor) -> AbstractContextManager[object]:
    """Keep products on x's device in full precision, and leave autograd alone."""
    if not isinstance(x, Tensor):
        raise TypeError(f"y must be a torch.Tensor, not {type(x).__name__}; use torch.as_tensor")
    return nullcontext() if x.is_meta else torch.autocast(x.device.type, enabled=False)
