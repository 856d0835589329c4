"""What each family and each mechanism of `denoise` is worth: the panel without it, over with it."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import header, row, run_parts
from panel import problems
from release import SEEDS, scores

import torchsmooth as ts
from torchsmooth._denoise.holdout.gaps import Gaps
from torchsmooth._families import means
from torchsmooth._families.registry import FAMILIES

_DENOISE, _STEPS = "torchsmooth._estimators.denoise", "torchsmooth._denoise"
_MECHANISMS: dict[str, tuple[str, object]] = {
    "A guess at the variables": (f"{_STEPS}.preparation.guessed_variables", lambda *_: None),
    "Counts and logarithms": (f"{_STEPS}.preparation._likeliest", lambda *_: 0),
    "A weight per slice": (
        f"{_STEPS}.noise.learning.NoiseLearner._precisions",
        lambda *_: None,
    ),
    "Student's t": (f"{_STEPS}.noise.learning.NoiseLearner._tail", lambda *_: None),
    "Outliers": (f"{_STEPS}.noise.outliers.NEAREST_OUTLIER", np.inf),
    "Shapes of gaps": (f"{_DENOISE}.find_gaps", lambda *_: Gaps()),
    "Further folds": (f"{_STEPS}.validation._needed_folds", lambda _: 1),
    "Stopping families early": (f"{_STEPS}.race.Race._drop_hopeless", lambda _: None),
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


def _without(name: str) -> AbstractContextManager[object]:
    """The blend needs plain means to start from, so those stay."""
    plain = FAMILIES[0]._replace(start=means.start_per_index)
    others = [family for family in FAMILIES[1:] if family.name != name]
    return patch(f"{_DENOISE}.FAMILIES", [plain if name == "means" else FAMILIES[0], *others])


def baselines(device: str) -> None:
    """The whole blend, over the means alone and over the means with the paper's model."""
    chosen = [problem for seed in SEEDS for problem in problems(seed)]
    whole = scores(chosen, device)
    logs = {"seconds": whole.time}
    for name in ("means", "blocks"):
        logs[f"RMSE over that of {name}"] = (
            whole.error - scores(chosen, device, families=[name]).error
        )
    table = pd.DataFrame(logs)
    header("kind", *table)
    for kind, figures in np.exp(table.groupby("kind", sort=False).mean()).iterrows():
        row(kind, *figures)
    row("all", *np.exp(table.mean()))


def families(device: str) -> None:
    _compare({f.name: lambda f=f: _without(f.name) for f in FAMILIES[1:]}, device)


def needs(device: str) -> None:
    """The inputs of `tests/test_needs.py`, each with and without the method that it needs."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from carried import FAMILY_NEEDS, STAGE_NEEDS

    header("method", "error", "the test's bound", "error without it")
    for name, need in FAMILY_NEEDS.items():
        error = need.error(ts.denoise(need.y, **need.options, device=device))
        with _without(name):
            row(name, error, need.bound, need.error(ts.denoise(need.y, **need.options)))
    for name, need in STAGE_NEEDS.items():
        fits = (ts.lse(need.y, **need.options, **{name: is_on}) for is_on in (True, False))
        error, without = map(need.error, fits)
        row(name, error, need.bound, without)


def mechanisms(device: str) -> None:
    _compare({name: lambda x=x: patch(*x) for name, x in _MECHANISMS.items()}, device)


if __name__ == "__main__":
    run_parts(__doc__, baselines, families, mechanisms, needs)
