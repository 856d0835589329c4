"""What each estimator returns on a spread of inputs, so that a refactoring cannot change it.

After a change that is meant to alter results, `python tests/test_pins.py NAME ...` pins the named
estimators again.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import reference
from estimators import ESTIMATORS
from numpy.testing import assert_allclose

import torchsmooth as ts

PINS = Path(__file__).parent / "data" / "pins.json"
TAKE_ENTRIES = ("borda", "tuned borda", "low_rank", "denoise")


def _inputs():
    square, holed = reference.noisy((9, 9), 3), reference.noisy((7, 6, 8), 2, missing=0.3)
    listed = np.argwhere(holed == holed)
    return {
        "matrix": reference.noisy((14, 11), 1),
        "holed": holed,
        "order 4": reference.noisy((4, 5, 3, 4), 4, missing=0.1) * 1e6 + 3e7,
        "symmetric": square + square.T,
        # In some 0/1 draws two orders fit equally well, and rounding would choose between them.
        "binary": (reference.noisy((12, 13), 6) > 2.2).astype(float),
        "entries": ts.Entries(listed, holed[tuple(listed.T)], holed.shape),
    }


INPUTS = _inputs()
CASES = [(n, case) for n in ESTIMATORS for case in INPUTS if case != "entries" or n in TAKE_ENTRIES]


def fingerprint(name, case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.UnderdeterminedWarning)
        fit = ESTIMATORS[name](INPUTS[case])
    cells = fit.to_numpy().ravel()
    probes = np.random.default_rng(0).normal(size=(3, len(cells)))
    return [fit.noise, *(probes @ cells).tolist()]


@pytest.mark.parametrize(("name", "case"), CASES)
def test_the_result_is_the_pinned_one(name, case):
    assert_allclose(fingerprint(name, case), json.loads(PINS.read_text())[f"{name}: {case}"], 1e-6)


if __name__ == "__main__":
    pins = json.loads(PINS.read_text()) if PINS.exists() else {}
    pins |= {f"{n}: {case}": fingerprint(n, case) for n, case in CASES if n in sys.argv[1:]}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in pins.items())
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
