from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose

import torchsmooth as ts

R_CASES = np.load(Path(__file__).parent / "data" / "borda_cases.npz")
quiet = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")


@pytest.mark.parametrize("name", sorted({key.split("/")[0] for key in R_CASES}))
def test_matches_the_r_package(name, device):
    fit = ts.borda(
        R_CASES[f"{name}/y"],
        [R_CASES[f"{name}/sizes{mode}"] for mode in range(3)],
        int(R_CASES[f"{name}/degree"]),
        symmetric=bool(R_CASES[f"{name}/symmetric"]),
        device=device,
    )
    assert_allclose(fit.to_numpy(), R_CASES[f"{name}/estimate"], atol=1e-7, rtol=0)


@quiet
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("degree", range(6))
@pytest.mark.parametrize("order", range(2, 6))
def test_matches_a_regression_per_block(order, degree, missing, device):
    rng = np.random.default_rng([order, degree])
    low, high = {2: (20, 40), 3: (11, 18), 4: (6, 11), 5: (4, 8)}[order]
    shape = rng.integers(low, high, order)
    blocks = rng.integers(1, 3, order)
    y = reference.noisy(shape, degree, missing)
    expected = reference.borda(y, list(map(reference.block_sizes, shape, blocks)), degree)
    actual = ts.borda(y, blocks, degree, device=device).to_numpy()
    determined = np.isfinite(expected)
    assert determined.mean() > 0.5
    assert_allclose(actual[determined], expected[determined], atol=1e-7, rtol=0)


@quiet
@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(
    ("shape", "blocks"),
    [((300, 20, 18), 2), ((7, 5000), (1, 70)), ((5000, 6), (60, 1)), ((9, 700, 3), (2, 50, 1))],
)
def test_long_modes_and_small_tiles(shape, blocks, missing, device, monkeypatch):
    for module in ("_core.contraction", "_sources.dense"):
        monkeypatch.setattr(f"torchsmooth.{module}.tile_cells", lambda *_: 3000)
    y = reference.noisy(shape, 1, missing)
    sizes = list(map(reference.block_sizes, shape, np.broadcast_to(blocks, len(shape))))
    for layout in (y, np.asfortranarray(y)):
        actual = ts.borda(layout, blocks, 2, device=device).to_numpy()
        assert_allclose(actual, reference.borda(y, sizes, 2), atol=1e-8)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_twice_the_blocks_approximate_at_the_papers_rate(degree):
    x = np.arange(1, 129) / 128
    theta = np.sin(2 * x[:, None] + x)
    fits = (ts.borda(theta, blocks, degree, ordered=(0, 1)) for blocks in (4, 8))
    coarse, fine = (fit.error(theta) for fit in fits)
    assert coarse / fine == pytest.approx(4 ** (degree + 1), rel=0.1)


def test_a_high_degree_interpolates(device):
    y = reference.noisy((40, 2))
    with pytest.warns(ts.UnderdeterminedWarning, match="too thin"):
        assert_allclose(ts.borda(y, 1, 40, device=device).to_numpy(), y, atol=1e-9)


def test_scores_order_and_groups(device):
    y = reference.noisy((7, 8, 9), missing=0.3)
    fit = ts.borda(y, (2, [5, 3], 4), 0, device=device)
    for actual, order, expected in zip(
        ts.borda_scores(y, device=device), fit.order, reference.scores(y), strict=True
    ):
        assert_allclose(actual.cpu(), expected)
        assert order.tolist() == np.argsort(expected).tolist()
    assert fit.groups[0][fit.order[0]].tolist() == [0, 0, 0, 1, 1, 1, 1]
    assert fit.groups[1][fit.order[1]].tolist() == [0, 0, 0, 0, 0, 1, 1, 1]


def test_symmetric_pools_the_scores(device):
    y = reference.noisy((9, 9, 9))
    order = np.argsort(sum(reference.scores(y)))
    expected = reference.regression(y, [order] * 3, [[4, 5]] * 3, 1)
    assert_allclose(ts.borda(y, 2, 1, symmetric=True, device=device).to_numpy(), expected)


def test_ordered_modes_stay(device):
    y = reference.noisy((6, 8, 10))
    orders = [np.arange(6), np.argsort(reference.scores(y)[1]), np.arange(10)]
    expected = reference.regression(y, orders, [[3, 3], [4, 4], [5, 5]], 1)
    assert_allclose(ts.borda(y, 2, 1, ordered=(0, -1), device=device).to_numpy(), expected)


def test_shuffling_the_input_shuffles_the_output(device):
    y = reference.noisy((12, 10, 11), missing=0.1)
    shuffle = np.ix_(*map(np.random.default_rng(0).permutation, y.shape))
    plain, shuffled = (ts.borda(x, 2, 2, device=device).to_numpy() for x in (y, y[shuffle]))
    assert_allclose(shuffled, plain[shuffle], atol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (0.1, 0.7), (3e7, -1e9)])
def test_ties_keep_index_order_in_any_unit(dtype, unit, offset, device):
    y = (np.random.default_rng(0).random((200, 12)) < 0.4).astype(float)
    fit = ts.borda(torch.tensor(y * unit + offset, dtype=dtype), 2, 1, device=device)
    assert fit.order[0].tolist() == np.argsort(y.sum(1), kind="stable").tolist()


@pytest.mark.parametrize("shape", [(2, 4_000_000), (4_000_000, 2), (2000, 2000)])
@pytest.mark.parametrize("missing", [False, True])
def test_long_float32_sums_keep_their_digits(shape, missing, device):
    y = torch.full(shape, 0.1, device=device)
    y[1::2] = 0.3
    y[0, 0] = torch.nan if missing else 0.1
    mean = float(y.double().nanmean())
    assert_allclose(ts.borda(y, 1, 0).predict([[0, 0]]).item(), mean, rtol=1e-5)
    for mode, scores in enumerate(ts.borda_scores(y)):
        assert_allclose(scores.cpu(), y.double().nanmean(1 - mode).cpu(), rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("missing", [0.85, 0.93, 0.99])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_nearly_empty_blocks_stay_near_the_data(degree, missing, dtype, device):
    y = (1000 + reference.noisy((20, 20, 20), 3, missing)).astype(dtype)
    with pytest.warns(ts.UnderdeterminedWarning, match="too few observed.*fewer blocks") as caught:
        estimate = ts.borda(y, 5, degree, device=device).to_numpy()
    low, high = np.nanmin(y), np.nanmax(y)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert 2 * low - high < estimate.min() <= estimate.max() < 2 * high - low


def test_an_empty_block_takes_the_mean_and_spares_the_rest(device):
    y = reference.noisy((8, 8))
    y[:4, :4] = np.nan
    with pytest.warns(ts.UnderdeterminedWarning, match="1 of 4 blocks"):
        estimate = ts.borda(y, 2, 2, ordered=(0, 1), device=device).to_numpy()
    expected = reference.regression(y, [range(8)] * 2, [[4, 4]] * 2, 2)
    assert_allclose(estimate, np.nan_to_num(expected, nan=np.nanmean(y)))


def test_an_empty_slice_warns(device):
    y = reference.noisy((12, 12, 12))
    y[3] = np.nan
    with pytest.warns(ts.UnderdeterminedWarning, match="1 slices have no observed cell"):
        ts.borda(y, 2, 1, device=device)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_noise_is_the_residual_deviation(missing, device):
    y = reference.noisy((12, 14), missing=missing)
    fit = ts.borda(y, 2, 1, device=device)
    freedom = np.isfinite(y).sum() - 4 * 3
    assert_allclose(fit.noise, np.sqrt(np.nansum((y - fit.to_numpy()) ** 2) / freedom))


def test_a_solve_too_large_for_memory_is_refused():
    y = torch.zeros(1).expand(300, 300, 300).clone()
    y[0, 0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"GB of memory.*fewer blocks or a lower degree"):
        ts.borda(y, 5, 50)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"blocks": 5}, ValueError, "5 blocks in mode 0, which has only 4"),
        ({"blocks": 0}, ValueError, "blocks must be at least 1"),
        ({"blocks": 1.5}, TypeError, "blocks must be a whole number"),
        ({"blocks": (1, 1, 1)}, ValueError, "3 entries but y has 2 modes"),
        ({"blocks": ([2, 1], 1)}, ValueError, "add up to 3"),
        ({"degree": -1}, ValueError, "degree must be at least 0"),
        ({"degree": True}, TypeError, "degree must be a whole number"),
        ({"symmetric": True}, ValueError, "modes of equal size"),
        ({"ordered": (2,)}, ValueError, "ordered names mode 2"),
        ({"ordered": "hour"}, ValueError, "'hour', which is no mode"),
        ({"device": "nowhere"}, ValueError, "device 'nowhere' cannot be used"),
    ],
)
def test_bad_settings(settings, error, message):
    with pytest.raises(error, match=message):
        ts.borda(np.ones((4, 6)), **{"blocks": 1, "degree": 0, **settings})


@pytest.mark.parametrize("sigma", [1e-3, 1e-5])
def test_small_noise_is_measured_in_float32(sigma):
    y = ts.simulate(1, (20, 30, 40), sigma=sigma).y.permute(1, 2, 0)
    assert ts.borda(y, 1, 2).noise == pytest.approx(sigma, rel=0.05)


def test_a_large_result_is_right_in_its_prepared_pages():
    fit = ts.borda(ts.simulate(1, (170, 171, 173)).y, 2, 1)
    cells = torch.tensor([[0, 0, 0], [85, 3, 9], [169, 170, 172]])
    assert_allclose(fit.to_tensor()[cells.unbind(1)], fit.predict(cells), atol=1e-5)


@pytest.mark.parametrize("estimator", [ts.borda, ts.lse])
def test_max_gap_counts_runs_along_the_ordered_mode(estimator):
    y = reference.noisy((8, 12))
    y[2, 3:7] = np.nan
    assert np.isnan(estimator(y, 1, 1, ordered=1).fill(y, max_gap=3)).sum() == 4
    assert not np.isnan(estimator(y, 1, 1).fill(y, max_gap=3)).any()
