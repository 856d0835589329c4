"""Turn counts of who beat whom into each side's share of their games."""

import dataclasses

import numpy as np

from torchsmooth._inputs.labelled import Labelled, cells_of, from_cells
from torchsmooth._inputs.tables.cells import Cells


def as_contests(wins: Labelled) -> Labelled:
    """`wins` counts the games that an index of its first mode won against one of its second."""
    if len(wins.shape) < 2:
        raise ValueError(
            "contests need a column of winners and one of losers; name them first in modes= "
            "(--modes)"
        )
    won = cells_of(wins.share_labels((0, 1)))
    is_wrong = (won.indices[:, 0] == won.indices[:, 1]) | (won.values < 0)
    if is_wrong.any():
        game = won.labels.describe(won.indices[is_wrong.argmax()].tolist())
        raise ValueError(
            f"the game {game} has one player on both sides, or a negative count; correct it, or "
            "name the winners' and the losers' columns first in modes= (--modes)"
        )
    lost = won.indices[:, [1, 0, *range(2, len(won.shape))]]
    shares = np.repeat([1.0, 0.0], len(lost))
    games = np.tile(won.values.astype(float), 2)
    sides = Cells(np.r_[won.indices, lost], shares, won.shape, won.labels, weights=games)
    notes = [note for note in wins.notes if not note.startswith("absent cells")]
    notes.append(f"{np.nansum(won.values):,.0f} games; a cell is the first side's share of theirs")
    contests = from_cells(sides, "missing", "mean", "", notes)
    contests = dataclasses.replace(contests, _decisions=wins._decisions, _form=wins._form)
    return dataclasses.replace(contests, _skew=(0, 1), _has_trials=True)
