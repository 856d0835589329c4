"""Labels in an .npz file.

Times that NumPy has no type for are stored as text, with a note that restores their type.
"""

import contextlib
import dataclasses
import datetime
import json
import re
import zoneinfo
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchsmooth._extras import require
from torchsmooth._inputs.metadata import Metadata, packed, unpacked
from torchsmooth._inputs.modes import Array, Labels, label_array
from torchsmooth._inputs.times.timeline import is_model_time, is_period

HEADER_KEY = "torchsmooth_estimate"
LABELS_KEY = "torchsmooth_labels"
Header = dict[str, Any]


def json_array(content: Any) -> Array:
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


def pack_labels(labels: Labels, arrays: dict[str, Array]) -> Header:
    """Put numeric and time labels into `arrays`, and return the rest as JSON values."""
    listed: list[Any] = []
    for mode, values in enumerate(labels.values):
        if values is not None and values.dtype != object:
            arrays[f"labels_{mode}"] = values
            values = None
        plain = (str, int, float, type(None))
        listed.append(
            None if values is None else [v if type(v) in plain else str(v) for v in values]
        )
    header = {"modes": labels.names, "labels": listed, "times": [*map(time_type, labels.values)]}
    table = {"value_column": labels.value_column, "carried": labels.carried}
    return header | table | {"metadata": packed(labels.metadata)}


def unpack_labels(
    header: Mapping[str, Any], arrays: Mapping[str, Array], shape: Sequence[int]
) -> Labels:
    kinds = header.get("times") or [None] * len(header["labels"])
    values = [
        arrays.get(f"labels_{mode}")
        if listed is None
        else label_array(_restored_times(listed, kind) if kind else listed)
        for mode, (listed, kind) in enumerate(zip(header["labels"], kinds, strict=True))
    ]
    check_part(len(header["modes"]) == len(shape), "modes")
    check_part(all(v is None or len(v) == n for v, n in zip(values, shape, strict=True)), "labels")
    return dataclasses.replace(
        Labels.of_modes(header["modes"], values),
        metadata=Metadata(*unpacked(header.get("metadata", []))),
        value_column=header.get("value_column"),
        carried=tuple(header.get("carried", ())),
    )


def check_part(condition: object, part: str) -> None:
    if not condition:
        raise ValueError(f"its {part} do not fit its shape")


def time_type(labels: Array | None) -> dict[str, Any] | None:
    """Describe the labels' type, if all are zoned times, periods or cftime dates of one kind."""
    if labels is None or labels.dtype != object or not (kind := _type(labels[0])):
        return None
    return kind if all(_type(label) == kind for label in labels) else None


def _restored_times(texts: Sequence[str], kind: Mapping[str, Any]) -> Sequence[Any]:
    """Restore times from text. They stay text if their package or time zone is not installed."""
    with contextlib.suppress(ImportError, zoneinfo.ZoneInfoNotFoundError):
        if "calendar" in kind:
            cftime = require("cftime", "tables")
            date = type(cftime.num2date(0, "days since 2000-01-01", kind["calendar"]))
            fields = (map(int, re.findall(r"^-\d+|\d+", text)) for text in texts)
            return [date(*each, has_year_zero=kind["has_year_zero"]) for each in fields]
        pandas = require("pandas", "tables")
        if "period" in kind:
            return [pandas.Period(text, kind["period"]) for text in texts]
        if kind["zone"] is None:
            return [pandas.Timestamp(text) for text in texts]
        instants = pandas.to_datetime(texts, utc=True, format="ISO8601")
        return list(instants.tz_convert(zoneinfo.ZoneInfo(kind["zone"])))
    return texts


def _type(label: Any) -> dict[str, Any] | None:
    if is_model_time(label):
        return {"calendar": label.calendar, "has_year_zero": label.has_year_zero}
    if is_period(label):
        return {"period": label.freqstr}
    if isinstance(label, datetime.datetime) and (zone := label.tzinfo):
        # pytz calls it `zone`.
        return {"zone": getattr(zone, "key", None) or getattr(zone, "zone", None)}
    return None
