"""Lists of entries: the process on listed cells, the folds that suit them, and their forms."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from carried import FAMILY_NEEDS
from extras import optional

import torchsmooth as ts
from torchsmooth._core.hashing import normal_source
from torchsmooth._core.ties import Ties
from torchsmooth._denoise.holdout.folds import first_fold
from torchsmooth._denoise.holdout.gaps import find_gaps
from torchsmooth._denoise.holdout.held_out import HeldOut
from torchsmooth._denoise.problem import GivenCells, Problem
from torchsmooth._denoise.stacking import residual_products, shrunk_stack
from torchsmooth._families.family import EFFORTS, Split, Task
from torchsmooth._families.process.listed import list_process, windows
from torchsmooth._families.process.listed.curve import Axis, codes_of
from torchsmooth._families.process.listed.curve_choice import best_curves
from torchsmooth._families.process.listed.prior import ListPrior
from torchsmooth._sources.boundary import as_source

pd = optional("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")

SHAPE = (7, 3, 30)
RNG = np.random.default_rng(0)
TIMES = 1e9 + RNG.uniform(0.2, 2, 30).cumsum()
KNOWN = RNG.normal(size=(7, 2))
EVERY = np.indices(SHAPE).reshape(3, -1).T
CELLS = RNG.permutation(EVERY)[:90]
VALUES = RNG.normal(size=90)
NOISES = RNG.uniform(0.1, 1, 90)
LIKE = torch.empty(0, dtype=torch.float64)
TASK = Task(Ties(), {2: torch.tensor(TIMES)}, 0, covariates={0: torch.tensor(KNOWN)})
PRIOR = ListPrior(SHAPE, TASK, LIKE)
PARAMETERS = PRIOR.start(normal_source(LIKE, 0))
AMPLITUDES = [torch.tensor(RNG.uniform(0.5, 2, size)) for size in SHAPE]
COUNTS = [torch.tensor(np.bincount(CELLS[:, a], minlength=n)) for a, n in enumerate(SHAPE)]


def plain_covariance(first, second):
    found = {name: x.numpy() for name, x in PARAMETERS.items()}
    points = found["points"] * np.exp(found["relevances"])
    spreads = np.exp(2 * (found["log spreads"] + found["relevances"])).sum(1)
    known = KNOWN * np.exp(found["known"])
    matrix = np.empty((len(first), len(second)))
    for (row, a), (column, b) in itertools.product(enumerate(first), enumerate(second)):
        lag = abs(TIMES[a[2]] - TIMES[b[2]])
        apart = np.sum((points[a[0]] - points[b[0]]) ** 2) + spreads[a[0]] + spreads[b[0]]
        unlike = np.sum((known[a[0]] - known[b[0]]) ** 2)
        distances = [*(a != b), lag, lag**2, unlike, apart * (a[0] != b[0])]
        matrix[row, column] = np.exp(found["variances"]) @ 0.5 ** (
            np.exp(found["rates"]) @ distances
        )
    return matrix


def plain_kriging(chosen, wanted):
    matrix = plain_covariance(CELLS[chosen], CELLS[chosen]) + np.diag(NOISES[chosen])
    amplitudes = np.prod([a.numpy()[i] for a, i in zip(AMPLITUDES, wanted.T, strict=True)], 0)
    weights = np.linalg.solve(matrix, VALUES[chosen])
    return amplitudes * (plain_covariance(wanted, CELLS[chosen]) @ weights)


def solved(width):
    """The curve follows time first."""
    axes = [Axis.along(mode, torch.arange(n), COUNTS[mode]) for mode, n in enumerate(SHAPE)]
    codes = codes_of(axes, [2] * 9 + [0] * 6 + [1] * 4)
    listed = tuple(map(torch.tensor, (CELLS, VALUES, NOISES)))
    return windows.Windows.solved(PRIOR.covariance(PARAMETERS), AMPLITUDES, codes, listed, width)[0]


def test_a_single_window_is_exact_kriging():
    wanted = EVERY[::9]
    expected = plain_kriging(slice(None), wanted)
    assert solved(90).at(torch.tensor(wanted)).numpy() == pytest.approx(expected, abs=1e-6)


def test_a_cell_is_kriged_from_the_window_in_whose_middle_it_lies():
    by_time = np.lexsort(CELLS.T[[1, 0, 2]])
    rule = solved(36)  # Its windows start at 0, 18, 36 and 54.
    for start, own in [(0, slice(0, 27)), (18, slice(27, 45)), (54, slice(63, 90))]:
        wanted = CELLS[by_time[own]]
        expected = plain_kriging(by_time[start : start + 36], wanted)
        assert rule.at(torch.tensor(wanted)).numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("least_pairs", [0, 10**9])
def test_a_box_has_the_values_of_its_cells(least_pairs, monkeypatch):
    monkeypatch.setattr(windows, "_BOX_PAIRS", least_pairs)
    rule = solved(36)
    box = rule.on([torch.arange(n) for n in SHAPE])
    assert box.flatten() == pytest.approx(rule.at(torch.tensor(EVERY)), abs=1e-6)


@pytest.mark.parametrize("name", ["variances", "rates", "known", "points", "log spreads"])
def test_the_slopes_of_the_covariance_are_its_derivatives(name):
    cells = torch.tensor(CELLS[None, :6])
    direction = normal_source(LIKE, 2)(PARAMETERS[name].shape)

    def total(step):
        moved = PARAMETERS | {name: PARAMETERS[name] + step * direction}
        return PRIOR.covariance(moved, normal_source(LIKE, 1)).between(cells, cells).sin().sum()

    zero = LIKE.new_zeros(()).requires_grad_()
    (slope,) = torch.autograd.grad(total(zero), zero)
    assert float(slope) == pytest.approx(float(total(1e-6) - total(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("mode", [0, 2])
def test_the_best_curve_is_led_by_the_mode_that_correlated_cells_share(mode):
    rates = torch.zeros_like(PARAMETERS["rates"]).index_fill_(1, torch.tensor(mode), 9)
    covariance = PRIOR.covariance(PARAMETERS)._replace(rates=rates)
    axes = [Axis.along(a, torch.arange(n), COUNTS[a]) for a, n in enumerate(SHAPE)]
    cells, asked = torch.tensor(CELLS), torch.tensor(EVERY)
    best, other = best_curves(covariance, axes, cells, torch.tensor(NOISES), asked, 16)
    assert best[:3] == (mode,) * 3 != other[:3]


def process_error(shape, cells, values, signal, weights=None, **known):
    """The process alone, after its first stage, on the last 200 cells."""
    data = as_source(ts.Entries(cells[:-200], values[:-200], shape), weights=weights)
    task = replace(Task(Ties(), {}, 0, effort=EFFORTS["quick"]), **known)
    wanted = torch.tensor(cells[-200:])
    (model,) = list_process.start(Split(data, data, None, wanted), task)[1].values()
    found = data.unit.restore(data.predict(model.terms, wanted) + model.rule.at(wanted))
    return np.mean((found.numpy() - signal[-200:]) ** 2) / signal.var()


def scattered(shape, count):
    rng = np.random.default_rng(0)
    return rng.permutation(np.unique(rng.integers(shape, size=(count, len(shape))), axis=0)), rng


def test_the_process_uses_positions_covariates_and_weights():
    shape = (10**4, 400)
    cells, rng = scattered(shape, 500)
    places = rng.normal(size=(10**4, 2))
    times = np.sort(rng.uniform(0, 1, 400) ** 3)
    signal = np.sin(2 * places[cells[:, 0], 0]) + np.cos(9 * times[cells[:, 1]])
    is_poor = rng.random(len(cells)) < 0.5
    values = rng.normal(signal, np.where(is_poor, 3, 0.1))
    given = {
        "weights": np.where(is_poor, 1 / 900, 1)[:-200],
        "covariates": {0: torch.tensor(places)},
        "positions": {1: torch.tensor(400 * times)},
    }
    error = process_error(shape, cells, values, signal, **given)
    assert error < 0.1
    for name in given:
        others = {key: x for key, x in given.items() if key != name}
        assert process_error(shape, cells, values, signal, **others) > 1.5 * error, name


def test_the_means_of_an_index_that_lies_in_many_windows_are_not_lost(monkeypatch):
    monkeypatch.setattr(list_process, "_WIDEST", 32)
    cells, rng = scattered((150, 150), 3600)
    signal = rng.normal(size=150)[cells[:, 0]] + rng.normal(size=150)[cells[:, 1]]
    assert process_error((150, 150), cells, rng.normal(signal, 0.5), signal) < 0.25


@pytest.fixture(scope="module")
def sensors():
    """Three variables in units of their own, at irregular times, in a shape too large to hold."""
    shape = (3, 4000, 100)
    cells, rng = scattered((3, 4000, 4), 1000)
    waves = np.sin(cells[:, 1] / 90 + cells[:, 0] + cells[:, 2] / 3)
    values = (5 + rng.normal(waves, 0.1)) * 100.0 ** cells[:, 0]
    y = ts.Entries(cells[:700], values[:700], shape)
    return ts.denoise(y, ordered=1, variables=0, effort="quick"), cells[700:], values[700:]


def test_a_list_gets_its_error_and_its_intervals_in_each_unit(sensors):
    fit, cells, values = sensors
    units = 100.0 ** cells[:, 0]
    assert fit.candidates[0].name == list_process.NAME
    assert np.std((fit.predict(cells).numpy() - values) / units) < 0.2
    low, high = (end.numpy() for end in fit.interval(0.9, cells))
    assert 0.84 < np.mean((low <= values) & (values <= high)) < 0.97
    draws = fit.sample(40, cells).numpy()
    assert 0.84 < np.mean((low <= draws) & (draws <= high)) < 0.95
    assert "expected on cells like the listed ones" in repr(fit)


def test_the_process_is_saved_whole(sensors, tmp_path):
    fit, cells, _ = sensors
    fit.save(tmp_path / "fit.npz")
    loaded = ts.load(tmp_path / "fit.npz")
    assert repr(loaded) == repr(fit)
    assert torch.equal(loaded.interval(0.9, cells)[1], fit.interval(0.9, cells)[1])
    arrays = dict(np.load(tmp_path / "fit.npz"))
    for name in [name for name in arrays if name.endswith(("_cells", "_borders", "_points_rows"))]:
        damaged = arrays[name] + 4000 if name.endswith("_cells") else np.zeros((1, 4), int)
        np.savez(tmp_path / "damaged.npz", **arrays | {name: damaged})
        with pytest.raises(ValueError, match="is damaged"):
            ts.load(tmp_path / "damaged.npz")


def test_the_process_completes_a_new_slice():
    y, truth, options, _ = FAMILY_NEEDS["listed process"]
    fit = ts.denoise(y[1:], **options)
    assert fit._surface.rules
    assert np.nanmean((fit.extend(y[:1]).to_numpy() - truth[:1]) ** 2) < 0.3 * np.nanvar(truth)


@pytest.mark.parametrize("shape", [(40, 30, 20), (120, 110, 100)])
def test_every_form_of_a_list_is_the_same_problem(shape):
    cells, rng = scattered(shape, 1500)
    values = 1e3 + rng.normal(size=len(cells))
    dense = np.full(shape, np.nan)
    dense[*cells.T] = values
    frame = pd.DataFrame(cells, columns=[*"abc"]).assign(value=values).sort_values([*"abc"])
    forms = [
        ts.Entries(cells, values, shape),
        dense,
        dense.T.copy().T,
        ts.read(frame, modes=[*"abc"]),
    ]
    given = (GivenCells.of(y, None, None, None, (None, None)) for y in forms)
    first, *others = (Problem.of(each, 2, None, None).data for each in given)
    for data in others:
        assert (type(data), data.unit) == (type(first), first.unit)
        assert all(map(torch.equal, data.sample(2000, 0), first.sample(2000, 0)))


def listed(cells, shape):
    return as_source(ts.Entries(cells, np.arange(len(cells), dtype=float), shape))


def test_a_shape_of_gap_counts_as_often_as_a_listed_cell_falls_into_it():
    """A quarter of the pairs have one context, and the others three, of forty."""
    pairs, rng = scattered((60, 60), 600)
    repeats = np.where(np.arange(len(pairs)) % 4, 3, 1)
    contexts = np.concatenate([rng.permutation(40)[:n] for n in repeats])
    data = listed(np.c_[pairs.repeat(repeats, 0), contexts], (60, 60, 40))
    gaps = find_gaps(data)
    assert gaps.described[1] == ("whole fibres along mode_2", pytest.approx(0.1, abs=0.005))
    (fold,) = first_fold(data, gaps, 0)
    assert fold.is_in_box is None
    seen = {tuple(cell[:2]) for cell in fold.split(data).train.cells.tolist()}
    is_new = [tuple(cell[:2]) not in seen for cell in fold.cells.cells.tolist()]
    assert (fold.cells.kinds == 1).tolist() == is_new


def test_a_list_that_comes_in_samples_holds_out_whole_samples():
    pairs, _ = scattered((20, 200), 300)
    cells = np.c_[pairs.repeat(12, 0), np.tile(np.arange(12), len(pairs))]
    data = listed(cells, (20, 200, 12))
    gaps = find_gaps(data, ordered=[1])
    assert gaps.listed == "samples"
    (fold,) = first_fold(data, gaps, 0)
    assert len(fold.asked) > 400
    assert set(fold.asked[:, :2].unique(dim=0, return_counts=True)[1].tolist()) == {12}


def test_two_wild_cells_do_not_hide_a_candidate_that_wins_elsewhere():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(3, 1600)) * [[1], [0.2], [1.5]]
    errors[:, :2] = [[90], [89], [20]]
    blank = torch.zeros(1600, dtype=torch.float64)
    boxes = torch.arange(1600) / 1600
    cells = HeldOut(
        blank, blank, blank + 1, *[blank] * 3, boxes, blank, blank, torch.tensor(errors)
    )
    weights, _ = shrunk_stack(residual_products(cells), np.eye(3)[0], np.arange(3) > 0, 1.0)
    assert weights[0] < 0.1
    assert weights[1] > 0.6
