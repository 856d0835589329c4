"""Nearest rows as a family, for tensors with many short slices."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.contraction import unfold
from torchsmooth._core.runtime import work_factor
from torchsmooth._core.terms import Term, table_term
from torchsmooth._families.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._families.rows import training
from torchsmooth._families.rows.attention import PAIR_CELLS, Rows
from torchsmooth._families.rows.context import Encoding, KeyDesign, StandardColumns, encoded
from torchsmooth._families.rows.gaussian import learned_covariance, pairwise_covariance
from torchsmooth._families.rows.known import KEPT, Kept, KnownRows
from torchsmooth._families.rows.search import all_predicted, spread
from torchsmooth._sources.given import as_grid
from torchsmooth._sources.grid import Grid
from torchsmooth._sources.resident import Resident

NAME = "nearest rows"
LINEAR = "regression on the row"
KEYS = "rows with the same keys"
_MOST_COLUMNS = 128  # each row costs the cube of this
_LEAST_OBSERVED = 0.2  # of the cells; with fewer, two rows have hardly a column in common
_KEPT_ROWS = 4096  # with which new rows are compared
_TRUSTED = 0.25  # of its column's usual weight, from which a cell counts in full
_MOST_ROUNDS, _COVARIANCE_CELLS = 4, 1 << 19  # of expectation maximisation, in each fit


class _Table(NamedTuple):
    rows: Rows
    centres: Tensor
    scales: Tensor
    covariance: Tensor  # of the variables, the indicators and the keys' effects
    encoding: Encoding | None


@dataclass(frozen=True)
class _Neighbours(Recipe):
    task: Task
    mode: int
    design: KeyDesign | None
    covariance: Tensor | None = None
    parameters: training.Parameters | None = None
    stages: int = 0  # that have been run

    def improved(self, split: Split, models: Models) -> Entry | None:
        if self.stages == len(training.STAGES):
            return None
        table = self._table(split.train)
        width = table.rows.seen.shape[1]
        start = self.parameters or training.starting_parameters(table.covariance[:width, :width])
        learned = self._trained(start, table, training.STAGES[self.stages])
        recipe = replace(
            self, covariance=table.covariance, parameters=learned, stages=self.stages + 1
        )
        return recipe, recipe._models(split.train, table, (NAME, LINEAR))

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        table = self._table(data)
        recipe = self
        if NAME in start and self.parameters:  # More cells give nearer rows and a sharper distance.
            recipe = replace(
                self, parameters=self._trained(self.parameters, table, training.FURTHER)
            )
        models = recipe._models(data, table, wanted)
        if start and self.design and self.design.is_series:  # A new row has no series around it.
            plain = replace(recipe, design=self.design._replace(is_series=False, step_column=None))
            kept = plain._kept(plain._table(data))
            models = {name: replace(model, known_rows=kept) for name, model in models.items()}
        return models

    def _trained(
        self, start: training.Parameters, table: _Table, budget: tuple[int, float]
    ) -> training.Parameters:
        return training.trained(start, table.rows, len(table.scales), self.task, *budget)

    def _models(self, data: Resident, table: _Table, wanted: Collection[str]) -> Models:
        assert self.parameters is not None
        rows = table.rows
        count = len(table.scales)
        found = {LINEAR: rows.linear}
        if table.encoding and len(table.encoding.sizes):
            found[KEYS] = table.encoding.effects.values * table.encoding.sizes
        if NAME in wanted:
            metric = training.metric_of(self.parameters)
            if self.stages > 1:  # The neighbours impute the gaps better than the Gaussian does.
                rows = rows._replace(
                    values=all_predicted(metric, rows).lerp_(rows.values, rows.seen)
                )
            found[NAME] = all_predicted(metric, rows)
        self.task.on_step()
        kept = self._kept(table._replace(rows=rows))
        # A row with no number is still placed by its keys.
        others = (n for mode, n in enumerate(data.totals.counts) if mode != self.mode)
        has_keys = self.design is not None and self.mode not in self.task.positions
        fills_slices = has_keys and all(n.all() for n in others)
        models = {}
        for name, estimates in found.items():
            estimates = estimates[:, :count].lerp(
                rows.values[:, :count], KEPT * rows.seen[:, :count]
            )
            terms = _terms(estimates * table.scales + table.centres, data, self.mode)
            is_kept = name == NAME or self.design is not None
            models[name] = Model(
                name,
                terms,
                round(data.count),
                known_rows=kept if is_kept else None,
                fills_slices=fills_slices,
            )
        return models

    def _kept(self, table: _Table) -> Kept:
        assert self.parameters is not None
        rows, centres, scales, covariance, encoding = table
        weights, *terms = training.metric_of(self.parameters)
        some = torch.stack(rows.at(spread(len(rows.seen), _KEPT_ROWS)))
        known = KnownRows(
            centres, scales, covariance, some, weights, torch.stack(terms), centres[:0]
        )
        return Kept(self.mode, known, encoding and encoding.lookup)

    def _table(self, data: Resident) -> _Table:
        """Standardise and encode the rows. The covariance starts from the previous stage's."""
        columns, centres, scales = _standardised(data, self.mode)
        encoding = None
        width = len(scales)
        if self.design and self.task.groups:
            encoding = encoded(self.design, self.task.groups, columns)
            columns = StandardColumns.joined([columns, encoding.indicators, encoding.effects])
            width += encoding.indicators.seen.shape[1]
        values, seen = columns
        some = spread(len(seen), _KEPT_ROWS)
        covariance = self.covariance
        if covariance is None:
            covariance = pairwise_covariance(values[some], seen[some])
        rounds = min(_MOST_ROUNDS, _COVARIANCE_CELLS // (len(seen[some]) * width**2))
        covariance = learned_covariance(covariance, values[some], seen[some], rounds)
        size = max(1, PAIR_CELLS * work_factor(seen.device) // covariance.numel())
        pairs = zip(values.split(size), seen.split(size), strict=True)
        parts = zip(*(Rows.of(*pair, covariance) for pair in pairs), strict=True)
        rows = Rows(*(torch.cat(each)[:, :width] for each in parts))
        return _Table(rows, centres, scales, covariance, encoding)


def start(split: Split, task: Task) -> Entry | None:
    data = split.train
    mode = 0 if task.groups else data.shape.index(max(data.shape))
    cells = math.prod(data.shape)
    columns = cells // data.shape[mode]
    is_table = (task.groups or 1 < columns <= data.shape[mode]) and columns <= _MOST_COLUMNS
    is_dense = isinstance(data, Grid) and data.count >= _LEAST_OBSERVED * cells
    if data.ties or task.ties.skew or not (is_table and is_dense):
        return None
    design = task.groups and KeyDesign.of(task.groups, _standardised(split.whole, mode)[0])
    return _Neighbours(task, mode, design).improved(split, {})


def _standardised(data: Resident, mode: int) -> tuple[StandardColumns, Tensor, Tensor]:
    """The columns, their centres and their scales."""
    batch = as_grid(data, "denoise").all_cells()
    values = unfold(batch.values, mode)
    weights = unfold(batch.cell_weights, mode)
    usual = weights.sum(0) / weights.sign().sum(0).clamp(min=1)
    seen = (weights / (_TRUSTED * usual)).nan_to_num_(0.0).clamp_(max=1)
    counts = seen.sum(0).clamp(min=1)
    centres = (values * seen).sum(0) / counts
    values = (values - centres) * seen.sign()
    scales = ((values.square() * seen).sum(0) / counts).sqrt()
    scales = scales.where(scales > 1e-6 * centres.abs(), 1)
    return StandardColumns((values / scales).float(), seen.float()), centres, scales


def _terms(rows: Tensor, data: Resident, mode: int) -> list[Term]:
    table = rows.to(data.dtype).view(len(rows), *data.shape[:mode], *data.shape[mode + 1 :])
    return [table_term(table.movedim(0, mode).contiguous(), None, data.shape)]
