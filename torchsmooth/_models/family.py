"""What a family of models has to offer in order to take part in `denoise`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from torchsmooth._core.space import Sizes
from torchsmooth._core.terms import Term
from torchsmooth._sources.resident import Resident


class Effort(NamedTuple):
    """How much work a call is worth."""

    folds: int  # at most; fewer are used once they decide the blend
    settings: int  # that a family carries through the folds, where it has a choice
    steps: float  # of gradient methods, as a multiple of the usual number
    # The same where the block-wise fit leaves only noise, and little is left to gain. At 0, the
    # later families are left out.
    idle_steps: float

    def idling(self) -> "Effort":
        return self._replace(
            steps=self.idle_steps, settings=self.settings if self.idle_steps > 1 else 1
        )


EFFORTS = {
    "quick": Effort(1, 1, 0.4, 0.0),
    "normal": Effort(5, 3, 1.0, 0.1),
    "thorough": Effort(5, 5, 2.0, 2.0),
}


@dataclass(frozen=True)
class Task:
    """What is known about the tensor besides its cells."""

    symmetric: bool
    positions: Mapping[int, Tensor]  # of each ordered mode's indices, typically 1 apart
    seed: int
    link: str = "identity"  # the one that suits the values in their own unit, for those who can
    on_step: Callable[[], object] = lambda: None
    effort: Effort = EFFORTS["normal"]


class Split(NamedTuple):
    """All cells, those to fit, and the rest; the last is None if no cell can be spared."""

    whole: Resident
    train: Resident
    test: Resident | None


class Layout(NamedTuple):
    """The orders and blocks of a block-wise polynomial."""

    orders: tuple[Tensor, ...]
    sizes: Sizes  # of each mode's blocks
    degree: int


@dataclass(frozen=True)
class Model:
    """One fit: a sum of terms, in the standardised units of the source that it was fitted to.

    Under another link than the identity, the sum's inverse link is in the source's own unit.
    """

    description: str
    terms: Sequence[Term]
    parameters: int
    link: str = "identity"
    layout: Layout | None = None
    coordinates: tuple[Tensor, ...] | None = None
    is_symmetric: bool = False  # if the task is; otherwise it is averaged with its mirror images
    fills_slices: bool = False  # whether it has its own answer for a slice with no observation
    keeps_noise: bool = False  # whether it can follow single cells at no cost on held-out ones
    state: object = None  # whatever lets its recipe carry on from here


Models = dict[str, Model]


class Recipe(Protocol):
    """A family's tuned settings. It never changes, so it can be repeated on any cells."""

    def fit(self, data: Resident, wanted: Collection[str], start: Models) -> Models:
        """At least the `wanted` models. Those in `start`, if any, have seen no cell but these."""


class Family(NamedTuple):
    """`tune` gives a recipe and its models of the training cells, or None if it does not apply."""

    kind: str  # "smooth", "low-rank" or "means"
    tune: Callable[[Split, Task], tuple[Recipe, Models] | None]
