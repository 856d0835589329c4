"""Search degrees and block counts without trying every combination."""

import bisect
import itertools
import math
from collections.abc import Sequence

from torchsmooth import theory
from torchsmooth._core.basis import Sizes, balanced_sizes
from torchsmooth._core.ties import Group, Ties
from torchsmooth._inputs.entries import is_compact
from torchsmooth._paper.polynomials import factor_bytes, solve_bytes
from torchsmooth._paper.tuning.scoring import Scorer, Setting, parameters
from torchsmooth._sources.source import Source

# Terms per block, whose solve is cubic in them. With three modes these allow degrees 6 and 3.
_MOST_TERMS, _MOST_SPARSE_TERMS = 90, 21
_RIGID_TERMS = 36  # degree 7 for a matrix, and 4 with three modes
_HIGHEST_DEGREE = 8  # beyond it, more blocks do the same job more stably
# A pass over the cells takes some 200 kernel launches. More passes gained little on real tensors.
_MOST_PASSES = 20
# These are the steps along `ladder` per move, in each sweep over the modes. Long moves cross
# shallow minima.
_STRIDES = (4, 2, 1, 1, 1)
_RUNNER_UP_STRIDES = (1, 1)
_DEGREES_BELOW, _DEGREES_ABOVE = 2, 1  # how far from the best degree a move looks


def central_blocks(shape: Sequence[int]) -> int:
    """The theory's block count for a very smooth function, with a quadratic in every block."""
    size = math.prod(shape) ** (1 / len(shape))
    return theory.least_squares(size, 3, math.inf).blocks


def central_setting(data: Source, sizes: Sizes | None = None, degree: int | None = None) -> Setting:
    """A setting in which to look for orderings, before the best one is known."""
    degree = 2 if degree is None else degree
    for count in range(central_blocks(data.shape), 0, -1):
        setting = Setting(sizes or _sizes(data.shape, [count] * len(data.shape)), degree)
        if _is_affordable(data, setting) and parameters(setting) <= data.count / 20:
            break
    return setting


def rigid_setting(data: Source) -> Setting:
    """One block, of as high a degree as is cheap and well determined."""
    ndim = len(data.shape)
    most = min(_RIGID_TERMS, data.count / 20)
    degree = max(d for d in range(_HIGHEST_DEGREE) if not d or math.comb(d + ndim, d) <= most)
    return Setting(_sizes(data.shape, [1] * ndim), degree)


def explore(
    scorer: Scorer, sizes: Sizes | None, degree: int | None, alike: Ties, runner_up: bool = True
) -> None:
    """Score the promising settings; `sizes` and `degree` are searched where they are None.

    The modes that are `alike` have one count of blocks. With `runner_up`, the counts of a distant
    degree are refined too, which pays where several degrees are averaged.
    """
    source = scorer.source
    shape = source.shape
    ndim = len(source.shape)
    # On a list of cells each term costs every cell a product; on a dense tensor, next to nothing.
    most = _MOST_TERMS if is_compact(shape, source.stored, math.inf) else _MOST_SPARSE_TERMS
    degrees = [d for d in range(_HIGHEST_DEGREE + 1) if math.comb(d + ndim, d) <= most]
    degrees = degrees if degree is None else [degree]

    last_pass = scorer.passes + _MOST_PASSES
    simplest = sizes or _sizes(shape, [1] * ndim)
    scorer.score(simplest, _allowed(source, simplest, degrees) or degrees[:1])
    if sizes is not None:
        return

    # First try equal counts in all modes: up to the theory's count, and beyond while a degree
    # gains.
    alive = degrees
    classes = alike.classes(ndim)
    for count in ladder(max(shape), 1 if len(classes) == 1 else 2)[1:]:
        sizes = _sizes(shape, [count] * ndim)
        alive = _allowed(source, sizes, alive, degree)
        scorer.score(sizes, alive)
        best = scorer.ranked()[0]
        if count >= central_blocks(shape):
            alive = [d for d in alive if Setting(sizes, d) == _best_of(scorer, [d])]
        else:  # with more blocks, much higher degrees than the best so far cannot pay
            alive = [d for d in alive if d <= best.degree]
        if not alive:
            break

    if len(classes) == 1:
        return
    by_merit = [setting.degree for setting in scorer.ranked()]
    _refine(scorer, classes, degrees, _STRIDES, last_pass, degree)
    others = [d for d in by_merit if not _is_near(d, scorer.ranked()[0])]
    if runner_up and others:
        last_pass = scorer.passes + _MOST_PASSES
        _refine(scorer, classes, others[:1], _RUNNER_UP_STRIDES, last_pass, degree)


def _refine(
    scorer: Scorer,
    classes: Sequence[Group],
    degrees: Sequence[int],
    strides: Sequence[int],
    last_pass: int,
    given: int | None,
) -> None:
    """Coordinate search: each mode's count goes up, or else down, for as long as it pays."""

    def gains(modes: Group, rungs: int) -> bool:
        best = _best_of(scorer, degrees)
        moved = best.sizes
        for mode in modes:
            moved = _moved(moved, mode, rungs)
        near = [d for d in degrees if _is_near(d, best)]
        if scorer.passes < last_pass:
            scorer.score(moved, _allowed(scorer.source, moved, near, given))
        return _best_of(scorer, degrees).sizes != best.sizes

    for stride, modes in itertools.product(strides, classes):
        rungs = stride if gains(modes, stride) else -stride
        while gains(modes, rungs):
            pass


def _is_near(degree: int, best: Setting) -> bool:
    return -_DEGREES_BELOW <= degree - best.degree <= _DEGREES_ABOVE


def _allowed(
    source: Source, sizes: Sizes, degrees: Sequence[int], given: int | None = None
) -> list[int]:
    """The degrees that the cells and the memory allow. A `given` one may exceed the blocks'."""
    return [
        degree
        for degree in degrees
        if parameters(Setting(sizes, degree)) <= source.count / 2
        and (degree == given or degree <= sum(max(n) - 1 for n in sizes))
        and _is_affordable(source, Setting(sizes, degree))
    ]


def _is_affordable(data: Source, setting: Setting) -> bool:
    """Whether the solve, and on a list of cells the factors, are small beside the data."""
    budget = max(1 << 24, 16 * data.stored)
    fits = is_compact(data.shape, data.stored, math.inf) or factor_bytes(*setting) <= 64 * budget
    return fits and solve_bytes(*setting, complete=False) <= budget


def _best_of(scorer: Scorer, degrees: Sequence[int]) -> Setting:
    return next(setting for setting in scorer.ranked() if setting.degree in degrees)


def ladder(size: int, stride: int = 1) -> list[int]:
    """1, 2, 3, 4, 6, 8, 11, ... up to the size. With a stride of 2, the powers of two."""
    steps = range(0, 2 * size.bit_length() + 1, stride)
    return sorted({min(size, round(math.sqrt(2) ** step)) for step in steps})


def _moved(sizes: Sizes, mode: int, rungs: int) -> Sizes:
    """Move one mode's block count `rungs` steps along `ladder`, or as far as that goes."""
    size = sum(sizes[mode])
    counts = ladder(size)
    rung = bisect.bisect_left(counts, len(sizes[mode])) + rungs
    count = counts[min(max(rung, 0), len(counts) - 1)]
    return (*sizes[:mode], balanced_sizes(size, count), *sizes[mode + 1 :])


def _sizes(shape: Sequence[int], counts: Sequence[int]) -> Sizes:
    return tuple(balanced_sizes(d, min(d, count)) for d, count in zip(shape, counts, strict=True))
