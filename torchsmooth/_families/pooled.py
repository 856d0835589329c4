"""Other families, fitted to the tensor with its contexts pooled.

Spread over contexts, each pair has few cells, and every model must learn to ignore the contexts
that say nothing. Here they are ignored from the start, apart from their means.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from torchsmooth._core.terms import CP, Term, Tucker
from torchsmooth._core.ties import Ties
from torchsmooth._families.empty_slices import with_slices_filled
from torchsmooth._families.family import Entry, Family, Model, Models, Recipe, Split, Task
from torchsmooth._families.means import index_means
from torchsmooth._inputs.entries import Entries, cell_keys
from torchsmooth._inputs.modes import Labels
from torchsmooth._sources.boundary import in_leanest_form
from torchsmooth._sources.resident import Resident
from torchsmooth._sources.sparse import Listed

# With more cells than this in each pooled one, or with over this share of its contexts, the
# tensor's own models see enough of the contexts.
_MOST_REPEATS, _MOST_FILLED = 4, 0.5


class _Pooling(NamedTuple):
    """The kept modes, and the means of the others."""

    kept: tuple[int, ...]
    means: CP

    @classmethod
    def of(cls, data: Resident, kept: tuple[int, ...]) -> "_Pooling":
        (means,) = index_means(data).terms
        others = [mode for mode in range(len(data.shape)) if mode not in kept]
        assert isinstance(means, CP)
        factors = [factor[:, others] for factor in means.factors]
        for column, mode in enumerate(others):
            factors[mode][:, column] -= factors[mode][:, column].mean()
        return cls(kept, CP(tuple(factors)))

    def pooled(self, data: Resident, task: Task) -> Resident:
        """Return the weighted mean of each combination of the kept indices, in `data`'s unit."""
        cells, values, weights = data.sample(math.ceil(data.stored), 0)
        values = values - self.means.predict(cells)
        shape = [data.shape[mode] for mode in self.kept]
        keys, places = cell_keys(cells[:, self.kept], shape).unique(return_inverse=True)
        columns = torch.stack([values * weights, weights])
        sums, totals = columns.new_zeros(2, len(keys)).index_add_(1, places, columns)
        distinct = cells.new_empty(len(keys), len(shape)).index_put_((places,), cells[:, self.kept])
        own = None if (totals == totals[0]).all() else totals
        labels = Labels.plain(len(shape))
        listed = Listed(Entries(distinct, sums / totals, shape), own, False, labels, data.device)
        found = in_leanest_form(listed.resident("denoise"), bool(task.positions))
        return found.with_values(lambda batch: found.unit.restore(batch.values), data.unit).cached()

    def lifted(self, model: Model, pooled: Resident, task: Task, data: Resident) -> Model[Model]:
        """Return the model of the whole tensor, whose state is the pooled one."""
        terms = model.terms
        if pooled.has_empty_slices and not model.fills_slices:
            terms = with_slices_filled(terms, pooled.totals.counts, task.positions, task.covariates)
        names = (name for mode, name in enumerate(data.labels.names) if mode not in self.kept)
        return Model(
            f"{model.description}, pooled over {' and '.join(names)}",
            [*(self._lifted(term) for term in terms), self.means],
            model.parameters,
            converged=model.converged,
            fills_slices=True,
            state=model,
        )

    def _lifted(self, term: Term) -> Term:
        width = term.factors[0].shape[1] if isinstance(term, CP) else 1
        factors: list[Any] = [each.new_ones(len(each), width) for each in self.means.factors]
        for mode, factor in zip(self.kept, term.factors, strict=True):
            factors[mode] = factor
        if isinstance(term, CP):
            return CP(tuple(factors))
        return Tucker(term.core.reshape([each.shape[1] for each in factors]), tuple(factors))


@dataclass(frozen=True)
class _Pooled(Recipe[Model]):
    """A model's name is its family's, a colon, and the name that the family gave it."""

    kept: tuple[int, ...]
    task: Task  # of the pooled tensor
    recipes: Mapping[str, Recipe]  # by family

    def fit(self, data: Resident, wanted: Collection[str], start: Models[Model]) -> Models[Model]:
        pooling = _Pooling.of(data, self.kept)
        pooled = pooling.pooled(data, self.task)
        found = {}
        for family, recipe in self.recipes.items():
            if names := _of_family(dict.fromkeys(wanted), family):
                found[family] = recipe.fit(pooled, names, _inner(start, family))
        return self.lifted(found, pooling, pooled, data)

    def improved(self, split: Split, models: Models[Model]) -> Entry[Model] | None:
        pooling, inner = self.pooled_split(split)
        recipes = dict(self.recipes)
        found = {}
        for family, recipe in self.recipes.items():
            if (own := _inner(models, family)) and (entry := recipe.improved(inner, own)):
                recipes[family], found[family] = entry
        if not found:
            return None
        kept = {name: x for name, x in models.items() if name.partition(":")[0] not in found}
        lifted = self.lifted(found, pooling, inner.train, split.train)
        return replace(self, recipes=recipes), kept | lifted

    def pooled_split(self, split: Split) -> tuple[_Pooling, Split]:
        pooling = _Pooling.of(split.train, self.kept)
        whole, train = (pooling.pooled(each, self.task) for each in split[:2])
        return pooling, Split(whole, train, split.test and pooling.pooled(split.test, self.task))

    def lifted(
        self, found: Mapping[str, Models], pooling: _Pooling, pooled: Resident, data: Resident
    ) -> Models[Model]:
        return {
            f"{family}:{name}": pooling.lifted(model, pooled, self.task, data)
            for family, models in found.items()
            for name, model in models.items()
        }


def _of_family(items: Mapping[str, Any], family: str) -> dict[str, Any]:
    parts = ((*name.partition(":"), item) for name, item in items.items())
    return {name: item for own, _, name, item in parts if own == family}


def _inner(models: Models[Model], family: str) -> Models:
    return {name: model.state for name, model in _of_family(models, family).items()}


def start(families: Sequence[Family], split: Split, task: Task) -> Entry[Model] | None:
    """Start these families on the pooled tensor, if its cells are spread thinly over contexts."""
    if not (kept := _kept_modes(split.whole, task)):
        return None
    recipe = _Pooled(kept, _pooled_task(task, kept), {})
    pooling, inner = recipe.pooled_split(split)
    entries = {each.name: entry for each in families if (entry := each.start(inner, recipe.task))}
    recipe = replace(recipe, recipes={name: own for name, (own, _) in entries.items()})
    found = {name: models for name, (_, models) in entries.items()}
    return recipe, recipe.lifted(found, pooling, inner.train, split.train)


def _kept_modes(data: Resident, task: Task) -> tuple[int, ...]:
    """Pool the shortest modes for as long as that leaves few cells together; () if none can go."""
    modes = range(len(data.shape))
    free = [a for a in modes if a not in task.ties and a != task.variables]
    if len(modes) < 3 or not data.holds_every_cell or data.is_large or data.complete:
        return ()
    cells = data.sample(math.ceil(data.stored), 0).cells
    best: tuple[int, ...] = ()
    for mode in sorted(free, key=data.shape.__getitem__)[: len(modes) - 2]:
        kept = tuple(a for a in best or modes if a != mode)
        sizes = [data.shape[a] for a in kept]
        repeats = len(cells) / len(cell_keys(cells[:, kept], sizes).unique())
        contexts = math.prod(data.shape) / math.prod(sizes)
        if repeats > _MOST_REPEATS or repeats - 1 > _MOST_FILLED * (contexts - 1):
            break
        best = kept
    return best if math.prod(data.shape[a] for a in best) < math.prod(data.shape) else ()


def _pooled_task(task: Task, kept: Sequence[int]) -> Task:
    def renumbered(by_mode: Mapping[int, Any]) -> dict[int, Any]:
        return {kept.index(mode): item for mode, item in by_mode.items() if mode in kept}

    groups = tuple(tuple(map(kept.index, group)) for group in task.ties.groups)
    return replace(
        task,
        ties=Ties(groups, tuple(map(kept.index, task.ties.skew)), task.ties.total),
        positions=renumbered(task.positions),
        covariates=renumbered(task.covariates),
        variables=None if task.variables is None else kept.index(task.variables),
        link="identity",
        groups=None,
        islands=None,
    )
