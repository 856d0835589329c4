"""Private: the `torchsmooth` command."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from torchsmooth._cli import apply, check, demo, denoise, inspect, order, run
from torchsmooth._cli.reading import with_ties_attached
from torchsmooth._version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchsmooth: error: {message} (see '{self.prog} --help')\n")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="torchsmooth",
        description="Denoise and complete tensors whose indices come in an unknown order.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, inspect, denoise, apply, order, run, check):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A label may have characters that the terminal cannot encode.
            stream.reconfigure(errors="backslashreplace")
    options = parser.parse_args(
        with_ties_attached(sys.argv[1:] if arguments is None else arguments)
    )

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        # Some libraries' deprecations are UserWarnings too, and a user can do nothing about them.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            options.run(options)
        except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
            _report("error", error)
            return 1
        except KeyboardInterrupt:
            _report("error", "interrupted")
            return 130
    return 0


def _report(kind: str, message: object) -> None:
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    text = " ".join(str(message).splitlines()) or type(message).__name__
    print(f"torchsmooth: {kind}: {text}", file=sys.stderr)
