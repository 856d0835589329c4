"""denoise when cells are not missing at random."""

import re

import gaps
import numpy as np
import pandas as pd
import pytest
import reference
import torch
import xarray as xr
from numpy.testing import assert_allclose

import torchsmooth as ts
from torchsmooth._core.terms import CP, total
from torchsmooth._denoise.holdout.folds import draw_folds
from torchsmooth._denoise.holdout.gaps import find_gaps
from torchsmooth._families import means
from torchsmooth._families import registry as families
from torchsmooth._families.family import Family, Model, Recipe
from torchsmooth._families.time.walk import Smoother, Walk
from torchsmooth._sources.boundary import as_source

pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
SHAPES = [(150, 4), (5, 130), (30, 40), (14, 12, 13), (60, 3, 8), (7, 6, 8, 6)]


def mse(estimate, truth, where=...):
    return np.mean((np.asarray(estimate) - truth)[where] ** 2)


def listed(y):
    return ts.Entries(np.argwhere(y == y), y[y == y], y.shape)


def plain_means(y):
    data = as_source(y).resident("test")
    return total(data.in_own_unit(means.index_means(data).terms)).numpy()


def random_case(seed):
    """Pure noise, unrelated means or a smooth tensor, and its hidden cells."""
    rng = np.random.default_rng(seed)
    shape = SHAPES[rng.integers(len(SHAPES))]
    effects = sum(np.ix_(*(rng.normal(0, rng.choice([0.1, 3]), size) for size in shape)))
    noise = rng.standard_normal(shape)
    full = [noise, noise + effects, reference.noisy(shape, seed)][seed % 3]
    return full, gaps.PATTERNS[seed % len(gaps.PATTERNS)](shape, rng)


@pytest.mark.parametrize("seed", [*range(24), 38, 75])  # the last two tempt models to run away
def test_no_blend_loses_to_the_means(seed):
    full, hidden = random_case(seed)
    y = np.where(hidden, np.nan, full)
    assert mse(ts.denoise(y), full, hidden) < 1.1 * mse(plain_means(y), full, hidden)


@pytest.mark.parametrize("per_row", [1, 2])
def test_rows_with_few_values_get_the_column_means(per_row):
    rng = np.random.default_rng(per_row)
    full = rng.normal([3, -8, 40, 12], 1, (90, 4))
    hidden = rng.random(full.shape).argsort(1) >= per_row
    y = np.where(hidden, np.nan, full)
    assert mse(ts.denoise(y), full, hidden) < 1.05 * mse(np.nanmean(y, 0), full, hidden)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("left", [0, 2])
def test_an_empty_or_thin_slice_follows_the_others(left, sparse, monkeypatch):
    monkeypatch.setattr("torchsmooth._sources.sparse.is_compact", lambda *_: False)
    full = reference.noisy((20, 12, 10)) + 5 * np.sin(np.arange(10))
    hidden = np.zeros(full.shape, bool)
    hidden[:4] = np.random.default_rng(0).random((4, 120)).argsort().reshape(4, 12, 10) >= left
    y = np.where(hidden, np.nan, full)
    fit = ts.denoise(listed(y) if sparse else y)
    assert mse(fit, full, hidden) < 1.1 * mse(np.nanmean(y, 0), full, hidden)
    assert ("nearly empty slices of mode_0" if left else "whole slices of mode_0") in repr(fit)


@pytest.mark.filterwarnings("ignore:.*regular=True")
@pytest.mark.parametrize("spell", ["numbers", "text", "times", "clock", "sparse"])
def test_ordered_gaps_are_interpolated_by_the_labels_spacing(spell, monkeypatch):
    rng = np.random.default_rng(0)
    minutes = np.cumsum(np.tile([1, 1, 8], 8))
    signal = rng.normal(size=(12, 1)) * minutes + rng.normal(size=(12, 1))
    y, gone = signal + rng.normal(0, 0.01, signal.shape), [4, 10, 16]
    y[:, gone] = np.nan
    labels = {
        "text": [str(minute) for minute in minutes],
        "times": pd.Timestamp("2024-03-01") + pd.to_timedelta(minutes, "min"),
        "clock": [f"{minute // 60}:{minute % 60:02}" for minute in minutes],
    }.get(spell, minutes)
    data = ts.read(xr.DataArray(y, {"sensor": range(12), "time": labels}))
    if spell == "sparse":
        monkeypatch.setattr("torchsmooth._sources.sparse.is_compact", lambda *_: False)
        data = ts.Labelled(listed(y), data._labels)
    midpoints = (signal[:, np.subtract(gone, 1)] + signal[:, np.add(gone, 1)]) / 2
    actual = ts.denoise(data, ordered="time").to_numpy()[:, gone]
    assert mse(actual, signal[:, gone]) < 0.01 * mse(midpoints, signal[:, gone])


def test_unrelated_series_are_bridged_from_their_own_past_and_future():
    rng = np.random.default_rng(0)
    full = rng.standard_normal((6, 1500)).cumsum(1)
    hidden = gaps.runs(full.shape, rng)
    y = np.where(hidden, np.nan, full)
    lines = pd.DataFrame(y.T).interpolate(limit_direction="both").to_numpy().T
    assert mse(ts.denoise(y, ordered=1), full, hidden) < 1.1 * mse(lines, full, hidden)


@pytest.mark.parametrize("size", [1, 2, 7, 12])
def test_the_walk_is_the_gaussian_process_mean(size):
    rng = np.random.default_rng(0)
    values, weights, at = (
        rng.normal(size=(3, size)),
        rng.random((3, size)),
        rng.random(size).cumsum(),
    )
    weights[weights < 0.3] = 0
    kernel = np.exp(-abs(at - at[:, None]) / 4) / (2 * (1 - np.exp(-2 / 4)))
    expected = [
        kernel @ np.linalg.solve(w[:, None] * kernel + np.eye(size), w * row)
        for row, w in zip(values, weights, strict=True)
    ]
    walk = Walk(*torch.tensor([[4.0], [2.0]], dtype=torch.float64))
    actual = (
        Smoother(walk, torch.tensor(weights.T), torch.tensor(at)).mean(torch.tensor(values.T)).T
    )
    assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.parametrize("sparse", [False, True])
def test_missing_days_get_an_honest_error_and_observed_days_keep_theirs(
    sparse, monkeypatch, tmp_path
):
    monkeypatch.setattr("torchsmooth._sources.sparse.is_compact", lambda *_: False)
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(24, 1, 1)) + rng.normal(0, 0.5, (24, 25, 1)) + np.cos(np.arange(8))
    full, hidden = signal + rng.normal(0, 0.1, signal.shape), gaps.fibres(signal.shape, rng)
    y = np.where(hidden, np.nan, full)
    fit = ts.denoise(listed(y) if sparse else y)
    assert fit.expected_error == pytest.approx(mse(fit, full, hidden), rel=0.3)
    assert mse(fit, signal, ~hidden) < 0.003
    assert f"RMSE {fit.expected_error**0.5:.4g} expected on a missing cell; plain means" in repr(
        fit
    )
    fit.save(tmp_path / "fit.npz")
    loaded = ts.load(tmp_path / "fit.npz")
    assert (repr(loaded), loaded.expected_error) == (repr(fit), fit.expected_error)
    assert_allclose(loaded.predict(np.argwhere(full)), fit.to_numpy().ravel())


def test_a_fit_says_when_it_found_nothing():
    noise = np.random.default_rng(0).standard_normal((25, 30))
    assert "the overall mean does as well" in repr(ts.denoise(noise))
    assert "beyond the mean of each index" in repr(ts.denoise(noise + np.arange(30)))
    assert "caution" not in repr(ts.denoise(noise + np.outer(np.arange(25), np.arange(30))))
    assert ts.borda(noise, 1, 1).expected_error is None


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("pattern", "lengths"),
    [
        (gaps.cells, []),
        (gaps.most_cells, []),
        (gaps.fibres, [(1, 1, 20)]),
        (gaps.slices, [(1, 48, 20)]),
        (gaps.runs, [(1, 6, 1)]),
        (gaps.mixture, [(1, 48, 20), (1, 1, 20)]),
    ],
)
def test_cells_are_held_out_in_the_shape_of_the_gaps(pattern, lengths, sparse):
    shape = (30, 48, 20)
    y = np.where(pattern(shape, np.random.default_rng(0)), np.nan, reference.noisy(shape))
    data = as_source(listed(y)) if sparse else as_source(y).resident("test")
    found = find_gaps(data)
    assert len(found.shapes) == len(lengths)
    fold = next(draw_folds(data, found, 0))
    assert fold.split(data).train.count + len(fold.cells.kinds) == data.count
    trained = np.zeros(shape, bool)
    trained[fold.split(data).train.sample(10**6, 0).cells.unbind(1)] = True
    for kind, (gap, expected) in enumerate(zip(found.shapes, lengths, strict=True), 1):
        assert_allclose(gap.lengths, expected, rtol=0.35)
        corners = fold.cells.cells[fold.cells.kinds == kind].numpy() // gap.lengths * gap.lengths
        boxes = [tuple(map(slice, c, c + gap.lengths)) for c in np.unique(corners, axis=0)]
        assert boxes
        assert not any(trained[box].any() for box in boxes)


def test_mirror_images_are_held_out_together():
    y = reference.noisy((30, 30))
    y = y + y.T
    y[:4] = y[:, :4] = np.nan
    data = as_source(y).resident("test")
    for fold in draw_folds(data, find_gaps(data), 0):
        assert fold.cells.kinds.any()
        assert torch.equal(
            fold.split(data).train.cell_weights, fold.split(data).train.cell_weights.T
        )


def test_the_means_are_the_best_linear_predictions():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 1, (200, 1)) + rng.normal(0, 2, 40) + rng.standard_normal((200, 40))
    y[rng.random(y.shape) < 0.9] = np.nan
    rows, columns = np.nonzero(y == y)
    design = np.hstack([np.ones((len(rows), 1)), np.eye(200)[rows], np.eye(40)[columns]])
    ridge = np.diag([0] + [1] * 200 + [1 / 4] * 40)
    effects = np.linalg.solve(design.T @ design + ridge, design.T @ y[rows, columns])
    assert mse(plain_means(y), effects[0] + effects[1:201, None] + effects[201:]) < 0.01


def test_a_new_family_needs_only_the_interface(monkeypatch):
    rng = np.random.default_rng(0)
    known = [torch.tensor(rng.normal(size=(size, 1))) for size in (12, 14)]

    class Multiple(Recipe):
        """The best multiple of a pattern that is known beforehand."""

        def fit(self, data, wanted, start):
            (batch,) = data.batches()
            pattern = batch.fitted([CP(tuple(known))])
            weight = (pattern * batch.weighted()).sum() / batch.weigh(pattern**2).sum()
            return {"toy": Model("toy", [CP(tuple(known)).scaled(float(weight))], 1)}

    toy = Family(
        "toy", "toys", lambda split, task: (Multiple(), Multiple().fit(split.train, (), {}))
    )
    families.FAMILIES.append(toy)
    try:
        fit = ts.denoise((known[0] * known[1].T).numpy() + rng.normal(0, 0.5, (12, 14)))
    finally:
        families.FAMILIES.remove(toy)
    assert fit.candidates[0].name == "toy"
    assert fit.candidates[0].weight > 0.5
    assert re.search(r"% toy\b", repr(fit))


def test_one_lively_missing_cell_costs_the_others_nothing():
    rng = np.random.default_rng(0)
    signal = np.outer(rng.normal(size=16), rng.normal(size=14))
    y = rng.normal(signal, 0.05)
    y.flat[np.argsort(signal, None)[-2]] = np.nan
    assert mse(ts.denoise(y), signal) < 0.05**2
