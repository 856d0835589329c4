"""The layers in a training pipeline: tuning, padding, averaging, casts, export, workers and DDP."""

import copy
import itertools
import pickle
import sys
from pathlib import Path

import pytest
import torch
from extras import optional
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn
from torch.testing import assert_close

import torchsmooth as ts
from torchsmooth._families.rows.known import KnownRows

load_digits = optional("sklearn.datasets", "load_digits")

DATA = Path(__file__).parent / "data"
SHAPE = (7, 8)


def draws(shapes, model=1, **options):
    """Noisy samples and their signals, padded with NaN."""
    largest = torch.tensor(shapes).amax(0).tolist()
    y, signal = torch.full((2, len(shapes), *largest), torch.nan)
    for seed, shape in enumerate(shapes):
        box, drawn = (seed, *map(slice, shape)), ts.simulate(model, shape, seed=seed, **options)
        y[box], signal[box] = drawn.y, drawn.signal
    return y, signal


def error(layer, y, signal):
    return float((layer(y) - signal).square().nanmean())


Y = ts.simulate(1, (40, *SHAPE), missing=0.2).y


def loaded(state):
    layer = ts.nn.FrozenDenoiser()
    layer.load_state_dict(state)
    return layer


def with_rows():
    """The state of a table's layer, without the cost of learning a distance."""
    cells, rows = Y[0].numel(), Y.flatten(1)
    seen, values = (~rows.isnan()).float(), rows.nan_to_num()
    known = KnownRows(
        torch.zeros(cells),
        torch.ones(cells),
        torch.eye(cells) + 0.5,
        torch.stack([values, seen, values / 2]),
        torch.full((4, cells, cells), 0.05),
        torch.ones(3, cells),
        torch.tensor([0.5, 1, 0, 0, 0]),
    )
    assert known.fits(cells)
    near = {f"near_{name}": x for name, x in known._asdict().items()}
    return loaded(LAYERS["frozen"]().state_dict() | near)


LAYERS = {
    "frozen": lambda: ts.nn.FrozenDenoiser(ts.borda(Y, 1, 2)),
    "stored": lambda: loaded(torch.load(DATA / "frozen_v1.pt")),
    "table": with_rows,
    "hard": lambda: ts.nn.SmoothDenoiser((1, 1), 2, padded=True),
    "soft": lambda: ts.nn.SmoothDenoiser((1, 1), 2, 0.1),
    "learned": lambda: ts.nn.LearnedOrderDenoiser(SHAPE, 1, 2),
    "hardened": lambda: ts.nn.LearnedOrderDenoiser(SHAPE, 1, 2).harden(),
}
FROZEN = ["frozen", "stored", "table"]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (lambda x, z: 2 * x + 2 * z, {"missing": 0.1}),
        (lambda x, z: 3.0 * (x > 0.5) + 3.0 * (z > 0.5) * (1 + (x > 0.5)), {"missing": 0.1}),
        (lambda x, z: 3.0 * (x > 0.5) + 2.0 * (z > 0.25) * (1 + (x > 0.5)), {}),
        (lambda x, z: 3 * x + 3 * z + 2 * x * z, {"sigma": 0.1}),
    ],
    ids=["plane", "steps", "uneven steps", "little noise"],
)
def test_tuning_finds_the_best_fixed_setting(function, options, device):
    y, signal = (x.to(device) for x in draws([(16, 12)] * 60, function, **options))
    counts = itertools.product((1, 2, 4), (1, 2, 3, 4))
    fixed = [ts.nn.SmoothDenoiser(blocks, degree) for blocks in counts for degree in range(4)]
    best = min(error(layer, y, signal) for layer in fixed)
    assert error(ts.nn.SmoothDenoiser.tuned(y), y, signal) < 1.05 * best


@pytest.mark.parametrize("symmetric", [False, True])
def test_tuning_does_not_follow_noise(symmetric):
    y = torch.randn(60, 12, 12, generator=torch.Generator().manual_seed(0))
    layer = ts.nn.SmoothDenoiser.tuned(y + y.mT if symmetric else y, symmetric=symmetric)
    assert (layer.blocks, layer.degree, layer.symmetric) == ((1, 1), 0, symmetric)


def test_tuning_on_sparse_graphs_keeps_the_ranking_and_beats_a_constant():
    generator = torch.Generator().manual_seed(0)
    activity = torch.randn(150, 20, generator=generator).mul(0.7).exp() / 4
    chances = (activity[:, None] * activity[..., None]).clamp(max=1)
    draws = torch.rand(2, *chances.shape, generator=generator).triu(1)
    edges, hidden = draws + draws.mT < torch.stack([chances, torch.full_like(chances, 0.5)])
    y = edges.float().masked_fill(hidden, torch.nan)
    lost = chances.where(hidden & ~torch.eye(20, dtype=torch.bool), torch.nan)
    layer = ts.nn.SmoothDenoiser.tuned(y, symmetric=True)
    unshrunk = ts.nn.SmoothDenoiser(layer.blocks, layer.degree, symmetric=True)
    constant = ts.nn.SmoothDenoiser((1, 1), 0)
    assert error(layer, y, lost) < 0.9 * min(error(each, y, lost) for each in (constant, unshrunk))
    with pytest.raises(ValueError, match="from 0 to 1"):
        ts.nn.SmoothDenoiser((1, 1), 1, shrinkage=2)


@pytest.mark.filterwarnings("ignore:plain means")  # these are slices of one tensor, and so aligned
def test_tuning_ignores_masked_cells_and_refuses_bad_input():
    tuned = ts.nn.SmoothDenoiser.tuned
    assert_close(tuned(Y.nan_to_num(torch.inf), ~Y.isnan())(Y), tuned(Y)(Y))
    assert tuned(Y[:1, :1, :2])(Y).isfinite().all()
    for bad, text in [(Y[0], "two modes"), (Y / 0, "infinity"), (Y[:0], "no observed cell")]:
        with pytest.raises(ValueError, match=text):
            tuned(bad)
    with pytest.raises(TypeError, match="padding"):
        tuned(list(Y))


@pytest.mark.parametrize("temperature", [None, 0.05])
@pytest.mark.parametrize("options", [{}, {"symmetric": True}, {"ordered": 1}])
def test_padding_costs_next_to_nothing(temperature, options):
    sizes, symmetric = [*range(12, 25)], "symmetric" in options
    y, signal = draws([(n, n) for n in sizes], lambda x, z: 2 * (x + z), symmetric=symmetric)
    if "ordered" in options:
        order = signal.nanmean(1, keepdim=True).argsort().expand_as(y)  # NaN sorts last
        y, signal = y.gather(2, order), signal.gather(2, order)
    plain = ts.nn.SmoothDenoiser((1, 1), 1, temperature, **options)
    padded = ts.nn.SmoothDenoiser((1, 1), 1, temperature, **options, padded=True)
    alone = y.clone()
    for sample, n in zip(alone, sizes, strict=True):
        sample[:n, :n] = plain(sample[:n, :n])
    assert (padded(y) - alone).square().nanmean() < 0.1 * (plain(y) - alone).square().nanmean()
    assert_close(padded(y[-1]), plain(y[-1]))
    padded(y.requires_grad_()).square().sum().backward()
    assert y.grad.isfinite().all()


@pytest.mark.parametrize("name", [*FROZEN, "hardened"])
@pytest.mark.parametrize(
    "rule", [{}, {"avg_fn": get_ema_avg_fn(0.9)}, {"multi_avg_fn": get_ema_multi_avg_fn(0.98)}]
)
def test_weight_averaging_changes_nothing(name, rule):
    layer = LAYERS[name]()
    for network in (layer, copy.deepcopy(layer).double().float()):
        average = AveragedModel(network, use_buffers=True, **rule)
        for _ in range(4):
            average.update_parameters(network)
        assert_close(average(Y), layer(Y), atol=1e-4, rtol=1e-4)


def test_a_state_that_averaging_spoiled_is_mended():
    layer = LAYERS["frozen"]()
    spoiled = layer.state_dict() | {"limits": torch.full((2,), torch.nan)}
    assert_close(loaded(spoiled)(Y), layer(Y))


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_cast_rounds_only_the_output(name, dtype, device):
    layer, y = LAYERS[name]().to(device), Y[:4].to(device, dtype).requires_grad_()
    expected = layer(y)
    network = torch.nn.Sequential(layer, torch.nn.Linear(SHAPE[1], 1)).to(dtype).to(device)
    network(y).sum().backward()
    assert y.grad.isfinite().all()
    assert_close(pickle.loads(pickle.dumps(layer))(y), expected.to(dtype), atol=0, rtol=0)
    assert expected.dtype == torch.float32
    assert_close(layer.float()(y), expected)


@pytest.mark.parametrize("name", FROZEN)
@pytest.mark.parametrize("complete", [False, True])
def test_slices_with_the_same_gaps_share_their_factorisations(name, complete, monkeypatch):
    layer, y = LAYERS[name](), Y[:5].double().nan_to_num(1.0)
    y = y if complete else y.masked_fill(Y[0].isnan(), torch.nan)
    assert_close(layer(y), layer(torch.cat([y, Y[5:6]]))[:5])
    factorised, cholesky = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda x: factorised.append(x) or cholesky(x))
    layer(y)
    assert sum(x.numel() for x in factorised) == layer.roots.numel()
    factorised.clear()
    monkeypatch.setattr("torchsmooth._families.rows.gaussian.cholesky_ex", torch.linalg.cholesky_ex)
    layer(y)
    assert sum(x.numel() for x in factorised) <= layer.roots.numel() + y[0].numel() ** 2


@pytest.mark.filterwarnings("ignore:There is a performance drop")  # of clamp_ under vmap
@pytest.mark.parametrize("name", FROZEN)
def test_chunks_and_vmap_change_nothing(name, monkeypatch):
    layer, y = LAYERS[name](), Y[:3].double()
    expected = layer(y)
    assert_close(torch.func.vmap(layer)(y), expected)
    assert layer(y[:0]).shape == y[:0].shape
    monkeypatch.setattr("torchsmooth._core.chunks.tile_cells", lambda _: 1)
    assert_close(layer(y), expected)


def on_digits():
    images = torch.tensor(load_digits().images).float()
    return ts.nn.FrozenDenoiser(ts.low_rank(images[:300], 8)), images[300:450]


@pytest.mark.parametrize("case", [on_digits, lambda: (with_rows(), Y)], ids=["digits", "table"])
def test_export_with_a_dynamic_batch(case):
    limit = {"max": 1 << 20} if torch.__version__ < "2.7" else {}
    (layer, y), batch = case(), {0: torch.export.Dim("batch", **limit)}
    exported = torch.export.export(layer, (y[:4].nan_to_num(),), dynamic_shapes=(batch,)).module()
    for samples in (y[:1], y, y.masked_fill(y == y.roll(1, 0), torch.nan)):
        assert_close(exported(samples), layer(samples))


def test_a_trainable_layer_in_a_loader_worker():
    layer = LAYERS["learned"]()
    loader = torch.utils.data.DataLoader(
        Y[:2], batch_size=None, collate_fn=layer, num_workers=1, timeout=60
    )
    assert_close(torch.stack(list(loader)), layer(Y[:2]))


def test_hardening_under_a_running_ddp(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    layer, store = LAYERS["learned"](), torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        network = torch.nn.Sequential(layer, torch.nn.Linear(SHAPE[1], 1))
        network = torch.nn.parallel.DistributedDataParallel(network)
        for step in range(4):
            network.zero_grad()
            network(Y[:4]).square().mean().backward()
            assert bool(layer.logits["0"].grad.any()) == (step < 2)
            if step == 1:
                layer.harden()
    finally:
        torch.distributed.destroy_process_group()
    assert not layer(Y).requires_grad


def test_the_learned_state_of_version_2_opens_and_a_newer_one_is_refused():
    layer, state = ts.nn.LearnedOrderDenoiser((3, 4), 1, 1), torch.load(DATA / "layer_v2.pt")
    layer.load_state_dict(state)
    assert (layer.order[0].tolist(), layer.temperature, layer.hardened) == ([2, 0, 1], 0.5, True)
    state["_extra_state"][0] += 1
    with pytest.raises(ValueError, match="newer torchsmooth"):
        layer.load_state_dict(state)


def test_the_frozen_state_of_version_2_opens_and_a_newer_one_is_refused():
    stored = torch.load(DATA / "frozen_v2.pt")
    state, layer = stored["state"], loaded(stored["state"])
    assert_close(layer(stored["y"]), stored["output"])
    assert_close(layer.state_dict(), state)
    assert state["_extra_state"].tolist() == [2]
    layer.load_state_dict(torch.load(DATA / "frozen_v1.pt"))
    assert "near_rows" in state.keys() - layer.state_dict().keys()
    with pytest.raises(ValueError, match="newer torchsmooth"):
        loaded(state | {"_extra_state": torch.tensor([3])})


def test_whole_layers_pickled_at_version_1_open_and_can_be_averaged():
    stored = torch.load(DATA / "pickled_layers_v1.pt", weights_only=False)
    assert len(stored["layers"]) == 5
    for name, layer in stored["layers"].items():
        average = AveragedModel(layer, use_buffers=True, avg_fn=get_ema_avg_fn(0.9))
        for _ in range(4):
            average.update_parameters(layer)
        for network in (layer, average):
            assert_close(network(stored["y"]), stored["outputs"][name])


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", [*LAYERS, "search"])
def test_a_trace_is_right_for_other_inputs_or_fails_on_them(name):
    blocks = (2,) * len(SHAPE)
    layer = ts.nn.SmoothDenoiser(blocks, 1, search=True) if name == "search" else LAYERS[name]()
    traced = torch.jit.trace(layer, Y[:3].nan_to_num(), check_trace=False)
    for other in (Y[3:8], 3 * Y[:1] + 1):
        assert_close(traced(other), layer(other), atol=2e-3, rtol=1e-3)
    with pytest.raises(RuntimeError):
        traced(Y[:3, 1:])
