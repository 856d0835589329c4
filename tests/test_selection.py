import itertools
import math

import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose

import torchsmooth as ts
from torchsmooth._sources.grid import fold_labels


def folds_of(shape, count=5):
    return fold_labels(shape, torch.device("cpu"), count, 0).numpy()


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("copied_cells", [0, 10**9])
def test_matches_a_plain_loop_over_folds(missing, copied_cells, device, monkeypatch):
    monkeypatch.setattr("torchsmooth._sources.dense._COPIED_CELLS", copied_cells)
    y = 500 + reference.noisy((12, 14, 10), missing=missing)
    table = ts.cross_validate(y, (2, [9, 5], 1), folds=3, device=device)
    folds = folds_of(y.shape, 3)
    assert {row.blocks for row in table.rows} == {(2, (9, 5), 1)}
    for row in (row for row in table.rows if row.degree < 3):
        sizes, errors = [[6, 6], [9, 5], [10]], []
        for fold in range(3):
            fit = reference.borda(np.where(folds == fold, np.nan, y), sizes, row.degree)
            errors.append((fit - y)[folds == fold] ** 2)
        assert_allclose(row.error, np.nanmean(np.concatenate(errors)))
        assert_allclose(row.standard_error, np.std([*map(np.nanmean, errors)], ddof=1) / 3**0.5)


def test_finds_a_block_count_per_mode_without_trying_all():
    x, _, z = np.indices((32, 20, 20))
    y = x // 4 + 3 * (z // 10) + np.random.default_rng(0).standard_normal(x.shape)
    table = ts.cross_validate(y, degree=0, ordered=(0, 1, 2))
    assert table.best[:2] == ((8, 1, 2), 0)
    assert len(table.rows) < 40
    assert [row.error for row in table.rows] == sorted(row.error for row in table.rows)


def test_borda_and_lse_choose_what_is_not_given():
    y, signal, _ = ts.simulate(1, (20, 22, 24))
    fit = ts.borda(y)
    assert (fit.blocks, fit.degree) == ts.cross_validate(y).best[:2]
    assert (ts.borda(y, 3).blocks, ts.borda(y, degree=0).degree) == ((3, 3, 3), 0)
    y, signal, _ = ts.simulate(lambda x, y: (6.28 * (x - y)).cos(), (60, 50), sigma=0.3)
    assert (ts.lse(y).to_tensor() - signal).square().mean() < 0.015


def test_copies_of_a_cell_share_a_fold():
    folds = folds_of((9, 9, 9))
    assert (folds == folds.transpose(1, 0, 2)).all()
    assert (folds == folds.transpose(1, 2, 0)).all()
    folds = folds_of((9, 4, 9))
    assert (folds == folds.T).all()
    noise = np.random.default_rng(0).standard_normal((12, 12, 12))
    y = sum(noise.transpose(axes) for axes in itertools.permutations(range(3))) / 6**0.5
    y[0, 1, 2] += 0.01  # leaking folds would reward a fit that copies this noise
    assert ts.denoise(y).error(0 * y) < 0.08


def test_a_solve_too_large_for_the_folds_is_refused():
    with pytest.raises(ValueError, match="fewer blocks or a lower degree"):
        ts.cross_validate(reference.noisy((150, 150, 100)), blocks=10, degree=20)


def test_many_blocks_in_a_long_mode():
    walk = np.random.default_rng(0).standard_normal((60_000, 2)).cumsum(0)
    assert ts.borda(walk, (12_000, 2), ordered=0).noise == pytest.approx(1, rel=0.03)
    with pytest.raises(ValueError, match="use fewer blocks, or borda"):
        ts.lse(np.tile(walk, (5, 1)), (100_000, 1), 2, ordered=0)


def test_the_table_shows_itself():
    table = ts.cross_validate(reference.noisy((20, 20)))
    assert repr(table).split()[:4] == ["blocks", "degree", "error", "standard_error"]
    assert table._repr_html_().count("<tr>") == len(table.to_frame()) + 1


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.eye(4), {"folds": 1}, "folds must be at least 2"),
        (np.eye(4), {"candidates": [1, 2]}, r"\(blocks, degree\) pairs"),
        (np.eye(4), {"candidates": [(1, 2)], "degree": 1}, "one or the other"),
        (np.eye(4), {"method": "cp"}, "method must be one of"),
        (np.eye(1), {}, "too few observed cells"),
    ],
)
def test_bad_settings(y, options, message):
    with pytest.raises(ValueError, match=message):
        ts.cross_validate(y, **options)


def test_theory_gives_the_papers_cases():
    assert [ts.theory.critical_smoothness(order) for order in (2, 3, 4)] == [1, 3, 6]
    assert ts.theory.rate(100, 3, 1) == pytest.approx(100 ** (-6 / 5))
    assert ts.theory.rate(100, 3, 3) == pytest.approx(math.log(100) / 100**2)
    assert ts.theory.least_squares(10**4, 2, 5)[:2] == (0, 100)
    assert ts.theory.least_squares(1000, 3, math.inf)[:2] == (2, 10)
    assert ts.theory.least_squares(128, 3, 2)[:2] == (1, 8)
    assert ts.theory.isotonic(100, 4, 2) == ts.theory.least_squares(100, 4, 2)
    for order in (2, 3, 4):  # the paper's remark on infinitely smooth tensors
        assert ts.theory.borda(99, order, math.inf) == ts.theory.least_squares(99, order, math.inf)
    weak = ts.theory.borda(100, 3, 2, monotonicity=0.5)
    assert (weak.degree, weak.rate) == (0, pytest.approx(math.log(100) ** 0.5 / 100))
    with pytest.raises(ValueError, match="at most 1"):
        ts.theory.borda(100, 3, 2, monotonicity=2)
    with pytest.raises(ValueError, match="smoothness"):
        ts.theory.rate(100, 3, 0)
