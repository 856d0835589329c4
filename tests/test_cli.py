import csv
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import torchsmooth as ts

BORDA = ("--method", "borda", "--blocks", "2", "--degree", "1")


def read_rows(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


def test_demo_runs_as_a_module(tmp_path):
    command = [sys.executable, "-m", "torchsmooth", "demo", "--picture", tmp_path / "demo.png"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(output.split("before, ")[1].split()[0]) < 0.002
    assert (tmp_path / "demo.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("command", [(), ("demo",), ("denoise",), ("run",)])
def test_help(cli, command):
    status, output, _ = cli(*command, "--help")
    assert (status, output[:6]) == (0, "usage:")


def test_npy_to_npy_with_a_summary(cli, tmp_path):
    y = reference.noisy((8, 9, 10), missing=0.1)
    np.save(tmp_path / "y.npy", y)
    status, output, errors = cli("denoise", tmp_path / "y.npy", "-o", tmp_path / "out.npy", *BORDA)
    assert (status, errors) == (0, "")
    assert_allclose(np.load(tmp_path / "out.npy"), ts.borda(y, 2, 1).to_numpy())
    for word in ("8 x 9 x 10", "observed", "blocks", "degree", "noise", "time"):
        assert word in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("none.npy", "-o", "out.npy", *BORDA), "none.npy"),
        (("y.npy", "-o", "y.npy", *BORDA), "also an input"),
        (("y.npy", "-o", "no/out.npy", *BORDA), "does not exist"),
        (("y.npy", "-o", "out.doc", *BORDA), ".csv"),
        (("y.npy", "-o", "out.npy", *BORDA, "--blocks", "9"), "only 4 indices"),
        (("y.npy", "-o", "out.npy", *BORDA, "--blocks", "a"), "6,4,10"),
        (("y.npy", "-o", "out.npy", *BORDA, "--log1p"), "above -1"),
        (("y.npy", "-o", "out.npy", *BORDA, "--device", "gpu"), "device 'gpu'"),
        (("y.npy",), "--output"),
    ],
)
def test_errors_take_one_line(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", np.arange(-8.0, 8).reshape(4, 4))
    status, _, errors = cli("denoise", *arguments)
    assert status != 0
    assert errors.count("\n") == 1
    assert message in errors
    assert [path.name for path in tmp_path.iterdir()] == ["y.npy"]


def test_chicago(cli, data_folder, tmp_path):
    source, target = data_folder / "chicago.csv", tmp_path / "out.csv"
    flags = ("--method", "borda", "--blocks", "6,4,10", "--degree", "2", "--log1p")
    assert cli("denoise", source, "-o", target, *flags)[0] == 0
    header, *rows = read_rows(target)
    counts = {tuple(row[:3]): float(row[3]) for row in read_rows(source)[1:]}
    assert header == ["hour", "area", "crime_type", "estimate"]
    assert len(rows) == len({tuple(row[:3]) for row in rows}) == 59_136

    y = np.log1p([counts[tuple(row[:3])] for row in rows]).reshape(24, 77, 32)
    expected = reference.borda(y, list(map(reference.block_sizes, y.shape, (6, 4, 10))), 2)
    assert_allclose([float(row[3]) for row in rows], expected.ravel(), atol=1e-8)
    published = ts.borda(y, [[4] * 6, [19, 19, 19, 20], [3] * 9 + [5]], 2)
    assert np.mean((published.to_numpy() - y) ** 2) == pytest.approx(0.247071, abs=5e-7)


def test_the_default_is_the_blend_with_every_output(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = reference.noisy((4, 5, 3))
    rows = [f"{i},={j},k{k},{y[i, j, k]}" for i, j, k in np.ndindex(y.shape)][:-1]
    Path("y.csv").write_text("\n".join(["Hour,b,c,v", *rows]))
    extras = ("--ordered", "hour", "--order-output", "order.csv", "--save", "fit.npz", "--verbose")
    status, output, _ = cli("denoise", "y.csv", "-o", "out.csv", "--cells", "listed", *extras)
    assert status == 0
    assert "absent cells are missing" in output
    assert re.search(r"^blend +\d+% (block-wise|low-rank|Gaussian|means)", output, re.MULTILINE)
    written = [float(row[3]) for row in read_rows(Path("out.csv"))[1:]]
    assert_allclose(written, ts.load("fit.npz").to_numpy().ravel()[:-1])
    order = read_rows(Path("order.csv"))
    assert [row[:3] for row in order[1:5]] == [["Hour", str(n), str(n)] for n in range(4)]
    assert order[5][2].startswith("'=")
