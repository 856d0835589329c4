import functools
import hashlib
import http.server
import json
import pickle
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from estimators import ESTIMATORS
from extras import optional
from numpy.testing import assert_allclose, assert_array_equal

import torchsmooth as ts
from torchsmooth.sklearn import Denoiser

pd = optional("pandas")
xr = optional("xarray")
clone = optional("sklearn.base", "clone")
NotFittedError = optional("sklearn.exceptions", "NotFittedError")
Ridge = optional("sklearn.linear_model", "Ridge")
make_pipeline = optional("sklearn.pipeline", "make_pipeline")

DATA = Path(__file__).parent / "data"
Y = reference.noisy((4, 5, 6), missing=0.1)
DAYS = pd.date_range("2020-01-01", periods=6)
ARRAY = xr.DataArray(
    Y, [[0, 6, 12, 18], ["007", "07", "<b>", "=1+1", "NA"], DAYS], ["hour", "<i>", "day"]
)


def test_xarray_and_pandas_give_the_arrays_result():
    expected = ts.borda(Y, 1, 2, ordered=0)
    for y in (ARRAY, ARRAY.to_series().dropna()[::-1], ts.read(ARRAY.to_dataframe("v"))):
        fit = ts.borda(y, 1, 2, ordered=("hour",))
        xr.testing.assert_allclose(fit.to_xarray(), ARRAY.copy(data=expected.to_numpy()))
    frame = fit.to_frame()
    assert list(frame) == ["hour", "<i>", "day", "estimate"]
    assert_allclose(fit.predict_labels(frame[::7]), frame.estimate[::7])
    assert_allclose(fit.predict_labels([("6", "07", "2020-01-03")]), expected.to_numpy()[1, 1, 2])
    assert "<i>" not in fit._repr_html_()


def test_an_xarray_mask_is_aligned():
    mask = ARRAY.notnull().transpose("day", "hour", "<i>")[::-1]
    assert_allclose(
        ts.borda(ARRAY.fillna(9), 1, 1, mask=mask).to_numpy(), ts.borda(Y, 1, 1).to_numpy()
    )


def test_order_and_groups_by_label():
    table = pd.DataFrame([[5, 6], [1, 2], [3, 4]], pd.Index(list("abc"), name="who"))
    rows = ts.borda(table, ([2, 1], 1), 0).order_frame().to_numpy().tolist()
    assert rows[:3] == [["who", 0, "b", 0], ["who", 1, "c", 0], ["who", 2, "a", 1]]


def test_bad_labelled_input(monkeypatch):
    fit, series = ts.borda(ARRAY, 1, 1), ARRAY.to_series()
    with pytest.raises(ValueError, match="'<i>' has no label '7'"):
        fit.predict_labels([(0, "7", DAYS[0])])
    with pytest.raises(ValueError, match="no column 'day'"):
        fit.predict_labels({"hour": [0], "<i>": ["07"]})
    with pytest.raises(ValueError, match=r"hour=0.*row 1 and row 121.*groupby"):
        ts.borda(pd.concat([series, series[:1]]), 1, 1)
    with pytest.raises(TypeError, match=r"ts\.read\(table"):
        ts.borda(series.reset_index(), 1, 1)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"torchsmooth\[tables\]"):
        fit.to_xarray()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimate_keeps_its_labels_through_a_file(name, tmp_path, device):
    fit = ESTIMATORS[name](ARRAY)
    fit.save(tmp_path / "fit.npz")
    loaded = ts.load(tmp_path / "fit.npz", device=device)
    xr.testing.assert_allclose(loaded.to_xarray(), fit.to_xarray(), rtol=1e-12)
    xr.testing.assert_equal(loaded.to_xarray().coords.to_dataset(), ARRAY.coords.to_dataset())
    assert (repr(loaded), loaded.history, loaded.device.type) == (repr(fit), fit.history, device)
    for field in ("order", "groups", "soft_order"):
        for new, old in zip(getattr(loaded, field) or (), getattr(fit, field) or (), strict=True):
            assert_array_equal(new.cpu(), old)


@pytest.mark.parametrize("name", ["blend", "soft", "borda"])
def test_version_1_files_open(name):
    fit = ts.load(DATA / f"{name}_v1.npz")
    assert_allclose(fit.to_numpy(), np.load(DATA / "values_v1.npz")[name], atol=1e-12)
    assert (fit.modes, fit.labels[1][0]) == (("hour", "item", "day"), "007")
    assert (bool(fit.candidates), bool(fit.soft_order)) == (name == "blend", name == "soft")


def test_version_2_files_and_frozen_layers_open():
    fit, stored = ts.load(DATA / "counts_v2.npz"), np.load(DATA / "values_v2.npz")
    assert_allclose(
        [fit.to_tensor(), *fit.interval()], [stored[n] for n in ("estimate", "low", "high")]
    )
    layer = ts.nn.FrozenDenoiser()
    layer.load_state_dict(torch.load(DATA / "frozen_v1.pt"))
    assert_allclose(layer(torch.ones(7, 8).double()), stored["frozen"], 1e-6)


def test_a_version_2_file_gives_draws_within_its_intervals():
    fit = ts.load(DATA / "counts_v2.npz")
    draws, (low, high) = fit.sample(200), fit.interval(0.8)
    assert 0.75 < ((low <= draws) & (draws <= high)).float().mean() < 0.9


def test_version_4_files_open():
    fit, stored = ts.load(DATA / "limits_v4.npz"), np.load(DATA / "values_v4.npz")
    assert_allclose(
        [fit.to_tensor(), *fit.interval()],
        [stored[n] for n in ("estimate", "low", "high")],
        rtol=1e-6,
    )


def test_version_3_files_open():
    fit, stored = ts.load(DATA / "lognormal_v3.npz"), np.load(DATA / "values_v3.npz")
    assert_allclose(
        [fit.to_tensor(), *fit.interval()], [stored[n] for n in ("estimate", "low", "high")]
    )


def test_newer_and_damaged_files_are_refused(tmp_path):
    arrays, path = dict(np.load(DATA / "soft_v1.npz")), tmp_path / "fit.npz"
    header = json.loads(arrays["torchsmooth_estimate"].tobytes()) | {"version": 6}
    newer = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(path, **arrays | {"torchsmooth_estimate": newer})
    with pytest.raises(ValueError, match=r"format version 6.*upgrade"):
        ts.load(path)
    for change in ({"order_0": arrays["order_0"] + 9}, {"term_0_core": np.ones((2, 2, 2))}):
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match="damaged"):
            ts.load(path)
    path.write_bytes((DATA / "soft_v1.npz").read_bytes()[:-200])
    with pytest.raises(ValueError, match="damaged"):
        ts.load(path)
    with pytest.raises(ValueError, match=r"open it with ts\.load"):
        ts.read(DATA / "soft_v1.npz")


def test_chicago_is_the_same_from_every_file(data_folder):
    table, packaged = ts.read(data_folder / "chicago.csv"), ts.datasets.chicago()
    fits = [
        ts.borda(y, (6, 4, 10), 2)
        for y in (
            table.log1p(),
            packaged.log1p(),
            ts.read(data_folder / "Chicago.RData", name="ltns"),
        )
    ]
    for fit in fits[1:]:
        assert_allclose(fit.to_numpy(), fits[0].to_numpy(), atol=1e-10)
    assert (
        fits[0]
        .to_frame()
        .astype(str)
        .iloc[:, :3]
        .equals(fits[1].to_frame().astype(str).iloc[:, :3])
    )
    with pytest.raises(ValueError, match=r"several arrays: tns \(24 x 77 x 32\), ltns"):
        ts.read(data_folder / "Chicago.RData")


def test_a_download_is_checked_and_happens_once(tmp_path, monkeypatch):
    (tmp_path / "areas").write_bytes(content := b'{"features": []}')
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    monkeypatch.delenv("TORCHSMOOTH_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, name = f"http://127.0.0.1:{server.server_port}/areas", "community_areas.geojson"
        monkeypatch.setitem(ts.datasets._SOURCES, name, (url, "0" * 64))
        with pytest.raises(OSError, match=r"does not match(.|\n)*TORCHSMOOTH_DATA"):
            ts.datasets.chicago_areas()
        monkeypatch.setitem(ts.datasets._SOURCES, name, (url, hashlib.sha256(content).hexdigest()))
        assert ts.datasets.chicago_areas() == {"features": []}
        server.shutdown()
    assert ts.datasets.chicago_areas() == {"features": []}
    with pytest.raises(FileNotFoundError, match=r"has no Chicago\.RData"):
        ts.datasets.chicago(tmp_path)


def test_the_transformer():
    X = reference.noisy((30, 4, 5), missing=0.1)
    flat, step = X.reshape(30, 20), Denoiser("borda", blocks=(2, 1, 1), sample_shape=(4, 5))
    with pytest.raises(NotFittedError):
        step.transform(flat)
    pipeline = pickle.loads(pickle.dumps(clone(make_pipeline(step, Ridge())).fit(flat, range(30))))
    fit = pipeline[0].estimate_
    assert pipeline.predict(flat[:20]).shape == (20,)
    mixed = np.concatenate([flat[7:9], flat[:3] + 0.1])
    expected = fit.extend(np.concatenate([X[7:9], X[:3] + 0.1])).to_numpy()
    assert_allclose(pipeline[0].transform(mixed), expected.reshape(5, 20))
    assert_allclose(Denoiser().fit_transform(X[:6]), ts.denoise(X[:6]).extend(X[:6]).to_numpy())
    with pytest.raises(ValueError, match="19 features"):
        pipeline.predict(flat[:, 1:])


def test_the_transformer_is_continuous_at_the_rows_that_it_was_fitted_to():
    X = reference.noisy((30, 6), missing=0.2)
    step = Denoiser().fit(X)
    assert_allclose(step.transform(X + 1e-12), step.transform(X), atol=1e-8)


def test_an_edge_list_shares_its_labels(cli, tmp_path):
    (path := tmp_path / "edges.csv").write_text("from,to,v\nx,y,1\nx,z,2\ny,z,3\n")
    for options in ({"symmetric": True}, {"mask": "distinct"}):
        with pytest.raises(ValueError, match=r"labels differ.*share_labels"):
            ts.borda(ts.read(path), 1, 0, **options)
    shared = ts.read(path, absent="zero").share_labels()
    assert [labels.tolist() for labels in shared.labels] == [list("xyz")] * 2
    assert_array_equal(shared.values, [[0, 1, 2], [0, 0, 3], [0, 0, 0]])
    flags = ("--blocks", "1", "--degree", "0", "--symmetric", "--distinct")
    assert cli("denoise", path, "-o", tmp_path / "out.npy", *flags)[0] == 0
    assert_allclose(np.load(tmp_path / "out.npy"), np.full((3, 3), 2))


def test_errors_and_masks_are_matched_by_label():
    fit = ts.borda(ARRAY, 1, 1)
    for part in (ARRAY, ARRAY[::-1].transpose("day", "hour", "<i>"), ARRAY[1:, ::2]):
        expected = float(((fit.to_xarray() - part) ** 2).mean())
        assert_allclose([fit.error(part), fit.error(part.to_series())], expected)
    for y in (ARRAY[0].to_pandas(), ARRAY.to_series()):
        seen = y * 100 % 1 < 0.8
        masked = ts.borda(y, 1, 1, mask=seen[::-1])
        assert_allclose(masked, ts.borda(y.where(seen), 1, 1))


def test_a_long_frame_is_not_taken_for_a_matrix():
    series = xr.DataArray(Y[0], dims=("user", "item")).to_series()
    assert ts.borda(series.to_frame("v"), 1, 1).shape == (5, 6)
    with pytest.raises(TypeError, match="looks like a long table"):
        ts.borda(series.reset_index(name="v"), 1, 1)


def test_numbers_and_times_find_their_text():
    y = xr.DataArray(np.eye(2), [np.float32([0.1, 1]), ["2020-01-01", "2020-01-02"]])
    fit = ts.borda(y, 2, 0)
    assert_allclose(fit.predict_labels([(0.1, DAYS[0]), ("1", DAYS[0].date())]), [1, 0])
