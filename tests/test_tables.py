"""Tables as people really save them give the clean table's result."""

import csv
import gzip
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import torchsmooth as ts

LABELS = (["07", "007", "9", "10"], ["NA", "Zoë", "a, b"], ["x", "y"])
VALUES = np.random.default_rng(0).normal(size=(4, 3, 2)).round(4)
VALUES[1, 1, 1] = np.nan
FRAME = pd.DataFrame(
    [(*cell, value) for cell, value in zip(itertools.product(*LABELS), VALUES.flat, strict=True)],
    columns=["user id", "item", "context", "rating"],
)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",")
SWAPPED = [1, 0, 2, 3]  # "007" sorts before "07"

FORMS = {
    "clean.csv": CLEAN,
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "utf16.csv": CLEAN.encode("utf-16"),
    "utf16-no-mark.txt": CLEAN.encode("utf-16-be"),
    "windows.csv": CLEAN.encode("cp1252"),
    "semicolons.csv": EUROPEAN,
    "semicolons-and-points.csv": FRAME.to_csv(index=False, sep=";"),
    "quoted-commas.csv": FRAME.to_csv(index=False, decimal=","),
    "declared.csv": "sep=;\n" + EUROPEAN,
    "tabs.tsv": FRAME.to_csv(index=False, sep="\t"),
    "tabs.csv": FRAME.to_csv(index=False, sep="\t", decimal=","),
    "crlf.csv": CLEAN.replace("\n", "\r\n"),
    "cr.csv": CLEAN.replace("\n", "\r"),
    "title.csv": "Ratings, by user\n\n" + CLEAN,
    "padded-title.csv": "Ratings,,,\nExported,today,,\n,,,\n" + CLEAN,
    "wide-title.csv": "Ratings, by user, item, and context\n\n" + CLEAN,
    "comment.csv": "# made by a script\n" + CLEAN,
    "blank-rows.csv": "\n\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing-commas.csv": CLEAN.replace("\n", ",,\n"),
    "pandas-index.csv": FRAME.to_csv(),
    "pandas-index-twice.csv": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "r-index.csv": FRAME.to_csv(quoting=csv.QUOTE_NONNUMERIC, na_rep="NA"),
    "r-table.txt": FRAME.to_csv(sep=" ", index_label=False, quoting=1, na_rep="NA"),
    "spaces.csv": " user id , item,context , rating \n" + BODY.replace(",x,", ", x , "),
    "UPPER.CSV": CLEAN,
    "na.csv": FRAME.to_csv(index=False, na_rep="#N/A"),
    "absent.csv": FRAME.dropna().to_csv(index=False),
    "zipped.csv.gz": gzip.compress(EUROPEAN.encode("utf-16")),
}


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, name="table.csv", /, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return ts.read(tmp_path / name, **options)

    return save_and_read


def assert_clean(data):
    assert data.modes == ("user id", "item", "context")
    assert [labels.tolist() for labels in data.labels] == [["007", "07", "9", "10"], *LABELS[1:]]
    assert_array_equal(data.values, VALUES[SWAPPED])


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("options", [{}, {"modes": "USER_ID,Item,context", "value": " Rating"}])
def test_every_form_gives_the_clean_table(read, name, options):
    assert_clean(read(FORMS[name], name, **options))


def test_excel(tmp_path):
    path = tmp_path / "book.XLSX"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        FRAME.to_excel(book, sheet_name="data", startrow=3, startcol=2)
        book.sheets["data"]["A1"] = "Ratings"
        FRAME[:2].to_excel(book, sheet_name="other")
    assert_clean(ts.read(path, name="data"))
    with pytest.raises(ValueError, match="several sheets: data, other"):
        ts.read(path)


@pytest.mark.parametrize("indexed", [False, True])
def test_parquet_by_pandas(tmp_path, indexed):
    frame = FRAME.set_index(["user id", "item", "context"]) if indexed else FRAME[::-1]
    frame.to_parquet(tmp_path / "table.parquet")
    for options in ({}, {"modes": ["User ID", "item", "context"]}):
        data = ts.read(tmp_path / "table.parquet", **options).to_xarray()
        assert_array_equal(data.loc[tuple(LABELS)], VALUES)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(VALUES[:, :, 1]),
        pd.DataFrame(VALUES[:, :, 1], list("wxyz"), list("abc")),
        pd.DataFrame(VALUES[:, :, 1], pd.Index([3, 5, 7, 9], name="id"), list("abc")),
        pd.DataFrame([[1, 2, 2], [2, 1, 2], [1, 1, 1]], list("xyz"), [2001, 2002, 2003]),
        pd.DataFrame(np.random.default_rng(0).integers(5, size=(30, 12))).add_prefix("q"),
    ],
)
def test_a_matrix_saved_as_a_wide_table(read, frame):
    data = read(frame.to_csv())
    assert_array_equal(data.values, frame)
    assert [labels.tolist() for labels in data.labels] == [[*map(str, x)] for x in frame.axes]


def test_tables_with_no_header(read):
    matrix = VALUES[:, :, 0]
    assert_array_equal(read(pd.DataFrame(matrix).to_csv(index=False, header=False)).values, matrix)
    assert_array_equal(read(pd.DataFrame(matrix).to_csv(index=False)).values, matrix)
    assert_array_equal(read(BODY).values, VALUES[SWAPPED])
    assert_array_equal(read("0,0,5\n0,1,6\n1,0,7\n1,1,8\n").values, [[5, 6], [7, 8]])
    assert_array_equal(read("4,1,5\n2,7,6\n3,0,7\n", layout="matrix").values[0], [4, 1, 5])


def test_numeric_columns_behind_an_index_are_still_a_long_table(read):
    series = pd.Series(VALUES.ravel(), pd.MultiIndex.from_product(map(range, VALUES.shape)))
    for text in (series.to_csv(), series.rename_axis(list("ijk")).reset_index(name="v").to_csv()):
        assert_array_equal(read(text).values, VALUES)


def test_repeats_counts_and_absent_cells(read):
    text = "a,b,v\nx,p,1\ny,q,2\nx,p,4\nx,p,NA\n"
    with pytest.raises(ValueError, match=r"a=x, b=p is on both line 2 and line 4.*'sum' or 'mean'"):
        read(text)
    assert_array_equal(read(text, repeated="mean").values, [[2.5, np.nan], [np.nan, 2]])
    assert_array_equal(read(text, repeated="sum", absent="zero").values, [[5, 0], [0, 2]])
    assert_array_equal(read(text, modes=["a", "b"], count=True).values, [[3, 0], [0, 1]])
    assert_array_equal(read("a,b\nx,p\nx,p\ny,q\n", count=True).values, [[2, 0], [0, 1]])


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (['"1,234"', '"12,345.5"'], {"decimal": "."}, [1234, 12345.5]),
        (['"1,234"', '"5,678"'], {"decimal": ","}, [1.234, 5.678]),
        (["1.234", '"1.234,5"'], {"decimal": ","}, [1234, 1234.5]),
        (["1 234", "TRUE"], {}, [1234, 1]),
    ],
)
def test_number_notations(read, values, options, expected):
    assert_allclose(read("a,b,v\nx,p,{}\nx,q,{}\n".format(*values), **options).values[0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('a,b,v\nx,p,7\nx,q,"1,234"\n', "line 3 has '1,234'.*decimals or thousands"),
        ("a;b;v\nx;p;7\nx;q;1.234\n", "line 3 has '1.234'.*decimals or thousands"),
        ("a;b;v\nx;p;1.5\nx;q;2,5\n", "line 2 has '1.5' but line 3 has '2,5'"),
        ("a,b,v\nx,p,oops\nx,q,2\n", "line 2 has 'oops'"),
        ("a,b,v\nx,p,1\nx,q,1_0\n", "line 3 has '1_0'"),
        ("a,b,v\nx,p,1\nx,q,inf\n", "line 3 has 'inf'"),
        ("a,b,v\nx,p,1\nx,q,2\ny,p,1,5\n", "line 4 has 4 fields"),
        ("a,b,v\nx,p,1\nx,q,2\ny,p\n", "line 4 has 2 fields"),
        ("a,b,v\nx,p,1\nx,q,2\nTotal,,3\n", "line 4 has no label in column 'b'"),
        ('a,b,v\nx,p,1\n"x,q,2\ny,p,3\n', "line 3 cannot be split"),
        ("a,b,v\nx,p,1\nZoë,q,2\n".encode() + b"\xe9,q,1\n", "line 4 is not valid utf-8"),
        ("a,b,v\nx,p,1\nШиппи,q,2\n".encode("cp1251"), "line 3 is not valid utf-8"),
        (b"a,b,v\nx,p,1\n\0\1\2" + b" " * 99, "line 3 holds a zero byte"),
        ("id,a,b\n1,4,2\n2,5,3\n3,6,1\n", "one cell per row or be a matrix"),
        ("a,v\nx,1\ny,2\n", "two or more mode columns"),
        ("a,b,v\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_guesses_are_noted(read):
    assert "Windows-1252" in repr(read(FORMS["windows.csv"]))
    assert "'Total' in 'row' was read as data" in repr(read(",a,b\nx,1.5,2\nTotal,1.5,2\n"))
    assert read("a,b,v\nШиппи,q,2\n".encode("cp1251"), encoding="cp1251").labels[0] == ["Шиппи"]


def test_limits(read):
    with pytest.raises(ValueError, match="line 2 has over"):
        read(gzip.compress(b"a,b,v\n" + b"x" * (1 << 25), 1), "long.csv.gz")
    with pytest.raises(ValueError, match="decompress it first"):
        read(gzip.compress(b"x,y,1\n" * (1 << 20)) * 60, "bomb.csv.gz")
    with pytest.raises(ValueError, match="20 modes where 16 is the limit"):
        read(",".join("abcdefghijklmnopqrstv") + "\n" + "x," * 20 + "1\n")
    with pytest.raises(ValueError, match=r"no column 'day'; choose from \['user id'"):
        read(CLEAN, modes=["item", "day"])


@pytest.mark.parametrize(
    "labels",
    [
        ["9:00", "10:00", "21:30"],
        ["Jan", "February", "mar"],
        ["t2", "t10", "t11"],
        ["-1", "2", "10"],
        ["Q3 2022", "Q4 2022", "Q1 2023"],
        ["week 52/2023", "week 1/2024", "week 2/2024"],
        ["0.25 mg", "0.5 mg", "1.125 mg"],
        ["v1.2", "v1.10", "v2.1"],
    ],
)
def test_labels_with_an_evident_order_are_sorted(read, labels):
    rows = [f"{labels[n]},{column},1" for n in (2, 0, 1) for column in "pq"]
    assert read("\n".join(["a,b,v", *rows])).labels[0].tolist() == labels


def test_values_and_row_numbers_are_not_taken_for_labels(read):
    wide = FRAME.fillna(0.5).set_index(["user id", "item", "context"]).rating.unstack()
    for text in (wide.to_csv(), FRAME.reset_index().to_csv(index=False)):
        with pytest.raises(ValueError, match="looks like values or row numbers"):
            read(text)


@pytest.mark.parametrize("header", ["my data", "a b c", "a b c d", "a b c d e"])
def test_numpy_text_with_a_comment(tmp_path, header):
    np.savetxt(tmp_path / "m.txt", matrix := VALUES[..., 0].T, header=header)
    assert_array_equal(ts.read(tmp_path / "m.txt").values, matrix)


def test_excel_with_merged_labels(tmp_path):
    FRAME.set_index(["user id", "item", "context"]).to_excel(tmp_path / "book.xlsx")
    assert_clean(ts.read(tmp_path / "book.xlsx"))


@pytest.mark.parametrize("labels", [["Jan", "Feb", "Mar"], ["t1", "t2", "t10"]])
def test_an_ordered_mode_that_pandas_has_sorted_alphabetically_warns(labels):
    table = pd.DataFrame({"t": labels * 2, "site": list("aaabbb"), "value": np.arange(6) / 7})
    with pytest.warns(UserWarning, match=f"not as {', '.join(labels)}"):
        ts.borda(ts.read(table), 1, 0, ordered="t")
    table["t"] = pd.Categorical(table.t, labels)
    assert ts.borda(ts.read(table), 1, 0, ordered="t").labels[0].tolist() == labels


def test_a_wide_triangle_is_mirrored(read):
    data = read(",a,b,c\na,0,1.5,2.5\nb,,0,3.5\nc,,,0\n", symmetric=True)
    assert data.values.tolist() == [[0, 1.5, 2.5], [1.5, 0, 3.5], [2.5, 3.5, 0]]
