"""A sweep's results as tidy tables."""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsmooth import theory
from torchsmooth._experiments.folder import Folder
from torchsmooth._experiments.jobs import Job
from torchsmooth._experiments.specs import Case, Table, keys_of
from torchsmooth._io.write import write_rows

_CASE_AND_METHOD = (*keys_of(Case), "label")
_CHOSEN = ("chosen_blocks", "chosen_degree", "chosen_rank", "chosen_likelihood")
_MEASURED = ("repetition", "seed", "error", "found_rank", "recovered", "seconds", *_CHOSEN)
# A setting with the name of another column gets the prefix "fit_".
_TAKEN = {
    *_CASE_AND_METHOD,
    *_MEASURED,
    "order",
    "size",
    "method",
    "runs",
    "standard_error",
    "rate",
    "theory",
}


def describe(job: Job, setting: Table) -> Table:
    """Return the columns that identify a row's data and setting."""
    case = job.data
    shape = job.data.shape
    row: Table = {"model": case.model}
    row |= {"folds": case.folds} if case.is_real else {"shape": shape, **case.options}
    row |= {"shape": "x".join(map(str, shape)), "order": len(shape)}
    if isinstance(case.symmetric, tuple):
        row["symmetric"] = " ".join(map(str, case.symmetric))
    row |= {"size": shape[0] if len(set(shape)) == 1 else None}
    row |= {"label": job.label, "method": job.method}
    for key, value in setting.items():
        text = str(value).replace(",", "")[1:-1] if isinstance(value, list) else value
        row[f"fit_{key}" if key in _TAKEN else key] = text
    return row


def _drawn(job: Job) -> Table:
    return {"repetition": job.repetition} | ({} if job.data.is_real else {"seed": job.seed})


def results(folder: Folder, jobs: Sequence[Job]) -> list[Table]:
    """Return one row per fit, even if two tables of the config ask for the same fit."""
    rows = [
        (describe(job, setting) | _drawn(job), measured)
        for job in jobs
        if (record := folder.result(job)) is not None
        for setting, measured in zip(job.grid, record["rows"], strict=True)
    ]
    return list({repr(sorted(fit.items())): fit | measured for fit, measured in rows}.values())


def summary(rows: Iterable[Table]) -> list[Table]:
    """Average over the repetitions, and add standard errors and the most frequent choices."""
    summaries = []
    for runs in grouped(
        rows, lambda row: [item for item in row.items() if item[0] not in _MEASURED]
    ):
        errors = [run["error"] for run in runs if run["error"] is not None]
        spread = statistics.stdev(errors) / math.sqrt(len(errors)) if len(errors) > 1 else None
        summaries.append(
            {key: value for key, value in runs[0].items() if key not in ("repetition", "seed")}
            | {
                key: statistics.mode(run.get(key) for run in runs)
                for key in _CHOSEN
                if key in runs[0]
            }
            | {
                key: statistics.fmean(run[key] for run in runs)
                for key in {"recovered"} & set(runs[0])
            }
            | {"error": statistics.fmean(errors) if errors else None, "standard_error": spread}
            | {"seconds": statistics.fmean(run["seconds"] for run in runs), "runs": len(runs)}
        )
    return summaries


def best(rows: Iterable[Table], keys: Sequence[str] = _CASE_AND_METHOD) -> list[Table]:
    """Return the row with the lowest error from each group that agrees on `keys`."""
    groups = grouped(rows, lambda row: [row.get(key) for key in keys])
    return [
        min(group, key=lambda row: (row["error"] is None, row["error"] or 0)) for group in groups
    ]


def rates(best_rows: Iterable[Table], smoothness: float) -> list[Table]:
    """Estimate r in error ~ size^-r by log-log regression, where at least three sizes ran."""
    keys = [key for key in (*_CASE_AND_METHOD, "order") if key != "shape"]
    sized = (row for row in best_rows if row.get("size") and row["error"])
    found = []
    for rows in grouped(sized, lambda row: [row.get(key) for key in keys]):
        if len(rows) > 2:
            sizes = [row["size"] for row in rows]
            rate, error = _fall(sizes, [row["error"] for row in rows])
            # The theorem's slope is taken over the same sizes, since its rate may have a logarithm.
            minimax = [theory.rate(size, rows[0]["order"], smoothness) for size in sizes]
            found.append(
                {key: rows[0][key] for key in keys if key in rows[0]}
                | {"rate": rate, "standard_error": error, "theory": _fall(sizes, minimax)[0]}
            )
    return found


def _fall(sizes: Sequence[int], errors: Sequence[float]) -> tuple[float, float]:
    """Return minus the log-log slope, and its standard error."""
    line, covariance = np.polyfit(np.log(sizes), np.log(errors), 1, cov=True)
    return -float(line[0]), math.sqrt(covariance[0, 0])


def grouped(rows: Iterable[Table], key: Callable[[Table], Any]) -> list[list[Table]]:
    groups: dict[str, list[Table]] = {}
    for row in rows:
        groups.setdefault(repr(key(row)), []).append(row)
    return list(groups.values())


def columns_of(rows: Iterable[Table]) -> list[str]:
    """Return the column names, with the settings first and the measurements last."""
    last = (
        "repetition",
        "seed",
        "runs",
        *_CHOSEN,
        "found_rank",
        "recovered",
        "error",
        "rate",
        "standard_error",
        "theory",
        "seconds",
    )
    names = dict.fromkeys(name for row in rows for name in row)
    return [name for name in names if name not in last] + [name for name in last if name in names]


def write_table(path: Path, rows: Sequence[Table]) -> None:
    header = columns_of(rows)
    write_rows(path, [header, *([row.get(name) for name in header] for row in rows)])
