"""MATLAB files: their arrays, also inside structs, cells and objects."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from torchsmooth._extras import require
from torchsmooth._inputs.entries import Entries
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._io import limits
from torchsmooth._io.containers import DEEPEST, Member, labelled_array, one_of
from torchsmooth._io.options import Options

_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")
_CONTAINERS = ("struct", "cell", "object")
_FILE_HEADER = 128  # bytes in the header of a version 5 file
_COMPRESSED = 15  # the type code of a compressed element in such a file


def read_matlab(path: Path, options: Options) -> Labelled:
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            with require("h5py", "tables").File(path) as root:
                members = dict(
                    m for name in root if name[0] != "#" for m in _hdf5_members(root[name], name)
                )
                return labelled_array(one_of(members, options), options)

        def load(name: str) -> Any:
            return scipy.io.loadmat(file, variable_names=[name])[name]

        listed = scipy.io.whosmat(file)
        members = {}
        if any(kind in _CONTAINERS for *_, kind in listed):
            limits.check_unpacked(_unpacked(file), path.stat().st_size, growth=4)
        for name, shape, kind in listed:
            if kind in _CONTAINERS:
                members |= _members(load(name), name)
            elif kind.startswith(_NUMBERS):
                members[name] = Member(shape, partial(load, name), kind != "sparse")
        return labelled_array(one_of(members, options), options)


def _members(item: Any, name: str) -> Iterator[tuple[str, Member]]:
    """Yield the arrays inside an item. Names are joined by dots, and cells count from 1."""
    if name.count(".") > DEEPEST or not hasattr(item, "dtype"):
        return
    if item.dtype.kind in "biufc":
        yield name, Member(item.shape, lambda: item)
    elif item.dtype.names and item.size == 1:
        fields = {field: item.flat[0][field] for field in item.dtype.names}
        if {"subs", "vals", "size"} <= set(fields):  # a sparse tensor of Tensor Toolbox
            shape = tuple(int(size) for size in fields["size"].flat)
            cells = fields["subs"].reshape(-1, len(shape)).astype(np.int64) - 1
            values = fields["vals"].ravel().astype(np.float64)
            yield name, Member(shape, lambda: Entries(cells, values, shape, absent="zero"))
            return
        for field, value in fields.items():
            yield from _members(value, f"{name}.{field}")
    elif item.dtype.kind in "OV":
        flat = np.asarray(item).ravel("F")
        for n in range(len(flat)):
            yield from _members(flat[n : n + 1] if item.dtype.names else flat[n], f"{name}.{n + 1}")


def _hdf5_members(item: Any, name: str) -> Iterator[tuple[str, Member]]:
    """Yield arrays as `_members` does, for version 7.3, which is HDF5 with reversed modes."""
    if name.count(".") > DEEPEST or item.attrs.get("MATLAB_empty"):
        return
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        yield name, Member(shape, partial(_sparse, item, shape))
    elif not hasattr(item, "shape"):
        for field in item:
            yield from _hdf5_members(item[field], f"{name}.{field}")
    elif item.dtype.kind == "O":
        limits.check_dense(item.shape)
        for n, reference in enumerate(item[()].flat, 1):
            yield from _hdf5_members(item.file[reference], f"{name}.{n}")
    elif item.attrs.get("MATLAB_class") != b"char":
        yield name, Member(item.shape[::-1], lambda: item[()].T, is_dense=True)


def _sparse(group: Any, shape: tuple[int, int]) -> Any:
    """Load a sparse matrix. One with no entries has neither `ir` nor `data`."""
    parts = [group.get(name, np.zeros(0)) for name in ("data", "ir", "jc")]
    limits.check_dense([8 * sum(map(len, parts))])
    values, rows, starts = (part[()] for part in parts)
    matrix = scipy.sparse.csc_matrix(
        (values, rows.astype(np.int64), starts.astype(np.int64)), shape
    )
    matrix.check_format()
    return matrix


def _unpacked(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the content of the compressed elements, whose unpacked sizes no header states."""
    file.seek(_FILE_HEADER - 2)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    while len(start := file.read(tag.size)) == tag.size:
        kind, size = tag.unpack(start)
        packed = file.read(size)
        unpacker = zlib.decompressobj()
        for offset in range(0, len(packed) if kind == _COMPRESSED else 0, 1 << 12):
            yield unpacker.decompress(packed[offset : offset + (1 << 12)])
