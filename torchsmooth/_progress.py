"""Progress bars that show only where someone is watching, and only for long runs."""

import sys
from collections.abc import Collection
from typing import Any

from tqdm import tqdm

_DELAY_SECONDS = 2.0  # a bar for a shorter run would only flicker


def progress(description: str, unit: str = "step", items: Collection[Any] | None = None) -> Any:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    # Leaving `disable` out lets tqdm read TQDM_DISABLE from the environment.
    options = {} if watched else {"disable": True}
    return tqdm(items, description, unit=unit, delay=_DELAY_SECONDS, leave=False, **options)
