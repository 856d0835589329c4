"""The least-squares objective of a batch of tensors, each under several arrangements at once.

A *placement* says where the indices of a mode stand: (samples, starts, d) positions, or a
(samples, starts, d, d) soft permutation. Under soft ones the loss is its expectation, with the
modes placed independently.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.runtime import widest_float
from torchsmooth._core.scores import invert, slice_sums
from torchsmooth._core.solve import solve_factored
from torchsmooth._core.ties import Ties
from torchsmooth._paper.polynomials import BlockSpace
from torchsmooth._paper.regression import Equations
from torchsmooth._paper.stacks import Factors, Stack, Summable

Tied = tuple[int, ...]  # the modes that share one permutation
# Maps a permutation's number, and the cost of index i at position p, to its new placement.
Place = Callable[[int, Tensor], Tensor]

# Losses closer than this share of the data's sum of squares differ only by rounding.
ROUNDING = {torch.float32: 1e-6, torch.float64: 1e-12}
_RIDGE = 1e-4  # of the mean weight; under soft placements no block is nearly empty
_FAINT = 0.05  # of the median weight; a slice with this much is shrunk by half


def tied_modes(shape: Sequence[int], ties: Ties, fixed: Sequence[int]) -> list[Tied]:
    """Return the modes of each permutation that has to be found."""
    return [
        each for each in ties.classes(len(shape)) if each[0] not in fixed and shape[each[0]] > 1
    ]


def placed(basis: Tensor, placement: Tensor) -> Tensor:
    """The rows of a (d, columns) basis at each index."""
    if placement.is_floating_point():
        return placement.to(basis.dtype) @ basis
    return basis[placement]


class State(NamedTuple):
    """A placement for each permutation, and the least-squares fit under them."""

    placements: list[Tensor]
    core: Tensor  # (samples, starts, ...), as in `BlockSpace`
    loss: Tensor  # (samples, starts) residual sums of squares

    def only(self, sample: int) -> "State":
        one = slice(sample, sample + 1)
        return State([each[one] for each in self.placements], self.core[one], self.loss[one])


@dataclass(frozen=True)
class Samples:
    """Centred tensors. Each list has the values' part, and the weights' unless all are 1."""

    space: BlockSpace
    tied: Sequence[Tied]
    cells: Sequence[Summable]  # weight times value, and weight
    slice_weights: Sequence[Tensor]  # per mode, (samples, 1, d) sums
    squares: Tensor  # (samples, 1)
    count: Tensor  # (samples, 1) observed cells
    # The positions of modes that are not searched, unless they are in order as given.
    unmoved: Mapping[int, Tensor] = field(default_factory=dict)

    @classmethod
    def of(
        cls, values: Tensor, weights: Tensor | None, space: BlockSpace, tied: Sequence[Tied]
    ) -> "Samples":
        """Centre (samples, *shape) values, which must be finite in the gaps too."""
        modes = tuple(range(2, values.ndim + 1))
        values = values[:, None]
        each = values.new_ones(()).expand_as(values) if weights is None else weights[:, None]
        total = each.sum(modes, keepdim=True).clamp(min=torch.finfo(values.dtype).tiny)
        values = values - (values * each).sum(modes, keepdim=True) / total
        cells = [Stack(values)] if weights is None else [Stack(values * each), Stack(each)]
        squares = (cells[0].x * values).sum(modes).to(widest_float(values.device))
        return cls(space, tied, cells, slice_sums(each, len(modes)), squares, (each > 0).sum(modes))

    def only(self, sample: int) -> "Samples":
        one = slice(sample, sample + 1)
        cells = [Stack(each.x[one]) if isinstance(each, Stack) else each for each in self.cells]
        sums = [each[one] for each in self.slice_weights]
        unmoved = {mode: positions[one] for mode, positions in self.unmoved.items()}
        squares = self.squares[one]
        count = self.count[one]
        return Samples(self.space, self.tied, cells, sums, squares, count, unmoved)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(sum(sizes) for sizes in self.space.sizes)

    @property
    def dtype(self) -> torch.dtype:
        return self.slice_weights[0].dtype

    @property
    def is_complete(self) -> bool:
        return len(self.cells) == 1

    @property
    def rounding(self) -> Tensor:
        return ROUNDING[self.dtype] * self.squares + 1e-30

    def orders(self, state: State) -> list[Tensor]:
        """For each mode, the (samples, d) orderings of the first start."""
        given = [torch.arange(size, device=self.squares.device) for size in self.shape]
        orders = [each.expand(self.squares.shape[0], -1) for each in given]
        for mode, positions in self._by_mode(state.placements).items():
            orders[mode] = invert(positions[:, 0])
        return orders

    def positions(self, orders: Sequence[Tensor]) -> list[Tensor]:
        """The placements of one start, from each mode's (samples, d) or (d,) orderings."""
        own = [orders[tied[0]] for tied in self.tied]
        return [invert(order).expand(self.squares.shape[0], -1)[:, None] for order in own]

    def best(self, state: State) -> State:
        """Each sample's start of least loss; the first of those that only rounding tells apart."""
        is_least = state.loss <= state.loss.amin(1, keepdim=True) + self.rounding
        starts = is_least.int().argmax(1, keepdim=True)
        samples = torch.arange(starts.shape[0], device=starts.device)[:, None]
        placements = [each[samples, starts] for each in state.placements]
        return State(placements, state.core[samples, starts], state.loss[samples, starts])

    def better(self, old: State, new: State) -> State:
        """For each start, the new state if its loss is lower."""
        is_lower = new.loss < old.loss - self.rounding

        def chosen(old: Tensor, new: Tensor) -> Tensor:
            return new.where(is_lower[(..., *[None] * (old.ndim - 2))], old)

        placements = list(map(chosen, old.placements, new.placements))
        return State(placements, chosen(old.core, new.core), chosen(old.loss, new.loss))

    def fit(self, placements: Sequence[Tensor]) -> State:
        return self._solved(placements, _summed(self.cells, self.factors(placements)))

    def costs(self, state: State) -> list[Tensor]:
        """For each permutation, the loss of index i at position p, up to a constant per index."""
        factors = self.factors(state.placements)
        cores = self._cores(state.core)
        return [self._costs(tied, self.cells, factors, cores) for tied in self.tied]

    def sweep(self, state: State, place: Place) -> State:
        """Place each permutation in turn, given the polynomials and the others. Then fit again."""
        placements = list(state.placements)
        cores = self._cores(state.core)
        cells: Sequence[Summable] = self.cells
        factors: Sequence[Factors] = self.factors(placements)
        for number, tied in enumerate(self.tied):
            placements[number] = place(number, self._costs(tied, cells, factors, cores))
            # These modes will not move again, so they are summed out once for all later ones.
            moved = [
                [placed(basis, placements[number]) if a in tied else None for a, basis in bases]
                for bases in map(enumerate, self._bases)
            ]
            cells = _summed(cells, moved)
            factors = _without(factors, tied)
        return self._solved(placements, _summed(cells, factors))

    def slices(self, placements: Sequence[Tensor], mode: int) -> Tensor:
        """A row per index: its slice in the other modes' orthonormal polynomials."""
        pairs = zip(self.factors(placements)[0], self._bases[0], strict=True)
        factors = [factor / basis.norm(dim=0).clamp(min=1) for factor, basis in pairs]
        rows = self.cells[0].summed(_without([factors], [mode])[0]).rows(mode)
        return rows * self.slice_scales(mode)

    def slice_scales(self, mode: int) -> Tensor:
        """(samples, 1, d, 1) factors that correct for gaps, limited in nearly empty slices."""
        weights = self.slice_weights[mode]
        shares = weights / weights.sort().values[..., weights.shape[-1] // 2, None].clamp(min=1e-30)
        return ((1 + _FAINT) / (shares + _FAINT))[..., None]

    @property
    def _bases(self) -> Sequence[list[Tensor]]:
        """The values are paired with the polynomials, and the weights with their products."""
        return self.space.dense_bases[: len(self.cells)]

    def _by_mode(self, placements: Sequence[Tensor]) -> dict[int, Tensor]:
        """The placement of each mode that is not in order as given."""
        pairs = zip(self.tied, placements, strict=True)
        return {**self.unmoved, **{mode: each for tied, each in pairs for mode in tied}}

    def factors(self, placements: Sequence[Tensor]) -> list[list[Tensor]]:
        """The polynomials at each index, and where cells are weighted, their products."""
        by_mode = self._by_mode(placements)
        return [
            [placed(basis, by_mode[a]) if a in by_mode else basis for a, basis in enumerate(bases)]
            for bases in self._bases
        ]

    def _solved(self, placements: Sequence[Tensor], sums: Sequence[Stack]) -> State:
        space = self.space
        weight = self.slice_weights[0].sum(-1)
        equations = Equations.of(space, *(each.x for each in sums))
        _, moments, gram = equations
        if gram is not None and placements and placements[0].is_floating_point():
            ridge = _RIDGE * weight[..., None, None] / math.prod(self.shape) + 1e-30
            gram.diagonal(dim1=-2, dim2=-1).add_(ridge)
            root = torch.linalg.cholesky_ex(gram).L
            coefficients = solve_factored(root, moments[..., None])[..., 0]
            explained = (moments * coefficients).sum(-1) @ space.volumes
        else:
            variance = self.squares / weight.clamp(min=1e-30)
            coefficients, _ = equations.solve(0 * variance, variance, self.dtype)
            explained = equations.explained(coefficients)
        core = space.to_core(coefficients.to(self.dtype))
        return State(list(placements), core, (self.squares - explained).clamp(min=0))

    def _cores(self, core: Tensor) -> list[Stack]:
        """Return the core of theta and, where cells are weighted, that of theta squared."""
        return [Stack(core)] if self.is_complete else [Stack(core), Stack(self.space.squared(core))]

    def _costs(
        self,
        tied: Tied,
        cells: Sequence[Summable],
        factors: Sequence[Factors],
        cores: Sequence[Stack],
    ) -> Tensor:
        """|| y_i - theta_p ||^2 = || theta_p ||^2 - 2 <y_i, theta_p> + a constant."""
        costs = []
        for mode in tied:
            sums = _summed(cells, _without(factors, [mode]))
            products = [
                own.rows(mode) @ core.rows(mode).mT @ bases[mode].T
                for own, core, bases in zip(sums, cores, self._bases, strict=True)
            ]
            squares = self._squared_norms(cores[0], mode) if self.is_complete else products[1]
            costs.append(squares.add(products[0], alpha=-2))
        return sum(costs[1:], start=costs[0])

    def _squared_norms(self, core: Stack, mode: int) -> Tensor:
        """Return the (samples, starts, 1, d) squared norms of theta's slices, by orthogonality."""
        rows = Stack(core.x * self.space.core_norms).rows(mode)
        basis = self._bases[0][mode]
        basis = basis / basis.norm(dim=0).clamp(min=1)
        return ((basis @ (rows @ rows.mT)) * basis).sum(-1)[..., None, :]


def _summed(cells: Sequence[Summable], factors: Sequence[Factors]) -> list[Stack]:
    return [each.summed(own) for each, own in zip(cells, factors, strict=True)]


def _without(factors: Sequence[Factors], modes: Iterable[int]) -> list[Factors]:
    return [[None if a in modes else factor for a, factor in enumerate(own)] for own in factors]
