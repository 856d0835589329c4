"""If any family or stage were gone, a test here would fail. `benchmarks/worth.py` shows that.

After a change that is meant to alter results, `python tests/test_needs.py` pins them again.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from carried import FAMILY_NEEDS, STAGE_NEEDS, need_fit

import torchsmooth as ts
from torchsmooth._families.registry import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
PINS = Path(__file__).parent / "data" / "needs.json"
NEEDS = FAMILY_NEEDS | STAGE_NEEDS
# This share of the error is what float32 moves some families by, from one processor to another.
ROUNDING = 0.02


def fingerprint(name):
    """The RMSE, and three random projections of the errors that are about as large."""
    errors = (need_fit(name).to_numpy() - NEEDS[name].truth)[np.isfinite(NEEDS[name].truth)]
    probes = np.random.default_rng(0).normal(size=(3, len(errors))) / len(errors) ** 0.5
    return [float(np.sqrt(np.mean(errors**2))), *(probes @ errors).tolist()]


def test_every_family_has_an_input():
    assert set(FAMILY_NEEDS) == {family.name for family in FAMILIES}


@pytest.mark.parametrize("name", FAMILY_NEEDS)
def test_the_family_carries_the_blend(name):
    (title,) = (family.title or name for family in FAMILIES if family.name == name)
    fit = need_fit(name)
    pairs = zip(fit.candidates, fit._report.families, strict=True)
    assert sum(candidate.weight for candidate, family in pairs if family == title) > 0.5


@pytest.mark.parametrize("name", NEEDS)
def test_the_error_is_within_a_bound_that_needs_the_method(name):
    assert NEEDS[name].error(need_fit(name)) < NEEDS[name].bound


@pytest.mark.parametrize("name", STAGE_NEEDS)
def test_lse_misses_that_bound_without_the_stage(name):
    need = STAGE_NEEDS[name]
    assert need.error(ts.lse(need.y, **need.options, **{name: False})) > need.bound


@pytest.mark.parametrize("name", NEEDS)
def test_the_result_is_the_pinned_one(name):
    pinned = json.loads(PINS.read_text())[name]
    assert fingerprint(name) == pytest.approx(pinned, abs=ROUNDING * pinned[0])


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(fingerprint(name))}" for name in NEEDS)
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
