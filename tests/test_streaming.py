"""denoise and cross-validation on tensors that stay where they are."""

import csv

import numpy as np
import pytest
import torch
from extras import optional
from numpy.testing import assert_allclose
from stand_in import DEVICE, StandIn, is_away
from test_slabs import STORES, Watched

import torchsmooth as ts
from torchsmooth._core.terms import Tucker
from torchsmooth._experiments.random_field import random_field
from torchsmooth._sources.columns import collected

h5py = optional("h5py")

Y, SIGNAL = (x.double().numpy() for x in random_field((30, 28, 26), coordinates=2))
QUICK = {"memory": "120kB", "effort": "quick"}


def test_few_passes_within_the_budget_give_the_error_of_the_fit_in_memory(monkeypatch, tmp_path):
    expected = ts.denoise(Y).error(SIGNAL)
    # As on a large tensor: the sketch is a part of the cells, and one fold is enough.
    monkeypatch.setattr("torchsmooth._sources.sketched._SKETCH_CELLS", 6000)
    monkeypatch.setattr("torchsmooth._denoise.validation.LARGE", 1)
    fit = ts.denoise(watched := Watched(Y), memory="160kB")
    assert fit.error(SIGNAL) < 1.1 * expected
    assert watched.reads.max() <= 30
    assert watched.largest <= 160_000 / 4
    assert fit.observed == np.isfinite(Y).mean()
    assert fit.expected_error == pytest.approx(0.09 + fit.error(SIGNAL), rel=0.12)
    low, high = (end.numpy() for end in fit.interval(0.9))
    new = np.random.default_rng(0).normal(SIGNAL, 0.3)
    assert ((low < new) & (new < high)).mean() == pytest.approx(0.9, abs=0.03)
    fit.save(tmp_path / "fit.npz")
    assert "low-rank and local fits were left out" in str(ts.load(tmp_path / "fit.npz"))


@pytest.mark.parametrize("store", ["Fortran order", "zarr", "lazy xarray"])
def test_every_store_gives_the_same(store, tmp_path):
    y, options = Y[:14, :10, :9], {"memory": "10kB", "effort": "quick"}
    fit, expected = ts.denoise(STORES[store](tmp_path, y), **options), ts.denoise(y, **options)
    assert fit.error(expected.to_numpy()) < 0.01 * expected.error(SIGNAL[:14, :10, :9])


@pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
def test_gaps_counts_and_a_cell_outside_the_sketch(monkeypatch):
    monkeypatch.setattr("torchsmooth._sources.sketched._SKETCH_CELLS", 8000)
    rng, rates = np.random.default_rng(0), np.exp(2 + SIGNAL)
    y = np.where(rng.random((30, 28, 1)) < 0.25, np.nan, rng.poisson(rates))
    y[:, 5], y[3, 4] = np.nan, rng.poisson(rates[3, 4])
    y[3, 4, 5] = 1e7
    fit = ts.denoise(y, **QUICK)
    assert (fit.likelihood, fit.outliers.tolist()) == ("count", [[3, 4, 5]])
    assert "whole fibres along mode_2" in str(fit)
    assert "whole slices of mode_1" in str(fit)
    assert np.median(abs(fit.to_numpy() / rates - 1)) < 0.12
    y[29, 27, 25] = 0.5
    with pytest.raises(ValueError, match=r"\(29, 27, 25\) holds 0\.5"):
        ts.denoise(y, likelihood="count", **QUICK)


def test_runs_weights_and_symmetry_are_found():
    rng = np.random.default_rng(0)
    y = rng.normal(SIGNAL[:26, :26], 0.1)
    runs = np.where((rng.random((26, 26, 5)) < 0.2).repeat(6, 2)[..., :26], np.nan, y)
    assert "runs of about" in str(ts.denoise(runs, weights=rng.uniform(1, 2, 26), **QUICK))
    square = y[0] + y[0].T
    fit = ts.denoise(square, memory="5kB", effort="quick")
    assert_allclose(fit.to_numpy(), fit.to_numpy().T, atol=1e-6)


def test_only_slabs_go_to_the_device():
    with StandIn():
        fit = ts.denoise(Watched(Y[:12, :10, :8]), device=DEVICE, memory="7kB", effort="quick")
        assert is_away(fit.to_tensor())


def test_cross_validation_and_tuned_borda_are_those_in_memory():
    y = Y[:16, :14, :12]
    streamed, whole = (ts.cross_validate(y, degree=1, memory=m) for m in ("20kB", None))
    assert [row[:2] for row in streamed.rows] == [row[:2] for row in whole.rows]
    assert_allclose([row.error for row in streamed.rows], [row.error for row in whole.rows])
    assert_allclose(ts.borda(y, 2, memory="20kB"), ts.borda(y, 2), atol=1e-8)


def test_the_command_streams_hdf5(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("torchsmooth._io.arrays._MAPPED_BYTES", 0)
    monkeypatch.chdir(tmp_path)
    with h5py.File("y.h5", "w") as file:
        file["y"] = Y[:14, :12, :10]
        file["y"][2, 3, 4] = 500
    flags = ("--memory", "12kB", "--effort", "quick", "--outliers", "far.csv")
    status, output, _ = cli("denoise", "y.h5", "-o", "out.npy", *flags)
    assert (status, "streamed" in output) == (0, True)
    assert np.mean((np.load("out.npy") - SIGNAL[:14, :12, :10]) ** 2) < 0.06
    rows = list(csv.reader((tmp_path / "far.csv").read_text().splitlines()))
    assert rows[1][:4] == ["2", "3", "4", "500.0"]


@pytest.mark.parametrize("count", [0, 7, 500])
@pytest.mark.parametrize("shape", [(5, 6), (4, 5, 6), (3, 4, 5, 2)])
def test_a_core_predicts_few_or_many_cells_of_each_slice(shape, count, monkeypatch):
    monkeypatch.setattr("torchsmooth._core.terms.tile_cells", lambda _: 200)
    rng = np.random.default_rng(0)
    factors = tuple(torch.tensor(rng.normal(size=(n, 3))) for n in shape)
    term = Tucker(torch.tensor(rng.normal(size=(3,) * len(shape))), factors)
    cells = torch.tensor(rng.integers(shape, size=(count, len(shape))))
    assert_allclose(term.predict(cells), term.to_tensor()[cells.unbind(1)])


def test_on_the_papers_model_it_beats_borda_at_the_theorys_settings():
    y, signal, _ = ts.simulate_slabs(3, (40,) * 3, symmetric=True, sigma=0.1)
    fit = ts.denoise(y, symmetric=True, memory="100kB", effort="quick")
    assert "streamed" in str(fit)
    assert fit.candidates[0].name.startswith("borda")
    blocks = ts.theory.borda(40, 3, np.inf).blocks
    assert fit.error(signal) < ts.borda(y, blocks, 2, symmetric=True).error(signal)


@pytest.mark.parametrize("expected", [0, 4, 100])
def test_collected_rows_are_the_parts_joined(expected):
    parts = [(torch.arange(2 * n).view(n, 2), torch.full((n,), n / 2)) for n in (3, 0, 9, 1)]
    for column, pieces in zip(collected(parts, expected), zip(*parts, strict=True), strict=True):
        assert torch.equal(column, torch.cat(pieces))
