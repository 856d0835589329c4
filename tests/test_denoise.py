import functools
import re

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from tqdm import tqdm

import torchsmooth as ts
from torchsmooth._core.khatri_rao import row_sums
from torchsmooth._denoise.stacking import stack


def error(fit, signal):
    return float(np.mean((fit.to_numpy() - np.asarray(signal)) ** 2))


def random_cp(shape, rank, sigma, missing=0.0):
    rng = np.random.default_rng(0)
    operands = [x for a, n in enumerate(shape) for x in (rng.normal(size=(n, rank)), [a, 9])]
    signal = np.einsum(*operands, range(len(shape))) / rank**0.5
    y = signal + sigma * rng.standard_normal(shape)
    return np.where(rng.random(shape) < missing, np.nan, y), signal


@pytest.mark.parametrize("shape", [(5, 6), (7, 3, 4), (2, 9, 3, 2, 4)])
def test_row_sums_match_einsum_and_see_updates(shape, monkeypatch):
    monkeypatch.setattr("torchsmooth._core.khatri_rao.tile_cells", lambda _: 30)
    rng = np.random.default_rng(0)
    x = torch.tensor(rng.normal(size=shape))
    matrices = [torch.tensor(rng.normal(size=(size, 7))) for size in shape]
    for mode, sums in enumerate(row_sums(x, matrices)):
        others = [item for a, m in enumerate(matrices) if a != mode for item in (m, [a, 9])]
        assert_allclose(sums, np.einsum(x, range(len(shape)), *others, [mode, 9]))
        matrices[mode] = matrices[mode].sin()


@pytest.mark.parametrize("shape", [(40, 50), (15, 16, 17), (8, 9, 7, 8)])
@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize("sigma", [1e-4, 0.5])
def test_low_rank_reaches_the_error_of_its_parameter_count(shape, missing, sigma, device):
    y, signal = random_cp(shape, 4, sigma, missing)
    fit = ts.low_rank(y, device=device)
    assert error(fit, signal) < 1.7 * sigma**2 * 4 * sum(shape) / np.isfinite(y).sum()
    assert fit.noise == pytest.approx(sigma, rel=0.15)


def test_low_rank_finds_nothing_in_noise_and_obeys_a_limit():
    assert error(ts.low_rank(np.random.default_rng(0).normal(size=(20, 20, 20))), 0) < 0.003
    fit = ts.low_rank(random_cp((20, 20), 5, 0.01)[0], rank=2)
    assert np.linalg.matrix_rank(fit.to_numpy(), 1e-8) <= 3  # two and a constant


def test_uneven_noise_is_not_mistaken_for_rank():
    y, signal, _ = ts.simulate(1, (30,) * 3, symmetric=True, noise="bernoulli")
    assert error(ts.low_rank(y), signal) < 1e-3


def test_stacking_solves_the_constrained_problem():
    residuals = np.random.default_rng(0).normal(size=(5, 200)) * [[1], [1.2], [3], [1], [2]]
    residuals[4] = 2 * residuals[0]
    products = residuals @ residuals.T / 200
    simplex = {"bounds": [(0, 1)] * 5, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    expected = minimize(lambda w: w @ products @ w, np.full(5, 0.2), tol=1e-12, **simplex).x
    assert_allclose(stack(products), expected, atol=1e-5)


def test_the_smooth_model_wins_on_a_smooth_tensor_and_says_so(device):
    y, signal, order = ts.simulate(3, (24, 26, 28), normalize=True, device=device)
    fit = ts.denoise(y)
    assert error(fit, signal.cpu()) < 0.7 * error(ts.low_rank(y), signal.cpu())
    assert fit.smooth_share > 0.6
    assert fit.noise == pytest.approx(0.5, rel=0.02)
    assert sum(candidate.weight for candidate in fit.candidates) == pytest.approx(1)
    assert np.corrcoef(fit.order[0].argsort().cpu(), order[0].argsort().cpu())[0, 1] > 0.99
    for shown in (repr(fit), fit._repr_html_()):
        assert "% block-wise polynomials" in shown
        assert all(candidate.name in shown for candidate in fit.candidates)


def test_the_progress_bar_names_its_stage_and_only_rises(capsys, monkeypatch):
    monkeypatch.setattr("torchsmooth._progress._DELAY_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("torchsmooth._progress.tqdm", functools.partial(tqdm, mininterval=0))
    ts.denoise(random_cp((12, 10), 1, 0.1)[0], effort="quick")
    shown = re.findall(r"denoise, ([^:]+): +(\d+)%.*?about \S+ left", capsys.readouterr().err)
    stages, percents = {stage for stage, _ in shown}, [int(percent) for _, percent in shown]
    assert {"learning the noise", "fitting all cells", "blending"} <= stages
    assert percents == sorted(percents)
    assert percents[-1] > 90


def test_a_low_rank_win_is_called_one():
    y, signal = random_cp((15, 16, 17), 5, 1e-3, 0.3)
    fit = ts.denoise(y)
    assert error(fit, signal) < 2e-7
    assert fit.smooth_share < 0.01
    assert "blend      100% low-rank\n" in repr(fit)


def test_a_noisy_matrix_is_not_copied():
    y, signal = random_cp((60, 70), 3, 0.5)
    assert error(ts.denoise(y), signal) < 1.2 * 0.25 * 3 * 130 / y.size


def test_estimates_of_binary_data_are_probabilities():
    y = ts.simulate(lambda x, y: ((x + y - 1) * 4).clamp(0, 1), (80, 88), noise="bernoulli").y
    fit = ts.denoise(y.bool())
    values, cells = fit.to_tensor(), torch.ones(y.shape).nonzero()
    assert fit.likelihood == "bernoulli"
    assert 0 < values.min() < 1e-3 < 1 - 1e-3 < values.max() <= 1
    assert_allclose(fit.predict(cells), values.flatten(), atol=1e-5)


def test_a_symmetric_tensor_is_noticed():
    y, signal, _ = ts.simulate(4, (18,) * 3, symmetric=True, symmetric_noise=True, missing=0.1)
    fit = ts.denoise(y)
    estimate = fit.to_numpy()
    assert_allclose(estimate, estimate.transpose(1, 0, 2), atol=1e-5)
    assert_allclose(estimate, estimate.transpose(1, 2, 0), atol=1e-5)
    assert fit.noise == pytest.approx(0.5, rel=0.07)
    assert error(fit, signal) < 0.012


def test_a_poor_start_in_one_fold_does_not_spoil_the_low_rank_fit():
    rng = np.random.default_rng(20)
    signal = np.einsum("i,j,k->ijk", *(rng.normal(0.5, 1, n) for n in (20, 12, 8)))
    noisy = np.random.default_rng(1020).normal(signal, 0.3)
    y = np.where(np.random.default_rng(20).random(signal.shape) < 0.5, np.nan, noisy)
    assert ts.denoise(y).error(signal) < 0.01


@pytest.mark.parametrize("form", ["mask", "weights", "entries"])
def test_one_side_of_the_diagonal_stands_for_both(form):
    rng = np.random.default_rng(0)
    x, upper = rng.random(16), np.tri(16, dtype=bool).T
    signal = abs(x[:, None] - x)
    y = rng.normal(signal, 0.02)
    data, options = {
        "mask": (y, {"mask": upper}),
        "weights": (y, {"weights": upper * rng.uniform(1, 2, y.shape)}),
        "entries": (ts.Entries(np.argwhere(upper), y[upper], y.shape), {}),
    }[form]
    estimate = ts.denoise(data, symmetric=True, effort="quick", **options).to_numpy()
    assert abs(estimate - estimate.T).max() < 1e-6
    assert np.mean((estimate - signal) ** 2) < 0.1 * signal.var()


def test_bounds_in_another_unit_are_pointed_out():
    with pytest.warns(UserWarning, match="100% of the observed values are outside"):
        ts.denoise(np.random.default_rng(0).normal(20, 1, (4, 5)), bounds=(0, 1))
