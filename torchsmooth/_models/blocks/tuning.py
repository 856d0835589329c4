"""Search degrees and block counts without trying every combination."""

import math
from collections.abc import Sequence

from torchsmooth import theory
from torchsmooth._core.basis import balanced_sizes
from torchsmooth._core.space import Sizes, factor_bytes, solve_bytes
from torchsmooth._inputs.entries import is_compact
from torchsmooth._models.blocks.scoring import Scorer, Setting, parameters
from torchsmooth._sources.source import Source

# Terms per block, whose solve is cubic in them. At order 3 these allow degrees 6 and 3.
_MOST_TERMS, _MOST_SPARSE_TERMS = 90, 21
_RIGID_TERMS = 36  # degree 7 for a matrix, and 4 at order 3
_HIGHEST_DEGREE = 8  # beyond it, more blocks do the same job more stably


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


def explore(scorer: Scorer, sizes: Sizes | None, degree: int | None, alike: bool) -> None:
    """Score the promising settings; `sizes` and `degree` are searched where they are None.

    If `alike`, all modes have one count of blocks.
    """
    source = scorer.source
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
    alive = degrees
    for count in ladder(max(shape))[1:]:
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
    for leader in () if alike else leaders:
        best, previous = _best_of_degree(scorer, leader), None
        while best != previous:
            previous = best
            for mode, size in enumerate(shape):
                for counts in _neighbours([len(n) for n in best.sizes], mode, ladder(size)):
                    attempt(_sizes(shape, counts), [d for d in degrees if d <= leader])
                best = _best_of_degree(scorer, leader)


def _is_affordable(data: Source, setting: Setting) -> bool:
    """Whether the solve, and on a list of cells the factors, are small beside the data."""
    budget = max(1 << 24, 16 * data.stored)
    fits = is_compact(data.shape, data.stored, math.inf) or factor_bytes(*setting) <= 64 * budget
    return fits and solve_bytes(*setting, complete=False) <= budget


def _best_of_degree(scorer: Scorer, degree: int) -> Setting:
    return next(setting for setting in scorer.ranked() if setting.degree == degree)


def ladder(size: int) -> list[int]:
    """1, 2, 3, 4, 6, 8, 11, ... up to the size."""
    steps = range(2 * size.bit_length() + 1)
    return sorted({min(size, round(math.sqrt(2) ** step)) for step in steps})


def _neighbours(counts: Sequence[int], mode: int, steps: Sequence[int]) -> list[list[int]]:
    below = [count for count in steps if count < counts[mode]][-1:]
    above = [count for count in steps if count > counts[mode]][:1]
    return [[*counts[:mode], count, *counts[mode + 1 :]] for count in below + above]


def _sizes(shape: Sequence[int], counts: Sequence[int]) -> Sizes:
    return tuple(balanced_sizes(d, min(d, count)) for d, count in zip(shape, counts, strict=True))
