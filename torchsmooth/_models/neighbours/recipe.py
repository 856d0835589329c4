"""Nearest rows as a family, for tensors with many short slices."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.contraction import unfold
from torchsmooth._core.terms import Term, table_term
from torchsmooth._core.tiles import whole
from torchsmooth._models.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._models.neighbours import training
from torchsmooth._models.neighbours.attention import PAIR_CELLS, Rows
from torchsmooth._models.neighbours.gaussian import learned_covariance, pairwise_covariance
from torchsmooth._models.neighbours.known import KEPT, KnownRows
from torchsmooth._models.neighbours.search import all_predicted, spread
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident

NAME, LINEAR = "nearest rows", "regression on the row"
_MOST_COLUMNS = 128  # each row costs the cube of this
_LEAST_OBSERVED = 0.2  # of the cells; with fewer, two rows have hardly a column in common
_KEPT_ROWS = 4096  # with which new rows are compared
_TRUSTED = 0.25  # of its column's usual weight, from which a cell counts in full
_MOST_ROUNDS, _COVARIANCE_CELLS = 4, 1 << 19  # of expectation maximisation, in each fit


class _Table(NamedTuple):
    rows: Rows
    centres: Tensor
    scales: Tensor
    covariance: Tensor


@dataclass(frozen=True)
class _Neighbours(Recipe):
    task: Task
    mode: int
    covariance: Tensor | None = None
    parameters: training.Parameters | None = None
    stages: int = 0  # that have been run

    def improved(self, split: Split, models: Models) -> Entry | None:
        if self.stages == len(training.STAGES):
            return None
        table = _standardised(split.train, self.mode, self.covariance)
        start = self.parameters or training.starting_parameters(table.covariance)
        learned = training.trained(start, table.rows, self.task, *training.STAGES[self.stages])
        recipe = _Neighbours(self.task, self.mode, table.covariance, learned, self.stages + 1)
        return recipe, recipe._models(split.train, table, (NAME, LINEAR))

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        table, recipe = _standardised(data, self.mode, self.covariance), self
        if NAME in start and self.parameters:  # more cells give nearer rows, and a sharper distance
            learned = training.trained(self.parameters, table.rows, self.task, *training.FURTHER)
            recipe = replace(self, parameters=learned)
        return recipe._models(data, table, wanted)

    def _models(self, data: Resident, table: _Table, wanted: Collection[str]) -> Models:
        rows, centres, scales, covariance = table

        def model(name: str, estimates: Tensor, state: object = None) -> Model:
            estimates = estimates.lerp(rows.values, KEPT * rows.seen) * scales + centres
            return Model(name, _terms(estimates, data, self.mode), round(data.count), state=state)

        models = {LINEAR: model(LINEAR, rows.linear)}
        if NAME in wanted and self.parameters:
            metric = training.metric_of(self.parameters)
            if self.stages > 1:  # this guesses better than the Gaussian at what neighbours lack
                rows = rows._replace(
                    values=all_predicted(metric, rows).lerp_(rows.values, rows.seen)
                )
            some = torch.stack(rows.at(spread(len(rows.seen), _KEPT_ROWS)))
            terms = torch.stack(metric[1:])
            known = KnownRows(centres, scales, covariance, some, metric.weights, terms, centres[:0])
            models[NAME] = model(NAME, all_predicted(metric, rows), (self.mode, known))
        self.task.on_step()
        return models


def start(split: Split, task: Task) -> Entry | None:
    data = split.train
    count, cells = max(data.shape), math.prod(data.shape)
    is_table = 1 < cells // count <= min(count, _MOST_COLUMNS) and isinstance(data, Grid)
    if data.is_symmetric or not (is_table and data.count >= _LEAST_OBSERVED * cells):
        return None
    return _Neighbours(task, data.shape.index(count)).improved(split, {})


def _standardised(data: Resident, mode: int, covariance: Tensor | None) -> _Table:
    """The covariance is learned on from the given one."""
    batch = data.grid("denoise").read(whole(data.shape))
    values, weights = unfold(batch.values, mode), unfold(batch.cell_weights, mode)
    usual = weights.sum(0) / weights.sign().sum(0).clamp(min=1)
    seen = (weights / (_TRUSTED * usual)).nan_to_num_(0.0).clamp_(max=1)
    counts = seen.sum(0).clamp(min=1)
    centres = (values * seen).sum(0) / counts
    values = (values - centres) * seen.sign()
    scales = ((values.square() * seen).sum(0) / counts).sqrt()
    scales = scales.where(scales > 1e-6 * centres.abs(), 1)
    values, seen = (values / scales).float(), seen.float()
    some = spread(len(seen), _KEPT_ROWS)
    if covariance is None:
        covariance = pairwise_covariance(values[some], seen[some])
    rounds = min(_MOST_ROUNDS, _COVARIANCE_CELLS // (len(seen[some]) * covariance.numel()))
    covariance = learned_covariance(covariance, values[some], seen[some], rounds)
    size = max(1, PAIR_CELLS // covariance.numel())
    parts = [
        Rows.of(*pair, covariance)
        for pair in zip(values.split(size), seen.split(size), strict=True)
    ]
    return _Table(Rows(*map(torch.cat, zip(*parts, strict=True))), centres, scales, covariance)


def _terms(rows: Tensor, data: Resident, mode: int) -> list[Term]:
    table = rows.to(data.dtype).view(len(rows), *data.shape[:mode], *data.shape[mode + 1 :])
    return [table_term(table.movedim(0, mode).contiguous(), None, data.shape)]
