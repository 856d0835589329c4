"""Recover the facts that format 4, and the pickles of its time, held only as text for display.

No other code may read that text back.
"""

from collections.abc import Sequence
from typing import Any

from torchsmooth._report import Report

_MOSTLY = 1 / 3  # of the gaps; from here on, those releases suggested a domain


def recovered(method: str, report: Report | None, modes: Sequence[str]) -> dict[str, Any]:
    """Return the fields of an estimate that replace the text."""
    rank = method.partition(", rank ")[2]
    fields: dict[str, Any] = {"_rank": int(rank) if rank else None}
    if report is None:
        return fields
    in_units = (a for a, name in enumerate(modes) if f"a unit per {name}" in report.scales)
    unseen = {name: share for name, share, _ in report.gaps if name.startswith("whole")}
    has_fibres = any(name.startswith("whole fibres") for name in unseen)
    report = report._replace(may_lack_cells=has_fibres and sum(unseen.values()) > _MOSTLY)
    return fields | {"_variables": next(in_units, None), "_report": report}
