"""One function from many graphs."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from extras import optional
from scipy.interpolate import RegularGridInterpolator
from stand_in import DEVICE, StandIn, is_away

import torchsmooth as ts
from torchsmooth._graphon.inputs import adjacencies
from torchsmooth._graphon.mean_field import GraphBatch, TableSmoother, lower_bounds

plt = optional("matplotlib.pyplot")
nx = optional("networkx")

STORED = Path(__file__).parent / "data" / "graphon_v1.npz"
PAW = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]])
PAW_EDGES = [(0, 1), (0, 2), (2, 1), (2, 3)]


def drawn(function, sizes, order=2):
    """Lists of edges, and the vertices' coordinates."""
    rng, graphs, coordinates = np.random.default_rng(0), [], []
    for n in sizes:
        u, cells = rng.random(n), np.array([*itertools.combinations(range(n), order)])
        graphs.append(cells[rng.random(len(cells)) < function(*u[cells.T])])
        coordinates.append(u)
    return graphs, coordinates


def rmse(w, function):
    """Of the estimate or of its mirror image."""
    at = (np.arange(40) + 0.5) / 40
    truths = (function(*np.meshgrid(*[x] * w.order)) for x in (at, 1 - at))
    return min(np.sqrt(np.mean((w.grid(40).numpy() - truth) ** 2)) for truth in truths)


def random_graphon(order):
    generator = torch.Generator().manual_seed(0)
    table = torch.rand((4,) * order, generator=generator)
    return ts.Graphon(torch.tensor([0.1, 0.2, 0.6, 0.9]), table, ())


def test_a_product_and_its_coordinates_are_found():
    graphs, truth = drawn(np.multiply, [60, 90, 40, 75])
    w = ts.graphon(graphs)
    assert rmse(w, np.multiply) < 0.035
    assert w(0.9, 0.9) > 0.7  # of the two mirror images, degrees rise along this one
    for found, u in zip(w.coordinates, truth, strict=True):
        assert np.abs(found.numpy() - u[: len(found)]).mean() < 0.1


@pytest.mark.parametrize(
    ("function", "sizes", "most"),
    [
        (lambda u, v: 1 - abs(u - v), [60, 90, 70, 80], 0.045),
        (lambda u, v: 1 - abs(u - v), [120], 0.06),
        (lambda u, v: 0.8 * np.exp(-15 * abs(u - v)), range(100, 160, 10), 0.06),
        (lambda u, v: 0.5 + 0.4 * np.cos(2 * np.pi * (u - v)), [80, 90, 100, 110], 0.07),
        (lambda u, v: 0.8 * ((u < 0.5) == (v < 0.5)), [*range(15, 25)] * 4, 0.1),
        (lambda u, v: 0.05 + 0.7 * ((u < 0.35) == (v < 0.35)), [90, 100, 110], 0.15),
        (lambda u, v: 0.3 + 0 * u, [15] * 40, 0.03),
    ],
    ids=["distance", "one graph", "band", "ring", "equal blocks", "unequal blocks", "constant"],
)
def test_functions_of_which_degrees_say_little(function, sizes, most):
    assert rmse(w := ts.graphon(drawn(function, sizes)[0]), function) < most
    assert 0 <= w.grid(99).min() <= w.grid(99).max() <= 1


def test_hypergraphs():
    def function(u, v, t):
        return 1 - np.ptp([u, v, t], axis=0)

    w = ts.graphon(drawn(function, [20, 24, 28, 30], order=3)[0])
    assert rmse(w, function) < 0.07
    new = w.sample(6)
    assert new.any()
    assert torch.equal(new, new.permute(1, 2, 0))
    assert not new.diagonal().any()


@pytest.mark.parametrize("value", [0, 1])
def test_empty_and_complete_graphs(value):
    w = ts.graphon([np.full((9, 9), value), [], nx.Graph(), nx.empty_graph(1)])
    np.testing.assert_allclose(w.grid(5), value, atol=1e-4)
    assert [len(x) for x in w.coordinates] == [9, 0, 0, 1]
    assert w.coordinates[3] == 0.5


def test_unobserved_pairs_are_not_taken_for_non_edges():
    hidden = np.random.default_rng(0).random((20, 20)) < 0.3
    w = ts.graphon(np.where(hidden | hidden.T, np.nan, 0.6))
    np.testing.assert_allclose(w.grid(5), 0.6, atol=1e-3)


def test_the_fit_neither_reads_nor_moves_the_global_seed():
    state, first = torch.get_rng_state(), ts.graphon(nx.karate_club_graph())
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(1)
    assert torch.equal(first.grid(9), ts.graphon(nx.karate_club_graph()).grid(9))


def test_everything_stays_on_the_device():
    with StandIn():
        w = ts.graphon(PAW, device=DEVICE)
        assert all(map(is_away, (w.grid(3), w(0.5, [0.1]), w.sample(4), *w.coordinates)))


@pytest.mark.parametrize("order", [2, 3])
def test_the_lower_bound_against_a_sum_over_edges(order):
    rng, bins = np.random.default_rng(0), 4
    graphs = adjacencies(drawn(lambda *u: 0.6, [6, 5], order)[0], None)
    batch = GraphBatch(graphs)
    q = torch.tensor(rng.dirichlet(np.ones(bins), (2, 6))).float() * batch.seen
    counts = q.flatten(0, 1).T @ batch.neighbours(q).flatten(0, 1)
    model = TableSmoother(bins, order, q.device).fit(counts)
    table, expected = model.table.numpy(), []
    for graph, rows in zip(graphs, q.numpy(), strict=True):
        rows = rows[: len(graph)]
        total = -(rows * np.log(rows * bins)).sum()
        for edge in itertools.combinations(range(len(graph)), order):
            for cell in np.ndindex(table.shape):
                chance = table[cell] if graph[edge] else 1 - table[cell]
                total += rows[edge, cell].prod() * np.log(chance)
        expected.append(total)
    np.testing.assert_allclose(lower_bounds(batch, q, model), expected, rtol=1e-4)


def test_the_smoother_against_a_dense_solve():
    rng, bins, trials = np.random.default_rng(0), 8, 200
    at = np.linspace(0, 1, bins)
    edges = np.triu(rng.binomial(trials, 0.5 + 0.3 * np.sin(3 * (at + at[:, None]))))
    edges += np.triu(edges, 1).T
    counts = torch.tensor(np.hstack([edges, trials - edges])).float()
    table = TableSmoother(bins, 2, counts.device).fit(counts).table.numpy().ravel()

    second, means = np.diff(np.eye(bins), 2, axis=0), edges.ravel() / trials
    rough = np.kron(second.T @ second, np.eye(bins)) + np.kron(np.eye(bins), second.T @ second)
    hats = [np.linalg.inv(np.eye(bins**2) + x * rough) for x in np.logspace(-2, 3, 200)]
    noise = np.mean(means * (1 - means)) / trials
    best = min(hats, key=lambda hat: np.sum((means - hat @ means) ** 2) + 2 * noise * hat.trace())
    assert np.abs(best @ means - means).max() > 0.02
    np.testing.assert_allclose(table, best @ means, atol=0.004)


@pytest.mark.parametrize(
    "graph",
    [
        PAW,
        PAW.tolist(),
        PAW + np.eye(4),
        torch.tensor(PAW).bool(),
        torch.tensor(PAW).bfloat16().requires_grad_(),
        torch.tensor(PAW).to_sparse(),
        scipy.sparse.csr_array(PAW),
        PAW_EDGES,
        [set(edge) for edge in PAW_EDGES],
        np.argwhere(PAW).astype(float),
        nx.Graph(PAW_EDGES).edges,
        nx.MultiGraph(PAW_EDGES * 2),
        nx.relabel_nodes(nx.from_numpy_array(7 * PAW), dict(enumerate("dcba"))),
    ],
)
def test_each_form_of_a_graph_alone_or_in_a_list(graph):
    expected = np.where(np.eye(4), np.nan, PAW)
    np.testing.assert_array_equal(adjacencies(graph, None), [expected])
    np.testing.assert_array_equal(adjacencies([graph, graph], None), [expected] * 2)


def test_shapes_that_could_be_read_in_two_ways():
    def shapes(graphs):
        return [tuple(x.shape) for x in adjacencies(graphs, None)]

    assert shapes([[(0, 1), (1, 2)]]) == [(3, 3)]
    assert shapes(np.stack([PAW] * 4)) == [(4, 4)] * 4
    assert shapes(np.ones((4, 4, 4))) == [(4, 4, 4)]
    assert shapes([[], [(0, 1, 2, 4)]]) == [(0,) * 4, (5,) * 4]


@pytest.mark.parametrize(
    ("graphs", "error", "words"),
    [
        ("graphs.npz", TypeError, "list of graphs, not a str"),
        ([], ValueError, "nothing to learn from"),
        ([PAW, 3 * PAW], ValueError, r"graphs\[1\] holds 3.*!= 0"),
        ([np.triu(PAW)], ValueError, "not symmetric"),
        ([nx.DiGraph(PAW_EDGES)], ValueError, "to_undirected"),
        ([PAW[:, :3]], ValueError, r"shape \(4, 3\)"),
        ([np.argwhere(PAW).T], ValueError, "transpose"),
        ([[(0, -1)]], ValueError, "count the vertices from 0"),
        ([[("a", "b")]], TypeError, "number the vertices"),
        ([[(0, 1), (1, 2, 3)]], TypeError, "same number of vertices"),
        ([PAW, [(0, 1, 2)]], ValueError, "one function for each size"),
        ([[(0, 10**7)]], ValueError, "10,000,001 vertices.*memory"),
    ],
)
def test_bad_graphs(graphs, error, words):
    with pytest.raises(error, match=words):
        ts.graphon(graphs)


@pytest.mark.parametrize("order", [2, 3])
def test_values_against_scipy(order):
    w = random_graphon(order)
    reference = RegularGridInterpolator([w._knots.numpy()] * order, w._table.double().numpy())
    at = (np.arange(7) + 0.5) / 7
    points = np.meshgrid(*[at] * order, indexing="ij")
    expected = reference(np.stack(points, -1).clip(0.100001, 0.899999))
    np.testing.assert_allclose(w(*points), expected, atol=1e-4)
    np.testing.assert_allclose(w.grid(7), expected, atol=1e-4)


def test_bad_coordinates():
    w = random_graphon(2)
    with pytest.raises(TypeError, match="takes 2 coordinates"):
        w(0.5)
    with pytest.raises(ValueError, match="from 0 to 1"):
        w(0.5, 7)
    with pytest.raises(ValueError, match="for all pairs"):
        w([0, 1], [0, 0.5, 1])


def test_samples_follow_the_function():
    w = ts.Graphon(torch.tensor([0.0, 1.0]), torch.tensor([[0.0, 0.0], [0.0, 1.0]]), ())  # uv
    graph = w.sample(600, seed=1)
    assert torch.equal(graph, graph.T)
    assert not graph.diagonal().any()
    np.testing.assert_allclose(graph.mean(1).sort().values, np.linspace(0, 0.5, 600), atol=0.07)
    assert torch.equal(graph, w.sample(600, seed=1))
    assert not torch.equal(graph, w.sample(600, seed=2))


def test_the_plot_shows_the_values_on_a_scale_from_zero():
    plt.switch_backend("agg")
    w = ts.load(STORED)
    image = w.plot().images[0]
    np.testing.assert_allclose(image.get_array(), w.grid(200), atol=1e-5)
    assert (image.origin, image.norm.vmin) == ("lower", 0)
    nothing = ts.Graphon(torch.tensor([0.0, 1.0]), torch.zeros(2, 2, 2), ()).plot()
    assert (nothing.get_title(), nothing.images[0].get_clim()) == ("w(u, v, 0.5)", (0, 1))
    plt.close("all")


def test_format_1_loads_and_is_saved_again(tmp_path):
    ts.load(STORED).save(tmp_path / "again.npz")
    for w in map(ts.load, (STORED, tmp_path / "again.npz")):
        np.testing.assert_allclose(w.grid(2), [[0.0, 0.1566], [0.1566, 0.2456]], atol=1e-4)
        assert [len(x) for x in w.coordinates] == [34, 0, 15]
        assert w.coordinates[0][33] == pytest.approx(0.9592, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"torchsmooth_graphon": 2}, "upgrade torchsmooth"),
        ({"table": np.full((48, 48), 2.0)}, "damaged.*outside 0 to 1"),
        ({"knots": np.zeros(48)}, "damaged.*do not rise"),
        ({"sizes": [1]}, "damaged"),
    ],
)
def test_bad_files(change, words, tmp_path):
    with np.load(STORED) as arrays:
        np.savez(tmp_path / "bad.npz", **{**arrays, **change})
    with pytest.raises(ValueError, match=words):
        ts.load(tmp_path / "bad.npz")
