import itertools
import math

import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose

import torchsmooth as ts
from torchsmooth._core.assignment import rearrangements

pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")


def wave(*x):
    return sum((2 * math.pi * (a - b)).cos() for a, b in itertools.pairwise(x))


def loss(fit, y):
    return np.nanmean((fit.to_numpy() - np.asarray(y)) ** 2)


def error(fit, signal):
    return float((fit.to_tensor() - signal).square().mean())


@pytest.mark.parametrize("seed", range(4))
def test_finds_the_optimum_of_exhaustive_search(seed):
    y = reference.noisy((5, 5, 5), seed, missing=0.1 * (seed % 2)) * 0.1
    y += np.random.default_rng(seed).standard_normal(y.shape)
    optimum = min(
        np.nanmean((y - reference.regression(y, [order] * 3, [[5]] * 3, 2)) ** 2)
        for order in itertools.permutations(range(5))
    )
    assert loss(ts.lse(y, 1, 2, symmetric=True), y) == pytest.approx(optimum)


@pytest.mark.parametrize(
    ("shape", "options", "missing"),
    [
        ((30, 28, 26), {}, 0),
        ((30, 28, 26), {}, 0.6),
        ((24, 24, 24), {"symmetric": True}, 0.2),
        ((12, 14, 12, 13), {}, 0),
    ],
)
def test_nears_the_known_order_where_slice_means_say_nothing(shape, options, missing, device):
    y, signal, order = ts.simulate(wave, shape, missing=missing, device=device, **options)
    sizes = [reference.block_sizes(size, 3) for size in shape]
    known = reference.regression(y.cpu().double().numpy(), [o.cpu() for o in order], sizes, 2)
    known_error = np.mean((known - signal.cpu().numpy()) ** 2)
    assert error(ts.lse(y, 3, 2, **options), signal) < 1.5 * known_error
    assert error(ts.borda(y, 3, 2, **options), signal) > 5 * known_error


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize(
    "options",
    [{}, {"relax": False}, {"refine": False}, {"start": "spectral"}, {"symmetric": True}],
)
def test_is_least_squares_and_never_worse_than_borda(options, missing, device):
    y = reference.noisy((18, 18, 18), 2, missing)
    fit = ts.lse(y, 2, 1, device=device, **options)
    borda = ts.borda(y, 2, 1, symmetric="symmetric" in options)
    expected = reference.regression(y, [o.cpu() for o in fit.order], [[9, 9]] * 3, 1)
    assert_allclose(fit.to_numpy(), expected, atol=1e-9)
    assert np.all(np.diff(fit.history) <= 0)
    assert_allclose([fit.history[0], fit.history[-1]], [loss(borda, y), loss(fit, y)])
    assert fit.converged


def test_a_planted_order_is_found_without_noise(device):
    y, _, order = ts.simulate(lambda x, y: (-9 * (x - y) ** 2).exp(), (40, 50), sigma=0)
    fit = ts.lse(y, 1, 8, device=device)
    for found, planted in zip(fit.order, order, strict=True):
        assert found.tolist() in (planted.tolist(), planted.flip(0).tolist())


def test_moves_mend_what_assignment_cannot():
    y, signal, order = ts.simulate(wave, (40, 40, 40), sigma=0.1)
    broken = [torch.cat([o[:9], o[9:31].flip(0), o[31:]]) for o in order]
    mended, whole = (ts.lse(y, 1, 7, start=start, relax=False) for start in (broken, order))
    assert error(mended, signal) < 1.2 * error(whole, signal)


@pytest.mark.parametrize("size", [2, 3, 7, 100])
def test_every_move_is_a_permutation(size):
    moves = rearrangements(torch.arange(size * 2.0).view(size, 2).sin(), torch.Generator())
    assert (moves.sort().values == torch.arange(size)).all()


def test_ordered_modes_stay_and_may_be_long():
    y = reference.noisy((3000, 6))
    assert ts.lse(y, 1, 1, ordered=0).order[0].tolist() == list(range(3000))
    assert_allclose(*(f(y, 2, 1, ordered=(0, 1)).to_numpy() for f in (ts.lse, ts.borda)))
    with pytest.raises(ValueError, match=r"3,000 indices.*use borda"):
        ts.lse(y, 1, 1)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_soft_averages_over_plausible_positions(missing, device):
    y, signal, order = ts.simulate(1, (30, 40, 50), missing=missing, device=device)
    hard, soft = (ts.lse(y, 1, 2, soft=soft) for soft in (False, True))
    assert hard.soft_order is None
    assert error(soft, signal) < 0.95 * error(hard, signal)
    for plan, truth in zip(soft.soft_order, order, strict=True):
        assert_allclose(torch.stack([plan.sum(0), plan.sum(1)]).cpu(), 1, atol=1e-3)
        positions = torch.arange(len(plan), device=device).float()
        mean = plan @ positions
        deviation = (plan @ positions**2 - mean**2).clamp(min=0).sqrt()
        assert ((mean[truth] - positions).abs() < 3 * deviation[truth] + 1).float().mean() > 0.85


def test_stops_early_when_only_noise_is_left():
    y = ts.simulate(1, (30, 30, 30)).y
    assert len(ts.lse(y, 1, 2).history) < len(ts.lse(y, 1, 2, restarts=1).history)


def test_progress_shows_only_in_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("torchsmooth._progress._DELAY_SECONDS", 0)
    y = reference.noisy((8, 8))
    ts.lse(y, 1, 1, restarts=0)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    ts.lse(y, 1, 1, restarts=0)
    assert "lse" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "best"}, "start must be one of"),
        ({"start": [[0, 1, 2]]}, "2 orders"),
        ({"start": [[0, 1, 1], [0, 1, 2]]}, r"start\[0\] must list each"),
        ({"start": [[0, 2, 1], [0, 1, 2]], "symmetric": True}, "one permutation"),
        ({"start": [[0, 2, 1], [0, 1, 2]], "ordered": 0}, "is in ordered"),
        ({"restarts": -1}, "restarts must be at least 0"),
        ({"soft": "yes"}, "soft must be one of"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        ts.lse(np.eye(3), 1, 1, **options)
