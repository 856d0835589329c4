"""Real tensors. None ships with the package; each function gives its data's credits and terms.

A file is taken from `folder`, or else from the folder that `TORCHSMOOTH_DATA` names, or else is
downloaded once into the user's cache and verified by its checksum.

The package's licence does not cover the data. The files are copies in other projects' repositories,
and a repository's licence does not replace the terms of the original data.
"""

import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchsmooth._extras import require
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.modes import Array, Labels
from torchsmooth._io.atomic import PathLike
from torchsmooth._io.read import read

__all__ = [
    "birmingham",
    "celegans",
    "chicago",
    "chicago_areas",
    "hangzhou",
    "kinships",
    "munsingen",
    "usair",
]

_HOST = "https://raw.githubusercontent.com"
_TRANSDIM = f"{_HOST}/xinychen/transdim/99a31275f12504f59b0c3d3debd50fea92b2e973/datasets"
_SEAL = f"{_HOST}/muhanzhang/SEAL/ca1f019a15fb0c21796042165b4e6bee73981dd3/MATLAB/data"
_PYKEEN = f"{_HOST}/pykeen/pykeen/05c7bbb20c952f3e5e958e694344ace4005b1bbb/src/pykeen/datasets"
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
    "traffic/hangzhou.mat": (
        f"{_TRANSDIM}/Hangzhou-data-set/tensor.mat",
        "55891c7e102a8352f3c8022f79bc588ae77a68625a565d79ed8aaadbf8e9202d",
    ),
    "traffic/birmingham.mat": (
        f"{_TRANSDIM}/Birmingham-data-set/tensor.mat",
        "ebb2e47871294cb143be3549d1f618062b5327b2da7251b1bdafc145880b5e4a",
    ),
    "networks/usair.mat": (
        f"{_SEAL}/USAir.mat",
        "6b48a37e2bb398234e5383787c30dca087de704366a2b7b05d64cc2f53210e0b",
    ),
    "networks/celegans.mat": (
        f"{_SEAL}/Celegans.mat",
        "450bb6f3ca833a65f53ee59103945ef87da70de2c6d262b1a760b9eefce287d6",
    ),
    "kinships/train.txt": (
        f"{_PYKEEN}/kinships/train.txt",
        "738612111a6acf0e39662bde24c7e72a4d1edf20931beea077da367dda689731",
    ),
    "kinships/valid.txt": (
        f"{_PYKEEN}/kinships/valid.txt",
        "c56f8630a583178b1e569f11a64aa535ae1ce0b0912d8b1e24716be2b37f04da",
    ),
    "kinships/test.txt": (
        f"{_PYKEEN}/kinships/test.txt",
        "05e5733265761d55be9c05bfaff5a8d0808df46f9c1e9d66cc3f2fe114e43d88",
    ),
    "seriation/Munsingen.rda": (
        f"{_HOST}/cran/seriation/cb11501798b088e256119355dc2f944866dca9f3/data/Munsingen.rda",
        "cc009a0ce21008a7251019161afa0f28a6beaea21b447a36149dd6c9e98ab288",
    ),
}


def chicago(folder: PathLike | None = None) -> Labelled:
    """Return counts of crimes from 2001 to 2017: 24 hours x 77 community areas x 32 crime types.

    The paper fits `chicago().log1p()`. The reports are by the City of Chicago. The tensor was
    prepared by FROSTT, and summed over days by Chanwoo Lee and Miaoyan Wang.

    The City's Data Terms of Use apply
    (https://www.chicago.gov/city/en/narr/foia/data_disclaimer.html). The City makes no claim about
    the data's accuracy or completeness, and requires applications that use it to show its
    disclaimer. The file comes from Lee and Wang's repository, for which no licence is known.
    """
    rdata = require("rdata", "tables")
    path = _find("Chicago.RData", folder)
    counts = read(path, name="tns").values
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The file does not state its encoding.
        crimes = rdata.read_rda(path)["crimetype_map"].iloc[:, 0].astype(str).tolist()
    # The file's own list of hours has lost its first row.
    labels = [np.arange(24), np.arange(1, 78), crimes]
    return Labelled(counts, Labels.of_modes(("hour", "area", "crime_type"), labels))


def chicago_areas(folder: PathLike | None = None) -> dict[str, Any]:
    """Return the boundaries of Chicago's 77 community areas, as GeoJSON.

    The property `area_numbe` is the area's number. The boundaries are by the City of Chicago, under
    the terms given in `chicago`. The file comes from the repository thisisdaryn/data, for which no
    licence is known.
    """
    return json.loads(_find("community_areas.geojson", folder).read_text("utf-8"))


def hangzhou(folder: PathLike | None = None) -> Labelled:
    """Return passenger counts of the Hangzhou metro: 80 stations x 108 ten-minute steps x 25 days.

    A reading of zero is given as missing. The data is doi:10.5281/zenodo.3145403, as arranged by
    Xinyu Chen.

    The file comes from the repository xinychen/transdim, which has the MIT licence. The terms of
    the original data have not been verified; see its Zenodo record.
    """
    flows = _readings("traffic/hangzhou.mat", folder).transpose(0, 2, 1)
    return _named(np.ascontiguousarray(flows), "station", "time", "day")


def birmingham(folder: PathLike | None = None) -> Labelled:
    """Return the occupancy of Birmingham's car parks: 30 car parks x 77 days x 18 half-hours.

    A reading of zero is given as missing. The data is from Birmingham City Council. It is Parking
    Birmingham of the UCI Machine Learning Repository, as arranged by Xinyu Chen.

    The original data is under the UK Open Government Licence. The file comes from the repository
    xinychen/transdim, which has the MIT licence.
    """
    return _named(_readings("traffic/birmingham.mat", folder), "car_park", "day", "time")


def usair(folder: PathLike | None = None) -> Labelled:
    """Return which of 332 airports have flights between them, with NaN on the diagonal.

    The graph is from the Pajek data sets of Batagelj and Mrvar, as arranged by Muhan Zhang.

    The Pajek data sets are under CC BY-NC-SA 2.5, which excludes commercial use, unless a data set
    names another source. The file comes from the repository muhanzhang/SEAL, which has the MIT
    licence.
    """
    return _graph("networks/usair.mat", folder)


def celegans(folder: PathLike | None = None) -> Labelled:
    """Return which of 297 neurons of C. elegans are connected, with NaN on the diagonal.

    The graph is by Watts and Strogatz, after White and others, as arranged by Muhan Zhang.

    The file comes from the repository muhanzhang/SEAL, which has the MIT licence. No licence is
    known for the original data.
    """
    return _graph("networks/celegans.mat", folder)


def kinships(folder: PathLike | None = None) -> Labelled:
    """Return the kinship term that each of 104 Alyawarra people uses for each other one.

    The tensor is binary, of 104 people x 104 people x 25 terms. The terms were recorded by Woodrow
    Denham.

    The files come from the repository pykeen/pykeen, which has the MIT licence. No licence is known
    for the original data.
    """
    files = (_find(f"kinships/{part}.txt", folder) for part in ("train", "valid", "test"))
    rows = np.array([line.split("\t") for f in files for line in f.read_text("utf-8").splitlines()])
    people, pairs = np.unique(rows[:, ::2], return_inverse=True)
    terms, used = np.unique(rows[:, 1], return_inverse=True)
    values = np.zeros((len(people), len(people), len(terms)))
    values[(*pairs.reshape(-1, 2).T, used)] = 1
    labels = Labels.of_modes(("head", "tail", "relation"), (people, people, terms))
    return Labelled(values, labels, absent="zero")


def munsingen(folder: PathLike | None = None) -> Labelled:
    """Return which of 70 kinds of artefact lay in each of 59 graves.

    The graves are in Hodson's order. The table is by Hodson (1968), as published by Kendall (1971).

    The file comes from the R package seriation, which has the GPL-3 licence. No separate licence is
    known for the original table.
    """
    table = read(_find("seriation/Munsingen.rda", folder)).values
    return _named(np.asarray(table, float), "grave", "artefact")


def _readings(name: str, folder: PathLike | None) -> Array:
    values = read(_find(name, folder)).values
    return np.where(values == 0, np.nan, values.astype(float))


def _graph(name: str, folder: PathLike | None) -> Labelled:
    edges = (read(_find(name, folder), name="net").values != 0).astype(float)
    np.fill_diagonal(edges, np.nan)
    return _named(edges, "from", "to")


def _named(values: Array, *modes: str) -> Labelled:
    return Labelled(values, Labels.of_modes(modes, [None] * len(modes)))


def _find(name: str, folder: PathLike | None) -> Path:
    url, checksum = _SOURCES[name]
    if folder := folder or os.environ.get("TORCHSMOOTH_DATA"):
        path = Path(folder).expanduser() / name
        if not path.is_file():
            raise FileNotFoundError(f"{folder} has no {name}; save it there from {url}")
        return path
    pooch = require("pooch", "tables")
    try:
        target = Path(pooch.os_cache("torchsmooth"), name)
        return Path(pooch.retrieve(url, f"sha256:{checksum}", target.name, target.parent))
    except (OSError, ValueError) as error:
        raise OSError(
            f"could not download {url} ({error}); save it as {name} in a folder, and name that "
            "folder in TORCHSMOOTH_DATA"
        ) from None
