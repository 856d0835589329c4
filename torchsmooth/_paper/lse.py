"""The least-squares estimator (Lee and Wang, section 4).

    minimise || y - theta o pi ||^2 over permutations pi and block-wise polynomials theta

The paper does not say how. Here several starts are relaxed, and the best is refined. `searched`
takes a fixed number of steps, so the host never waits. `Descent` goes on until no step helps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._paper.moves import moved
from torchsmooth._paper.objective import Samples, State
from torchsmooth._paper.refinement import annealed, assigned, exchanged, rearranged, settled
from torchsmooth._paper.relaxation import relaxed
from torchsmooth._paper.starts import joined, random_starts, spectral_starts
from torchsmooth._progress import progress

# The fewer cells a tensor has, the less its slices reveal of their ordering. So there are
# _RANDOM_WORK / cells^1.5 random starts: some 250 at 6 cubed, where they find the optimum, and none
# from 24 cubed.
_RANDOM_WORK, _MOST_RANDOM_STARTS = 1 << 20, 256


@dataclass(frozen=True)
class Descent:
    """Where the search of `lse` starts, and which stages it has."""

    start: str | Sequence[Tensor] = "auto"
    restarts: int | None = None
    relax: bool = True
    refine: bool = True

    def best_state(
        self, samples: Samples, borda: State, seeds: Sequence[int]
    ) -> tuple[State, list[list[float]], list[bool]]:
        """Return the best state, each sample's loss history, and whether its search converged."""
        losses = [borda.loss]
        with progress("lse") as bar:

            def record(state: State) -> None:
                losses.append(state.loss)
                bar.update()

            restarts = self.random_count(samples.shape)
            at_random = random_starts(samples, restarts, seeds)
            starts = joined(self._starts(samples, borda.placements), at_random)
            state = descended(samples, starts, self.relax, self.refine, record)
            state = samples.better(borda, state)
            # The relaxation takes all starts to a few optima, and can miss the best.
            if restarts and self.refine:
                direct = exchanged(samples, exchanged(samples, samples.fit(at_random)))
                state = samples.better(state, samples.best(direct))
            steps = [assigned, rearranged] if self.refine else [annealed] if self.relax else []
            state, has_settled = settled(samples, state, steps, record)
        return state, torch.cat(losses, 1).tolist(), has_settled[:, 0].tolist()

    def _starts(self, samples: Samples, borda: list[Tensor]) -> list[Tensor]:
        if not isinstance(self.start, str):
            return samples.positions([order.to(samples.squares.device) for order in self.start])
        if self.start == "borda":
            return borda
        spectral = spectral_starts(samples, borda)
        return joined(borda, spectral) if self.start == "auto" else spectral

    def random_count(self, shape: Sequence[int]) -> int:
        if self.restarts is not None or self.start != "auto":
            return self.restarts or 0
        return min(_MOST_RANDOM_STARTS, int(_RANDOM_WORK / math.prod(shape) ** 1.5))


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
