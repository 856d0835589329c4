"""Time and memory of reading a long table and a .tns file, at two sizes."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas
from common import header, in_fresh_process, interleaved, peak_bytes, row, run_parts, timed

import torchsmooth as ts


def growth(device: str) -> None:
    header("format", "500,000 rows: s, MB", "5 million: s, MB", "time ratio", "memory ratio")
    for kind in ("csv", "tns"):
        results = []
        with tempfile.TemporaryDirectory() as folder:
            for users in (500, 5000):
                path = Path(folder) / f"{users}.{kind}"
                y = np.random.default_rng(0).random((users, 100, 10), np.float32)
                ts.borda(y, 5, 1).write(path)
                seconds = timed(partial(ts.read, path))[0]
                results.append(
                    (seconds, in_fresh_process(peak_bytes, partial(ts.read, path), "cpu"))
                )
        (small_time, small_peak), (large_time, large_peak) = results
        cells = (f"{seconds:.2f}, {peak / 1e6:.0f}" for seconds, peak in results)
        row(kind, *cells, large_time / small_time, large_peak / small_peak)


def beside_pandas(device: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        ts.borda(np.random.default_rng(0).random((5000, 100, 10), np.float32), 5, 1).write(path)
        ours, theirs = interleaved([partial(ts.read, path), partial(pandas.read_csv, path)], 3)
    header("rows", "ts.read, s", "pandas.read_csv, s", "ratio")
    row("5 million", ours, theirs, ours / theirs)


if __name__ == "__main__":
    run_parts(__doc__, beside_pandas, growth)
