"""Recover the hidden order of each mode's indices."""

import argparse

from torchsmooth import plot
from torchsmooth._cli.paths import check_paths, output_path
from torchsmooth._cli.reading import add_input, add_symmetric, read_input
from torchsmooth._display import field_list
from torchsmooth._estimators.seriate import seriate
from torchsmooth._experiments.figures import new_figure, save_figure
from torchsmooth._io.atomic import file_kind
from torchsmooth._io.write import write_rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_input(parser)
    add("-o", "--output", type=output_path, help=".csv or .tsv (default: print the orders)")
    add(
        "--picture",
        type=output_path,
        metavar="FILE",
        help="before and after, as .png, .pdf or .svg",
    )
    add_symmetric(add, "one order")
    add("--distinct", action="store_true", help="leave out the cells with a repeated index")
    add("--seed", type=int, default=0)
    add("--device", help="cpu (default) or cuda")


def run(options: argparse.Namespace) -> None:
    for path, kinds in (
        (options.output, (".csv", ".tsv")),
        (options.picture, (".png", ".pdf", ".svg")),
    ):
        if path:
            file_kind(path, kinds)
    check_paths(options)
    axes = new_figure(1, 2, (4.2, 4.2), margin=0.8) if options.picture else None
    data = read_input(options)
    mask = "distinct" if options.distinct else None
    orders = seriate(data, mask, options.symmetric, options.seed, device=options.device)
    sorted_labels = {
        mode: labels[order.cpu().numpy()]
        for mode, labels, order in zip(data.modes, data.labels, orders, strict=True)
    }
    if options.output:
        rows = (
            (mode, *pair) for mode, labels in sorted_labels.items() for pair in enumerate(labels)
        )
        write_rows(options.output, [("mode", "position", "label"), *rows])
    else:
        for mode, labels in sorted_labels.items():
            print(f"{mode}: {', '.join(map(str, labels))}")
    if options.picture:
        save_figure(plot.orders(data, orders, axes=axes), options.picture)
    for path in filter(None, (options.output, options.picture)):
        print(field_list([("wrote", str(path))]))
