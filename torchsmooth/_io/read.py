"""One function for every file format."""

import dataclasses
import errno
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchsmooth._inputs.contests import as_contests, sides_first
from torchsmooth._inputs.frames import as_labelled, as_pandas, is_instance, stacked_variables
from torchsmooth._inputs.graphs import undirected
from torchsmooth._inputs.labelled import Labelled
from torchsmooth._inputs.settings import check_choice, check_integer, check_mode, is_sequence
from torchsmooth._inputs.ties import Symmetric, named_ties
from torchsmooth._inputs.times.regular import in_time_order, with_absent_steps
from torchsmooth._io import arrays
from torchsmooth._io.atomic import PathLike, file_kind
from torchsmooth._io.hyperedges import read_hyperedges
from torchsmooth._io.matlab import read_matlab
from torchsmooth._io.matrix_market import read_matrix_market
from torchsmooth._io.netcdf import read_netcdf
from torchsmooth._io.options import Options
from torchsmooth._io.tables import tabular
from torchsmooth._io.tables.rows import Form
from torchsmooth._io.tns import read_tns

TEXT = (".csv", ".tsv", ".txt", ".dat", ".data", ".edges", ".edgelist")
NETCDF = (".nc", ".nc4", ".cdf")
PARQUET = (".parquet", ".pq")
_INTERCHANGE = (".json", ".json.gz", ".hif", ".hif.gz")
_READERS: dict[str, Callable[[Path, Options], Labelled]] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    **dict.fromkeys((".pt", ".pth"), arrays.read_torch),
    ".mat": read_matlab,
    **dict.fromkeys((".rdata", ".rda", ".rds"), arrays.read_r),
    **dict.fromkeys(NETCDF, read_netcdf),
    **dict.fromkeys(PARQUET, tabular.read_parquet),
    **dict.fromkeys((".h5", ".hdf5"), arrays.read_hdf5),
    ".xlsx": tabular.read_excel,
    **dict.fromkeys((*TEXT, *(f"{kind}.gz" for kind in TEXT)), tabular.read_delimited),
    **dict.fromkeys((".mtx", ".mtx.gz"), read_matrix_market),
    **dict.fromkeys((".tns", ".tns.gz"), read_tns),
    **dict.fromkeys(_INTERCHANGE, read_hyperedges),
}


def read(
    path: PathLike | Any,
    *,
    name: str | None = None,
    modes: Sequence[str | int] | None = None,
    value: str | int | Sequence[str | int] | None = None,
    count: bool = False,
    absent: str | None = None,
    repeated: str | None = None,
    layout: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    weights: str | bool = False,
    header: bool | None = None,
    missing: Sequence[str | float] | str | float = (),
    symmetric: Symmetric = False,
    regular: bool | str | Sequence[str] = False,
    size: int | None = None,
) -> Labelled:
    """Read a tensor and its labels from a file, or a pandas, polars, xarray or NetworkX object.

    The extension names the format: .npy, .npz, .pt, .mat, .RData, .rds, .nc, .h5, .parquet,
    .xlsx, and .csv, .tsv, .txt, .dat, .data, .edges, .mtx and .tns, which may be gzipped. A .json
    or .hif file is in the Hypergraph Interchange Format. Printing the result shows what was decided
    about the file, and why.

    Args:
        name: The array or sheet to read, where a file holds several. Use dots to reach inside
            structs, cells and lists, as in "run.X.2".
        modes: A long table's mode columns, by name or by number from 1. By default,
            all but the value column.
        value: A long table's value column. By default the last, unless that looks like a time or
            an identifier. A list of columns, or of a NetCDF file's variables, becomes a last mode
            that is named "variables".
        count: Count the rows of each cell, for an event log with no value column.
        absent: Whether cells that are not listed are "missing" (the default in tables) or "zero"
            (the default in .tns files, sparse matrices and counts).
        repeated: "sum" or "mean" combines the rows of one cell, which are otherwise an error.
        layout: "long" (one cell a row), "wide" (a matrix with a header and row labels) or
            "matrix" (no row labels, as in samples by variables). By default it is detected.
            "hyperedges" reads a line of vertices per edge, as `Entries.from_hyperedges` would.
            "contests" reads a row per game. Its `modes` are the winner, the loser, and any
            contexts. A `value` column counts the games of a row. The result holds each side's
            share, and carries its trials and its skew pair to the estimators.
        size: For hyperedges, the number of vertices in a group; 3 by default.
        decimal: The decimal mark, "." or ",", for a table in which the other groups thousands.
        encoding: The encoding of a text file that is not UTF-8, UTF-16 or Windows-1252.
        weights: A long table's column of weights, which the estimators then use. With
            `repeated="mean"`, True weighs each cell by the number of its rows.
        header: Whether a table's first row names its columns. By default it is detected.
        missing: More spellings of a missing value, or numbers that stand for one: ["n.d.", -999].
        symmetric: The modes that have the same indices, like ("from", "to") or (0, 1); True means
            all. They get the same labels, and each listed cell is copied to its mirror images, as
            a list of undirected edges needs.
        regular: Add the absent steps of evenly spaced times, such as the hours with no row. If
            no mode has times, True takes the longest mode of whole numbers. The modes can also be
            given by name.

    Examples:
        >>> import pandas as pd, torchsmooth as ts
        >>> log = pd.DataFrame({"user": ["ann", "ann", "bo"], "page": ["a", "a", "b"]})
        >>> ts.read(log, count=True).values
        array([[2., 0.],
               [0., 1.]])
    """
    check_choice(absent, "absent", (None, "missing", "zero"))
    check_choice(repeated, "repeated", (None, "sum", "mean"))
    check_choice(layout, "layout", (None, "long", "wide", "matrix", "hyperedges", "contests"))
    check_choice(decimal, "decimal", (None, ".", ","))
    check_choice(header, "header", (None, True, False))
    given: Any = missing if is_sequence(missing) else [missing]
    spellings = frozenset(str(each).strip().lower() for each in given)
    if layout == "contests":
        if absent or repeated or weights or symmetric or is_sequence(value):
            raise ValueError(
                "layout='contests' takes modes and one value that counts games; leave out absent, "
                "repeated, weights and symmetric"
            )
        rows: dict[str, Any] = {"name": name, "modes": modes, "decimal": decimal, "header": header}
        rows |= {"encoding": encoding, "missing": missing, "regular": regular, "size": size}
        rows |= {"count": True} if value is None else {"value": value, "repeated": "sum"}
        wins = read(path, layout="long", absent="zero", **rows)
        if modes is None and (named := sides_first(wins)) != list(wins.modes):
            rows["modes"] = named
            wins = read(path, layout="long", absent="zero", **rows)
        return as_contests(wins)
    if count and (value is not None or repeated is not None):
        raise ValueError("count takes the place of value and repeated; leave them out")
    if weights is True and repeated != "mean":
        raise ValueError(
            "weights=True (--weights with no column) weighs each cell by the number of rows that "
            "were averaged; add repeated='mean' (--repeated mean), or name a column of weights"
        )
    if count and weights:
        raise ValueError("counted rows take no weights; to add up a column, use repeated='sum'")
    weights = bool(weights) if isinstance(weights, bool | None) else str(weights)
    listed = modes.split(",") if isinstance(modes, str) else modes
    columns = None if listed is None else [str(mode) for mode in listed]
    several: Any = value if is_sequence(value) else ()
    if is_sequence(value) and not len(several):
        raise ValueError("value is an empty list; name the columns of values, or leave it out")
    options = Options(
        name=name,
        modes=columns,
        value=None if value is None or len(several) else str(value),
        variables=[str(each) for each in several],
        count=count,
        absent=absent,
        repeated=repeated,
        layout=layout,
        decimal=decimal,
        encoding=encoding,
        weights=weights,
        header=header,
        missing=spellings,
        size=Options.size if size is None else check_integer(size, "size", 2),
    )
    is_hypergraph = layout == "hyperedges" or _is_interchange(path)
    if size is not None and not is_hypergraph:
        raise ValueError("size is for hyperedges; add layout='hyperedges' (--layout hyperedges)")
    if is_hypergraph and (modes or options.values or weights or repeated):
        raise ValueError("hyperedges have no columns; of those options, only count applies")
    if layout in ("wide", "matrix") and options.names_columns:
        raise ValueError(
            f"modes, value, count and weights are for long tables, not for layout={layout!r}"
        )
    data = _read(path, options)
    data = dataclasses.replace(data, _decisions=(*options.decisions.values(),) or data._decisions)
    data = in_time_order(dataclasses.replace(data, _form=data._form or Form(options)))
    if regular:
        asked: Any = [] if regular is True else regular if is_sequence(regular) else [regular]
        data = with_absent_steps(data, [check_mode(mode, "regular", data.modes) for mode in asked])
    return undirected(data, named_ties(symmetric, None, data.modes))


def _is_interchange(path: Any) -> bool:
    return isinstance(path, str | os.PathLike) and str(path).lower().endswith(_INTERCHANGE)


def _read(path: Any, options: Options) -> Labelled:
    if options.layout == "hyperedges" and not isinstance(path, str | os.PathLike):
        raise TypeError("layout='hyperedges' reads a file; for lists, use Entries.from_hyperedges")
    path = as_pandas(path)
    if is_instance(path, "pandas", "DataFrame"):
        return tabular.read_frame(path, options)
    if is_instance(path, "xarray", "Dataset"):
        names = options.values or ([options.name] if options.name else [])
        stack = stacked_variables(path, names)
        path = path[names[0]] if names and not options.variables else stack
    if labelled := as_labelled(path):
        return labelled

    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(file))
    is_lines = options.layout == "hyperedges"
    reader = read_hyperedges if is_lines else _READERS[file_kind(file, _READERS)]
    try:
        return reader(file, options)
    except (ImportError, PermissionError):
        raise
    except Exception as error:  # Each library has its own ways to report a damaged file.
        if _is_ours(error):
            raise ValueError(f"cannot read {file}: {error}") from None
        reason = str(error).strip().split("\n")[0][:200] or type(error).__name__
        raise ValueError(
            f"cannot read {file}: it is damaged or not what its extension says ({reason}); "
            "save or copy it again"
        ) from error


def _is_ours(error: Exception) -> bool:
    """Return whether this package raised the error, which then names a cause and a remedy."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    module = trace.tb_frame.f_globals.get("__name__", "") if trace else ""
    return type(error) in (ValueError, TypeError) and module.startswith("torchsmooth.")
