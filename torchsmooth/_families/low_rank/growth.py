"""Choose the rank of a CP decomposition by growing it."""

from collections.abc import Callable, Sequence

import torch

from torchsmooth._core.hashing import seeded_generator
from torchsmooth._families.family import Split
from torchsmooth._families.low_rank.cp import Factorisation

_CHEAP_RANK = 10  # up to this rank a second fit, to the centred data, costs little
_HIGHEST_RANK = 40  # a sweep's cost is cubic in the rank
_SOLVE_OPERATIONS = 2e7  # for one sweep's systems, which keeps it to milliseconds


def affordable_rank(shape: Sequence[int]) -> int:
    """A sweep solves a rank x rank system for every index."""
    return max(2, min(_HIGHEST_RANK, round((_SOLVE_OPERATIONS / sum(shape)) ** (1 / 3))))


def factorise(
    split: Split,
    limit: int,
    seed: int,
    on_step: Callable[[], object],
) -> Factorisation:
    """Fit CP to the training cells minus a constant. The evidence chooses zero or the mean.

    Centring adds a component to a tensor that was of low rank, and saves one elsewhere.
    """

    data = split.train

    def fit(level: float) -> Factorisation:
        empty = Factorisation(data, level, on_step)
        return grow(empty, split, limit, seeded_generator(seed, "CP")).continued(data)

    raw = fit(data.natural_level)
    mean = float(data.totals.mean)
    if raw.rank > _CHEAP_RANK or raw.level == mean:
        return raw
    return max(raw, fit(mean), key=lambda model: model.evidence)


def grow(
    best: Factorisation,
    split: Split,
    limit: int,
    generator: torch.Generator,
) -> Factorisation:
    """Add components, more each time, for as long as the evidence rises."""
    before = best
    failures = 0
    error = split.error([best.term()])
    while best.rank < limit and failures < (2 if best.rank < 4 else 1) and not best.is_exact:
        count = max(1 + 2 * failures, best.rank * 2 // 3)
        trial = best.extended(min(limit - best.rank, count), generator)
        # The evidence assumes equal noise in all cells, and mistakes unequal noise for signal. So
        # held-out cells must agree.
        better = trial.evidence > best.evidence and (new := split.error([trial.term()])) <= error
        if not better or trial.rank <= best.rank:
            failures += 1
        if better:
            error = new
            before = best if trial.rank > best.rank else before
            best = trial

    # With little noise and too high a rank, CP splits a component in two, and neither shrinks to
    # zero. So lower ranks are tried.
    while best.is_quiet and before.rank + 1 < best.rank < min(limit, _HIGHEST_RANK // 2):
        trial = before.extended((best.rank - before.rank) // 2, generator)
        if trial.rank <= before.rank:
            break
        best, before = (trial, before) if trial.evidence > best.evidence else (best, trial)
    return best
