"""Checks on the arguments `symmetric` and `skew`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsmooth._core.ties import Group, Ties
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.settings import check_mode, is_sequence

Pair = Sequence[int | str] | None
Symmetric = bool | Sequence[int | str] | Sequence[Sequence[int | str]]


def named_ties(symmetric: Any, skew: Any, names: Sequence[str]) -> Ties:
    """Return the ties that the arguments name, among modes with these names."""
    if is_sequence(symmetric):
        is_nested = all(map(is_sequence, symmetric))
        groups = [_group(each, "symmetric", names) for each in symmetric if is_nested]
        groups = groups if is_nested else [_group(symmetric, "symmetric", names)]
    elif isinstance(symmetric, bool | int | np.bool_) and symmetric in (False, True):
        groups = [tuple(range(len(names)))] if symmetric and len(names) > 1 else []
    else:
        raise ValueError(
            f"symmetric must be one of False, True, or modes like (0, 1), not {symmetric!r}"
        )
    pair: Group = ()
    if skew is not None:
        if not is_sequence(skew) or len(skew) != 2:
            raise ValueError(f"skew must be a pair of modes, like (0, 1), not {skew!r}")
        groups.append(pair := _group(skew, "skew", names))
    for mode, name in enumerate(names):
        if sum(mode in group for group in groups) > 1:
            raise ValueError(
                f"mode {name!r} is in two ties; name it once in symmetric and skew together"
            )
    return Ties(tuple(sorted(groups)), pair)


def _group(modes: Any, argument: str, names: Sequence[str]) -> Group:
    group = sorted(check_mode(mode, argument, names) for mode in modes)
    if len(group) < 2 or len(set(group)) < len(group):
        raise ValueError(
            f"{argument} must name two or more different modes, like (0, 1), not {modes!r}"
        )
    return tuple(group)


def argument_of(ties: Ties, group: Group, ndim: int) -> str:
    """Return the argument that makes this tie, for an error message."""
    if group == ties.skew:
        return f"skew={group}"
    return f"symmetric={True if len(group) == ndim else group}"


def check_tied_modes(ties: Ties, shape: Sequence[int], labels: Labels | None = None) -> Ties:
    """Refuse a tie between modes whose indices cannot be the same."""
    for group in ties.groups:
        if labels:
            labels.check_shared(argument_of(ties, group, len(shape)), group)
        if any(shape[mode] != shape[group[0]] for mode in group):
            raise ValueError(
                f"{argument_of(ties, group, len(shape))} needs modes of equal size, but the shape "
                f"is {tuple(shape)}; name only modes with the same indices, like (0, 1), or use "
                "symmetric=False to give each mode its own order"
            )
    return ties


def check_symmetric(symmetric: Any, shape: Sequence[int]) -> Ties:
    """Return the ties of a tensor whose modes have no labels."""
    return check_tied_modes(named_ties(symmetric, None, Labels.plain(len(shape)).names), shape)
