"""The log odds of a link for any pair, from the graph without that pair's own edge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._families.paths.graph import GROUPS, Graph
from torchsmooth._families.paths.network import Network
from torchsmooth._families.paths.walks import Pairs, is_among
from torchsmooth._inputs.modes import Array

_PAIRS_AT_ONCE = 1 << 18  # each pair takes about 50 features and hidden units


@dataclass(frozen=True, eq=False)
class PathRule:
    kind: ClassVar[str] = "paths"
    graph: Graph
    network: Network
    loop: float  # the log odds on the diagonal of a square matrix

    def pair_counts(self, mode: int) -> csr_array | None:
        return self.graph.plain.graph if self.graph.is_undirected else None

    def at(self, cells: Tensor) -> Tensor:
        keys = self.graph.keys_at([*cells.cpu().numpy().T])
        logits = np.empty(len(keys), np.float32)
        is_open = ~is_among(keys, self.graph.linked)
        logits[is_open] = self._listed(self.graph, keys[is_open])
        return torch.from_numpy(self._completed(logits, keys)).to(cells.device)

    def on(self, indices: Sequence[Tensor]) -> Tensor:
        rows, columns = (index.flatten().cpu().numpy() for index in indices)
        logits = np.empty((len(rows), len(columns)), np.float32)
        step = max(1, _PAIRS_AT_ONCE // len(columns))
        for start in range(0, len(rows), step):
            pairs = Pairs(rows[start : start + step, None], columns[None])
            keys = self.graph.keys_of(pairs)
            block = self.network(self.graph.features(pairs).reshape(-1, keys.size))
            logits[start : start + step] = self._completed(block.reshape(keys.shape), keys)
        return torch.from_numpy(logits).to(indices[0].device)

    def _listed(self, graph: Graph, keys: Array) -> Array:
        if graph.is_undirected:  # mirror images share the work
            keys = np.minimum(keys, graph.mirrored(keys))
        keys, copies = np.unique(keys, return_inverse=True)
        logits = np.empty(len(keys), np.float32)
        for start in range(0, len(keys), _PAIRS_AT_ONCE):
            part = keys[start : start + _PAIRS_AT_ONCE]
            features = graph.features(graph.pairs_of(part), self.graph.is_returned(part))
            logits[start : start + len(part)] = self.network(features)
        return logits[copies]

    def _completed(self, logits: Array, keys: Array) -> Array:
        """Overwrite the logits of the loops, and of the pairs that are already linked."""
        graph = self.graph
        if (is_linked := is_among(keys, graph.linked)).any():
            logits[is_linked] = self._of_linked[np.searchsorted(graph.linked, keys[is_linked])]
        logits[graph.is_loop(keys)] = self.loop
        return logits

    @cached_property
    def _of_linked(self) -> Array:
        """The logits of the linked pairs, each without its group of edges, as in training."""
        keys = self.graph.linked
        groups = self.graph.groups(keys)
        logits = np.empty(len(keys), np.float32)
        for group in range(GROUPS):
            logits[groups == group] = self._listed(self.graph.without(group), keys[groups == group])
        return logits

    def shortlist(self, count: int) -> Tensor:
        """Return (n, 2) non-edges: `count` each by walks, by degrees and by reciprocity."""
        graph = self.graph
        columns = graph.shape[1]
        ends, near = graph.near_pairs()
        degrees = [*map(np.bincount, graph.pairs_of(graph.keys), (None, None), graph.shape)]
        hubs = [np.argsort(-each, kind="stable")[: int(count**0.5) + 1] for each in degrees]
        # Without the normalisation, a walk's weight grows with the number of paths.
        weights = near * np.sqrt(degrees[0][ends[0]] * degrees[1][ends[1]] + 1)
        keys = graph.keys_of(ends)
        is_open = ~is_among(keys, graph.linked) & ~graph.is_loop(keys)
        found = [largest(keys[is_open], each[is_open], count) for each in (near, weights)]
        found.append((hubs[0][:, None] * columns + hubs[1]).ravel())
        if graph.is_directed:
            is_open = ~is_among(graph.linked, graph.keys)
            found.append(largest(graph.linked[is_open], self._of_linked[is_open], count))
        keys = np.setdiff1d(np.concatenate(found), graph.keys)
        return torch.from_numpy(np.stack(graph.pairs_of(keys), 1))

    def tensors(self) -> dict[str, Tensor]:
        arrays = self.network._asdict() | {
            "keys": self.graph.keys,
            "undirected": np.array(self.graph.is_undirected),
            "loop": np.array(self.loop),
        }
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], shape: Sequence[int]) -> "PathRule":
        """Rebuild the rule from its `tensors`, and raise an error if they are inconsistent."""
        rows, columns = shape
        keys = arrays["keys"]
        if keys.dtype != np.int64 or (np.diff(np.r_[-1, keys, rows * columns]) <= 0).any():
            raise ValueError("its edges do not fit its shape")
        graph = Graph(keys, (rows, columns), bool(arrays["undirected"]))
        network = Network.from_arrays(arrays)
        empty = Graph(keys[:0], (2, 2 if rows == columns else 3), graph.is_undirected)
        # This raises an error if the number of features differs.
        network(empty.features(empty.pairs_of(np.array([1]))))
        return cls(graph, network, float(arrays["loop"]))


def largest(keys: Array, scores: Array, count: int) -> Array:
    return keys if len(keys) <= count else keys[np.argpartition(-scores, count)[:count]]
