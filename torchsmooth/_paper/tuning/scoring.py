"""The errors of block-wise polynomials, with all folds and degrees in the same operations."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.basis import Sizes
from torchsmooth._core.contraction import multiply
from torchsmooth._core.scores import invert
from torchsmooth._core.solve import solve_nested
from torchsmooth._paper.polynomials import BlockSpace, Spaces, factor_bytes
from torchsmooth._paper.regression import Equations, normal_equations
from torchsmooth._sources.source import Source

_STACKED_CELLS, _STACKED_FACTOR_BYTES = 1 << 23, 1 << 22  # up to which folds are copied into one


class Setting(NamedTuple):
    sizes: Sizes
    degree: int


class SortedFold(NamedTuple):
    """Cells to fit, the orderings found from them, and cells to test on."""

    train: Source
    orders: Sequence[Tensor]
    test: Source | None = None


class Scorer:
    """Scores settings on held-out cells, or by generalised cross-validation if there are none."""

    def __init__(
        self,
        folds: Sequence[SortedFold],
        copies: int = 1,
        on_step: Callable[[], object] = lambda: None,
        spaces: Spaces | None = None,
    ) -> None:
        self.source = folds[0].train
        self._copies = copies
        self._on_step = on_step
        self.errors: dict[Setting, list[float]] = {}  # per fold, in standardised units
        self._spaces = spaces or Spaces(self.source.dtype, self.source.device)
        self.passes = 0
        self._is_held_out = folds[0].test is not None
        self._cells = _Cells(folds)
        self._counts = [(fold.test or fold.train).count for fold in folds]
        mean_square = float(self.source.totals.mean_square)
        self._rounding = max(8 * torch.finfo(self.source.dtype).eps * mean_square, 1e-300)

    def mean(self, setting: Setting) -> float:
        pairs = zip(self.errors[setting], self._counts, strict=True)
        return sum(error * count for error, count in pairs) / sum(self._counts)

    def ranked(self) -> list[Setting]:
        """Return the settings, best first. A tie within rounding goes to the simpler setting."""
        least = min(map(self.mean, self.errors)) + self._rounding
        return sorted(self.errors, key=lambda s: (max(self.mean(s), least), parameters(s)))

    def score(self, sizes: Sizes, degrees: Sequence[int]) -> None:
        """Score these block sizes at all the degrees, in one pass over the cells."""
        if not (degrees := [d for d in degrees if Setting(sizes, d) not in self.errors]):
            return
        errors = self._errors(self._spaces(sizes, max(degrees)), degrees)
        self.passes += 1
        by_degree = self.source.agreed(errors.clamp(min=0).tolist())
        for degree, by_fold in zip(degrees, by_degree, strict=True):
            self.errors[Setting(sizes, degree)] = by_fold
        self._on_step()

    def _errors(self, space: BlockSpace, degrees: Sequence[int]) -> Tensor:
        """Return the (degrees, folds) mean squared errors."""
        cells = self._cells
        train = slice(len(self._counts))
        test = slice(-len(self._counts), None)
        terms = space.by_degree
        counts = [sum(total <= degree for total in space.term_degrees) for degree in degrees]
        wanted = space.volumes.new_ones(len(terms), len(terms)).triu_()
        wanted = torch.stack([wanted[:, count - 1] for count in counts], 1)
        active = space.active[:, terms]
        _, moments, gram = cells.equations(space)
        moments = moments[..., terms]
        if gram is None:
            coefficients = fitted = moments[train, ..., None] * wanted
        else:
            gram = gram[..., terms[:, None], terms]
            coefficients = solve_nested(
                moments[train],
                gram[train],
                active,
                space.volumes,
                cells.mean[train],
                cells.variance[train],
                self.source.dtype,
                wanted,
                counts,
            )
            fitted = gram[test] @ coefficients
        # Over a block, the sum of squares changes by volume * (c G c - 2 c m).
        changes = (fitted.sub(moments[test, ..., None], alpha=2) * coefficients).sum(2)
        errors = cells.squares[test] + (changes.movedim(2, 0) * space.volumes).sum(2)
        errors = errors / cells.count[test]
        if self._is_held_out:
            return errors
        leverage = (active[..., None] * wanted).sum((0, 1)) * (self._copies / self.source.count)
        return errors / (1 - leverage[:, None]).clamp(min=1e-3) ** 2


class _Cells:
    """Every fold's training cells, and then every fold's held-out cells, along a leading axis."""

    def __init__(self, folds: Sequence[SortedFold]) -> None:
        sources = [fold.train for fold in folds] + [fold.test for fold in folds if fold.test]
        orders = zip(*(fold.orders for fold in folds), strict=True)
        copies = len(sources) // len(folds)
        self._positions = [invert(torch.stack(per_fold * copies)) for per_fold in orders]
        self._sources = sources
        totals = [source.totals for source in sources]
        parts = [(each.counts[0], each.sums[0], each.squares) for each in totals]
        counts, sums, self.squares = (torch.stack(part) for part in zip(*parts, strict=True))
        self.count = counts.sum(1)
        self.mean = sums.sum(1) / self.count
        self.variance = (self.squares / self.count - self.mean.square()).clamp(min=0)
        self._stacked: list[Tensor] = []
        is_small = 1 < len(folds) <= _STACKED_CELLS / math.prod(sources[0].shape)
        cells = [each for source in sources if is_small and (each := source.all_cells())]
        if len(cells) == len(sources):
            pairs = [(each.weighted(), each.cell_weights) for each in cells]
            self._stacked = [torch.stack(part) for part in zip(*pairs, strict=True)]

    def equations(self, space: BlockSpace) -> Equations:
        """Return `normal_equations` for all sources, stacked along the leading axis."""
        positions = self._positions
        if self._stacked and factor_bytes(space.sizes, space.degree) <= _STACKED_FACTOR_BYTES:
            values, weights = (
                multiply(x, [basis[rows] for basis, rows in zip(bases, positions, strict=True)])
                for x, bases in zip(self._stacked, space.dense_bases, strict=True)
            )
            return Equations.of(space, values, weights)
        by_fold = []
        for source, *own in zip(self._sources, *positions, strict=True):
            doubled = [] if source.complete else space.doubled(own)
            by_fold.append(normal_equations(source, space, space.fitted(own), doubled))
        _, moments, grams = zip(*by_fold, strict=True)
        if all(gram is None for gram in grams):
            return Equations(space, torch.stack(moments), None)
        identity = space.active.diag_embed()  # the Gram matrices of complete data
        gram = torch.stack([identity if each is None else each for each in grams])
        return Equations(space, torch.stack(moments), gram)


@functools.lru_cache(maxsize=1024)
def parameters(setting: Setting) -> int:
    by_degree = [1]
    for sizes in setting.sizes:
        carried = [sum(size > power for size in sizes) for power in range(setting.degree + 1)]
        by_degree = [
            sum(count * carried[total - low] for low, count in enumerate(by_degree[: total + 1]))
            for total in range(setting.degree + 1)
        ]
    return sum(by_degree)
