"""Checks that stand in for an accelerator."""

import numpy as np
import pytest
import reference
import torch
from estimators import ESTIMATORS
from extras import optional
from stand_in import DEVICE, StandIn, is_away, launches_and_waits, tree_leaves
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmooth as ts
from torchsmooth._core.tiles import tile_cells
from torchsmooth._experiments.random_field import random_field

load_diabetes = optional("sklearn.datasets", "load_diabetes")


class ForbidMeta(TorchFunctionMode):
    """With "meta" as the default device, catches each tensor made without `device=`."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for leaf in tree_leaves(result):
            assert not (isinstance(leaf, torch.Tensor) and leaf.is_meta), func
        return result


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        # Whether a reshape is a view or a copy depends on sizes of 1, not on the work done.
        name = func.overloadpacket.__name__
        if not func.is_view and name not in ("_unsafe_view", "clone"):
            self.names.append(name)
        return func(*args, **(kwargs or {}))


class Transfers(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in ("tolist", "cpu", "numpy")
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_no_tensor_is_made_on_the_default_device(name, missing, device):
    y = torch.tensor(reference.noisy((6, 7, 5), missing=missing), device=device)
    cells = torch.zeros(2, 3, dtype=torch.long, device=device)
    with torch.device("meta"), ForbidMeta():
        fit = ESTIMATORS[name](y)
        results = [fit.to_tensor(), fit.predict(cells), *fit.order, *fit.groups]
    assert {result.device.type for result in results} == {device}


def test_the_default_device_check_can_fail():
    with pytest.raises(AssertionError), torch.device("meta"), ForbidMeta():
        torch.ones(3)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("shape", [(12, 12, 12), (300, 300, 300), (5000, 5000)])
def test_borda_runs_on_a_fake_accelerator(shape, masked):
    with FakeTensorMode():
        y = torch.empty(shape, device="meta")
        mask = torch.empty(shape, dtype=torch.bool, device="meta") if masked else None
        fit = ts.borda(y, shape[0] // 50 + 2, 2, mask=mask, symmetric=masked)
        cells = torch.zeros(4, len(shape), dtype=torch.long, device="meta")
        results = [fit.to_tensor(), fit.predict(cells), *fit.order, *ts.borda_scores(y)]
    assert results[0].shape == shape
    assert {result.device.type for result in results} == {"meta"}


def test_simulate_runs_on_a_fake_accelerator():
    with FakeTensorMode():
        y, signal, order = ts.simulate(1, (4, 5, 6), missing=0.1, device="meta")
    assert {x.device.type for x in (y, signal, *order)} == {"meta"}


@pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("shape", [(60, 60, 60), (200, 150, 60)])
def test_operations_and_synchronisations_do_not_grow_with_blocks(shape, missing, device):
    y = torch.tensor(reference.noisy(shape, missing=missing), device=device).float()
    counts = []
    for blocks in (2, 7, 12):  # thinner blocks carry fewer polynomials, and take fewer steps
        with Transfers() as transfers, Operations() as operations:
            ts.borda(y, blocks, 2).to_tensor()
        synchronisations = operations.names.count("_local_scalar_dense") + transfers.count
        counts.append((len(operations.names), synchronisations))
    assert counts[0] == counts[1] == counts[2]
    assert counts[0][1] <= 12


def test_float32_can_count_the_cells_of_any_tile():
    assert tile_cells(torch.device("cuda")) <= 2**24


@pytest.mark.parametrize(
    ("estimator", "data", "launches", "waits"),
    [
        (ts.borda, "paper", 3000, 25),
        (ts.borda, "field", 4600, 35),
        (ts.lse, "paper", 30_000, 600),
    ],
)
def test_launches_and_waits(estimator, data, launches, waits):
    y = ts.simulate(4, (40,) * 3, missing=0.2).y if data == "paper" else random_field((40,) * 3)[0]
    counted = launches_and_waits(lambda: estimator(y))
    assert 0 < counted[0] <= launches
    assert 0 < counted[1] <= waits


def _problems():
    rng = np.random.default_rng(0)
    table = load_diabetes().data
    series = rng.normal(size=(1000, 3)).cumsum(0) + 5 * np.sin(np.arange(1000) / 4)[:, None]
    team = np.arange(150) // 6
    edges = np.triu((team[:, None] == team) & (rng.random((150, 150)) < 0.8), 1)
    return {
        "tensor": (random_field((40,) * 3)[0], {}),
        "table": (np.where(rng.random(table.shape) < 0.3, np.nan, table), {}),
        "series": (np.where(rng.random(series.shape) < 0.2, np.nan, series), {"ordered": 0}),
        "graph": (edges | edges.T, {"mask": "distinct"}),
    }


@pytest.mark.parametrize("kind", ["tensor", "table", "series", "graph"])
def test_launches_and_waits_of_denoise(kind):
    y, options = _problems()[kind]
    launches, waits = launches_and_waits(lambda: ts.denoise(y, **options))
    assert 0 < launches <= 45_000
    assert 0 < waits <= 600


def test_modes_of_unequal_size_share_their_launches():
    y = ts.simulate(4, (36, 44, 40), missing=0.25).y
    assert 0 < launches_and_waits(lambda: ts.borda(y))[0] <= 3500


def _all_of_a_fit(y):
    fit = ts.denoise(
        y[2:].mul(3).exp().round(),
        ordered=2,
        weights=y.new_ones(y.shape[1:]).cumsum(0),
        effort="quick",
    )
    frozen = ts.nn.FrozenDenoiser(fit)
    return [*fit.interval(), fit.extend(y[:2]).to_tensor(), frozen(y), *fit.coordinates]


def _listed(y):
    cells = (y == y).nonzero()
    entries = ts.Entries(cells, y[cells.unbind(1)], (2000, 2000, 6))
    return [
        ts.denoise(entries, effort="quick").predict(cells),
        ts.borda(entries, 1, 1).predict(cells),
    ]


ENTRIES = {
    **{name: lambda y, f=f: [f(y).to_tensor()] for name, f in ESTIMATORS.items()},
    "fit": _all_of_a_fit,
    "sparse": _listed,
    "seriate": ts.seriate,
    "scores": ts.borda_scores,
    "cross_validate": lambda y: [y + ts.cross_validate(y, 1, 1).best.error],
    "sinkhorn": lambda y: [ts.sinkhorn(y[:5, :5, 0].nan_to_num())],
    "layer": lambda y: [ts.nn.SmoothDenoiser((1, 1), 1, 0.1)(y)],
    "simulate": lambda y: ts.simulate(1, y.shape, device=y.device)[:2],
}
# The most copies to the device. A search sends each order that it tries, and so varies by chance.
UPLOADS = {
    "borda": 5,
    "seriate": 14,
    "scores": 1,
    "cross_validate": 5,
    "sinkhorn": 0,
    "layer": 3,
    "simulate": 8,
    "fit": 250,
    "sparse": 150,
    "denoise": 700,
}


@pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
@pytest.mark.parametrize("name", ENTRIES)
def test_every_entry_runs_on_a_stand_in_that_keeps_values(name):
    y = torch.tensor(reference.noisy((12, 10, 6), missing=0.1))
    with StandIn() as stand_in:
        results = ENTRIES[name](y.to(DEVICE))
    assert all(is_away(result) and result.nansum().isfinite() for result in results)
    assert stand_in.uploads - 1 <= UPLOADS.get(name, 100)


def test_the_stand_in_notices_copies_and_mixed_devices():
    with StandIn() as stand_in:
        away = torch.ones(3).to(DEVICE)
        assert (away * away.new_tensor([1, 2, 3])).cpu().tolist() == [1, 2, 3]
        with pytest.raises(AssertionError, match="mixes devices"):
            away + torch.ones(3)
    assert (stand_in.uploads, stand_in.downloads) == (2, 1)
