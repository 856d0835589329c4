"""What the recipes for graphs and for hypergraphs share."""

import math

import numpy as np
import torch

from torchsmooth._core.terms import CP
from torchsmooth._families.family import Model
from torchsmooth._families.paths.hyper_rule import HyperRule
from torchsmooth._families.paths.network import Network
from torchsmooth._families.paths.rule import PathRule
from torchsmooth._inputs.modes import Array
from torchsmooth._sources.graphs import cells_above_zero
from torchsmooth._sources.resident import Resident

PATHS = "paths"
ENOUGH_EDGES = 12_000  # enough training edges for a network of a few hundred weights


def edges_of(data: Resident) -> tuple[Array, Array]:
    """Return the cells above zero, and their working values: 1, or the square root of a count."""
    cells, values = cells_above_zero(data)
    return cells.cpu().numpy(), values.cpu().numpy().round(4).astype(np.float32)


def loop_value(
    network: Network, loops: Array, observed: float, data: Resident, edges: int
) -> float:
    """Return the model's output for the cells with a repeated vertex.

    So many of them are `observed`, and `loops` holds the values of those that are above zero. If
    none is observed, they get the density of the others.
    """
    mean = (loops.sum() + edges / data.count) / (max(observed, len(loops)) + 1)
    return math.log(mean if network.sizes.size else mean / (1 - mean))


def rule_model(description: str, rule: PathRule | HyperRule, edges: int, data: Resident) -> Model:
    zero = CP.constant(0.0, data.shape, torch.empty(0, dtype=data.dtype, device=data.device))
    return Model(
        description,
        [zero],
        edges + sum(each.size for each in rule.network),
        link="log" if rule.network.sizes.size else "logit",
        rule=rule,
        is_symmetric=True,
        fills_slices=True,
    )
