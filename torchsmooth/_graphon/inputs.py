"""Convert the user's graphs to symmetric adjacency tensors."""

import itertools
import numbers
import os
from collections.abc import Iterable, Mapping, Set
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.runtime import CPU
from torchsmooth._inputs.entries import Entries, from_sparse, is_sparse
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.tensors import as_tensor

HIGHEST_ORDER = 4  # the function is a table, whose size is exponential in the number of modes
BYTES_PER_CELL = 32  # the adjacency, its edges and non-edges, and their temporaries
REMEDY = "pass fewer graphs, or the subgraphs on random subsets of their vertices"


def adjacencies(graphs: Any, device: torch.device | None) -> list[Tensor]:
    """Return float32 tensors on one device, with NaN in unobserved cells and repeated vertices."""
    names = ((graph, f"graphs[{number}]") for number, graph in enumerate(_listed(graphs)))
    tensors = [_checked(_dense(graph, name), name) for graph, name in names]
    if all(tensor.isnan().all() for tensor in tensors):
        raise ValueError("graphs holds nothing to learn from; pass a graph with several vertices")
    leader, first = next(pair for pair in enumerate(tensors) if len(pair[1]))
    for number, tensor in enumerate(tensors):
        if len(tensor) and tensor.ndim != first.ndim:
            raise ValueError(
                f"the edges of graphs[{number}] join {tensor.ndim} vertices, and those of "
                f"graphs[{leader}] join {first.ndim}; estimate one function for each size of edge"
            )
    return [x.reshape((len(x),) * first.ndim).to(device or first.device) for x in tensors]


def rising(size: int, order: int, device: torch.device) -> Tensor:
    """Return a mask of the cells whose indices strictly increase, one for each possible edge."""
    axes = torch.meshgrid([torch.arange(size, device=device)] * order, indexing="ij")
    return torch.stack([a < b for a, b in itertools.pairwise(axes)]).all(0)


def mirrored(cells: Tensor) -> Tensor:
    """Return a mask that is True at every permutation of the indices of a True cell."""
    result = torch.zeros_like(cells)
    for modes in itertools.permutations(range(cells.ndim)):
        result |= cells.permute(modes)
    return result


def _is_networkx(graph: Any) -> bool:
    return hasattr(graph, "is_directed") and hasattr(graph, "edges")


def _listed(graphs: Any) -> Iterable[Any]:
    if _is_networkx(graphs) or is_sparse(graphs) or getattr(graphs, "ndim", None) == 2:
        return [graphs]
    if isinstance(graphs, Set | list | tuple) and graphs and all(map(_is_row, graphs)):
        return [graphs]  # one matrix, or one list of edges
    if isinstance(graphs, str | bytes | os.PathLike | Mapping) or not isinstance(graphs, Iterable):
        raise TypeError(f"graphs must be a list of graphs, not a {type(graphs).__name__}")
    if getattr(graphs, "ndim", 0) > 2:
        stack = as_tensor(graphs, "graphs")
        if _is_cube(stack) and len(stack) > 2 and _is_symmetric(stack.float()):
            return [stack]  # one hypergraph
    return graphs


def _is_row(item: Any) -> bool:
    return isinstance(item, Set | list | tuple) and isinstance(next(iter(item), None), numbers.Real)


def _is_cube(tensor: Tensor) -> bool:
    return tensor.ndim > 1 and len(set(tensor.shape)) == 1


def _is_symmetric(tensor: Tensor) -> bool:
    turned = (tensor.transpose(0, mode) for mode in range(1, tensor.ndim))
    return all(torch.allclose(tensor, other, atol=1e-6, equal_nan=True) for other in turned)


def _dense(graph: Any, name: str) -> Tensor:
    if _is_networkx(graph):
        return _from_networkx(graph, name)
    if is_sparse(graph):
        entries = graph if isinstance(graph, Entries) else from_sparse(graph)
        tensor = _filled(entries.shape, entries.absent == "zero", entries.values.device, name)
        return tensor.index_put_(tuple(entries.indices.T), entries.values.float())
    if isinstance(graph, Set | list | tuple):
        graph = [list(edge) if isinstance(edge, Set) else edge for edge in graph]
    try:
        tensor = as_tensor(graph, name)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is not a rectangular array of real numbers; number the vertices from 0 or "
            "pass a NetworkX graph, and give every edge the same number of vertices"
        ) from error
    if not tensor.numel():
        return tensor.new_zeros(0, 0).float()
    if _lists_edges(tensor):
        return _from_edges(tensor.long(), name)
    check_memory(BYTES_PER_CELL * tensor.numel(), tensor.device, name, REMEDY)
    return tensor.float()


def _lists_edges(tensor: Tensor) -> bool:
    if tensor.ndim != 2 or tensor.dtype == torch.bool:
        return False
    if tensor.is_floating_point() and tensor.frac().any():
        return False
    if not _is_cube(tensor):
        return tensor.shape[1] == 2 or bool(tensor.long().max() > 1)
    # A short list of edges can be square too, but no row of an adjacency matrix looks like an edge.
    if len(tensor) > HIGHEST_ORDER:
        return False
    return bool(tensor.long().sort(1).values.diff(dim=1).all() and tensor.long().max() > 1)


def _from_networkx(graph: Any, name: str) -> Tensor:
    """Return the 0/1 adjacency matrix, ignoring the edges' attributes."""
    places = {node: index for index, node in enumerate(graph)}
    tensor = _filled((len(places),) * 2, True, CPU, name)
    pairs = [(places[a], places[b]) for a, b in graph.edges()]
    rows, columns = torch.tensor(pairs, dtype=torch.long, device=CPU).view(-1, 2).T
    tensor[rows, columns] = 1
    return tensor if graph.is_directed() else tensor.maximum(tensor.T)


def _filled(shape: tuple[int, ...], is_zero: bool, device: torch.device, name: str) -> Tensor:
    what = f"{name}, with {max(shape):,} vertices,"
    check_memory(BYTES_PER_CELL * max(shape) ** len(shape), device, what, REMEDY)
    return torch.full(shape, 0 if is_zero else torch.nan, dtype=torch.float32, device=device)


def _from_edges(edges: Tensor, name: str) -> Tensor:
    order = edges.shape[1]
    if not 2 <= order <= HIGHEST_ORDER:
        raise ValueError(
            f"{name} has shape {tuple(edges.shape)}, so it is neither a square matrix nor one row "
            f"of 2 to {HIGHEST_ORDER} vertices for each edge; transpose it if it is an edge_index"
        )
    if edges.min() < 0:
        raise ValueError(f"{name} lists the vertex {int(edges.min())}; count the vertices from 0")
    tensor = _filled((int(edges.max()) + 1,) * order, True, edges.device, name)
    return mirrored(tensor.index_put_(tuple(edges.T), tensor.new_ones(())).bool()).float()


def _checked(tensor: Tensor, name: str) -> Tensor:
    if not _is_cube(tensor) or tensor.ndim > HIGHEST_ORDER:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}; pass a list of graphs, each an array with "
            f"2 to {HIGHEST_ORDER} equal sides or one row of integers for each edge"
        )
    tensor = tensor.where(mirrored(rising(len(tensor), tensor.ndim, tensor.device)), torch.nan)
    if (outside := (tensor < 0) | (tensor > 1)).any():
        raise ValueError(
            f"{name} holds {float(tensor[outside][0]):g}, but an edge must be from 0 to 1; "
            "pass adjacency != 0, or rescale the weights"
        )
    if not _is_symmetric(tensor):
        raise ValueError(
            f"{name} is not symmetric, and a graphon describes undirected graphs; "
            "give each edge in every direction, or pass a list of edges or G.to_undirected()"
        )
    return tensor
