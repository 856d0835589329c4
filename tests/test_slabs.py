import numpy as np
import pytest
import reference
import torch
from extras import optional
from numpy.testing import assert_allclose, assert_array_equal
from test_devices import ForbidMeta

import torchsmooth as ts

h5py = optional("h5py")
xr = optional("xarray")
zarr = optional("zarr")

Y = 1e4 + reference.noisy((20, 18, 16))
HOLED = np.where(np.random.default_rng(0).random(Y.shape) < 0.1, np.nan, Y)
HOLED[0, :9] = np.nan  # the first slabs have nothing to take a unit from


class Watched:
    """An array that can only be sliced, and counts the reads of each cell."""

    def __init__(self, array):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.reads, self.largest = np.zeros(array.shape, int), 0

    def __getitem__(self, box):
        self.reads[box] += 1
        self.largest = max(self.largest, self.array[box].nbytes)
        return self.array[box]


def mapped(path, array):
    np.save(path / "y.npy", array)
    return np.load(path / "y.npy", mmap_mode="r")


def in_hdf5(path, array):
    return h5py.File(path / "y.h5", "w").create_dataset("y", data=array, chunks=(3, 5, 4))


def in_netcdf(path, array):
    xr.DataArray(array).to_netcdf(path / "y.nc")
    return xr.open_dataarray(path / "y.nc", cache=False)


STORES = {
    "memory map": mapped,
    "Fortran order": lambda path, array: mapped(path, np.asfortranarray(array)),
    "big-endian": lambda path, array: mapped(path, array.astype(">f8")),
    "hdf5": in_hdf5,
    "zarr": lambda path, array: zarr.create_array(path / "y.zarr", data=array, chunks=(7, 9, 8)),
    "lazy xarray": in_netcdf,
    "in memory": lambda _, array: torch.tensor(array),
}


@pytest.mark.parametrize("y", [Y, HOLED], ids=["complete", "holed"])
@pytest.mark.parametrize("store", STORES)
def test_every_store_gives_the_in_memory_result(store, y, tmp_path, device):
    fit = ts.borda(STORES[store](tmp_path, y), (3, 2, 2), 2, memory="40kB", device=device)
    assert_allclose(fit.to_numpy(), ts.borda(y, (3, 2, 2), 2).to_numpy(), atol=1e-8, rtol=0)


@pytest.mark.parametrize("memory", [3000, 100_000])
@pytest.mark.parametrize(
    "mask", [None, "distinct", Y.mean() - 1 < Y], ids=["none", "name", "array"]
)
def test_two_passes_within_the_budget(memory, mask):
    watched = Watched(HOLED)
    with torch.device("meta"), ForbidMeta():
        fit = ts.borda(watched, 1, 2, mask=mask, memory=memory)
    assert_array_equal(watched.reads, 2)
    assert watched.largest <= memory / 4
    assert_allclose(fit.to_numpy(), ts.borda(HOLED, 1, 2, mask=mask).to_numpy(), atol=1e-8, rtol=0)


def test_other_methods_load_what_fits_and_refuse_the_rest(tmp_path):
    assert_allclose(ts.borda(mapped(tmp_path, Y)).to_numpy(), ts.borda(Y).to_numpy(), atol=1e-8)
    assert_array_equal(ts.low_rank(Watched(Y)).to_numpy(), ts.low_rank(Y).to_numpy())
    huge = ts.simulate_slabs(1, (20_000,) * 3).y
    for method in (ts.low_rank, ts.lse, ts.baselines.spectral):
        with pytest.raises(ValueError, match=r"indices where|GB of memory.*denoise and borda"):
            method(huge)
    with pytest.raises(ValueError, match="lse needs all of y"):
        ts.cross_validate(Y, method="lse", memory="10kB")
    with pytest.raises(ValueError, match="a size like"):
        ts.borda(Y, 1, 1, memory="lots")


def test_the_command_streams_a_large_file(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("torchsmooth._io.arrays._MAPPED_BYTES", 0)
    monkeypatch.setattr("torchsmooth._io.write.SLAB_CELLS", 100)
    assert isinstance(ts.read(mapped(tmp_path, HOLED).filename).values, np.memmap)
    flags = ("--blocks", "2", "--degree", "1", "--log1p", "--memory", "20kB")
    assert cli("denoise", tmp_path / "y.npy", "-o", tmp_path / "out.npy", *flags)[0] == 0
    assert_allclose(np.load(tmp_path / "out.npy"), ts.borda(np.log1p(HOLED), 2, 1).to_numpy())


@pytest.mark.parametrize("noise", ["gaussian", "bernoulli"])
def test_simulated_slabs_are_the_whole_simulation(noise, device):
    options = {"noise": noise, "missing": 0.1, "dtype": torch.float64, "device": device}
    whole = ts.simulate(5, (20, 18, 16), **options)
    y, signal, _ = ts.simulate_slabs(5, (20, 18, 16), **options)
    assert_allclose(y[3:9, -5:].cpu(), whole.y[3:9, -5:].cpu(), atol=1e-12)
    expected = (ts.borda(whole.y, 2, 1).to_tensor() - whole.signal).square().mean().item()
    for memory in ("5kB", "1MB"):
        assert_allclose(ts.borda(y, 2, 1, memory=memory).error(signal), expected)


def test_regions_and_errors():
    fit = ts.borda(Y, 2, 1)
    assert_allclose(fit.to_tensor(np.s_[2:5, :, -3:]), fit.to_numpy()[2:5, :, -3:])
    assert fit.to_tensor(slice(4, 4)).shape == (0, 18, 16)
    expected, seen = np.nanmean((fit.to_numpy() - HOLED) ** 2), np.argwhere(HOLED == HOLED)
    for truth in (HOLED, ts.Entries(seen, HOLED[tuple(seen.T)], Y.shape)):
        assert_allclose(fit.error(truth), expected)
    with pytest.raises(ValueError, match="slices with no step"):
        fit.to_tensor(np.s_[::2])
    with pytest.raises(ValueError, match="truth has shape"):
        fit.error(Y[0])


def test_a_sweep_uses_slabs_for_large_sizes(cli, tmp_path, monkeypatch):
    text = '[[data]]\nmodel = 1\nsize = 20\n[[methods]]\nname = "borda"\nblocks = 2\ndegree = 2'
    (tmp_path / "sweep.toml").write_text(text)
    errors = []
    for cells in (10**9, 0):
        monkeypatch.setattr("torchsmooth._experiments.jobs._IN_MEMORY_CELLS", cells)
        output = cli("run", tmp_path / "sweep.toml", "-o", tmp_path / str(cells))[1]
        errors.append(float(output.split("borda")[1].split()[2]))
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.parametrize("unit", [1, 1e-24])
def test_a_first_slab_of_another_scale(unit):
    bump = np.exp(-(np.linspace(-8, 3, 20)[:, None, None] ** 2))
    y = ((Y - 1e4) * bump * unit).astype(np.float32)
    streamed, whole = ts.borda(y, 2, 1, memory="10kB"), ts.borda(y, 2, 1)
    assert_allclose(streamed.noise, whole.noise, rtol=1e-2)
