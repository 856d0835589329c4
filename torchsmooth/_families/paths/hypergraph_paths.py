"""Learn to distinguish hyperedges from random groups of vertices by their neighbourhoods.

As for graphs, the log of each group's sampling probability is an offset in the loss.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch

from torchsmooth._core.hashing import derive_seed
from torchsmooth._families.family import Models, Recipe, Task
from torchsmooth._families.means import index_means
from torchsmooth._families.paths.examples import (
    ENOUGH_EDGES,
    PATHS,
    edges_of,
    loop_value,
    rule_model,
)
from torchsmooth._families.paths.hyper_rule import HyperRule
from torchsmooth._families.paths.hypergraph import Hypergraph, distinct_rows
from torchsmooth._families.paths.network import fit_network
from torchsmooth._inputs.modes import Array
from torchsmooth._sources.resident import Resident

# These limits keep a face's key within 64 bits.
HIGHEST_ORDER = 4
MOST_VERTICES = 1 << 21
# More random groups than these gained little on the data of two schools.
_LEAST_DRAWS = 50_000
_DRAWS_PER_EDGE = 8


@dataclass(frozen=True)
class HyperPaths(Recipe):
    task: Task

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        data = data.reliable()
        cells, values = edges_of(data)
        cells = np.sort(cells, 1)
        is_group = np.diff(cells).all(1)
        edges, copies = distinct_rows(cells[is_group], data.shape[0])
        if len(edges) < 2:
            return {PATHS: index_means(data)}
        means = np.bincount(copies, values[is_group]) / np.bincount(copies)
        graph = Hypergraph(edges, means.astype(np.float32), data.shape[0])
        random = np.random.default_rng(derive_seed(self.task.seed, PATHS))
        chosen = random.permutation(len(edges))[:ENOUGH_EDGES]
        groups = math.comb(graph.size, graph.order)
        draws = min(max(_LEAST_DRAWS, _DRAWS_PER_EDGE * len(chosen)), _DRAWS_PER_EDGE * groups)
        examples = np.r_[edges[chosen], _zeros(graph, data, draws, random)]
        targets = np.pad(graph.values[chosen], (0, len(examples) - len(chosen)))
        offsets = np.log(len(chosen) / len(edges) / draws / graph.rates(examples))
        self.task.on_step()
        network = fit_network(graph.features(examples), targets, offsets, self.task, random)
        cells_above_zero = math.factorial(graph.order) * len(edges)
        loop = loop_value(network, values[~is_group], _observed_loops(data), data, cells_above_zero)
        description = "paths among the members"
        return {PATHS: rule_model(description, HyperRule(graph, network, loop), len(edges), data)}


def _observed_loops(data: Resident) -> float:
    """Estimate how many of the cells with a repeated index are observed."""
    size = data.shape[0]
    order = len(data.shape)
    steps = torch.arange(size, device=data.device)
    is_missing = data.gap_test()([steps, *(steps.roll(shift) for shift in range(order - 1))])
    return (size**order - math.perm(size, order)) * (1 - float(is_missing.float().mean()))


def _zeros(graph: Hypergraph, data: Resident, draws: int, random: np.random.Generator) -> Array:
    """Draw random groups that are observed and are not edges."""
    groups = graph.drawn(draws, random)
    groups = groups[graph.edge_numbers(groups) < 0]
    is_missing = data.gap_test()(torch.from_numpy(groups).to(data.device).unbind(1))
    return groups[~is_missing.cpu().numpy()]
