"""What `denoise` found out about the data and its own error, and how a fit prints that."""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

_SLIGHT = 0.95  # An error above this share of a simpler model's does not count as a gain.
_NOTHING = "caution", "little or no structure was found beyond the mean of each index"
_LISTED_VARIABLES = 40
_LEAST_SHARE = 0.005  # A smaller one would be printed as 0%.


class Candidate(NamedTuple):
    """One of the fits that `denoise` compared, with its held-out mean squared error.

    Where variables have units of their own, each squared error is over its variable's variance.
    """

    name: str
    smooth: bool
    error: float
    weight: float


class Report(NamedTuple):
    """What the summary of a `denoise` fit needs besides the estimate.

    The errors are mean squares on cells like the missing ones, and None if no cell was held out.
    """

    families: Sequence[str]  # of each candidate
    gaps: Sequence[tuple[str, float, float | None]] = ()  # each shape, its share, and its error
    means_error: float | None = None
    constant_error: float | None = None  # of the overall mean
    scales: Sequence[str] = ()  # which modes' slices got a unit or a noise level each
    is_streamed: bool = False
    periods: Sequence[tuple[int, Sequence[float]]] = ()  # a mode, and its cycles in steps
    # The name of a mode whose slices have their own units, and their least, mean and largest
    # relative error.
    relative: tuple[str, float, float, float] | None = None
    variable_errors: Sequence[tuple[str, float]] | None = None  # by label, in their own units
    repeats: float = 0.0  # the share of cells with a repeated index, if those are all left out
    text_gaps: Sequence[str] = ()  # the columns of categories that have gaps
    may_lack_cells: bool = False  # whether the gaps look like cells that do not exist
    failed: Sequence[str] = ()  # the families and candidates that were left out for that reason
    listed: str = ""  # "cells" or "samples", if the errors are those of more of them
    has_relative_candidates: bool = False  # whether their errors are over each slice's variance
    clustered: Sequence[int] = ()  # the modes whose groups are clusters, and not blocks
    not_started: Sequence[str] = ()  # the families that the caller named, and that do not apply


def candidate_header(report: Report | None) -> tuple[str, ...]:
    is_relative = report and report.has_relative_candidates
    return "candidate", "family", f"held-out MSE{' / variance' if is_relative else ''}", "weight"


def candidate_rows(candidates: Sequence[Candidate], report: Report) -> list[tuple[object, ...]]:
    pairs = zip(candidates, report.families, strict=True)
    return [(name, family, error, f"{weight:.2f}") for (name, _, error, weight), family in pairs]


def _variable_rows(errors: Sequence[tuple[str, float]]) -> list[tuple[str, str]]:
    texts = [f"{label}: {math.sqrt(error):.3g}" for label, error in errors[:_LISTED_VARIABLES]]
    if len(errors) > _LISTED_VARIABLES:
        texts.append(f"and {len(errors) - _LISTED_VARIABLES} more")
    return [("RMSE of", "; ".join(texts))] if texts else []


def report_rows(
    candidates: Sequence[Candidate], report: Report, error: float | None, has_domain: bool
) -> list[tuple[str, str]]:
    rows = []
    gaps = sorted((gap for gap in report.gaps if gap[1] >= _LEAST_SHARE), key=lambda gap: -gap[1])
    for number, (name, share, own) in enumerate(gaps):
        rmse = f" (RMSE {math.sqrt(own):.4g})" if own is not None and len(gaps) > 1 else ""
        rows.append(("" if number else "gaps", f"{share:.0%} in {name}{rmse}"))
    if report.may_lack_cells and not has_domain:
        rows.append(
            ("", "many are never observed along a mode; if they do not exist, give a domain")
        )
    if report.scales:
        rows.append(("scales", "; ".join(report.scales)))
    shares: dict[str, float] = collections.defaultdict(float)
    for candidate, family in zip(candidates, report.families, strict=True):
        shares[family] += candidate.weight
    winners = sorted(
        (name for name in shares if shares[name] >= _LEAST_SHARE), key=lambda name: -shares[name]
    )
    rows.append(("blend", ", ".join(f"{shares[name]:.0%} {name}" for name in winners)))
    if report.failed:
        rows.append(("left out", f"{'; '.join(report.failed)} (a numerical failure)"))
    if report.not_started:
        rows.append(
            ("not run", f"{', '.join(report.not_started)} (not for such data or arguments)")
        )
    if report.is_streamed:
        rows.append(("streamed", "searches over orders, low-rank and local fits were left out"))
    if error is None or report.means_error is None or report.constant_error is None:
        return rows
    cell = "a missing cell" if report.gaps else "an unseen cell"
    cell = f"{report.listed} like the listed ones" if report.listed else cell
    ours = math.sqrt(error)
    plain = math.sqrt(report.means_error)
    if report.relative:
        name = report.relative[0]
        (least, mean, most) = map(math.sqrt, report.relative[1:])
        text = f"RMSE {mean:.2f} standard deviations of its {name} expected on {cell}"
        return [
            *rows,
            ("error", f"{text}; {least:.2f} to {most:.2f} by {name}"),
            *_variable_rows(report.variable_errors or ()),
            *([_NOTHING] if mean**2 > _SLIGHT else []),
        ]
    rows.append(("error", f"RMSE {ours:.4g} expected on {cell}; plain means have {plain:.4g}"))
    rows += _variable_rows(report.variable_errors or ())
    if error > _SLIGHT * report.constant_error:
        rows.append(("caution", "little or no structure was found: the overall mean does as well"))
    elif error > _SLIGHT * report.means_error:
        rows.append(_NOTHING)
    return rows
