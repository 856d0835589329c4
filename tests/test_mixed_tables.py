"""Text, keys, several values a row and linear rules, in frames and in their other forms."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import torchsmooth as ts
from torchsmooth.sklearn import Denoiser

pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")


def rmse(filled, full, lost):
    return np.sqrt(np.mean(np.square(np.asarray(filled) - np.asarray(full))[lost]))


@pytest.fixture(scope="module")
def visits():
    """The whole table, and the same with gaps. A weight varies by 12 between people, 1 within."""
    rng = np.random.default_rng(1)
    who, visit = np.divmod(np.arange(100), 5)
    full = pd.DataFrame({"who": [f"p{n:02}" for n in who], "visit": visit})
    full["sex"] = np.array(["f", "m"])[who % 2]
    full["height"] = (160 + 25 * (who % 2) + rng.normal(0, 3, 100)).round(1)
    full["weight"] = (rng.normal(75, 12, 20)[who] + rng.normal(0, 1, 100)).round(1)
    y = full.copy()
    y.loc[3::7, "weight"] = y.loc[5::14, "height"] = y.loc[2::21, "sex"] = None
    return full, y


@pytest.fixture(scope="module")
def fit(visits):
    return ts.denoise(visits[1], effort="quick")


@pytest.fixture(scope="module")
def totals():
    rng = np.random.default_rng(0)
    full = pd.DataFrame(rng.integers(5, 90, (60, 3)).astype(float), columns=[*"abc"])
    full["total"] = full.sum(axis=1)
    y = full.mask(rng.random(full.shape) < 0.1)
    return full, y, ts.denoise(y, effort="quick")


def test_rows_with_one_key_share_a_level(visits, fit):
    full, y = visits
    assert fit.shape == (100, 3)
    assert rmse(fit.fill(y).weight, full.weight, y.weight.isna()) < 2.5


def test_a_category_gives_its_mean_beside_columns_of_noise():
    rng = np.random.default_rng(0)
    soil = rng.integers(0, 3, 150)
    full = pd.DataFrame(rng.normal(size=(150, 2)), columns=["slope", "shade"])
    full = full.assign(soil=np.array(["clay", "sand", "loam"])[soil])
    full["crop"] = 20.0 * soil + rng.normal(size=150)
    y = full.assign(crop=full.crop.mask(full.index % 5 == 0))
    assert rmse(ts.denoise(y, effort="quick").fill(y).crop, full.crop, y.crop.isna()) < 1.6


def test_rows_of_a_key_with_dates_are_a_series():
    rng = np.random.default_rng(0)
    well, day = np.divmod(rng.permutation(240), 40)
    full = pd.DataFrame({"well": [f"w{n}" for n in well], "heat": rng.normal(size=240)})
    full["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D")
    full["level"] = np.sin(day / 5 + 2 * well) + rng.normal(0, 0.05, 240)
    y = full.assign(level=full.level.mask(full.index % 8 == 0))
    filled = ts.denoise(y, effort="quick").fill(y)
    assert rmse(filled.level, full.level, y.level.isna()) < 0.25  # A well's mean has 0.7.


def test_categories_are_filled_only_if_asked(visits, fit):
    full, y = visits
    assert "--categories" in repr(fit)
    assert fit.fill(y).sex.equals(y.sex)
    assert fit.fill(y, categories=True).sex.equals(full.sex)
    typed = pl.from_pandas(y).with_columns(pl.col("sex").cast(pl.Enum(["m", "f"])))
    filled = fit.fill(typed, categories=True)
    assert filled.schema == typed.schema
    assert filled["sex"].to_list() == full.sex.tolist()


def test_a_saved_fit_keeps_its_keys(visits, fit, tmp_path):
    full = visits[0]
    fit.save(tmp_path / "fit.npz")
    loaded = ts.load(tmp_path / "fit.npz")
    assert repr(loaded) == repr(fit)
    new = full[::5].assign(weight=np.nan)
    assert_array_equal(loaded.extend(new).to_numpy(), fit.extend(new).to_numpy())
    assert rmse(loaded.extend(new).fill(new).weight, full.weight[::5], ...) < 4


def test_the_transformer_uses_text_and_gives_it_back(visits):
    full, y = visits
    denoiser = Denoiser(effort="quick", fill=True).fit(y)
    filled = denoiser.transform(y)
    assert filled[["who", "sex"]].equals(y[["who", "sex"]])
    assert rmse(filled.weight, full.weight, y.weight.isna()) < 4
    assert_allclose(denoiser.transform(pl.from_pandas(y)).get_column("weight"), filled.weight)
    with pytest.raises(TypeError, match="must hold real numbers"):
        denoiser.fit(y.assign(weight=y.weight.astype(object).fillna("lost")))


def test_a_total_is_kept(totals, tmp_path):
    full, y, fit = totals
    fit.save(tmp_path / "fit.npz")
    fits = fit, ts.load(tmp_path / "fit.npz"), fit.extend(y)
    for filled in (*(each.fill(y) for each in fits), *fit.imputations(y, 1)):
        assert_array_equal(filled[[*"abc"]].sum(axis=1), filled.total)
        is_determined = y.isna().sum(axis=1) == 1
        assert_array_equal(filled[is_determined], full[is_determined])


def test_the_transformer_keeps_shares():
    full = 100 * np.random.default_rng(0).dirichlet([9, 5, 3, 2], 50)
    y = full.copy()
    y[::5, 1] = np.nan
    assert_allclose(Denoiser(effort="quick", fill=True).fit_transform(y), full, atol=1e-6)


def test_long_runs_stay_open():
    y = pd.Series(np.sin(np.arange(60) / 9))
    y[[0, 10, 11, 30, 31, 32, 57, 58, 59]] = np.nan
    filled = ts.denoise(y, effort="quick").fill(y, max_gap=2)
    assert filled.index[filled.isna()].tolist() == [30, 31, 32, 57, 58, 59]


def test_every_form_of_several_values_is_one_tensor(visits, tmp_path):
    y, names = visits[1], ["height", "weight"]
    y.to_csv(tmp_path / "t.csv", index=False)
    indexed = y.set_index(["who", "visit"])
    dataset = indexed[names].to_xarray().assign(age=("who", np.arange(20.0)))
    dataset.to_netcdf(tmp_path / "t.nc")
    named = (y, pl.from_pandas(y), tmp_path / "t.csv", tmp_path / "t.nc", dataset)
    for data in (*(ts.read(x, value=names) for x in named), ts.read(indexed), ts.read(dataset)):
        assert data.modes == ("who", "visit", "variables")
        assert_array_equal(data.values, y[names].to_numpy().reshape(20, 5, 2))

    fit = ts.borda(indexed, 1, 1)
    expected = y[names].fillna(pd.DataFrame(fit.to_numpy().reshape(100, 2), columns=names))
    assert_allclose(fit.fill(y[::-1])[names][::-1], expected)
    assert_allclose(fit.fill(indexed)[names], expected)
    assert_allclose(fit.fill(dataset).weight.values.ravel(), expected.weight)
    assert fit.fill(dataset).where(dataset.notnull()).identical(dataset)


def test_two_measurements_with_their_own_gaps_are_variables(visits, tmp_path):
    visits[1].to_csv(tmp_path / "t.csv", index=False)
    assert [*ts.read(tmp_path / "t.csv").labels[1]] == ["visit", "height", "weight"]


def test_the_variables_of_a_dataset():
    series = {name: ("t", np.arange(9.0)) for name in "ab"}
    edges = {"edges": (("t", "side"), np.ones((9, 2))), "depth": ("side", [1, 2])}
    dataset = xr.Dataset(series | edges, {"t": ("t", np.arange(9), {"bounds": "edges"})})
    assert [*ts.read(dataset).labels[1]] == ["a", "b"]
    assert ts.read(dataset, name="b").shape == (9,)
    with pytest.raises(ValueError, match="no variable 'c'"):
        ts.read(dataset, value=["a", "c"])
    with pytest.raises(ValueError, match="different dimensions"):
        ts.read(dataset, value=["a", "depth"])


def test_years_after_several_columns_of_text(tmp_path):
    values = np.add.outer(np.arange(8.0), np.arange(5) / 4)
    values[2, 1] = np.nan
    text = pd.DataFrame({"land": np.repeat([*"ABCD"], 2), "sex": ["f", "m"] * 4})
    table = text.join(pd.DataFrame(values, columns=range(2001, 2006)))
    table.to_csv(tmp_path / "t.csv", index=False)
    for source in (table, tmp_path / "t.csv"):
        assert_array_equal(ts.read(source).values, values)


def test_a_postal_code_is_not_estimated(visits):
    y = visits[1].assign(zip=np.where(visits[0].sex == "f", 10001.0, 94110.0))
    y.loc[0, "zip"] = np.nan
    fit = ts.borda(y, 1, 1)
    assert fit.shape == (100, 4)
    assert fit.fill(y).zip.equals(y.zip)
    assert fit.fill(y, categories=True).zip[0] == 10001


def test_limits_in_a_frame_and_in_parquet(tmp_path, cli):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.normal(5, 1, (40, 1)) + rng.normal(0, 0.2, (40, 3)), columns=[*"abc"])
    is_low = y.b < 4.5
    y["b"] = y.b.astype(str).mask(is_low, "<4.5")
    filled = ts.denoise(y, effort="quick").fill(y)
    assert filled.b[~is_low].equals(y.b[~is_low])
    assert filled.b[is_low].astype(float).between(2, 4.5).all()

    y.to_parquet(tmp_path / "t.parquet")
    flags = "-o", tmp_path / "o.parquet", "--fill", "--effort", "quick"
    assert cli("denoise", tmp_path / "t.parquet", *flags)[0] == 0
    assert pd.read_parquet(tmp_path / "o.parquet").b[is_low].astype(float).between(2, 4.5).all()
    long = pd.DataFrame({"i": [*"aabb"], "j": [*"xyxy"], "value": ["1.5", ">9", "2.5", "3"]})
    assert_array_equal(ts.read(long)._limits[1], [[np.nan, 9], [np.nan, np.nan]])
    with pytest.raises(ValueError, match="cannot respect"):
        ts.borda(y, 1, 1)


@pytest.mark.parametrize("text", ["a\xa0b c\nb c d\n", "sep=|\na|b|c\nb|c|d\n"])
def test_hyperedges_as_spreadsheets_and_pages_give_them(tmp_path, text):
    (tmp_path / "t.txt").write_text(text, "utf-8")
    data = ts.read(tmp_path / "t.txt", layout="hyperedges")
    assert [*data.labels[0]] == [*"abcd"]
    assert np.sum(data.values) == 12


def test_doubtful_hyperedges_are_named(tmp_path):
    (tmp_path / "t.csv").write_text("Teams\na,b,c\nb,c,d\n")
    assert "line 1 was read as a lone" in repr(ts.read(tmp_path / "t.csv", layout="hyperedges"))
    (tmp_path / "t.json").write_text('{"incidences": [{"edge": null, "node": 1}]}')
    with pytest.raises(ValueError, match="has a null"):
        ts.read(tmp_path / "t.json")
