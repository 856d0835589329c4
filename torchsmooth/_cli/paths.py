"""The flags that name files, and the one check that no output is an input or another output."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

from torchsmooth._io.atomic import check_output
from torchsmooth._io.limits import HIGHEST_ORDER
from torchsmooth._io.tns import map_path


def input_path(text: str) -> Path:
    return Path(text).expanduser()


class OutputPath(type(Path())):  # type: ignore[misc]
    """The type of a flag that names a file to write."""


def output_path(text: str) -> Path:
    return OutputPath(input_path(text))


def check_paths(options: argparse.Namespace, more_outputs: Sequence[Path] = ()) -> None:
    named = list(_paths(list(vars(options).values())))
    outputs: list[Path] = [*(path for path in named if isinstance(path, OutputPath)), *more_outputs]
    inputs = _with_label_files([path for path in named if not isinstance(path, OutputPath)])
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("two outputs have the same name; give each its own")
    for path in _with_label_files(outputs):
        check_output(path, *inputs)


def _paths(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _paths(item)


def _with_label_files(paths: Sequence[Path]) -> list[Path]:
    """Return the paths, and the label files that exist beside any .tns file among them."""
    listed = [path for path in paths if path.name.lower().endswith((".tns", ".tns.gz"))]
    maps = (map_path(path, mode) for path in listed for mode in range(HIGHEST_ORDER))
    return [*paths, *filter(Path.exists, maps)]
