"""Groups of series that are never observed at the same step, as on interleaved grids.

No cell then ties one group's factors to another's, and no held-out cell can show that. So the
steps of the other groups are empty slices to each group, and are interpolated as those are.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchsmooth._core.terms import Term, scaled_rows
from torchsmooth._families.empty_slices import with_slices_filled
from torchsmooth._sources.resident import Resident

_MOST_ISLANDS = 8  # Each takes a copy of every model.
_CELLS_PER_INDEX = 64  # With so many in a sample, it is connected if all the cells are.
_MOST_OBSERVED = 0.75  # With more of the cells observed, the cells between islands are few.


class Islands(NamedTuple):
    """The connected parts of the graph in which observed cells join steps to series."""

    ordered: int
    other: int
    steps: Tensor  # (islands, steps): whether the island has that step
    members: Tensor  # (islands, indices of the other mode), likewise

    def filled(self, terms: Sequence[Term], positions: Mapping[int, Tensor]) -> list[Term]:
        found = []
        for steps, members in zip(self.steps, self.members, strict=True):
            own = [scaled_rows(term, self.other, members) for term in terms]
            counts = [
                steps if a == self.ordered else steps.new_ones(1) for a in range(self.ordered + 1)
            ]
            found += with_slices_filled(own, counts, positions, {})
        return found


def find_islands(data: Resident, ordered: Sequence[int]) -> Islands | None:
    if not ordered or data.count > _MOST_OBSERVED * math.prod(data.shape) or data.ties:
        return None
    cells = data.sample(_CELLS_PER_INDEX * sum(data.shape), 0).cells.cpu().numpy()
    for mode, other in itertools.product(ordered, range(len(data.shape))):
        if mode == other:
            continue
        sizes = data.shape[mode], data.shape[other]
        pairs = csr_array((np.ones(len(cells), bool), (cells[:, mode], cells[:, other])), sizes)
        labels = connected_components(block_array([[None, pairs], [pairs.T, None]]))[1]
        islands = np.unique(labels[cells[:, mode]])
        if 1 < len(islands) <= _MOST_ISLANDS:
            is_in = labels == islands[:, None]
            is_in[0, sizes[0] :] |= ~is_in[:, sizes[0] :].any(0)  # An empty series joins the first.
            steps, members = torch.from_numpy(is_in).to(data.device).split(sizes, 1)
            return Islands(mode, other, steps, members)
    return None
