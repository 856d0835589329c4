"""Run a sweep of simulations and methods that a TOML file describes."""

import argparse
import math
import time
from collections.abc import Sequence
from pathlib import Path

from torchsmooth._cli.paths import input_path
from torchsmooth._display import text_table
from torchsmooth._experiments import executors, figures, reports
from torchsmooth._experiments.config import Config, read_config
from torchsmooth._experiments.folder import Folder, versions
from torchsmooth._experiments.specs import Table
from torchsmooth._extras import require
from torchsmooth._inputs.settings import check_device

_SHOWN_ROWS = 40  # about one screen


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=input_path, help="a .toml file")
    add("-o", "--output", type=input_path, help="the sweep's folder; run again to resume")
    add("--executor", choices=("local", "slurm"), default="local")
    add("--dry-run", action="store_true", help="check the config and count its jobs")
    add("--device", help="cpu (default) or cuda; on Slurm, cuda if the config asks for GPUs")


def run(options: argparse.Namespace) -> None:
    config = read_config(options.config)
    start = time.perf_counter()
    if options.output is None and not options.dry_run:
        raise ValueError("name the sweep's folder with -o")
    folder = Folder(options.output or Path())
    pending = [job for job in config.jobs if not options.output or folder.result(job) is None]
    fits = sum(len(job.grid) for job in config.jobs)
    print(f"{len(config.jobs):,} jobs with {fits:,} fits; {len(pending):,} to run.", flush=True)
    if options.dry_run:
        return
    if config.figures:
        require("matplotlib", "plot")
    if options.executor == "slurm":
        executors.check_slurm()
    else:
        check_device(options.device)

    folder.open(config.text, [figure.name for figure in config.figures])
    execute = executors.run_on_slurm if options.executor == "slurm" else executors.run_locally
    try:
        cause = execute(config, folder, pending, options.device)
    except KeyboardInterrupt:
        print("The finished jobs are kept; run the same command to resume.")
        raise
    _report(config, folder)
    print(f"Wrote {folder.path} in {time.perf_counter() - start:.1f} s.")
    _check_failures(config, folder, cause)


def _report(config: Config, folder: Folder) -> None:
    results = reports.results(folder, config.jobs)
    summary = reports.summary(results)
    best = reports.best(summary)
    for name, rows in (("results", results), ("summary", summary), ("best", best)):
        reports.write_table(folder.path / f"{name}.csv", rows)
    stated = (figure.smoothness for figure in config.figures if figure.smoothness is not None)
    if rates := reports.rates(best, next(stated, math.inf)):
        reports.write_table(folder.path / "rates.csv", rates)
    else:
        (folder.path / "rates.csv").unlink(missing_ok=True)
    for figure in config.figures:
        figures.draw(figure, config, summary, folder.path / f"{figure.name}.png")

    if 0 < len(best) <= _SHOWN_ROWS:
        table = _table(best, "blocks", "degree", "error")
        print(f"\nThe best setting of each method:\n{table}\n")
    if 0 < len(rates) <= _SHOWN_ROWS:
        table = _table(rates, "rate", "standard_error", "theory")
        print(f"The error falls as size^-rate (rates.csv):\n{table}\n")
    records = (folder.result(job) for job in config.jobs)
    if older := sum(bool(record and record["versions"] != versions()) for record in records):
        print(
            f"{older} results are from other package versions; a new folder would run them again."
        )


def _table(rows: Sequence[Table], *always: str) -> str:
    """Show the label, the named columns, and those that vary."""
    columns = reports.columns_of(rows)
    varying = {name for name in columns if len({row.get(name) for row in rows}) > 1} - {"method"}
    header = [name for name in columns if name in (*varying, "label", *always)]
    cells = [["" if row.get(name) is None else row[name] for name in header] for row in rows]
    return text_table([header, *cells])


def _check_failures(config: Config, folder: Folder, cause: str | None) -> None:
    """Raise an error if any job has no result. `cause` is why the executor left jobs untried."""
    missing = [job for job in config.jobs if folder.result(job) is None]
    failed = [job for job in missing if folder.failure(job).exists()]
    problems = []
    total = len(config.jobs)
    if failed:
        job = failed[0]
        trace = folder.failure(failed[0])
        problems.append(
            f"{len(failed)} of {total} jobs failed. The first, {job.label} on model "
            f"{job.data.model} at {'x'.join(map(str, job.data.shape))}, repetition "
            f"{job.repetition}: {trace.read_text('utf-8').strip().splitlines()[-1]}; see {trace}."
        )
    if untried := len(missing) - len(failed):
        cause = cause or "another run is retrying them"
        problems.append(f"{untried} of {total} jobs did not finish: {cause}.")
    if problems:
        raise ValueError(f"{' '.join(problems)} The tables hold the rest. Run again to retry")
