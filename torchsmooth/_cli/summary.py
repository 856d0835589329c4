"""What the commands print about a fit."""

import math
from collections.abc import Sequence

from torchsmooth._display import field_list
from torchsmooth._result.estimate import Estimate
from torchsmooth._result.views import summary_rows

_INNER_WORKINGS = ("method", "blocks", "degree", "blend")
_FIRST = ("shape", "modes", "observed", "filled", "gaps", "error", "caution")


def print_summary(fit: Estimate, more: Sequence[tuple[str, str]], verbose: bool = False) -> None:
    """With `more` rows. Of a blend, only what a user needs first, unless `verbose`."""
    if verbose or not fit.candidates:
        fields, gap, candidates = repr(fit).partition("\n\n")
        print(f"{fields}\n{field_list(more)}{gap}{candidates}")
        return
    domain = fit._surface.domain
    cells = math.prod(fit.shape) * (1 if domain is None else float(domain.float().mean()))
    repeats = fit._report.repeats if fit._report else 0.0
    filled = max(0.0, cells * (1 - repeats - fit.observed))
    topics: list[list[tuple[str, str]]] = []  # a row with no name continues the last
    for row in [*summary_rows(fit), ("filled", f"{filled:,.0f} cells"), *more]:
        topics += [[]] * bool(row[0])
        topics[-1] = [*topics[-1], row]
    topics.sort(key=lambda rows: (*_FIRST, rows[0][0]).index(rows[0][0]))
    print(field_list([row for rows in topics if rows[0][0] not in _INNER_WORKINGS for row in rows]))
