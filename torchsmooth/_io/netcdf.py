"""NetCDF files, with every way that they have to mark a cell as missing."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchsmooth._extras import require
from torchsmooth._inputs.frames import measured_variables, stacked_variables
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.metadata import Attributes
from torchsmooth._inputs.modes import Array
from torchsmooth._io.containers import Member, labelled_array, one_of
from torchsmooth._io.options import Options, find_name


def read_netcdf(path: Path, options: Options) -> Labelled:
    require("netCDF4", "tables")
    xarray = require("xarray", "tables")
    with xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False) as dataset:
        arrays_by_name = measured_variables(dataset).items()
        members = {str(name): Member(x.shape, x.load, True) for name, x in arrays_by_name}
        known = list(members)
        names: list[Any] = [known[find_name(name, known, "variable")] for name in options.values]
        arrays = [one_of(members, replace(options, name=name)) for name in names or [options.name]]
    options.chosen[:] = [array.name for array in arrays]
    with xarray.open_dataset(path, engine="netcdf4", decode_cf=False) as dataset:
        arrays = [_masked(array, dataset[array.name], options) for array in arrays]
    data = arrays[0]
    if options.variables:
        data = stacked_variables(xarray.Dataset({x.name: x for x in arrays}), options.chosen)
    return labelled_array(data, replace(options, value=None, variables=()))


def _masked(array: Any, stored: Any, options: Options) -> Any:
    invalid = _invalid(stored, array.values)
    if count := int((invalid & (array.values == array.values)).sum()):
        options.notes.append(f"{count:,} cells were never written or are outside the valid range")
        return array.where(~invalid)
    return array


def _invalid(stored: Any, unpacked: Array) -> Array:
    """Mark the invalid cells that xarray misses: default fill values and those out of range."""
    raw = stored.values
    attributes = stored.attrs
    invalid = np.zeros(raw.shape, bool)
    # Any value of a byte is likely to be data, so the conventions give bytes no default fill value.
    if "_FillValue" not in attributes and raw.dtype.itemsize > 1:
        invalid |= raw == raw.dtype.type(
            require("netCDF4", "tables").default_fillvals[raw.dtype.str[1:]]
        )
    for end, is_low, is_unpacked in valid_range_ends(raw.dtype, attributes):
        values = unpacked if is_unpacked else raw.astype(intended_dtype(raw.dtype, attributes))
        end = end.astype(values.dtype) if values.dtype.kind == "f" else end
        invalid |= values < end if is_low else values > end
    return invalid


def intended_dtype(stored: np.dtype[Any], attributes: Attributes) -> np.dtype[Any]:
    """Return the type that the stored values represent.

    The classic format has no unsigned types, and marks them with an attribute.
    """
    is_unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
    return np.dtype(f"u{stored.itemsize}") if is_unsigned else stored


def valid_range_ends(
    stored: np.dtype[Any], attributes: Attributes
) -> Iterator[tuple[Array, bool, bool]]:
    """Yield each end of the valid range, whether it is the lower, and whether it is unpacked."""
    ends = attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")])
    kind = intended_dtype(stored, attributes)
    for end, is_low in zip(ends if np.ndim(ends) else (), (True, False), strict=False):
        if (end := np.asarray(end)).dtype.kind in "iuf":
            # An end is in the stored type by convention. One in another type is in unpacked units.
            is_unpacked = end.dtype.kind == "f" and stored.kind != "f"
            yield end if is_unpacked or kind == stored else end.astype(kind), is_low, is_unpacked
