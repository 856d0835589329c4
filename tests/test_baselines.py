import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose
from test_devices import Operations

import torchsmooth as ts


def planted(shape, count, noise, missing=0.0, symmetric=False):
    rng = np.random.default_rng(0)
    groups = [rng.permutation(size) % count for size in shape]
    groups = groups[:1] * len(shape) if symmetric else groups
    signal = rng.uniform(0.05, 0.95, [count] * len(shape))[np.ix_(*groups)]
    y = rng.random(shape) < signal if noise == "bernoulli" else rng.normal(signal, 0.2)
    return np.where(rng.random(shape) < missing, np.nan, y), groups


@pytest.mark.parametrize(("shape", "mode"), [((9, 7, 8), 1), ((40, 3), 0), ((4, 5, 3, 4), -1)])
def test_spectral_is_a_thresholded_svd(shape, mode, device):
    y = reference.noisy(shape)
    rows = np.moveaxis(y, mode, 0)
    u, s, vt = np.linalg.svd(rows.reshape(len(rows), -1), full_matrices=False)
    expected = np.moveaxis((u[:, :2] * s[:2] @ vt[:2]).reshape(rows.shape), 0, mode)
    actual = ts.baselines.spectral(y, mode, (s[1] + s[2]) / 2, device=device).to_numpy()
    assert_allclose(actual, expected, atol=1e-9)
    assert_allclose(ts.baselines.spectral(y, mode, 2 * s[0]).to_numpy(), 0, atol=1e-12)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_default_threshold_finds_the_rank_with_no_svd(missing):
    y, signal, _ = ts.simulate(lambda x, y: 3 * (6 * (x - y)).cos(), (60, 400), missing=missing)
    with Operations() as operations:
        estimate = ts.baselines.spectral(y).to_tensor()
    assert not any("svd" in name for name in operations.names)
    assert (estimate - signal).square().mean() < 1.3 * 0.25 * 2 * 460 / y.isfinite().sum()


@pytest.mark.parametrize("method", ["hsc", "kmeans", "bal"])
@pytest.mark.parametrize(
    ("shape", "missing", "symmetric"),
    [((24, 27, 30), 0, False), ((24,) * 3, 0.2, True), ((12, 9, 12, 15), 0.1, False)],
)
def test_block_models_find_planted_clusters(method, shape, missing, symmetric, device):
    noise = "bernoulli" if method == "bal" else "gaussian"
    y, groups = planted(shape, 3, noise, missing, symmetric)
    fit = ts.baselines.block_model(y, 3, method, symmetric=symmetric, device=device)
    for found, true in zip(fit.groups, groups, strict=True):
        assert len(set(zip(found.tolist(), true, strict=True))) == 3
    orders, sizes = [g.argsort() for g in groups], [np.bincount(g) for g in groups]
    assert_allclose(fit.to_numpy(), reference.regression(y, orders, sizes, 0), atol=1e-9)


def test_cluster_poly_regresses_within_the_clusters():
    y, groups = planted((24, 27, 30), 3, "gaussian")
    fit = ts.baselines.cluster_poly(y, 3, 2)
    expected = reference.regression(y, fit.order, [np.bincount(g) for g in groups], 2)
    assert_allclose(fit.to_numpy(), expected, atol=1e-9)
    assert not torch.equal(fit.order[0], ts.baselines.cluster_poly(y, 3, 2, seed=1).order[0])


def test_bad_settings():
    y = reference.noisy((4, 4))
    with pytest.raises(ValueError, match="0 and 1 only"):
        ts.baselines.block_model(y, 2, "bal")
    with pytest.raises(ValueError, match="give blocks as counts"):
        ts.baselines.block_model(y, ([2, 2], 1))
    with pytest.raises(ValueError, match="threshold must be finite"):
        ts.baselines.spectral(y, threshold=-1)
    with pytest.raises(ValueError, match="mode names mode 2"):
        ts.baselines.spectral(y, 2)


def test_chicago_groups_of_areas_are_the_papers(data_folder):
    sizes = [[4] * 6, [19, 19, 19, 20], [3] * 9 + [5]]
    fit = ts.borda(ts.datasets.chicago().log1p(), sizes, 2)
    quietest = [9, 10, 11, 12, 13, 18, 34, 36, 37, 47, 50, 55, 57, 59, 62, 64, 72, 74, 76]
    busiest = [8, 19, 22, 23, 24, 25, 27, 28, 29, 30, 43, 44, 46, 49, 61, 66, 67, 68, 69, 71]
    assert [fit.labels[1][fit.groups[1] == group].tolist() for group in (0, 3)] == [
        quietest,
        busiest,
    ]
