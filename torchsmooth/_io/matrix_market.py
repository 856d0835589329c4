"""Read Matrix Market files, a common format for graphs and single-cell counts."""

import io
from pathlib import Path

import scipy.io

from torchsmooth._inputs.labelled import Labelled
from torchsmooth._io import limits
from torchsmooth._io.containers import labelled_array
from torchsmooth._io.options import Options
from torchsmooth._io.tables.text import open_text


def read_matrix_market(path: Path, options: Options) -> Labelled:
    with open_text(path, options.encoding, options.notes) as file:
        content = "".join(f"{line.strip()}\n" for line in file if line.strip()).encode()
    if not content.lower().startswith(b"%%matrixmarket"):
        raise ValueError("it does not begin with %%MatrixMarket; if it is a table, name it .txt")
    rows, columns, entries, form, field, symmetry = scipy.io.mminfo(io.BytesIO(content))
    if field == "complex":
        raise ValueError("its values are complex; save real numbers")
    limits.check_dense((rows, columns) if form == "array" else (4 * entries,))
    options.decide("layout", f"{form}, {field}, {symmetry}", "its first line says so")
    return labelled_array(scipy.io.mmread(io.BytesIO(content)), options)
