"""Variational EM for a smooth block model that all graphs share.

The unit interval is cut into bins. Each vertex has a posterior over the bins, and the function is
a table over them. The updates are those of Daudin, Picard and Robin (2008) for the stochastic
block model, and the M-step smooths the table.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.runtime import CPU
from torchsmooth._core.scores import running_sums

_DAMPING = 0.5  # all vertices move at once, and would oscillate with full steps
# Probabilities are at least this share of the density, so that no single edge or non-edge rules out
# a bin.
_FLOOR = 1e-2
# This is float32's rounding error. It is needed for empty or complete graphs, whose floor is 0.
_LEAST_PROBABILITY = 1e-7
_LOWEST_LOGIT = -30.0  # below it, products of posteriors are denormal numbers, which are slow
_WIDEST_PRIOR = 2.0  # in log odds; more would force vertices into bins that do not suit them
# This share of a typical bin's counts is added, so that the mean of an empty bin is defined.
_RIDGE = 1e-3
_PENALTIES = 48  # roughness penalties tried, evenly spaced in their logarithm


class GraphBatch:
    """Graphs padded to one size."""

    def __init__(self, graphs: Sequence[Tensor]) -> None:
        size = max(map(len, graphs))
        self.order = graphs[0].ndim
        values = torch.stack(
            [pad(g, (0, size - len(g)) * self.order, value=torch.nan) for g in graphs]
        )
        self.graphs = graphs
        self.cells = torch.stack([values, 1 - values], 2).nan_to_num_()  # edges, non-edges
        # This (graphs, size, 1) mask is 0 for padding, and for a vertex with no observed cell.
        self.seen = (self.cells.flatten(2).sum(2, keepdim=True) > 0).to(values.dtype)

    def neighbours(self, posterior: Tensor) -> Tensor:
        """Return each vertex's expected numbers of edges and non-edges to each tuple of bins.

        The shape is (graphs, size, 2 * bins ** (order - 1)).
        """
        sums = self.cells
        for _ in range(self.order - 1):
            product = sums.flatten(1, -2) @ posterior
            sums = product.view(*sums.shape[:-1], -1).movedim(-1, 3)
        return sums.flatten(2) / math.factorial(self.order - 1)


class BinModel(NamedTuple):
    table: Tensor  # (bins,) * order probabilities
    # These are the log probabilities of an edge and of a non-edge, in the shape (2 * bins ** (order
    # - 1), bins).
    logs: Tensor
    degrees_of_freedom: Tensor  # the smoother's effective number of parameters
    is_reversible: bool  # whether w(u, v) = w(1 - u, 1 - v) was imposed


class TableSmoother:
    """Whittaker's smoother: a penalty on second differences, chosen by Mallows's Cp."""

    def __init__(self, bins: int, order: int, device: torch.device) -> None:
        second = torch.eye(bins, dtype=torch.float64, device=CPU).diff(n=2, dim=0)
        values, vectors = torch.linalg.eigh(second.T @ second)
        values[:2] = 0  # linear functions are not penalised
        roughness = sum(torch.meshgrid([values] * order, indexing="ij")).flatten()  # type: ignore[union-attr]
        top = -math.log10(values[2]) + 2  # shrinks the smoothest penalised component to 1%
        penalties = 10 ** torch.linspace(-2, top, _PENALTIES, dtype=torch.float64, device=CPU)
        self._gains = (1 / (1 + penalties[:, None] * roughness)).float().to(device)
        self._basis = vectors.float().to(device)
        self.bins = bins
        self.order = order

    def fit(self, counts: Tensor, is_reversible: bool = False) -> BinModel:
        """Fit the table to (bins, 2 * bins ** (order - 1)) sums of `GraphBatch.neighbours`."""
        shape = (self.bins,) * self.order
        images = math.factorial(self.order)
        counts = counts.view(self.bins, 2, -1)
        freedoms = self._gains.sum(1)
        if is_reversible:
            counts = (counts + counts.flip(0, 2)) / 2
            freedoms = freedoms / 2
        edges = counts[:, 0]
        trials = counts.sum(1)
        density = (edges.sum() / trials.sum()).clamp(max=1)
        typical = trials.mean()
        means = (edges + _RIDGE * typical * density) / (trials + _RIDGE * typical)
        variances = means * (1 - means)
        # The table repeats each parameter, once for every permutation of an edge's vertices.
        noise = variances.mean() / (typical * math.factorial(self.order - 1))
        spectrum = _transformed(means.view(shape), self._basis).flatten()
        risks = (1 - self._gains).square() @ spectrum.square() + 2 * noise * freedoms
        best = risks.argmin(0, keepdim=True)
        table = _transformed((self._gains[best] * spectrum).view(shape), self._basis.T).clamp(0, 1)
        shares = torch.stack([density, 1 - density]).view(2, 1, 1)
        both = torch.stack([table, 1 - table]).view(2, -1, self.bins)
        logs = both.maximum(_FLOOR * shares).clamp(min=_LEAST_PROBABILITY).log().flatten(0, 1)
        # A parameter whose pairs are all edges or all non-edges has no noise to fit, and is not
        # counted.
        degrees_of_freedom = freedoms[best][0]
        mixed = 1 - (-variances * trials.sum() / (self.order * degrees_of_freedom)).exp()
        return BinModel(table, logs, degrees_of_freedom * mixed.mean() / images, is_reversible)


def _transformed(table: Tensor, basis: Tensor) -> Tensor:
    for _ in range(table.ndim):
        table = (table @ basis).movedim(-1, 0)
    return table


def _updated(batch: GraphBatch, posterior: Tensor, logits: Tensor) -> Tensor:
    target = (logits - logits.amax(2, keepdim=True)).clamp_(min=_LOWEST_LOGIT).softmax(2)
    return target.mul_(batch.seen).lerp_(posterior, _DAMPING)


def placed(batch: GraphBatch, posterior: Tensor, model: BinModel, steps: int) -> Tensor:
    """Take E-steps with the function held fixed, and return the posterior."""
    for _ in range(steps):
        posterior = _updated(batch, posterior, batch.neighbours(posterior) @ model.logs)
    return posterior


def lower_bounds(batch: GraphBatch, posterior: Tensor, model: BinModel) -> Tensor:
    """Return each graph's evidence lower bound, under uniform coordinates."""
    fit = posterior * (batch.neighbours(posterior) @ model.logs) / batch.order
    return (fit - torch.xlogy(posterior, posterior * posterior.shape[2])).sum((1, 2))


def masses(posteriors: Sequence[Tensor], is_reversible: bool) -> Tensor:
    """Return the share of all vertices in each bin."""
    sums = torch.stack([posterior.sum((0, 1)) for posterior in posteriors]).sum(0)
    sums = (sums + sums.flip(0) if is_reversible else sums) + _RIDGE * sums.mean()
    return sums / sums.sum()


def _transport_to_uniform(shares: Tensor) -> Tensor:
    """Return the (bins, bins) monotone transport from these shares to uniform ones."""
    ends = running_sums(shares)[:, None]
    cuts = torch.linspace(0, 1, len(shares) + 1, dtype=shares.dtype, device=shares.device)
    return ((cuts - ends) / shares[:, None] + 1).clamp(0, 1).diff(dim=1)


def fitted(
    batches: Sequence[GraphBatch],
    posteriors: Sequence[Tensor],
    smoother: TableSmoother,
    steps: int,
    is_reversible: bool = False,
) -> tuple[BinModel, list[Tensor]]:
    """Alternate M-steps and E-steps."""
    prior = posteriors[0].new_zeros(smoother.bins)
    for _ in range(steps):
        # The coordinates must be uniform. Sinkhorn scaling of the prior equalises the bins where
        # the edges allow it, and the transport refills a bin that the edges rule out, such as one
        # between two blocks.
        shares = masses(posteriors, is_reversible)
        prior = prior - _DAMPING * (shares * smoother.bins).log()
        prior = (prior - prior.mean()).clamp(-_WIDEST_PRIOR, _WIDEST_PRIOR)
        transport = _transport_to_uniform(shares)
        posteriors = [posterior @ transport for posterior in posteriors]
        sums = [batch.neighbours(q) for batch, q in zip(batches, posteriors, strict=True)]
        counts = [
            q.flatten(0, 1).T @ s.flatten(0, 1) for q, s in zip(posteriors, sums, strict=True)
        ]
        model = smoother.fit(torch.stack(counts).sum(0), is_reversible)
        logits = (each @ model.logs + prior for each in sums)
        posteriors = [_updated(*each) for each in zip(batches, posteriors, logits, strict=True)]
    return model, list(posteriors)
