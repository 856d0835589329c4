"""What each family and each mechanism of `denoise` is worth: the panel without it, over with it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from unittest.mock import patch

import numpy as np
from common import header, row, run_parts
from panel import problems
from release import SEEDS, scores

from torchsmooth._models.families import FAMILIES
from torchsmooth._selection.gaps import Gaps

_DENOISE, _SELECTION = "torchsmooth._estimators.denoise", "torchsmooth._selection"
_MECHANISMS: dict[str, tuple[str, object]] = {
    "A guess at the variables": (f"{_SELECTION}.preparation.guessed_variables", lambda *_: None),
    "Counts and logarithms": (f"{_SELECTION}.preparation._likeliest", lambda *_: 0),
    "A weight per slice": (
        f"{_SELECTION}.noise_learning.NoiseLearner._precisions",
        lambda *_: None,
    ),
    "Student's t": (f"{_SELECTION}.noise_learning.NoiseLearner._tail", lambda *_: None),
    "Outliers": (f"{_SELECTION}.outliers.NEAREST_OUTLIER", np.inf),
    "Shapes of gaps": (f"{_DENOISE}.find_gaps", lambda *_: Gaps()),
    "Further folds": (f"{_SELECTION}.validation._needed_folds", lambda _: 1),
    "Stopping families early": (f"{_SELECTION}.race.Race._drop_hopeless", lambda _: None),
}


def _compare(changes: dict[str, Callable[[], AbstractContextManager[object]]], device: str) -> None:
    chosen = [problem for seed in SEEDS for problem in problems(seed)]
    whole = scores(chosen, device)
    header("without", "error", "time", "worst loss", "on")
    for name, change in changes.items():
        with change():
            logs = (scores(chosen, device) - whole).droplevel("kind")
        means = (f"{x:.3f}" for x in np.exp(logs.mean()))
        row(name, *means, f"{np.exp(logs.error.max()):.2f}", logs.error.idxmax())


def families(device: str) -> None:
    def without(name: str) -> Callable[[], AbstractContextManager[object]]:
        return lambda: patch(f"{_DENOISE}.FAMILIES", [f for f in FAMILIES if f.name != name])

    _compare({family.name: without(family.name) for family in FAMILIES[1:]}, device)


def mechanisms(device: str) -> None:
    _compare({name: lambda x=x: patch(*x) for name, x in _MECHANISMS.items()}, device)


if __name__ == "__main__":
    run_parts(__doc__, families, mechanisms)
