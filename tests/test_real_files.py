"""Files as people have them: each is read rightly, or refused with its cause."""

import datetime
import gzip
import unicodedata

import h5py
import netCDF4
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import torchsmooth as ts

GRID = np.arange(20.0).reshape(4, 5) ** 1.5
CUBE = np.arange(60.0).reshape(5, 4, 3)


@pytest.fixture
def text(tmp_path):
    def read(content, ending="csv", **options):
        (path := tmp_path / f"t.{ending}").write_text(content, "utf-8")
        return ts.read(path, **options)

    return read


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("ann,bo\nbo,cy\ncy,di\n", 3),
        ("7 9\n3 4\n4 5\n", 3),
        ("# A graph\n# 5 3\n7 9\n3 4\n4 5\n", 3),
        ("% sym unweighted\n% 3 5 5\n7 9\n3 4\n4 5\n", 3),
        ("# Nodes: 5\n# FromNodeId\tToNodeId\n7\t9\n3\t4\n4\t5\n", 3),
        ("paris\tin\tfrance\nrome\tin\titaly\nrome\tnear\tparis\n", 3),
        ("source,target\nann,bo\nbo,cy\n", 2),
        ("caller,called\nann,bo\nbo,cy\n", 2),
    ],
)
def test_no_edge_is_lost_or_invented(text, content, edges):
    assert text(content, "edges", count=True).values.sum() == edges


def test_header_settles_a_doubt(text):
    content = "v8,v9\nv1,v2\nv2,v3\n"
    with pytest.raises(ValueError, match=r"line 1 could be a header.*header="):
        text(content, count=True)
    assert [text(content, count=True, header=h).values.sum() for h in (False, True)] == [3, 2]
    assert_array_equal(
        text("1,2,3\n4,5,6\n7,8,9\n", layout="matrix", header=True).values[0], [4, 5, 6]
    )


def test_edges_listed_once_stand_both_ways(text):
    data = text("a,b,w\nx,y,1.5\nz,x,2.5\nx,z,2.5\n", symmetric=True, absent="zero")
    assert_array_equal(data.values, [[0, 2.5, 1.5], [2.5, 0, 0], [1.5, 0, 0]])
    assert data.labels[0].tolist() == list("xzy")
    assert "1 cells were added as mirror images of listed ones" in data.notes
    assert text("1 2 3\n2 3 4\n", "dat", count=True, symmetric=True).values.sum() == 12
    shared = text("x,y\ny,z\n", count=True, header=False).share_labels()
    assert ts.borda(shared, 1, 0, symmetric=True, mask="distinct").to_numpy()[
        0, 0
    ] == pytest.approx(4 / 6)
    with pytest.raises(ValueError, match=r"a=x, b=z is 2, but its mirror image a=z, b=x is 3"):
        text("a,b,w\nx,y,1\nz,x,3\nx,z,2\n", symmetric=True)


def test_a_full_table_with_noise_of_its_own_in_each_cell_is_left_alone(text):
    y = np.random.default_rng(0).random((6, 6))
    rows = "".join(f"{i},{j},{y[i, j]}\n" for i, j in np.ndindex(6, 6))
    assert_array_equal(text("a,b,v\n" + rows, symmetric=True).values, y)


def test_one_command_lists_the_missing_links(cli, tmp_path):
    graph = nx.disjoint_union(nx.complete_graph(9), nx.complete_graph(8))
    graph.remove_edges_from([(1, 5), (10, 12)])
    nx.write_edgelist(graph, source := tmp_path / "g.edges", data=False)
    flags = "--count", "--symmetric", "--distinct", "--links", tmp_path / "l.csv", "--top", 3
    status, output, _ = cli(
        "denoise", source, "-o", tmp_path / "p.csv", *flags, "--effort", "quick"
    )
    links = pd.read_csv(tmp_path / "l.csv")
    assert (status, len(links)) == (0, 3)
    assert sorted(links.values[:2, :2].tolist()) == [[1, 5], [10, 12]]
    assert output.index("mirror images") < output.index("shape")


def test_networkx_graphs():
    graph = nx.Graph([("a", "b", {"weight": 2}), ("b", (0, 1))])
    graph.add_node("alone")
    data = ts.read(graph)
    assert data.labels[0].tolist() == list(graph)
    assert_array_equal(data.values, nx.to_numpy_array(graph) + np.diag([np.nan] * 4))
    assert ts.borda(graph.to_directed(), 1, 0).to_numpy()[0, 0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("header", "last"),
    [
        ("who,what,stars,when\n", lambda n: 1_700_000_000_000 + 37 * n**2),
        ("who,what,stars,line\n", lambda n: 500 + n),
        ("", lambda n: 880_000_000 + 977 * (n * 7 % 31)),
    ],
)
def test_a_time_or_an_identifier_is_not_taken_for_the_value(text, header, last):
    rows = "".join(f"{n // 5},{n % 5},{GRID.flat[n]},{last(n)}\n" for n in range(20))
    with pytest.raises(ValueError, match=r"looks like an? (timestamp|identifier).*value="):
        text(header + rows)
    assert_allclose(text(header + rows, modes=[1, 2], value=3).values, GRID)
    if header:
        with pytest.raises(ValueError, match="looks like"):
            ts.read(
                pd.DataFrame(
                    [r.split(",") for r in rows.split()], columns=header.strip().split(",")
                ).astype(float)
            )


def test_a_named_identifier_after_the_value_is_carried_along(text):
    rows = [(n // 5, n % 5, GRID.flat[n], n * 7 % 31) for n in range(20)]
    table = pd.DataFrame(rows, columns=["who", "what", "stars", "review_id"])
    for data in (text(table.to_csv(index=False)), ts.read(table), ts.read(table.astype(float))):
        assert_allclose(data.values, GRID)
        assert "review_id" in data.notes[-1]


def test_values_that_merely_count_up_are_values(text):
    rows = "".join(f"{i},{j},{k},{CUBE[i, j, k]:.0f}\n" for i, j, k in np.ndindex(CUBE.shape))
    assert_array_equal(text("a,b,c,time\n" + rows).values, CUBE)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_a_matrix_of_whole_numbers_is_no_long_table(kind, tmp_path):
    counts = np.random.default_rng(0).poisson(20, (30, 5))

    def read(names, **options):
        getattr(pd.DataFrame(counts, columns=names), f"to_{kind}")(
            tmp_path / f"m.{kind}", index=False
        )
        return ts.read(tmp_path / f"m.{kind}", **options).values

    assert_array_equal(read([f"gene{n}" for n in range(5)]), counts)
    assert_array_equal(read(["oak", "ash", "elm", "fir", "yew"]), counts)
    assert_array_equal(read(["oak", "ash", "elm", "fir", "yew"], layout="matrix"), counts)


@pytest.mark.parametrize("odd", ["n.d.", "-", "<LOD", "broken", "#DIV/0!"])
@pytest.mark.parametrize("column", [0, 2])
def test_an_odd_cell_is_named_and_can_be_declared_missing(text, odd, column):
    frame = pd.DataFrame(GRID[:, :3] + 0.5, list("pqrs"), list("abc")).astype(object)
    frame.iloc[1, column], frame.iloc[2, 1] = odd, -999.0
    with pytest.raises(ValueError, match=f"line 3 has '{odd}'.*missing="):
        text(frame.to_csv(index_label="site"))
    expected = GRID[:, :3] + 0.5
    expected[1, column] = expected[2, 1] = np.nan
    assert_allclose(text(frame.to_csv(index_label="site"), missing=[odd, -999]).values, expected)
    assert_allclose(ts.read(frame, missing=[odd, -999]).values, expected)


def test_codes_are_missing_in_arrays_and_before_repeats_are_combined(text, tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1, -9], [3, 4]]))
    assert_array_equal(ts.read(tmp_path / "a.npy", missing=-9).values, [[1, np.nan], [3, 4]])
    assert text("a,b,v\np,x,-9.0\np,x,4\n", missing=-9, repeated="mean").values.item() == 4


DAYS = [datetime.datetime(2023, 12, 30) + datetime.timedelta(days=n) for n in (17, 0, 34, 3, 400)]
SPELLINGS = [
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%d %b %Y",
    "%B %d, %Y",
    "%d-%b-%y",
    "%m/%d/%Y %I:%M %p",
    "%Y-%m-%d",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_sort_as_dates(text, spelling):
    rows = [(day.strftime(spelling), site, n + 0.5) for n, day in enumerate(DAYS) for site in "ab"]
    frame = pd.DataFrame(rows, columns=["day", "site", "v"])
    for data in (text(frame.to_csv(index=False)), ts.read(frame)):
        assert_array_equal(data.values[:, 0], np.argsort(DAYS) + 0.5)


def test_dates_that_could_be_two_things_cannot_be_ordered(text):
    rows = "".join(
        f"{day},{s},{n}.5\n" for n, day in enumerate(["03/01/2024", "01/02/2024"]) for s in "ab"
    )
    data = text("day,site,v\n" + rows)
    assert ts.borda(data, 1, 0, ordered="site").shape == (2, 2)
    with pytest.raises(ValueError, match="day and month cannot be told apart"):
        ts.borda(data, 1, 0, ordered="day")


def test_labels_that_look_the_same_are_the_same(text):
    composed, split = "São Paulo", unicodedata.normalize("NFD", "São\u202fPaulo")
    frame = pd.DataFrame({"a": [composed, split, "x", "x"], "b": list("pqpq"), "v": GRID[0, :4]})
    for data in (text(frame.to_csv(index=False)), ts.read(frame)):
        assert data.labels[0].tolist() == [composed, "x"]
    assert len(ts.borda(data, 1, 0).predict_labels([(split, "p")])) == 1


@pytest.mark.parametrize("swap", [{}, str.maketrans(",.", ".,")])
def test_thousands_have_one_meaning(text, swap):
    def read(*numbers):
        rows = (f"{n // 2};{n % 2};{x.translate(swap)}\n" for n, x in enumerate(numbers))
        return text("a;b;v\n" + "".join(rows)).values.ravel().tolist()

    assert read("1,234", "0.125", "1.250", "-12,000.25") == [1234, 0.125, 1.25, -12000.25]
    assert read("1,234", "5", "7,000,000", "12") == [1234, 5, 7e6, 12]
    with pytest.raises(ValueError, match="in one way"):
        read("1,234.5", "7,5", "1", "2")


def test_inside_matlab_structs_and_cells(tmp_path):
    cell = np.empty((1, 2), object)
    cell[0] = "notes", CUBE + 1
    sparse = {"subs": [[1, 1, 1], [2, 3, 2]], "vals": [[5.0], [6.0]], "size": [2, 3, 2]}
    content = {"run": {"raw": {"X": CUBE}, "parts": cell}, "axis": GRID, "few": sparse}
    scipy.io.savemat(path := tmp_path / "s.mat", content, do_compression=True)
    with pytest.raises(ValueError, match=r"run.raw.X \(5 x 4 x 3\), run.parts.2"):
        ts.read(path)
    assert_array_equal(ts.read(path, name="run.parts.2").values, CUBE + 1)
    assert_array_equal(ts.read(path, name="run.raw").values, CUBE)
    assert ts.read(path, name="few").values[1, 2].tolist() == [0, 6]
    scipy.io.savemat(path, {"X": CUBE, "meta": {"axis": GRID}})
    assert_array_equal(ts.read(path).values, CUBE)


def test_matlab_73_structs_cells_and_sparse_matrices(tmp_path):
    matrix = scipy.sparse.csc_matrix(GRID * (GRID % 2 < 1))
    with h5py.File(path := tmp_path / "s.mat", "w", userblock_size=512) as file:
        file["#refs#/a"] = CUBE.T
        file.create_dataset("s/cell", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
        file["s/itself"] = file["s"]
        for name, part in {"data": matrix.data, "ir": matrix.indices, "jc": matrix.indptr}.items():
            file[f"A/{name}"] = part
        file["A"].attrs["MATLAB_sparse"] = 4
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_array_equal(ts.read(path, name="A").values, matrix.toarray())
    assert_array_equal(ts.read(path, name="s.cell.1").values, CUBE)


def test_inside_r_lists(tmp_path):
    rdata.write_rds(
        path := tmp_path / "l.rds", {"a": {"b": [np.array([1.0]), CUBE]}, "c": {"d": CUBE + 1}}
    )
    assert_array_equal(ts.read(path, name="a.b.2").values, CUBE)
    assert_array_equal(ts.read(path, name="c").values, CUBE + 1)


@pytest.mark.parametrize(
    ("kind", "attributes", "kept"),
    [
        ("f8", {}, range(15)),
        ("i4", {"valid_min": np.int32(3)}, range(3, 15)),
        ("i2", {"scale_factor": 0.5, "valid_max": np.int16(8)}, range(9)),
        ("i2", {"scale_factor": 0.5, "valid_range": [1.0, 3.0]}, range(2, 7)),
    ],
)
def test_netcdf_cells_that_are_unwritten_or_invalid(kind, attributes, kept, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "v.nc", "w") as file:
        variable = file.createVariable(
            "t", kind, [file.createDimension(n, s) for n, s in zip("ab", (4, 5), strict=True)]
        )
        variable[:3] = np.arange(15).reshape(3, 5)
        variable.setncatts(attributes)
    values = ts.read(path).values
    assert_allclose(values[values == values], np.array(kept) * attributes.get("scale_factor", 1))


@pytest.mark.parametrize(
    ("header", "body"),
    [
        ("2 \n4 5 ", GRID.ravel("F")),
        ("2\n4 5", GRID.ravel()),
        ("2 \n4 5 ", [" ".join(map(str, row)) for row in GRID]),
    ],
)
def test_tensor_toolbox_matrices_from_either_writer(text, header, body):
    assert_allclose(text(f"matrix\n{header}\n" + "\n".join(map(str, body)), "tns").values, GRID)


def test_matrix_market(text, tmp_path):
    start = "%%MatrixMarket matrix coordinate pattern symmetric\n% a graph\n"
    (tmp_path / "g.mtx.gz").write_bytes(gzip.compress(f"{start}3 3 2\n2 1\n3 2".encode()))
    assert_array_equal(ts.read(tmp_path / "g.mtx.gz").values, [[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    scipy.io.mmwrite(tmp_path / "d.mtx", GRID)
    assert_allclose(ts.read(tmp_path / "d.mtx").values, GRID)
    assert isinstance(text(f"{start}90000 90000 1\n2 1\n", "mtx").values, ts.Entries)
    for body, cause in (("3 3 2\n2 1\n", "damaged"), (f"3 3 {10**13}\n2 1\n", "GB of memory")):
        with pytest.raises(ValueError, match=cause):
            text(start + body, "mtx")


def test_double_colons(text):
    rows = "".join(f"{n // 5}::{n % 5}::{GRID.flat[n]}::97830{n * 7 % 31:04}\n" for n in range(20))
    assert_allclose(text(rows, "dat", modes="1,2", value="3").values, GRID)
    assert text("Gene::1\tbinds\tGene::2\nGene::2\tbinds\tGene::3\n", count=True).shape == (2, 1, 2)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"encoding": "utf-16"}])
def test_the_bulk_reader_agrees_with_the_careful_one(options, tmp_path, monkeypatch):
    frame = pd.DataFrame(
        [(f"é {i}", f'"{j}", x', GRID[i, j]) for i, j in np.ndindex(4, 5)], columns=list("abv")
    )
    frame.loc[7, "v"] = np.nan
    frame.to_csv(path := tmp_path / "t.csv", **options)
    careful = ts.read(path)
    monkeypatch.setattr("torchsmooth._io.tables.bulk._SMALLEST_FILE", 0)
    with monkeypatch.context() as patch:
        frame["b"] = frame.b.str.replace('"', "")
        frame.to_csv(plain := tmp_path / "plain.csv", **options)
        patch.delattr("torchsmooth._io.tables.rows._read_long")
        assert_array_equal(ts.read(plain).values, careful.values)
    assert_array_equal(ts.read(path).labels[1], careful.labels[1])
    frame.iloc[[*range(20), 3]].to_csv(path, index=False, **options)
    with pytest.raises(ValueError, match="line 5 and line 22"):
        ts.read(path)


def test_inspect(cli, tmp_path):
    rows = "".join(
        f"{i};{j};{k};{CUBE[i, j, k]}5\n"
        for i, j, k in np.ndindex(5, 4, 3)
        if (i, j) not in ((0, 1), (3, 2))
    )
    (path := tmp_path / "t.csv").write_text("Sensors\n\nsite;day;hour;level\n" + rows)
    status, output, _ = cli("inspect", path)
    wanted = (
        "semicolons",
        "header     line 3 (",
        "value      level",
        "5 (site) x 4 (day)",
        "90%",
        "fibres along hour",
    )
    assert (status, [part for part in wanted if part not in output]) == (0, [])


def random_table(seed):
    """A tensor, and the bytes of a table that holds it."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    layout, delimiter = pick("long", "long", "wide", "matrix"), pick(",", ";", "\t", "|", " ", "::")
    shape = rng.integers(3, 9, rng.integers(2, 5) if layout == "long" else 2)
    y = (rng.normal(0, pick(1, 50, 3000), shape)).round(pick(0, 1, 2, 2, 4)) + 0.0
    y[(rng.random(shape) < pick(0, 0.1)) & (np.indices(shape).min(0) > 0)] = np.nan
    marks = str.maketrans(",.", pick(",.", ",.", ".,"))
    number_format, blank = (
        pick("", "", ",") + ".10g",
        pick("NA", "NaN", "NA" if delimiter == " " else ""),
    )

    def labels(size):
        spelling, start = pick(*SPELLINGS), datetime.datetime(2023, 12, 20)
        dates = [(start + datetime.timedelta(days=5 * n)).strftime(spelling) for n in range(size)]
        return pick(dates, [f"Zoë {n + 8}" for n in range(size)], [str(n + 1) for n in range(size)])

    def number(value):
        return blank if value != value else format(value, number_format).translate(marks)

    names = [labels(size) for size in shape]
    if layout == "long":
        cells = rng.permutation(np.argwhere(y == y)) if pick(0, 1) else np.ndindex(*shape)
        rows = [
            [*(n[i] for n, i in zip(names, cell, strict=True)), number(y[tuple(cell)])]
            for cell in cells
        ]
        rows[:0] = [[*["site", "day", "kind", "run"][: len(shape)], "level"]] * pick(0, 1, 1)
    else:
        rows = [[*map(number, row)] for row in y]
        if layout == "wide":
            rows = [
                [pick("", "site"), *names[1]],
                *([n, *row] for n, row in zip(names[0], rows, strict=True)),
            ]
    quoted = (
        ['"' + f + '"' if delimiter in f or (delimiter == " " and not f) else f for f in row]
        for row in rows
    )
    lines = pick([], [], ["Readings", ""]) + [delimiter.join(row) for row in quoted]
    return y, pick("\n", "\r\n").join(lines).encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))


def test_random_tables_are_read_exactly_or_refused(tmp_path):
    wrong, refusals, count = [], [], 600
    for seed in range(count):
        y, content = random_table(seed)
        (path := tmp_path / f"{seed}.txt").write_bytes(content)
        try:
            values = ts.read(path).values
        except ValueError as error:
            refusals.append(str(error))
        else:
            wrong += [seed] * (not np.array_equal(values, y, equal_nan=True))
    assert wrong == []
    assert [message for message in refusals if "(--" not in message] == []
    assert len(refusals) <= 0.1 * count
