"""Write the cells of an estimate, a slab at a time where the format allows it."""

import contextlib
import gzip
import io
import itertools
import json
import math
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchsmooth._core.runtime import CPU
from torchsmooth._core.tiles import Tile, tiles
from torchsmooth._extras import require
from torchsmooth._inputs.memory import check_memory
from torchsmooth._inputs.modes import Array, Labels
from torchsmooth._inputs.tables.fields import guarded, quoted
from torchsmooth._io.atomic import file_kind, put_in_place, replacing, temporary_beside
from torchsmooth._io.stored_labels import LABELS_KEY, json_array, pack_labels, time_type
from torchsmooth._io.tns import NAMES_COMMENT, map_path
from torchsmooth._progress import progress
from torchsmooth._sources.ranks import gather, own_region, together

# A slab and a batch of rows each take some tens of megabytes.
SLAB_CELLS = 1 << 22
_TABLE_ROWS = 1 << 17
_TEXT = (".csv", ".tsv", ".tns", ".csv.gz", ".tsv.gz", ".tns.gz")
_LONG = (*_TEXT, ".parquet")
_KINDS = (".npy", ".npz", ".pt", ".nc", *_LONG)
_EXTRAS = {".nc": ("xarray", "netCDF4"), ".parquet": ("pyarrow.parquet",)}


@dataclass(frozen=True)
class Output:
    """A tensor that is computed as it is written: all of it, or only the `listed` cells."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    labels: Labels
    slab: Callable[[Tile], Tensor]
    listed: tuple[Array, Array] | None = None  # (n, modes) indices and (n,) values
    # intervals at some cells, or all
    band: Callable[[Array | None], tuple[Tensor, Tensor]] | None = None

    @property
    def columns(self) -> list[str]:
        names = ("estimate", "low", "high") if self.band else ("estimate",)
        return [self.labels.value_name(name) for name in names]

    def slabs(self, cells: int, rows: slice | None = None) -> Iterator[tuple[Tile, Array]]:
        """Yield the slabs in row-major order, within `rows` of the first mode if that is given."""
        start, stop = (rows.start, rows.stop) if rows else (0, self.shape[0])
        parts = tiles((stop - start, *self.shape[1:]), cells) if stop > start else []
        for first, *rest in progress("writing", "slab", parts):
            tile = (slice(start + first.start, start + first.stop), *rest)
            yield tile, self.slab(tile).cpu().numpy()

    def rows(self) -> Iterator[tuple[Array, list[Array]]]:
        """Yield batches of (modes, n) indices, with n values for each of `columns`."""
        for indices, values in self._estimates():
            ends = self.band(indices.T) if self.band else ()
            yield indices, [values, *(end.cpu().numpy() for end in ends)]

    def _estimates(self) -> Iterator[tuple[Array, Array]]:
        if self.listed is not None:
            for start in range(0, len(self.listed[1]), _TABLE_ROWS):
                indices, values = (part[start : start + _TABLE_ROWS] for part in self.listed)
                yield indices.T, values
            return
        for tile, values in self.slabs(_TABLE_ROWS):
            yield np.mgrid[tile].reshape(len(tile), -1), values.ravel()

    def arrays(self) -> list[Array]:
        """Return a dense array for each of `columns`."""
        return [
            self.whole(),
            *(end.cpu().numpy() for end in (self.band(None) if self.band else ())),
        ]

    def whole(self) -> Array:
        needed = 2 * math.prod(self.shape) * self.dtype.itemsize
        check_memory(needed, CPU, "this format", "write .npy, which goes slab by slab")
        return self.slab(tuple(slice(0, size) for size in self.shape)).cpu().numpy()


def check_format(path: Path, listed: bool = False, banded: bool = False) -> str:
    """Check that the output can be written in the path's format, and return its extension."""
    kind = file_kind(path, _KINDS)
    if listed and kind not in _LONG:
        raise ValueError(
            f"{kind} holds every cell; write only some as .csv, .tsv, .parquet or .tns"
        )
    if banded and kind.startswith((".npy", ".pt", ".tns")):
        raise ValueError(
            f"{kind} holds one number per cell; write intervals as .csv, .parquet, .npz or .nc"
        )
    for module in _EXTRAS.get(kind, ()):
        require(module, "tables")
    return kind


def check_room(path: Path, cells: int, labels: Labels) -> None:
    kind = check_format(path)
    needed = cells * (4 + (4 * len(labels.names) if kind in _TEXT[:3] else 0))
    if needed > (free := shutil.disk_usage(path.resolve().parent).free):
        raise ValueError(
            f"writing {cells:,} cells needs at least {needed / 1e9:.3g} GB, and the disk has "
            f"{free / 1e9:.3g} GB free; write only the listed cells (--cells listed), or keep the "
            "compact estimate (--save, Estimate.save)"
        )
    if kind.startswith(".tns") and any(
        "\n" in str(label) or "\r" in str(label)
        for values in labels.values
        for label in (() if values is None else values)
    ):
        raise ValueError("a label spans lines, which a .map file cannot hold; write .csv")


def write(path: Path, output: Output) -> None:
    kind = check_format(path, output.listed is not None)
    cells = math.prod(output.shape) if output.listed is None else len(output.listed[1])
    check_room(path, cells, output.labels)
    with contextlib.ExitStack() as stack:
        temporary = stack.enter_context(replacing(path))
        if kind.startswith(".tns"):
            for mode, size in enumerate(output.shape):
                target = map_path(path, mode)
                if output.labels.values[mode] is not None or target.exists():
                    text = "".join(f"{label}\n" for label in _texts(output.labels.of(mode, size)))
                    stack.enter_context(replacing(target)).write_text(text, "utf-8")
        if kind in _TEXT:
            with _open_text(temporary, kind) as file:
                _write_text(file, output, kind)
        else:
            _BINARY_WRITERS[kind](temporary, output)


def write_together(path: Path, output: Output, group: Any) -> None:
    """Write one .npy file, a share per rank. All ranks must see the same file system."""
    leads = dist.get_rank(group) == 0
    temporary = gather(temporary_beside(path), group)[0]
    header = io.BytesIO()
    _npy_header(header, output.shape, output.dtype)
    rows = own_region(output.shape, 0, group)[0]
    step = math.prod(output.shape[1:])
    try:
        with together(group):
            if leads:
                check_room(path, math.prod(output.shape), output.labels)
                temporary.write_bytes(header.getvalue())
        with together(group), temporary.open("rb+") as file:
            file.seek(header.tell() + rows.start * step * output.dtype.itemsize)
            _write_slabs(file, output, rows)
            file.flush()
            os.fsync(file.fileno())
        with together(group):
            if leads:
                put_in_place(temporary, path)
    finally:  # Every rank cleans up, since a rank that died cannot.
        temporary.unlink(missing_ok=True)


def write_rows(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write a small CSV or TSV table."""
    kind = file_kind(path, (".csv", ".tsv"))
    delimiter = "\t" if kind == ".tsv" else ","
    with replacing(path) as temporary, _open_text(temporary, kind) as file:
        for row in rows:
            file.write(delimiter.join("" if c is None else _field(str(c)) for c in row) + "\n")


def _npy_header(file: IO[bytes], shape: Sequence[int], dtype: torch.dtype) -> None:
    descr = np.dtype(f"f{dtype.itemsize}").str
    header = {"descr": descr, "fortran_order": False, "shape": tuple(shape)}
    np.lib.format.write_array_header_1_0(file, header)


def _open_text(path: Path, kind: str) -> IO[str]:
    opener: Any = gzip.open if kind.endswith(".gz") else open
    return opener(path, "wt", encoding="utf-8", newline="")


def _write_text(file: IO[str], output: Output, kind: str) -> None:
    labels = output.labels
    modes = list(enumerate(output.shape))
    if kind.startswith(".tns"):
        delimiter = " "
        file.write(f"{NAMES_COMMENT}{json.dumps(labels.names)}\n")
        fields = [np.arange(1, size + 1).astype(str).astype(object) for _, size in modes]
    else:
        delimiter = "\t" if kind.startswith(".tsv") else ","
        header = [_field(name) for name in (*labels.names, *output.columns)]
        fields = [np.array([*map(_field, _texts(labels.of(*mode)))], object) for mode in modes]
        # Excel needs the byte-order mark for anything beyond ASCII; other tools prefer none.
        is_ascii = all(text.isascii() for text in itertools.chain(header, *fields))
        file.write(("" if is_ascii else "\ufeff") + delimiter.join(header) + "\n")
    for indices, values in output.rows():
        columns = [texts[index].tolist() for texts, index in zip(fields, indices, strict=True)]
        rows = zip(*columns, *(each.astype(str).tolist() for each in values), strict=True)
        file.write("\n".join(map(delimiter.join, rows)) + "\n")


def _texts(labels: Array) -> list[str]:
    if labels.dtype.kind == "M":
        return np.datetime_as_string(
            labels, "auto" if (labels == labels.astype("M8[D]")).all() else None
        ).tolist()
    return [str(label) for label in labels]


def _field(label: str) -> str:
    text = guarded(label)
    return quoted(text, ",;\t|", always=text != text.strip())


def _write_npy(path: Path, output: Output) -> None:
    with path.open("wb") as file:
        _npy_header(file, output.shape, output.dtype)
        _write_slabs(file, output)


def _write_slabs(file: IO[bytes], output: Output, rows: slice | None = None) -> None:
    for _, values in output.slabs(SLAB_CELLS, rows):
        start = file.tell()
        file.write(np.ascontiguousarray(values).data)
        if sys.platform == "linux":  # This lets the disk write one slab while the next is computed.
            os.posix_fadvise(file.fileno(), start, values.nbytes, os.POSIX_FADV_DONTNEED)


def _write_npz(path: Path, output: Output) -> None:
    arrays: dict[str, Any] = dict(zip(("estimate", "low", "high"), output.arrays(), strict=False))
    arrays[LABELS_KEY] = json_array(pack_labels(output.labels, arrays))
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _write_torch(path: Path, output: Output) -> None:
    with path.open("wb") as file:
        torch.save(torch.from_numpy(output.whole()), file)


def _write_netcdf(path: Path, output: Output) -> None:
    values = [_uniform(each, "calendar") for each in output.labels.values]
    labels = replace(output.labels, values=Labels.of_modes(output.labels.names, values).values)
    arrays = [labels.to_xarray(each, output.columns[0]) for each in output.arrays()]
    ends = [f"{name}_" if name == arrays[0].name else name for name in output.columns[1:]]
    variables = dict(zip([arrays[0].name, *ends], arrays, strict=True))
    for array in arrays:
        for described in (array, *array.coords.values()):
            described.attrs = {str(k): _storable(v) for k, v in described.attrs.items()}
    try:
        require("xarray", "tables").Dataset(variables).to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:
        raise ValueError(
            f"NetCDF refused the output ({error}); check the disk's free space, or write .npz"
        ) from None


def _storable(attribute: Any) -> Any:
    """Return the attribute as text, unless NetCDF can store it: text, numbers or lists of them."""
    array = np.asarray(attribute, object)
    kinds = {np.asarray(item).dtype.kind for item in array.ravel()}
    is_plain = array.ndim < 2 and (kinds <= set("iuf") or kinds == {"U"})
    return attribute if is_plain else str(attribute)


def _write_parquet(path: Path, output: Output) -> None:
    arrow = require("pyarrow", "tables")
    parquet = require("pyarrow.parquet", "tables")
    labels = [arrow.array(_uniform(each, "zone")) for each in output.labels.of_all(output.shape)]
    names = [*output.labels.names, *output.columns]
    types = [
        *(column.type for column in labels),
        *[arrow.from_numpy_dtype(f"f{output.dtype.itemsize}")] * len(output.columns),
    ]
    with parquet.ParquetWriter(path, arrow.schema(zip(names, types, strict=True))) as writer:
        for indices, values in output.rows():
            columns = [column.take(index) for column, index in zip(labels, indices, strict=True)]
            writer.write_table(arrow.table([*columns, *values], names))


def _uniform(labels: Array | None, native: str) -> Array | None:
    """Convert object labels to text, except for the times that the format stores natively."""
    if (time_type(labels) or {}).get(native):
        return labels
    return labels if labels is None or labels.dtype != object else np.array(_texts(labels), object)


_BINARY_WRITERS = {
    ".npy": _write_npy,
    ".npz": _write_npz,
    ".pt": _write_torch,
    ".nc": _write_netcdf,
    ".parquet": _write_parquet,
}
