"""Denoise new slices, such as new samples or days, with a saved fit."""

import argparse

from torchsmooth._cli.filling import add_fill, check_fill, check_fillable, write_filled
from torchsmooth._cli.paths import check_paths, input_path, output_path
from torchsmooth._cli.reading import (
    add_covariates,
    add_input,
    given_covariates,
    mode_named,
    read_input,
)
from torchsmooth._cli.summary import print_summary
from torchsmooth._inputs.labelled import Labelled, labels_of
from torchsmooth._inputs.modes import label_meaning
from torchsmooth._io.write import check_format
from torchsmooth._result.estimate import Estimate, load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", type=input_path, help="what denoise --save wrote")
    add_input(parser)
    add("-o", "--output", type=output_path, required=True, help="in any format that denoise writes")
    add(
        "--mode", help="the mode of the new slices (default: the one with new labels, or the first)"
    )
    add(
        "--log1p",
        action="store_true",
        help="if the fit is of log(1 + value) and has not noted it",
    )
    add_covariates(add)
    add_fill(add)
    add("--interval", type=float, metavar="LEVEL", help="like 0.9; adds the columns low and high")
    add("--device", help="cpu (default) or cuda")


def run(options: argparse.Namespace) -> None:
    check_fill(options)
    if not options.fill:
        check_format(options.output, banded=options.interval is not None)
    check_paths(options)
    fit = load(options.fit, device=options.device)
    data = read_input(options, fit._labels)
    mode = mode_named(options.mode, "--mode", fit.modes) if options.mode else _new_mode(fit, data)
    takes_logs = options.log1p or fit._is_log1p
    if options.fill:
        check_fillable(data, options.input)
        if takes_logs:
            raise ValueError("the fit is of log(1 + value), unlike the input; leave out --fill")
    covariates = given_covariates(options, fit.modes)
    new = fit.extend(data.log1p() if takes_logs else data, mode, covariates=covariates)
    if options.fill:
        write_filled(new, data, options, options.output)
    else:
        new.write(options.output, interval=options.interval)
    rows = [("new", f"{new.shape[mode]:,} slices of {fit.modes[mode]}")]
    if takes_logs:
        rows.append(("note", "values are log(1 + value)"))
    print_summary(new, [*rows, ("wrote", str(options.output))])


def _new_mode(fit: Estimate, data: Labelled) -> int:
    if len(data.shape) != len(fit.shape):
        return 0  # `extend` will report the mismatch.
    differing = []
    for mode, axis in enumerate(labels_of(data).axes_of(fit.modes)):
        labels = labels_of(data).values[axis]
        if labels is None:
            is_new = data.shape[axis] != fit.shape[mode]
        else:
            known = {form(label) for label in fit.labels[mode] for form in (str, label_meaning)}
            is_new = any(known.isdisjoint((str(label), label_meaning(label))) for label in labels)
        if is_new:
            differing.append(mode)
    if len(differing) > 1:
        raise ValueError(
            f"the input has new indices in {' and '.join(fit.modes[a] for a in differing)}, and "
            "only one mode can be extended; keep the others' labels, and name it with --mode"
        )
    return differing[0] if differing else 0
