import itertools
import math

import numpy as np
import pytest
import reference
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from test_devices import ForbidMeta

import torchsmooth as ts
from torchsmooth._core.terms import CP
from torchsmooth._sources.boundary import as_source

pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")


def entries(y, absent="missing"):
    listed = np.random.default_rng(0).permutation(
        np.argwhere(y != 0 if absent == "zero" else y == y)
    )
    return ts.Entries(listed, y[tuple(listed.T)], y.shape, absent=absent)


def thinned(shape, absent):
    """With zeros absent, a few listed cells are NaN as well."""
    y = reference.noisy(shape, missing=0.03)
    return np.where(
        np.random.default_rng(1).random(shape) < 0.4, 0 if absent == "zero" else np.nan, y
    )


def distinct(shape):
    return np.array([len(set(cell)) == len(cell) for cell in np.ndindex(shape)]).reshape(shape)


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr("torchsmooth._sources.sparse.is_compact", lambda *_: False)


@pytest.mark.parametrize("mask", [None, "distinct"])
@pytest.mark.parametrize("absent", ["missing", "zero"])
@pytest.mark.parametrize("shape", [(40, 31), (14, 17, 12), (8, 9, 7, 10)])
def test_borda_gives_the_dense_result(shape, absent, mask, device):
    y = thinned(shape, absent)
    expected = ts.borda(y, 2, 2, mask=mask and distinct(shape))
    for data in (entries(y, absent), y):
        fit = ts.borda(data, 2, 2, mask=mask, device=device)
        assert_allclose(fit.to_numpy(), expected.to_numpy(), atol=1e-8, rtol=0)
        assert_allclose([fit.noise, fit.observed], [expected.noise, expected.observed])


def test_sparse_arrays_of_torch_and_scipy():
    y = np.nan_to_num(thinned((20, 30), "zero")) * 1e9
    tensor = torch.tensor(y)
    doubled = torch.cat([tensor.nonzero()] * 2).T
    halves = torch.sparse_coo_tensor(
        doubled, tensor[tuple(doubled)] / 2, y.shape, check_invariants=True
    )
    for data in (tensor.to_sparse(), halves, scipy.sparse.csr_array(y)):
        assert_allclose(ts.borda(data, 2, 1).to_numpy(), ts.borda(y, 2, 1).to_numpy(), rtol=1e-9)


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_cross_validation_and_denoise_give_the_dense_result(absent):
    y = thinned((9, 10, 8), absent)
    sparse, dense = (ts.cross_validate(data).rows for data in (entries(y, absent), y))
    assert [row[:2] for row in sparse] == [row[:2] for row in dense]
    assert_allclose([row[2:] for row in sparse], [row[2:] for row in dense], atol=1e-8, rtol=0)
    assert_allclose(*(ts.denoise(x).to_numpy() for x in (entries(y, absent), y)), atol=1e-8, rtol=0)


@pytest.mark.parametrize("mask", [None, "distinct"])
@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_the_sums_behind_cp_are_the_dense_ones(absent, mask):
    y = thinned((6, 7, 5), absent)
    seen = np.isfinite(y) & (distinct(y.shape) if mask else True)
    source = as_source(entries(y, absent), mask)
    values = np.where(seen, (y - source.unit.centre) / source.unit.scale, 0)
    matrices = [torch.tensor(reference.noisy((size, 3))) for size in y.shape]
    for x, of_weights in ((values, False), (seen, True)):
        for mode, sums in enumerate(source.row_sums(matrices, of_weights)):
            others = [item for a, m in enumerate(matrices) if a != mode for item in (m, [a, 9])]
            assert_allclose(sums, np.einsum(x, range(3), *others, [mode, 9]), atol=1e-9)


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_residual_products_are_the_dense_ones(absent):
    y = np.nan_to_num(thinned((6, 7, 5), absent), nan=0 if absent == "zero" else np.nan)
    cp = CP(tuple(torch.tensor(reference.noisy((size, 2))) for size in y.shape))
    fits = [[cp], *(ts.borda(y, blocks, 1)._surface.parts[0].terms for blocks in (1, 2))]
    source = as_source(entries(y, absent))
    y = (y - source.unit.centre) / source.unit.scale
    rows = np.stack([np.nan_to_num(terms[0].to_tensor().numpy() - y).ravel() for terms in fits])
    assert_allclose(source.residual_products(fits), rows @ rows.T)


def test_denoise_works_on_the_list_alone(never_dense):
    y, signal, _ = ts.simulate(1, (30, 30, 20), missing=0.7, sigma=0.2)
    data = entries(y.numpy())
    with torch.device("meta"), ForbidMeta():
        fit = ts.denoise(data)
    assert {candidate.name.split(",")[0] for candidate in fit.candidates} >= {
        "means",
        "borda",
        "CP",
    }
    assert fit.error(signal) < 1.2 * min(
        ts.borda(y, 1, 2).error(signal), ts.low_rank(y).error(signal)
    )


def test_a_sparse_hypergraph(never_dense):
    options = {"symmetric": True, "symmetric_noise": True, "noise": "bernoulli"}
    y, signal, _ = ts.simulate(lambda x, y, z: 0.2 * x * y * z, (50,) * 3, **options)
    adjacency = (y * torch.tensor(distinct(y.shape))).to_sparse()
    holed = adjacency.clone()
    holed.values()[0] = torch.nan
    assert as_source(adjacency).ties.groups == ((0, 1, 2),)
    assert as_source(holed).ties.groups == ((0, 1, 2),)
    dense, sparse = (ts.cross_validate(x, 1, 3, mask="distinct").best.error for x in (y, adjacency))
    assert sparse == pytest.approx(dense, rel=0.02)
    assert ts.denoise(adjacency, mask="distinct").error(signal) < 0.1 * signal.var()


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_cost_does_not_follow_the_number_of_cells(absent, tmp_path):
    shape = (30_000, 20_000, 25_000, 10_000, 100)  # more cells than 64 bits can count
    indices = np.random.default_rng(0).integers(shape, size=(3000, 5))
    data = ts.Entries(indices, np.full(3000, 2.0), shape, absent=absent)
    mean = 2.0 if absent == "missing" else 6000 / math.prod(shape)
    fit = ts.borda(data, 1, 0)
    assert_allclose(fit.predict(indices[:3]), mean)
    for build in (fit.to_tensor, fit.to_frame, lambda: fit.write(tmp_path / "all.csv")):
        with pytest.raises(ValueError, match="GB"):
            build()


@pytest.mark.parametrize(("name", "absent"), [("t.tns", "zero"), ("t.csv", "missing")])
def test_large_files_take_the_sparse_path(cli, tmp_path, name, absent):
    cells = [(n, n * 7 % 3001 + 1, n % 1000 + 1) for n in range(1, 3001)]
    delimiter = " " if absent == "zero" else ","
    lines = [delimiter.join(map(str, (*cell, 1.5))) for cell in cells]
    (tmp_path / name).write_text("\n".join(["a,b,c,v"] * (absent == "missing") + lines))
    assert ts.read(tmp_path / name).log1p().values.absent == absent
    flags = ("--blocks", "1", "--degree", "0", "--cells", "listed")
    assert cli("denoise", tmp_path / name, "-o", tmp_path / "out.csv", *flags)[0] == 0
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 3001


def test_bad_input():
    cells = list(itertools.product(range(2), range(2)))
    good = ts.Entries(cells, [1, 2, 3, 4], (2, 2))
    for method in (ts.lse, ts.baselines.spectral, lambda y: ts.baselines.block_model(y, 1)):
        with pytest.raises(ValueError, match="y is sparse; use borda"):
            method(good)
    with pytest.raises(ValueError, match="no mask but 'distinct'"):
        ts.borda(good, 1, 0, mask=np.ones((2, 2), bool))
    with pytest.raises(ValueError, match="infinity"):
        ts.borda(ts.Entries(cells, [1, 2, 3, np.inf], (2, 2)), 1, 0)
    with pytest.raises(ValueError, match="no observed cell"):
        ts.denoise(ts.Entries(np.empty((0, 2), int), [], (2, 2)))
    with pytest.raises(ValueError, match=r"\[0, 1\] twice"):
        ts.Entries([*cells, (0, 1)], range(5), (2, 2))
    with pytest.raises(ValueError, match="outside the shape"):
        ts.Entries(cells, range(4), (2, 1))
    with pytest.raises(ValueError, match="one value per row"):
        ts.Entries(cells, range(3), (2, 2))
