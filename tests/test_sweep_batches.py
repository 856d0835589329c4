"""Sweeps that batch their replicates, and sweeps of the user's own estimator."""

import subprocess
import sys

import pytest
import torch
from numpy.testing import assert_allclose
from test_sweeps import DATA, FIGURES, table

import torchsmooth as ts

LSE = '[[methods]]\nname = "lse"\nblocks = 2\ndegree = 1\n'
OWN = """import os, numpy as np, torch, torchsmooth as ts
def constant(y, sigma=0.0): return np.full(y.nan_to_num_().shape, sigma)
def fitted(y, blocks): return ts.borda(y, blocks, 1)
def trained(y):
    level = torch.zeros((), dtype=y.dtype, requires_grad=True)
    (y.nan_to_num() - level).square().mean().backward()
    return (level - level.grad / 2).expand(y.shape)
def raises(y): raise KeyError("no\\ngood")
def leaves(y): raise SystemExit(0)
def transposed(y): return y[0]
def nothing(y): pass
def gappy(y): return y
def one_fails(x, y, z):
    if x.flatten()[0] > 0.5: raise RuntimeError("no good")
    return x + y + z
def one_dies(x, y, z):
    if x.flatten()[0] > 0.5: os._exit(3)
    return x + y + z
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    yield tmp_path / "own.py"
    sys.modules.pop("own", None)


def drawn_again(row):
    options = {"missing": 0.1, "seed": int(row["seed"]), "dtype": torch.float64}
    return ts.simulate(int(row["model"]), (8, 8, 8), **options)


def method(name, *settings):
    return "\n".join(["[[methods]]", f'name = "own:{name}"', *settings, ""])


def test_a_batch_gives_what_lse_gives_on_the_recorded_seed(sweep, tmp_path):
    assert sweep(DATA + LSE + 'start = ["auto", "borda"]\nrelax = false\nrefine = true')[0] == 0
    rows = table(tmp_path / "out" / "results.csv")
    assert len(rows) == 8
    for row in rows[:4]:
        y, signal, _ = drawn_again(row)
        fit = ts.lse(y, 2, 1, start=row["start"], relax=False, seed=int(row["seed"]))
        assert_allclose(float(row["error"]), fit.error(signal))


def test_own_estimators(sweep, own, tmp_path):
    methods = method("constant", "sigma = [0, 2]") + method("fitted", "blocks = 2")
    assert sweep(text := DATA + methods + method("trained") + FIGURES)[0] == 0
    expected = {
        "own:constant": lambda y, row: float(row["fit_sigma"]),
        "own:fitted": lambda y, row: ts.borda(y, 2, 1).to_tensor(),
        "own:trained": lambda y, row: y.nan_to_num().mean(),
    }
    for row in table(tmp_path / "out" / "results.csv"):
        y, signal, _ = drawn_again(row)
        estimate = expected[row["label"]](y, row)
        assert_allclose(float(row["error"]), (estimate - signal).square().mean())
        assert row["sigma"] == "0.5"
    own.write_text(OWN + "# changed")
    assert "12 to run" in sweep(text, "out", "--dry-run")[1]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("raises", "'own:raises' raised KeyError: 'no\\ngood'"),
        ("leaves", "raised SystemExit"),
        ("transposed", "returned the shape (8, 8); return an array"),
        ("nothing", "returned a NoneType"),
        ("gappy", "returned NaN or infinity"),
    ],
)
def test_a_bad_estimator_fails_its_own_jobs(sweep, own, tmp_path, name, message):
    status, _, error = sweep(DATA + method(name) + method("constant"))
    assert (status, "4 of 8 jobs failed" in error, message in error) == (1, True, True)
    assert len(table(tmp_path / "out" / "results.csv")) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (method("absent"), "the estimator 'own:absent' cannot be imported"),
        (method("fitted", "block = 2"), "cannot be called with y and the settings ['block']"),
        (LSE + 'start = "best"', "start must be one of"),
    ],
)
def test_bad_settings_are_refused_at_once(sweep, own, text, message):
    assert message in sweep(DATA + text)[2]


@pytest.mark.parametrize("model", ["one_fails", "one_dies"])
def test_one_replicate_takes_no_other_with_it(own, tmp_path, model):
    text = f'repetitions = 4\n[[data]]\nmodel = "own:{model}"\nsize = 4\n' + LSE
    (tmp_path / "sweep.toml").write_text(text)
    command = [sys.executable, "-m", "torchsmooth", "run", "sweep.toml", "-o", "out"]
    for _ in range(2 if model == "one_dies" else 1):  # the first death ends the command itself
        subprocess.run(command, cwd=tmp_path, capture_output=True)
    done, failed = (len([*(tmp_path / "out" / name).iterdir()]) for name in ("jobs", "failed"))
    assert (done + failed, min(done, failed) > 0) == (4, True)
