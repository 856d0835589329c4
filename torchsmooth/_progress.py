"""Progress bars that appear only in a terminal or a notebook, and only for long runs."""

import sys
from collections.abc import Collection
from typing import Any

from tqdm import tqdm

_DELAY_SECONDS = 2.0  # A bar for a shorter run would only flicker.
# Each step advances by this share of the rest of its stage, which may have a few steps or hundreds.
_STEP_SHARE = 0.01


def progress(description: str, unit: str = "step", items: Collection[Any] | None = None) -> Any:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    # Leaving `disable` out lets tqdm read TQDM_DISABLE from the environment.
    options = {} if watched else {"disable": True}
    # The bar uses the mean rate since the start, since the steps' durations differ a hundredfold.
    steady = {"smoothing": 0, "miniters": 0, "delay": _DELAY_SECONDS, "leave": False}
    return tqdm(items, description, unit=unit, **steady, **options)


class Stages:
    """A percentage bar for work in stages whose numbers of steps are not known in advance."""

    def __init__(self, bar: Any) -> None:
        self._bar = bar
        self._name = bar.desc if not bar.disable else ""
        self._end = 0.0
        bar.total = 100
        bar.bar_format = "{l_bar}{bar}| {elapsed} gone, about {remaining} left"

    def begin(self, stage: str, share_at_end: float) -> None:
        self._bar.set_description_str(f"{self._name}, {stage}", refresh=False)
        self._bar.update(self._end - self._bar.n)
        self._end = max(self._end, 100 * share_at_end)

    def step(self) -> None:
        self._bar.update(_STEP_SHARE * (self._end - self._bar.n))
