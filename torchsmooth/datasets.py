"""The paper's data. Crime reports and boundaries are by the City of Chicago; the tensor was
prepared by FROSTT and summed over days by Chanwoo Lee and Miaoyan Wang."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchsmooth._extras import require
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.modes import Labels
from torchsmooth._io.atomic import PathLike
from torchsmooth._io.read import read

__all__ = ["chicago", "chicago_areas"]

_HOST = "https://raw.githubusercontent.com"
_SOURCES = {
    "Chicago.RData": (
        f"{_HOST}/Chanwoost/Smooth-tensor-estimation-with-unknown-permutations/"
        "1847458582fef4cb242fdf0c827e83cfa413272f/data/Chicago.RData",
        "bdecbe4156d12e4ae9f586f550424a6742af60ad5cde8f0bed86681eb5a23b7f",
    ),
    "community_areas.geojson": (
        f"{_HOST}/thisisdaryn/data/"
        "3d09f1d5e3cbbf6132a28b55acdce68b62fb50f6/geo/chicago/Comm_Areas.geojson",
        "bb096e30de7d59866613223c9ee5a3c9337a1a4039a0a7e0a398fb5d0881d858",
    ),
}


def chicago(folder: PathLike | None = None) -> Labelled:
    """Counts of crimes from 2001 to 2017: 24 hours x 77 community areas x 32 crime types.

    The paper fits `chicago().log1p()`. `Chicago.RData` is taken from `folder`, or else from the
    folder that `TORCHSMOOTH_DATA` names, or else is downloaded once into the user's cache.
    """
    rdata = require("rdata", "tables")
    path = _find("Chicago.RData", folder)
    counts = read(path, name="tns").values
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the file's unstated encoding
        crimes = rdata.read_rda(path)["crimetype_map"].iloc[:, 0].astype(str).tolist()
    # The file's own list of hours has lost its first row.
    labels = [np.arange(24), np.arange(1, 78), crimes]
    return Labelled(counts, Labels.of_modes(("hour", "area", "crime_type"), labels))


def chicago_areas(folder: PathLike | None = None) -> dict[str, Any]:
    """The areas' boundaries as GeoJSON, found like `chicago`. `area_numbe` is the area."""
    return json.loads(_find("community_areas.geojson", folder).read_text("utf-8"))


def _find(name: str, folder: PathLike | None) -> Path:
    url, checksum = _SOURCES[name]
    if folder := folder or os.environ.get("TORCHSMOOTH_DATA"):
        path = Path(folder).expanduser() / name
        if not path.is_file():
            raise FileNotFoundError(f"{folder} has no {name}; save it there from {url}")
        return path
    pooch = require("pooch", "tables")
    try:
        return Path(pooch.retrieve(url, f"sha256:{checksum}", name, pooch.os_cache("torchsmooth")))
    except (OSError, ValueError) as error:
        raise OSError(
            f"could not download {url} ({error}); save it as {name} in a folder, and name that "
            "folder in TORCHSMOOTH_DATA"
        ) from None
