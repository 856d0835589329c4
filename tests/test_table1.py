"""The isotonic and the nearest-neighbour estimator, and the planted clique."""

import itertools

import numpy as np
import pytest
from extras import optional
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression, minimize
from scipy.stats import linregress

import torchsmooth as ts

pd = optional("pandas")

Y, SIGNAL, _ = (
    x if isinstance(x, tuple) else x.double().numpy() for x in ts.simulate(1, (30,) * 3)
)


def in_score_order(y):
    others = [tuple(b for b in range(y.ndim) if b != a) for a in range(y.ndim)]
    return np.ix_(*(np.nanmean(y, axes).argsort() for axes in others))


def test_isotonic_agrees_with_dykstras_projections(device):
    x, corrections = Y[in_score_order(Y)], np.zeros((3, *Y.shape))
    for _, mode in itertools.product(range(40), range(3)):
        start = x + corrections[mode]
        x = np.apply_along_axis(lambda fibre: isotonic_regression(fibre).x, mode, start)
        corrections[mode] = start - x
    fit = ts.baselines.isotonic(Y, device=device)
    assert np.mean((fit.to_numpy()[in_score_order(Y)] - x) ** 2) < 0.02 * fit.error(SIGNAL)
    assert fit.error(SIGNAL) < 0.25 / 5


def test_isotonic_with_missing_cells_solves_the_quadratic_program():
    y = Y[:4, :3, :3].copy()
    y[1, 1, 1] = y[0, 2, 0] = np.nan
    given = y[in_score_order(y)]

    def steps(x):
        return np.concatenate([np.diff(x.reshape(y.shape), axis=a).ravel() for a in range(3)])

    rules = {"constraints": {"type": "ineq", "fun": steps}, "tol": 1e-12, "method": "SLSQP"}
    best = minimize(lambda x: np.nansum((x - given.ravel()) ** 2), np.zeros(y.size), **rules).x
    ours = ts.baselines.isotonic(y).to_numpy()[in_score_order(y)].ravel()
    assert_allclose(
        ours[given.ravel() == given.ravel()], best[given.ravel() == given.ravel()], atol=1e-4
    )
    assert steps(ours).min() >= -1e-12


@pytest.mark.parametrize("missing", [0, 0.3])
def test_nearest_neighbours_agrees_with_a_plain_loop(missing, device):
    y = np.where(np.random.default_rng(0).random(Y.shape) < missing, np.nan, Y)
    rows, expected = np.moveaxis(y, 1, 0).reshape(30, -1), np.empty((30, 900))
    for u, row in enumerate(rows):
        nearest = np.nanvar(row - rows, axis=1, ddof=1).argsort()
        shifted = (rows + np.nanmean(row - rows, 1, keepdims=True))[nearest]
        expected[u] = [column[column == column][:7].mean() for column in shifted.T]
    fit = ts.baselines.nearest_neighbours(y, 7, mode=1, device=device)
    assert_allclose(np.moveaxis(fit.to_numpy(), 1, 0).reshape(30, -1), expected, atol=1e-9)
    assert ts.baselines.nearest_neighbours(y, device=device).error(SIGNAL) < 0.25 / 5


def test_the_planted_clique():
    options = {"symmetric": True, "noise": "bernoulli"}
    y, signal, order = ts.simulate("planted_clique", (20,) * 3, clique=6, **options)
    inside = np.zeros(y.shape, bool)
    inside[np.ix_(*[order[0][-6:].numpy()] * 3)] = True
    assert_array_equal(signal, 0.5 + 0.5 * inside)
    assert (y.numpy()[inside] == 1).all()
    assert y.numpy()[~inside].mean() == pytest.approx(0.5, abs=0.04)
    assert_array_equal(y, y.permute(1, 2, 0))
    for model, clique, cause in (("planted_clique", 21, "20 vertices"), (1, 3, "clique is for")):
        with pytest.raises(ValueError, match=cause):
            ts.simulate(model, (20,) * 3, clique=clique, **options)


def test_sweeps_measure_rates_and_recovery(cli, tmp_path):
    data = (
        'model = "planted_clique"\nsize = [12, 16, 20]\nsymmetric = true\nsigma = 0.05\nclique = 5'
    )
    methods = "".join(
        f'[[methods]]\nname = "{name}"\n' for name in ("isotonic", "nearest_neighbours")
    )
    figure = '[[figures]]\nname = "a"\nx = "size"\ny = "recovered"'
    (tmp_path / "s.toml").write_text(f"[[data]]\n{data}\n{methods}{figure}")
    status, output, _ = cli("run", tmp_path / "s.toml", "-o", tmp_path / "out")
    assert status == 0
    assert "theory" in output
    best = pd.read_csv(tmp_path / "out" / "best.csv").query("label == 'isotonic'")
    assert best.recovered.tolist() == [1, 1, 1]
    slope = np.polyfit(np.log(best["size"]), np.log(best.error), 1)[0]
    rates = pd.read_csv(tmp_path / "out" / "rates.csv")
    assert rates.rate[0] == pytest.approx(-slope)
    line = linregress(np.log(best["size"]), np.log(best.error))
    assert rates.standard_error[0] == pytest.approx(line.stderr)
    assert rates.theory[0] == pytest.approx(2 - 1 / np.log(16), abs=0.01)  # of log(d) / d^2
