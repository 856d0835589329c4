"""Ordinary tables and series of any size, beside the plainest ways to fill them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchsmooth as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
SIZES = np.geomspace(5, 500, 12).round().astype(int).tolist()


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def random_table(rng, rows):
    """Related columns in random units, one of them thin. Also the gaps and the units."""
    columns = rng.integers(3, 8)
    full = rng.normal(size=(rows, 2)) @ rng.normal(0, rng.random(), (2, columns))
    full += rng.normal(size=full.shape)
    units = 10 ** rng.uniform(-3, 4, columns)
    lost = rng.random(full.shape).argsort(0) < max(1, rows // 6)
    lost[rng.integers(1, 4) :, -1] = True
    lost[0, -1] = False
    return (full + rng.normal(0, 5, columns)) * units, lost, units


@pytest.mark.parametrize("rows", SIZES)
def test_a_table_is_filled_at_least_as_well_as_by_its_column_means(rows):
    full, lost, units = random_table(np.random.default_rng(rows), rows)
    y = np.where(lost, np.nan, full)
    ours = (ts.denoise(y, effort="quick").to_numpy() - full) / units
    means = (np.nanmean(y, 0) - full) / units
    assert rms(ours[:, :-1][lost[:, :-1]]) < 1.15 * rms(means[:, :-1][lost[:, :-1]])
    assert rms(ours[lost[:, -1], -1]) < 1.25 * rms(means[lost[:, -1], -1])


@pytest.mark.parametrize("steps", SIZES)
def test_series_are_filled_about_as_well_as_by_linear_interpolation(steps):
    rng = np.random.default_rng(steps)
    units = 10 ** rng.uniform(-3, 4, 4)
    walks = rng.normal(size=(steps, 4)).cumsum(0) + rng.normal(0, rng.random(), (steps, 4))
    full = (walks + rng.normal(0, 20, 4)) * units
    lost = rng.random(full.shape).argsort(0) < max(1, steps // 6)
    y = np.where(lost, np.nan, full)
    ours = (ts.denoise(y, ordered=0).to_numpy() - full) / units
    lines = (pd.DataFrame(y).interpolate(limit_direction="both").to_numpy() - full) / units
    # A handful of gaps can favour either fill by chance.
    assert rms(ours[lost]) < (1.05 + 1.5 / np.sqrt(lost.sum())) * rms(lines[lost])


def _change_by_units(seed):
    rng = np.random.default_rng(seed)
    y = ts.simulate(1, (12, 4, 10), missing=0.2, seed=seed).y.double().numpy()
    y *= [[1], [3], [10], [30]]
    units, offsets = 10 ** rng.uniform(-1, 1, (4, 1)), rng.normal(0, 100, (4, 1))
    moved = xr.DataArray(y * units + offsets, dims=["patient", "measure", "visit"])
    options = {"effort": "quick", "likelihood": "gaussian"}
    fit = ts.denoise(moved, variables="measure", **options)
    assert "a unit per measure" in str(fit)
    expected = ts.denoise(y, variables=1, **options).to_numpy()
    return rms((fit.to_numpy() - offsets) / units - expected) / np.nanstd(y)


def test_named_variables_make_the_fit_independent_of_their_units():
    # Variables whose means are alike share them a little, and that can tip a close race.
    assert np.median([_change_by_units(seed) for seed in range(3)]) < 0.03


def test_a_tables_named_columns_are_variables_however_alike(cli, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)), columns=["a", "b", "c"])
    table.iloc[2, 1] = np.nan
    assert "a unit per mode_1" in str(ts.denoise(table, effort="quick"))
    assert "a unit" not in str(ts.denoise(table.rename_axis(columns="site"), effort="quick"))
    table.set_axis([f"r{n}" for n in range(9)]).to_csv(tmp_path / "in.csv")
    np.save(tmp_path / "in.npy", table.to_numpy())
    flags = ("-o", tmp_path / "out.npy", "--effort", "quick")
    assert "a unit per" in cli("denoise", tmp_path / "in.csv", *flags)[1]
    assert "a unit per mode_0" in cli("denoise", tmp_path / "in.npy", *flags, "--variables", 0)[1]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.eye(4), {"variables": 2}, "variables"),
        (np.eye(4), {"variables": 0, "symmetric": True}, "symmetric tensor are of one variable"),
        (np.arange(9.0), {"variables": 0}, "single series are of one variable"),
    ],
)
def test_variables_that_cannot_be(y, options, message):
    with pytest.raises(ValueError, match=message):
        ts.denoise(y, **options)


def test_a_rare_trait_is_no_outlier_and_spoils_nothing():
    rng = np.random.default_rng(0)
    full, lost, _ = random_table(rng, 200)
    full[:, 0], lost[:, 0] = np.arange(200) % 70 == 0, np.arange(200) % 9 == 1
    fit = ts.denoise(y := np.where(lost, np.nan, full), effort="quick")
    assert not len(fit.outliers)
    assert abs(fit.to_numpy()[lost[:, 0], 0]).max() < 0.2
    assert rms((fit.to_numpy() - full)[lost[:, 1], 1]) < 1.1 * np.nanstd(y[:, 1])


@pytest.mark.parametrize("width", [2, 5])
def test_a_peak_is_data_and_a_repeated_code_is_not(width):
    steps = np.arange(150)
    signal = 10 + 20 * np.exp(-(((steps - 60) / width) ** 2))
    y = np.random.default_rng(width).normal(signal, 0.3)
    y[60], y[110:112] = np.nan, 9999
    fit = ts.denoise(y)
    assert fit.outliers.tolist() == [[110], [111]]
    assert fit.to_numpy()[60] > 23


@pytest.mark.parametrize("ordered", [(), 0])
def test_cells_of_next_to_no_weight_count_for_nothing(ordered):
    rng = np.random.default_rng(0)
    source = rng.normal(size=123)
    full = np.stack([source[3 - n * bool(ordered == 0) :][:120] for n in range(4)], 1)
    lost, is_junk = rng.random((2, *full.shape)) < 0.1
    y = np.where(lost, np.nan, rng.normal(full, np.where(is_junk, 3, 0.1)))
    fits = (ts.denoise(y, weights=np.where(is_junk, w, 1), ordered=ordered) for w in (1e-9, 0))
    tiny, none = (np.median(abs(fit.to_numpy() - full)[lost]) for fit in fits)
    assert tiny < 1.2 * none
