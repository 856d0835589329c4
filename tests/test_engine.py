"""What must hold of denoise at every size: no jump in error, linear memory, no silent failure."""

import functools
import math

import numpy as np
import pytest
import reference
import torch
from stand_in import tree_leaves
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmooth as ts
from torchsmooth._core.terms import table_term, total
from torchsmooth._core.ties import Ties
from torchsmooth._denoise.holdout.folds import draw_folds
from torchsmooth._denoise.holdout.gaps import Gaps
from torchsmooth._experiments.random_field import random_field
from torchsmooth._families.family import Task
from torchsmooth._families.process import gaussian_process as process
from torchsmooth._families.process.subspaces import shrunk_to
from torchsmooth._sources.boundary import as_source

SHAPE = (24, 22, 20)
Y, SIGNAL = random_field(SHAPE, coordinates=2)
CELLS, OBSERVED = math.prod(SHAPE), int(Y.isfinite().sum())


def _inputs():
    """Name: y, its signal, and the options."""
    rng = np.random.default_rng(0)
    smooth, smooth_signal, _ = ts.simulate(4, (14, 12, 10), sigma=0.1, missing=0.2)
    codes = rng.integers(4, size=(300, 2))
    table = np.c_[codes, rng.normal(size=(4, 4, 2))[tuple(codes.T)]]
    lost = (rng.random(table.shape) < 0.2) & [False, False, True, True]
    loud = SIGNAL.numpy() + rng.normal(0, 0.3, SHAPE) * rng.lognormal(0, 0.5, (SHAPE[0], 1, 1))
    rates = np.exp(2 + SIGNAL.numpy())
    return {
        "field": (Y.double(), SIGNAL, {"effort": "quick"}),
        "small field": (Y[:12, :10, :8], SIGNAL[:12, :10, :8], {}),
        "smooth": (smooth, smooth_signal, {}),
        "table": (np.where(lost, np.nan, rng.normal(table, 0.2)), table, {}),
        "uneven": (loud, SIGNAL, {}),
        "counts": (rng.poisson(rates), rates, {"effort": "quick"}),
    }


INPUTS = _inputs()


@functools.cache
def usual_fit(name):
    y, _, options = INPUTS[name]
    return ts.denoise(y, **options)


# Each limit is moved to the other side of an input, which is what one more row does at the limit.
THRESHOLDS = {
    "_sources.grid.tile_cells": ("field", lambda _: 4 * (CELLS - 1)),
    "_families.process.gaussian_process._EXACT_CELLS": ("field", CELLS - 1),
    "_families.process.gaussian_process._BATCHED_CELLS": ("small field", 1),
    "_families.process.prior._MOST_INDUCING": ("field", SHAPE[0] - 1),
    "_families.process.posterior.shrunk_to": ("field", lambda ranks, _: shrunk_to(ranks, 150)),
    "_families.process.subspaces._CORE_CELLS": ("field", CELLS // 2),
    "_families.blocks._LONGEST_SOFT_MODE": ("smooth", 13),
    "_denoise.view._MANY_CELLS": ("field", OBSERVED - 1),
    "_denoise.noise.learning._SAMPLED_CELLS": ("uneven", CELLS * 9 // 10),
    "_denoise.validation._PART_CELLS": ("field", OBSERVED // 2 - 1),
    "_denoise.validation.LARGE": ("small field", 1),
    "_denoise.holdout.folds._MOST_SCORED": ("field", OBSERVED // 8),
}


def answers(fit):
    return np.r_[fit.to_numpy().ravel(), [candidate.error for candidate in fit.candidates]]


@pytest.mark.parametrize("name", THRESHOLDS)
def test_the_error_does_not_jump_at_a_threshold_of_size(name, monkeypatch):
    case, limit = THRESHOLDS[name]
    y, signal, options = INPUTS[case]
    before = usual_fit(case)
    monkeypatch.setattr(f"torchsmooth.{name}", limit)
    after = ts.denoise(y, **options)
    assert not np.array_equal(answers(after), answers(before)), "both fits took the same path"
    assert after.error(signal) == pytest.approx(before.error(signal), rel=0.05)


def test_padding_the_modes_to_one_length_changes_only_the_last_digits(monkeypatch):
    y, signal = random_field((40, 12, 10), coordinates=2)
    together = ts.denoise(y, effort="quick")
    monkeypatch.setattr("torchsmooth._families.process.prior._PADDED_LENGTH", 39)
    monkeypatch.setattr("torchsmooth._families.process.prior._PADDED_WORK", 0)
    apart = ts.denoise(y, effort="quick")
    assert not np.array_equal(apart, together)
    assert apart.error(signal) == pytest.approx(together.error(signal), rel=0.05)


def test_a_part_of_the_cells_chooses_the_same_likelihood(monkeypatch):
    y, _, options = INPUTS["counts"]
    assert usual_fit("counts").likelihood == "count"
    monkeypatch.setattr("torchsmooth._denoise.preparation._COMPARED_CELLS", CELLS)
    assert ts.denoise(y, **options).likelihood == "count"


def test_a_long_mode_is_ordered_as_well_through_landmarks():
    for rows in (128, 129):
        y, _, order = ts.simulate(
            lambda x, y: (3 * x * y).cos() * (y - 0.5), (rows, 40), sigma=0.01
        )
        found = ts.denoise(y, effort="quick").order[0]
        assert abs(np.corrcoef(found.argsort(), order[0].argsort())[0, 1]) > 0.98


def test_the_widest_table_with_nearest_rows_is_filled_like_the_next():
    y, signal = random_field((140, 129), coordinates=2)
    narrow, wide = (ts.denoise(y[:, :columns], effort="quick") for columns in (128, 129))
    has_rows = ["nearest rows" in str(fit) for fit in (narrow, wide)]
    assert has_rows == [True, False]
    assert wide.error(signal) == pytest.approx(narrow.error(signal[:, :128]), rel=0.1)


@pytest.mark.parametrize("rows", [160, 320, 400])
def test_one_more_row_hardly_changes_the_error(rows):
    y, signal = random_field((rows + 1, 10, 8), coordinates=2)
    fits = (ts.denoise(y[:n], effort="quick").to_tensor()[:rows] for n in (rows, rows + 1))
    before, after = (float((fit - signal[:rows]).square().mean()) for fit in fits)
    assert after == pytest.approx(before, rel=0.05)


class Watch(TorchDispatchMode):
    """The largest tensor made, and the operations that CUDA or MPS would refuse."""

    largest = 0

    def __init__(self):
        super().__init__()
        self.refused = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result, name = operation(*args, **(kwargs or {})), operation.overloadpacket.__name__
        tensors = [x for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        self.largest = max([self.largest, *(x.untyped_storage().nbytes() for x in tensors)])
        if (
            name in ("special_ndtri", "histc", "put", "put_", "kthvalue")
            or (name in ("bincount", "cumsum", "cumsum_") and tensors[0].is_floating_point())
            or (name in ("median", "nanmedian") and len(tensors) > 1)
        ):
            self.refused.add(name)
        return result


@pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
@pytest.mark.parametrize("ordered", [(), 0])
def test_no_tensor_is_quadratic_in_a_long_mode(ordered):
    y, _ = random_field((6000, 3))
    y[::50] = math.nan
    with Watch() as watch:
        ts.denoise(y, ordered=ordered, effort="quick")
    assert y.nbytes < watch.largest < 6000**2 / 2


def test_it_runs_under_deterministic_algorithms():
    y = np.exp(reference.noisy((10, 9, 8), missing=0.1)).round()
    y[2, 3], was_on = np.nan, torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        with Watch() as watch:
            fit = ts.denoise(y, ordered=2, effort="quick")
            results = [*fit.interval(), fit.sample(2)]
    finally:
        torch.use_deterministic_algorithms(was_on)
    assert all(result.isfinite().all() for result in results)
    assert not watch.refused


def test_a_solve_that_misses_its_tolerance_is_reported(monkeypatch):
    assert ts.denoise(Y[:14, :12], effort="quick").converged
    monkeypatch.setattr("torchsmooth._families.process.gaussian_process.FULL_SOLVE", (1, 1e-30))
    with pytest.warns(ts.ConvergenceWarning, match="by kernels.*did not converge"):
        fit = ts.denoise(Y[:14, :12], effort="quick")
    assert not fit.converged
    assert "converged  no" in str(fit)


@pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning", "ignore:invalid value")
def test_a_process_that_diverges_is_stopped(monkeypatch):
    monkeypatch.setattr(process, "_RESIDENT", ([wild := process._Schedule(20, 5, 30.0)], wild))
    fit = ts.denoise(Y[:14, :12], effort="quick")
    assert fit.error(SIGNAL[:14, :12]) < 0.05


def test_a_gradient_that_is_not_finite_is_reported(monkeypatch):
    from torchsmooth._families.process.evidence import Covariance

    gradients, calls = Covariance.gradients, []

    def spoiled(*arguments):
        calls.append(None)
        return [x * (math.nan if len(calls) % 3 == 0 else 1) for x in gradients(*arguments)]

    monkeypatch.setattr(Covariance, "gradients", spoiled)
    with pytest.warns(ts.ConvergenceWarning):
        fit = ts.denoise(Y[:14, :12], effort="quick")
    assert not fit.converged
    assert fit.to_tensor().isfinite().all()


def test_a_cp_fit_that_runs_out_of_sweeps_is_reported(monkeypatch):
    rng = np.random.default_rng(0)
    signal = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 12, 3)))
    y = np.where(rng.random(signal.shape) < 0.4, np.nan, rng.normal(signal, 0.3))
    monkeypatch.setattr(
        "torchsmooth._families.low_rank.stages.truncated",
        lambda d, cp: (table_term(0 * cp.to_tensor(), None, d.shape), 0),
    )
    assert ts.denoise(y).converged
    monkeypatch.setattr("torchsmooth._families.low_rank.stages._FINAL_SWEEPS", 1)
    monkeypatch.setattr("torchsmooth._families.low_rank.stages._FINAL_ROUNDS", 1)
    with pytest.warns(ts.ConvergenceWarning, match="CP, rank 3.*did not converge"):
        assert not ts.denoise(y).converged


def test_folds_in_one_batch_are_fitted_as_they_are_alone():
    data, task = (
        as_source(Y[:12, :10, :8].double()).resident("test").standardised(),
        Task(Ties(), {}, 0),
    )
    splits = [fold.split(data) for fold in draw_folds(data, Gaps(), 0)][:3]
    recipe, _ = process.start(splits[0], task)
    together = recipe.fit_folds([split.train for split in splits], ())
    for split, models in zip(splits, together, strict=True):
        alone = recipe.fit(split.train, (), {})
        assert_close(
            total(models[process.NAME].terms), total(alone[process.NAME].terms), atol=1e-5, rtol=0
        )
