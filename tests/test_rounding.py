"""Another processor rounds differently, and must not get another answer."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchsmooth as ts
from torchsmooth._core.adam import Ascent
from torchsmooth._core.assignment import assign
from torchsmooth._core.ties import Ties
from torchsmooth._families import blocks
from torchsmooth._families.family import Split, Task
from torchsmooth._families.process.prior import _Whitening
from torchsmooth._families.rows import search, training
from torchsmooth._families.rows.attention import Rows
from torchsmooth._sources.boundary import as_source


def drawn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def table_with_ties(seed):
    """A score, a 0/1 answer, a grade and a count. Rows that lack the score are often identical."""
    rng = np.random.default_rng(seed)
    shared, *own = rng.normal(size=(4, 250))
    columns = [shared + own[0] / 2, shared + own[1] > 0, (shared + own[2]).round()]
    full = np.column_stack([*columns, rng.poisson(np.exp(shared / 2))])
    return full, np.where(rng.random(full.shape) < 0.3, np.nan, full)


@pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_last_digits_of_a_table_do_not_move_its_estimate(seed):
    full, y = table_with_ties(seed)
    first, *others = (
        ts.denoise(y * [1, 1, 1 + 1e-14 * n, 1] + [1e-14 * n, 0, 0, 0], effort="quick").to_numpy()
        for n in range(3)
    )
    error = np.std((first - full)[np.isnan(y)])
    assert max(np.std((other - first)[np.isnan(y)]) for other in others) < 0.02 * error


def test_identical_slices_are_assigned_in_the_order_of_their_indices():
    cost = drawn(4, 12).repeat_interleave(3, 0)
    expected = assign(cost)
    assert (expected.argsort().view(4, 3).diff() > 0).all()
    for seed in range(1, 6):
        assert torch.equal(assign(cost + 1e-14 * drawn(12, 12, seed=seed)), expected)


def test_a_slope_that_is_only_rounding_moves_nothing():
    ascent = Ascent([{"x": torch.zeros(2)}], {}, rate=0.1, steps=10, momentum=0.5)
    ascent.step([ascent.current()[0]["x"]], [torch.tensor([1e-5, 100.0])])
    assert_close(ascent.current()[0]["x"], torch.tensor([0.0, 0.1]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("size", [70, 600, 5003])
def test_the_shortlist_is_exact(size):
    distances = drawn(5, size)
    least, places = search._least(distances, 64)
    assert torch.equal(places.sort().values, distances.argsort()[:, :64].sort().values)
    assert torch.equal(least, distances.gather(1, places))


@pytest.mark.parametrize("levels", [None, 2])
def test_nearest_rows_follow_their_metric_smoothly(levels):
    """Among 2,000 shortlists, a change this small exchanges the last rows of some."""
    values = drawn(2000, 4).float()
    values[:, :3] = values[:, :3].sign() if levels else values[:, :3]
    rows = Rows.of(values, (drawn(2000, 4, seed=1) > -0.7).float(), torch.eye(4))
    metric = training.metric_of(training.starting_parameters(torch.eye(4)))
    nudged = metric._replace(weights=metric.weights * (1 + 1e-4 * drawn(4, 4, 4).float()))
    change = search.all_predicted(nudged, rows) - search.all_predicted(metric, rows)
    assert change.abs().max() < 3e-3


def test_the_final_block_fit_keeps_the_validated_orderings(monkeypatch):
    y = ts.simulate(lambda x, z: (6 * (x - z)).cos(), (30, 24), sigma=0.2, missing=0.2).y
    data = as_source(y).grid("test")
    train, test = next(data.splits(5, 0))
    split = Split(data, train, test)
    recipe, models = blocks.start(split, Task(Ties(), {}, 0))
    recipe, models = recipe.improved(split, models)
    monkeypatch.setattr(blocks, "relaxed", None)
    final = recipe.fit(data, models, models)["seriation"]
    for new, old in zip(final.layout.orders, models["seriation"].layout.orders, strict=True):
        assert np.corrcoef(new.argsort(), old.argsort())[0, 1] > 0.95


def test_the_whitening_has_the_gradient_of_the_plain_formula():
    cross = drawn(2, 7, 4).requires_grad_()
    root = drawn(2, 4, 6, seed=1).requires_grad_()
    slopes = drawn(2, 7, 7, seed=2)
    features = _Whitening.apply(cross, root @ root.mT)
    plain = cross @ torch.linalg.solve(root @ root.mT, cross.mT)
    found, expected = (
        torch.autograd.grad((x * slopes).sum(), (cross, root))
        for x in (features @ features.mT, plain)
    )
    assert_close(found, expected)
