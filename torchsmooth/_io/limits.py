"""Limits on the resources that a file may need.

Each is far above real needs, and is checked before the work starts.
"""

import bz2
import collections
import gzip
import lzma
import math
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from torchsmooth._core.runtime import CPU
from torchsmooth._inputs.memory import check_memory

HIGHEST_ORDER = 16  # CUDA's kernels take 25 dimensions, and batches need some of them.
LONGEST_LINE = 1 << 24  # characters; a matrix row of a million values fits
_FREE_BYTES = 1 << 28  # Any file may unpack to this size.
_HIGHEST_RATIO = 200  # Real tables compress by a factor of 3 to 30.
_CHUNK_BYTES = 1 << 20  # bytes read at once
_CHECKED_BYTES = 1 << 23  # bytes read between checks of the free memory
_REMEDY = "split it, or save it as .npy, which is read in slabs"
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


def check_order(order: int, remedy: str) -> None:
    if order > HIGHEST_ORDER:
        raise ValueError(f"it has {order} modes where {HIGHEST_ORDER} is the limit; {remedy}")


def check_dense(shape: Sequence[int], itemsize: int = 8) -> None:
    check_order(len(shape), "merge some modes")
    remedy = "save it as .npy, which is read in slabs"
    check_memory(2 * itemsize * math.prod(shape), CPU, f"an array of shape {tuple(shape)}", remedy)


def check_archive(path: Path, growth: int = 2) -> None:
    """Refuse a zip file whose content, `growth` times as large once read, would not fit."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_memory(growth * size, CPU, "unpacking it", "save it as .npy or in smaller parts")


def open_bytes(path: Path) -> IO[bytes]:
    """Open the file for reading, and decompress it if its first bytes show compression."""
    with path.open("rb") as file:
        start = file.read(6)
    opener = next((o for magic, o in _OPENERS.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def chunks(path: Path, growth: int) -> Iterator[bytes]:
    """Yield the decompressed content. Fail if it expands implausibly or would not fit in memory."""
    check_memory(growth * path.stat().st_size, CPU, "reading it", _REMEDY)
    with open_bytes(path) as file:
        yield from _within_limits(
            iter(lambda: file.read(_CHUNK_BYTES), b""), path.stat().st_size, growth
        )


def check_unpacked(content: Iterable[bytes], stored: int, growth: int) -> None:
    collections.deque(_within_limits(content, stored, growth), maxlen=0)


def _within_limits(content: Iterable[bytes], stored: int, growth: int) -> Iterator[bytes]:
    size = 0
    for chunk in content:
        size += len(chunk)
        if size > max(_FREE_BYTES, _HIGHEST_RATIO * stored):
            raise ValueError(
                f"it unpacks to more than {size / 1e6:.0f} MB, over {_HIGHEST_RATIO} times "
                "its size; if that is right, decompress it first"
            )
        if size // _CHECKED_BYTES > (size - len(chunk)) // _CHECKED_BYTES:
            check_memory(growth * size, CPU, "reading it", _REMEDY)
        yield chunk
