"""Means per index, and per combination of indices, each shrunk by as much as it is uncertain.

A table of means is a random effect. Its variance is estimated as the excess of its spread over the
noise's, less an allowance for chance, so a table that the data do not support is zero.
"""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._core.terms import CP, scaled_rows, table_term
from torchsmooth._families.family import Entry, Model, Models, Recipe, Split, Task
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import Resident

PER_VARIABLE = "means of variables"
PER_INDEX = "means"
PER_FIBRE = "means of fibres"
_ROUNDS = 8  # with gaps the tables depend on each other, and are fitted in turn
_SETTLED = 1e-2  # of the squared error; a round that changes it less is the last
_FIBRE_ROUNDS = 2  # fewer, as each of these passes over all cells several times
# With more modes than this there are too many combinations, and only fibres get a table.
_ALL_COMBINATIONS = 4


@dataclass(frozen=True)
class _Means(Recipe):
    variables: int | None = None

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        data = data.sketch
        models = {}
        if self.variables is not None:
            models[PER_VARIABLE] = _variable_means(data, self.variables)
        models[PER_INDEX] = index_means(data)
        if PER_FIBRE in wanted:
            models[PER_FIBRE] = fibre_means(data, models[PER_INDEX])
        return models


def start(split: Split, task: Task) -> Entry:
    """Fit the means. The first model is the baseline, which for variables has no row effects.

    Different variables need not rise together within a row.
    """
    recipe = _Means(task.variables)
    wanted = [PER_FIBRE] if _combinations(split.whole.sketch) else []
    return recipe, recipe.fit(split.train, wanted, {})


def start_per_index(split: Split, task: Task) -> Entry:
    return _Means(), _Means().fit(split.train, (), {})


def _variable_means(data: Resident, mode: int) -> Model:
    means = (data.totals.sums[mode] / data.totals.counts[mode]).nan_to_num(0.0).to(data.dtype)
    term = scaled_rows(data.constant(1.0), mode, means)
    return Model(PER_VARIABLE, [term], len(means), fills_slices=True)


def index_means(data: Resident, rounds: int = _ROUNDS) -> Model:
    data = data.sketch
    level, effects = _index_effects(data, min(rounds, 2) if data.complete else rounds)
    return Model(
        PER_INDEX, [additive(level, effects, data.dtype)], sum(data.shape), fills_slices=True
    )


def _index_effects(data: Resident, rounds: int) -> tuple[Tensor, list[Tensor]]:
    """The level and the effects of level + a[i] + b[j] + ..., from sums alone."""
    totals = data.totals
    ndim = len(data.shape)
    level = totals.mean
    squares = totals.variance * totals.count
    effects = [torch.zeros_like(sums) for sums in totals.sums]
    used = level.new_zeros(ndim)
    factors = additive(level, effects, data.dtype).factors
    for done in range(rounds):
        before = squares
        # Short modes go first, since their means are the surest.
        for mode in sorted(range(ndim), key=data.shape.__getitem__):
            counts = totals.counts[mode]
            old = effects[mode]
            others = next(itertools.islice(data.row_sums(factors, True), mode, None))
            sums = totals.sums[mode] - (others * factors[mode]).sum(1).to(old.dtype)
            squares = squares + (2 * sums + counts * old) @ old
            sums = sums + counts * old
            freedom = data.count - used.sum() + used[mode]
            shift, effects[mode], used[mode] = shrunk_means(
                sums, counts, squares, freedom, data.copies
            )
            level = level + shift
            new = effects[mode] + shift
            squares = squares - (2 * sums - counts * new) @ new
            factors[mode][:, mode] = effects[mode]
            factors[0][:, 0] = effects[0] + level
        if 0 < done < rounds - 1 and (before - squares).abs() < _SETTLED * squares:
            break
    return level, effects


def fibre_means(data: Resident, per_index: Model) -> Model:
    """Add a table for each combination of some modes, such as sensor by hour."""
    combinations = _combinations(data)
    terms = list(per_index.terms)
    counts = {modes: data.table(lambda batch: batch.cell_weights, modes) for modes in combinations}
    tables = {modes: torch.zeros_like(table) for modes, table in counts.items()}
    used = dict.fromkeys(combinations, data.totals.count.new_zeros(()))
    squares = data.residual_products([terms])[0, 0]

    def weighted_residuals(batch: Batch) -> Tensor:
        residuals = batch.residuals(terms)
        for modes, table in tables.items():
            residuals -= table[tuple(batch.indices[mode] for mode in modes)]
        return batch.weigh(residuals)

    for _ in range(1 if data.complete else _FIBRE_ROUNDS):
        for modes in combinations:
            old = tables[modes]
            weights = counts[modes]
            sums = data.table(weighted_residuals, modes)
            squares = squares + ((2 * sums + weights * old) * old).sum()
            sums = sums + weights * old
            freedom = data.count - sum(data.shape) - sum(used.values()) + used[modes]
            shift, table, used[modes] = shrunk_means(sums, weights, squares, freedom, data.copies)
            tables[modes] = new = (table + shift).to(data.dtype)
            squares = squares - ((2 * sums - weights * new) * new).sum()
    terms += [table_term(table, modes, data.shape) for modes, table in tables.items()]
    parameters = per_index.parameters + round(float(sum(used.values())))
    return Model(PER_FIBRE, terms, parameters, fills_slices=True)


def _combinations(data: Resident) -> list[tuple[int, ...]]:
    """Return the combinations of modes whose table is smaller than the data, the smallest first."""
    long = [mode for mode, size in enumerate(data.shape) if size > 1]
    lowest = 2 if len(long) <= _ALL_COMBINATIONS else len(long) - 1
    sizes = {
        modes: math.prod(data.shape[mode] for mode in modes)
        for count in range(lowest, len(long))
        for modes in itertools.combinations(long, count)
    }
    small = [modes for modes, size in sizes.items() if data.is_grid or size <= data.stored]
    return sorted(small, key=sizes.__getitem__) if data.holds_every_cell else []


def shrunk_means(
    sums: Tensor, counts: Tensor, squares: Tensor, freedom: Tensor, copies: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The groups' common mean, their shrunken departures from it, and the effective parameters.

    This is a one-way analysis of variance of residuals that have `freedom` degrees of freedom.
    """
    tiny = torch.finfo(sums.dtype).tiny ** 0.5
    groups = (counts > 0).sum()
    total = counts.sum()
    means = sums / counts.clamp(min=tiny)
    overall = sums.sum() / total
    within = (freedom - groups).to(sums.dtype)
    among = (groups - 1).clamp(min=1).to(sums.dtype)
    noise = (squares - (sums * means).sum()).clamp(min=0) / within.clamp(min=1)
    noise = noise * max(1, copies // math.factorial(sums.ndim) // 2)  # mirror images add nothing
    chance = among * noise * (1 + (2 / among + 2 / within.clamp(min=1)).sqrt())
    excess = ((counts * (means - overall).square()).sum() - chance).clamp(min=0)
    # With one cell in each group, an effect cannot be told from noise.
    variance = excess / (total - counts.square().sum() / total).clamp(min=tiny) * (within >= 1)
    reliability = counts * variance / (counts * variance + noise + tiny)
    centre = torch.where(
        variance > 0, (reliability * means).sum() / reliability.sum().clamp(min=tiny), overall
    )
    return centre, reliability * (means - centre), reliability.sum()


def additive(level: Tensor, effects: Sequence[Tensor], dtype: torch.dtype) -> CP:
    """Component a is mode a's effect, and is 1 along the other modes."""
    columns = torch.arange(len(effects), device=level.device)
    return CP(
        tuple(
            torch.where(columns == mode, (effect + (0 if mode else level))[:, None], 1).to(dtype)
            for mode, effect in enumerate(effects)
        )
    )
