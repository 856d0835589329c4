"""Readers of the formats that hold whole arrays."""

import collections
import json
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.lib import format as npy

from torchsmooth._extras import require
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._io import limits
from torchsmooth._io.containers import Member, labelled_array, nested, one_of
from torchsmooth._io.options import Options
from torchsmooth._io.stored_labels import HEADER_KEY, LABELS_KEY, unpack_labels

_MAPPED_BYTES = 1 << 26  # Larger arrays stay on disk, and are read in slabs.


def read_npy(path: Path, options: Options) -> Labelled:
    with path.open("rb") as file:
        npy.read_magic(file)
    array = np.load(path, mmap_mode="r")
    # A small file is copied, so that it may be changed or deleted afterwards.
    return labelled_array(np.array(array) if array.nbytes < _MAPPED_BYTES else array, options)


def read_npz(path: Path, options: Options) -> Labelled:
    limits.check_archive(path)
    with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        if HEADER_KEY in archive:
            raise ValueError("it is a saved estimate; open it with ts.load")
        if {"format", "shape", "data"} <= set(archive):
            return labelled_array(scipy.sparse.load_npz(path), options)
        members = {}
        for name in archive:
            if LABELS_KEY in archive and name.startswith((LABELS_KEY, "labels_")):
                continue
            with zipfile.ZipFile(path) as parts, parts.open(f"{name}.npy") as member:
                is_first = npy.read_magic(member) == (1, 0)
                header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
                shape, _, dtype = header(member)
            members[name] = Member(
                shape if dtype.kind in "biufc" else (), partial(archive.get, name), True
            )
        values = one_of(members, options)
        if LABELS_KEY in archive:
            labels = unpack_labels(json.loads(archive[LABELS_KEY].tobytes()), archive, values.shape)
            return replace(labelled_array(values, options), _labels=labels)
    return labelled_array(values, options)


def read_torch(path: Path, options: Options) -> Labelled:
    limits.check_archive(path)
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(
            "it is damaged, or holds objects other than tensors, which could run code; "
            "save only the tensor, with torch.save(tensor, path)"
        ) from None
    return _from_objects(content, 0, options)


def read_hdf5(path: Path, options: Options) -> Labelled:
    file = require("h5py", "tables").File(path)
    members = {}

    def note(name: str, item: Any) -> None:
        members[name] = Member(getattr(item, "shape", None) or (), lambda: item)

    file.visititems(note)
    dataset = one_of(members, options)
    if dataset.nbytes >= _MAPPED_BYTES:  # The file stays open, to be read in slabs.
        return labelled_array(dataset, options)
    with file:
        return labelled_array(dataset[()], options)


def read_r(path: Path, options: Options) -> Labelled:
    rdata = require("rdata", "tables")
    collections.deque(limits.chunks(path, growth=4), maxlen=0)
    with warnings.catch_warnings():
        # The warnings concern classes and encodings of objects that are not wanted.
        warnings.simplefilter("ignore")
        content = rdata.conversion.convert(rdata.parser.parse_file(path))
    return _from_objects(content, 1, options)


def _from_objects(content: Any, first: int, options: Options) -> Labelled:
    if isinstance(content, Mapping | list | tuple):
        content = one_of(dict(nested(content, first=first)), options)
    return labelled_array(content, options)
