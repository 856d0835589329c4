"""The generating functions of Lee and Wang. Each takes one coordinate tensor per mode."""

import contextlib
import functools
import hashlib
import importlib
import inspect
import operator
import sys
import threading
from collections.abc import Callable, Iterable
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.ties import Ties

Function = Callable[..., Tensor]

_VECTOR_CELLS = 64  # No processor's loop takes more at once.


def _total(parts: Iterable[Tensor]) -> Tensor:
    return functools.reduce(torch.add, parts)


def _largest(*x: Tensor) -> Tensor:
    return functools.reduce(torch.maximum, x)


def _smallest(*x: Tensor) -> Tensor:
    return functools.reduce(torch.minimum, x)


# These are the models of Table 2, for any number of modes. The published results for model 5 used
# min in place of max.
SYMMETRIC: dict[str, Function] = {
    "1": lambda *x: functools.reduce(torch.mul, x),
    "2": lambda *x: _total(x) / len(x),
    "3": lambda *x: torch.sigmoid(_total(3 * t**2 for t in x)),
    "4": lambda *x: torch.log1p(_largest(*x)),
    "5": lambda *x: torch.exp(-_largest(*x) - _total(t.sqrt() for t in x)),
    "5-min": lambda *x: torch.exp(-_smallest(*x) - _total(t.sqrt() for t in x)),
}

# These are the models of Table S1 and Example 3, which have three modes.
NON_SYMMETRIC: dict[str, Function] = {
    "1": lambda x, y, z: x * y + z,
    "2": lambda x, y, z: x**2 + y + y * z**2,
    "3": lambda x, y, z: x * torch.sigmoid(3 * (x**2 + y**2 + z**2)),
    "4": lambda x, y, z: torch.log1p(_largest(x, y, z) + x**2 + y * z),
    "5": lambda x, y, z: torch.exp(-x - y.sqrt() - z**3),
    "example3": lambda x, y, z: (x - 0.5) ** 2 + y * z,
}


def on_sorted_coordinates(function: Function, ties: Ties) -> Function:
    """Make a function exactly symmetric by sorting tied arguments, whose order affects rounding."""

    def exact(*coordinates: Tensor) -> Tensor:
        x = list(coordinates)
        for i, j in ties.pairs:
            x[i], x[j] = torch.minimum(x[i], x[j]), torch.maximum(x[i], x[j])
        # The cells after the last full vector would take a scalar routine, which rounds otherwise.
        shape = torch.broadcast_tensors(*x)[0].shape
        padding = (0, -shape.numel() % _VECTOR_CELLS)
        padded = (pad(each.expand(shape).flatten(), padding, value=1) for each in x)
        return function(*padded)[: shape.numel()].view(shape)

    return exact


_TURN = threading.RLock()


def in_turn(function: Function, *coordinates: Tensor) -> Tensor:
    """Call a user's function from one worker at a time, since it may have a state or a seed."""
    with _TURN:
        return function(*coordinates)


PLANTED_CLIQUE = "planted_clique"


def clique_size(vertices: int, given: int | None) -> int:
    return round(vertices**0.5) if given is None else given


def planted_clique(vertices: int, size: int | None) -> Function:
    """Return the model whose clique is the vertices with the highest coordinates i / vertices."""
    edge = 1 - (clique_size(vertices, size) - 0.5) / vertices
    return lambda *x: 0.5 + 0.5 * functools.reduce(torch.mul, (each > edge for each in x))


def find_model(model: int | str | Function, order: int, symmetric: bool) -> Function:
    if callable(model):
        try:
            with contextlib.suppress(ValueError):  # built-in functions have no signature
                inspect.signature(model).bind(*range(order))
        except TypeError as error:
            raise TypeError(
                f"model must take {order} coordinates, one per mode ({error})"
            ) from None
        return model
    table = SYMMETRIC if symmetric else NON_SYMMETRIC
    if str(model) not in table:
        raise ValueError(
            f"model {model!r} is unknown with symmetric={symmetric}; "
            f"use one of {', '.join(table)}, {PLANTED_CLIQUE}, or a function of the coordinates"
        )
    if not symmetric and order != 3:
        raise ValueError(
            f"the non-symmetric model {model!r} has order 3, but shape has {order} modes; "
            "use symmetric=True, whose models take any order, or pass a function"
        )
    return table[str(model)]


def is_importable(model: str) -> bool:
    return ":" in model


def import_function(text: str, folder: Path, role: str = "model") -> tuple[Function, str]:
    """Return the function named "module:function", and a hash of the module's source.

    The module is looked for in `folder` first, and then wherever Python finds modules.
    """
    module_name, _, name = text.partition(":")
    sys.path.insert(0, str(folder))
    try:
        module = importlib.import_module(module_name.removesuffix(".py"))
        function = operator.attrgetter(name)(module)
    except Exception as error:  # importing runs the user's code
        raise ValueError(
            f"{role} {text!r} cannot be imported ({type(error).__name__}: {error}); "
            "write it as 'module:function', with module.py beside the config or installed"
        ) from None
    finally:
        sys.path.remove(str(folder))
    if not callable(function):
        raise ValueError(f"{role} {text!r} is no function; name one, as in 'module:function'")
    file = getattr(module, "__file__", None)
    return function, hashlib.sha256(Path(file).read_bytes() if file else b"").hexdigest()
