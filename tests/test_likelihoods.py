"""denoise on counts, edges, ratings, outliers and mixed units."""

import csv

import numpy as np
import pytest
import reference
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.datasets import load_breast_cancer

import torchsmooth as ts
from torchsmooth._core.ties import Ties
from torchsmooth._denoise.holdout.folds import first_fold
from torchsmooth._denoise.holdout.gaps import Gaps
from torchsmooth._denoise.preparation import prepare
from torchsmooth._denoise.race import Race
from torchsmooth._families.family import EFFORTS, Task
from torchsmooth._families.registry import ROUGH_FAMILIES
from torchsmooth._likelihoods.likelihoods import LIKELIHOODS
from torchsmooth._sources.boundary import as_source

SHAPE = (16, 14, 12)
SIGNAL = ts.simulate(lambda x, y, z: 1 + x * y + (2 * z + y).sin(), SHAPE).signal.double().numpy()
NOISE = np.random.default_rng(0).standard_normal(SHAPE)
CLEAN = SIGNAL + 0.15 * NOISE


def learned(y, likelihood="auto"):
    """The likelihood and the outliers, after the first step of learning the noise."""
    data, task = as_source(y).resident("test"), Task(Ties(), {}, 0, effort=EFFORTS["quick"])
    view = prepare(data, likelihood, None, task)
    race = Race(view, Gaps(), task, first_fold(view.plain, Gaps(), 0))
    race.start(ROUGH_FAMILIES)
    return race.view.likelihood_name, race.view.noise.outliers.tolist()


def cells(array):
    return {tuple(cell) for cell in np.asarray(array).tolist()}


@pytest.fixture(scope="module")
def clean_error():
    return ts.denoise(CLEAN).error(SIGNAL)


KINDS = {
    "gaussian": lambda rng: CLEAN,
    "gaussian, rounded": lambda rng: (20 * CLEAN).round(),
    "gaussian, ratings": lambda rng: (2 * SIGNAL + rng.normal(0, 0.7, SHAPE)).round().clip(1, 5),
    "gaussian, skewed": lambda rng: SIGNAL - 3 + rng.lognormal(0, 0.9, SHAPE),
    "gaussian, mostly zero": lambda rng: (rng.random(SHAPE) < 0.03) * rng.gamma(3, 1, SHAPE),
    "gaussian, with a peak": lambda rng: CLEAN + 20 * (np.indices(SHAPE).max(0) < 3),
    "gaussian, exact": lambda rng: np.exp(3 * SIGNAL) - 100,
    "lognormal": lambda rng: np.exp(SIGNAL + rng.normal(0, 0.5, SHAPE)),
    "count, low": lambda rng: rng.poisson(SIGNAL**2 / 10),
    "count, overdispersed": lambda rng: rng.poisson(SIGNAL**4 * rng.gamma(2, 1, SHAPE)),
    "count, even": lambda rng: rng.poisson(2, SHAPE),
    "bernoulli": lambda rng: rng.random(SHAPE) < SIGNAL / 4,
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_recognised_and_no_honest_cell_is_left_out(kind, seed):
    assert learned(KINDS[kind](np.random.default_rng(seed))) == (kind.split(",")[0], [])


@pytest.mark.parametrize("kind", ["gaussian", "gaussian, ratings", "count, overdispersed"])
@pytest.mark.parametrize("typo", [9999, 1e12])
def test_a_typing_error_is_found_in_any_kind_of_data(kind, typo):
    y = KINDS[kind](np.random.default_rng(0)).astype(float)
    y[3, 1, 4] = typo
    assert learned(y) == ("count" if "count" in kind else "robust", [[3, 1, 4]])
    assert learned(y, "gaussian") == ("gaussian", [])


@pytest.mark.parametrize("sizes", [lambda n: 5.0, lambda n: np.linspace(-9, 9, n) ** 3 + 3])
def test_outliers_are_listed_and_do_no_harm(sizes, clean_error, tmp_path):
    spoiled, y = np.random.default_rng(1).random(SHAPE) < 0.02, CLEAN.copy()
    y[spoiled] += sizes(spoiled.sum())
    fit = ts.denoise(y)
    assert fit.error(SIGNAL) < 1.3 * clean_error
    assert (
        cells(np.argwhere(abs(y - CLEAN) > 1.5))
        <= cells(fit.outliers)
        <= cells(np.argwhere(spoiled))
    )
    assert f"{len(fit.outliers)} cells were left out" in repr(fit)
    assert (fit.likelihood, fit.observed) == ("robust", 1)
    fit.save(tmp_path / "fit.npz")
    assert_array_equal(ts.load(tmp_path / "fit.npz").outliers, fit.outliers)


@pytest.mark.parametrize("seed", range(2))
def test_a_symmetric_heavy_tail_is_trimmed(seed):
    y = SIGNAL + 0.1 * np.random.default_rng(seed).standard_t(1.5, SHAPE)
    fit = ts.denoise(y)
    assert fit.likelihood == "robust"
    assert fit.error(SIGNAL) < 0.3 * ts.denoise(y, likelihood="gaussian").error(SIGNAL)


def test_slices_in_different_units(clean_error):
    unit, offset = np.logspace(-3, 3, 14)[:, None], np.linspace(-5, 300, 14)[:, None]
    fit = ts.denoise(CLEAN * unit + offset)
    assert np.mean(((fit.to_numpy() - offset) / unit - SIGNAL) ** 2) < 2.5 * clean_error
    assert "a unit per mode_1" in repr(fit)


def test_a_real_table_whose_units_span_five_decades():
    full = load_breast_cancer().data[:200]
    hidden = np.random.default_rng(0).random(full.shape) < 0.3
    fit = ts.denoise(np.where(hidden, np.nan, full), effort="quick")
    assert np.mean(((fit.to_numpy() - full) / full.std(0))[hidden] ** 2) < 0.35


def test_noisy_slices_do_as_well_as_with_their_true_weights():
    loud = (np.arange(16) % 5 == 2)[:, None, None]
    scales, quiet = np.where(loud, 15, 1), np.where(loud, np.nan, SIGNAL)
    fit = ts.denoise(y := SIGNAL + 0.15 * NOISE * scales)
    assert fit.error(quiet) < 1.1 * ts.denoise(y, weights=1 / scales**2).error(quiet)
    assert "a noise level per mode_0" in repr(fit)


def test_counts_get_positive_rates_that_add_up():
    rate, gains = np.exp(3 * (SIGNAL - 2)), []
    for rng in map(np.random.default_rng, range(2)):
        y = rng.poisson(rate * rng.gamma(3, 1 / 3, SHAPE))
        fit = ts.denoise(y)
        assert fit.to_numpy().min() > 0
        assert fit.to_numpy().sum() == pytest.approx(y.sum(), rel=0.04)
        gains.append(ts.denoise(y, likelihood="gaussian").error(rate) - fit.error(rate))
    assert np.mean(gains) > 0


def test_lognormal_values_get_their_mean_and_positive_intervals():
    y = np.exp(2 * SIGNAL + 0.7 * NOISE)
    fit, means = ts.denoise(y), np.exp(2 * SIGNAL + 0.7**2 / 2)
    assert fit.likelihood == "lognormal"
    assert np.mean(fit.to_numpy() / means) == pytest.approx(1, abs=0.05)
    low, high = (end.numpy() for end in fit.interval(0.9))
    assert low.min() > 0
    assert np.median(high / low) == pytest.approx(np.exp(2 * 1.645 * 0.7), rel=0.15)


def test_structural_zeros_are_not_taken_for_precise_slices():
    rng = np.random.default_rng(0)
    served = rng.random((30, 12, 1)) < rng.uniform(0.03, 0.6, 12)[:, None]
    y = served * np.log1p(rng.poisson(rng.lognormal(3, 0.7, (30, 12, 1)), (30, 12, 8)))
    hidden = np.where(rng.random(y.shape) < 0.2, y, np.nan)
    fit = ts.denoise(np.where(np.isnan(hidden), y, np.nan), effort="quick")
    fibres = np.nanmean(np.where(np.isnan(hidden), y, np.nan), 2, keepdims=True)
    assert not len(fit.outliers)
    assert fit.error(hidden) < 1.15 * np.nanmean((fibres - hidden) ** 2)


def test_log_densities_are_in_the_datas_own_unit():
    rng = np.random.default_rng(0)
    roots, spread = rng.uniform(2, 5, 4000), np.full(4000, 0.3)
    y = rng.negative_binomial(2, 2 / (2 + roots**2)) + 0.0
    mean = (roots**2 + 0.36) * y.sum() / (roots**2 + 0.36).sum()
    expected = {
        "gaussian": (y, stats.norm.logpdf(y, roots, spread)),
        "count": (y, stats.nbinom.logpmf(y, 2, 2 / (2 + mean))),
        "lognormal": (y + 1, stats.lognorm.logpdf(y + 1, spread, scale=np.exp(roots))),
    }
    for name, (values, densities) in expected.items():
        actual = LIKELIHOODS[name].log_density(*map(torch.tensor, (values, roots, spread)))
        assert_allclose(actual, densities, rtol=2e-3)


def test_floors_and_rating_scales_are_kept_and_bounds_override_them():
    y = np.outer(np.linspace(-1, 2, 16), np.linspace(0.5, 2, 14)) + 0.2 * NOISE[..., 0]
    assert ts.denoise(y.clip(0)).to_numpy().min() >= 0
    assert "at least 0" in str(ts.denoise(y.clip(0)))
    assert "bounds" not in str(ts.denoise(y.clip(0), bounds=(None, None)))
    ratings = (2 + 2 * y).round().clip(1, 5)
    for fit, ends in ((ts.denoise(ratings), (1, 5)), (ts.denoise(y, bounds=(-0.5, 1)), (-0.5, 1))):
        values = fit.predict(np.argwhere(y))
        assert (values.min(), values.max()) == ends


@pytest.mark.parametrize(
    ("options", "value", "message"),
    [
        ({"likelihood": "count"}, -1, "cell site=b, day=7 holds -1"),
        ({"likelihood": "count"}, 0.5, "whole number.*holds 0.5"),
        ({"likelihood": "bernoulli"}, 2, "0 or 1.*site=b, day=7 holds 2"),
        ({"likelihood": "lognormal"}, 1, "above 0.*site=a, day=6 holds 0"),
        ({"likelihood": "poisson"}, 1, "'count'"),
        ({"bounds": (1, 0)}, 1, "low below high"),
        ({"bounds": (np.nan, 1)}, 1, "low below high"),
        ({"bounds": 5}, 1, "a pair"),
    ],
)
def test_what_contradicts_the_settings_is_named(options, value, message):
    y = xr.DataArray([[0.0, np.nan], [1, value]], {"site": ["a", "b"], "day": [6, 7]})
    with pytest.raises(ValueError, match=message):
        ts.denoise(y, **options)


def test_the_command_writes_outliers_and_coordinates_by_label(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = reference.noisy((9, 8, 7))
    y[2, 3, 4] = 9999
    labels = {"site": [f"={n}s" for n in range(9)], "b": range(8), "c": range(7)}
    xr.DataArray(y, labels, name="v").to_series().to_csv("y.csv")
    flags = ("--outliers", "far.csv", "--coordinates", "at.csv", "--bounds", ",2.5")
    status, output, _ = cli("denoise", "y.csv", "-o", "out.npy", "--likelihood", "robust", *flags)
    assert (status, np.load("out.npy").max()) == (0, 2.5)
    assert "likelihood robust" in output
    far, at = (
        list(csv.reader((tmp_path / n).read_text().splitlines())) for n in ("far.csv", "at.csv")
    )
    assert far[0] == ["site", "b", "c", "observed", "estimate"]
    assert far[1][:4] == ["'=2s", "3", "4", "9999.0"]
    assert_allclose(float(far[1][4]), np.load("out.npy")[2, 3, 4])
    assert (len(at), at[10][:2]) == (25, ["b", "0"])
    assert "default method" in cli("denoise", "y.csv", "-o", "o.npy", "--degree", "1", *flags)[2]
    assert "site==0s" in cli("denoise", "y.csv", "-o", "o.npy", "--likelihood", "count")[2]


def test_counts_that_vary_far_less_than_poisson_get_no_bias():
    rng = np.random.default_rng(0)
    signal = 100 + 60 * np.outer(rng.random(16), rng.random(18))
    fit = ts.denoise(signal.round(), likelihood="count")
    assert abs((fit.to_numpy() - signal).mean()) < 0.1


def test_a_pattern_in_nearly_exact_data_is_not_taken_for_uneven_noise():
    rng = np.random.default_rng(0)
    rows, columns = (rng.normal(size=(n, 14)) for n in (70, 60))
    rows[:, 4:] *= rng.lognormal(0, 1, (70, 1))
    signal = 5 + (rows * 0.45 ** np.arange(14)) @ columns.T
    hidden = rng.random(signal.shape) < 0.1
    fit = ts.denoise(np.where(hidden, np.nan, signal), effort="quick")
    assert "noise level" not in str(fit)
    assert np.mean((fit.to_numpy() - signal)[hidden] ** 2) < 1e-6


@pytest.mark.parametrize("shape", [(150, 6), (60, 4), (200, 10)])
def test_a_clean_narrow_table_has_no_outliers(shape):
    """A low-rank fit can pass through a column's own cells, and then misses all the others."""
    for seed in range(12):
        rng, size = np.random.default_rng(seed), shape[1]
        y, own = rng.normal(size=shape), rng.choice([0.2, 1]) * np.eye(size)
        y = y @ (own + np.outer(*rng.normal(size=(2, size))) / 2) * 10 ** rng.normal(size=size)
        assert not learned(np.where(rng.random(shape) < 0.2, np.nan, y))[1]


def test_heavy_tails_cost_little_more_than_the_best_scores_would():
    ratios = []
    for rng in map(np.random.default_rng, range(3)):
        x, z = np.meshgrid(rng.random(50), rng.random(60), indexing="ij")
        signal, noise = np.exp(x * z) + np.sin(3 * x + z), rng.standard_t(2, x.shape)
        efficient = signal + 0.2 * 5 * noise / (2 + noise**2)  # Fisher scoring about the truth
        best = ts.denoise(efficient, likelihood="gaussian").error(signal)
        ratios.append(ts.denoise(signal + 0.2 * noise).error(signal) / best)
    assert np.mean(ratios) < 1.1
