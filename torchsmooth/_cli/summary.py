"""What the commands print about a fit."""

import math
from collections.abc import Sequence

from torchsmooth._display import field_list
from torchsmooth._result.estimate import Estimate
from torchsmooth._result.views import summary_rows

_VERBOSE_TOPICS = ("method", "blocks", "clusters", "degree", "blend")
_LEADING_TOPICS = ("shape", "modes", "observed", "filled", "gaps", "error", "caution")


def print_summary(fit: Estimate, more: Sequence[tuple[str, str]], verbose: bool = False) -> None:
    """Print the fit's summary, with the rows in `more` added.

    Unless `verbose` is set, the details of a blend are left out and the main topics come first.
    """
    if verbose or not fit.candidates:
        fields, gap, candidates = repr(fit).partition("\n\n")
        print(f"{fields}\n{field_list(more)}{gap}{candidates}")
        return
    domain = fit._surface.domain
    cells = math.prod(fit.shape) * (1 if domain is None else float(domain.float().mean()))
    repeats = fit._report.repeats if fit._report else 0.0
    filled = max(0.0, cells * (1 - repeats - fit.observed))
    topics: list[list[tuple[str, str]]] = []  # A row with no name continues the previous topic.
    for row in [*summary_rows(fit), ("filled", f"{filled:,.0f} cells"), *more]:
        if row[0]:
            topics.append([])
        topics[-1].append(row)
    topics.sort(key=lambda rows: (*_LEADING_TOPICS, rows[0][0]).index(rows[0][0]))
    print(field_list([row for rows in topics if rows[0][0] not in _VERBOSE_TOPICS for row in rows]))
