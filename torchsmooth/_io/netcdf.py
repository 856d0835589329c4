"""NetCDF files, with every way that they have to mark a cell as missing."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchsmooth._extras import require
from torchsmooth._inputs.frames import stacked_variables
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.modes import Array
from torchsmooth._io.containers import Member, labelled_array, one_of
from torchsmooth._io.options import Options, find_name


def read_netcdf(path: Path, options: Options) -> Labelled:
    require("netCDF4", "tables")
    xarray = require("xarray", "tables")
    with xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False) as dataset:
        bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
        members = {
            str(name): Member(array.shape if array.dtype.kind in "biuf" else (), array.load, True)
            for name, array in dataset.data_vars.items()
            if name not in bounds
        }
        known = list(members)
        names: list[Any] = [known[find_name(name, known, "variable")] for name in options.values]
        arrays = [one_of(members, replace(options, name=name)) for name in names or [options.name]]
    options.chosen[:] = [array.name for array in arrays]
    with xarray.open_dataset(path, engine="netcdf4", decode_cf=False) as dataset:
        arrays = [_masked(array, dataset[array.name], options) for array in arrays]
    if any(set(array.dims) != set(arrays[0].dims) for array in arrays):
        raise ValueError("its variables have different dimensions; name those that share theirs")
    data = xarray.Dataset({array.name: array for array in arrays}) if options.variables else None
    data = arrays[0] if data is None else stacked_variables(data)
    return labelled_array(data, replace(options, value=None, variables=()))


def _masked(array: Any, stored: Any, options: Options) -> Any:
    invalid = _invalid(stored, array.values)
    if count := int((invalid & (array.values == array.values)).sum()):
        options.notes.append(f"{count:,} cells were never written or are outside the valid range")
        return array.where(~invalid)
    return array


def _invalid(stored: Any, unpacked: Array) -> Array:
    """What xarray leaves unmarked: the library's own fill value, and the stated valid range."""
    raw, attributes = stored.values, stored.attrs
    invalid = np.zeros(raw.shape, bool)
    # Every value of a byte is likely to be meant, so the conventions give bytes no default.
    if "_FillValue" not in attributes and raw.dtype.itemsize > 1:
        invalid |= raw == raw.dtype.type(
            require("netCDF4", "tables").default_fillvals[raw.dtype.str[1:]]
        )
    ends = attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")])
    for end, is_beyond in zip(ends if np.ndim(ends) else (), (np.less, np.greater), strict=False):
        if end is None or (end := np.asarray(end)).dtype.kind not in "iuf":
            continue
        # A limit is in the stored type by convention. One in another type is in unpacked units.
        values = unpacked if end.dtype.kind == "f" and raw.dtype.kind != "f" else raw
        if (
            str(attributes.get("_Unsigned")).lower() == "true"
            and values is raw
            and raw.dtype.kind == "i"
        ):
            values, end = (x.astype(f"u{raw.dtype.itemsize}") for x in (raw, end))
        invalid |= is_beyond(values, end.astype(values.dtype) if values.dtype.kind == "f" else end)
    return invalid
