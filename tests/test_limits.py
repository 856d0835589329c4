"""Values below or above a limit, from arguments and from files."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torchsmooth as ts
from torchsmooth._cli import main


@pytest.fixture(scope="module")
def censored():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(120, 1)) + 0.5 * rng.normal(size=(120, 5))
    y = np.where(full < -0.5, np.nan, full)
    return full, y, ts.denoise(y, below=-0.5, effort="quick")


def test_cells_below_a_limit_are_nearer_the_truth_than_the_limit_is(censored):
    full, y, fit = censored
    lost = np.isnan(y)
    ours, limit = (np.mean((x - full)[lost] ** 2) for x in (fit.to_numpy(), -0.5))
    assert ours < 0.5 * limit


def test_intervals_hold_their_level_below_a_limit(censored):
    full, y, fit = censored
    low, high = (end.numpy() for end in fit.interval(0.9))
    assert 0.8 < ((low <= full) & (full <= high))[np.isnan(y)].mean() < 0.97


def test_every_answer_respects_the_limit(censored):
    _, y, fit = censored
    for answer in (fit.to_tensor(), *fit.interval(0.99), *fit.sample(5)):
        assert answer[np.isnan(y)].max() <= -0.5


def test_a_saved_fit_keeps_its_limits_and_draws(censored, tmp_path):
    fit = censored[2]
    fit.save(tmp_path / "fit.npz")
    loaded = ts.load(tmp_path / "fit.npz")
    assert_allclose(loaded.to_tensor(), fit.to_tensor())
    assert_allclose(torch.stack(loaded.interval()), torch.stack(fit.interval()))
    assert_allclose(loaded.sample(3), fit.sample(3))


def test_bad_limits_are_refused(censored):
    y = censored[1]
    with pytest.raises(ValueError, match="does not broadcast"):
        ts.denoise(y, below=np.zeros(4))
    with pytest.raises(ValueError, match="cannot be below 0 and above 1"):
        ts.denoise(y, below=0, above=1)


@pytest.mark.parametrize(
    "text",
    [
        "site,a,b\np,<0.5,2.5\nq,1.5,>100\nr,,3.5\n",
        "site;a;b\np;< 0,5;2,5\nq;1,5;> 100\nr;;3,5\n",
        "site,kind,value\nq,b,>100\np,a,<0.5\np,b,2.5\nq,a,1.5\nr,b,3.5\n",
    ],
)
def test_files_may_hold_limits(text, tmp_path):
    (tmp_path / "lab.csv").write_text(text)
    table = ts.read(tmp_path / "lab.csv")
    cells = np.ix_(*(np.argsort(labels) for labels in table._labels.values))
    nan = np.nan
    assert_array_equal(np.asarray(table)[cells], [[nan, 2.5], [1.5, nan], [nan, 3.5]])
    assert_array_equal(table._limits[0][cells], [[0.5, nan], [nan, nan], [nan, nan]])
    assert_array_equal(table._limits[1][cells], [[nan, nan], [nan, 100], [nan, nan]])


def test_limits_move_with_their_times(tmp_path):
    text = "day,a,b\n2024-01-04,<0.5,2.5\n2024-01-01,1.5,2\n2024-01-02,1,3.5\n"
    (tmp_path / "lab.csv").write_text(text)
    table = ts.read(tmp_path / "lab.csv", regular=True)
    assert_array_equal(table._limits[0][:, 0], [np.nan, np.nan, np.nan, 0.5])


def test_the_command_fills_limits_and_writes_imputations(censored, tmp_path):
    full = np.exp(censored[0][:40])
    limits = np.where(np.arange(40)[:, None] < 20, 0.5, 0.7) * np.ones(5)
    fields = np.where(full < limits, np.char.mod("<%g", limits), np.char.mod("%.4f", full))
    (tmp_path / "lab.csv").write_text("\n".join(["a,b,c,d,e", *map(",".join, fields)]) + "\n")
    flags = ["--fill", "--imputations", "2", "--effort", "quick"]
    main(["denoise", str(tmp_path / "lab.csv"), "-o", str(tmp_path / "out.csv"), *flags])
    names = ("out.csv", "out-1.csv", "out-2.csv")
    copies = [np.loadtxt(tmp_path / name, delimiter=",", skiprows=1) for name in names]
    for copy in copies:
        assert_array_equal(copy <= limits, full < limits)
        assert_allclose(copy[full >= limits], full[full >= limits], atol=1e-4)
        assert copy.min() >= 0
    assert not np.array_equal(copies[1], copies[2])
