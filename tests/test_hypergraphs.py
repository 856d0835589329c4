"""Hypergraphs: their features, their input, their fits, and the clusters of any fit."""

import collections
import itertools
import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import torchsmooth as ts
from torchsmooth._cli import listings
from torchsmooth._families.paths.hypergraph import Hypergraph

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning"),
    pytest.mark.usefixtures("only_means_and_paths"),
]
VERTICES, TEAMS = 120, 6


def meetings(count, length, seed=0):
    """Mostly within teams, some of whose members attend far more often than others."""
    rng = np.random.default_rng(seed)
    teams, zeal = np.arange(VERTICES) % TEAMS, rng.lognormal(0, 0.5, VERTICES)
    odds = (zeal * np.where(teams == rng.integers(TEAMS), 1, 0.005) for _ in range(count))
    return [rng.choice(VERTICES, length, False, each / each.sum()).tolist() for each in odds]


def hypergraph(order, edges=None):
    rows = np.unique(np.sort(meetings(150, order) if edges is None else edges), axis=0)
    return Hypergraph(rows, np.ones(len(rows), "f4"), VERTICES)


@pytest.fixture(scope="module", params=[(3, False), (3, True), (4, False)], ids=str)
def case(request, only_means_and_paths):
    size, count = request.param
    y = ts.Entries.from_hyperedges(meetings(500, 4), size, count=count)
    return y, ts.denoise(y, mask="distinct", effort="quick")


@pytest.mark.parametrize("order", [3, 4])
def test_an_edge_has_the_features_that_it_would_have_as_a_zero(order):
    graph = hypergraph(order)
    for number in range(0, len(graph.edges), 30):
        edge, rest = graph.edges[[number]], hypergraph(order, np.delete(graph.edges, number, 0))
        assert (graph.edge_numbers(edge), rest.edge_numbers(edge)) == (number, -1)
        assert_allclose(graph.features(edge), rest.features(edge), atol=1e-4)
        assert_allclose(graph.rates(edge), rest.rates(edge), rtol=0.05)


def test_pair_counts_and_completions_match_plain_sets():
    graph = hypergraph(3, meetings(900, 3))
    edges = {frozenset(edge) for edge in graph.edges.tolist()}
    groups = np.array([*itertools.combinations(range(0, 48, TEAMS), 3)])
    for group, features in zip(groups.tolist(), graph.features(groups).T, strict=True):
        others = set(range(VERTICES)) - set(group)
        pairs = itertools.combinations(group, 2)
        links = [{v for v in others if frozenset([*pair, v]) in edges} for pair in pairs]
        times = collections.Counter(sum(v in link for link in links) for v in others)
        assert_allclose(np.expm1(features[6:9]), sorted(map(len, links)), atol=1e-4)
        assert_allclose(np.expm1(features[-4:-2]), [times[2], times[3]], atol=1e-4)


@pytest.mark.parametrize("order", [3, 4])
def test_rates_are_how_often_groups_are_drawn(order):
    rows = np.sort(np.random.default_rng(0).random((12, 9)).argsort()[:, :order])
    rows = np.unique(rows, axis=0)
    graph = Hypergraph(rows, np.ones(len(rows), "f4"), 9)
    drawn = graph.drawn(200_000, np.random.default_rng(0))
    groups, counts = np.unique(drawn[graph.edge_numbers(drawn) < 0], axis=0, return_counts=True)
    expected = 200_000 * graph.rates(groups)
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4.5


def test_new_meetings_are_ranked_and_the_total_is_kept(case):
    y, fit = case
    size = len(y.shape)
    assert fit.candidates[0].name == "paths among the members"
    new = np.array(meetings(1000, 4)[500:])[:, :size]
    anywhere = np.random.default_rng(0).random((20_000, VERTICES)).argsort()[:, :size]
    scores = fit.predict(np.r_[new, anywhere]).numpy()
    assert roc_auc_score(np.arange(len(scores)) < len(new), scores) > 0.9
    assert_allclose(fit.predict(new), fit.predict(new[:, ::-1].copy()), rtol=1e-4)
    if size == 3:
        assert float(fit.to_tensor((slice(0, 24),)).sum()) == pytest.approx(
            float(y.values[y.indices[:, 0] < 24].sum()), rel=0.3
        )


def test_the_order_the_groups_and_the_clusters_show_the_teams(case):
    fit, teams = case[1], np.arange(VERTICES) % TEAMS
    assert np.mean(np.diff(teams[fit.order[0]]) == 0) > 0.9
    assert (np.diff(fit.groups[0][fit.order[0]]) >= 0).all()
    assert fit.blocks[0] == TEAMS
    for found in (fit.groups[0], fit.clusters(), fit.clusters(TEAMS, "vertex_2")):
        assert adjusted_rand_score(teams, found) > 0.95
    assert fit.clusters(2).unique().tolist() == [0, 1]
    assert fit.clusters_frame()["cluster"].to_dict() == dict(enumerate(fit.clusters().tolist()))


def test_a_saved_fit_has_the_same_values_and_clusters(case, tmp_path):
    y, fit = case
    fit.save(tmp_path / "fit.npz")
    loaded, cells = ts.load(tmp_path / "fit.npz"), torch.cat([y.indices[::50], y.indices[:9] // 2])
    assert torch.equal(loaded.predict(cells), fit.predict(cells))
    assert torch.equal(loaded.clusters(), fit.clusters())
    assert "100% of the cells with no repeated index" in str(loaded)
    assert "gaps" not in str(loaded)
    arrays = dict(np.load(tmp_path / "fit.npz"))
    (name,) = (name for name in arrays if name.endswith("_edges"))
    np.savez(tmp_path / "bad.npz", **arrays | {name: arrays[name] + 100})
    with pytest.raises(ValueError, match="edges do not fit"):
        ts.load(tmp_path / "bad.npz")


@pytest.mark.parametrize("case", [(3, False)], indirect=True, ids=str)
def test_the_shortlist_holds_the_likeliest_groups(case, monkeypatch):
    y, fit = case
    every = np.array([*itertools.combinations(range(VERTICES), 3)])
    every = every[fit._surface.rules[0].graph.edge_numbers(every) < 0]
    monkeypatch.setattr(listings, "_SCANNED_CELLS", 0)
    monkeypatch.setattr(listings, "_LEAST_SHORTLIST", 2000)
    listed = [
        row[3] for row in listings.link_rows(fit, ts.read(y), 10, None, fit._surface.ties, True)
    ][1:]
    assert listed == pytest.approx(fit.predict(every).topk(10).values.tolist(), 1e-4)


def test_any_labels_and_mixed_sizes():
    edges = [{"ann", "bo", "cy", "di"}, ["cy", "ann", "bo", "bo"], ("di", 7), []]
    y = ts.Entries.from_hyperedges(iter(edges), count=True)
    assert (y.shape, len(y.values), y.absent) == ((5, 5, 5), 24, "zero")
    assert "2 with fewer than 3 vertices were left out" in repr(y)
    fit = ts.borda(y, 5, 0)
    assert fit.labels[0].tolist() == [7, "ann", "bo", "cy", "di"]
    asked = [["bo", "cy", "ann"], ["di", "bo", "ann"], [7, "di", "bo"]]
    assert_allclose(fit.predict_labels(asked), [2, 1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        (["abc"], r"edges\[0\] is 'abc'"),
        ([[1, 2, 3], [1, None, 2]], r"edges\[1\] has a missing vertex"),
        ([[1, [2], 3]], "cannot be a label"),
        ([[1, 2], [2, 3]], "none of the 2 edges has 3"),
        ([[1, 2, 3], range(50_000)], r"edges\[1\] has 50,000 vertices.*leave out the largest"),
    ],
)
def test_bad_hyperedges(edges, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.Entries.from_hyperedges(edges)


EDGES = [[1, 2, 3, 10], [2, 3], [2, 10, 4]]
INCIDENCES = [{"edge": f"e{n}", "node": v} for n, edge in enumerate(EDGES) for v in edge]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "1 2  3 10\n2 3\n\n# the last\n2 10 4"),
        ("a.csv", "\ufeff1,2,3,10\r\n2,3,,\r\n2,10,4,\r\n"),
        ("a.csv", '"1";"2";"3";"10"\n2;3\n2;10;4\n'),
        ("a.tsv", "1\t2\t3\t10\n2\t3\n2\t10\t4\n"),
        ("edges", "[1, 2, 3, 10]\n{2, 3}\n(2, 10, 4)\n"),
        ("a.json", json.dumps({"network-type": "undirected", "incidences": INCIDENCES})),
    ],
)
def test_files_of_hyperedges(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode())
    data, expected = (
        ts.read(tmp_path / name, layout="hyperedges"),
        ts.Entries.from_hyperedges(EDGES),
    )
    assert data.labels[0].tolist() == [1, 2, 3, 4, 10]
    assert {*map(tuple, np.argwhere(data.values))} == {*map(tuple, expected.indices.tolist())}
    assert "1 with fewer than 3 vertices" in repr(data)


def test_names_with_spaces_isolated_vertices_and_refusals(tmp_path):
    (tmp_path / "a.csv").write_text('Ann Lee,Bo Wu,"Cy, Jr"\nBo Wu,007\n')
    labels = ts.read(tmp_path / "a.csv", layout="hyperedges", size=2).labels
    assert [each.tolist() for each in labels] == [["007", "Ann Lee", "Bo Wu", "Cy, Jr"]] * 2
    (tmp_path / "a.json").write_text(json.dumps({"nodes": [{"node": 5}], "incidences": INCIDENCES}))
    assert ts.read(tmp_path / "a.json").shape == (6, 6, 6)
    (tmp_path / "a.json").write_text('{"edges": []}')
    with pytest.raises(ValueError, match="not in the Hypergraph Interchange Format"):
        ts.read(tmp_path / "a.json")
    (tmp_path / "a.txt").write_text("1 2 3\n\n" + " ".join(map(str, range(50_000))))
    with pytest.raises(ValueError, match="line 3 has 50,000 vertices"):
        ts.read(tmp_path / "a.txt", layout="hyperedges")


@pytest.mark.parametrize(
    "estimator",
    [
        lambda y, **options: ts.borda(y, 2, 1, **options).to_tensor(),
        lambda y, **options: ts.denoise(y, effort="quick", **options).to_tensor(),
        lambda y, **options: torch.tensor(ts.cross_validate(y, 1, 1, **options).best.error),
        lambda y, **options: ts.seriate(y, **options)[0],
    ],
)
@pytest.mark.parametrize("order", [2, 3])
def test_an_edge_listed_once_counts_in_all_its_orders(estimator, order):
    rows = np.unique(np.sort(meetings(60, order)) // TEAMS, axis=0)
    every = np.unique([each for row in rows for each in itertools.permutations(row)], axis=0)
    rows = np.unique(np.sort(rows), axis=0)
    once, full = (
        ts.Entries(cells, np.ones(len(cells)), (20,) * order, absent="zero")
        for cells in (rows, every)
    )
    expected = estimator(full, symmetric=True)
    torch.testing.assert_close(estimator(once, symmetric=True), expected)
    if order == 2:
        upper = scipy.sparse.coo_array((np.ones(len(rows)), tuple(rows.T)), shape=(20, 20))
        torch.testing.assert_close(estimator(upper, symmetric=True), expected)


def test_the_command_lists_groups_and_clusters_by_label(cli, tmp_path):
    lines = (" ".join(f"p{vertex // 3}" for vertex in edge) for edge in meetings(200, 3))
    (tmp_path / "in.txt").write_text("\n".join([*lines, "p0 p2"]))
    links, clusters = tmp_path / "links.csv", tmp_path / "clusters.csv"
    flags = ["--layout", "hyperedges", "--cells", "listed", "--effort", "quick", "--missed", 0.2]
    flags += ["--links", links, "--top", 5, "--clusters", clusters, "--n-clusters", 2]
    status, output, _ = cli("denoise", tmp_path / "in.txt", "-o", tmp_path / "out.csv", *flags)
    assert (status, "filled     0 cells" in output, "were left out" in output) == (0, True, True)
    links, clusters = pd.read_csv(links), pd.read_csv(clusters)
    assert (links.iloc[:, :3].nunique(axis=1) == 3).all()
    assert_allclose(links["chance"], links["estimate"] / (1 - links["estimate"]) / 4, rtol=1e-4)
    halves = clusters["label"].str[1:].astype(int) % 2
    assert adjusted_rand_score(halves, clusters["cluster"]) == 1


def test_clusters_of_a_block_model_and_bad_requests():
    rng = np.random.default_rng(0)
    rows, columns = rng.permutation(60) % 4, rng.permutation(40) % 2
    y = 3 * rng.normal(size=(4, 2))[rows][:, columns] + rng.normal(0, 0.3, (60, 40))
    fit = ts.low_rank(y, 2)
    assert adjusted_rand_score(rows, fit.clusters()) == 1
    assert adjusted_rand_score(columns, fit.clusters(mode=1)) == 1
    assert ts.borda(np.ones((5, 4)), 1, 0).clusters().tolist() == [0] * 5
    with pytest.raises(ValueError, match="only 60 indices"):
        fit.clusters(61)
