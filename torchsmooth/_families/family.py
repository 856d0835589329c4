"""What a family of models has to offer in order to take part in `denoise`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple

from torch import Tensor
from typing_extensions import TypeVar

from torchsmooth._core.basis import Sizes
from torchsmooth._core.surface import Rule
from torchsmooth._core.terms import Term
from torchsmooth._core.ties import Ties
from torchsmooth._core.tiles import at_cells
from torchsmooth._families.islands import Islands
from torchsmooth._families.rows.known import Kept
from torchsmooth._families.time.walk import Walk
from torchsmooth._sources.batch import Batch
from torchsmooth._sources.resident import PerCell, Resident

# What a family keeps between the stages of a fit. The race never looks inside.
State = TypeVar("State", default=Any)

_MOST_LEVERAGE = 0.9  # A product of factors can exceed 1, which a true leverage cannot.


class Effort(NamedTuple):
    """How much work a call is worth."""

    folds: int  # at most; fewer are used once they decide the blend
    settings: int  # that a family carries through the folds, where it has a choice
    steps: float  # of gradient methods, as a multiple of the usual number
    stages: int  # of the race, at most
    minor_weight: float  # a candidate with less is dropped; the blend's error grows by about 2 w^2


EFFORTS = {
    "quick": Effort(1, 1, 0.4, 2, 0.11),
    "normal": Effort(3, 3, 1.0, 5, 0.11),
    "thorough": Effort(5, 5, 2.0, 5, 0.04),
}


class RowGroups(NamedTuple):
    """The groups into which a table's text columns put its rows."""

    codes: Tensor  # (rows, columns), with -1 for a gap
    sizes: tuple[int, ...]  # each column's number of levels
    times: Tensor | None  # of the rows, with NaN for a gap

    def at(self, rows: slice) -> "RowGroups":
        times = None if self.times is None else self.times[rows]
        return RowGroups(self.codes[rows], self.sizes, times)


@dataclass(frozen=True)
class Task:
    """What is known about the tensor besides its cells."""

    ties: Ties
    positions: Mapping[int, Tensor]  # of each ordered mode's indices, typically 1 apart
    seed: int
    # The link that suits the values in their own unit, for the families that can use one.
    link: str = "identity"
    on_step: Callable[[], object] = lambda: None
    # This is called with a stage's name, and the share of the work that is done at its end.
    on_stage: Callable[[str, float], object] = lambda *_: None
    effort: Effort = EFFORTS["normal"]
    covariates: Mapping[int, Tensor] = field(default_factory=dict)  # (d, p), standardised
    variables: int | None = None  # the mode whose slices were each standardised
    groups: RowGroups | None = None
    islands: Islands | None = None
    trials: float | None = None  # what a weight of 1 stands for, if the values are shares of them


class Split(NamedTuple):
    """All cells, the training cells, and the held-out cells (None if there are too few)."""

    whole: Resident
    train: Resident
    test: Resident | None
    asked: Tensor | None = None  # (n, modes) test cells in the commonest shape of gap

    def error(self, terms: Sequence[Term]) -> float:
        """The mean square on the test cells; 0 if there are none."""
        return float(self.test.residual_products([terms])) / self.test.count if self.test else 0.0


class Layout(NamedTuple):
    """The orderings and blocks of a block-wise polynomial."""

    orders: tuple[Tensor, ...]
    sizes: Sizes  # of each mode's blocks
    degree: int


class Uncertainty(NamedTuple):
    """A posterior's covariance, as far as it is a product of one factor per mode."""

    gain: float  # the equivalent complete grid's noise variance, over a cell's
    scales: tuple[Tensor, ...]  # of each slice's precision, as in `Design`
    leverages: tuple[Tensor, ...]  # their product is a cell's leverage on that grid
    # Square roots of the correlation of errors along each mode: among observed cells, and within a
    # gap.
    fitted: tuple[Tensor, ...]
    missing: tuple[Tensor, ...]

    def inflation(self, batch: Batch) -> Tensor:
        """Return h / (1 - h) for the leverage h of each cell; see `Model.inflation`."""
        leverages = at_cells(self.leverages, batch.indices).clamp(max=_MOST_LEVERAGE)
        cavities = leverages / (1 - leverages) / at_cells(self.scales, batch.indices).square()
        return batch.weigh(cavities * self.gain)


@dataclass(frozen=True)
class Model(Generic[State]):
    """One fit: a sum of terms, in the standardised units of the source that it was fitted to.

    Under another link than the identity, the sum's inverse link is in the source's own unit.
    """

    description: str
    terms: Sequence[Term]
    parameters: int
    link: str = "identity"
    layout: Layout | None = None
    coordinates: tuple[Tensor, ...] | None = None
    uncertainty: Uncertainty | None = None
    periods: tuple[tuple[int, tuple[float, ...]], ...] = ()  # a mode, and its cycles in steps
    converged: bool = True  # False if a solve missed its tolerance, or a gradient was not finite
    is_symmetric: bool = False  # under symmetric ties; otherwise its images are averaged
    is_baseline: bool = False  # whether the blend is shrunk towards it, and not to plain means
    fills_slices: bool = False  # whether it has its own answer for a slice with no observation
    joins_islands: bool = False  # whether it has its own answer between them, by the order alone
    # The share by which a fitted cell's residual would grow had the fit not seen it: h / (1 - h).
    inflation: PerCell | None = None
    rule: Rule | None = None  # added to the terms; it needs its own symmetry
    known_rows: Kept | None = None  # what new rows can be compared with
    walk: tuple[int, Walk] | None = None  # an ordered mode, and how the series wander along it
    state: State | None = None  # what lets its recipe carry on from here

    def emptied(self) -> "Model[State]":
        """Keep what describes the model, and free what only a member of the blend needs."""
        return replace(self, terms=(), rule=None, inflation=None, known_rows=None, state=None)


Models = dict[str, Model[State]]


class Recipe(ABC, Generic[State]):
    """A family's settings. They never change, so they can be repeated on any cells."""

    @abstractmethod
    def fit(self, data: Resident, wanted: Collection[str], start: Models[State]) -> Models[State]:
        """Return at least the `wanted` models. Those in `start` have seen only these cells."""

    def fit_folds(
        self, folds: Sequence[Resident], wanted: Collection[str]
    ) -> Iterable[Models[State]]:
        """A fresh fit to each fold's training cells. A family may make them as one batch."""
        return (self.fit(data, wanted, {}) for data in folds)

    def improved(self, split: Split, models: Models[State]) -> "Entry[State] | None":
        """The next stage of the race after these models, or None if they were the last.

        The cells are the same as before, but their weights and working values may have changed.
        """
        return None


Entry = tuple[Recipe[State], Models[State]]  # the models are of the split's training cells


class Family(NamedTuple):
    """`start` makes the first and cheapest stage, or gives None if the family does not apply."""

    name: str
    kind: str  # "smooth", "low-rank", "means", or "own" for a function of the user's
    start: Callable[[Split, Task], Entry | None]
    streams: bool = False  # whether it needs only a few passes, and a model far smaller than y
    always_starts: bool = False  # on a large tensor, even if it loses on a part of it
    title: str = ""  # what the summary calls it, if not by its name
