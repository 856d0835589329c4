"""Denoise and complete the tensor in a file."""

import argparse
import dataclasses
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsmooth._cli import torchrun
from torchsmooth._cli.denoise_flags import add_arguments, check_flags, imputation_paths
from torchsmooth._cli.filling import check_fillable, write_filled
from torchsmooth._cli.listings import cluster_rows, coordinate_rows, link_rows, outlier_rows
from torchsmooth._cli.reading import (
    given_covariates,
    mode_named,
    read_input,
)
from torchsmooth._cli.summary import print_summary
from torchsmooth._estimators.borda import borda
from torchsmooth._estimators.denoise import denoise
from torchsmooth._estimators.lse import lse
from torchsmooth._inputs.labelled import Labelled, cells_of, labels_of, listed_cells
from torchsmooth._inputs.modes import Array
from torchsmooth._inputs.settings import (
    check_device,
)
from torchsmooth._io.read import read
from torchsmooth._io.write import check_room, write_rows
from torchsmooth._result.estimate import Estimate
from torchsmooth._result.filling.objects import drawn_fits
from torchsmooth._result.views import order_rows
from torchsmooth._sources.ranks import together
from torchsmooth._sources.tied import ties_of

__all__ = ["add_arguments", "run"]


def run(options: argparse.Namespace) -> None:
    start = time.perf_counter()
    if not torchrun.is_distributed():
        data, listed = _load(options)
        fit = _fit(data, options)
        _write(fit, data, listed, options)
        _write_extras(fit, data, options)
        _summarise(fit, data, options, start)
        return

    options.device = torchrun.own_device(options.device)
    with torchrun.joined(check_device(options.device), options.timeout) as group, together(group):
        data, listed = _load(options)
        fit = _fit(data, options, group)
        is_shared = options.output.suffix.lower() == ".npy" and not options.fill
        if is_shared:
            fit.write(options.output, group=group)
        if group.rank() == 0:
            if not is_shared:
                _write(fit, data, listed, options)
            _write_extras(fit, data, options)
            _summarise(fit, data, options, start)


def _load(options: argparse.Namespace) -> tuple[Labelled, Array | None]:
    """Return the data to fit, and the cells to write (None for all of them)."""
    check_flags(options)
    data = read_input(options)
    if options.per is not None:
        mode_named(options.per, "--per", data.modes)
    if options.forecast and len(_ordered(data, options)) != 1:
        raise ValueError("--forecast needs exactly one mode of time; name it with --ordered")
    if options.fill:
        check_fillable(data, options.input)
        return data, None
    if options.missed and not np.isin(np.nan_to_num(cells_of(data).values), (0, 1)).all():
        raise ValueError("--missed is for data of 0 and 1; leave it out, or leave out --count")
    listed = listed_cells(data) if options.cells == "listed" else None
    check_room(
        options.output, math.prod(data.shape) if listed is None else len(listed), labels_of(data)
    )
    return data.log1p() if options.log1p else data, listed


def _write(
    fit: Estimate, data: Labelled, listed: Array | None, options: argparse.Namespace
) -> None:
    if options.fill:
        write_filled(fit, data, options, options.output)
        paths = imputation_paths(options)
        draws = drawn_fits(fit, len(paths), options.seed) if paths else ()
        for path, drawn in zip(paths, draws, strict=True):
            write_filled(drawn, data, options, path)
    elif options.forecast:
        fit.forecast(options.forecast).write(options.output, interval=options.interval)
    else:
        fit.write(options.output, listed, interval=options.interval)


def _write_extras(fit: Estimate, data: Labelled, options: argparse.Namespace) -> None:
    if options.save:
        dataclasses.replace(fit, _is_log1p=options.log1p).save(options.save)
    if options.order_output:
        write_rows(options.order_output, order_rows(fit))
    if options.outliers:
        write_rows(options.outliers, outlier_rows(fit, data))
    if options.links:
        per = options.per and mode_named(options.per, "--per", data.modes)
        ties = ties_of(data, options.symmetric, options.skew)
        rows = link_rows(fit, data, options.top, per, ties, options.distinct, options.missed)
        write_rows(options.links, rows)
    if options.clusters:
        write_rows(options.clusters, cluster_rows(fit, options.n_clusters))
    if options.coordinates:
        write_rows(options.coordinates, coordinate_rows(fit))


def _summarise(fit: Estimate, data: Labelled, options: argparse.Namespace, start: float) -> None:
    notes = ["values are log(1 + value)"] if options.log1p else []
    for mode in _ordered(data, options):
        labels = [str(label) for label in data.labels[mode]]
        shown = labels if len(labels) <= 12 else [*labels[:6], "...", *labels[-6:]]
        notes.append(f"the order of {data.modes[mode]} is taken as {', '.join(shown)}")
    rows = [("modes", ", ".join(data.modes)), *(("note", note) for note in notes)]
    rows += [("time", f"{time.perf_counter() - start:.2f} s"), ("wrote", str(options.output))]
    print_summary(fit, rows, options.verbose)


def _ordered(data: Labelled, options: argparse.Namespace) -> list[int]:
    named = [mode_named(mode, "--ordered", data.modes) for mode in options.ordered]
    return named or ([0] if len(data.shape) == 1 else [])


def _fit(data: Labelled, options: argparse.Namespace, group: Any = None) -> Estimate:
    ordered = _ordered(data, options)
    shared = {"symmetric": options.symmetric, "ordered": ordered, "device": options.device}
    shared["skew"] = options.skew
    shared["mask"] = "distinct" if options.distinct else None
    if options.method == "lse":
        return lse(data, options.blocks, options.degree, seed=options.seed, **shared)
    shared |= {"memory": options.memory, "group": group}
    if options.method == "auto":
        shared |= {"likelihood": options.likelihood or "auto", "bounds": options.bounds}
        shared |= {"below": options.below, "above": options.above, "families": options.families}
        if options.trials:
            shared["trials"] = data.weights
        shared["domain"] = options.domain and _domain(options.domain, options.input, data)
        shared["covariates"] = given_covariates(options, data.modes)
        if options.variables is not None:
            shared["variables"] = mode_named(options.variables, "--variables", data.modes)
        return denoise(data, seed=options.seed, effort=options.effort or "normal", **shared)
    return borda(data, options.blocks, options.degree, **shared)


def _domain(path: Path, source: Path, data: Labelled) -> Any:
    """Read the domain. If both files name the modes, they are matched by name and label."""
    name = None
    if path.resolve() == source.resolve():
        options = data._form.options
        others = [name for name in options.members if name not in options.chosen]
        name = _only_mask(path, others)
    domain = read(path, name=name)
    if set(domain.modes) <= set(data.modes) and not domain.modes[0].startswith("mode_"):
        coords = dict(zip(data.modes, data.labels, strict=True))
        table = domain.to_xarray().reindex({mode: coords[mode] for mode in domain.modes})
        table = table.expand_dims([mode for mode in data.modes if mode not in domain.modes])
        return table.transpose(*data.modes).fillna(0).values
    return domain.values[...]


def _only_mask(path: Path, names: Sequence[str]) -> str:
    """Return the one array among `names` that holds nothing but 0, 1 and gaps."""
    masks = [n for n in names if np.isin(np.nan_to_num(read(path, name=n).values), (0, 1)).all()]
    if len(masks) != 1:
        raise ValueError(
            f"--domain names the input, which has {len(masks)} other arrays of 0 and 1; "
            "save the domain in a file of its own"
        )
    return masks[0]
