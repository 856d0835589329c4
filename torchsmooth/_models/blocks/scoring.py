"""The errors of block-wise polynomials, with all folds and degrees in the same operations."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.contraction import multiply
from torchsmooth._core.scores import invert
from torchsmooth._core.solve import solve_blocks
from torchsmooth._core.space import BlockSpace, Sizes, Spaces, factor_bytes
from torchsmooth._core.tiles import whole
from torchsmooth._models.blocks.regression import explained, normal_equations
from torchsmooth._sources.source import Source

_STACKED_CELLS, _STACKED_FACTOR_BYTES = 1 << 23, 1 << 22  # up to which folds are copied into one
# Lower degrees are padded to the highest, and so solved with it, while that wastes less than this.
_PADDED_OPERATIONS = 1e8


class Setting(NamedTuple):
    sizes: Sizes
    degree: int


class Fold(NamedTuple):
    """Cells to fit, the orders found from them, and cells to test on."""

    train: Source
    orders: Sequence[Tensor]
    test: Source | None = None


class Scorer:
    """Without cells to test on, the errors are those of generalised cross-validation."""

    def __init__(
        self,
        folds: Sequence[Fold],
        copies: int = 1,
        on_step: Callable[[], object] = lambda: None,
        spaces: Spaces | None = None,
    ) -> None:
        self.source, self._copies, self._on_step = folds[0].train, copies, on_step
        self.errors: dict[Setting, list[float]] = {}  # per fold, in standardised units
        self._spaces = spaces or Spaces(self.source.dtype, self.source.device)
        orders = zip(*(fold.orders for fold in folds), strict=True)
        self._positions = [invert(torch.stack(per_fold)) for per_fold in orders]
        self._train = _Cells([fold.train for fold in folds])
        tests = [fold.test for fold in folds if fold.test]
        self._test = _Cells(tests) if tests else self._train
        self._counts = [(fold.test or fold.train).count for fold in folds]
        mean_square = float(self.source.totals.mean_square)
        self._rounding = max(8 * torch.finfo(self.source.dtype).eps * mean_square, 1e-300)

    def mean(self, setting: Setting) -> float:
        pairs = zip(self.errors[setting], self._counts, strict=True)
        return sum(error * count for error, count in pairs) / sum(self._counts)

    def ranked(self) -> list[Setting]:
        """Best first. Errors that differ only by rounding go to the simpler setting."""
        least = min(map(self.mean, self.errors)) + self._rounding
        return sorted(self.errors, key=lambda s: (max(self.mean(s), least), parameters(s)))

    def score(self, sizes: Sizes, degrees: Sequence[int]) -> None:
        """One pass over the cells serves all degrees."""
        if not (degrees := [d for d in degrees if Setting(sizes, d) not in self.errors]):
            return
        space, train, test = self._spaces(sizes, max(degrees)), self._train, self._test
        equations = train.equations(space, self._positions)
        tested = equations if test is train else test.equations(space, self._positions)
        work = len(degrees) * equations[0].numel() * len(space.term_degrees) ** 2
        groups = [degrees] if work <= _PADDED_OPERATIONS else [[degree] for degree in degrees]
        errors = torch.cat([self._errors(space, group, equations, tested) for group in groups])
        for degree, by_fold in zip(degrees, errors.clamp(min=0).tolist(), strict=True):
            self.errors[Setting(sizes, degree)] = by_fold
        self._on_step()

    def _errors(
        self,
        space: BlockSpace,
        degrees: Sequence[int],
        equations: tuple[Tensor, Tensor | None],
        tested: tuple[Tensor, Tensor | None],
    ) -> Tensor:
        """(degrees, folds)."""
        count = sum(total <= max(degrees) for total in space.term_degrees)
        terms = space.by_degree[:count]

        def kept(moments: Tensor, gram: Tensor | None) -> tuple[Tensor, Tensor | None]:
            return moments[..., terms], None if gram is None else gram[..., terms[:, None], terms]

        (moments, gram), train, test = kept(*equations), self._train, self._test
        wanted = torch.stack([space.degrees[terms] <= degree for degree in degrees])[:, None, None]
        active, coefficients = space.active[:, terms] & wanted, moments * wanted
        if gram is not None:
            coefficients = solve_blocks(
                coefficients,
                gram * (wanted[..., None] & wanted[..., None, :]),
                active,
                space.volumes,
                train.mean,
                train.variance,
                self.source.dtype,
                wanted.sum(-1, keepdim=True),
            ).coefficients
        gains = explained(
            space, coefficients, *((moments, gram) if test is train else kept(*tested))
        )
        errors = (test.squares - gains) / test.count
        if test is not train:
            return errors
        leverage = active.sum((-1, -2)) * (self._copies / self.source.count)
        return errors / (1 - leverage).clamp(min=1e-3) ** 2


class _Cells:
    """One source per fold."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources, totals = sources, [source.totals for source in sources]
        parts = [(each.counts[0], each.sums[0], each.squares) for each in totals]
        counts, sums, self.squares = (torch.stack(part) for part in zip(*parts, strict=True))
        self.count = counts.sum(1)
        self.mean = sums.sum(1) / self.count
        self.variance = (self.squares / self.count - self.mean.square()).clamp(min=0)
        self._stacked: list[Tensor] = []
        is_small = 1 < len(sources) <= _STACKED_CELLS / math.prod(sources[0].shape)
        if is_small and all(source.is_grid for source in sources):
            grids = [source.grid("cross-validation") for source in sources]
            cells = [grid.read(whole(grid.shape)) for grid in grids]
            pairs = [(each.weighted(), each.cell_weights) for each in cells]
            self._stacked = [torch.stack(part) for part in zip(*pairs, strict=True)]

    def equations(
        self, space: BlockSpace, positions: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor | None]:
        """`normal_equations`, with a leading axis for the folds."""
        if self._stacked and factor_bytes(space.sizes, space.degree) <= _STACKED_FACTOR_BYTES:
            values, weights = (
                multiply(x, [basis[rows] for basis, rows in zip(bases, positions, strict=True)])
                for x, bases in zip(self._stacked, space.dense_bases, strict=True)
            )
            return space.moments(values), space.gram(weights)
        by_fold = []
        for source, *own in zip(self._sources, *positions, strict=True):
            doubled = [] if source.complete else space.doubled(own)
            by_fold.append(normal_equations(source, space, space.fitted(own), doubled))
        grams = [gram for _, gram in by_fold if gram is not None]
        return torch.stack([moments for moments, _ in by_fold]), torch.stack(
            grams
        ) if grams else None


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
