import numpy as np
import pytest
import torch
from extras import optional
from numpy.testing import assert_allclose
from test_devices import ForbidMeta

import torchsmooth as ts
from torchsmooth._core import scattered
from torchsmooth._core.terms import CP, total
from torchsmooth._core.ties import Ties
from torchsmooth._families.family import Split, Task
from torchsmooth._families.process import gaussian_process as process
from torchsmooth._sources.boundary import as_source

xr = optional("xarray")
Figure = optional("matplotlib.figure", "Figure")

SHAPE = (4, 5, 3)


def test_the_gradients_on_a_list_are_autograds():
    rng = np.random.default_rng(0)
    factors = [torch.tensor(rng.normal(size=(size, 2)), requires_grad=True) for size in SHAPE]
    cells = torch.tensor(rng.integers(SHAPE, size=(40, 3)))
    CP(tuple(factors)).predict(cells).sin().sum().backward()
    actual = scattered.cp_gradients(cells, [f.detach() for f in factors], torch.cos)
    for gradient, factor in zip(actual, factors, strict=True):
        assert_allclose(gradient, factor.grad)


def explained(hidden, learned):
    design = np.hstack([learned, np.ones((len(learned), 1))])
    return 1 - np.linalg.lstsq(design, hidden)[1].sum() / hidden.var(0).sum() / len(hidden)


def test_two_hidden_coordinates_are_found_and_win(tmp_path, device):
    rng = np.random.default_rng(0)
    places = [rng.random((size, 2)) for size in (36, 30, 20)]
    a, b, c = places[0][:, None, None], places[1][:, None], places[2]
    signal = np.exp(-4 * ((a - b) ** 2).sum(-1)) * np.cos(3 * (a * c).sum(-1) + 2 * b[..., 0])
    y = np.where(rng.random(signal.shape) < 0.3, np.nan, signal + rng.normal(0, 0.1, signal.shape))
    labels = {"site": [f"${n}$" for n in range(36)], "b": range(30), "c": range(20)}
    fit = ts.denoise(xr.DataArray(y, labels), device=device)
    assert fit.candidates[0].name == "coordinates, by kernels"
    assert fit.smooth_share > 0.5
    assert fit.error(signal) < 0.7 * ts.low_rank(y).error(signal)
    frame = fit.coordinates_frame("site")
    assert list(frame.index) == labels["site"]
    assert (np.diff(frame.var()) <= 1e-12).all()
    assert explained(places[0], frame.to_numpy()[:, :3]) > 0.9
    fit.save(tmp_path / "fit.npz")
    ax = ts.plot.coordinates(ts.load(tmp_path / "fit.npz"), "site", ax=Figure().subplots())
    assert_allclose(ax.collections[0].get_offsets(), frame.to_numpy()[:, :2])
    assert len(ax.texts) > 15  # names that would cover others are left out
    for text in ax.texts:
        assert_allclose(text.xy, frame.loc[text.get_text()].to_numpy()[:2])
    with pytest.raises(ValueError, match=r"ts\.denoise gives them"):
        ts.borda(y, 1, 1).coordinates_frame(0)


def test_a_graph_in_the_plane():
    shares = []
    for rng in map(np.random.default_rng, range(3)):
        places = rng.random((110, 2))
        chance = 1 / (1 + np.exp(25 * ((places[:, None] - places) ** 2).sum(-1) - 2))
        upper = np.triu(rng.random(chance.shape) < chance, 1)
        fit = ts.denoise(upper | upper.T, mask="distinct")
        assert max(fit.candidates, key=lambda each: each.weight).name == "coordinates, by features"
        assert_allclose(fit.to_numpy(), fit.to_numpy().T, atol=1e-6)
        assert torch.equal(*fit.coordinates)
        shares.append(explained(places, fit.coordinates[0].numpy()[:, :2]))
    assert np.mean(shares) > 0.85


@pytest.mark.parametrize("kind", ["counts", "weighted", "symmetric"])
def test_larger_fits_keep_to_the_device_and_to_the_callers_modes(kind, device):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.outer(rng.random(22), rng.random(22)) * 6).astype(float)
    y = torch.tensor(y + y.T if kind == "symmetric" else y, device=device)
    options = {"ordered": 1} if kind == "counts" else {}
    options |= {"weights": rng.random(y.shape) + 0.2} if kind == "weighted" else {}
    y[3, 3] = torch.nan
    with torch.device("meta"), ForbidMeta(), torch.inference_mode():
        fit = ts.denoise(y, **options)
    assert {x.device.type for x in (fit.to_tensor(), fit.outliers, *fit.coordinates)} == {device}


def test_the_data_sets(data_folder):
    shapes = {"hangzhou": (80, 108, 25), "birmingham": (30, 77, 18), "munsingen": (59, 70)}
    for name, shape in shapes.items():
        assert getattr(ts.datasets, name)().shape == shape
    for name, edges in {"usair": 2126, "celegans": 2148, "kinships": 10686 / 2}.items():
        assert np.nansum(getattr(ts.datasets, name)(data_folder).values) == 2 * edges


@pytest.mark.parametrize("seed", [2, 7])
def test_the_kernels_do_not_run_away_with_their_own_draws(seed):
    """Short, smooth rows leave much freedom in the missing cells."""
    rng = np.random.default_rng(seed)
    slopes = 1.5 + 0.12 * rng.standard_t(2, (140, 12)).cumsum(1)
    y = 55 + 12 * rng.normal(size=(140, 1)) + slopes.cumsum(1)
    hidden = rng.random(y.shape) < 0.36
    data = as_source(np.where(hidden, np.nan, y), None, None).resident("denoise").standardised()
    _, models = process.start(Split(data, data, None), Task(Ties(), {}, 0))
    estimate = data.unit.restore(total(models[process.NAME].terms)).numpy()
    assert np.mean((estimate - y)[hidden] ** 2) < 0.015 * y.var()
