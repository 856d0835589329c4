"""The family `time` in float32, in few launches, and on a tensor that is streamed."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsmooth as ts
from torchsmooth._core.terms import total
from torchsmooth._core.ties import Ties
from torchsmooth._core.tridiagonal import Tridiagonal
from torchsmooth._families.family import Split, Task
from torchsmooth._families.time import bins
from torchsmooth._families.time import time_series as recipe
from torchsmooth._families.time.alignment import delays, grouped_order
from torchsmooth._families.time.lags import LAGS
from torchsmooth._families.time.spectral import Spectral
from torchsmooth._families.time.structure import fitted_structure, likeliest_walk, regressors
from torchsmooth._families.time.walk import Smoother, Walk
from torchsmooth._sources.boundary import as_source
from torchsmooth._sources.grid import Grid


def walks(shape, seed=0):
    """Random walks along the first axis, and the same with a tenth missing."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=shape).cumsum(0)
    return truth, np.where(rng.random(shape) < 0.1, np.nan, truth)


def split_of(y):
    seen = torch.tensor(np.isfinite(y)).float()
    grid = Grid.of(torch.tensor(np.nan_to_num(y)).float(), seen)
    return Split(grid, grid, None), Task(Ties(), {0: torch.arange(len(y)).double()}, 0)


@pytest.mark.parametrize("size", [1, 2, 5, 33, 100])
def test_both_solvers_invert_the_dense_matrix(size):
    rng = np.random.default_rng(0)
    sums, links, x = (
        rng.random((size, 1, 2)),
        rng.random((size - 1, 1, 2)),
        rng.random((size, 3, 2)),
    )
    system = Tridiagonal(torch.tensor(sums), torch.tensor(links))
    steps = np.diff(np.eye(size), axis=0)
    inverse = np.linalg.inv(np.diag(sums[:, 0, 1]) + steps.T * links[:, 0, 1] @ steps)
    assert_allclose(system.inverse_diagonal()[:, 0, 1], np.diag(inverse))
    for solve in (system.solve_, system.repeated_solver()):
        assert_allclose(solve(torch.tensor(x))[..., 1], inverse @ x[..., 1])


@pytest.mark.parametrize("memory", [2.0, 1e5])
@pytest.mark.parametrize("stiffness", [1e-3, 1.0, 1e4])
def test_float32_keeps_its_digits_across_long_gaps_and_close_times(memory, stiffness):
    rng, size = np.random.default_rng(0), 400
    at = rng.choice([1e-4, 1, 50], size, p=[0.05, 0.9, 0.05]).cumsum()
    seen = (rng.random(size) > 0.2) & (abs(np.arange(size) - 200) > 80)
    values = rng.normal(size=size) + rng.normal(size=size).cumsum() / stiffness**0.5 + 3
    values, design = values.astype("f4") * seen, regressors(torch.tensor(at), [0.02], torch.float32)
    prior = np.exp(-abs(at - at[:, None]) / memory) / (stiffness * -np.expm1(-2 / memory))
    covariance = prior[seen][:, seen] + np.eye(seen.sum())
    gains = np.linalg.solve(covariance, prior[seen]).T
    walk, column = Walk(*torch.tensor([[memory], [stiffness]])), torch.tensor(values)[:, None]
    smoother = Smoother(walk, torch.tensor(seen).float()[:, None], torch.tensor(at + 1e7))

    mean = gains @ values[seen]
    assert_allclose(smoother.mean(column)[:, 0], mean, atol=1e-5 * abs(mean).max())
    variances = np.diag(prior) - (gains * prior[:, seen]).sum(1)
    assert_allclose(smoother.variances()[:, 0], variances, rtol=1e-4)
    squares = values[seen] @ np.linalg.solve(covariance, values[seen])
    assert_allclose(smoother.sums_of_squares(column), [squares], rtol=1e-4)
    assert_allclose(smoother.log_determinants(), [np.linalg.slogdet(covariance)[1]], atol=1e-3)
    whitened = np.linalg.solve(covariance, design[seen].double().numpy())
    errors = smoother.whitened(design)[seen, :, 0].numpy() - whitened
    assert (np.linalg.norm(errors, axis=0) < 1e-3 * np.linalg.norm(whitened, axis=0)).all()


def test_late_phases_keep_their_digits():
    at = np.array([0, 3e7 + 0.25, 1e9 + 1])
    waves = regressors(torch.tensor(at), [1 / 17.3], torch.float32)
    assert_allclose(waves[:, 3], np.sin(2 * np.pi * at / 17.3), atol=2e-6)


def test_float32_finds_faint_noise_under_a_trend_and_a_cycle():
    rng, at = np.random.default_rng(0), torch.arange(3000).double()
    signal = (at / 1000 + (at * 2 * np.pi / 24).sin())[:, None]
    weights = torch.tensor(rng.random((3000, 2)) > 0.3).float()
    values = (signal + torch.tensor(rng.normal(0, 1e-3, (3000, 2)))).float() * weights
    fit = fitted_structure(values, weights, at, [1 / 24], likeliest_walk(values, weights, at))
    walk = likeliest_walk(values - fit.regular, weights, at)
    fit = fitted_structure(values, weights, at, [1 / 24], walk)
    assert_allclose(fit.variances.sqrt(), 1e-3, rtol=0.1)
    assert (fit.regular + fit.wandering - signal).std() < 2e-4


@pytest.mark.parametrize("steps", [[48], [0, 24, 72], [5, 48]])
def test_a_series_with_few_values_stays_near_them(steps):
    at = torch.arange(97).double()
    weights = torch.ones(97, 6)
    weights[:, 0] = torch.isin(at, torch.tensor(steps))
    values = (at * np.pi / 12 + 1).sin().float()[:, None] + 0.1 * torch.tensor(walks((97, 6))[0])
    walk = Walk(torch.tensor([1e4]), torch.tensor([5.0]))
    fit = fitted_structure(values.float() * weights, weights, at, [1 / 24, 1 / 12], walk)
    assert (fit.regular + fit.wandering)[:, 0].abs().max() < 5


def test_no_large_operand_is_float64():
    largest = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            tensors = (x for x in tree_leaves(result) if isinstance(x, torch.Tensor))
            largest.extend(x.numel() for x in tensors if x.dtype == torch.float64)
            return result

    y = walks((300, 8))[1] + 9 * np.sin(np.arange(300) * np.pi / 4)[:, None]
    split, task = split_of(y)
    with Watch():
        _, models = recipe.start(split, task)
    assert models[LAGS].periods
    assert max(largest) < y.size


@pytest.mark.parametrize("length", [45, 48])
def test_irfft_gets_the_spectrum_of_a_real_series(length):
    parts = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function is torch.fft.irfft:
                parts.append(args[0].imag[..., [0] if length % 2 else [0, -1], :].abs().max())
            return function(*args, **(kwargs or {}))

    generator = torch.Generator().manual_seed(0)
    leader = torch.randn(1, length + 1, generator=generator)
    values = torch.stack([leader[:, 1:], leader[:, :-1]], 2)
    observed = (torch.rand(values.shape, generator=generator) > 0.2).float()
    process = Spectral(observed, Walk(torch.ones(1), torch.ones(2)), [], 1)
    with Watch():
        for _ in range(2):
            process.learn(values, lambda shape: torch.randn(shape, generator=generator))
        process.mean(values)
    assert max(parts) == 0


def test_series_that_move_together_share_a_group_and_their_delays_are_found():
    rng, kinds = np.random.default_rng(0), np.arange(12) % 2
    leaders = rng.normal(size=(406, 2)).cumsum(0)
    order = grouped_order(torch.tensor(leaders[:, kinds] + rng.normal(0, 0.3, (406, 12))), 2)
    assert len(set(kinds[order[:6]])) == 1
    assert sorted(order.tolist()) == list(range(12))
    shifted = np.stack([leaders[3 - lag : 403 - lag, 0] for lag in (0, 2, -3)], 1)
    assert delays(torch.tensor(shifted)[None]).tolist() == [[0, 2, -3]]


def test_folds_in_one_batch_do_not_see_each_other():
    y = walks((300, 3))[1]
    entry, _ = recipe.start(*split_of(y))
    is_held = np.arange(300)[:, None] % 7 == np.arange(3)
    train = split_of(np.where(is_held, np.nan, y))[0].train

    def first_fit(other):
        models = next(iter(entry.fit_folds([train, split_of(other)[0].train], [LAGS])))
        return total(models[LAGS].terms).numpy()

    # Only the solver's step lengths are shared.
    assert_allclose(first_fit(y), first_fit(y + 5 * is_held), atol=0.1)


def over_lines(fit, truth, table):
    lines, lost = table.interpolate("index", limit_direction="both"), table.isna().to_numpy()
    return np.linalg.norm((fit - truth)[lost]) / np.linalg.norm((lines.to_numpy() - truth)[lost])


def test_streamed_walks_are_filled_as_well_as_by_lines():
    truth, y = walks((1000, 8))
    fit = ts.denoise(y, ordered=0, memory="40kB", effort="quick")
    assert over_lines(fit.to_numpy(), truth, pd.DataFrame(y)) < 1.05


def test_bins_hold_weighted_means_and_are_interpolated_at_uneven_times(monkeypatch):
    monkeypatch.setattr(bins, "_FIXED_BYTES", 12_000)
    rng = np.random.default_rng(0)
    y, weights, at = rng.normal(size=(2, 59, 3)), rng.random((2, 59, 3)) + 0.5, rng.random(59) + 0.5
    at = at.cumsum()
    data = as_source(y, weights=weights, memory="2kB").for_passes()
    binned = bins.Bins.of(data, 1, torch.tensor(at))
    assert binned.width == 3
    table = binned.series(data).values
    sums = [np.add.reduceat(x, np.arange(0, 59, 3), 1) for x in (y * weights, weights)]
    means = sums[0] / sums[1]
    assert_allclose(data.unit.restore(table), means.transpose(1, 0, 2).reshape(20, 6), atol=1e-5)
    centres = np.append(at, at[-1] + 1).reshape(20, 3).mean(1)
    expected = np.apply_along_axis(lambda row: np.interp(at, centres, row), 1, means)
    assert_allclose(data.unit.restore(binned.term(table).to_tensor()), expected, atol=1e-5)


def test_a_tensor_in_wide_bins_is_filled_nearly_as_well_and_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(bins, "_FIXED_BYTES", 300_000)
    truth, y = walks((1000, 8))
    ts.denoise(y.T, ordered=1, memory="40kB", effort="quick").save(tmp_path / "fit.npz")
    assert over_lines(ts.load(tmp_path / "fit.npz").to_numpy().T, truth, pd.DataFrame(y)) < 1.3
