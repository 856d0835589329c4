"""Objects that release 7708855 pickled whole open, and give the output that they gave then."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from extras import optional
from torch.testing import assert_close

import torchsmooth as ts

pd = optional("pandas")

FILE = Path(__file__).parent / "data" / "pickled_objects_7708855.pt"
NAMES = ["table", "series", "graph", "hypergraph", "denoiser", "frozen", "smooth", "learned"]
NAMES += ["slabs", "long file", "wide file"]


def output_of(stored, rows):
    if isinstance(stored, torch.nn.Module):
        return [stored(rows).detach()]
    if isinstance(stored, ts.Simulation):
        return [stored.y[:]]
    if isinstance(stored, ts.Labelled):
        return [ts.borda(stored, 1, 0).to_tensor(), repr(stored)]
    if not isinstance(stored, ts.Estimate):
        return [torch.tensor(stored.transform(pd.DataFrame(rows.numpy(), columns=[*"abcd"])))]
    corner = torch.arange(2 * len(stored.shape)).view(2, -1) % 2
    extended = [stored.extend(rows.numpy()).to_tensor()] if stored.shape[1] == 4 else []
    return [stored.predict(corner), *stored.interval(0.9, corner), *extended, repr(stored)]


@pytest.fixture(scope="module")
def stored():
    pytest.importorskip("numpy._core")  # NumPy 1.26.0 cannot open the arrays of NumPy 2.
    return torch.load(FILE, weights_only=False)


@pytest.mark.parametrize("name", NAMES)
def test_it_gives_the_same_output(name, stored):
    thing, expected = stored[name]
    for found, then in zip(output_of(thing, stored["rows"]), expected, strict=True):
        if isinstance(then, str):
            assert found == then
        else:
            assert_close(found, then, rtol=1e-4, atol=1e-5, equal_nan=True)


def test_an_old_name_is_found_before_the_package_is_imported():
    pickled = b"ctorchsmooth._models.neighbours.known\nKnownRows\n."
    subprocess.run([sys.executable, "-c", f"import pickle; pickle.loads({pickled!r})"], check=True)
