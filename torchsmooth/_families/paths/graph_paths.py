"""Learn to predict links from the paths around them, using edges removed from the graph.

Each group of edges is removed in turn, and a network learns to distinguish them from non-edges on
the remaining graph (Lichtenwalter, Lussier and Chawla, 2010). The non-edges are a sample. The log
of each one's sampling probability is an offset, so that the fitted odds hold for all pairs (Fithian
and Hastie, 2014).
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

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
from torchsmooth._families.paths.layer_rule import LayerRule
from torchsmooth._families.paths.layers import Layers
from torchsmooth._families.paths.network import Network, fit_network
from torchsmooth._families.paths.rule import PathRule
from torchsmooth._families.paths.walks import Pairs, is_among
from torchsmooth._inputs.modes import Array
from torchsmooth._sources.graphs import MOST_DENSITY
from torchsmooth._sources.resident import Resident

# This many pairs give the mean shift of the log odds to within a few hundredths.
_SHIFT_PAIRS = 1 << 13
_MOST_GROUP_DENSITY = 0.25  # a few large edges fill much of a small hypergraph
_MOST_INDICES = 1 << 30  # SciPy's sparse indices have 32 bits here
_MOST_LAYERS = 1 << 20  # With more, a key might overflow.


def start(split: Split, task: Task) -> Entry | None:
    """Start the family if the data is 0/1 values or counts, and mostly zeros."""
    whole = split.whole
    order = len(whole.shape)
    if task.link == "identity" or task.trials or task.ties.skew:
        return None
    is_hypergraph = 2 < order <= HIGHEST_ORDER and order <= max(whole.shape) < MOST_VERTICES
    is_hypergraph = is_hypergraph and whole.ties.is_whole(order)
    graph = None if is_hypergraph else _empty_graph(whole)
    if not (graph or is_hypergraph):
        return None
    values, weights = whole.overview[1:]
    density = float((whole.unit.restore(values) > 0.5).to(weights) @ weights / weights.sum())
    if not 0 < density <= (MOST_DENSITY if graph else _MOST_GROUP_DENSITY):
        return None
    recipe = _Paths(task, graph) if graph else HyperPaths(task)
    return recipe, recipe.fit(split.train, (), {})


def _empty_graph(data: Resident) -> Graph | None:
    """The vertices are a tied pair of modes, or two long ones of one size, or the longest two."""
    shape = data.shape
    if data.ties.copies > 2 or sum(shape) > _MOST_INDICES:
        return None
    pairs = [*itertools.combinations(range(len(shape)), 2)]
    longest = max(pairs, key=lambda pair: shape[pair[0]] * shape[pair[1]])
    least = min(shape[mode] for mode in longest)
    alike = ((a, b) for a, b in pairs if shape[a] == shape[b] >= least)
    first, second = next(itertools.chain(data.ties.groups, alike), longest)
    others = tuple(mode for mode in range(len(shape)) if mode not in (first, second))
    sizes = tuple(shape[mode] for mode in others)
    if min(shape[first], shape[second]) < 2 or math.prod(sizes) > _MOST_LAYERS:
        return None
    fields = np.empty(0, np.int64), (shape[first], shape[second]), bool(data.ties)
    return Layers(*fields, (first, second, *others), sizes) if others else Graph(*fields)


@dataclass(frozen=True)
class _Paths(Recipe):
    task: Task
    empty: Graph

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        data = data.reliable()
        cells, values = edges_of(data)
        keys = self.empty.keys_at([*cells.T])
        is_loop = self.empty.is_loop(keys)
        keys = keys[~is_loop]
        loops = values[is_loop]
        values = values[~is_loop]
        if self.empty.is_undirected:
            keys = np.r_[keys, self.empty.mirrored(keys)]
            values = np.r_[values, values]
        keys, first = np.unique(keys, return_index=True)
        graph = replace(self.empty, keys=keys)
        random = np.random.default_rng(derive_seed(self.task.seed, PATHS))
        examples = list(_examples(graph, data, random, self.task.on_step))
        if not examples:  # removing any edge would leave the graph empty
            return {PATHS: index_means(data)}
        features, own, offsets = (np.concatenate(each, -1) for each in zip(*examples, strict=True))
        places = np.searchsorted(keys, own).clip(max=len(keys) - 1)
        targets = values[first][places] * (keys[places] == own)
        is_layered = isinstance(graph, Layers)  # Then it has twice the features to overfit.
        network = fit_network(features, targets, offsets, self.task, random, 1 + is_layered)
        is_open = ~is_among(own, graph.linked)
        network = _for_whole_graph(network, graph, own[is_open], features[:, is_open])
        loop = loop_value(network, loops, _observed_loops(graph, data), data, len(keys))
        rule = (LayerRule if is_layered else PathRule)(graph, network, loop)  # type: ignore[arg-type]
        return {PATHS: rule_model("paths between the two ends", rule, len(keys), data)}


def _observed_loops(graph: Graph, data: Resident) -> float:
    """Estimate how many of the cells whose two vertices are the same are observed."""
    size = min(graph.shape)
    layers = math.prod(data.shape) // math.prod(graph.shape)
    steps = np.arange(size)
    keys = graph.keys_of(Pairs(steps + graph.shape[0] * (steps % layers), steps))
    return layers * len(_observed(graph, keys, data.gap_test(), data.device))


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
    # A pair in layers costs twice as much, and more edges gained nothing on Douban's ratings.
    enough = ENOUGH_EDGES // 2 if isinstance(graph, Layers) else ENOUGH_EDGES
    for group in range(min(GROUPS, math.ceil(enough * GROUPS / max(len(edges), 1)))):
        rest = graph.without(group)
        hidden = random.permutation(edges[groups == group])
        hidden = hidden[:enough]
        if not (len(hidden) and len(rest.keys)):
            continue
        drawn = rest.drawn(len(hidden), random)
        drawn = drawn[~is_among(drawn, graph.linked) & ~graph.is_loop(drawn)]
        keys = np.r_[hidden, _observed(graph, drawn, is_missing, data.device)]
        rates = rest.rates(keys) * len(hidden) * copies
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
    indices = [torch.from_numpy(index).to(device) for index in graph.indices_of(keys)]
    return np.asarray(keys[~is_missing(indices).cpu().numpy()])
