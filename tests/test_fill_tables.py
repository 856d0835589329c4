"""Tables come back as they went in, with their gaps filled."""

import csv
import gzip

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import torchsmooth as ts
from torchsmooth._cli import main
from torchsmooth._io.tables import bulk
from torchsmooth.sklearn import Denoiser

CHEAP = ("--blocks", "1", "--degree", "1")
pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")


def fill(source, *flags):
    """The output's path, or None if the command refused."""
    target = source.with_name(f"out-{source.name}")
    status = main(["denoise", str(source), "-o", str(target), "--fill", *CHEAP, *flags])
    return None if status else target


def fill_text(folder, text, *flags):
    (folder / "t.csv").write_bytes(text.encode())
    return fill(folder / "t.csv", *flags).read_bytes().decode()


def read(folder, table, **options):
    text = table if isinstance(table, str) else table.to_csv(index=False)
    (folder / "t.csv").write_text(text)
    return ts.read(folder / "t.csv", **options)


def random_table(seed):
    """A long or a wide table with columns of mixed types, and the names of its numbers."""
    rng = np.random.default_rng(seed)
    is_long, rows = rng.random() < 0.3, 4 * int(rng.integers(4, 12))
    days = pd.date_range("2023-01-01", periods=rows).strftime("%Y-%m-%d")
    numbers = {
        "height": rng.normal(170, 9, rows),
        "dose": rng.gamma(2, 3, rows).round(2),
        "age": pd.array(rng.integers(18, 80, rows), "Int64"),
        "visits": pd.array(rng.poisson(3, rows), "Int16"),
        "smoker": pd.array(rng.random(rows) < 0.4, "boolean"),
        "drift": rng.normal(0, 1e-7, rows),
    }
    others = {
        "remark": rng.choice(["ok", "late, again", 'said "no"', "=1+1", "Zoë", None], rows),
        "date": days,
        "ward": rng.choice(["east", "west"], rows),
        "patient_id": 1000 + rng.permutation(rows),
    }
    names = list(rng.permutation(list(numbers))[: 1 if is_long else rng.integers(2, 7)])
    table = pd.DataFrame({name: numbers[name] for name in names})
    gaps = rng.random(table.shape) < 0.12
    gaps[gaps.all(1) & (not is_long), 0] = False  # a line with no field is no row
    table = table.mask(gaps)
    if is_long:
        table = table.assign(day=days[: rows // 4].repeat(4), site=[*"abcd"] * (rows // 4))
        table = table.iloc[rng.permutation(rows), rng.permutation(3)].reset_index(drop=True)
        return table.assign(remark=others["remark"]) if rng.random() < 0.5 else table, names
    table = table.assign(**{name: x for name, x in others.items() if rng.random() < 0.4})
    return table.iloc[:, rng.permutation(table.shape[1])], names


def save(table, path):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in [table.columns, *table.astype(object).where(table.notna(), None).to_numpy()]:
            book.active.append(list(row))
        for cell in (cell for row in book.active for cell in row):
            if isinstance(cell.value, float):
                cell.value, cell.data_type = repr(float(cell.value)), "n"
            elif cell.data_type == "f":
                cell.data_type = "s"
        book.save(path)
    else:
        getattr(table, f"to_{path.suffix[1:]}")(path, index=False)


def fields(path):
    """The header and the rows, with None for a gap."""
    if path.suffix == ".csv":
        with path.open(encoding="utf-8", newline="") as file:
            return [[field or None for field in row] for row in csv.reader(file)]
    if path.suffix == ".xlsx":
        sheet = openpyxl.load_workbook(path).active
        assert all(cell.data_type != "f" for row in sheet for cell in row)
        return [list(row) for row in sheet.values]
    table = pl.read_parquet(path)
    return [table.columns, *map(list, table.rows())]


def comes_back(folder, seed, kind):
    table, names = random_table(seed)
    save(table, source := folder / f"t.{kind}")
    if not (target := fill(source)):
        return False
    (header, *before), (same_header, *after) = fields(source), fields(target)
    assert header == same_header
    for old_row, new_row in zip(before, after, strict=True):
        for name, old, new in zip(header, old_row, new_row, strict=True):
            if old is not None or name not in names:
                assert new == ("'=1+1" if old == "=1+1" and kind == "csv" else old)
            elif name == "smoker":
                assert str(new) in ("True", "False")
            elif name in ("age", "visits"):
                assert str(new).isdecimal()
            else:
                assert np.isfinite(float(new))
    if kind == "parquet":
        assert pd.read_parquet(target).dtypes.equals(pd.read_parquet(source).dtypes)
    return True


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_random_tables_come_back(tmp_path, capsys, kind):
    returned = [comes_back(tmp_path, seed, kind) for seed in range(20)]
    assert sum(returned) >= 18
    assert capsys.readouterr().err.count("layout") >= returned.count(False)


@pytest.mark.parametrize("seed", range(8))
def test_random_frames_come_back(seed):
    table, names = random_table(seed)
    data = ts.read(table) if "site" in table else table
    fit = ts.borda(data, 1, 1)
    filled = fit.fill(table, mark=True)
    assert filled[table.columns].mask(table.isna()).equals(table)
    assert filled[names].notna().all(axis=None)
    for name in names:
        assert_array_equal(filled.get(f"{name}_filled", False), table[name].isna())
    other = pl.from_pandas(table)
    twin = ts.borda(ts.read(other) if "site" in table else other, 1, 1).fill(other)
    assert twin.schema == other.schema
    assert_allclose(twin[names].to_numpy().astype(float), filled[names].to_numpy(float))


def test_only_the_gaps_of_a_file_change(tmp_path):
    lines = ["Site survey", "", "site;a;b;c;note", '"x";1,50;2;3,1;', "y;2,50;{};4,0; late"]
    text = "\ufeff" + "\r\n".join([*lines, 'z;3,50;4;{};"two\nlines"', "w;4,50;5;6,0;ok"])
    filled = fill_text(tmp_path, text.format("NA", "-999"), "--missing=-999")
    estimate = ts.borda(ts.read(tmp_path / "t.csv", missing=-999), 1, 1).to_numpy()
    spelled = f"{estimate[1, 1]:.0f}", f"{estimate[2, 2]:.1f}".replace(".", ",")
    assert filled == text.format(*spelled)


@pytest.mark.parametrize("order", ["abv", "avb", "vab"])
def test_a_long_table_is_filled_by_label(tmp_path, order):
    cells = [(a, b, 1.25 + a + 2 * b) for b in (2, 0, 3, 1) for a in (3, 1, 0, 2)]
    table = pd.DataFrame(cells, columns=[*"abv"])[[*order]].assign(note=["", "checked"] * 8)
    holed = table.assign(v=table.v.mask(table.index == 5))
    fill_text(tmp_path, holed.to_csv(index=False), "--mark", "--ordered", "a,b")
    back = pd.read_csv(tmp_path / "out-t.csv", keep_default_na=False)
    assert back.equals(table.assign(v_filled=table.index == 5))


def test_dates_among_other_columns_can_be_ordered(tmp_path):
    table = pd.DataFrame({"sky": ["sun", "rain"] * 6, "low": np.arange(12) + 0.5})
    table["date"] = pd.date_range("2024-03-10", periods=12).strftime("%d/%m/%Y")
    table["high"] = table.low + 4
    holed = table.assign(low=table.low.mask(table.index == 7)).drop(3)
    back = fill_text(tmp_path, holed.to_csv(index=False), "--ordered", "date", "--regular")
    assert back == table.drop(3).to_csv(index=False)
    assert ts.borda(holed, 1, 1, ordered="date").modes[0] == "date"
    assert "sky" in repr(ts.borda(holed, 1, 1))


def test_single_spaces_enclose_empty_fields(tmp_path):
    rows = [[150 + 7 * n, 30 + n * 5 % 13, 50 + n * 3 % 17] for n in range(12)]
    rows[2][0] = rows[5][1] = rows[9][2] = ""
    text = "\n".join(" ".join(map(str, row)) for row in [["mass", "girth", "beat"], *rows])
    (tmp_path / "t.txt.gz").write_bytes(gzip.compress(text.encode()))
    back = gzip.decompress(fill(tmp_path / "t.txt.gz").read_bytes()).decode().split("\n")[1:]
    for row, line in zip(rows, back, strict=True):
        assert all(old in ("", int(new)) for old, new in zip(row, line.split(" "), strict=True))


def test_an_array_keeps_its_observed_cells(tmp_path):
    y = ts.simulate(1, (6, 5, 4), missing=0.2).y.numpy()
    np.save(tmp_path / "y.npy", y)
    back = np.load(fill(tmp_path / "y.npy"))
    assert_array_equal(np.where(np.isnan(y), np.nan, back), y)
    assert_allclose(back, ts.borda(y, 1, 1).fill(y), rtol=1e-6)


@pytest.mark.parametrize("flags", [["--log1p"], ["--count"], ["-o", "other.parquet"]])
def test_fill_refuses_what_would_change_the_table(tmp_path, capsys, flags):
    (tmp_path / "t.csv").write_text("a,b,v\nx,p,1\nx,q,\ny,p,3\ny,q,4\n")
    assert not fill(tmp_path / "t.csv", *flags)
    assert "--fill" in capsys.readouterr().err


def test_samples_by_variables_are_a_matrix(tmp_path):
    rng = np.random.default_rng(0)
    weather = pd.DataFrame({"ozone": rng.poisson(40, 90), "wind": rng.normal(9, 3, 90).round(1)})
    weather = weather.assign(month=np.arange(90) // 30 + 5, day=np.arange(90) % 30 + 1)
    weather["ozone"] = weather.ozone.astype("Int64").mask(rng.random(90) < 0.2)
    flowers = pd.DataFrame(rng.normal(5, 0.7, (150, 4)).round(1), columns=["sl", "sw", "pl", "pw"])
    people = pd.DataFrame(rng.normal([180, 35, 60], [20, 3, 7], (25, 3)).astype(int))
    for table in (weather, flowers, people.set_axis(["mass", "girth", "beat"], axis=1)):
        for source in (table, table.assign(kind="wild")):
            assert_array_equal(read(tmp_path, source), table.to_numpy(float, na_value=np.nan))
            assert ts.read(source).shape == table.shape


def test_a_nearly_empty_tensor_is_a_doubt(tmp_path):
    counts = np.random.default_rng(0).integers(0, [20, 90, 300, 40, 700], (60, 5))
    table = pd.DataFrame(counts, columns=["kids", "rooms", "rent", "floor", "area"])
    with pytest.raises(ValueError, match=r"nearly empty.*layout="):
        read(tmp_path, table)
    assert read(tmp_path, table, layout="matrix").shape == (60, 5)
    assert len(read(tmp_path, table.set_axis([*"ijklv"], axis=1)).shape) == 4


def test_whole_measurements_are_not_taken_for_indices(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"kids": rng.poisson(2, 80), "wage": rng.normal(9000, 900, 80).round()})
    with pytest.raises(ValueError, match=r"could be measurements.*layout="):
        read(tmp_path, table.astype(int).assign(rooms=rng.integers(1, 7, 80)))


def test_sparse_lists_stay_lists(tmp_path):
    rng = np.random.default_rng(0)
    cells = np.stack(np.unravel_index(rng.choice(200**2, 1500, replace=False), (200, 200)), 1)
    trips = pd.DataFrame(cells + 101, columns=["origin", "goal"]).assign(trips=cells[:, 0] % 9)
    assert read(tmp_path, trips).modes == ("origin", "goal")
    places = rng.uniform(40, 50, (15, 2)).round(3).repeat(40, 0)
    field = pd.DataFrame(places, columns=["lat", "lon"]).assign(step=[*range(40)] * 15, heat=1.5)
    assert read(tmp_path, field[["step", "lat", "lon", "heat"]]).shape == (40, 15, 15)
    grid = trips.assign(goal=cells[:, 1] / 4).groupby("origin").head(2)
    assert read(tmp_path, grid).modes == ("origin", "goal")
    thin = pd.DataFrame(rng.integers(0, 90, (200, 5)), columns=["aa", "bb", "cc", "dd", "trips"])
    assert len(read(tmp_path, thin.sort_values([*thin.columns])).shape) == 4


def test_remarks_and_serial_dates_are_no_variables(tmp_path):
    cells = [(site, f"d{day}", day + 0.25) for site in ("north", "south") for day in range(6)]
    table = pd.DataFrame(cells, columns=["site", "day", "level"])
    remarks_first = table.assign(why=["", "late"] * 6)[["why", "level", "site", "day"]]
    for source in (table.assign(notes=np.nan), remarks_first):
        assert read(tmp_path, source).modes == ts.read(source).modes == ("site", "day")
    wide = table.assign(date=range(45300, 45312), depth=table.level**2, notes=np.nan)
    assert read(tmp_path, wide.drop(columns="day")).labels[1].tolist() == ["level", "depth"]
    assert "no value to go by: age" in repr(read(tmp_path, wide.assign(age=np.nan)))
    table.loc[0, "site"] = "North"
    assert "'North' and 'north'" in read(tmp_path, table).notes[-1]


def test_polars_keeps_its_types():
    rows = range(12)
    table = pl.DataFrame({"low": [n + 0.5 for n in rows], "beds": [n % 5 for n in rows]})
    table = table.with_columns(
        pl.col("beds").cast(pl.UInt8),
        fee=(pl.col("low") / 2).cast(pl.Decimal(6, 2)),
        size=pl.Series(["s", "l"] * 6, dtype=pl.Enum(["s", "m", "l"])),
        ward=pl.Series(["east", None] * 6, dtype=pl.Categorical),
        day=pl.Series(rows).cast(pl.Date),
    )
    table[2, "low"], table[3, "beds"], table[4, "fee"] = np.nan, None, None
    filled = ts.borda(table, 1, 1).fill(table, mark=True)
    assert filled.select(table.columns).schema == table.schema
    assert filled.select(table.columns)[5:].equals(table[5:])
    assert np.isfinite(filled["low", "beds", "fee"].cast(pl.Float64).to_numpy()).all()
    assert filled["fee_filled"].arg_true().to_list() == [4]


def test_new_rows_are_filled_by_a_saved_fit(tmp_path):
    table = pd.DataFrame(np.add.outer(np.arange(12) + 0.25, [0, 2, 4]), columns=["aa", "bb", "cc"])
    ts.borda(read(tmp_path, table), 1, 1).save(fit := tmp_path / "fit.npz")
    (source := tmp_path / "new.csv").write_text(
        "cc,aa,bb,note\n7.25,3.25,,new\n8.25,4.25,6.25,ok\n"
    )
    assert not main(["apply", str(fit), str(source), "-o", str(tmp_path / "o.csv"), "--fill"])
    back = pd.read_csv(tmp_path / "o.csv")
    assert_allclose(back.bb, [5.25, 6.25], atol=0.1)
    assert back.drop(columns="bb").equals(pd.read_csv(source).drop(columns="bb"))


def test_both_parsers_agree_on_every_field(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    pieces = [*'+-.,eE0159 _x"', "nan", "NaN", "inf", "(1)", "(ind)", "NA", "null", "true", "\t"]
    odd = ["".join(rng.choice(pieces, rng.integers(1, 4))) for _ in range(200)]
    rows = "".join(f"r{n // 5};c{n % 5};{n}.25\n" for n in range(29))
    monkeypatch.setattr("torchsmooth._io.tables.rows._SAMPLE_ROWS", 25)  # the odd field comes later

    def outcome(field, smallest):
        monkeypatch.setattr(bulk, "_SMALLEST_FILE", smallest)
        try:
            return repr(read(tmp_path, f"a;b;v\n{rows}r5;c4;{field}\n").values[-1, -1].item())
        except ValueError as error:
            return str(error)

    for field in [*odd, "nan(1)", "1e999", "0x10", "1e-999"]:
        assert outcome(field, 0) == outcome(field, 1 << 20), field
    for field in ("-nan", "-NaN", "+nan", "-nan(ind)"):
        assert outcome(field, 0) == outcome(field, 1 << 20) == "nan"


def test_an_unknown_label_gets_the_average():
    cells = [(f"u{u}", f"f{f}", u + f**2 + 0.5) for u in range(5) for f in range(4)]
    table = pd.DataFrame(cells, columns=["user", "film", "stars"])
    fit = ts.borda(ts.read(table), 1, 2)
    test = pd.DataFrame({"user": ["u1", "new", "u3", "new"], "film": ["f2", "f2", "new", "new"]})
    y = fit.to_tensor()
    expected = torch.stack([y[1, 2], y[:, 2].mean(), y[3].mean(), y.mean()])
    assert_allclose(fit.predict_labels(pl.from_pandas(test), unknown="average"), expected)
    truth = ts.read(test.assign(stars=3.5))
    assert_allclose(fit.error(truth, unknown="average"), (expected - 3.5).square().mean())
    with pytest.raises(ValueError, match="no label 'new'"):
        fit.predict_labels(test)


def test_attributes_and_calendar_survive(tmp_path):
    times = xr.date_range("2003-02-25", periods=8, calendar="360_day", use_cftime=True)
    depth = ("depth", [1.0, 2, 4], {"units": "m", "bounds": "edges"})
    kept = {"units": "psu", "gain": np.float32(2), "flags": np.array([1, 2], "i2")}
    array = xr.DataArray(np.ones((8, 3)), {"time": times, "depth": depth}, name="salt")
    array.assign_attrs(kept, valid_max=40.0).to_netcdf(tmp_path / "in.nc")
    ts.borda(ts.read(tmp_path / "in.nc"), 1, 1).save(tmp_path / "fit.npz")
    fit = ts.load(tmp_path / "fit.npz")
    fit.write(tmp_path / "out.nc")
    assert xr.load_dataset(fill(tmp_path / "in.nc")).identical(xr.load_dataset(tmp_path / "in.nc"))
    for back in (fit.to_xarray(), xr.load_dataarray(tmp_path / "out.nc")):
        assert (back.name, back.depth.attrs) == ("salt", {"units": "m"})
        assert repr(back.attrs) == repr(kept)
        assert back.indexes["time"].equals(times)


def test_the_transformer_can_fill_and_return_frames():
    y = ts.simulate(1, (12, 2, 2), missing=0.2).y.flatten(1).numpy()
    table = pd.DataFrame(y, range(5, 17), [*"abcd"])
    plain = Denoiser("borda", blocks=1, degree=1).fit_transform(table)
    filler = Denoiser("borda", blocks=1, degree=1, fill=True).set_output(transform="pandas")
    pd.testing.assert_frame_equal(filler.fit_transform(table), table.where(table.notna(), plain))
    assert filler.set_output(transform="polars").transform(table).columns == [*"abcd"]
