"""The discrete refinement of `lse`: with theta fixed, each permutation is a linear assignment.

    minimise the sum over i of || y_i - theta_pi(i) ||^2

Exchanges approach it on the device. The exact assignment and the smoothing wait for the host.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsmooth._core.assignment import assign
from torchsmooth._core.scores import invert
from torchsmooth._paper.moves import FINE, moved
from torchsmooth._paper.objective import Samples, State
from torchsmooth._paper.relaxation import SLOW, relaxed
from torchsmooth._seriation.sequence import blocks_along, smoother_order

LONGEST_MODE = 2048  # an assignment takes cubic time, which here reaches seconds
ROUNDS = 60  # a cap on refinement, which ends as soon as no step helps
_EXCHANGES = 3  # rounds of pairwise exchanges, which repair the rounding of soft permutations
_FEW_CELLS = 4096  # With fewer cells, a smoother ordering never justifies a higher loss.


def check_lengths(shape: Sequence[int], fixed: Sequence[int]) -> None:
    for mode, size in enumerate(shape):
        if size > LONGEST_MODE and mode not in fixed:
            raise ValueError(
                f"lse compares every index with every position, and mode {mode} has {size:,} "
                f"indices where {LONGEST_MODE:,} is the limit; use borda, or list the mode in "
                "ordered if its order is known"
            )


def exchanged(samples: Samples, state: State) -> State:
    """Assignment without a solver: indices change places if each is the other's best partner."""

    def place(number: int, costs: Tensor) -> Tensor:
        positions = state.placements[number]
        indices = torch.arange(positions.shape[-1], device=positions.device)
        for _ in range(_EXCHANGES):
            taking = costs.gather(-1, positions[..., None, :].expand_as(costs))
            changes = taking - taking.diagonal(dim1=-2, dim2=-1)[..., None]
            changes = changes + changes.mT
            change = changes.amin(-1)
            # Identical slices are equally good partners, and the first is taken.
            is_best = changes <= (change + samples.rounding[..., None])[..., None]
            partners = is_best.view(torch.uint8).argmax(-1)
            is_agreed = partners.gather(-1, partners) == indices
            is_lower = change < -samples.rounding[..., None]
            positions = positions.gather(-1, partners.where(is_agreed & is_lower, indices))
        return positions

    return samples.better(state, samples.sweep(state, place))


def assigned(samples: Samples, state: State) -> State:
    """Give each permutation in turn its best assignment. The loss never rises."""
    return samples.better(state, samples.sweep(state, lambda _, costs: invert(assign(costs))))


def annealed(samples: Samples, state: State) -> State:
    return relaxed(samples, state, SLOW)


def rearranged(samples: Samples, state: State) -> State:
    return moved(samples, state, FINE)


def settled(
    samples: Samples,
    state: State,
    steps: Sequence[Callable[[Samples, State], State]],
    on_step: Callable[[State], object] = lambda _: None,
) -> tuple[State, Tensor]:
    """Take the first step that helps, until none does. Also return which samples converged."""
    has_gained = torch.zeros_like(state.loss, dtype=torch.bool)
    for _ in range(ROUNDS if samples.tied else 0):
        for step in steps:
            before = state.loss
            state = step(samples, state)
            if (has_gained := state.loss < before).any():
                break
        else:
            break
        on_step(state)
    return state, ~has_gained


def straightened(samples: Samples, state: State, ceiling: float = math.inf) -> State:
    """Rearrange one sample's blocks so that its orderings are smooth, if the fit stays as good.

    The loss stays under the `ceiling`.
    """
    space = samples.space
    paths = []
    sequences = []
    is_rough = False
    for tied, positions in zip(samples.tied, state.placements, strict=True):
        rows = torch.cat([samples.slices(state.placements, mode)[0, 0] for mode in tied], 1)
        path = sequence = order = invert(positions[0, 0])
        if (smoother := smoother_order(rows, order)) is not None:
            blocks = blocks_along(smoother, order, space.sizes[tied[0]], not space.degree)
            path = smoother.to(order.device)
            sequence = torch.cat(blocks)
            is_rough = True
        paths.append(path)
        sequences.append(sequence)
    if not is_rough:
        return state
    # By chance, each index's place among its neighbours changes the loss by about one cell's error.
    chance = sum(samples.shape) / samples.count if math.prod(samples.shape) > _FEW_CELLS else 0.0
    allowed = (state.loss * (1 + chance)).clamp(max=ceiling) + samples.rounding
    for orders in (paths, sequences):
        trial = samples.fit([invert(order)[None, None] for order in orders])
        # Blocks differ in size by an index, so their edges may have moved, and need mending.
        for _ in range(ROUNDS):
            if trial.loss <= allowed:
                return trial
            before = trial.loss
            trial = assigned(samples, trial)
            if not trial.loss < before:
                break
    return state
