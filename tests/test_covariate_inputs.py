"""Covariates: their encoding, their errors, and new slices that only they describe."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchsmooth as ts
from torchsmooth._inputs.covariates import encoded_covariates, encoded_like
from torchsmooth._inputs.modes import Labels
from torchsmooth._io.options import Options
from torchsmooth._io.tables.covariates import read_covariates

LABELS = Labels.of_modes(["film"], [[*"abcd"]])
FILMS = pd.DataFrame(
    {
        "length": [3.5, np.nan, 1.5, np.nan, 99],
        "genre": ["war", None, "war|comedy", "comedy", "noir"],
        "colour": 1,
    },
    pd.Index([*"bcadz"], name="film"),
)
ENCODED = [[-1, 1, 1], [1, 0, 1], [0, 2 / 3, 2 / 3], [0, 1, 0]]


def encode(given):
    return encoded_covariates(given, LABELS, [4], torch.device("cpu"))[0]


def test_the_encoding():
    known = encode({"film": FILMS})
    assert np.allclose(known.matrix, ENCODED)
    assert np.allclose(encode({0: FILMS.loc[[*"abcd"]].to_numpy()}).matrix, ENCODED)
    new = encoded_like(known, FILMS.iloc[:, ::-1], Labels.of_modes(["film"], [["z"]]), 0, 1)
    assert new.tolist() == [[96.5, 0, 0]]


def test_a_row_of_units_leaves_numbers_as_numbers(tmp_path):
    (tmp_path / "f.csv").write_text("film,length\n,hours\na,1.5\nb,3.5\nc,1.5\nd,3.5\n")
    table = read_covariates(tmp_path / "f.csv", Options())
    assert encode({0: table}).matrix.tolist() == [[-1], [1], [-1], [1]]


@pytest.mark.parametrize("kind", ["csv", "txt", "xlsx", "parquet"])
def test_files(kind, tmp_path):
    path = tmp_path / f"films.{kind}"
    if kind == "txt":
        FILMS.reset_index().to_csv(path, sep=";", decimal=",")
    else:
        {"csv": FILMS.to_csv, "xlsx": FILMS.to_excel, "parquet": FILMS.to_parquet}[kind](path)
    assert np.allclose(encode({0: read_covariates(path, Options())}).matrix, ENCODED)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({0: FILMS.drop("c")}, "lack 1 of its labels, such as 'c'"),
        ({0: FILMS.rename(index={"z": "a"})}, "2 rows for 'a'"),
        ({0: np.ones((3, 2))}, "3 rows, but it has 4"),
        ({0: [1, 2, np.inf, 4]}, "infinite for film c"),
        ({0: ["1", "2", "<0.5", "2"]}, "'<0.5' among numbers"),
        ({0: ["1.5", "2", "about 3", "2"]}, "'about 3' among numbers"),
        ({0: np.ones((4, 2, 2))}, "a row per index"),
        ({"actor": FILMS}, "no mode"),
        (FILMS, "which mode"),
    ],
)
def test_bad_covariates(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.denoise(ts.Labelled(np.arange(4.0), LABELS), covariates=given)


def test_covariates_place_new_slices(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, wells = np.random.default_rng(0), pd.Index([f"w{n}" for n in range(24)], name="well")
    depth = pd.Series(rng.permutation(24) / 24, wells, name="depth")
    truth = pd.DataFrame(np.outer(depth, np.linspace(1, 3, 6)), wells, [*"abcdef"])
    y = truth + rng.normal(0, 0.02, truth.shape)
    y.iloc[[0, 21, 22, 23]] = np.nan
    y[:20].to_csv("old.csv"), y[20:].to_csv("new.csv"), depth.to_csv("wells.csv")
    flags = ("--covariates", "well=wells.csv", "--layout", "wide")
    fitting = ("denoise", "old.csv", "--effort", "quick", "--save", "fit.npz", *flags)
    assert cli(*fitting, "-o", "out.csv")[::2] == (0, "")  # with no warning of the empty slice
    assert cli(*fitting, "-o", "wells.csv")[0] != 0
    assert cli("apply", "fit.npz", "new.csv", "-o", "new.npy", *flags)[::2] == (0, "")
    fit = ts.load("fit.npz")
    placed, plain = fit.extend(y[20:], covariates=depth), fit.extend(y[20:])
    assert np.allclose(placed, np.load("new.npy"))
    assert placed.error(truth[20:]) < 0.1 * plain.error(truth[20:])
    assert np.array_equal(placed.to_numpy()[0], plain.to_numpy()[0])
    with pytest.raises(ValueError, match="without covariates"):
        fit.extend(y[:20], 1, covariates=np.arange(6))
