import io
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose
from test_devices import ForbidMeta, Operations
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torchsmooth as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")

SHAPE = (6, 5, 4)
LAYERS = {
    "hard": partial(ts.nn.SmoothDenoiser, (2, 1, 1), 1),
    "soft": partial(ts.nn.SmoothDenoiser, (2, 1, 1), 1, 0.3),
    "search": partial(ts.nn.SmoothDenoiser, (2, 1, 1), 1, search=True),
    "soft search": partial(ts.nn.SmoothDenoiser, (2, 1, 1), 1, 0.3, search=True),
    "learned": partial(ts.nn.LearnedOrderDenoiser, SHAPE, (2, 1, 1), 1),
    "hardened": lambda: ts.nn.LearnedOrderDenoiser(SHAPE, (2, 1, 1), 1).harden(),
}


def samples(count, shape=SHAPE, missing=0.0):
    return torch.tensor(np.stack([reference.noisy(shape, seed, missing) for seed in range(count)]))


@pytest.fixture(params=LAYERS)
def layer(request):
    return LAYERS[request.param]()


@pytest.mark.parametrize("missing", [0, 0.2, 0.9])
@pytest.mark.parametrize("options", [{}, {"symmetric": True}, {"ordered": (1,)}])
def test_equals_borda_on_each_sample(options, missing, device):
    y = samples(6, (8, 8, 8), missing).to(device) + 1000
    expected = torch.stack([ts.borda(x, (2, 1, [5, 3]), 2, **options).to_tensor() for x in y])
    layer = ts.nn.SmoothDenoiser((2, 1, [5, 3]), 2, **options)
    assert_close(layer(y.view(2, 3, 8, 8, 8)).flatten(0, 1), expected, atol=1e-7, rtol=0)
    assert_close(layer(y[0].nan_to_num(1e6), ~y[0].isnan()), expected[0], atol=1e-7, rtol=0)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_cold_relaxation_is_the_hard_sort(missing):
    y = samples(3, missing=missing)
    assert_close(ts.nn.SmoothDenoiser((2, 1, 1), 1, 1e-6)(y), LAYERS["hard"]()(y))


@pytest.mark.parametrize("masked", [False, True])
def test_gradcheck(layer, masked, device):
    layer, y = layer.to(device, torch.float64), samples(2).to(device)
    mask = ~samples(2, missing=0.2).isnan().to(device) if masked else None
    names = [name for name, _ in layer.named_parameters()]

    def call(y, *parameters):
        return torch.func.functional_call(
            layer, dict(zip(names, parameters, strict=True)), (y, mask)
        )

    inputs = (y.requires_grad_(), *layer.parameters())
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)


@pytest.mark.parametrize("value", [0.0, 3.0, torch.nan])
@pytest.mark.parametrize("masked", [False, True])
def test_gradients_are_finite_on_constant_input(layer, value, masked):
    y = torch.full((2, *SHAPE), value, requires_grad=True)
    out = layer(y, torch.tensor([True, False, True, True]) if masked else None)
    (out * samples(2)).sum().backward()
    assert_allclose(out.detach(), np.nan_to_num(value), atol=1e-5)
    assert all(x.grad is None or x.grad.isfinite().all() for x in (y, *layer.parameters()))


def test_no_loop_over_samples():
    layer, counts = LAYERS["hard"](), []
    for count in (2, 2, 9):
        y = samples(count, missing=0.1)
        with Operations() as operations:
            layer(y)
        counts.append(len(operations.names))
    assert counts[1] == counts[2]


def test_autocast_and_half_precision(layer, device):
    layer, y = layer.to(device), samples(2, missing=0.1).to(device).bfloat16()
    with torch.autocast(device):
        actual = layer(y)
    assert_close(actual, layer(y.float()), atol=0, rtol=0)


def test_devices(layer):
    y = samples(2, missing=0.1)
    with torch.device("meta"), ForbidMeta():
        assert layer(y).device == y.device
    layer = layer.to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert layer(torch.empty(y.shape, device="meta"), torch.ones(4) > 0).shape == y.shape


def test_training_after_inference_mode():
    layer, y = ts.nn.SmoothDenoiser((1, 1, 1), 3), samples(2, missing=0.1)
    with torch.inference_mode():
        layer(y)
    layer(y.requires_grad_()).sum().backward()
    assert y.grad.isfinite().all()


def test_pickling_and_loader_workers(layer):
    y = samples(4).float()
    copy = pickle.loads(pickle.dumps(layer)).requires_grad_(False)
    loader = torch.utils.data.DataLoader(y, batch_size=None, collate_fn=copy, num_workers=1)
    assert_close(torch.stack(list(loader)), layer(y))


@pytest.mark.parametrize("name", ["hard", "soft", "learned", "soft search"])
def test_compiles_to_one_graph(name, device):
    torch.compiler.reset()
    layer = LAYERS[name]().to(device)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for count in (2, 3) if name == "hard" else (2,):  # a second size compiles a dynamic graph
        y = samples(count, missing=0.1).to(device).float().requires_grad_()
        results = [f(y) for f in (compiled, layer)]
        assert_close(*results)
        assert_close(*(torch.autograd.grad(out.square().sum(), y) for out in results))


def test_learns_a_shared_order_and_keeps_it(device):
    rng = np.random.default_rng(0)
    x, z = (torch.tensor(rng.permutation(n) / n).float() for n in (12, 10))
    weights = torch.tensor(rng.standard_normal((3, 64, 1, 1))).float()
    y = (weights[0] * x[:, None] + weights[1] * z + weights[2] * x[:, None] * z).to(device)
    layer = ts.nn.LearnedOrderDenoiser((12, 10), 1, 2).to(device)
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(150):
        optimizer.zero_grad()
        (layer(y) - y).square().mean().backward()
        optimizer.step()
    assert layer.harden().order[0].tolist() in (x.argsort().tolist(), (-x).argsort().tolist())
    assert_close(layer(y), y, atol=1e-4, rtol=0)

    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    loaded = ts.nn.LearnedOrderDenoiser((12, 10), 1, 2, 5.0).to(device)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert (loaded.hardened, loaded.temperature) == (True, 1.0)
    assert_close(loaded(y), layer(y))


def test_version_1_state_opens():
    layer = ts.nn.LearnedOrderDenoiser((3, 4), 1, 1, ordered=1)
    layer.load_state_dict(torch.load(Path(__file__).parent / "data" / "layer_v1.pt"))
    assert (layer.order[0].tolist(), layer.temperature, layer.hardened) == ([2, 0, 1], 0.5, True)


def test_bad_input():
    with pytest.raises(ValueError, match="30,000 indices is too large"):
        ts.nn.SmoothDenoiser((2, 2), 1, 0.1)(torch.ones(30_000, 4))
    with pytest.raises(ValueError, match="one entry per mode"):
        ts.nn.SmoothDenoiser(3, 1)
    with pytest.raises(ValueError, match="temperature"):
        ts.nn.SmoothDenoiser((1, 1), 1, 0)
    with pytest.raises(ValueError, match="2 axes but blocks names 3 modes"):
        LAYERS["hard"]()(torch.ones(3, 3))
    with pytest.raises(ValueError, match="does not broadcast"):
        LAYERS["hard"]()(samples(1), torch.ones(3))
    with pytest.raises(ValueError, match="layer's shape"):
        LAYERS["learned"]()(torch.ones(6, 5, 5))
    with pytest.raises(TypeError, match=r"torch\.as_tensor"):
        LAYERS["hard"]()(np.ones(SHAPE))
