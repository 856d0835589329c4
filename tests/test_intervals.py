"""Intervals cover what they promise, and are wide where the estimate is unsure."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import torchsmooth as ts
from torchsmooth._core.spread import STEPS, WIDEST
from torchsmooth._denoise.intervals.calibration import _quantiles

RNG = np.random.default_rng(0)
SHAPE = (20, 16, 14)
SIGNAL = RNG.normal(0, 1, (20, 1, 1)) + RNG.normal(0, 0.7, (20, 16, 1)) + np.sin(np.arange(14) / 2)
LOUD = np.arange(20) % 4 == 0
FULL = SIGNAL + RNG.normal(0, 0.1, SHAPE) * np.where(LOUD, 4, 1)[:, None, None]
DAYS = np.broadcast_to(RNG.random((20, 16, 1)) < 0.2, SHAPE)
CELLS = (RNG.random(SHAPE) < 0.2) & ~DAYS
Y = np.where(DAYS | CELLS, np.nan, FULL)


@pytest.fixture(scope="module")
def fit():
    return ts.denoise(Y)


def covered(interval, truth):
    low, high = (end.numpy() for end in interval)
    return (low <= truth) & (truth <= high)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_each_shape_of_gap_is_covered(fit, level):
    inside = covered(fit.interval(level), FULL)
    assert inside[CELLS].mean() == pytest.approx(level, abs=0.05)
    assert inside[DAYS].mean() == pytest.approx(level, abs=0.1)


def test_it_is_wider_in_a_missing_day_and_on_a_noisy_slice(fit):
    low, high = fit.interval()
    width, loud = (high - low).numpy(), LOUD[:, None, None]
    assert width[DAYS].mean() > 3 * width[CELLS].mean()
    assert width[CELLS & loud].mean() > 2.5 * width[CELLS & ~loud].mean()


def test_chosen_cells_and_a_saved_fit_give_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    cells, loaded = np.argwhere(DAYS | CELLS)[::7], ts.load(tmp_path / "fit.npz")
    for of in ("observation", "signal"):
        for every, some in zip(
            fit.interval(0.8, of=of), loaded.interval(0.8, cells, of), strict=True
        ):
            assert_allclose(every.numpy()[tuple(cells.T)], some)


def test_draws_follow_the_intervals_and_are_joint_within_a_lost_day(fit):
    draws = fit.sample(300).numpy()
    low, high = (end.numpy() for end in fit.interval(0.8))
    assert ((low <= draws) & (draws <= high)).mean() == pytest.approx(0.8, abs=0.02)
    low, high = np.quantile(draws.sum(-1), [0.05, 0.95], axis=0)
    inside = (low <= FULL.sum(-1)) & (FULL.sum(-1) <= high)
    assert 0.78 < inside[DAYS[..., 0]].mean() < 0.99
    spreads = draws.sum(-1).var(0) / draws.var(0).sum(-1)  # 1 if cells were independent
    assert np.median(spreads[DAYS[..., 0]]) > 8
    assert np.median(spreads[~DAYS[..., 0]]) < 3


def test_draws_are_seeded_and_survive_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    cells, state = np.argwhere(DAYS)[:30], torch.get_rng_state()
    draws = fit.sample(4, cells, seed=3)
    assert draws.shape == (4, 30)
    assert_allclose(ts.load(tmp_path / "fit.npz").sample(4, cells, seed=3), draws)
    assert not torch.equal(fit.sample(4, cells), draws)
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(ValueError, match="n must be"):
        fit.sample(0)
    with pytest.raises(ValueError, match="fewer draws"):
        fit.sample(10**10)


def test_the_signals_interval_is_narrow_and_nearly_right():
    y, signal, _ = ts.simulate(4, (20, 20, 20))
    fit = ts.denoise(y)
    (low, high), (wide_low, wide_high) = fit.interval(of="signal"), fit.interval()
    assert 0.75 < covered((low, high), signal.numpy()).mean() < 0.99
    assert (high - low).mean() < 0.2 * (wide_high - wide_low).mean()


def test_counts_and_bounds_are_respected():
    rng = np.random.default_rng(1)
    rate = np.exp(rng.normal(1.5, 1, (40, 1)) + rng.normal(0, 0.7, 30))
    fit = ts.denoise(rng.poisson(rate), bounds=(0, 60))
    low, high = fit.interval()
    assert low.min() >= 0
    assert high.max() == 60
    assert covered((low, high), rng.poisson(rate))[rate < 40].mean() == pytest.approx(0.9, abs=0.04)
    assert (high - low)[(rate > 15) & (rate < 30)].mean() > 2 * (high - low)[rate < 2].mean()


def test_binary_data_gets_sets_of_outcomes():
    fit = ts.denoise(ts.simulate(lambda x, y: x * y, (18, 16), noise="bernoulli").y)
    chance = fit.to_tensor()
    assert_array_equal(torch.stack(fit.interval(0.8)), torch.stack([chance >= 0.8, chance > 0.2]))
    low, high = fit.interval(of="signal")
    assert ((low >= 0) & (low < chance) & (chance < high) & (high <= 1)).all()


def test_quantiles_are_the_conformal_ones():
    scores = np.random.default_rng(0).standard_t(3, 199)
    table = _quantiles(torch.tensor(scores))[round((1 + WIDEST) / (2 * WIDEST) * (STEPS - 1))]
    assert table == np.sort(scores)[int(np.ceil(200 * 0.841345)) - 1]


@pytest.mark.parametrize("kind", ["csv", "parquet", "npz", "nc"])
def test_the_ends_are_written(fit, kind, tmp_path):
    fit.write(path := tmp_path / f"out.{kind}", interval=0.8)
    opened = {"csv": pd.read_csv, "parquet": pd.read_parquet, "npz": np.load, "nc": xr.load_dataset}
    content = opened[kind](path)
    for name, end in zip(("low", "high"), fit.interval(0.8), strict=True):
        assert_allclose(np.ravel(content[name]), end.flatten())


def test_the_command_adds_the_columns(cli, tmp_path):
    np.save(source := tmp_path / "y.npy", FULL[:8, :6, 0])
    assert cli("denoise", source, "-o", tmp_path / "out.csv", "--interval", 0.9)[0] == 0
    table = pd.read_csv(tmp_path / "out.csv")
    assert ((table.low < table.estimate) & (table.estimate < table.high)).all()
    assert (
        "one number per cell"
        in cli("denoise", source, "-o", tmp_path / "o.npy", "--interval", 0.9)[2]
    )
    assert "like 0.9" in cli("denoise", source, "-o", tmp_path / "o.csv", "--interval", 90)[2]


def test_a_fibre_is_drawn_with_its_band(fit):
    ax = ts.plot.fibre(Y, fit, (3, None, 5), ax=Figure().subplots())
    assert_allclose([line.get_ydata() for line in ax.lines], [fit.to_numpy()[3, :, 5], Y[3, :, 5]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(fit.interval()[1][3, :, 5].max())


def test_bad_requests(fit):
    with pytest.raises(ValueError, match=r"ts\.denoise"):
        ts.borda(FULL, 1, 1).interval()
    with pytest.raises(ValueError, match="of must be one of"):
        fit.interval(of="mean")
    with pytest.raises(ValueError, match="above 0"):
        fit.interval(0)
