"""--fill: the input as it came, with the estimate in its gaps."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsmooth._core.tiles import Tile
from torchsmooth._extras import require
from torchsmooth._inputs.entries import is_sparse
from torchsmooth._inputs.labelled import Labelled, labels_of
from torchsmooth._io.atomic import replacing
from torchsmooth._io.gaps import Fitted
from torchsmooth._io.read import TEXT
from torchsmooth._io.refill import refill_excel, refill_text
from torchsmooth._io.write import Output, check_format, write
from torchsmooth._result.estimate import Estimate
from torchsmooth._result.fill_frames import filled_arrow

_TABLES = {**dict.fromkeys(TEXT, "text"), ".xlsx": "xlsx", ".parquet": "parquet", ".pq": "parquet"}
_OTHER_VALUES = {"count": True, "repeated": "sum", "absent": "zero", "log1p": True}


def add_fill(add: Callable[..., object]) -> None:
    add("--fill", action="store_true", help="write the input itself, with only its gaps filled")
    add("--mark", action="store_true", help="with --fill, add columns that mark the filled cells")


def check_fill(options: argparse.Namespace) -> None:
    """Everything that can be refused before the input is read."""
    kind = _table_kind(options.input)
    if options.mark and not (options.fill and kind):
        raise ValueError("--mark adds columns to a filled table; give it a table, and --fill")
    if not options.fill:
        return
    for flag, value in (*_OTHER_VALUES.items(), ("cells", "listed")):
        if getattr(options, flag, None) == value:
            asked = f"--{flag}" if value is True else f"--{flag} {value}"
            raise ValueError(f"--fill keeps the input's values and {asked} does not; leave one out")
    if getattr(options, "interval", None) is not None:
        raise ValueError("--fill adds no intervals; write them in a run without it")
    if kind is None:
        check_format(options.output)
    elif kind != _table_kind(options.output) or (
        {_suffix(options.input), _suffix(options.output)} == {".csv", ".tsv"}
    ):
        raise ValueError(
            f"--fill gives a table back in its own format; end the output's name in "
            f"{_suffix(options.input)}"
        )


def check_fillable(data: Labelled) -> None:
    if data._form is None and is_sparse(data.values):
        raise ValueError("--fill needs a table or a dense array, and this is sparse; leave it out")


def write_filled(fit: Estimate, data: Labelled, options: argparse.Namespace) -> None:
    source, target = options.input.expanduser(), options.output.expanduser()
    kind = _table_kind(source)
    if kind is None:
        _write_array(fit, data, target)
    elif kind == "parquet":
        parquet = require("pyarrow.parquet", "tables")
        with parquet.ParquetFile(source) as file:
            table = filled_arrow(fit, file.read(), options.mark, data._form)
        with replacing(target) as path:
            parquet.write_table(table, path)
    else:
        fitted = Fitted(fit.shape, fit._labels, lambda cells: fit.predict(cells).cpu().numpy())
        refill = refill_text if kind == "text" else refill_excel
        refill(source, target, data._form, fitted, options.mark)


def _write_array(fit: Estimate, data: Labelled, target: Path) -> None:
    is_aligned = data.modes == fit.modes and all(map(np.array_equal, data.labels, fit.labels))
    values = data.values if is_aligned else fit.fill(data).values  # the former may be on disk
    dtype = np.promote_types(values.dtype, np.float32)  # wide enough for every observed value

    def slab(tile: Tile) -> Tensor:
        given = torch.from_numpy(np.array(values[tile], dtype.newbyteorder("=")))
        return given.where(~given.isnan(), fit.to_tensor(tile).to(given)) if is_aligned else given

    kind = torch.float32 if dtype == np.float32 else torch.float64
    write(target, Output(data.shape, kind, labels_of(data), slab))


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _table_kind(path: Path) -> str | None:
    return _TABLES.get(_suffix(path))
