"""Tables: nearest rows, errors by column, and the pattern of observed ratings."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchsmooth as ts
from torchsmooth._families.rows.attention import Attention, Metric, Rows, predicted
from torchsmooth._families.rows.gaussian import learned_covariance, left_out_means

RNG = np.random.default_rng(0)
SETTINGS = RNG.integers(4, size=(360, 2))
# Three readings that jump from one pair of settings to the next, and a column of no use.
READINGS = RNG.normal(RNG.normal(size=(4, 4, 3))[tuple(SETTINGS.T)], 0.05)
FULL = np.column_stack([SETTINGS, READINGS, RNG.normal(size=360)]) * [1, 10, 1, 100, 0.01, 1]
LOST = (RNG.random(FULL.shape) < 0.25) & [False, False, True, True, True, False]
Y = pd.DataFrame(np.where(LOST, np.nan, FULL)).rename_axis(columns="variable")


@pytest.fixture(scope="module")
def fit():
    return ts.denoise(Y[:300].to_numpy(), effort="quick")


def relative_rmse(estimate, rows):
    return np.mean(((np.asarray(estimate) - FULL[rows]) / FULL.std(0))[LOST[rows]] ** 2) ** 0.5


def test_left_out_means_are_the_conditional_ones():
    rng = np.random.default_rng(0)
    root, seen = rng.normal(size=(4, 4)), np.array([1.0, 0, 1, 1])
    covariance, row = root @ root.T + np.eye(4), rng.normal(size=4) * seen
    actual = left_out_means(*map(torch.tensor, (covariance, row[None], seen[None])))[0]
    for column in range(4):
        given = [n for n in (0, 2, 3) if n != column]
        solved = np.linalg.solve(covariance[np.ix_(given, given)], row[given])
        assert_allclose(actual[column], covariance[column, given] @ solved)
    draws, seen = rng.multivariate_normal([0] * 4, covariance, 4000), rng.random((4000, 4)) > 0.3
    found = learned_covariance(
        torch.eye(4).double(), *map(torch.tensor, (draws * seen, 1.0 * seen)), 8
    )
    assert_allclose(found, covariance, atol=0.08 * covariance.max())


def test_a_prediction_is_the_plain_softmax_average():
    rng = np.random.default_rng(0)
    (x, linear), seen = rng.normal(size=(2, 6, 3)), 1.0 * (rng.random((6, 3)) > 0.3)
    w, (on_linear, shifts, fallback) = rng.random((4, 3, 3)), rng.random((3, 3))
    rows, expected = Rows(*map(torch.tensor, (x, seen, linear))), []
    for c in range(3):
        shares, votes = [np.exp(-fallback[c])], [linear[0, c]]
        for j in (j for j in range(1, 6) if seen[j, c]):
            gaps, offset = abs(x[0] - x[j]), linear[0, c] - linear[j, c]
            known = w[0, :, c] * gaps + w[1, :, c] * gaps / (gaps + 0.1)
            terms = np.where(seen[j], known, w[2, :, c] * gaps + w[3, :, c])
            shares.append(np.exp(-terms @ seen[0] - on_linear[c] * abs(offset)))
            votes.append(x[j, c] + shifts[c] * offset)
        expected.append(np.average(votes, weights=shares))
    metric = Metric(*map(torch.tensor, (w, on_linear, shifts, fallback)))
    assert_allclose(predicted(metric, rows.at(slice(1)), rows.at(slice(1, 6)))[0], expected)


def test_the_gradients_in_the_metric_are_autograds():
    rng = np.random.default_rng(0)
    rows = Rows(
        *map(
            torch.tensor,
            (rng.normal(size=(7, 3)), 1.0 * (rng.random((7, 3)) > 0.3), rng.normal(size=(7, 3))),
        )
    )
    metric = Metric(
        *(torch.tensor(rng.random(shape), requires_grad=True) for shape in [(4, 3, 3), 3, 3, 3])
    )
    attention, slopes = (
        Attention(metric, rows.at(slice(2)), rows.at(slice(2, 7))),
        torch.tensor(rng.normal(size=(2, 3))),
    )
    expected = torch.autograd.grad((attention.estimates * slopes).sum(), metric)
    for actual, each in zip(attention.gradients(slopes), expected, strict=True):
        assert_allclose(actual.detach(), each, atol=1e-10)


def test_a_cell_of_low_weight_is_one_with_more_noise():
    rng = np.random.default_rng(0)
    root, row, seen = rng.normal(size=(3, 3)), rng.normal(size=3), np.array([1, 0.2, 0.5])
    covariance = root @ root.T
    noisy = covariance + np.diag(1 / seen - 1)
    actual = left_out_means(*map(torch.tensor, (covariance, row[None], seen[None])))[0]
    for column, given in enumerate([[1, 2], [0, 2], [0, 1]]):
        solved = np.linalg.solve(noisy[np.ix_(given, given)], row[given])
        assert_allclose(actual[column], covariance[column, given] @ solved)


def test_rows_with_the_same_settings_fill_each_other(fit):
    assert fit.candidates[0].name == "nearest rows"
    assert relative_rmse(fit, np.s_[:300]) < 0.2
    assert "standard deviations of its mode_1" in str(fit)


def test_new_rows_get_the_same_from_a_file_and_from_a_layer(fit, tmp_path):
    new = Y[300:].to_numpy()
    expected = fit.extend(new).to_numpy()
    assert relative_rmse(expected, np.s_[300:]) < 0.3
    assert_allclose(fit.extend(new + 1e-12).to_numpy(), expected, atol=1e-6)
    fit.save(tmp_path / "fit.npz")
    assert_allclose(ts.load(tmp_path / "fit.npz").extend(new).to_numpy(), expected, atol=1e-6)
    torch.save(ts.nn.FrozenDenoiser(fit).state_dict(), stored := io.BytesIO())
    layer, rows = ts.nn.FrozenDenoiser(), torch.tensor(new, requires_grad=True)
    layer.load_state_dict(torch.load(io.BytesIO(stored.getvalue())))
    assert_allclose(layer(rows).detach(), expected, atol=1e-6)
    assert torch.autograd.grad(layer(rows).sum(), rows)[0].isfinite().all()


@pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
def test_what_users_chose_to_rate_says_what_they_like():
    rng = np.random.default_rng(0)
    users, films = rng.integers(3, size=500), rng.integers(3, size=200)
    truth = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])[np.ix_(users, films)]
    is_rated = rng.random(truth.shape) < 0.06 * abs(truth)
    y = np.where(is_rated, rng.normal(truth, 1), np.nan)
    fit = ts.denoise(y, effort="quick")
    errors = {candidate.name: candidate.error for candidate in fit.candidates}
    assert errors["pattern of observation"] < 0.9 * errors["means"]
    assert fit.error(np.where(truth, truth, np.nan)) < 0.35
