"""Copy a file with its gaps filled."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.tiles import Tile
from torchsmooth._extras import require
from torchsmooth._inputs.labelled import Labelled, labels_of
from torchsmooth._inputs.modes import Array
from torchsmooth._io.atomic import replacing
from torchsmooth._io.netcdf import intended_dtype, valid_range_ends
from torchsmooth._io.read import NETCDF, PARQUET, TEXT
from torchsmooth._io.tables.rows import Form
from torchsmooth._io.write import SLAB_CELLS, Output, write
from torchsmooth._result.filling.frames import filled_arrow
from torchsmooth._result.filling.gaps import Request, as_kind
from torchsmooth._result.filling.objects import filled
from torchsmooth._result.filling.text import fill_text
from torchsmooth._result.filling.workbook import fill_workbook
from torchsmooth._result.fit import Fit
from torchsmooth._warnings import warn


def suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def fill_file(fit: Fit, data: Labelled, source: Path, target: Path, request: Request) -> None:
    """Copy `source` to `target` with its gaps filled. `data` is what was read from `source`."""
    if filler := TABLE_FILLERS.get(suffix(source)):
        return filler(fit, source, target, data._form, request)
    options = data._form.options
    if suffix(source) == suffix(target) == ".npy":
        stored = np.load(source, mmap_mode="r")
        if stored.dtype.kind == "f" and stored.dtype.itemsize >= 4 and stored.shape == data.shape:
            return _fill_npy(_filled_array(fit, data, request), data, source, target)
    if {suffix(source), suffix(target)} <= {*NETCDF}:
        with require("netCDF4", "tables").Dataset(source) as file:
            is_whole = file[options.chosen[0]].size * len(options.chosen) == np.prod(data.shape)
        if is_whole:  # Otherwise steps were added, for which the file has no place.
            return _fill_netcdf(filled(fit, data, request), data, source, target)
    if others := [name for name in options.members if name not in options.chosen]:
        warn(f"{target} gets the filled array alone, without {', '.join(others)}", UserWarning)
    return write(target, _filled_array(fit, data, request))


def _fill_parquet(fit: Fit, source: Path, target: Path, form: Form, request: Request) -> None:
    parquet = require("pyarrow.parquet", "tables")
    with parquet.ParquetFile(source) as file:
        table = filled_arrow(fit, file.read(), request, form.options)
        group = file.metadata.row_group(0)
    codecs = {x.path_in_schema: x.compression for x in map(group.column, range(group.num_columns))}
    codecs = dict.fromkeys(table.column_names, group.column(0).compression) | codecs
    codecs = {name: codec.replace("UNCOMPRESSED", "NONE") for name, codec in codecs.items()}
    with replacing(target) as path:
        parquet.write_table(table, path, max(group.num_rows, 1), compression=codecs)


def _fill_npy(new: Output, old: Labelled, source: Path, target: Path) -> None:
    """Fill a copy of a .npy file, which keeps its byte order and memory layout."""
    with replacing(target) as path:
        shutil.copyfile(source, path)
        stored = np.load(path, mmap_mode="r+")
        for tile, values in new.slabs(SLAB_CELLS):
            np.copyto(stored[tile], values, where=np.isnan(old.values[tile]) & ~np.isnan(values))
        stored.flush()
        del stored  # Windows cannot rename a file that is mapped.


def _fill_netcdf(new: Labelled, old: Labelled, source: Path, target: Path) -> None:
    names = old._form.options.chosen
    is_filled = np.isnan(old.values) & ~np.isnan(new.values)
    with replacing(target) as path:
        shutil.copyfile(source, path)
        try:
            with require("netCDF4", "tables").Dataset(path, "r+") as file:
                file.set_auto_maskandscale(False)
                for number, name in enumerate(names):
                    variable = file[name]
                    axes = [old.modes.index(mode) for mode in variable.dimensions]
                    part = (..., number) if old._form.options.variables else ...
                    values, gaps = (x[part].transpose(axes) for x in (new.values, is_filled))
                    stored = np.array(variable[...])
                    stored[gaps] = _packed(values[gaps], variable)
                    variable[...] = stored
        except RuntimeError as error:
            raise OSError(f"cannot write {target} ({error}); check the disk's free space") from None


def _packed(values: Array, variable: Any) -> Array:
    """Convert values to their stored form: scaled, in the valid range, and never a fill value."""
    attributes = vars(variable)
    dtype = variable.dtype.newbyteorder("=")
    kind = intended_dtype(dtype, attributes)

    def scaled(x: Array) -> Array:
        return (x - attributes.get("add_offset", 0)) / attributes.get("scale_factor", 1)

    values = scaled(values.astype(np.float64))
    for end, is_low, is_unpacked in valid_range_ends(dtype, attributes):
        within = np.maximum if is_low else np.minimum
        values = within(values, scaled(end) if is_unpacked else end)
    stored = as_kind(values, kind)
    marks = np.hstack([attributes.get(name, np.nan) for name in ("_FillValue", "missing_value")])
    inwards = np.where(stored > 0, -1, 1).astype(kind)
    for _ in marks:  # One mark may lie next to another.
        stored += inwards * (np.isin(stored, marks) | np.isin(stored.view(dtype), marks))
    return stored.view(dtype)


def _filled_array(fit: Fit, data: Labelled, request: Request) -> Output:
    is_aligned = data.modes == fit.modes and all(map(np.array_equal, data.labels, fit.labels))
    by_slab = is_aligned and request.max_gap is None and fit._rules is None
    values = data.values if by_slab else filled(fit, data, request).values
    dtype = np.promote_types(values.dtype, np.float32)  # This holds every observed value.

    def slab(tile: Tile) -> Tensor:
        given = torch.from_numpy(np.array(values[tile], dtype.newbyteorder("="), order="C"))
        return given.where(~given.isnan(), fit.to_tensor(tile).to(given)) if by_slab else given

    kind = torch.float32 if dtype == np.float32 else torch.float64
    return Output(data.shape, kind, labels_of(data), slab)


TABLE_FILLERS = {
    **dict.fromkeys(TEXT, fill_text),
    **dict.fromkeys(PARQUET, _fill_parquet),
    ".xlsx": fill_workbook,
}
