"""Draws, imputations and new rows of a table whose variables have scales of their own."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torchsmooth as ts
from torchsmooth._core.hashing import normal_source
from torchsmooth._denoise.intervals.error_laws import RowLaw


@pytest.fixture(scope="module")
def table():
    """A price, a rate, a 0/1 answer, a count and a length. The first two are lost together."""
    rng = np.random.default_rng(0)
    shared, pair, own = rng.normal(size=400), rng.normal(size=400), rng.normal(size=(5, 400))
    full = np.column_stack(
        [
            3e5 + 5e4 * (0.5 * shared + pair + 0.3 * own[0]),
            0.05 + 0.01 * (0.5 * shared + pair + 0.3 * own[1]),
            shared + own[2] > 0,
            rng.poisson(np.exp(1 + 0.4 * shared)),
            10 + shared + 0.5 * own[4],
        ]
    )
    is_lost = rng.random(full.shape) < 0.25
    is_lost[:, 1] = is_lost[:, 0]
    y = np.where(is_lost, np.nan, full)
    return full, y, ts.denoise(y[:300], effort="quick")


def test_imputations_change_only_the_gaps_and_keep_each_scale(table):
    _, y, fit = table
    first, second = fit.imputations(y[:300], 2)
    is_seen = ~np.isnan(y[:300])
    assert_array_equal(first[is_seen], y[:300][is_seen])
    assert (first != second)[~is_seen].mean() > 0.5
    assert set(first[:, 2]) == {0, 1}
    assert_array_equal(first[:, 3], abs(first[:, 3]).round())


def test_columns_that_are_lost_together_keep_their_correlation(table):
    full, y, fit = table
    drawn = fit.sample(20).numpy()[:, np.isnan(y[:300, 0]), :2].reshape(-1, 2)
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(np.corrcoef(full.T)[0, 1], abs=0.1)


def test_new_rows_keep_their_units_and_get_intervals(table):
    full, y, fit = table
    new, lost = fit.extend(y[300:]), np.isnan(y[300:])
    misses = (new.to_numpy() - full[300:]) / full.std(0)
    assert np.sqrt(np.mean(misses[lost] ** 2)) < 1.1
    low, high = (end.numpy() for end in new.interval(0.9))
    assert 0.82 < ((low <= full[300:]) & (full[300:] <= high))[lost].mean() < 0.98


def test_a_filling_layer_leaves_observed_values_alone(table):
    _, y, fit = table
    batch = torch.tensor(y[300:310])
    filled, denoised = (ts.nn.FrozenDenoiser(fit, fill=fill)(batch) for fill in (True, False))
    assert_array_equal(filled, denoised.where(batch.isnan(), batch))


def test_the_row_law_is_the_conditional_normal_distribution():
    root = np.random.default_rng(0).normal(size=(4, 6))
    covariance = root @ root.T
    gain = covariance[:2, 2:] @ np.linalg.inv(covariance[2:, 2:])
    given = covariance[:2, :2] - gain @ covariance[2:, :2]
    deviations = np.sqrt(given.diagonal())
    seen = torch.tensor([0.0, 0, 1, 1], dtype=torch.float64).expand(20_000, 4)
    law = RowLaw(0, seen, torch.tensor(covariance))
    assert_allclose(law.deviations()[0, :2], deviations, 1e-6)
    scores = law.scores(normal_source(seen, 0))[:, :2]
    assert_allclose(np.cov(scores.T), given / np.outer(deviations, deviations), atol=0.03)
