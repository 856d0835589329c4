"""Timestamps: their order, their spacing, absent steps, and saving them."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchsmooth as ts
from torchsmooth._inputs.modes import Labels
from torchsmooth._inputs.times.positions import ordered_positions, warn_of_odd_times
from torchsmooth._report import Report

AUTUMN = pd.date_range("2022-11-05 23:00", periods=12, freq="30min", tz="America/New_York")
DAYS = pd.date_range("2022-01-03", periods=30)
EVEN = {
    "hours": pd.date_range("2022-01-01", periods=12, freq="h"),
    "zoned": AUTUMN,
    "zoned days": pd.date_range("2022-03-09", periods=12, tz="America/New_York"),
    "month starts": pd.date_range("2021-11-01", periods=12, freq="MS"),
    "month ends": pd.date_range("2021-10-31", periods=12, freq=pd.offsets.MonthEnd()),
    "years": pd.date_range("2000", periods=12, freq="YS"),
    "business days": pd.bdate_range("2022-01-03", periods=20),
    "quarters": pd.period_range("2020Q1", periods=12, freq="Q"),
    "360 days": xr.date_range("2001-02-26", periods=12, calendar="360_day", use_cftime=True),
    "backwards": DAYS[::-1],
    "durations": pd.timedelta_range(0, periods=12, freq="15min"),
    "text": pd.Index(DAYS.strftime("%Y-%m-%dT%H:%MZ")),
    "text months": pd.Index([f"2022-{n:02}" for n in range(1, 13)]),
    "text quarters": pd.Index([f"Q{n % 4 + 1} {2020 + n // 4}" for n in range(12)]),
    "compact": pd.Index(pd.date_range("2022-01-27", periods=12).strftime("%Y%m%d").astype(int)),
}


def table(index):
    values = np.arange(2.0 * len(index)).reshape(-1, 2) + 0.5
    return pd.DataFrame(values, index.rename("time"), pd.Index(["a", "b"], name="site"))


def labels(index):
    return Labels.of_modes(["time"], [index])


@pytest.mark.parametrize("kind", ["csv", "bulk", "xlsx", "parquet", "frame", "wide", "dotted"])
def test_offsets_sort_by_the_instant(kind, tmp_path, monkeypatch):
    wide = table(AUTUMN.strftime("%d.%m.%Y %H:%M %z") if kind == "dotted" else AUTUMN.astype(str))
    long = wide.sort_index().stack().rename("value").reset_index()
    path = tmp_path / f"y.{kind if kind in ('xlsx', 'parquet') else 'csv'}"
    if kind == "bulk":
        monkeypatch.setattr("torchsmooth._io.tables.bulk._SMALLEST_FILE", 0)
    if kind == "wide":
        wide.sort_index().to_csv(path)
    else:
        {"xlsx": long.to_excel, "parquet": long.to_parquet}.get(kind, long.to_csv)(
            path, index=False
        )
    data = ts.read(long if kind == "frame" else path)
    assert list(data.labels[0]) == list(wide.index)
    assert np.array_equal(data.values, wide)


@pytest.mark.parametrize("index", [AUTUMN, AUTUMN.astype(str), EVEN["360 days"], DAYS.to_period()])
def test_positions_follow_the_instant(index):
    kept = [0, 1, 2, 3, 6, 7, 8, 11]
    assert ordered_positions(labels(index[kept]), [8], [0], torch.device("cpu"))[0].tolist() == kept


@pytest.mark.parametrize("shape", [lambda t: t, lambda t: t.stack(), lambda t: t["a"]])
def test_a_repeated_local_hour_is_named(shape, tmp_path):
    shape(table(AUTUMN.tz_localize(None))).to_csv(tmp_path / "y.csv")
    with pytest.raises(ValueError, match=r"2022-11-06 01:00:00 comes twice.*clocks went back"):
        ts.read(tmp_path / "y.csv")


@pytest.mark.parametrize("name", EVEN)
def test_absent_steps_are_mentioned_and_added(name):
    whole = table(EVEN[name])["a"]
    gappy = whole.iloc[np.delete(np.arange(len(whole)), [4, 5, 9])]
    with pytest.warns(UserWarning, match=r"lacks 3 of them.*regular=True"):
        warn_of_odd_times(labels(gappy.index), [0])
    data = ts.read(gappy, regular=True)
    assert list(data.labels[0]) == list(labels(whole.index).values[0])
    assert np.flatnonzero(data.values != whole.to_numpy()).tolist() == [4, 5, 9]
    with warnings.catch_warnings(action="error"):
        warn_of_odd_times(labels(whole.index), [0])


def test_irregular_times_are_no_schedule():
    seconds = np.random.default_rng(0).integers(1, 600, 200).cumsum()
    y = table(pd.to_datetime(seconds, unit="s"))
    with warnings.catch_warnings(action="error"):
        warn_of_odd_times(labels(y.index), [0])
    with pytest.raises(ValueError, match="evenly spaced"):
        ts.read(y, regular=True)
    with pytest.warns(UserWarning, match="sort them"):
        warn_of_odd_times(labels(DAYS[[0, 2, 1, 3]]), [0])
    with pytest.raises(ValueError, match=r"would grow from 31 .* 2202-01-01"):
        ts.read(table(DAYS.append(pd.DatetimeIndex(["2202-01-01"]))), regular=True)


def test_regular_leaves_identifiers_alone_and_keeps_counts_zero():
    log = pd.DataFrame({"step": [10, 20, 30, 60, 60], "unit": [1, 2, 4, 1, 1]})
    data = ts.read(log, count=True, regular=True)
    assert data.labels[0].tolist() == [10, 20, 30, 40, 50, 60]
    assert data.values.sum(1).tolist() == [1, 1, 1, 0, 0, 2]
    assert data.shape == (6, 3)
    assert ts.read(log, count=True, regular="unit").shape == (4, 4)


@pytest.mark.parametrize("name", ["zoned", "quarters", "360 days"])
def test_times_survive_saving(name, tmp_path):
    y = table(EVEN[name])
    fit = ts.borda(y, 1, 0)
    fit.save(tmp_path / "fit.npz")
    pd.testing.assert_index_equal(
        ts.load(tmp_path / "fit.npz").to_xarray().indexes["time"], fit.to_xarray().indexes["time"]
    )
    path = tmp_path / {"zoned": "y.parquet", "quarters": "y.npz", "360 days": "y.nc"}[name]
    fit.write(path)
    assert list(ts.read(path).labels[0]) == list(y.index)


@pytest.mark.parametrize(
    ("index", "lengths", "words"),
    [
        (EVEN["hours"], (24.0, 168.0, 12.0), "1 day, 7 days, 12 hours"),
        (EVEN["month ends"], (11.8, 6.0), "1 year, 6 months"),
        (pd.RangeIndex(12), (7.25,), "7.25 steps"),
    ],
)
def test_cycles_are_named(index, lengths, words, tmp_path):
    fit = ts.borda(table(index), 1, 0)
    assert fit.periods == {}
    dataclasses.replace(fit, _report=Report([], periods=[(0, lengths)])).save(tmp_path / "f.npz")
    fit = ts.load(tmp_path / "f.npz")
    assert fit.periods == {0: lengths}
    assert fit.periods["time"] == lengths
    assert "site" not in fit.periods
    assert f"cycles     {words} along time" in repr(fit)


@pytest.mark.parametrize("name", ["month starts", "month ends", "text months", "quarters", "years"])
def test_calendar_steps_are_even_whatever_their_days(name):
    index = EVEN[name].delete(5)
    places = ordered_positions(labels(index), (11,), [0], torch.device("cpu"))[0]
    assert places.tolist() == [0, 1, 2, 3, 4, *range(6, 12)]
