"""`denoise` on stacks of graphs, on contests and with contexts; and the top cells of a fit."""

import numpy as np
import pytest
import torch
from carried import FAMILY_NEEDS, Need, in_contexts, need_fit
from extras import optional
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import log_expit

import torchsmooth as ts
from torchsmooth._core.ties import Ties
from torchsmooth._families import log_odds
from torchsmooth._families.family import Split, Task
from torchsmooth._families.paths.item_regression import ItemRegression
from torchsmooth._families.paths.layers import Layers
from torchsmooth._families.paths.walks import Pairs
from torchsmooth._inputs.trials import as_shares
from torchsmooth._result import top
from torchsmooth._sources.boundary import as_source

pd = optional("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")


def reloaded(fit, folder):
    fit.save(folder / "fit.npz")
    return ts.load(folder / "fit.npz")


@pytest.fixture(scope="module")
def connectomes():
    """One triangle of each subject, of which one region is never measured."""
    y, signal, _ = ts.simulate(
        lambda x, y, z: (3 * x * y + z).sin(), (16, 16, 9), symmetric=(0, 1), sigma=0.2, missing=0.1
    )
    y = y.masked_fill(torch.ones(16, 16).tril().bool()[..., None], torch.nan)
    y[3] = y[:, 3] = torch.nan
    return ts.denoise(y[..., :8], symmetric=(0, 1), effort="quick"), y, signal


def test_estimates_intervals_and_draws_are_exactly_symmetric(connectomes, tmp_path):
    fit = reloaded(connectomes[0], tmp_path)
    assert fit._surface.regions
    for values in (fit.to_tensor(), *fit.interval(), *fit.sample(2)):
        assert torch.equal(values, values.transpose(0, 1))
    cells = [[3, 5, 0], [5, 3, 0], [1, 2, 4], [2, 1, 4]]
    for values in (fit.predict(cells), *fit.interval(0.9, cells), *fit.sample(2, cells)):
        assert torch.equal(values[::2], values[1::2])
    assert_allclose(fit.to_tensor((slice(2, 7), slice(0, 5))), fit.to_tensor()[2:7, :5], atol=1e-5)
    for shared in (fit.order, fit.groups, fit.coordinates, [fit.clusters(3, a) for a in (0, 1)]):
        assert torch.equal(*shared[:2])


def test_a_new_subject_needs_one_triangle(connectomes):
    fit, y, signal = connectomes
    new = fit.extend(y[..., 8:], 2)
    for values in (new.to_tensor(), *new.interval()):
        assert torch.equal(values, values.transpose(0, 1))
    assert (new.to_tensor() - signal[..., 8:]).abs().median() < 0.08


def test_mirror_images_are_found_and_share_a_fold():
    noise = np.random.default_rng(0).normal(size=(14, 5, 14))
    fit = ts.denoise(noise + noise.T, effort="quick")
    assert fit._surface.ties.groups == ((0, 2),)
    assert fit.expected_error > 1.6  # of a variance of 2, which no image gives away


@pytest.fixture(scope="module")
def network():
    """Each layer is a few cliques of one set of teams. A fifth of the edges is removed."""
    rng = np.random.default_rng(0)
    team = np.arange(90) // 5
    truth = (team[:, None] == team)[..., None] & (rng.random((18, 5)) < 0.5)[team]
    truth[..., 4] = False
    edges = np.argwhere(truth & np.tri(90, k=-1, dtype=bool)[..., None])
    is_kept = rng.random(len(edges)) < 0.8
    y = ts.Entries(edges[is_kept][:, [2, 0, 1]], np.ones(is_kept.sum()), (5, 90, 90), absent="zero")
    return ts.denoise(y, symmetric=(1, 2), effort="quick"), y, edges[~is_kept][:, [2, 0, 1]]


def test_paths_find_the_missing_edges_of_each_layer(network, tmp_path):
    fit, y, removed = network
    assert fit.candidates[0].name == "paths between the two ends"
    found = fit.top(2 * len(removed), None, y).indices.tolist()
    assert np.mean([cell in found for cell in removed.tolist()]) > 0.9
    estimate = fit.to_tensor()
    assert 0 < estimate[4].max() < 0.05  # a layer without an edge
    cells = np.random.default_rng(0).integers(fit.shape, size=(300, 3))
    cells = np.r_[cells, y.indices[:20]]
    assert_allclose(reloaded(fit, tmp_path).predict(cells), estimate[*cells.T], atol=1e-5)
    assert len(set(fit.clusters(18, 1)[:5].tolist())) == 1


def test_the_shortlist_of_layers_has_the_missing_edges(network):
    fit, _, removed = network
    listed = fit._surface.graph_rules[0].shortlist(500).tolist()
    assert np.mean([cell in listed for cell in removed.tolist()]) > 0.9


@pytest.mark.parametrize(("columns", "is_undirected"), [(6, True), (6, False), (4, False)])
def test_the_rates_of_layers_are_how_often_pairs_are_drawn(columns, is_undirected):
    rng = np.random.default_rng(0)
    y = (rng.random((3, 6, columns)) < 0.2) & ~np.eye(6, columns, dtype=bool)
    y = y | y.swapaxes(1, 2) if is_undirected else y
    graph = Layers(np.flatnonzero(y), (6, columns), is_undirected, (1, 2, 0), (3,))
    counts = np.bincount(graph.drawn(50_000, rng), minlength=y.size)
    assert_allclose(counts / 50_000, graph.rates(np.arange(y.size)), rtol=0.1)
    (keys, box), _ = graph.box_features(Pairs(*np.ix_(range(6), range(columns))), np.array([2, 0]))
    listed = graph.features(graph.pairs_of(keys.ravel()))
    assert_allclose(box.reshape(listed.shape), listed, atol=1e-4)


def test_each_item_is_regressed_on_the_others():
    seen = (np.random.default_rng(0).random((30, 8)) < 0.3).astype(np.float32)
    ridge = np.linalg.eigvalsh(seen.T @ seen)[-1] + 1
    others = np.delete(seen, 5, 1)
    slopes = np.linalg.solve(others.T @ others + ridge * np.eye(7), others.T @ seen[:, 5])
    scores = ItemRegression(csr_array(seen)).at(Pairs(np.arange(30), np.full(30, 5)))
    assert_allclose(scores, others @ slopes, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_mode_of_random_contexts_costs_nothing(seed):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(50, 2 + seed)) @ rng.normal(size=(2 + seed, 40))
    y = np.where(rng.random(signal.shape) < 0.4, np.nan, rng.normal(signal, 0.5))
    matrix = Need(y, signal, {})
    tensor = in_contexts(matrix, 2 + seed, rng)
    errors = [each.error(ts.denoise(each.y)) for each in (matrix, tensor)]
    assert errors[1] ** 0.5 < 1.03 * errors[0] ** 0.5


def test_log_odds_are_bradley_and_terrys_model_under_their_prior(monkeypatch):
    monkeypatch.setattr(log_odds, "_PRIOR_FREEDOM", 1e12)  # which fixes the variances
    monkeypatch.setattr(log_odds, "_LARGEST_TABLE", 0)
    wins = np.random.default_rng(0).poisson(2.0 * np.arange(8)[:, None], (8, 8)) * (1 - np.eye(8))
    shares, games = as_shares(wins, wins + wins.T, Ties())
    data = as_source(shares, weights=games).resident("test")
    task = Task(Ties(), {}, 0, "logit", trials=float(games[games > 0].mean()))
    (model,) = log_odds.start(Split(data, data, None), task)[1].values()
    skills = minimize(lambda x: x @ x - np.sum(wins * log_expit(x[:, None] - x)), np.zeros(8)).x
    logits = sum(term.to_tensor() for term in model.terms)
    assert_allclose(logits, skills[:, None] - skills, atol=1e-4)


def test_a_contest_gives_chances_a_ranking_and_their_intervals(tmp_path):
    wins, chances, _, _ = FAMILY_NEEDS["log odds"]
    fit = reloaded(need_fit("log odds"), tmp_path)
    estimate = fit.to_numpy()
    assert fit.likelihood == "binomial"
    assert not wins[0].any()  # a player without a win
    assert 0 < estimate.min() < estimate.max() < 1
    assert_allclose(estimate + estimate.swapaxes(0, 1), 1, atol=1e-15)
    assert np.array_equal(fit.order[0], estimate.mean((1, 2)).argsort())
    assert (fit.groups[1][fit.order[1]].diff() >= 0).all()
    low, high = (end.numpy() for end in fit.interval(0.9))
    assert_allclose(low, 1 - high.swapaxes(0, 1), atol=1e-15)
    assert 0.8 < np.mean((low <= chances) & (chances <= high)) < 0.98
    draws = fit.sample(30).numpy()
    assert_allclose(draws + draws.swapaxes(1, 2), 1, atol=1e-15)
    assert 0.85 < np.mean((low <= draws) & (draws <= high)) < 0.96


def test_skew_differences_keep_their_sign_and_their_bounds():
    rng = np.random.default_rng(0)
    skills = rng.normal(size=(12, 1, 3)) / 3 + rng.normal(size=(12, 1, 1))
    truth = skills - skills.swapaxes(0, 1)
    y = np.where(np.tri(12, dtype=bool)[..., None], np.nan, rng.normal(truth, 0.5))
    fit = ts.denoise(y, skew=(0, 1), bounds=(None, 4), effort="quick")
    assert np.array_equal(fit.to_numpy(), -fit.to_numpy().swapaxes(0, 1))
    assert fit._surface.bounds == (-4, 4)
    assert fit.error(truth) < 0.08


def test_trials_may_come_in_any_form():
    wins, games = np.array([[0, 2], [1, 0]]), np.array([[0, 4], [1, 5]])
    cells = np.argwhere(games)
    forms = [
        (wins, games),
        (csr_array(wins), csr_array(games)),
        (csr_array(wins), games),
        (ts.Entries(cells, wins[*cells.T], (2, 2)), games[*cells.T]),
        (ts.Entries(cells, wins[*cells.T], (2, 2)), games),
    ]
    for y, trials in forms:
        shares, weights = as_shares(y, trials, Ties())
        found = as_source(shares, weights=weights).resident("test").sample(9, 0)
        assert found.cells.tolist() == cells.tolist()
        assert found.values.tolist() == [0.5, 1, 0]
        assert_allclose(found.weights, [1.2, 0.3, 1.5], 1e-6)


_WINS = np.array([[0, 3, 1], [1, 0, 2], [0, 2, 0]])
_GAMES = _WINS + _WINS.T


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 2}, r"\(0, 1\) has 3 successes in 2 trials"),
        ({"trials": csr_array(np.triu(_GAMES))}, r"\(1, 0\) has 1 successes in 0 trials"),
        ({"trials": -_GAMES}, "give a finite number of 0 or more"),
        ({"trials": _GAMES[:2]}, "does not broadcast"),
        ({"trials": _GAMES + 1, "skew": (0, 1)}, "they are the same games"),
        ({"trials": _GAMES, "weights": _GAMES}, "leave out weights"),
        ({"trials": _GAMES, "likelihood": "count"}, "with trials, likelihood must be"),
        ({"trials": _GAMES, "below": 0.1}, "do not go with skew or trials"),
        ({"trials": _GAMES, "skew": (0, 1), "bounds": (0.6, 1)}, "allows only one"),
    ],
)
def test_wrong_trials_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ts.denoise(_WINS, **options)


GAMES = "court,won,lost\nclay,ann,bo\nclay,ann,bo\nclay,bo,ann\ngrass,bo,cy\ngrass,ann,cy\n"


def test_a_row_per_game_carries_its_trials_and_its_skew(cli, tmp_path):
    (path := tmp_path / "games.csv").write_text(GAMES)
    games = ts.read(path, layout="contests", modes=["won", "lost", "court"])
    assert games.labels[0].tolist() == games.labels[1].tolist() == ["ann", "bo", "cy"]
    assert_allclose(games.values[:2, :2, 0], [[np.nan, 2 / 3], [1 / 3, np.nan]])
    assert games.weights[0].tolist() == [[0, 0], [3, 0], [0, 1]]
    assert ts.borda(games, 1, 0).order[0].tolist() == [2, 1, 0]
    flags = ["--layout", "contests", "--modes", "won,lost,court", "--effort", "quick"]
    flags += ["--links", tmp_path / "top.csv", "--per", "won", "--top", 1]
    status, printed, _ = cli("denoise", path, "-o", tmp_path / "out.csv", *flags)
    assert (status, "binomial" in printed) == (0, True)
    rows = pd.read_csv(tmp_path / "top.csv")
    assert rows.iloc[0, :3].tolist() == ["ann", "cy", "clay"]
    assert rows.won.tolist() == ["ann", "bo", "cy"]
    with pytest.raises(ValueError, match="one player on both sides"):
        ts.read(pd.DataFrame({"won": ["a", "b"], "lost": ["b", "b"]}), layout="contests")


def test_the_sides_of_a_contest_are_found_by_name_and_never_guessed_wrongly():
    table = pd.DataFrame({"court": ["x", "y"], "Loser": ["b", "c"], "winner_name": ["a", "b"]})
    games = ts.read(table, layout="contests")
    assert games.modes == ("winner_name", "Loser", "court")
    assert games.to_xarray().sel(winner_name="a", Loser="b", court="x") == 1
    with pytest.raises(ValueError, match="no player in common"):
        ts.read(table.set_axis(["court", "first", "second"], axis=1), layout="contests")


def test_the_command_takes_a_column_of_trials(cli, tmp_path):
    (path := tmp_path / "rates.csv").write_text("a,b,won,of\nx,y,9,10\nx,z,20,20\ny,z,6,10\n")
    flags = ["--value", "won", "--trials", "of", "--skew", "a,b", "--effort", "quick"]
    assert cli("denoise", path, "-o", tmp_path / "out.npy", *flags)[0] == 0
    chances = np.load(tmp_path / "out.npy")
    assert_allclose(chances + chances.T, 1)
    assert 0.8 < chances[0, 2] < 1


@pytest.mark.parametrize("per", [0, 2, None])
def test_the_top_cells_are_those_of_a_full_sort(per, monkeypatch):
    monkeypatch.setattr(top, "tile_cells", lambda _: 100)
    y = ts.simulate(1, (5, 7, 6), missing=0.3, dtype=torch.float64).y
    y[0] = y[0].nan_to_num(0.0)  # It leaves that index nothing.
    fit = ts.borda(y, 1, 2)
    values = fit.to_tensor()
    cells = sorted(y.isnan().nonzero().tolist(), key=lambda cell: -values[*cell])
    groups = [
        [c for c in cells if per is None or c[per] == i] for i in range(1 if per is None else 7)
    ]
    found = fit.top(4, per, without=y)
    assert found.indices.tolist() == [cell for group in groups for cell in group[:4]]
    assert_allclose(found.values, values[*found.indices.T])


def test_what_y_holds_is_matched_by_label_and_leaves_its_zeros():
    table = pd.DataFrame([[1.0, 0, 0], [1, 1, 0]], ["ann", "bo"], [*"xyz"]).rename_axis(
        columns="film"
    )
    fit = ts.borda(table, 1, 1)
    assert fit.top(1, without=table.iloc[::-1, ::-1]).indices.tolist() == [[0, 1], [1, 2]]
    assert fit.top(9, "film").indices[:, 1].tolist() == [0, 0, 1, 1, 2, 2]
