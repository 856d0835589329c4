"""The families that a caller chooses: ours by name, and functions of the caller's own."""

import math
import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.adam import differentiable
from torchsmooth._core.terms import table_term
from torchsmooth._core.tiles import tile_indices, whole
from torchsmooth._denoise.race import Race
from torchsmooth._denoise.view import View
from torchsmooth._families.family import Entry, Family, Model, Models, Recipe, Split, Task
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.tensors import as_tensor
from torchsmooth._sources.resident import Resident

OwnFamily = Callable[[Tensor], Any]
Choice = str | OwnFamily | Sequence[str | OwnFamily] | None

_BYTES_PER_CELL = 128  # for the dense copies of all folds


def _public_name(family: Family) -> str:
    return "means" if family.kind == "means" else family.name.removeprefix("listed ")


def checked_choice(choice: Choice, ours: Sequence[Family]) -> list[str | OwnFamily] | None:
    if choice is None:
        return None
    names = [*dict.fromkeys(map(_public_name, ours))]
    items: Any = [choice] if isinstance(choice, str) or callable(choice) else choice
    if not isinstance(items, Collection):
        raise TypeError(f"families must be a list of names and functions, not {choice!r}")
    for item in items:
        if not (callable(item) or (isinstance(item, str) and item in names)):
            raise ValueError(
                f"there is no family {item!r}; choose among {', '.join(map(repr, names))}, or "
                "give a function"
            )
    return [*items]


def chosen_families(
    choice: Sequence[str | OwnFamily] | None,
    ours: Sequence[Family],
    data: Resident,
    view: View,
    is_series: bool,
) -> list[Family]:
    """Return the named families, the means, and a family for each function of the given `data`."""
    if choice is None:
        return [*ours]
    families = [each for each in ours if _public_name(each) in ("means", *choice)]
    if functions := [item for item in choice if not isinstance(item, str)]:
        values = _dense(data)
        values = values[:, 0] if is_series else values
        for number, function in enumerate(functions):
            recipe = _Function(f"function {number}", function, values, view)
            families.append(
                Family(recipe.name, "own", recipe.start, always_starts=True, title="your function")
            )
    return families


def not_started(choice: Sequence[str | OwnFamily] | None, race: Race) -> list[str]:
    """Return the names that the caller chose, and whose families did not enter the race."""
    entered = [*race.families, *(each.family for each in race.dropped.values())]
    names = {_public_name(family) for family in entered}
    return [item for item in choice or () if isinstance(item, str) and item not in names]


def _dense(data: Resident) -> Tensor:
    """Return the values in their own unit, with 0 in the cells that are not stored."""
    remedy = "give only names in families"
    if data.is_streamed or data.group is not None:
        raise ValueError(f"a function in families needs all of y in one memory; {remedy}")
    what = f"a dense copy of shape {data.shape} for a function in families"
    check_memory(_BYTES_PER_CELL * math.prod(data.shape), data.device, what, remedy)
    cells, values, _ = data.sample(math.prod(data.shape), 0)
    return values.new_zeros(data.shape).index_put_(cells.unbind(1), data.unit.restore(values))


@dataclass(frozen=True)
class _Function(Recipe):
    name: str
    function: OwnFamily
    values: Tensor  # as the caller gave them, whereas the race's are transformed
    view: View
    # Folds may be fitted on several workers, which a function need not allow.
    lock: Any = field(default_factory=threading.Lock)

    @property
    def _title(self) -> str:
        function = getattr(self.function, "func", self.function)  # A partial has no name.
        return getattr(function, "__name__", type(function).__name__)

    def start(self, split: Split, task: Task) -> Entry | None:
        if split.whole.shape != self.view.plain.shape:  # A function expects all of y, not a part.
            return None
        return self, self.fit(split.train, (), {})

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        indices = tile_indices(whole(data.shape), data.device)
        cells = [index.flatten() for index in torch.broadcast_tensors(*indices)]
        is_gap = data.gap_test()(cells).view_as(self.values)
        found = self._called(is_gap).view(data.shape)
        # The race's unit is an affine function of the working one, for each variable.
        zero, one = (self.view.working(torch.full_like(found, x), indices) for x in (0, 1))
        table = (self.view.likelihood.working(found.to(zero)) - zero) / (one - zero)
        terms = [table_term(table.to(data.dtype), None, data.shape)]
        # Its freedom is unknown, so its own residuals must not be taken for the noise.
        model = Model(self._title, terms, found.numel(), fills_slices=True, joins_islands=True)
        return {self.name: model}

    def _called(self, is_gap: Tensor) -> Tensor:
        who = f"the function {self._title!r} in families"
        try:
            with self.lock, differentiable():
                result = self.function(self.values.masked_fill(is_gap, torch.nan))
            found = as_tensor(result, "its result").detach().to(self.values)
        except Exception as error:
            raise ValueError(
                f"{who} failed ({type(error).__name__}: {error}); it gets a tensor with NaN in the "
                "gaps, and must return an array or a tensor"
            ) from error
        if found.shape != is_gap.shape:
            raise ValueError(
                f"{who} returned the shape {tuple(found.shape)}; return that of its input, "
                f"{tuple(is_gap.shape)}"
            )
        if not found.isfinite().all():
            raise ValueError(f"{who} returned NaN or infinity; give every cell a number")
        return found.contiguous()
