"""Turn successes out of so many trials into shares, which are weighted by their trials."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmooth._core.runtime import result_dtype
from torchsmooth._core.ties import Ties
from torchsmooth._inputs.entries import Entries, from_sparse, is_sparse, mirror_rows, rows_of
from torchsmooth._inputs.frames import aligned, as_labelled
from torchsmooth._inputs.labelled import labels_of
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.tensors import Data, as_tensor

_ROUNDING = 1e-6  # of counts that are not whole, such as half a win for a draw


def as_shares(y: Data, trials: Data, ties: Ties) -> tuple[Data, Tensor]:
    """Return y's successes over the trials, with NaN where there were none, and the trials."""
    trials = aligned(trials, y, "trials")
    labelled = as_labelled(y)
    values = labelled.values if labelled else y
    trials = other.values if (other := as_labelled(trials)) else trials
    is_list = is_sparse(values) or is_sparse(trials)
    cells, wins, games, shape = (_listed if is_list else _dense)(values, trials)
    labels = labels_of(labelled) if labelled else Labels.plain(len(shape))

    def refuse(is_wrong: Tensor, complaint: Callable[[int], str]) -> None:
        for row in is_wrong.nonzero()[:1, 0].tolist():
            raise ValueError(f"the cell {labels.describe(cells[row].tolist())} {complaint(row)}")

    refuse(
        ~(games.isfinite() & (games >= 0)),
        lambda n: f"has {games[n]:g} trials; give a finite number of 0 or more, with 0 for a gap",
    )
    refuse(
        (wins < 0) | (wins > games * (1 + _ROUNDING)),
        lambda n: (
            f"has {wins[n]:g} successes in {games[n]:g} trials; y must count the successes, "
            "from 0 up to the trials"
        ),
    )
    if ties.skew and shape[ties.skew[0]] == shape[ties.skew[1]]:
        first, second = ties.skew
        rows = mirror_rows(cells, shape, first, second)
        has_image = (rows >= 0) & (cells[:, first] != cells[:, second])
        is_pair = has_image & (games > 0) & (games[rows] > 0)
        misses = (games - games[rows]).abs() + (wins + wins[rows] - games).abs()
        refuse(
            is_pair & (misses > _ROUNDING * games),
            lambda n: (
                f"has {wins[n]:g} wins of {games[n]:g}, and its mirror image {wins[rows[n]]:g} of "
                f"{games[rows[n]]:g}; with skew they are the same games, so give trials as the "
                "sum of both sides' wins"
            ),
        )
    is_played = (games > 0) & ~wins.isnan()
    shares = (wins / games).clamp(max=1)[is_played]
    if is_list:
        values, weights = Entries(cells[is_played], shares, shape), games[is_played]
    else:
        places = cells[is_played].unbind(1)
        values = shares.new_full(shape, torch.nan).index_put_(places, shares)
        weights = shares.new_zeros(shape).index_put_(places, games[is_played])
    if labelled:
        values = dataclasses.replace(labelled, values=values, weights=None, absent="missing")
    return values, weights


_Counts = tuple[Tensor, Tensor, Tensor, tuple[int, ...]]  # cells, successes, trials, and the shape


def _dense(values: Data, trials: Data) -> _Counts:
    """List the cells that have any success or trial."""
    wins = as_tensor(values[...] if hasattr(values, "shape") else values, "y")
    check_memory(64 * wins.numel(), wins.device, "trials on this tensor", "list them in Entries")
    wins = wins.to(result_dtype(wins.dtype))
    games = _broadcast(as_tensor(trials, "trials").to(wins), tuple(wins.shape))
    games = games.where(~(games.isnan() & wins.isnan()), 0)
    cells = ((games != 0) | (wins.nan_to_num() != 0)).nonzero()
    return cells, wins[cells.unbind(1)], games[cells.unbind(1)], tuple(wins.shape)


def _listed(values: Data, trials: Data) -> _Counts:
    """List the cells of both. Among absent zeros, a cell with trials may have no entry in y."""
    successes = _as_entries(values, "y")
    shape = successes.shape
    wins = successes.values.to(result_dtype(successes.values.dtype))
    if not is_sparse(trials):
        games = as_tensor(trials, "trials").to(wins)
        if games.shape == wins.shape:
            return successes.indices, wins, games, shape
        games = _broadcast(games, shape)
        if successes.absent == "missing":
            return successes.indices, wins, games[successes.indices.unbind(1)], shape
        check_memory(64 * games.numel(), wins.device, "trials in every cell", "make trials sparse")
        trials = games
    tried = _as_entries(trials, "trials")
    if tried.shape != shape:
        raise ValueError(f"trials has shape {tried.shape}, but y has {shape}; give both the same")
    known = tried.indices.to(wins.device)
    rows = rows_of(known, successes.indices, shape)
    filler = 0.0 if successes.absent == "zero" else torch.nan
    own = torch.nn.functional.pad(wins, (0, 1), value=filler)[rows]
    is_untried = rows_of(successes.indices, known, shape) < 0
    games = torch.cat([tried.values.to(wins), torch.zeros_like(wins[is_untried])])
    cells = torch.cat([known, successes.indices[is_untried]])
    return cells, torch.cat([own, wins[is_untried]]), games, shape


def _as_entries(data: Data, name: str) -> Entries:
    if isinstance(data, Entries):
        return data
    return from_sparse(data if is_sparse(data) else as_tensor(data, name).to_sparse())


def _broadcast(games: Tensor, shape: tuple[int, ...]) -> Tensor:
    try:
        return games.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"trials has shape {tuple(games.shape)}, which does not broadcast to y's {shape}; "
            "give one number, one per cell, or one per entry"
        ) from None
