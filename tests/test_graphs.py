import numpy as np
import pytest
import torch
from scipy.stats import mannwhitneyu

import torchsmooth as ts
from torchsmooth._cli import listings
from torchsmooth._families.paths.graph import Graph
from torchsmooth._families.paths.walks import Pairs, Walks, adjacency

KINDS = ("undirected", "directed", "bipartite")


def cliques(kind, size=150, seed=0):
    """Many small dense groups, which no low rank explains."""
    random = np.random.default_rng(seed)
    rows = random.permutation(size) // 6
    columns = random.permutation(size + 30) % (size // 6) if kind == "bipartite" else rows
    y = random.random((size, len(columns))) < np.where(rows[:, None] == columns, 0.8, 0.002)
    if kind == "undirected":
        y = np.triu(y) | np.triu(y).T
    if kind != "bipartite":
        np.fill_diagonal(y, False)
    return y.astype("f4")


def entries(y):
    cells = np.argwhere(y == 1)
    return ts.Entries(cells, np.ones(len(cells), "f4"), y.shape, absent="zero")


pytestmark = pytest.mark.usefixtures("only_means_and_paths")


@pytest.fixture(scope="module", params=KINDS)
def case(request, only_means_and_paths):
    """The graph, its missing cells, and the fit."""
    y = cliques(request.param)
    hidden = np.random.default_rng(1).random(y.shape) < 0.1
    if request.param == "undirected":
        hidden = np.triu(hidden) | np.triu(hidden).T
    return y, hidden, ts.denoise(np.where(hidden, np.nan, y), effort="quick")


def test_walks_match_dense_powers():
    y = cliques("undirected", 24)
    walks, degrees = Walks(adjacency(*y.nonzero(), 24), two_sides=False), y.sum(1).clip(min=1)
    step = y / np.sqrt(np.outer(degrees, degrees))
    for power, walk in enumerate(walks.walks, 1):
        np.testing.assert_allclose(walk.toarray(), np.linalg.matrix_power(step, power), atol=5e-3)
    count, allocation = walks.common(Pairs(*np.indices(y.shape).reshape(2, -1)))
    np.testing.assert_allclose(count, (y @ y).ravel())
    np.testing.assert_allclose(allocation, (y / degrees @ y).ravel(), rtol=1e-5)


def test_a_hub_does_not_fill_the_walks():
    leaves = np.arange(1, 5000)
    walks = Walks(adjacency(0 * leaves, leaves, 5000), two_sides=False)
    assert sum(walk.nnz for walk in walks.walks) <= 2 * 5000
    assert walks.common(Pairs(np.array([1]), np.array([2])))[0] == 1


def test_missing_cells_get_ranked_and_calibrated_chances(case):
    y, hidden, fit = case
    chances, truth = fit.to_numpy()[hidden], y[hidden] == 1
    wins = mannwhitneyu(chances[truth], chances[~truth]).statistic
    assert wins / truth.sum() / (~truth).sum() > 0.93
    assert chances.sum() == pytest.approx(truth.sum(), rel=0.3)
    assert chances[chances > 0.3].mean() == pytest.approx(truth[chances > 0.3].mean(), abs=0.2)


def test_listed_cells_blocks_and_saved_fits_agree(case, tmp_path):
    y, _, fit = case
    cells = np.r_[np.argwhere(y)[::7], np.argwhere(y == 0)[::51]]
    whole = fit.to_tensor()
    torch.testing.assert_close(fit.predict(cells), whole[tuple(cells.T)], atol=1e-4, rtol=1e-3)
    torch.testing.assert_close(fit.to_tensor((slice(5, 9), slice(3, 40))), whole[5:9, 3:40])
    fit.save(tmp_path / "fit.npz")
    loaded = ts.load(tmp_path / "fit.npz")
    assert loaded._surface.rules
    loaded.write(tmp_path / "all.npy")
    torch.testing.assert_close(torch.from_numpy(np.load(tmp_path / "all.npy")), whole)
    low, high = loaded.interval(0.9, cells, of="signal")
    assert ((low >= 0) & (low <= high) & (high <= 1)).all()
    assert set(loaded.sample(3, cells).unique().tolist()) == {0, 1}
    extended = loaded.extend(y[:2]).to_numpy()
    assert extended[y[:2] == 1].mean() > 5 * extended[y[:2] == 0].mean()


def test_a_pair_does_not_see_its_own_edge(case):
    (rule,) = case[2]._surface.rules
    graph = rule.graph
    key = graph.keys[:1]
    rest = Graph(
        graph.keys[graph.groups(graph.keys) != graph.groups(key)], graph.shape, graph.is_undirected
    )
    assert key not in rest.keys
    expected = rule.network(rest.features(graph.pairs_of(key), graph.is_returned(key)))
    found = rule.at(torch.from_numpy(np.stack(graph.pairs_of(key), 1)))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_random_graph_shows_no_structure():
    y = np.triu(np.random.default_rng(0).random((150, 150)) < 0.04, 1)
    y = (y | y.T).astype("f4")
    fit = ts.denoise(y, effort="quick")
    errors = {name: error for name, _, error, _ in fit.candidates}
    assert errors["paths between the two ends"] > 0.98 * errors["means"]
    assert fit.to_numpy()[y == 1].mean() < 1.5 * y.mean()


def test_the_shortlist_holds_the_likeliest_links(case, monkeypatch):
    y, hidden, fit = case
    data = ts.Labelled(y * ~hidden, ("a", "b"))
    arguments = fit, data, 10, None, fit._surface.ties, False
    scanned = [row[2] for row in listings.link_rows(*arguments)][1:]
    monkeypatch.setattr(listings, "_SCANNED_CELLS", 0)
    monkeypatch.setattr(listings, "_LEAST_SHORTLIST", 600)
    assert [row[2] for row in listings.link_rows(*arguments)][1:] == pytest.approx(scanned, 1e-3)


def test_a_large_graph_scores_the_same_dense_and_as_entries():
    y = np.pad(cliques("undirected"), (0, 900))
    dense, listed = (ts.denoise(x, mask="distinct", effort="quick") for x in (y, entries(y)))
    assert listed._surface.rules
    cells = np.argwhere(y[:20, :150] == 0)
    torch.testing.assert_close(dense.predict(cells), listed.predict(cells))


def test_damaged_edges_are_refused(case, tmp_path):
    case[2].save(tmp_path / "fit.npz")
    arrays = dict(np.load(tmp_path / "fit.npz"))
    (name,) = (name for name in arrays if name.endswith("_keys"))
    np.savez(tmp_path / "bad.npz", **arrays | {name: arrays[name] + 10**6})
    with pytest.raises(ValueError, match="edges do not fit"):
        ts.load(tmp_path / "bad.npz")


@pytest.mark.parametrize("flags", [[], ["--distinct"]])
def test_order_keeps_the_edges_of_a_sparse_graph_short(cli, request, flags):
    path = request.config.rootpath / "examples/edges.txt"
    status, output, _ = cli("order", path, "--count", "--symmetric", *flags)
    assert status == 0
    order = output.splitlines()[-1].split(": ")[1].split(", ")
    edges = [line.split() for line in path.read_text().splitlines()]
    assert np.mean([abs(order.index(a) - order.index(b)) for a, b in edges]) < 4.6
