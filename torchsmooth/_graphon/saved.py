"""The saved form of a graphon: plain arrays in an .npz."""

import contextlib
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsmooth._io.atomic import check_output, replacing
from torchsmooth._io.limits import check_archive

VERSION = 1
_VERSION_KEY = "torchsmooth_graphon"


def write_graphon(path: Path, knots: Tensor, table: Tensor, coordinates: Sequence[Tensor]) -> None:
    check_output(path)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(
            file,
            torchsmooth_graphon=VERSION,
            knots=knots.cpu().numpy(),
            table=table.cpu().numpy(),
            coordinates=torch.cat(list(coordinates)).cpu().numpy(),
            sizes=[len(each) for each in coordinates],
        )


def holds_graphon(path: Path) -> bool:
    unreadable = OSError, ValueError, NotImplementedError, zipfile.BadZipFile
    with contextlib.suppress(*unreadable), zipfile.ZipFile(path) as archive:
        return f"{_VERSION_KEY}.npy" in archive.namelist()
    return False


def read_graphon(path: Path, device: torch.device) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
    """Return the knots, the table and the coordinates."""
    try:
        check_archive(path)
        with np.load(path) as archive:
            if (version := int(archive[_VERSION_KEY])) <= VERSION:
                knots, table, coordinates = (
                    torch.from_numpy(archive[name]).float().to(device)
                    for name in ("knots", "table", "coordinates")
                )
                _check(knots, table)
                return knots, table, coordinates.split(archive["sizes"].tolist())
    except Exception as error:  # zipfile, zlib, NumPy and PyTorch each raise their own types
        raise ValueError(f"{path} is a damaged graphon ({error}); copy it again") from error
    raise ValueError(
        f"{path} has format version {version}, and this torchsmooth reads up to {VERSION}; "
        "upgrade torchsmooth"
    )


def _check(knots: Tensor, table: Tensor) -> None:
    if knots.ndim != 1 or len(knots) < 2 or not (knots.diff() > 0).all():
        raise ValueError("its knots do not rise")
    if table.ndim < 2 or set(table.shape) != {len(knots)}:
        raise ValueError("its table does not match its knots")
    if not ((table >= 0) & (table <= 1)).all():
        raise ValueError("its table holds values outside 0 to 1")
