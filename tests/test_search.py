"""The batched search for least-squares orders, and the layer that runs it."""

import itertools
import math

import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose
from stand_in import launches_and_waits
from torch.testing import assert_close

import torchsmooth as ts
from torchsmooth._core.basis import balanced_sizes
from torchsmooth._core.runtime import CPU
from torchsmooth._core.ties import Ties
from torchsmooth._paper.moves import FINE, segment_moves
from torchsmooth._paper.objective import Samples, tied_modes
from torchsmooth._paper.polynomials import BlockSpace
from torchsmooth.nn import SmoothDenoiser

pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")


def wave(*x):
    return sum((5 * (a - b)).cos() for a, b in itertools.pairwise(x))


def error(estimate, signal):
    return float((estimate - signal).square().nanmean())


@pytest.mark.parametrize("is_weighted", [False, True])
def test_costs_are_those_of_plain_sums(is_weighted):
    rng, shape = np.random.default_rng(0), (7, 12, 4)
    y = rng.normal(size=shape)
    weights = rng.uniform(0.5, 2, shape) if is_weighted else np.ones(shape)
    space = BlockSpace(tuple(balanced_sizes(size, 2) for size in shape), 2, torch.float64, CPU)
    given = torch.tensor(weights)[None] if is_weighted else None
    samples = Samples.of(torch.tensor(y)[None], given, space, tied_modes(shape, Ties(), ()))
    state = samples.fit(samples.positions([torch.arange(size) for size in shape]))
    theta = np.einsum("abc,ia,jb,kc->ijk", state.core[0, 0], *space.dense_bases[0])
    theta += np.average(y, weights=weights)
    assert_allclose(state.loss, (weights * (y - theta) ** 2).sum())
    for mode, costs in enumerate(samples.costs(state)):
        w, rows, fits = (np.moveaxis(x, mode, 0) for x in (weights, y, theta))
        plain = (w[:, None] * (rows[:, None] - fits) ** 2).sum((2, 3))
        assert_allclose(np.diff(costs[0, 0]), np.diff(plain), atol=1e-9)


@pytest.mark.parametrize("size", [2, 3, 7, 100])
def test_every_segment_move_is_a_permutation(size):
    moves = segment_moves(size, FINE, CPU)
    assert (moves.sort().values == torch.arange(size)).all()
    assert moves[0].tolist() == list(range(size))


@pytest.mark.parametrize(
    ("shape", "options", "missing"),
    [
        ((40, 36), {}, 0),
        ((16, 14, 15), {}, 0.3),
        ((14, 14, 14), {"symmetric": True}, 0.2),
        ((8, 9, 8, 7), {}, 0),
    ],
)
def test_the_layer_nears_the_known_order(shape, options, missing, device):
    y, signal, order = ts.simulate(
        wave, shape, sigma=0.3, missing=missing, replicates=4, dtype=torch.float64, **options
    )
    layer, sizes = (
        SmoothDenoiser([2] * len(shape), 2, search=True, **options),
        [reference.block_sizes(size, 2) for size in shape],
    )

    def regressions(orders):
        pairs = zip(y.numpy(), *(each.cpu() for each in orders), strict=True)
        return torch.tensor(np.stack([reference.regression(x, o, sizes, 2) for x, *o in pairs]))

    found = layer(y.to(device)).cpu()
    assert_close(found, regressions(layer.orders(y.to(device))))
    assert error(found, signal) < 1.5 * error(regressions(order), signal)
    assert error(SmoothDenoiser(layer.blocks, 2, **options)(y), signal) > 2 * error(found, signal)


Y, SIGNAL, ORDER = ts.simulate(wave, (12, 10, 9), missing=0.1, replicates=6, dtype=torch.float64)
LAYER = SmoothDenoiser((2, 2, 1), 2, search=True)


def test_a_sample_does_not_depend_on_its_batch_or_its_unit():
    together = LAYER(Y.view(2, 3, *Y.shape[1:])).flatten(0, 1)
    assert_close(LAYER(Y[4]), together[4])
    assert_close((LAYER(1e6 * Y[:2] + 3e7) - 3e7) / 1e6, together[:2])


def test_ordered_modes_stay_and_sorted_orders_are_bordas():
    kept = SmoothDenoiser((2, 2, 1), 2, search=True, ordered=1).orders(Y)[1]
    assert kept.tolist() == [list(range(10))] * 6
    orders = SmoothDenoiser((2, 2, 1), 2).orders(Y)
    assert [o[3].tolist() for o in orders] == [o.tolist() for o in ts.borda(Y[3], 1, 1).order]


def test_a_temperature_passes_gradients_through_the_orders():
    def gradient(layer):
        y = Y[:2].clone().requires_grad_()
        return torch.autograd.grad(layer(y)[:, 0, 0, 0].sum(), y)[0]

    cold, warm = (SmoothDenoiser((2, 2, 1), 2, t, search=True) for t in (1e-5, 0.1))
    assert error(cold(Y), LAYER(Y)) < 0.1 * error(warm(Y), LAYER(Y))
    assert error(gradient(warm), gradient(LAYER)) > 0.01 * error(gradient(LAYER), 0)


def test_a_search_copes_with_padding():
    """The spare positions let the search follow the noise a little more."""
    y, signal, _ = ts.simulate(wave, (20, 18), sigma=0.2, replicates=8)
    padded = torch.nn.functional.pad(y, (0, 6, 0, 10), value=math.nan)
    layer = SmoothDenoiser((1, 1), 5, search=True, padded=True)
    assert error(layer(padded)[:, :20, :18], signal) < 2 * error(layer(y), signal)


def test_launches_do_not_grow_with_the_batch():
    LAYER(Y)  # builds the polynomials, once
    few, many = (launches_and_waits(lambda y=y: LAYER(y)) for y in (Y[:2], Y.repeat(8, 1, 1, 1)))
    assert few == many
    assert 0 < many[1] <= 20


def test_tuning_searches_only_where_that_pays():
    flat = ts.simulate(wave, (14, 12), sigma=0.3, replicates=30)
    rising = ts.simulate(lambda x, z: x + z, (14, 12), replicates=30)
    tuned = SmoothDenoiser.tuned(flat.y)
    assert tuned.search
    assert error(tuned(flat.y), flat.signal) < 0.1
    assert not SmoothDenoiser.tuned(rising.y).search


def test_tuning_warns_of_samples_that_are_aligned():
    generator = torch.Generator().manual_seed(0)
    y = torch.randn(8, 8, generator=generator) + 0.5 * torch.randn(30, 8, 8, generator=generator)
    with pytest.warns(UserWarning, match="plain means across the samples.*FrozenDenoiser"):
        SmoothDenoiser.tuned(y)


def test_a_grid_in_tiles_gives_the_same_orders(monkeypatch):
    whole = ts.lse(Y[0], (2, 2, 1), 2, restarts=1)
    monkeypatch.setattr("torchsmooth._sources.grid.batch_cells", lambda device: 400)
    assert_allclose(ts.lse(Y[0], (2, 2, 1), 2, restarts=1).to_numpy(), whole.to_numpy(), atol=1e-8)


def test_replicates_have_their_own_orders_and_noise():
    plain = ts.simulate(wave, (12, 10, 9), missing=0.1, dtype=torch.float64)
    fewer = ts.simulate(wave, (12, 10, 9), missing=0.1, replicates=2, dtype=torch.float64)
    assert_close(Y[0], plain.y, equal_nan=True)
    assert_close(Y[:2], fewer.y, equal_nan=True)
    assert len({tuple(order.tolist()) for order in ORDER[0]}) == 6
    assert (Y[1] - SIGNAL[1] != Y[2] - SIGNAL[2]).all()
    first, last = (SIGNAL[n][np.ix_(*(order[n] for order in ORDER))] for n in (0, 5))
    assert_close(first, last)
    with pytest.raises(ValueError, match="replicates must be at least 1"):
        ts.simulate(1, (3, 3, 3), replicates=0)
