"""The model of time that a fit lends to a layer, to `extend` and to `forecast`."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from extras import optional
from stand_in import launches_and_waits
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn
from torch.testing import assert_close

import torchsmooth as ts
from torchsmooth._cli import main
from torchsmooth._families.time import kalman, state_space
from torchsmooth._inputs.times.spacing import following
from torchsmooth.nn import SeriesDenoiser

DATA = Path(__file__).parent / "data"
MIXING = np.array([[1, 0.8, -0.5], [0, 0.6, 0.3], [0, 0, 0.8]])
UNITS, NOISE = np.array([1, 100, 0.01]), 0.1


def simulated(memory, steps, seed):
    """A vector autoregression of order 1, under white noise."""
    rng = np.random.default_rng(seed)
    series = rng.normal(size=(steps, 3)) @ MIXING
    for step in range(1, steps):
        series[step] += memory * series[step - 1]
    return torch.tensor(rng.normal(series, NOISE) * UNITS)


def with_gaps(x, share=0.4):
    lost = torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < share
    return x.masked_fill(lost, torch.nan)


def dense_posterior(covariance, y, causal):
    """Condition a Gaussian on a (steps, channels) window, one step's cells at a time."""
    steps = np.arange(y.size) // y.shape[1]
    values = y.ravel()
    means, variances = np.zeros((2, y.size))
    for step in range(len(y)):
        seen = ~np.isnan(values) & ((steps <= step) | (not causal))
        own = steps == step
        across = covariance[np.ix_(seen, own)]
        gains = np.linalg.solve(covariance[np.ix_(seen, seen)], across)
        means[own] = values[seen] @ gains
        variances[own] = covariance.diagonal()[own] - (gains * across).sum(0)
    return means.reshape(y.shape), variances.clip(0).reshape(y.shape) ** 0.5


def plainly(y, causal):
    """Fill by the last value, or by linear interpolation."""
    steps = np.arange(len(y))
    columns = []
    for column in y.numpy().T:
        seen = np.flatnonzero(~np.isnan(column))
        last = seen[(np.searchsorted(seen, steps, "right") - 1).clip(0)]
        columns.append(column[last] if causal else np.interp(steps, seen, column[seen]))
    return torch.tensor(np.stack(columns, 1))


def error(found, truth):
    return float(((found - truth) / torch.tensor(UNITS)).square().mean().sqrt())


TRUTH = simulated(0.9, 1000, 1)
NEW = with_gaps(TRUTH)
BATCH = NEW[:80].view(4, 20, 3).float()


@pytest.fixture(scope="module")
def fit():
    y = with_gaps(simulated(0.9, 1000, 0), 0.1)
    return ts.denoise(y, ordered=0, variables=1, effort="quick")


@pytest.fixture(scope="module")
def layer(fit):
    return SeriesDenoiser(fit)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("memory", [0.9, 1.0], ids=["autoregression", "random walk"])
def test_it_agrees_with_the_true_gaussian(memory, causal, fit):
    if memory == 1:
        fit = ts.denoise(simulated(1, 1000, 0), ordered=0, variables=1, effort="quick")
    y = with_gaps(simulated(memory, 160, 2)[100:])
    y[0] = simulated(memory, 160, 2)[100]
    steps = np.arange(len(y))
    in_time = 1e4 + np.minimum.outer(steps, steps)
    if memory < 1:
        in_time = memory ** abs(steps[:, None] - steps) / (1 - memory**2)
    covariance = np.kron(in_time, MIXING.T @ MIXING) + NOISE**2 * np.eye(y.numel())
    means, deviations = dense_posterior(covariance, y.numpy() / UNITS, causal)
    layer, gaps = SeriesDenoiser(fit, causal), y.isnan().numpy()
    distances = (layer(y).numpy() / UNITS - means)[gaps] / deviations[gaps]
    assert np.sqrt(np.mean(distances**2)) < 0.3
    ratios = (layer.deviation(y).numpy() / UNITS)[gaps] / deviations[gaps]
    assert np.median(ratios) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("causal", [False, True])
def test_the_filter_is_exact_for_its_own_model(causal, fit, monkeypatch):
    model = fit._time_model(0)
    model = model._replace(shocks=model.shocks[1:], start=model.start[1:])
    monkeypatch.setattr(kalman, "_PRIOR_CELLS", 1e12)
    monkeypatch.setattr(kalman, "_PRIOR_SCALE", 1.0)
    # Three blocks of cells are linear in the first state and in three shocks.
    transition, shocks = model.transition[0].numpy(), model.shocks[0, 0].numpy()
    size, states = transition.shape
    sources = np.kron(np.eye(4), shocks)
    sources[:size, :size] = np.diag(np.r_[np.zeros(size - states), model.start[0, 0]])
    own = np.split(np.eye(4 * size), 4)
    for block in range(1, 4):
        own[block] = own[block] + transition @ own[block - 1][-states:]
    cells = np.concatenate([each[:-states] for each in own[1:]])
    y = NEW[: 3 * kalman._block_steps(model)]
    standard = ((y - model.mean) / model.scale).numpy()
    means, deviations = dense_posterior(cells @ sources @ cells.T, standard, causal)
    found, gaps = kalman.posterior(model, y[None], causal, True)[0], y.isnan()
    assert_close(((found[0] - model.mean) / model.scale)[gaps], torch.tensor(means)[gaps])
    assert_close((found[1] / model.scale)[gaps], torch.tensor(deviations)[gaps])


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("shift", [0, 6, -20])
def test_a_level_that_has_moved_is_followed(causal, shift, fit):
    truth = TRUTH + shift * TRUTH.std(0) * torch.tensor([1, -1, 1])
    y = with_gaps(truth).view(25, 40, 3)
    y[:, 0] = truth[::40]
    plain = torch.cat([plainly(window, causal) for window in y])
    assert error(SeriesDenoiser(fit, causal, fill=True)(y).view(-1, 3), truth) < error(plain, truth)


def test_a_causal_layer_ignores_later_steps(fit):
    layer, y = SeriesDenoiser(fit, causal=True), NEW[:50]
    for steps in (1, 13, 14, 33):
        other = torch.cat([y[:steps], 50 * TRUTH[100:130]])
        for method in (layer, layer.deviation):
            assert_close(method(other)[:steps], method(y)[:steps], atol=0, rtol=1e-12)
            assert_close(method(y[:steps]), method(y)[:steps])


def test_an_empty_window_gets_the_training_level_and_a_wide_deviation(fit, layer):
    empty, fitted = torch.full((5, 3), torch.nan).double(), fit.to_tensor()
    assert ((layer(empty) - fitted.mean(0)).abs() < 0.01 * fitted.std(0)).all()
    assert (layer.deviation(empty) > fitted.std(0)).all()
    assert layer(empty[:0]).shape == layer.deviation(empty[:0]).shape == (0, 3)


def test_masks_batches_and_fill(fit, layer, device):
    expected = torch.stack([layer(window) for window in BATCH])
    moved, y = copy.deepcopy(layer).to(device), BATCH.to(device)
    found = moved(y.nan_to_num(torch.inf).view(2, 2, 20, 3), ~y.isnan().view(2, 2, 20, 3))
    assert error(found.cpu().view_as(BATCH), expected) < 1e-4
    assert_close(SeriesDenoiser(fit, fill=True)(BATCH), layer(BATCH).where(BATCH.isnan(), BATCH))


@pytest.mark.parametrize("causal", [False, True])
def test_gradients_are_right_and_the_host_never_waits(causal, fit):
    layer, mask = SeriesDenoiser(fit, causal), ~NEW[:16].isnan()
    units = torch.tensor(UNITS)
    y = (TRUTH[:16] / units).requires_grad_()
    for method in (layer, layer.deviation):
        function = lambda y, method=method: method(y * units, mask) / units  # noqa: E731
        assert torch.autograd.gradcheck(function, y, fast_mode=True)
    y = BATCH.clone().requires_grad_()
    assert launches_and_waits(lambda: (layer(y) + layer.deviation(y)).sum().backward())[1] == 0
    assert y.grad.isfinite().all()


def test_many_channels_are_grouped_with_similar_ones(monkeypatch):
    monkeypatch.setattr(state_space, "_GROUP_CHANNELS", 4)
    rng = np.random.default_rng(0)
    truth = torch.tensor(rng.normal(size=(300, 3))[:, np.arange(11) % 3])
    model = state_space.state_space(truth, *torch.full((2, 11), 0.1), torch.tensor([-9, 9]))
    y = with_gaps(truth[:40], 0.1).requires_grad_()
    found = kalman.posterior(model, y[None], False, False)[0, 0]
    assert model.noise.shape == (3, 4)
    assert (found - truth[:40])[y.isnan()].abs().median() < 0.1
    monkeypatch.setattr(kalman, "_MOST_KEPT", 1)
    assert_close(kalman.posterior(model, y[None], False, False)[0, 0], found)
    found.sum().backward()
    assert y.grad.nan_to_num().mean() > 0.5


def test_it_does_what_other_layers_do_in_a_pipeline(layer):
    expected = layer(BATCH)
    with torch.autocast("cpu"):
        assert_close(layer(BATCH), expected)
    assert_close(copy.deepcopy(layer).bfloat16()(BATCH), expected.bfloat16())
    assert_close(pickle.loads(pickle.dumps(layer))(BATCH), expected)
    average = AveragedModel(layer, use_buffers=True, avg_fn=get_ema_avg_fn(0.9))
    for _ in range(3):
        average.update_parameters(layer)
    loader = torch.utils.data.DataLoader(BATCH, None, collate_fn=layer, num_workers=1, timeout=60)
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    limit = {"max": 1 << 20} if torch.__version__ < "2.7" else {}
    batch = {0: torch.export.Dim("batch", **limit)}
    exported = torch.export.export(layer, (BATCH[:3].clone(),), dynamic_shapes=(batch,)).module()
    for found in (average(BATCH), torch.stack([*loader]), compiled(BATCH), exported(BATCH)):
        assert error(found, expected) < 1e-4


def test_the_state_of_version_1_opens_and_a_newer_one_is_refused():
    stored, layer = torch.load(DATA / "series_v1.pt"), SeriesDenoiser()
    with pytest.raises(ValueError, match="load_state_dict"):
        layer(stored["y"])
    layer.load_state_dict(stored["state"])
    assert_close(layer(stored["y"]), stored["output"], atol=1e-4, rtol=1e-4)
    with pytest.raises(ValueError, match="newer torchsmooth"):
        layer.load_state_dict(stored["state"] | {"_extra_state": torch.tensor([2])})


def test_a_state_never_lets_a_causal_layer_see_the_future(fit):
    causal = SeriesDenoiser(fit, causal=True, fill=True)
    empty = SeriesDenoiser()
    empty.load_state_dict(causal.state_dict())
    assert_close(empty(BATCH), causal(BATCH))
    causal.load_state_dict(SeriesDenoiser(fit).state_dict())
    assert_close(causal(BATCH), empty(BATCH))


def test_bad_input_names_its_remedy(fit, layer):
    for use in (SeriesDenoiser, lambda each: each.forecast(3)):
        with pytest.raises(ValueError, match="ordered=0"):
            use(ts.borda(TRUTH, 1, 1))
        with pytest.raises(ValueError, match="mode="):
            use(ts.borda(TRUTH, 1, 1, ordered=(0, 1)))
    with pytest.raises(ValueError, match="not ordered"):
        fit.forecast(3, mode=1)
    with pytest.raises(ValueError, match="steps before the channels"):
        layer(BATCH.mT)
    with pytest.raises(ValueError, match="steps"):
        fit.forecast(0)


def test_extend_takes_new_steps_as_a_window(fit, layer, tmp_path):
    new, gaps = fit.extend(NEW), NEW.isnan()
    assert_close(new.to_tensor(), layer(NEW))
    assert error(new.fill(NEW), TRUTH) < error(plainly(NEW, False), TRUTH)
    low, high = new.interval(0.9)
    assert 0.86 < ((low < TRUTH) & (high > TRUTH))[gaps].double().mean() < 0.94
    new.save(tmp_path / "new.npz")
    loaded = ts.load(tmp_path / "new.npz")
    assert_close(loaded.sample(1), new.sample(1))
    assert_close(loaded.forecast(3).interval(), new.forecast(3).interval())


def test_extend_joins_channels_that_the_layer_keeps_apart():
    rng = np.random.default_rng(0)
    truth = torch.tensor(rng.normal(size=(250, 10)) @ rng.normal(size=(10, 34)))
    fit = ts.denoise(
        truth[:200] + 0.1 * torch.tensor(rng.normal(size=(200, 34))), ordered=0, effort="quick"
    )
    y = with_gaps(truth[200:], 0.3)
    in_groups = (SeriesDenoiser(fit)(y) - truth[200:]).square().mean()
    assert fit.extend(y).error(truth[200:]) < in_groups / 4


def test_the_transformer_uses_the_order_of_its_rows():
    denoiser = optional("torchsmooth.sklearn", "Denoiser")(ordered=0, effort="quick", fill=True)
    found = denoiser.fit(NEW[:600].numpy() / UNITS).transform(NEW[600:].numpy() / UNITS) * UNITS
    assert error(torch.tensor(found), TRUTH[600:]) < error(plainly(NEW[600:], False), TRUTH[600:])


def test_a_forecast_has_the_law_of_the_autoregression(fit):
    last = int((TRUTH[100:, 0]).abs().argmax()) + 100
    future = fit.extend(TRUTH[last - 50 : last + 1]).forecast(6)
    decay = 0.9 ** torch.arange(1, 7)[:, None]
    assert error(future.to_tensor(), decay * TRUTH[last]) < 0.15 * TRUTH[last, 0].abs()
    spreads = ((1 - decay**2) / 0.19).sqrt() * torch.tensor(np.linalg.norm(MIXING, axis=0) * UNITS)
    low, high = future.interval(0.9)
    assert_close((high - low) / 3.29, spreads, atol=0, rtol=0.4)
    draws = future.sample(200)
    assert 0.85 < ((low < draws) & (draws < high)).double().mean() < 0.95
    pairs = torch.stack([draws[:, 5, 0], draws[:, 4, 0], draws[:, 5, 1]])
    assert pairs.corrcoef()[0, 1:].tolist() == pytest.approx([0.87, 0.8], abs=0.1)


def test_counts_along_any_mode_stay_counts():
    rates = 3 * np.exp(2 * np.sin(np.arange(130) * np.pi / 6)) * np.arange(1, 5).reshape(2, 2, 1)
    y = np.random.default_rng(0).poisson(rates[..., :120])
    future = ts.denoise(y, ordered=2, effort="quick").forecast(10)
    assert future.error(rates[..., 120:]) < 0.1 * rates.var()
    draws = future.sample(5)
    assert_close(draws, draws.round().clamp(min=0))


def test_the_command_forecasts_a_single_series_by_date(tmp_path):
    days = np.datetime64("2024-01-01") + np.arange(60)
    rows = (f"{day},{10 + np.sin(n * np.pi / 3.5):.3f}\n" for n, day in enumerate(days))
    (tmp_path / "in.csv").write_text("day,sales\n" + "".join(rows))
    flags = ["--forecast", "2", "--interval", "0.9", "--effort", "quick"]
    main(["denoise", str(tmp_path / "in.csv"), "-o", str(tmp_path / "out.csv"), *flags])
    _, first, second = (line.split(",") for line in (tmp_path / "out.csv").read_text().split())
    assert [first[0], second[0]] == ["2024-03-01", "2024-03-02"]
    assert float(second[2]) < 10 + np.sin(61 * np.pi / 3.5) < float(second[3]) < 10


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (np.array(["2023-11-30", "2023-12-31"], "M8[ns]"), ["2024-01-31", "2024-02-29"]),
        (np.array(["2023 Q3", "2023 Q4"], object), ["2024 Q1", "2024 Q2"]),
        (np.array([5, 10, 20, 25]), [30, 35]),
        (np.array([0.5, 0.75, 1.0]), [1.25, 1.5]),
        (np.array(["low", "high"], object), ["+1", "+2"]),
    ],
)
def test_labels_continue(labels, expected):
    assert following(labels, 2).tolist() == np.array(expected, labels.dtype).tolist()
