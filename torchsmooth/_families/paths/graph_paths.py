"""Learn to predict links from the paths around them, using edges removed from the graph.

Each group of edges is removed in turn, and a network learns to distinguish them from non-edges on
the remaining graph (Lichtenwalter, Lussier and Chawla, 2010). The non-edges are a sample. The log
of each one's sampling probability is an offset, so that the fitted odds hold for all pairs (Fithian
and Hastie, 2014).
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from torchsmooth._core.hashing import derive_seed
from torchsmooth._families.family import Entry, Models, Recipe, Split, Task
from torchsmooth._families.means import index_means
from torchsmooth._families.paths.examples import (
    ENOUGH_EDGES,
    PATHS,
    edges_of,
    loop_value,
    rule_model,
)
from torchsmooth._families.paths.graph import GROUPS, Graph
from torchsmooth._families.paths.hypergraph_paths import HIGHEST_ORDER, MOST_VERTICES, HyperPaths
from torchsmooth._families.paths.network import Network, fit_network
from torchsmooth._families.paths.rule import PathRule
from torchsmooth._families.paths.walks import Pairs, is_among
from torchsmooth._inputs.modes import Array
from torchsmooth._sources.graphs import MOST_DENSITY
from torchsmooth._sources.resident import Resident

# This many pairs give the mean shift of the log odds to within a few hundredths.
_SHIFT_PAIRS = 1 << 13
# These are the numbers of non-edges drawn per edge. Uniform draws decide the ranking of most pairs,
# but in a large graph they never include the likely pairs. Draws by degree and through a common
# neighbour do.
_UNIFORM = 3
_BY_DEGREE = 1
_BY_WEDGE = 1
_MOST_GROUP_DENSITY = 0.25  # a few large edges fill much of a small hypergraph
_MOST_INDICES = 1 << 30  # SciPy's sparse indices have 32 bits here


def start(split: Split, task: Task) -> Entry | None:
    """Start the family if the data is 0/1 values or counts, and mostly zeros."""
    whole = split.whole
    order = len(split.whole.shape)
    is_graph = order == 2 and sum(whole.shape) <= _MOST_INDICES
    is_hypergraph = 2 < order <= HIGHEST_ORDER and max(whole.shape) < MOST_VERTICES
    is_hypergraph = is_hypergraph and whole.is_symmetric
    if task.link == "identity" or not (is_graph or is_hypergraph) or min(whole.shape) < order:
        return None
    values, weights = whole.overview[1:]
    density = float((whole.unit.restore(values) > 0.5).to(weights) @ weights / weights.sum())
    if not 0 < density <= (MOST_DENSITY if is_graph else _MOST_GROUP_DENSITY):
        return None
    recipe = _Paths(task, whole.is_symmetric) if is_graph else HyperPaths(task)
    return recipe, recipe.fit(split.train, (), {})


@dataclass(frozen=True)
class _Paths(Recipe):
    task: Task
    is_undirected: bool

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        data = data.reliable()
        rows, columns = data.shape
        cells, values = edges_of(data)
        is_loop = (cells[:, 0] == cells[:, 1]) & (rows == columns)
        cells = cells[~is_loop]
        loops = values[is_loop]
        values = values[~is_loop]
        if self.is_undirected:
            cells = np.r_[cells, cells[:, ::-1]]
            values = np.r_[values, values]
        keys, first = np.unique(cells @ [columns, 1], return_index=True)
        graph = Graph(keys, (rows, columns), self.is_undirected)
        random = np.random.default_rng(derive_seed(self.task.seed, PATHS))
        examples = list(_examples(graph, data, random, self.task.on_step))
        if not examples:  # removing any edge would leave the graph empty
            return {PATHS: index_means(data)}
        features, own, offsets = (np.concatenate(each, -1) for each in zip(*examples, strict=True))
        places = np.searchsorted(keys, own).clip(max=len(keys) - 1)
        targets = values[first][places] * (keys[places] == own)
        network = fit_network(features, targets, offsets, self.task, random)
        is_open = ~is_among(own, graph.linked)
        network = _for_whole_graph(network, graph, own[is_open], features[:, is_open])
        rule = PathRule(graph, network, loop_value(network, loops, data, len(keys)))
        return {PATHS: rule_model("paths between the two ends", rule, len(keys), data)}


def _for_whole_graph(network: Network, graph: Graph, keys: Array, features: Array) -> Network:
    """Correct the intercept for the whole graph, which has more paths than the training graphs.

    The extra paths would raise all odds. The intercept is lowered until the likely non-edges have
    the log odds that they had in training.
    """
    step = len(keys) // _SHIFT_PAIRS + 1
    learned = network.logits(features[:, ::step])
    whole = network.logits(graph.features(graph.pairs_of(keys[::step])))
    chances = expit((learned + whole) / 2)
    biases = network.biases.copy()
    biases[0] += (learned - whole) @ chances / (chances.sum() + 1)
    return network._replace(biases=biases)


def _examples(
    graph: Graph, data: Resident, random: np.random.Generator, on_step: Callable[[], object]
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield features, keys and offsets for each group of edges, until there are enough."""
    is_missing = data.gap_test()
    copies = 2 if graph.is_undirected else 1
    edges = graph.keys[graph.keys < graph.mirrored(graph.keys)] if copies > 1 else graph.keys
    groups = graph.groups(edges)
    for group in range(min(GROUPS, math.ceil(ENOUGH_EDGES * GROUPS / max(len(edges), 1)))):
        rest = graph.without(group)
        hidden = random.permutation(edges[groups == group])
        hidden = hidden[:ENOUGH_EDGES]
        if not (len(hidden) and len(rest.keys)):
            continue
        drawn = _drawn(rest, len(hidden), random)
        drawn = drawn[~is_among(drawn, graph.linked)]
        if graph.is_square:
            drawn = drawn[drawn % (graph.shape[0] + 1) != 0]
        keys = np.r_[hidden, _observed(graph, drawn, is_missing, data.device)]
        rates = _rates(rest, rest.pairs_of(keys)) * len(hidden) * copies
        offsets = np.log(len(hidden) / len(edges) / rates)
        is_returned = np.zeros(len(keys), bool)
        if graph.is_directed:  # the reverse of each removed edge is included, without sampling
            reverse = _observed(graph, graph.mirrored(hidden), is_missing, data.device)
            keys = np.r_[keys, reverse]
            offsets = np.r_[offsets, np.zeros(len(reverse))]
            is_returned = np.r_[is_returned, np.ones(len(reverse), bool)]
        yield rest.features(rest.pairs_of(keys), is_returned), keys, offsets
        on_step()


def _observed(
    graph: Graph,
    keys: Array,
    is_missing: Callable[[Sequence[Tensor]], Tensor],
    device: torch.device,
) -> Array:
    indices = [torch.from_numpy(index).to(device) for index in graph.pairs_of(keys)]
    return np.asarray(keys[~is_missing(indices).cpu().numpy()])


def _drawn(graph: Graph, edges: int, random: np.random.Generator) -> Array:
    """Draw the keys of random pairs: uniformly, by degree, and through a common neighbour."""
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
    """Return how often `_drawn` is expected to give each pair, per edge."""
    rows, columns = map(np.bincount, graph.pairs_of(graph.keys), (None, None), graph.shape)
    rates = _BY_DEGREE * rows[pairs.first] * columns[pairs.second] / len(graph.keys) ** 2
    if graph.is_square:
        rates += _BY_WEDGE * graph.plain.common(pairs)[1] / graph.plain.graph.nnz
    return np.asarray(rates + _UNIFORM / math.prod(graph.shape))
