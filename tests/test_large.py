"""Large tensors in memory take the few passes of streamed ones, and both suit an accelerator."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmooth as ts
from torchsmooth._core.hashing import is_drawn
from torchsmooth._core.terms import Tucker, identity_factor
from torchsmooth._core.tiles import tile_indices, whole
from torchsmooth._experiments.random_field import random_field
from torchsmooth._sources.boundary import as_source
from torchsmooth._sources.sketched import sketched_if_large

Y, SIGNAL = random_field((36, 34, 32), coordinates=2)


@pytest.fixture
def small_sketch(monkeypatch):
    """With these limits, Y is a large tensor of several tiles."""
    monkeypatch.setattr("torchsmooth._sources.sketched._LEAST_SAVING", 2)
    monkeypatch.setattr("torchsmooth._sources.sketched._SKETCH_CELLS", 12_000)
    monkeypatch.setattr("torchsmooth._sources.grid.tile_cells", lambda _: 40_000)
    monkeypatch.setattr("torchsmooth._denoise.validation.LARGE", 1)


def test_the_error_does_not_jump_where_a_tensor_counts_as_large(request):
    usual = ts.denoise(Y)
    request.getfixturevalue("small_sketch")
    y = Y.clone()
    y[3, 4, 5] = 1e4
    large = ts.denoise(y)
    assert large.error(SIGNAL) ** 0.5 == pytest.approx(usual.error(SIGNAL) ** 0.5, rel=0.1)
    assert large.outliers.tolist() == [[3, 4, 5]]
    assert large.expected_error == pytest.approx(0.09 + large.error(SIGNAL), rel=0.12)
    assert y[3, 4, 5] == 1e4


def test_a_gap_that_the_sketch_has_missed_still_counts(small_sketch):
    data = sketched_if_large(as_source(SIGNAL).for_passes())
    assert data.is_large
    assert data.complete
    sampled = {*map(tuple, data.sketch.cells.tolist())}
    unsampled = next(cell for cell in np.ndindex(SIGNAL.shape) if cell not in sampled)
    holed = data.without(torch.tensor([unsampled]))
    assert not holed.complete
    assert holed.count == SIGNAL.numel() - 1


def test_drawn_sets_are_disjoint_even_and_without_pattern():
    indices = tile_indices(whole((60, 60, 50)), torch.device("cpu"))
    sets = torch.stack([is_drawn(indices, 1, (0, 0, 2), 1 / 5, slot) for slot in range(5)]).double()
    assert (sets.sum(0) == 1).all()
    assert torch.equal(sets, sets.transpose(1, 2))
    assert stats.chisquare(sets[:, :30, 30:].sum((1, 2, 3))).pvalue > 0.001
    # The largest singular value of independent cells is the edge of Marchenko and Pastur.
    centred = (sets[0, :30, 30:] - 0.2).flatten(0, 1)
    assert torch.linalg.matrix_norm(centred, 2) < 1.05 * 0.4 * (900**0.5 + 50**0.5)


def test_a_core_with_an_identity_factor_is_predicted_as_it_is_expanded():
    generator = torch.Generator().manual_seed(0)
    core = torch.randn(9, 8, 5, generator=generator)
    factors = torch.randn(12, 9, generator=generator), torch.randn(7, 5, generator=generator)
    term = Tucker(core, (factors[0], identity_factor(8, core), factors[1]))
    cells = torch.ones(12, 8, 7).nonzero()
    expected = torch.einsum("abc,ia,kc->ibk", core, *factors).flatten()
    torch.testing.assert_close(term.predict(cells), expected)


class WideOperands(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sizes = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.dtype == torch.float64:
            self.sizes.add(result.numel())
        return result


@pytest.mark.parametrize("options", [{}, {"ordered": 0}, {"memory": "10kB"}], ids=str)
def test_float32_input_is_never_widened_whole(options, monkeypatch):
    """The sides are primes, so no other operand has a multiple of y's size."""
    monkeypatch.setattr("torchsmooth._core.spectrum._CHUNK", 16)
    y, _ = random_field((37, 11, 7), coordinates=1)
    with WideOperands() as wide:
        ts.denoise(y, effort="quick", **options)
    assert wide.sizes
    assert not [size for size in wide.sizes if size and size % y.numel() == 0]


def test_values_and_weights_may_come_from_one_netcdf_file(tmp_path):
    """Two threads in the NetCDF library end the process, so this runs in one of its own."""
    script = """
import netCDF4, numpy as np, torchsmooth as ts
cells = np.random.default_rng(0).random((2, 60, 60, 60), "f4") + 0.1
with netCDF4.Dataset("cube.nc", "w") as file:
    modes = [file.createDimension(name, 60).name for name in "ijk"]
    for name, values in zip(("y", "weights"), cells):
        file.createVariable(name, "f4", modes, zlib=True, chunksizes=(2, 15, 15))[:] = values
file = netCDF4.Dataset("cube.nc")
expected = ts.borda(cells[0], 1, 0, weights=cells[1]).to_numpy()
for _ in range(8):
    fit = ts.borda(file["y"], 1, 0, weights=file["weights"], memory="300kB")
    np.testing.assert_allclose(fit.to_numpy(), expected, 1e-5)
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert result.returncode == 0, result.stderr
