"""Ordered modes as time: cycles, trends, walks, lags, ends, and covariates."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from series_cases import GAPS, KINDS, case, over_plain_fills

import torchsmooth as ts
from torchsmooth._core.surface import Region
from torchsmooth._denoise.holdout.gaps import find_gaps
from torchsmooth._families.kriging import kriged
from torchsmooth._families.time.periods import find_cycles
from torchsmooth._families.time.spectral import Spectral
from torchsmooth._families.time.walk import Smoother, Walk
from torchsmooth._sources.boundary import as_source


def rmse(estimate, truth, cells):
    return np.mean((np.asarray(estimate) - truth)[cells] ** 2) ** 0.5


@pytest.mark.parametrize("steps", [2, 7, 16])
def test_the_smoother_is_the_dense_gaussian_process(steps):
    rng = np.random.default_rng(0)
    at, weights = rng.uniform(0.3, 3, steps).cumsum(), rng.random((steps, 2)) + 0.1
    weights[0, 0], values, stiffness = 0, rng.normal(size=(steps, 2)), np.array([0.3, 4.0])
    walk = Walk(torch.tensor([5.0]).double(), torch.tensor(stiffness))
    smoother = Smoother(walk, torch.tensor(weights), torch.tensor(at))
    for series, seen in enumerate(weights.T > 0):
        prior = np.exp(-abs(at - at[:, None]) / 5) / (stiffness[series] * -np.expm1(-2 / 5))
        covariance = prior[seen][:, seen] + np.diag(1 / weights[seen, series])
        expected = prior[:, seen] @ np.linalg.solve(covariance, values[seen, series])
        assert_allclose(smoother.mean(torch.tensor(values))[:, series], expected)
        leverages = np.diag(prior[seen][:, seen] @ np.linalg.inv(covariance))
        assert_allclose(smoother.leverages()[seen, series], leverages)
        logs = np.linalg.slogdet(covariance)[1] + np.log(weights[seen, series]).sum()
        assert_allclose(smoother.log_determinants()[series], logs)


def test_the_spectral_fill_is_the_dense_conditional_mean():
    rng, steps = np.random.default_rng(0), 48
    observed = torch.tensor(rng.random((1, steps, 2)) > 0.3).float()
    values = torch.tensor(rng.normal(size=(1, steps, 1)).cumsum(1) + rng.normal(size=(steps, 2)))
    walk = Walk(torch.tensor([9.0]).double(), torch.ones(2).double())
    process = Spectral(observed, walk, [], 1)
    process.learn(values.float(), lambda shape: torch.tensor(rng.normal(size=shape)).float())
    units = torch.eye(2 * steps).view(-1, 1, steps, 2)
    covariance = np.linalg.inv(process._precision(units).flatten(1).double().numpy())
    assert_allclose(covariance, covariance.T, atol=1e-3)
    seen, y = observed.flatten().numpy() > 0, values.flatten().numpy()
    expected = covariance[~seen][:, seen] @ np.linalg.solve(covariance[seen][:, seen], y[seen])
    assert_allclose(process.mean(values.float())[0].flatten()[~seen], expected, atol=0.1)


@pytest.mark.parametrize(
    ("periods", "sizes"), [((24, 168), (3, 1)), ((365.25, 7), (4, 1)), ((17.3,), (2,)), ((), ())]
)
def test_periods_are_found_on_a_walk_with_gaps(periods, sizes):
    rng, time = np.random.default_rng(0), np.arange(2000.0)
    y = rng.normal(0, 0.05, (2000, 3)).cumsum(0) + rng.normal(0, 0.5, (2000, 3))
    for period, size in zip(periods, sizes, strict=True):
        angles = 2 * np.pi * time[:, None] / period + rng.random(3)
        y += size * (np.sin(angles) + 0.3 * np.cos(2 * angles))
    seen = 1.0 * (rng.random(y.shape) > 0.3)
    found = find_cycles(*map(torch.tensor, (y * seen, seen, time)))[0]
    assert found == pytest.approx(periods, rel=0.01)


# Each kind with one shape of gap; `benchmarks/series.py` runs all pairs on more seeds.
@pytest.mark.parametrize(("kind", "gap"), [*zip(KINDS, GAPS * 2, strict=False)])
def test_no_series_is_filled_worse_than_by_lines_or_seasonal_means(kind, gap):
    truth, lost, period = case(kind, gap, 1)
    fit = ts.denoise(np.where(lost, np.nan, truth), ordered=0, effort="quick")
    assert over_plain_fills(fit, truth, lost, period) < 1.1
    assert fit.periods == ({0: (period,)} if "cycle" in kind else {})
    assert not len(fit.outliers)


def test_one_long_outage_is_filled_although_only_one_like_it_can_be_held_out():
    truth, _, period = case("cycle", "outage", 0)
    lost = np.broadcast_to(abs(np.arange(len(truth)) - 120)[:, None] < 30, truth.shape)
    fit = ts.denoise(np.where(lost, np.nan, truth), ordered=0, effort="quick")
    assert over_plain_fills(fit, truth, lost, period) < 1.1


@pytest.mark.parametrize("seed", [0, 3])  # one fold of these has few scattered cells
def test_uneven_times_are_bridged_by_their_own_spacing(seed):
    rng = np.random.default_rng(seed)
    steps = rng.choice([1.0, 40], 150, p=[0.8, 0.2]) * rng.uniform(0.5, 1.5, 150)
    truth = (rng.normal(size=(150, 3)) * steps[:, None] ** 0.5).cumsum(0)
    table = pd.DataFrame(truth, steps.cumsum()).mask(rng.random(truth.shape) < 0.2)
    lines, lost = table.interpolate("index", limit_direction="both"), table.isna().to_numpy()
    fit = ts.denoise(table, ordered=0, effort="quick")
    assert rmse(fit, truth, lost) < 1.1 * rmse(lines, truth, lost)


def test_a_series_that_follows_another_is_filled_from_it_in_a_tensor_of_order_3():
    rng = np.random.default_rng(0)
    leader = rng.normal(size=(2, 603))
    truth = np.stack([leader[:, 3:], leader[:, :-3]], 2) + rng.normal(0, 0.1, (2, 600, 2))
    lost = rng.random(truth.shape) < [0, 0.2]
    assert (
        rmse(ts.denoise(np.where(lost, np.nan, truth), ordered=1, effort="quick"), truth, lost)
        < 0.5
    )


def test_a_gap_at_the_end_follows_the_trend_and_its_interval_widens(tmp_path):
    rng, time = np.random.default_rng(0), np.arange(150)[:, None]
    truth = rng.uniform(1, 2, 8) * time + rng.normal(size=(150, 8)).cumsum(0)
    lost = (time >= 125) & (np.arange(8) < 6)
    ts.denoise(np.where(lost, np.nan, truth), ordered=0).save(tmp_path / "fit.npz")
    fit = ts.load(tmp_path / "fit.npz")
    assert "25 steps at an end" in str(fit)
    assert rmse(fit, truth, lost) < 0.3 * rmse(truth[124], truth, lost)
    low, high = (end.numpy() for end in fit.interval(0.9))
    assert ((high - low)[-1] > 2 * (high - low)[125])[:6].all()
    assert ((low < truth) & (truth < high))[lost].mean() > 0.75


def test_depths_count_from_the_observed_side():
    region = Region((0, 1), (2, 6), torch.tensor([4, 6, 6, 9]))
    indices = torch.arange(2)[:, None], torch.arange(6)
    assert region.depths(indices).tolist() == [[1, 1, 1, 1, 2, 4], [6, 4, 2, 1, 1, 1]]


def test_depths_between_observations_are_a_brownian_bridges_variances():
    steps = np.arange(1.0, 13)
    walk = np.minimum(steps[:, None], steps)  # from 0 at step 0, and seen again at step 12
    variances = np.diag(walk - np.outer(walk[-1], walk[-1]) / 12)[:-1]
    depths = Region((0,), (13,), torch.tensor([1, 12])).depths([torch.arange(1, 12)])
    assert_allclose(depths, 2 * variances, rtol=1e-6)


def test_an_interval_is_widest_in_the_middle_of_an_outage(tmp_path):
    truth = np.random.default_rng(0).normal(size=(600, 4)).cumsum(0)
    depth = np.arange(600) % 120 - 50
    lost = np.broadcast_to(((depth >= 0) & (depth < 20))[:, None], truth.shape)
    ts.denoise(np.where(lost, np.nan, truth), ordered=0, effort="quick").save(tmp_path / "f.npz")
    low, high = (end.numpy() for end in ts.load(tmp_path / "f.npz").interval(0.9))
    assert (high - low)[depth == 10].mean() > 1.5 * (high - low)[depth == 0].mean()
    assert ((low < truth) & (truth < high))[lost].mean() > 0.8


def test_kriging_follows_useful_covariates_and_ignores_others():
    points = torch.tensor(np.random.default_rng(0).normal(size=(90, 4)))
    rows = torch.stack([points[:, 0].sin(), points[:, 0].abs()], 1)
    assert (kriged(points[:80], rows[:80], points[80:]) - rows[80:]).square().mean() < 0.02
    assert_allclose(kriged(points[:80, 1:], rows[:80], points[80:, 1:])[0], rows[:80].mean(0))


@pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
def test_a_genre_places_a_film_that_nobody_has_rated():
    rng = np.random.default_rng(0)
    genres = rng.integers(3, size=40)
    truth = rng.normal(size=(25, 3))[:, genres]
    y, lost = rng.normal(truth, 0.3), np.broadcast_to(np.arange(40) < 5, truth.shape)
    y[lost] = np.nan
    known = pd.DataFrame({"genre": np.array(["comedy", "drama", "horror"])[genres]})
    errors = [
        rmse(ts.denoise(y, covariates=each, effort="quick"), truth, lost)
        for each in ({1: known}, {1: rng.normal(size=40)}, None)
    ]
    assert errors[0] < 0.2
    assert errors[1] < 1.1 * errors[2]


def test_among_many_short_series_a_late_start_is_no_shape_of_its_own():
    y = np.random.default_rng(0).normal(size=(12, 40, 6))
    y[3, :25] = np.nan
    (gap,) = find_gaps(as_source(y).resident("test"), [1]).shapes
    assert gap.description.startswith("whole fibres along mode_2")


def test_a_few_held_out_outages_do_not_overrule_what_single_cells_show():
    truth, lost, period = case("walk", "outage", 2)
    fit = ts.denoise(np.where(lost, np.nan, truth), ordered=0)
    assert over_plain_fills(fit, truth, lost, period) < 1.1


def test_cycles_that_predict_worse_than_plain_means_are_not_reported(monkeypatch):
    monkeypatch.setattr(
        "torchsmooth._families.time.time_series.find_cycles", lambda *_: ((9.0,), (1 / 9,))
    )
    rng = np.random.default_rng(0)
    y = rng.normal(0, 3, (30, 1)) + rng.normal(0, 0.3, (30, 40))
    assert ts.denoise(y, ordered=0, effort="quick").periods == {}
