"""Readers of the formats that hold whole arrays."""

import collections
import json
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import torch

from torchsmooth._extras import require
from torchsmooth._inputs.cells import Cells
from torchsmooth._inputs.entries import from_sparse, is_sparse
from torchsmooth._inputs.frames import as_labelled, is_instance
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.modes import Labels
from torchsmooth._io import limits
from torchsmooth._io.options import Options
from torchsmooth._io.saved import HEADER_KEY, unpack_labels
from torchsmooth._io.tabular import read_frame

LABELS_KEY = "torchsmooth_labels"
_MAPPED_BYTES = 1 << 26  # larger arrays stay on disk, and are read in slabs
_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


def read_npy(path: Path, options: Options) -> Labelled:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    array = np.load(path, mmap_mode="r")
    # A small file is copied, so that it may be changed or deleted afterwards.
    return _labelled(np.array(array) if array.nbytes < _MAPPED_BYTES else array, options)


def read_npz(path: Path, options: Options) -> Labelled:
    limits.check_archive(path)
    with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        if HEADER_KEY in archive:
            raise ValueError("it is a saved estimate; open it with ts.load")
        if {"format", "shape", "data"} <= set(archive):
            return _labelled(scipy.sparse.load_npz(path), options)
        shapes = {}
        for name in archive:
            with zipfile.ZipFile(path) as parts, parts.open(f"{name}.npy") as member:
                first = np.lib.format.read_magic(member) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0
                    if first
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = header(member)
            shapes[name] = shape if dtype.kind in "biufc" else ()
        values = archive[_chosen(shapes, options)]
        if LABELS_KEY in archive:
            labels = unpack_labels(json.loads(archive[LABELS_KEY].tobytes()), archive, values.shape)
            return Labelled(values, labels)
    return _labelled(values, options)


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
    if isinstance(content, list | tuple):
        content = dict(enumerate(content))
    return _labelled(_one_of(content, options), options)


def read_matlab(path: Path, options: Options) -> Labelled:
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return _read_matlab_73(path, options)
        listed = [row for row in scipy.io.whosmat(file) if row[2].startswith(_MATLAB_NUMBERS)]
        sparse = {name for name, _, kind in listed if kind == "sparse"}
        name = _chosen({name: shape for name, shape, _ in listed}, options, sparse)
        return _labelled(scipy.io.loadmat(file, variable_names=[name])[name], options)


def _read_matlab_73(path: Path, options: Options) -> Labelled:
    with require("h5py", "tables").File(path) as file:
        shapes = {
            name: item.shape[::-1]
            for name, item in file.items()
            if hasattr(item, "shape") and item.attrs.get("MATLAB_class") not in (b"char", b"cell")
        }
        return _labelled(file[_chosen(shapes, options)][()].T, options)


def read_hdf5(path: Path, options: Options) -> Labelled:
    file, shapes = require("h5py", "tables").File(path), {}
    file.visititems(lambda name, item: shapes.update({name: getattr(item, "shape", None) or ()}))
    dataset = file[_chosen(shapes, options, set(shapes))]
    if dataset.nbytes >= _MAPPED_BYTES:  # it stays open, to be read in slabs
        return _labelled(dataset, options)
    with file:
        return _labelled(dataset[()], options)


def read_r(path: Path, options: Options) -> Labelled:
    rdata = require("rdata", "tables")
    collections.deque(limits.chunks(path, growth=4), maxlen=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes and encodings in objects that are not wanted
        content = rdata.conversion.convert(rdata.parser.parse_file(path))
    return _labelled(_one_of(content, options), options)


def read_netcdf(path: Path, options: Options) -> Labelled:
    require("netCDF4", "tables")
    xarray = require("xarray", "tables")
    with xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False) as dataset:
        bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
        shapes = {
            str(name): variable.shape if variable.dtype.kind in "biuf" else ()
            for name, variable in dataset.data_vars.items()
            if name not in bounds
        }
        return _labelled(dataset[_chosen(shapes, options)].load(), options)


def _chosen(
    shapes: Mapping[str, tuple[int, ...]], options: Options, unchecked: set[str] | None = None
) -> str:
    """The name of the array to read. Scalars and vectors beside a tensor do not compete."""
    names = [name for name, shape in shapes.items() if len(shape) > 1]
    names = [name for name in names if sum(size > 1 for size in shapes[name]) > 1] or names
    names = list(shapes) if options.name is not None else names
    described = [f"{name} ({' x '.join(map(str, shapes[name]))})" for name in names]
    name = names[options.pick(names, described)]
    if name not in (unchecked or ()):
        limits.check_dense(shapes[name])
    return name


def _one_of(content: Any, options: Options) -> Any:
    if not isinstance(content, Mapping):
        return content
    items = {str(name): item for name, item in content.items()}
    shapes = {name: tuple(getattr(item, "shape", ())) for name, item in items.items()}
    return _one_of(items[_chosen(shapes, options, set(items))], Options())


def _labelled(data: Any, options: Options) -> Labelled:
    if is_instance(data, "pandas", "DataFrame"):
        return read_frame(data, options)
    if options.names_columns or options.layout:
        raise ValueError(
            "it holds an array, not a table; leave out modes, value, count, weights and layout"
        )
    shape = tuple(getattr(data, "shape", ()))
    if len(shape) < 2:
        raise ValueError(
            f"it holds a {type(data).__name__} of shape {shape}; save an array of order 2 or more"
        )
    limits.check_order(len(shape), "merge some modes")
    labels = Labels.plain(len(shape))
    if is_sparse(data):
        listed = from_sparse(data)
        cells = Cells(listed.indices.numpy(), listed.values.double().numpy(), shape, labels)
        return options.tensor(cells, "zero")
    if isinstance(data, torch.Tensor):
        data = (data.float() if data.dtype == torch.bfloat16 else data).detach().numpy()
    if labelled := as_labelled(data):
        data, labels = labelled.values, labelled._labels
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.float64), np.nan)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"its values are of type {data.dtype}; save real numbers")
    if options.absent == "zero" and data.dtype.kind == "f":
        raise ValueError("it holds every cell, so none is absent; leave out absent")
    return Labelled(data, labels)
