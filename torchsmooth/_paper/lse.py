"""The search over permutations. It has a fixed number of steps, so the host never synchronises."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsmooth._paper.moves import moved
from torchsmooth._paper.objective import Samples, State
from torchsmooth._paper.relaxation import relaxed
from torchsmooth._paper.starts import spectral_starts

_EXCHANGES = 3  # rounds of pairwise exchanges, which repair the rounding of soft permutations


def searched(
    samples: Samples, borda: Sequence[Tensor], starts: Sequence[Tensor] | None = None
) -> State:
    """Descend from the `starts`, by default spectral. The result is never worse than Borda's."""
    found = descended(samples, spectral_starts(samples, borda) if starts is None else starts)
    return samples.better(samples.fit(borda), found)


def descended(
    samples: Samples,
    starts: Sequence[Tensor],
    relax: bool = True,
    refine: bool = True,
    on_step: Callable[[State], object] = lambda _: None,
) -> State:
    """Relax all starts, and take each sample's best on through the discrete refinement."""
    state = samples.fit(starts)
    if not samples.tied:
        return state
    locally = relaxed if relax else exchanged
    if relax or refine:
        state = locally(samples, state)
    on_step(state)
    state = samples.best(state)
    if refine:
        state = locally(samples, moved(samples, state))
        state = exchanged(samples, moved(samples, state))
        on_step(state)
    return state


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
