"""Turn counts of who beat whom into each side's share of their games."""

import dataclasses
import re

import numpy as np

from torchsmooth._inputs.labelled import Labelled, cells_of, from_cells
from torchsmooth._inputs.tables.cells import Cells

_SIDES = [
    re.compile(rf"({words})([ _].*)?", re.IGNORECASE) for words in ("winner|won", "loser|lost")
]


def sides_first(wins: Labelled) -> list[str]:
    """Return the modes of a table whose sides the caller did not name, with the two sides first.

    They are the columns that are called so, or else the first two.
    """
    names = list(wins.modes)
    called = [[name for name in names if side.fullmatch(name)] for side in _SIDES]
    if all(len(each) == 1 for each in called):
        sides = [each[0] for each in called]
        return [*sides, *(name for name in names if name not in sides)]
    if len(names) > 1 and {*map(str, wins.labels[0])}.isdisjoint(map(str, wins.labels[1])):
        raise ValueError(
            f"the columns {names[0]!r} and {names[1]!r} have no player in common; name the "
            "winners' and the losers' columns first in modes= (--modes)"
        )
    return names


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
