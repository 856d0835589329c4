"""The log odds that a group of vertices is an edge, from the hypergraph without that edge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchsmooth._families.paths.hypergraph import Hypergraph, distinct_rows
from torchsmooth._families.paths.network import Network
from torchsmooth._families.paths.rule import largest
from torchsmooth._inputs.modes import Array

_GROUPS_AT_ONCE = 1 << 16  # each group takes about 60 features and hidden units


@dataclass(frozen=True, eq=False)
class HyperRule:
    kind: ClassVar[str] = "hyperpaths"
    graph: Hypergraph
    network: Network
    loop: float  # the value of a cell with a repeated index

    def pair_counts(self, mode: int) -> csr_array:
        return self.graph.counts

    def at(self, cells: Tensor) -> Tensor:
        groups = np.sort(cells.cpu().numpy(), 1)
        values = np.full(len(groups), self.loop, np.float32)
        is_group = np.diff(groups).all(1)
        groups, copies = distinct_rows(groups[is_group], self.graph.size)
        found = np.empty(len(groups), np.float32)
        for start in range(0, len(groups), _GROUPS_AT_ONCE):
            part = slice(start, start + _GROUPS_AT_ONCE)
            found[part] = self.network(self.graph.features(groups[part]))
        values[is_group] = found[copies]
        return torch.from_numpy(values).to(cells.device)

    def on(self, indices: Sequence[Tensor]) -> Tensor:
        cells = torch.stack(torch.broadcast_tensors(*indices), -1)
        return self.at(cells.flatten(0, -2)).view(cells.shape[:-1])

    def shortlist(self, count: int) -> Tensor:
        """Return non-edges whose pairs share the most edges, and some random likely ones."""
        graph = self.graph
        groups = graph.edges[:0]
        scores = np.empty(0)
        for found, nearness in graph.closures():
            is_open = np.diff(found).all(1) & (graph.edge_numbers(found) < 0)
            groups = np.r_[groups, found[is_open]]
            scores = np.r_[scores, nearness[is_open]]
            kept = largest(np.arange(len(groups)), scores, graph.order * count)
            groups = groups[kept]
            scores = scores[kept]
        groups = np.r_[groups, graph.drawn(count, np.random.default_rng(0))]
        return torch.from_numpy(groups[graph.edge_numbers(groups) < 0])

    def tensors(self) -> dict[str, Tensor]:
        own = {"edges": self.graph.edges, "values": self.graph.values, "loop": np.array(self.loop)}
        return {name: torch.from_numpy(x) for name, x in (self.network._asdict() | own).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], shape: Sequence[int]) -> "HyperRule":
        """Rebuild the rule from its `tensors`, and raise an error if they are inconsistent."""
        edges = arrays["edges"]
        values = arrays["values"]
        is_shaped = edges.dtype == np.int64 and edges.shape == (len(values), len(shape))
        if not is_shaped or (np.diff(edges, prepend=-1, append=min(shape)) <= 0).any():
            raise ValueError("its edges do not fit its shape")
        graph = Hypergraph(edges, values, shape[0])
        network = Network.from_arrays(arrays)
        network(graph.features(edges[:1]))  # raises an error if the number of features differs
        return cls(graph, network, float(arrays["loop"]))
