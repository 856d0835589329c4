"""Say how a file would be read and why, and which of its cells are missing."""

import argparse
import math

from torchsmooth._cli.reading import add_input, add_symmetric, read_input
from torchsmooth._denoise.holdout.gaps import find_gaps
from torchsmooth._display import field_list
from torchsmooth._inputs.series import as_column, is_series
from torchsmooth._sources.boundary import as_source


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    add_symmetric(parser.add_argument, "mirror the listed cells")


def run(options: argparse.Namespace) -> None:
    data = read_input(options)
    source = as_source(as_column(data)[0] if is_series(data) else data)
    observed = source.count / math.prod(data.shape)
    shape = " x ".join(f"{n:,} ({mode})" for mode, n in zip(data.modes, data.shape, strict=True))
    rows = [("shape", shape), ("observed", f"{100 * observed:.4g}%")]
    try:
        found = find_gaps(source.resident("inspect")).described if observed < 1 else []
    except ValueError:
        rows.append(("gaps", "not looked for, as the tensor does not fit in memory"))
    else:
        gaps = [
            f"{share:.0%} in {name}"
            for name, share in sorted(found, key=lambda gap: -gap[1])
            if share
        ]
        rows += [("" if n else "gaps", text) for n, text in enumerate(gaps or ["none"])]
    print(field_list(rows))
