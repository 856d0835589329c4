"""The log odds of a link in any layer, from the layers without that link."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchsmooth._core.caching import cached_property
from torchsmooth._core.runtime import CPU
from torchsmooth._families.paths.layers import Layers
from torchsmooth._families.paths.network import Network
from torchsmooth._families.paths.rule import PathRule, largest
from torchsmooth._families.paths.walks import Pairs
from torchsmooth._inputs.modes import Array

_PAIRS_AT_ONCE = 1 << 15  # each pair takes about 100 features and hidden units
_KEPT_CELLS = 1 << 18  # A fit reads a small tensor several times, for its orders and clusters.


@dataclass(frozen=True, eq=False)
class LayerRule(PathRule):
    kind: ClassVar[str] = "layer paths"
    graph: Layers

    def pair_counts(self, mode: int) -> csr_array | None:
        graph = self.graph
        if not (graph.is_undirected and mode in graph.modes[:2]):
            return None
        indices = graph.indices_of(graph.keys)
        ends = tuple(indices[each] for each in graph.modes[:2])
        return csr_array((np.ones(len(graph.keys)), ends), graph.shape)

    def on(self, indices: Sequence[Tensor]) -> Tensor:
        if self.graph.layers * math.prod(self.graph.shape) > _KEPT_CELLS:
            return self._box(indices)
        places = np.ix_(*(index.flatten().cpu().numpy() for index in indices))
        return torch.from_numpy(self._whole[places]).to(indices[0].device)

    @cached_property
    def _whole(self) -> Array:
        sizes = dict(zip(self.graph.modes, (*self.graph.shape, *self.graph.sizes), strict=True))
        return self._box([torch.arange(sizes[mode], device=CPU) for mode in sorted(sizes)]).numpy()

    def _box(self, indices: Sequence[Tensor]) -> Tensor:
        graph = self.graph
        rows, columns, *others = (indices[mode].flatten().cpu().numpy() for mode in graph.modes)
        layers = np.ravel_multi_index(np.ix_(*others), graph.sizes).ravel()
        logits = np.empty((len(rows), len(columns), len(layers)), np.float32)
        step = max(1, _PAIRS_AT_ONCE // len(columns))
        for start in range(0, len(rows), step):
            pairs = Pairs(rows[start : start + step, None], columns[None])
            for number, (keys, features) in enumerate(graph.box_features(pairs, layers)):
                block = self.network(features.reshape(-1, keys.size)).reshape(keys.shape)
                logits[start : start + step, :, number] = self._completed(block, keys)
        box = torch.from_numpy(logits).unflatten(2, [*map(len, others)])
        return box.movedim(tuple(range(box.ndim)), graph.modes).to(indices[0].device)

    def shortlist(self, count: int) -> Tensor:
        """Return non-edges that short paths join within a layer, and some random likely ones."""
        graph = self.graph
        ends, weights = graph.within.near_pairs()
        chosen = largest(np.arange(len(weights)), weights, count + len(graph.keys))
        near = graph.from_within(Pairs(ends.first[chosen], ends.second[chosen]))
        keys = np.setdiff1d(np.r_[near, graph.drawn(count, np.random.default_rng(0))], graph.keys)
        return torch.from_numpy(np.stack(graph.indices_of(keys[~graph.is_loop(keys)]), 1))

    def tensors(self) -> dict[str, Tensor]:
        return super().tensors() | {"modes": torch.from_numpy(np.array(self.graph.modes))}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], shape: Sequence[int]) -> "LayerRule":
        """Rebuild the rule from its `tensors`, and raise an error if they are inconsistent."""
        modes = tuple(arrays["modes"].tolist())
        rows, columns, *sizes = (shape[mode] for mode in modes)
        keys = arrays["keys"]
        is_sorted = keys.dtype == np.int64 and (np.diff(np.r_[-1, keys, np.prod(shape)]) > 0).all()
        if not (is_sorted and sorted(modes) == [*range(len(shape))]):
            raise ValueError("its edges do not fit its shape")
        kinds = (rows, columns), bool(arrays["undirected"]), modes, tuple(sizes)
        network = Network.from_arrays(arrays)
        # This raises an error if the number of features differs.
        network(Layers(keys[:1], *kinds).features(Pairs(np.array([0]), np.array([1]))))
        return cls(Layers(keys, *kinds), network, float(arrays["loop"]))
