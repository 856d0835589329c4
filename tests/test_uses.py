"""Whole uses drawn at random keep every promise. `make uses` tries thousands more."""

from dataclasses import replace

import promises
import pytest
import torch
import uses

SEEDS = range(8)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_use_keeps_every_promise(seed):
    assert not promises.broken(seed), str(uses.draw(seed))


def test_the_uses_vary():
    drawn = [uses.draw(seed) for seed in range(200)]
    assert {(use.layout, use.container) for use in drawn} >= {
        ("table", "polars"),
        ("graph", "array"),
    }
    options = {"variables", "weights", "bounds", "below", "covariates", "symmetric", "ordered"}
    options |= {"skew", "trials"}
    assert {name for use in drawn for name in use.options} >= options


@pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
def test_a_wrong_answer_breaks_promises():
    use = next(use for use in map(uses.draw, SEEDS) if use.layout == "table")
    fit = use.fit()
    narrow = replace(fit._spread, quantiles=torch.zeros_like(fit._spread.quantiles), atoms=None)
    assert any("cover" in line for line in promises.covers(use, replace(fit, _spread=narrow), 0))
    reversed_columns = replace(use, truth=use.truth[:, ::-1], container="array")
    assert any("error" in line for line in promises.fills(reversed_columns, fit, 0))
