"""What a GPU needs of the code, as far as a CPU can tell. With CUDA, the real things run too."""

import importlib.util
import sys
from pathlib import Path

import pytest
import torch
from stand_in import DEVICE, StandIn, is_away, launches_and_waits
from test_devices import Operations
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchsmooth as ts
from torchsmooth._cli.check_cases import CASES
from torchsmooth._core import runtime
from torchsmooth._core.spectrum import iterated
from torchsmooth._core.tiles import tile_cells
from torchsmooth._experiments.running import values_of
from torchsmooth._seriation.guesses import graph_orders
from torchsmooth._sources.grid import batch_cells
from torchsmooth.nn import SmoothDenoiser

Y = ts.simulate(4, (34, 6, 5), missing=0.1, replicates=3).y


def test_orthogonal_iteration_finds_the_leading_eigenvectors(device):
    vectors = torch.linalg.qr(torch.randn(3, 40, 40, generator=torch.Generator().manual_seed(0))).Q
    matrices = ((vectors * 0.2 ** torch.arange(40)) @ vectors.mT).double().to(device)
    ranks = torch.arange(40, device=device).expand(3, -1)
    found = iterated(matrices.matmul, ranks, 3, 10).cpu()
    expected = torch.linalg.eigh(matrices.cpu()).eigenvectors.flip(-1)[..., :3]
    assert_close(
        (found.mT @ expected).abs(), torch.eye(3).double().expand(3, 3, 3), atol=1e-3, rtol=0
    )
    assert not iterated(lambda x: 0 * x, ranks, 3, 2).any()


def test_the_neighbour_graph_follows_a_spiral(device):
    turns = torch.linspace(3, 12, 80)
    shuffle = torch.randperm(80, generator=torch.Generator().manual_seed(0))
    points = torch.stack([turns * turns.cos(), turns * turns.sin()], 1)[shuffle].to(device)
    order = graph_orders(points, [2], torch.arange(80, device=device))[0].cpu()
    assert torch.stack([shuffle[order], torch.arange(80)]).float().corrcoef()[0, 1].abs() > 0.999


def test_the_search_and_the_layers_use_no_solver_that_waits():
    y = Y.clone().requires_grad_()
    frozen = ts.nn.FrozenDenoiser(ts.borda(Y, 1, 1))
    with Operations() as operations:
        for layer in (SmoothDenoiser((2, 1, 1), 1, 0.1, search=True), frozen):
            layer(y).sum().backward()
    assert "linalg_solve_triangular" in operations.names
    assert not {"_linalg_eigh", "cholesky_solve", "_linalg_svd"} & set(operations.names)


@pytest.mark.parametrize("search", [False, True])
def test_a_captured_layer_reads_no_value_and_uploads_nothing(search, monkeypatch):
    layer = SmoothDenoiser((2, 1, 1), 1, search=search, padded=True)
    expected = layer(Y)
    with StandIn() as stand_in:
        y = Y.to(DEVICE)
        layer(y.nan_to_num())  # The warm-up has no gaps.
        uploads = stand_in.uploads
        monkeypatch.setattr(runtime, "is_captured", lambda _: True)
        monkeypatch.setattr(runtime, "_IN_GRAPHS", {})
        operator = sys.modules["torchsmooth._paper.operator"]
        monkeypatch.setattr(operator, "_operator", operator._search)  # Modes do not see inside.
        assert_close(layer(y).cpu(), expected)
        assert stand_in.uploads == uploads
    assert runtime._IN_GRAPHS
    assert launches_and_waits(lambda: (layer(Y), layer(Y, torch.ones(5))))[1] == 0


@pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs CUDA")
@pytest.mark.parametrize("search", [False, True])
def test_a_cuda_graph_replays_the_layer(search):
    layer = SmoothDenoiser((2, 1, 1), 1, search=search)
    y = Y.cuda().nan_to_num()
    layer(y)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        output = layer(y)
    y.copy_(Y)
    graph.replay()
    assert_close(output, layer(y))


def test_sinkhorn_refuses_to_be_captured(monkeypatch):
    monkeypatch.setattr("torchsmooth._sinkhorn.is_captured", lambda _: True)
    with pytest.raises(RuntimeError, match="CUDA graph cannot capture"):
        SmoothDenoiser((2, 1, 1), 1, 0.1)(Y)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="it needs a newer torch")
@pytest.mark.parametrize("name", ["search", "sinkhorn"])
def test_the_operators_stay_out_of_compiled_cuda_graphs(name):
    assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torchsmooth, name).default.tags


@pytest.mark.parametrize(("gigabytes", "cells"), [(4, 21), (7.8, 22), (15.7, 23), (80, 24)])
def test_tiles_follow_the_devices_memory(gigabytes, cells, monkeypatch):
    monkeypatch.setattr(runtime, "_total_memory", lambda _: int(gigabytes * 2**30))
    device = torch.device("cuda")
    assert batch_cells(device) == 2**cells
    assert batch_cells(device) <= tile_cells(device) <= 2**24


class Refused(TorchFunctionMode):
    """Raises where deterministic mode does on CUDA, as PyTorch's documentation lists it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name = getattr(function, "__name__", "").rstrip("_")
        if args and is_away(args[0]):
            assert name not in ("histc", "put", "kthvalue")
            assert name not in ("cumsum", "bincount") or not result.is_floating_point(), name
            assert name not in ("median", "nanmedian") or isinstance(result, torch.Tensor), name
        return result


@pytest.fixture
def deterministic():
    was_on = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)  # It also fills uninitialised memory with NaN.
    yield
    torch.use_deterministic_algorithms(was_on)


def padded_layer(y):
    return SmoothDenoiser((1, 1, 1), 1, 0.1, padded=True)(y)


def _small(name):
    y = CASES[name].problem()[0]
    return y[tuple(slice(30) for _ in y.shape)], CASES[name].estimator


DETERMINISTIC = {
    **{name: lambda name=name: _small(name) for name in ("table", "series", "graphon", "limits")},
    "padding": lambda: (Y, padded_layer),
    "neighbours": lambda: (Y[0], ts.baselines.nearest_neighbours),
    "lse": lambda: (Y[0], lambda y: ts.lse(y, 1, 1, soft=True, restarts=1)),
}


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_deterministic_mode_refuses_nothing_and_repeats_every_digit(name, device, deterministic):
    y, estimator = DETERMINISTIC[name]()
    first = values_of(estimator(y.to(device))).cpu()
    with Refused(), StandIn():
        again = values_of(estimator(y.to(DEVICE))).cpu() if device == "cpu" else None
    again = values_of(estimator(y.to(device))).cpu() if again is None else again
    assert torch.equal(again, first)


def test_a_floating_point_cumsum_would_be_noticed():
    with pytest.raises(AssertionError, match="cumsum"), Refused(), StandIn():
        Y.to(DEVICE).cumsum(0)


def test_a_visit_goes_on_after_a_failure_and_a_hang(tmp_path):
    file = Path(__file__).parents[1] / "benchmarks" / "gpu.py"
    gpu = importlib.util.module_from_spec(
        spec := importlib.util.spec_from_file_location("gpu", file)
    )
    spec.loader.exec_module(gpu)
    steps = [
        gpu.Step("failing", ["-c", "raise SystemExit('no luck')"], 30),
        gpu.Step("hanging", ["-c", "import time; time.sleep(60)"], 1),
        gpu.Step("passing", ["-c", "print(6 * 7)"], 30),
    ]
    assert not gpu.visit(steps, tmp_path / "report.txt")
    report = (tmp_path / "report.txt").read_text()
    assert all(text in report for text in ("no luck", "42"))
    assert report.splitlines()[-3:] == [
        "- failing: FAILED: exit status 1",
        "- hanging: FAILED: stopped after 1 s",
        "- passing: ok",
    ]
