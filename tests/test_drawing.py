"""A large simulation's compiled loops give the values of the plain ones."""

import pickle
import shutil

import pytest
import torch
from scipy.special import erfinv
from torch.testing import assert_close

import torchsmooth as ts
from torchsmooth._experiments import noise

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
OPTIONS = [
    {"missing": 0.2},
    {"noise": "bernoulli", "symmetric": True},
    {"dtype": torch.float64, "sigma": 2.0},
]


@pytest.fixture
def all_are_large(monkeypatch):
    return lambda: monkeypatch.setattr(noise, "_COMPILED_CELLS", 0)


def test_the_values_are_those_that_stored_sweeps_had():
    y = ts.simulate(3, (9, 8, 7), missing=0.2, seed=4).y
    assert_close(
        y[2, 3, :4], torch.tensor([0.5612495, torch.nan, 1.0957079, 0.0251939]), equal_nan=True
    )


@needs_compiler
def test_the_inverse_error_function_keeps_float32s_digits_into_the_tails():
    steps = torch.cat([torch.arange(2000), torch.arange(0, 1 << 22, 997)])
    uniform = (torch.cat([steps, (1 << 23) - 1 - steps]) + 0.5) / (1 << 23)
    expected = torch.tensor(erfinv(2 * uniform.double().numpy() - 1))
    found = noise._inverse_error(uniform, noise._compiled())
    assert_close(found.double(), expected, rtol=4e-7, atol=0)


@needs_compiler
@pytest.mark.parametrize("options", OPTIONS)
def test_compiled_draws_are_the_plain_ones(options, all_are_large, monkeypatch):
    plain = ts.simulate(3, (21, 21, 21), **options).y
    all_are_large()
    monkeypatch.setattr(noise, "uniform_of_keys", None)
    slabs = pickle.loads(pickle.dumps(ts.simulate_slabs(torch.addcmul, (5, 4, 3)).y))
    assert slabs[:].isfinite().all()
    assert_close(
        ts.simulate(3, (21, 21, 21), **options).y, plain, rtol=0, atol=3e-6, equal_nan=True
    )


@needs_compiler
def test_a_compiled_cell_depends_on_neither_its_slab_nor_its_mirror_image(all_are_large):
    all_are_large()
    y = ts.simulate_slabs(3, (37, 37, 37), symmetric=True, symmetric_noise=True).y
    assert torch.equal(y[:], y[:].permute(2, 0, 1))
    assert torch.equal(y[3:9, 5:, 30:33], y[:][3:9, 5:, 30:33])


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_nothing_is_said(compiler, all_are_large, monkeypatch, capfd):
    plain = ts.simulate(3, (9, 8, 7)).y
    all_are_large()
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setattr(noise, "_compiled", noise._compiled.__wrapped__)
    assert torch.equal(ts.simulate(3, (9, 8, 7)).y, plain)
    assert capfd.readouterr() == ("", "")


def test_a_small_simulation_calls_no_compiler(monkeypatch):
    monkeypatch.setattr(noise, "_compiled", None)
    assert ts.simulate_slabs(3, (200, 200, 200)).y[:1].isfinite().all()
