import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import torchsmooth as ts


def largest(x, y, z):
    return np.maximum(np.maximum(x, y), z)


FORMULAS = {
    (1, True): lambda x, y, z: x * y * z,
    (2, True): lambda x, y, z: (x + y + z) / 3,
    (3, True): lambda x, y, z: 1 / (1 + np.exp(-3 * (x * x + y * y + z * z))),
    (4, True): lambda x, y, z: np.log(1 + largest(x, y, z)),
    (5, True): lambda x, y, z: np.exp(-largest(x, y, z) - x**0.5 - y**0.5 - z**0.5),
    ("5-min", True): lambda x, y, z: np.exp(largest(-x, -y, -z) - x**0.5 - y**0.5 - z**0.5),
    (1, False): lambda x, y, z: x * y + z,
    (2, False): lambda x, y, z: x * x + y + y * z * z,
    (3, False): lambda x, y, z: x / (1 + np.exp(-3 * (x * x + y * y + z * z))),
    (4, False): lambda x, y, z: np.log(1 + largest(x, y, z) + x * x + y * z),
    (5, False): lambda x, y, z: np.exp(-x - y**0.5 - z**3),
    ("example3", False): lambda x, y, z: (x - 0.5) ** 2 + y * z,
}


@pytest.mark.parametrize(("model", "symmetric"), FORMULAS)
def test_the_true_order_unshuffles_the_formula(model, symmetric, device):
    shape = (6, 6, 6) if symmetric else (4, 5, 6)
    _, signal, order = ts.simulate(
        model, shape, symmetric=symmetric, dtype=torch.float64, device=device
    )
    grid = np.ix_(*[np.arange(1, n + 1) / n for n in shape])
    unshuffled = signal.cpu().numpy()[np.ix_(*[o.tolist() for o in order])]
    assert_allclose(unshuffled, FORMULAS[model, symmetric](*grid))
    assert order[2].tolist() != list(range(6))


def test_gaussian_noise_is_normal_and_independent(device):
    y, signal, _ = ts.simulate(1, (60, 60, 60), symmetric=True, sigma=2, device=device)
    noise = (y - signal).cpu().double().numpy() / 2
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.001
    others = [noise.transpose(1, 0, 2), *(np.roll(noise, 1, axis) for axis in range(3))]
    assert max(abs((noise * other).mean()) for other in others) < 0.03
    # Any structure across indices would lift the top singular value above the bulk's edge.
    assert np.linalg.norm(noise.reshape(60, -1), 2) < 1.02 * (60 + 60**0.5)


def test_bernoulli_noise_has_the_signal_as_its_mean(device):
    y, signal, _ = ts.simulate(2, (50, 50, 50), symmetric=True, noise="bernoulli", device=device)
    assert y.unique().tolist() == [0, 1]
    for part in (signal < 0.4, signal > 0.6):
        assert abs((y - signal)[part].mean()) < 0.01


def test_symmetric_noise_and_missing_cells(device):
    options = {"symmetric": True, "symmetric_noise": True, "missing": 0.3, "device": device}
    y = ts.simulate(3, (14,) * 4, **options).y.cpu()
    for axes in ((1, 0, 2, 3), (1, 2, 3, 0)):
        assert_allclose(y, y.permute(axes), atol=0, rtol=0)
    assert y.isnan().float().mean() == pytest.approx(0.3, abs=0.04)


def test_random_design_and_normalisation(device):
    _, signal, order = ts.simulate(
        lambda x, y: x, (500, 3), design="random", normalize=True, device=device
    )
    steps = signal[order[0], 0].diff()
    assert steps.min() >= 0
    assert steps.max() > 3 * steps.mean()
    assert signal.square().mean().item() == pytest.approx(1)


def test_only_the_seed_matters(device, monkeypatch):
    state = torch.get_rng_state()
    first = ts.simulate(1, (9, 8, 7), seed=5, device=device).y
    monkeypatch.setattr("torchsmooth._experiments.drawing.tile_cells", lambda *_: 80)
    assert torch.equal(first, ts.simulate(1, (9, 8, 7), seed=5, device=device).y)
    assert not torch.equal(first, ts.simulate(1, (9, 8, 7), seed=6, device=device).y)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": 6}, "model 6 is unknown"),
        ({"shape": (4, 4)}, "has order 3"),
        ({"shape": 4}, "two or more sizes"),
        ({"noise": "poisson"}, "noise must be one of"),
        ({"noise": "bernoulli"}, r"within \[0, 1\]"),
        ({"missing": 1}, "below 1"),
        ({"sigma": -1}, "sigma must be"),
        ({"symmetric_noise": True}, "symmetric=True"),
        ({"model": lambda x, y, z: (x - 2).log()}, "NaN or infinity"),
        ({"shape": (10**5,) * 3}, "GB of memory"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        ts.simulate(**{"model": 1, "shape": (4, 4, 4), **options})
