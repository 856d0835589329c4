"""Search degrees and block counts without trying every combination."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth import theory
from torchsmooth._core.basis import balanced_sizes
from torchsmooth._core.scores import invert
from torchsmooth._core.solve import solve_blocks
from torchsmooth._core.space import BlockSpace, Sizes, factor_bytes, solve_bytes
from torchsmooth._inputs.entries import is_compact
from torchsmooth._models.blocks.regression import explained, normal_equations
from torchsmooth._sources.source import Source

# Terms per block, whose solve is cubic in them. At order 3 these allow degrees 6 and 3.
_MOST_TERMS, _MOST_SPARSE_TERMS = 90, 21
_RIGID_TERMS = 36  # degree 7 for a matrix, and 4 at order 3
_HIGHEST_DEGREE = 8  # beyond it, more blocks do the same job more stably


class Setting(NamedTuple):
    sizes: Sizes
    degree: int


class Fold(NamedTuple):
    """Cells to fit, the orders found from them, and cells to test on."""

    train: Source
    orders: Sequence[Tensor]
    test: Source | None = None


class Scorer:
    """The errors of settings on folds. One pass over the cells serves all degrees."""

    def __init__(
        self, folds: Sequence[Fold], copies: int = 1, on_step: Callable[[], object] = lambda: None
    ) -> None:
        self.folds, self._copies, self._on_step = folds, copies, on_step
        self.errors: dict[Setting, list[float]] = {}  # per fold, in standardised units

    def mean(self, setting: Setting) -> float:
        counts = [(fold.test or fold.train).count for fold in self.folds]
        return sum(e * n for e, n in zip(self.errors[setting], counts, strict=True)) / sum(counts)

    def ranked(self) -> list[Setting]:
        """Best first. Errors that differ only by rounding go to the simpler setting."""
        source = self.folds[0].train
        rounding = 8 * torch.finfo(source.dtype).eps * float(source.totals.mean_square)
        least = min(map(self.mean, self.errors)) + max(rounding, 1e-300)
        return sorted(self.errors, key=lambda s: (max(self.mean(s), least), parameters(s)))

    def score(self, sizes: Sizes, degrees: Sequence[int]) -> None:
        if not (degrees := [d for d in degrees if Setting(sizes, d) not in self.errors]):
            return
        source = self.folds[0].train
        space = BlockSpace(sizes, max(degrees), source.dtype, source.device)
        by_fold = torch.stack([self._score(space, fold, degrees) for fold in self.folds], 1)
        for degree, errors in zip(degrees, by_fold.clamp(min=0).tolist(), strict=True):
            self.errors[Setting(sizes, degree)] = errors
        self._on_step()

    def _score(self, space: BlockSpace, fold: Fold, degrees: Sequence[int]) -> Tensor:
        train, test = fold.train, fold.test or fold.train
        positions = [invert(order) for order in fold.orders]
        factors = space.fitted(positions), space.doubled(positions)
        moments, gram = normal_equations(train, space, *factors)
        tested = (moments, gram) if fold.test is None else normal_equations(test, space, *factors)
        errors = []
        for degree in degrees:
            chosen = [term for term, total in enumerate(space.term_degrees) if total <= degree]
            terms = torch.tensor(chosen, device=train.device)
            coefficients = torch.zeros_like(moments)
            coefficients[:, terms] = (
                moments[:, terms]
                if gram is None
                else solve_blocks(
                    moments[:, terms],
                    gram[:, terms[:, None], terms],
                    space.active[:, terms],
                    space.volumes,
                    train.totals.mean,
                    train.totals.variance,
                    train.dtype,
                ).coefficients
            )
            error = (
                test.totals.squares - explained(space, coefficients, *tested)
            ) / test.totals.count
            if fold.test is None:  # generalised cross-validation
                leverage = space.active[:, terms].sum() * self._copies / train.count
                error = error / (1 - leverage).clamp(min=1e-3) ** 2
            errors.append(error)
        return torch.stack(errors)


def parameters(setting: Setting) -> int:
    by_degree = [1]
    for sizes in setting.sizes:
        carried = [sum(size > power for size in sizes) for power in range(setting.degree + 1)]
        by_degree = [
            sum(count * carried[total - low] for low, count in enumerate(by_degree[: total + 1]))
            for total in range(setting.degree + 1)
        ]
    return sum(by_degree)


def central_blocks(shape: Sequence[int]) -> int:
    """The theory's block count for a very smooth function, with a quadratic in every block."""
    size = math.prod(shape) ** (1 / len(shape))
    return theory.least_squares(size, 3, math.inf).blocks


def central_setting(data: Source, sizes: Sizes | None = None, degree: int | None = None) -> Setting:
    """A setting in which to look for orders, before the best one is known."""
    degree = 2 if degree is None else degree
    for count in range(central_blocks(data.shape), 0, -1):
        setting = Setting(sizes or _sizes(data.shape, [count] * len(data.shape)), degree)
        if _is_affordable(data, setting) and parameters(setting) <= data.count / 20:
            break
    return setting


def rigid_setting(data: Source) -> Setting:
    """One block, of as high a degree as is cheap and well determined."""
    order, most = len(data.shape), min(_RIGID_TERMS, data.count / 20)
    degree = max(d for d in range(_HIGHEST_DEGREE) if not d or math.comb(d + order, d) <= most)
    return Setting(_sizes(data.shape, [1] * order), degree)


def explore(scorer: Scorer, sizes: Sizes | None, degree: int | None, symmetric: bool) -> None:
    """Score the promising settings; `sizes` and `degree` are searched where they are None."""
    source = scorer.folds[0].train
    shape, order = source.shape, len(source.shape)
    # On a list of cells each term costs every cell a product; on a dense tensor, next to nothing.
    most = _MOST_TERMS if is_compact(shape, source.stored, math.inf) else _MOST_SPARSE_TERMS
    degrees = [d for d in range(_HIGHEST_DEGREE + 1) if math.comb(d + order, d) <= most]
    degrees = degrees if degree is None else [degree]

    def attempt(sizes: Sizes, wanted: Sequence[int]) -> list[int]:
        """Score the degrees that the cells and the memory allow, and return them."""
        allowed = [
            d
            for d in wanted
            if parameters(Setting(sizes, d)) <= source.count / 2
            and (d == degree or d <= sum(max(n) - 1 for n in sizes))
            and _is_affordable(source, Setting(sizes, d))
        ]
        scorer.score(sizes, allowed)
        return allowed

    simplest = sizes or _sizes(shape, [1] * order)
    scorer.score(simplest, degrees[:1])
    attempt(simplest, degrees)
    if sizes is not None:
        return

    # First one count for all modes: all up to the theory's, then on while a degree gains.
    ladder, alive = _ladder(max(shape)), degrees
    for count in ladder[1:]:
        sizes = _sizes(shape, [count] * order)
        alive = attempt(sizes, alive)
        best = scorer.ranked()[0]
        if count >= central_blocks(shape):
            alive = [d for d in alive if Setting(sizes, d) == _best_of_degree(scorer, d)]
        else:  # with more blocks, much higher degrees than the best so far cannot pay
            alive = [d for d in alive if d <= best.degree]
        if not alive:
            break

    # Then one mode at a time, from the best two settings of different degrees.
    leaders = list(dict.fromkeys(setting.degree for setting in scorer.ranked()))[:2]
    for leader in () if symmetric else leaders:
        best, previous = _best_of_degree(scorer, leader), None
        while best != previous:
            previous = best
            for mode, size in enumerate(shape):
                for counts in _neighbours([len(n) for n in best.sizes], mode, _ladder(size)):
                    attempt(_sizes(shape, counts), [d for d in degrees if d <= leader])
                best = _best_of_degree(scorer, leader)


def _is_affordable(data: Source, setting: Setting) -> bool:
    """Whether the solve, and on a list of cells the factors, are small beside the data."""
    budget = max(1 << 24, 16 * data.stored)
    fits = is_compact(data.shape, data.stored, math.inf) or factor_bytes(*setting) <= 64 * budget
    return fits and solve_bytes(*setting, complete=False) <= budget


def _best_of_degree(scorer: Scorer, degree: int) -> Setting:
    return next(setting for setting in scorer.ranked() if setting.degree == degree)


def _ladder(size: int) -> list[int]:
    """1, 2, 3, 4, 6, 8, 11, ... up to the size."""
    steps = range(2 * size.bit_length() + 1)
    return sorted({min(size, round(math.sqrt(2) ** step)) for step in steps})


def _neighbours(counts: Sequence[int], mode: int, ladder: Sequence[int]) -> list[list[int]]:
    below = [count for count in ladder if count < counts[mode]][-1:]
    above = [count for count in ladder if count > counts[mode]][:1]
    return [[*counts[:mode], count, *counts[mode + 1 :]] for count in below + above]


def _sizes(shape: Sequence[int], counts: Sequence[int]) -> Sizes:
    return tuple(balanced_sizes(d, min(d, count)) for d, count in zip(shape, counts, strict=True))
