"""The metadata of an xarray or NetCDF variable: its name, attributes and calendar."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

# These attributes are dropped. They describe the stored values, or point to variables that an
# estimate does not have.
_STALE = frozenset(
    (
        *("valid_range", "valid_min", "valid_max", "_FillValue", "missing_value", "_Unsigned"),
        *("scale_factor", "add_offset", "bounds", "ancillary_variables", "grid_mapping"),
    )
)
Attributes = Mapping[str, Any]
_NONE: Attributes = {}


class Metadata(NamedTuple):
    name: str | None = None
    attributes: Attributes = _NONE
    coordinates: Mapping[str, Attributes] = _NONE  # each mode's attributes
    encodings: Mapping[str, Attributes] = _NONE  # the units and calendar of each time mode

    @classmethod
    def of(cls, array: Any) -> "Metadata":
        modes = {str(dim): array[dim] for dim in array.dims if dim in array.coords}
        return cls(
            None if array.name is None else str(array.name),
            {k: v for k, v in array.attrs.items() if k not in {*_STALE, "actual_range"}},
            {m: {k: v for k, v in c.attrs.items() if k not in _STALE} for m, c in modes.items()},
            {
                mode: {k: v for k, v in c.encoding.items() if k in ("units", "calendar")}
                for mode, c in modes.items()
                if c.dtype.kind in "MO"
            },
        )

    def describe(self, array: Any) -> Any:
        """Set these attributes on the DataArray, and return it."""
        array.attrs = dict(self.attributes)
        for mode in set(self.coordinates) & set(array.coords):
            array[mode].attrs = dict(self.coordinates[mode])
            array[mode].encoding = dict(self.encodings.get(mode, {}))
        return array

    def without_unit(self) -> "Metadata":
        return self._replace(attributes={k: v for k, v in self.attributes.items() if k != "units"})


def packed(content: Any) -> Any:
    """Convert to JSON's types. NumPy numbers keep their dtype, and unknown objects become text."""
    if isinstance(content, np.ndarray | np.generic) and content.dtype.kind in "biuf":
        return {"numpy": content.dtype.name, "values": content.tolist()}
    if isinstance(content, Mapping):
        return {"items": {str(key): packed(item) for key, item in content.items()}}
    if isinstance(content, list | tuple | np.ndarray):
        return [*map(packed, np.atleast_1d(content) if hasattr(content, "ndim") else content)]
    return content if isinstance(content, str | int | float | None) else str(content)


def unpacked(content: Any) -> Any:
    if isinstance(content, list):
        return [*map(unpacked, content)]
    if not isinstance(content, dict):
        return content
    if "numpy" in content:
        return np.array(content["values"], content["numpy"])[()]
    return {key: unpacked(item) for key, item in content["items"].items()}
