"""Run a layer on parts of its batch, forwards and backwards, as `_core/cores.py` prescribes.

Autograd would run the backward pass on PyTorch's own threads. So each part keeps a graph of its
own, and the caller's graph sees a single node.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchsmooth._core.chunks import sample_parts
from torchsmooth._core.cores import can_share, in_parallel, one_thread
from torchsmooth._core.runtime import is_eager, is_traced

# It takes samples, their mask or None, and any tensors that all samples share.
Layer = Callable[..., Tensor]
_ALL = slice(None)


class _Call(NamedTuple):
    """A layer, its mask, and which rows of the batch make up each part."""

    layer: Layer
    mask: Tensor | None
    parts: Sequence[slice]

    def on(self, rows: slice, y: Tensor, *shared: Tensor) -> Tensor:
        """Apply the layer to y, which holds these rows of the batch."""
        mask = self.mask
        return self.layer(y, mask if mask is None or rows == _ALL else mask[rows], *shared)


class _Graph(NamedTuple):
    inputs: list[Tensor]
    output: Tensor


def in_parts(
    layer: Layer, y: Tensor, mask: Tensor | None, *shared: Tensor, order: int | None
) -> Tensor:
    """Return `layer(y, mask, *shared)` for samples of this order. With None, y is a single part."""
    if is_traced():
        return layer(y, mask, *shared)
    needs_graph = torch.is_grad_enabled() and any(x.requires_grad for x in (y, *shared))
    has_tangents = forward_ad._current_level >= 0
    with one_thread():
        if has_tangents or not (is_eager(y) and can_share(y.device)):
            return layer(y, mask, *shared)
        samples = y
        parts = [_ALL]
        if order is not None and y.ndim > order and y.numel():
            samples = y.flatten(0, -order - 1)
            mask = None if mask is None else mask.expand(y.shape).flatten(0, -order - 1)
            parts = sample_parts(len(samples), samples[0].numel(), y.device)
        call = _Call(layer, mask, parts)
        if needs_graph:
            return _OwnGraphs.apply(call, samples, *shared).view(y.shape)
        with torch.no_grad():
            outputs = in_parallel(lambda at: call.on(at, samples[at], *shared), parts, y.device)
            return torch.cat([*outputs]).view(y.shape)


class _OwnGraphs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, y: Tensor, *shared: Tensor) -> Tensor:
        def recorded(rows: slice) -> _Graph:
            pairs = zip((y[rows], *shared), ctx.needs_input_grad[1:], strict=True)
            inputs = [x.detach().requires_grad_(is_needed) for x, is_needed in pairs]
            with torch.enable_grad():
                return _Graph(inputs, call.on(rows, *inputs))

        ctx.call = call
        ctx.graphs = [*in_parallel(recorded, call.parts, y.device)]
        ctx.save_for_backward(y, *shared)
        return torch.cat([graph.output for graph in ctx.graphs])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        is_kept = torch._C._autograd._get_current_graph_task_keep_graph()

        def of_part(part: tuple[slice, _Graph]) -> list[Tensor | None]:
            rows, graph = part
            return _pulled_back(graph, gradient[rows], is_kept)

        with one_thread(), torch.autocast("cpu", enabled=False):
            if torch.is_grad_enabled():  # A second derivative needs a graph from the real inputs.
                inputs = list(ctx.saved_tensors)
                graph = _Graph(inputs, ctx.call.on(_ALL, *inputs))
                return None, *_pulled_back(graph, gradient, True)
            parts = zip(ctx.call.parts, ctx.graphs, strict=True)
            of_y, *of_shared = zip(*in_parallel(of_part, parts, gradient.device), strict=True)
            sums = (None if each[0] is None else torch.stack(each).sum(0) for each in of_shared)
            return None, None if of_y[0] is None else torch.cat(of_y), *sums


def _pulled_back(graph: _Graph, gradient: Tensor, is_kept: bool) -> list[Tensor | None]:
    """Return the gradient in each input, or None for an input that needs none."""
    wanted = [x for x in graph.inputs if x.requires_grad]
    found = iter(
        torch.autograd.grad(graph.output, wanted, gradient, is_kept, torch.is_grad_enabled())
    )
    return [next(found) if x.requires_grad else None for x in graph.inputs]
