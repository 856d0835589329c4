"""Pick one array out of a file that may hold several, and make it a labelled tensor."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsmooth._inputs.entries import Entries, from_sparse, is_sparse
from torchsmooth._inputs.frames import as_labelled, is_instance
from torchsmooth._inputs.labelled import Labelled, mapped
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.tables.cells import Cells
from torchsmooth._io import limits
from torchsmooth._io.options import Options, folded
from torchsmooth._io.tables.tabular import read_frame

DEEPEST = 8  # Only this many levels of nesting are searched, since a file can refer to itself.


class Member(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], Any]
    is_dense: bool = False  # whether loading it takes memory for every cell


def nested(content: Any, name: str = "", first: int = 1) -> Iterator[tuple[str, Member]]:
    """Yield the items of dictionaries and lists, with dotted names. Lists count from `first`."""
    if not isinstance(content, Mapping | list | tuple):
        yield name, Member(tuple(getattr(content, "shape", ())), lambda: content)
    elif name.count(".") < DEEPEST:
        for key, item in (
            content.items() if isinstance(content, Mapping) else enumerate(content, first)
        ):
            yield from nested(item, f"{name}.{key}" if name else str(key), first)


def one_of(members: Mapping[str, Member], options: Options) -> Any:
    """Load the array that was named, or else the only plausible one.

    Scalars and vectors beside a tensor are ignored, as are smaller arrays that are nested more
    deeply.
    """
    if options.name is not None and folded(options.name) not in map(folded, members):
        prefix = f"{folded(options.name)}."
        if inside := {n: member for n, member in members.items() if folded(n).startswith(prefix)}:
            found = one_of(inside, replace(options, name=None))
            options.members[:] = members
            return found
    names = [name for name, member in members.items() if len(member.shape) > 1]
    names = [name for name in names if sum(size > 1 for size in members[name].shape) > 1] or names
    names = names or [name for name, member in members.items() if math.prod(member.shape) > 1]
    depths = {name: name.count(".") for name in names}
    outermost = [name for name in names if depths[name] == min(depths.values())]
    sizes = {name: math.prod(members[name].shape) for name in names}
    if len(outermost) == 1 and sum(size >= sizes[outermost[0]] for size in sizes.values()) == 1:
        names = outermost
    names = list(members) if options.name is not None else names
    described = [f"{name} ({' x '.join(map(str, members[name].shape))})" for name in names]
    options.members[:] = members
    options.chosen[:] = [names[options.pick(names, described)]]
    member = members[options.chosen[0]]
    if member.is_dense:
        limits.check_dense(member.shape)
    return member.load()


def labelled_array(data: Any, options: Options) -> Labelled:
    if is_instance(data, "pandas", "DataFrame"):
        return read_frame(data, options)
    if options.names_columns or options.layout or options.header is not None:
        raise ValueError(
            "it holds an array, not a table; leave out modes, value, count, weights, header and "
            "layout"
        )
    shape = tuple(getattr(data, "shape", ()))
    if len(shape) < (2 if is_sparse(data) else 1):
        raise ValueError(
            f"it holds a {type(data).__name__} of shape {shape}; save an array of order 2 or more, "
            "or a dense series"
        )
    limits.check_order(len(shape), "merge some modes")
    labels = Labels.plain(len(shape))
    if is_sparse(data):
        listed = data if isinstance(data, Entries) else from_sparse(data)
        cells = Cells(listed.indices.numpy(), listed.values.double().numpy(), shape, labels)
        return options.tensor(cells, "zero")
    if isinstance(data, torch.Tensor):
        data = (data.float() if data.dtype == torch.bfloat16 else data).detach().numpy()
    if labelled := as_labelled(data):
        data = labelled.values
        labels = labelled._labels
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.float64), np.nan)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"its values are of type {data.dtype}; save real numbers")
    if options.absent == "zero" and data.dtype.kind == "f":
        raise ValueError("it holds every cell, so none is absent; leave out absent")
    data = mapped(data, options.without_codes) if options.codes else data
    return Labelled(data, labels, tuple(options.notes))
