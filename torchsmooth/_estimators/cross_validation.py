"""Held-out error of the smooth estimators over their settings."""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from torchsmooth._core.basis import Sizes
from torchsmooth._core.runtime import plain_arithmetic
from torchsmooth._core.scores import Totals
from torchsmooth._core.ties import Ties
from torchsmooth._denoise.holdout.folds import FOLDS
from torchsmooth._denoise.validation import LARGE
from torchsmooth._display import html_table, text_table
from torchsmooth._extras import require
from torchsmooth._inputs import settings
from torchsmooth._inputs.tensors import Data
from torchsmooth._inputs.ties import Symmetric
from torchsmooth._paper.borda import borda_orders
from torchsmooth._paper.grids import batches, borda_start, search_space
from torchsmooth._paper.lse import searched
from torchsmooth._paper.objective import tied_modes
from torchsmooth._paper.refinement import check_lengths
from torchsmooth._paper.regression import check_solve
from torchsmooth._paper.tuning.exploration import central_setting, explore
from torchsmooth._paper.tuning.scoring import Scorer, Setting, SortedFold
from torchsmooth._progress import progress
from torchsmooth._sources.given import as_grid
from torchsmooth._sources.ranks import together
from torchsmooth._sources.source import Source
from torchsmooth._sources.tied import tied_source

_SHOWN = 12  # rows of a printed table
# `lse` chooses its settings on only this many folds, since each costs a search over permutations.
_SEARCHED_FOLDS = 3
_AnySource = TypeVar("_AnySource", bound=Source)


class Score(NamedTuple):
    """One setting's held-out mean squared error, and its standard error over the folds."""

    blocks: tuple[Any, ...]
    degree: int
    error: float
    standard_error: float


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """What `cross_validate` returns: `rows` holds one `Score` per setting, best first."""

    rows: tuple[Score, ...]

    @property
    def best(self) -> Score:
        return self.rows[0]

    def to_frame(self) -> Any:
        """The rows as a pandas DataFrame."""
        return require("pandas", "tables").DataFrame(self.rows, columns=Score._fields)

    def __repr__(self) -> str:
        hidden = len(self.rows) - _SHOWN
        more = f"\n... and {hidden} more in .rows" if hidden > 0 else ""
        return text_table([Score._fields, *self.rows[:_SHOWN]]) + more

    def _repr_html_(self) -> str:
        return html_table(self.rows, Score._fields)


@plain_arithmetic()
def cross_validate(
    y: Data,
    blocks: settings.Blocks | None = None,
    degree: int | None = None,
    *,
    candidates: Sequence[tuple[settings.Blocks, int]] | None = None,
    method: str = "borda",
    folds: int = FOLDS,
    mask: Data = None,
    symmetric: Symmetric = False,
    ordered: settings.Modes = (),
    seed: int = 0,
    device: settings.Device = None,
    memory: settings.Memory = None,
    group: Any = None,
) -> CrossValidation:
    """The held-out mean squared error of `borda` or `lse` over degrees and block counts.

    Each fold's orderings come from its training cells alone. A cell and its mirror images share a
    fold, so that a symmetric tensor does not reveal its held-out values. See `borda` for the shared
    arguments.

    Args:
        blocks: Hold the blocks fixed. None searches the count of each mode.
        degree: Hold the degree fixed. None searches it.
        candidates: Score exactly these (blocks, degree) pairs, and search nothing.
        method: "borda" or "lse". With "lse", all settings share one search per fold.
        folds: How many parts to split the observed cells into.
        seed: Fixes the split.

    Examples:
        >>> import torchsmooth as ts
        >>> y = ts.simulate(lambda x, y: x + y, (40, 40), sigma=0.1).y
        >>> ts.cross_validate(y, candidates=[(1, 0), (1, 1), ((4, 2), 0)]).best[:2]
        ((1, 1), 1)
    """
    source, ties = tied_source(y, mask, device, memory, group, symmetric=symmetric)
    with together(source.group):
        fixed = settings.check_ordered(ordered, source.labels, ties)
        settings.check_choice(method, "method", ("borda", "lse"))
        folds = settings.check_integer(folds, "folds", 2)
        seed = settings.check_integer(seed, "seed", None)
        if candidates is not None and (blocks is not None or degree is not None):
            raise ValueError("candidates replaces blocks and degree; pass one or the other")
        wanted = [_checked(source, *pair) for pair in _pairs(candidates, blocks, degree)]

        parts = list(splits(source, folds, seed))
        if len(parts) < 2:
            raise ValueError("y has too few observed cells to hold some out; give more cells")
        scorer = _scored(parts, wanted, method, ties, fixed)
    square = parts[0][0].unit.scale ** 2
    return CrossValidation(
        tuple(
            Score(
                tuple(map(settings.block_count_or_sizes, setting.sizes)),
                setting.degree,
                square * scorer.mean(setting),
                square * statistics.stdev(scorer.errors[setting]) / math.sqrt(len(parts)),
            )
            for setting in scorer.ranked()
        )
    )


def choose(
    source: Source,
    blocks: settings.Blocks | None,
    degree: int | None,
    method: str,
    ties: Ties,
    fixed: Sequence[int],
    seed: int = 0,
) -> Setting:
    """The setting as given, with whatever is None chosen by cross-validation."""
    sizes, degree = _checked(source, blocks, degree)
    if sizes is not None and degree is not None:
        return Setting(sizes, degree)
    parts = []
    for train, test in splits(source, FOLDS, seed):
        parts.append((train, test))
        if train.stored + test.stored >= LARGE or (
            method == "lse" and len(parts) == _SEARCHED_FOLDS
        ):
            break
    if not parts:
        return Setting(sizes or settings.block_sizes(1, source.shape), degree or 0)
    return _scored(parts, [(sizes, degree)], method, ties, fixed).ranked()[0]


def splits(source: _AnySource, folds: int, seed: int) -> Iterator[tuple[_AnySource, _AnySource]]:
    """The training and the held-out cells of each fold that has some of both."""
    for train, test in source.splits(folds, seed):
        if train.count and test.count:
            yield cast(_AnySource, train), cast(_AnySource, test)


def _scored(
    parts: Sequence[tuple[Source, Source]],
    wanted: Sequence[tuple[Sizes | None, int | None]],
    method: str,
    ties: Ties,
    fixed: Sequence[int],
) -> Scorer:
    source = parts[0][0]
    for sizes, degree in wanted:
        check_solve(source, sizes or settings.block_sizes(1, source.shape), degree or 0)
    with progress("cross-validation") as bar:
        trains = [train for train, _ in parts]
        if method == "lse":
            setting = central_setting(source, *(wanted[0] if len(wanted) == 1 else ()))
            orders = _searched(trains, setting, ties, fixed)
        else:
            orders = _sorted(trains, ties, fixed)
        pairs = zip(parts, orders, strict=True)
        folds = [SortedFold(train, own, test) for (train, test), own in pairs]
        scorer = Scorer(folds, on_step=bar.update)
        for sizes, degree in wanted:
            explore(scorer, sizes, degree, ties, runner_up=False)
    return scorer


def _sorted(trains: Sequence[Source], ties: Ties, fixed: Sequence[int]) -> list[list[Tensor]]:
    """Return the Borda orderings of each fold, found in one batch."""
    totals = [train.totals for train in trains]
    stacked = Totals(
        [torch.stack(mode) for mode in zip(*(each.sums for each in totals), strict=True)],
        [torch.stack(mode) for mode in zip(*(each.counts for each in totals), strict=True)],
        torch.stack([each.squares for each in totals]),
    )
    by_mode = borda_orders(stacked, ties, fixed, trains[0].dtype)
    return [list(orders) for orders in zip(*by_mode, strict=True)]


def _searched(
    trains: Sequence[Source], setting: Setting, ties: Ties, fixed: Sequence[int]
) -> list[list[Tensor]]:
    """Return the least-squares orderings of each fold."""
    check_lengths(trains[0].shape, fixed)
    grids = [as_grid(train, "lse") for train in trains]
    found = list[list[Tensor]]()
    tied = tied_modes(grids[0].shape, ties, fixed)
    for group, samples in batches(grids, search_space(grids[0], setting), tied):
        state = searched(samples, borda_start(samples, group, ties))
        found += map(list, zip(*samples.orders(state), strict=True))
    return found


def _pairs(candidates: Any, blocks: Any, degree: Any) -> list[tuple[Any, Any]]:
    if candidates is None:
        return [(blocks, degree)]
    pairs = list(candidates) if hasattr(candidates, "__iter__") else []
    if not pairs or not all(settings.is_sequence(pair) and len(pair) == 2 for pair in pairs):
        raise ValueError("candidates must list (blocks, degree) pairs, like [((6, 4, 10), 2)]")
    return [(pair[0], pair[1]) for pair in pairs]


def _checked(source: Source, blocks: Any, degree: Any) -> tuple[Sizes | None, int | None]:
    sizes = None if blocks is None else settings.block_sizes(blocks, source.shape)
    return sizes, None if degree is None else settings.check_integer(degree, "degree")
