"""`--fill` changes the gaps of a file, and nothing else."""

import gzip
import re
import signal
import sys
import zipfile

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.chart import LineChart, Reference
from openpyxl.comments import Comment

import torchsmooth as ts

CHEAP = ("--blocks", "1", "--degree", "1")
WRITTEN = ("csv", "csv.gz", "tns", "npy", "npz", "pt", "nc", "parquet")
SEEDS = range(6)


@pytest.fixture
def fill(cli):
    def run(source, *flags):
        target = source.with_name(f"out-{source.name}")
        status, _, errors = cli("denoise", source, "-o", target, "--fill", *CHEAP, *flags)
        assert status == 0, errors
        return target

    return run


@pytest.fixture
def fill_text(fill, tmp_path):
    def run(text, *flags, name="t.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return fill(tmp_path / name, *flags).read_text("utf-8")

    return run


def numbers_with_gaps(rng):
    """The first row and the first column are complete."""
    values = rng.normal(50, 5, (rng.integers(12, 30), rng.integers(3, 6))).round(2)
    values[1:, 1:][rng.random(values[1:, 1:].shape) < 0.15] = np.nan
    values[2, 1] = np.nan
    return values


def plane(label="tree {}"):
    """A table whose only gap is plainly 14.50, and the same table with that filled."""
    rows = [f"{label.format(i)},{i + 0.5:.2f},{i + 10.5:.2f},{i + 20.5:.2f}\n" for i in range(12)]
    whole = "name,a,b,c\n" + "".join(rows)
    return whole.replace(",14.50,", ",,"), whole


def with_any_fill(text):
    """A pattern for the text, with a number in place of its first empty field."""
    return re.escape(text).replace(",,", r",1[3-5]\.\d\d,", 1)


@pytest.mark.parametrize("seed", range(36))
def test_every_other_byte_of_a_text_stays(fill, tmp_path, seed):
    rng = np.random.default_rng(seed)
    encoding = ("utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "utf-32-be", "cp1252")[seed % 6]
    suffix, delimiter = [("csv", ","), ("csv", ";"), ("tsv", "\t"), ("txt", " ")][rng.integers(4)]
    mark = "," if delimiter == ";" else "."
    gap = "NA" if delimiter == " " else rng.choice(["", "NA", "#N/A", '""'])
    values = numbers_with_gaps(rng)
    rows = [["name", *(f"größe_{letter}" for letter in "abcde"[: values.shape[1]])]]
    for number, row in enumerate(values):
        label = rng.choice(["Zoë{}", '"no {}"', '"a,b;{}"', '"say ""{}"""']).format(number)
        rows.append([label, *("\0" if np.isnan(x) else f"{x:.2f}".replace(".", mark) for x in row)])
    lines = [delimiter.join(row) for row in rows]
    if rng.random() < 0.5:
        lines = ["# Trees of the park", *lines[:5], "# moved", *lines[5:], "", "Source: a survey"]
    end = ("\n", "\r\n", "\r")[rng.integers(3)]
    text = "\ufeff" * ("-le" in encoding or "-be" in encoding) + end.join(lines)
    text += end * int(rng.integers(3))
    is_zipped = rng.random() < 0.3
    content = text.replace("\0", gap).encode(encoding)
    source = tmp_path / f"t.{suffix}{'.gz' * is_zipped}"
    source.write_bytes(gzip.compress(content) if is_zipped else content)

    written = fill(source).read_bytes()
    written = gzip.decompress(written) if is_zipped else written
    pattern = re.escape(text).replace("\0", rf"\d\d{re.escape(mark)}\d\d")
    assert re.fullmatch(pattern, written.decode(encoding))
    assert written.decode(encoding).encode(encoding) == written


def cells_of(path):
    return {
        (sheet.title, cell.coordinate): (cell.value, cell.number_format)
        for sheet in openpyxl.load_workbook(path)
        for row in sheet
        for cell in row
    }


@pytest.mark.parametrize("seed", SEEDS)
def test_every_other_cell_and_part_of_a_workbook_stays(fill, tmp_path, seed):
    values = numbers_with_gaps(np.random.default_rng(seed))
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append(["name", *"abcde"[: values.shape[1]], "twice"])
    for line, row in enumerate(values, 2):
        sheet.append([f"tree {line}", *(None if np.isnan(x) else x for x in row), f"=B{line}*2"])
    sheet["C4"].comment = Comment("The tape broke.", "Ann")
    sheet["C4"].number_format = "0.0"
    chart = LineChart()
    chart.add_data(Reference(sheet, 2, 1, 3, 9))
    sheet.add_chart(chart, "K2")
    book.create_sheet("sums")["A1"] = "=SUM(Sheet!B2:B9)"
    book.save(source := tmp_path / "t.xlsx")

    target = fill(source, "--name", "Sheet")
    before, after = cells_of(source), cells_of(target)
    gaps = {("Sheet", f"{'BCDEF'[j]}{i + 2}") for i, j in np.argwhere(np.isnan(values))}
    assert {key for key in after if before[key] != after[key]} == gaps
    assert all(20 < after[key][0] < 80 and after[key][1] == before[key][1] for key in gaps)
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target) as new:
        assert old.namelist() == new.namelist()
        changed = {name for name in old.namelist() if old.read(name) != new.read(name)}
    assert changed <= {"xl/workbook.xml", "xl/worksheets/sheet1.xml"}


def test_stale_results_of_formulas_are_named(cli, tmp_path):
    frame = pd.DataFrame(numbers_with_gaps(np.random.default_rng(0))[:, :3], columns=[*"abc"])
    frame.assign(d="=1+1").to_excel(tmp_path / "plain.xlsx", index=False)
    source = tmp_path / "t.xlsx"
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as old, zipfile.ZipFile(source, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>2</v>", old.read(name)))
    status, _, errors = cli("denoise", source, "-o", tmp_path / "o.xlsx", "--fill", *CHEAP)
    assert status == 0
    assert "results from before the fill" in errors
    assert (pd.read_excel(tmp_path / "o.xlsx").d == 2).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_every_other_cell_of_a_parquet_file_stays(fill, tmp_path, seed):
    values = numbers_with_gaps(np.random.default_rng(seed))
    columns = {"name": [f"tree {n}" for n in range(len(values))]}
    for name, column in zip("abcde", values.T, strict=False):
        columns[name] = pa.array(column.astype(("f4", "f8")[seed % 2]), from_pandas=True)
    table = pa.table(columns, metadata={"by": "Ann"})
    codec = ("zstd", "gzip", "none")[seed % 3]
    pq.write_table(table, source := tmp_path / "t.parquet", 5, compression=codec)

    new = pq.read_table(target := fill(source))
    assert new.schema.equals(table.schema, check_metadata=True)
    for old_row, new_row in zip(table.to_pylist(), new.to_pylist(), strict=True):
        assert None not in new_row.values()
        assert all(value in (None, new_row[name]) for name, value in old_row.items())
    old_group, new_group = (pq.read_metadata(path).row_group(0) for path in (source, target))
    assert new_group.num_rows == 5
    assert new_group.column(1).compression == old_group.column(1).compression


@pytest.mark.parametrize("seed", SEEDS)
def test_every_other_number_of_a_netcdf_file_stays(fill, tmp_path, seed):
    values = numbers_with_gaps(np.random.default_rng(seed))
    given = xr.Dataset(
        {"rain": (("day", "site"), values, {"units": "mm"}), "height": ("site", values[0])},
        attrs={"title": "gauges"},
    )
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1} if seed % 2 else {}
    source = tmp_path / ("t.nc", "t.nc4", "t.cdf")[seed % 3]
    kind = "NETCDF3_CLASSIC" if source.suffix == ".cdf" else "NETCDF4"
    given.to_netcdf(source, format=kind, engine="netcdf4", encoding={"rain": packing})

    target = fill(source, "--name", "rain")
    old, new = (xr.load_dataset(path, engine="netcdf4") for path in (source, target))
    assert new.where(old.notnull()).identical(old)
    assert (abs(new.rain - 50) < 30).all()
    assert new.rain.encoding["dtype"] == old.rain.encoding["dtype"]
    with netCDF4.Dataset(target) as file:
        assert file.data_model == kind


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", ">f8"])
def test_every_other_byte_of_an_array_stays(fill, tmp_path, dtype, order):
    values = np.array(numbers_with_gaps(np.random.default_rng(len(dtype))), dtype, order=order)
    np.save(source := tmp_path / "t.npy", values)
    new = np.load(target := fill(source))
    assert (abs(new - 50) < 30).all()
    new[np.isnan(values)] = np.nan
    np.save(target, new)
    assert target.read_bytes() == source.read_bytes()


def test_an_array_in_column_order_can_change_its_format(cli, tmp_path):
    values = np.asfortranarray(numbers_with_gaps(np.random.default_rng(0)))
    np.savez(tmp_path / "t.npz", y=values, unit=np.ones(1))
    flags = "-o", tmp_path / "o.npy", "--fill", *CHEAP
    status, _, errors = cli("denoise", tmp_path / "t.npz", *flags)
    assert status == 0
    assert "without unit" in errors
    assert_array_equal(np.where(np.isnan(values), np.nan, np.load(tmp_path / "o.npy")), values)


@pytest.mark.parametrize(
    "footnote",
    [
        "Source: the park's office,,,",
        "Source:,the park's office,,",
        "Source: the office, 2020",
        "Provisional,,,",
        ",,,\nAll provisional,,,",
        "(1) estimated,,,\n2) lost,,,",
        "# the end, at last",
    ],
)
def test_a_footnote_gets_no_numbers(fill_text, footnote):
    text = f"{plane()[0]}{footnote}\n"
    assert re.fullmatch(with_any_fill(text), fill_text(text))


def test_a_label_with_no_values_is_no_footnote(tmp_path):
    rows = [f"{name},{n}.5,{n}.25" for n, name in enumerate(["Chad", "Peru", "Fiji", "Mali"])]
    lines = ["land,a,b", *rows[:2], "Papua New Guinea,,", *rows[2:], "Togo,,", "", "Draft,,"]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    data = ts.read(tmp_path / "t.csv")
    assert [*data.labels[0]] == ["Chad", "Peru", "Papua New Guinea", "Fiji", "Mali", "Togo"]
    assert "remarks such as 'Draft' were skipped" in data.notes


def test_remarks_among_spaces_get_no_apostrophe(fill_text):
    table = plane("t{}")[0].replace(",,", ",-8.8,").replace(",", " ")
    text = "Lost is -8.8.\n" + table.replace("t7", "# moved down by -3m today\nt7")
    filled = fill_text(text, "--missing=-8.8", name="t.txt")
    assert re.fullmatch(re.escape(text).replace(r"\-8\.8\ ", r"1[3-5]\.\d\d "), filled)


def test_codes_keep_their_column_and_their_gaps(fill_text, tmp_path):
    header, *rows = plane()[0].splitlines()
    codes = ["" if n == 1 else ("02134", "10001")[n < 6] for n in range(12)]
    lines = [f"{row},{code}" for row, code in zip([header, *rows], ["area", *codes], strict=True)]
    text = "\n".join(lines)
    assert [line.split(",")[-1] for line in fill_text(text).splitlines()[1:]] == codes
    assert fill_text(text, "--categories").splitlines()[2].endswith(",10001")
    assert ts.read(tmp_path / "t.csv").shape == (12, 4)


def test_an_empty_row_is_a_lost_step_only_in_time(fill_text):
    rows = ["," if n in (4, 5) else f"{n}.5,{n + 3}.5" for n in range(12)]
    text = "\n".join(["a,b", *rows]) + "\n"
    assert fill_text(text, "--layout", "matrix") == text
    filled = fill_text(text, "--layout", "matrix", "--ordered", "row")
    assert filled.splitlines()[5:7] == ["4.5,7.5", "5.5,8.5"]


def test_a_lost_step_of_a_single_column(fill_text):
    text = "a\n" + "".join('""\n' if n == 4 else f"{n}.5\n" for n in range(9))
    assert fill_text(text, "--layout", "matrix", "--ordered", "row") == text.replace('""', "4.5")


def test_runs_are_counted_along_the_ordered_mode(fill, tmp_path):
    values = np.add.outer(np.arange(6.0), np.arange(9.0))
    values[2, 3:6] = values[4, 1] = np.nan
    np.save(tmp_path / "t.npy", values)
    filled = np.load(fill(tmp_path / "t.npy", "--ordered", "1", "--max-gap", "2"))
    assert np.argwhere(np.isnan(filled)).tolist() == [[2, 3], [2, 4], [2, 5]]


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_several_values_and_categories_in_a_file(fill, tmp_path, kind):
    who, visit = np.divmod(np.arange(24), 3)
    full = pd.DataFrame({"who": [f"p{n}" for n in who], "visit": visit, "ward": "east"})
    full = full.assign(a=who + visit + 0.5, b=who + visit + 10.5)
    full.loc[12:, "ward"] = "west"
    y = full.copy()
    y.loc[1, "ward"] = y.loc[7, "a"] = y.loc[16, "b"] = None
    getattr(y, f"to_{kind.replace('xlsx', 'excel')}")(source := tmp_path / f"t.{kind}", index=False)
    target = fill(source, "--value", "a,b", "--categories", "--ordered", "who,visit")
    back = getattr(pd, f"read_{kind.replace('xlsx', 'excel')}")(target)
    assert back.ward.tolist() == full.ward.tolist()
    assert_allclose(back[["a", "b"]], full[["a", "b"]], atol=1e-6)


def test_hyperedges_have_no_gaps(cli, tmp_path):
    (tmp_path / "t.txt").write_text("a b c\nb c d\n")
    flags = "-o", tmp_path / "o.txt", "--layout", "hyperedges", "--fill"
    status, _, errors = cli("denoise", tmp_path / "t.txt", *flags)
    assert status == 1
    assert "no gaps to fill" in errors


@pytest.mark.parametrize(
    "flags",
    [
        "-o ~/t.csv",
        "-o sub/../t.csv",
        "-o link.csv",
        "-o o.csv --save t.csv",
        "-o o.csv --outliers t.csv",
        "-o o.csv --links ./t.csv",
        "-o o.csv --clusters t.csv",
        "-o o.csv --coordinates t.csv",
        "-o o.csv --order-output t.csv",
        "-o k-1.csv --domain k-1.csv",
        "-o k-1.csv --covariates name=~/k-1.csv",
        "-o k.csv --fill --imputations 1 --domain k-1.csv",
    ],
)
def test_no_output_may_be_an_input(cli, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    for name in ("t.csv", "k-1.csv"):
        (tmp_path / name).write_text(plane()[0])
    (tmp_path / "sub").mkdir()
    (tmp_path / "link.csv").hardlink_to(tmp_path / "t.csv")
    status, _, errors = cli("denoise", "t.csv", *flags.split())
    assert status == 1
    assert "is also an input" in errors


@pytest.mark.skipif(sys.platform != "linux", reason="a limit on the size of files is the full disk")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "command",
    [
        *(f"denoise t.csv -o o.{kind}" for kind in WRITTEN),
        *(f"denoise t.{kind} --fill -o o.{kind}" for kind in ("csv", "xlsx", "parquet", "npy")),
        "order t.csv --picture o.pdf",
    ],
)
def test_a_full_disk_is_one_line(cli, tmp_path, monkeypatch, command):
    import resource

    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(numbers_with_gaps(np.random.default_rng(0))[:, :3], columns=[*"abc"])
    frame.to_csv("t.csv", index=False)
    frame.to_excel("t.xlsx", index=False)
    frame.to_parquet("t.parquet")
    np.save("t.npy", frame)
    # Modules that are first imported under the limit would leave truncated bytecode behind.
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        status, _, errors = cli(*command.split(), *CHEAP * command.startswith("denoise"))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert status == 1
    assert errors.count("\n") == 1
    assert "space" in errors
    assert all(path.name.startswith("t.") for path in tmp_path.iterdir())
