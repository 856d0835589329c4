import gzip
import os
import pickle
import random

import h5py
import numpy as np
import pandas as pd
import pytest
import pyttb
import rdata
import reference
import scipy.io
import scipy.sparse
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import torchsmooth as ts

Y = reference.noisy((3, 4, 5))
SPARSE = np.where(Y > 2.2, Y, 0)
AWKWARD = ["=1+1", "-5", "+x", "@a", "'=b", "NA", "007", "a,b", 'q"', "é;", "<b>", "$x$", "#1", "-"]


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["y"] = Y.T
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "y.npy": lambda path: np.save(path, np.asfortranarray(Y)),
    "y.npz": lambda path: np.savez_compressed(path, y=Y, hours=np.arange(3)),
    "y.pt": lambda path: torch.save(torch.tensor(Y, requires_grad=True), path),
    "dict.pt": lambda path: torch.save({"y": torch.tensor(Y), "step": 3}, path),
    "y.mat": lambda path: scipy.io.savemat(path, {"y": Y, "n": 3, "note": "hi", "v": [1, 2]}),
    "v73.mat": matlab_73,
    "y.h5": lambda path: h5py.File(path, "w").create_dataset("group/y", data=Y).file.close(),
    "y.rds": lambda path: rdata.write_rds(path, Y),
    "y.RData": lambda path: rdata.write_rda(path, {"y": Y, "note": "hi"}),
    "y.nc": lambda path: xr.DataArray(Y).to_netcdf(path),
    "classic.nc": lambda path: xr.DataArray(Y, name="y").to_netcdf(path, engine="scipy"),
    "dense.tns": lambda path: pyttb.export_data(pyttb.tensor(Y), str(path)),
    "sparse.tns": lambda path: pyttb.export_data(pyttb.tensor(Y).to_sptensor(), str(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files_of_other_tools_read_back(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_allclose(ts.read(tmp_path / name).values, Y, rtol=1e-15)


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_a_clear_error(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: 40 if name == "classic.nc" else path.stat().st_size // 2])
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        ts.read(path)


def test_sparse_arrays_have_zero_where_absent(tmp_path):
    matrix = scipy.sparse.csc_matrix(SPARSE[0])
    scipy.io.savemat(tmp_path / "a.mat", {"a": matrix})
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    torch.save(torch.tensor(SPARSE[0]).to_sparse(), tmp_path / "a.pt")
    for path in tmp_path.iterdir():
        assert_array_equal(ts.read(path).values, SPARSE[0])
        assert np.isnan(ts.read(path, absent="missing").values).sum() == (SPARSE[0] == 0).sum()


def test_several_arrays_are_listed(tmp_path):
    np.savez(tmp_path / "two.npz", first=Y, second=Y[0])
    with pytest.raises(ValueError, match=r"first \(3 x 4 x 5\), second \(4 x 5\).*--name"):
        ts.read(tmp_path / "two.npz")
    assert ts.read(tmp_path / "two.npz", name="second").shape == (4, 5)


def test_no_file_runs_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save(Payload(), tmp_path / "y.pt")
    np.save(tmp_path / "y.npy", np.array([[Payload()]]))
    (tmp_path / "y.npz").write_bytes(pickle.dumps(Payload()))
    for name in ("y.pt", "y.npy", "y.npz"):
        for reader in (ts.read, ts.load):
            with pytest.raises(ValueError, match="damaged"):
                reader(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_frostt_with_maps(tmp_path):
    (tmp_path / "t.tns.gz").write_bytes(gzip.compress(b"# c\n1 1\t2  1.5\r\n\n2 3 1 -2 # d\n"))
    (tmp_path / "mode-1-users.map").write_text("007\nNA\nunseen\n")
    data = ts.read(tmp_path / "t.tns.gz")
    assert (data.modes[0], data.labels[0].tolist()) == ("users", ["007", "NA", "unseen"])
    assert (data.shape, data.values[0, 0, 1], data.values.sum()) == ((3, 3, 2), 1.5, -0.5)
    assert np.isnan(ts.read(tmp_path / "t.tns.gz", absent="missing").values).sum() == 16


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 2\n0 1 3\n", "line 2 has the index 0"),
        ("1 1 2\n1.5 1 3\n", "line 2 has the index 1.5"),
        ("1 1 2\n\n1 2\n", "line 3 should hold 2 indices"),
        ("1 1 2\n1 1 3\n", "both line 1 and line 2"),
        ("1 1 2\n99999999999 1 3\n", "GB of memory"),
        ("1 " * 30 + "\n", "29 modes"),
        ("sptensor\n2\n2 2\n1\n3 1 5\n", "line 5 has the index 3.*1 to 2"),
        ("sptensor\n2\n2 2\n2\n1 1 5\n", "promises 2 entries and it has 1"),
        ("tensor\n3\n99999 99999 99999\n1\n", "GB of memory"),
        ("ktensor\n", "full tensor"),
    ],
)
def test_bad_tns(tmp_path, text, message):
    (tmp_path / "t.tns").write_text(text)
    with pytest.raises(ValueError, match=message):
        ts.read(tmp_path / "t.tns")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "kind", ["npy", "npz", "pt", "nc", "csv", "tsv", "csv.gz", "parquet", "tns", "tns.gz"]
)
def test_every_output_reads_back(tmp_path, kind, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 6, rng.integers(2, 5))
    names = ["=a" if kind != "nc" else "a", "b c", "estimate", "é"][: len(shape)]
    labels = [rng.permutation(AWKWARD)[:size].tolist() for size in shape]
    y = reference.noisy(shape, seed).astype(rng.choice(["f4", "f8"]))
    fit = ts.borda(xr.DataArray(y, labels, names), 1, 1)
    fit.write(tmp_path / f"out.{kind}")
    data = ts.read(tmp_path / f"out.{kind}").to_xarray()
    if kind not in ("npy", "pt"):
        data = data.sel(dict(zip(names, labels, strict=True))).transpose(*names)
    assert_array_equal(data.values.astype(y.dtype), fit.to_numpy())


def test_labels_are_no_formulas_in_a_spreadsheet(tmp_path):
    fit = ts.borda(pd.DataFrame(np.eye(len(AWKWARD)), AWKWARD).rename_axis("=name"), 1, 0)
    fit.write(tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    fields = {table.columns[0], *table.iloc[:, 0]}
    assert {field for field in fields if field[0] in "=+-@"} == {"-5"}
    assert {"'=1+1", "'=name", "007"} <= fields


@pytest.mark.parametrize("kind", ["csv", "tns"])
def test_damaged_text_gives_only_clear_errors(tmp_path, kind):
    path, rng = tmp_path / f"t.{kind}", random.Random(0)
    ts.borda(Y[:2, :3, :2], 1, 1).write(path)
    originals = [
        path.read_bytes(),
        b"sptensor\n2\n2 2\n2\n1 1 5\n2 1 3\n",
        b",a,b\nx,1.5,2\ny,3,4\n",
    ]
    pieces = [
        *(bytes([byte]) for byte in b',;"\n\r\t 09-.e#\0\xff'),
        b"",
        b"nan",
        b"1e999",
        b"\n\n",
    ]
    messages = []
    for _ in range(600):
        content = bytearray(rng.choice(originals))
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(content) + 1)
            content[start : start + rng.choice([0, 1, 1, 9, 999])] = rng.choice(pieces)
        path.write_bytes(content)
        try:
            assert len(ts.read(path).shape) >= 2
        except ValueError as error:
            messages.append(f"{error} {bytes(content)}")
    assert len(messages) > 100
    assert [message for message in messages if "not what its extension says" in message] == []


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_write_harms_nothing(tmp_path, monkeypatch, failure):
    def fail(_):
        raise failure

    fit = ts.borda(xr.DataArray(Y[0], [list("abcd"), range(5)]), 1, 1)
    monkeypatch.setattr(os, "fsync", fail)
    for name, save in (("a.csv", fit.write), ("a.tns", fit.write), ("a.npz", fit.save)):
        (tmp_path / name).write_text("old")
        with pytest.raises(type(failure)):
            save(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"] * 3
