"""Learn what the paths around a link look like, from edges that are taken out of the graph.

Each group of edges is removed in turn, and a network tells them from non-edges on what remains
(Lichtenwalter, Lussier and Chawla, 2010). The non-edges are a sample; the log of each one's chance
to be drawn is an offset, which keeps the odds those of all pairs (Fithian and Hastie, 2014).
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.hashing import derive_seed
from torchsmooth._core.terms import CP
from torchsmooth._inputs.modes import Array
from torchsmooth._models.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._models.means import index_means
from torchsmooth._models.paths.graph import GROUPS, Graph
from torchsmooth._models.paths.network import fit_network
from torchsmooth._models.paths.rule import PathRule
from torchsmooth._models.paths.walks import Pairs, is_among
from torchsmooth._sources.graphs import MOST_DENSITY, ones_of
from torchsmooth._sources.resident import Resident

PATHS = "paths"
_ENOUGH_EDGES = 12_000  # to learn from; the network has a few hundred weights
# Non-edges drawn per edge. Uniform ones decide the ranking of most pairs, but in a large graph
# they never include the likely ones, which hubs and common neighbours do.
_UNIFORM, _BY_DEGREE, _BY_WEDGE = 3, 1, 1
_MOST_INDICES = 1 << 30  # SciPy's are 32 bits wide here


def start(split: Split, task: Task) -> Entry | None:
    whole = split.whole
    if task.link != "logit" or len(whole.shape) != 2 or min(whole.shape) < 2:
        return None
    density = float(whole.unit.restore(whole.totals.mean))
    if density > MOST_DENSITY or sum(whole.shape) > _MOST_INDICES:
        return None
    recipe = _Paths(task, whole.is_symmetric)
    if not len(recipe.graph(split.train)[0].keys):
        return None
    return recipe, recipe.fit(split.train, (), {})


@dataclass(frozen=True)
class _Paths(Recipe):
    task: Task
    is_undirected: bool

    def graph(self, data: Resident) -> tuple[Graph, int]:
        """And the number of its loops. A missing cell is no edge, just as a zero is none."""
        (rows, columns), (first, second) = data.shape, ones_of(data).cpu().numpy().T
        is_kept = (first != second) | (rows != columns)
        keys = (first * columns + second)[is_kept]
        if self.is_undirected:
            keys = np.r_[keys, (second * columns + first)[is_kept]]
        return Graph(np.unique(keys), (rows, columns), self.is_undirected), int((~is_kept).sum())

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        data = data.reliable()
        graph, loops = self.graph(data)
        random = np.random.default_rng(derive_seed(self.task.seed, PATHS))
        examples = list(_examples(graph, data, random, self.task.on_step))
        if not examples:  # no edge can be taken out and leave another
            return {PATHS: index_means(data)}
        features, labels, offsets = (
            np.concatenate(each, -1) for each in zip(*examples, strict=True)
        )
        network = fit_network(features, labels, offsets, self.task.effort.steps, random)
        diagonal = graph.shape[0] * data.count / math.prod(graph.shape)
        chance = (loops + len(graph.keys) / data.count) / (max(diagonal, loops) + 1)
        zero = CP.constant(0.0, data.shape, torch.empty(0, dtype=data.dtype, device=data.device))
        model = Model(
            "paths between the two ends",
            [zero],
            len(graph.keys) + sum(each.size for each in network),
            link="logit",
            rule=PathRule(graph, network, math.log(chance / (1 - chance))),
            is_symmetric=True,
            fills_slices=True,
        )
        return {PATHS: model}


def _examples(
    graph: Graph, data: Resident, random: np.random.Generator, on_step: Callable[[], object]
) -> Iterator[tuple[Array, Array, Array]]:
    """Features, labels and offsets, for each group of edges until there are enough."""
    is_missing = data.gap_test() if data.holds_every_cell else None
    # The absent zeros of a fold are all there, but each counts with the fold's share.
    zero_weight = 1.0 if data.holds_every_cell else data.count / math.prod(data.shape)
    copies = 2 if graph.is_undirected else 1
    edges = graph.keys[graph.keys < graph.mirrored(graph.keys)] if copies > 1 else graph.keys
    groups = graph.groups(edges)
    for group in range(min(GROUPS, math.ceil(_ENOUGH_EDGES * GROUPS / max(len(edges), 1)))):
        rest, hidden = graph.without(group), random.permutation(edges[groups == group])
        hidden = hidden[:_ENOUGH_EDGES]
        if not (len(hidden) and len(rest.keys)):
            continue
        drawn = _drawn(rest, len(hidden), random)
        drawn = drawn[~is_among(drawn, graph.linked)]
        if graph.is_square:
            drawn = drawn[drawn % (graph.shape[0] + 1) != 0]
        keys = np.r_[hidden, _observed(graph, drawn, is_missing, data.device)]
        rates = _rates(rest, rest.pairs_of(keys)) * len(hidden) * copies / zero_weight
        offsets, is_returned = np.log(len(hidden) / len(edges) / rates), np.zeros(len(keys), bool)
        if graph.is_directed:  # whether an edge is returned needs no sample
            reverse = _observed(graph, graph.mirrored(hidden), is_missing, data.device)
            keys, offsets = np.r_[keys, reverse], np.r_[offsets, np.zeros(len(reverse))]
            is_returned = np.r_[is_returned, np.ones(len(reverse), bool)]
        yield rest.features(rest.pairs_of(keys), is_returned), is_among(keys, graph.keys), offsets
        on_step()


def _observed(
    graph: Graph,
    keys: Array,
    is_missing: Callable[[Sequence[Tensor]], Tensor] | None,
    device: torch.device,
) -> Array:
    if is_missing is None:
        return keys
    indices = [torch.from_numpy(index).to(device) for index in graph.pairs_of(keys)]
    return np.asarray(keys[~is_missing(indices).cpu().numpy()])


def _drawn(graph: Graph, edges: int, random: np.random.Generator) -> Array:
    """The keys of random pairs: uniform, in proportion to the degrees, and across a vertex."""
    ends = [random.choice(each, _BY_DEGREE * edges) for each in graph.pairs_of(graph.keys)]
    keys = [random.integers(math.prod(graph.shape), size=_UNIFORM * edges)]
    keys.append(graph.keys_of(Pairs(*ends)))
    if graph.is_square:
        matrix = graph.plain.graph
        middles = random.choice(matrix.indices, _BY_WEDGE * edges)
        places = random.integers(
            matrix.indptr[middles], matrix.indptr[middles + 1], (2, len(middles))
        )
        keys.append(graph.keys_of(Pairs(*matrix.indices[places].astype(np.int64))))
    return np.concatenate(keys)


def _rates(graph: Graph, pairs: Pairs) -> Array:
    """How often `_drawn` is expected to give each pair, per edge."""
    rows, columns = map(np.bincount, graph.pairs_of(graph.keys), (None, None), graph.shape)
    rates = _BY_DEGREE * rows[pairs.first] * columns[pairs.second] / len(graph.keys) ** 2
    if graph.is_square:
        rates += _BY_WEDGE * graph.plain.common(pairs)[1] / graph.plain.graph.nnz
    return np.asarray(rates + _UNIFORM / math.prod(graph.shape))
