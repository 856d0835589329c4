"""Tied modes in the paper's estimators, the layers, simulations, files and the command."""

import itertools

import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose

import torchsmooth as ts

BLOCKS = (2, 2, 2)


def stack(seed=0, missing=0.2):
    """Every vertex has one coordinate, and its layers differ."""
    return ts.simulate(
        lambda x, y, z: (x + y) * (1 + z),
        (14, 14, 6),
        symmetric=(0, 1),
        symmetric_noise=True,
        sigma=1,
        missing=missing,
        seed=seed,
        dtype=torch.float64,
    )


def upper(y):
    return np.where(np.tri(len(y), k=-1, dtype=bool)[..., None], np.nan, y)


def plain_fit(y, orders):
    """The mean of a plain regression in each block and of its mirror image."""
    fitted = np.empty(y.shape)
    for block in itertools.product(*(np.array_split(np.asarray(each), 2) for each in orders)):
        steps = np.indices([*map(len, block)]).reshape(3, -1).T
        design = np.c_[np.ones(len(steps)), steps]
        values = y[np.ix_(*block)].ravel()
        seen = ~np.isnan(values)
        slopes = np.linalg.lstsq(design[seen], values[seen], rcond=None)[0]
        fitted[np.ix_(*block)] = (design @ slopes).reshape([*map(len, block)])
    return fitted


def test_a_simulated_stack_shares_its_order_noise_and_gaps():
    y, signal, order = stack()
    assert torch.equal(order[0], order[1])
    assert torch.equal(y.nan_to_num(9), y.transpose(0, 1).nan_to_num(9))
    x = torch.arange(1, 15) / 14
    assert_allclose(signal[order[0]][:, order[1]][..., order[2][-1]], 2 * (x[:, None] + x), 1e-6)
    assert not torch.equal(y[..., 0] - signal[..., 0], y[..., 1] - signal[..., 1])


def test_borda_pools_the_tied_scores_and_averages_the_images():
    y = stack()[0].numpy() + np.random.default_rng(0).normal(0, 0.5, (14, 14, 6))
    vertices = np.nanmean(np.concatenate([y, y.swapaxes(0, 1)], 1), (1, 2)).argsort()
    orders = vertices, vertices, np.nanmean(y, (0, 1)).argsort()
    fit = ts.borda(y, BLOCKS, 1, symmetric=(0, 1))
    assert all(map(np.array_equal, fit.order, orders))
    expected = plain_fit(y, orders)
    assert_allclose(fit.to_numpy(), (expected + expected.swapaxes(0, 1)) / 2, atol=1e-9)
    assert np.array_equal(fit.to_numpy(), fit.to_numpy().swapaxes(0, 1))


def test_lse_is_the_plain_fit_under_its_shared_order():
    y = stack()[0].numpy()
    fit = ts.lse(y, BLOCKS, 1, symmetric=(0, 1))
    assert torch.equal(fit.order[0], fit.order[1])
    assert_allclose(fit.to_numpy(), plain_fit(y, fit.order), atol=1e-8)


@pytest.mark.parametrize("estimator", [ts.borda, ts.lse])
def test_a_tie_lowers_the_error_and_one_triangle_is_enough(estimator):
    errors = []
    for seed in range(3):
        y, signal, _ = stack(seed)
        tied, whole = (estimator(x, BLOCKS, 1, symmetric=(0, 1)) for x in (upper(y), y))
        assert_allclose(tied.to_numpy(), whole.to_numpy(), atol=1e-8)
        errors.append([tied.error(signal), estimator(upper(y), BLOCKS, 1).error(signal)])
    assert np.mean(errors, 0)[0] < 0.7 * np.mean(errors, 0)[1]


@pytest.mark.parametrize(
    "call",
    [
        lambda y, tie: ts.borda(y, symmetric=tie).to_tensor(),
        lambda y, tie: ts.lse(y, 1, 1, symmetric=tie, restarts=0).to_tensor(),
        lambda y, tie: ts.denoise(y, symmetric=tie, effort="quick").to_tensor(),
        lambda y, tie: ts.seriate(y, symmetric=tie)[2],
        lambda y, tie: ts.nn.SmoothDenoiser(BLOCKS, 1, 0.1, symmetric=tie)(y),
        lambda y, tie: ts.simulate(3, y.shape, symmetric=tie, symmetric_noise=True).y,
    ],
)
def test_a_tie_of_all_modes_is_true(call):
    y = ts.simulate(1, (6, 6, 6), symmetric=True).y
    assert torch.equal(call(y, (0, 1, 2)), call(y, True))


def test_tuning_and_seriation_keep_a_tie_between_any_modes():
    y = stack()[0].permute(0, 2, 1)
    rows = ts.cross_validate(y, symmetric=(0, 2)).rows
    assert all(row.blocks[0] == row.blocks[2] for row in rows)
    assert any(row.blocks[0] != row.blocks[1] for row in rows)
    first, _, last = ts.seriate(
        y + torch.rand(y.shape, generator=torch.Generator()), symmetric=(0, 2)
    )
    assert torch.equal(first, last)


def test_two_ties():
    y = reference.noisy((6, 6, 4, 4))
    estimate = ts.borda(y, 2, 1, symmetric=[(0, 1), (2, 3)]).to_numpy()
    assert np.array_equal(estimate, estimate.transpose(1, 0, 2, 3))
    assert np.array_equal(estimate, estimate.transpose(0, 1, 3, 2))


@pytest.mark.parametrize("search", [False, True])
def test_a_layer_gives_what_the_estimators_give(search):
    y = torch.stack([torch.tensor(upper(stack(seed)[0])) for seed in (0, 1)]).requires_grad_()
    layer = ts.nn.SmoothDenoiser(BLOCKS, 1, symmetric=(0, 1), search=search)
    output = layer(y)
    assert layer.symmetric == (0, 1)
    assert torch.equal(output, output.transpose(1, 2))
    assert torch.autograd.grad(output.sum(), y)[0].isfinite().all()
    orders = [order[1] for order in layer.orders(y)]
    assert_allclose(output[1].detach(), plain_fit(stack(1)[0].numpy(), orders), atol=1e-6)


def test_a_learned_order_is_shared():
    layer = ts.nn.LearnedOrderDenoiser((14, 14, 6), BLOCKS, 1, symmetric=(0, 1))
    assert set(layer.logits) == {"0", "2"}
    assert torch.equal(layer.soft_order[0], layer.soft_order[1])


@pytest.mark.parametrize("total", [0, 1])
@pytest.mark.parametrize("estimator", [ts.borda, ts.lse])
def test_a_skew_pair_is_ranked_weakest_first(estimator, total):
    rng = np.random.default_rng(total)
    skills = rng.permutation(12) / 30
    truth = (total / 2 + skills[:, None] - skills)[..., None].repeat(2, 2)
    y = upper(rng.normal(truth, 0.01))
    fit = estimator(y, 1, 1, skew=(0, 1))
    assert np.array_equal(fit.order[0], skills.argsort())
    assert np.array_equal(fit.order[1], skills.argsort())
    assert_allclose(fit.to_numpy() + fit.to_numpy().swapaxes(0, 1), total, atol=1e-15)
    assert_allclose(fit.to_numpy(), truth, atol=0.01)


def test_lse_turns_a_reversed_ranking_round():
    skills = np.arange(10.0)
    start = [np.arange(10)[::-1]] * 2
    fit = ts.lse(
        skills[:, None] - skills, 2, 1, skew=(0, 1), start=start, relax=False, refine=False
    )
    assert fit.order[0].tolist() == [*range(10)]
    assert fit.groups[0].tolist() == [0] * 5 + [1] * 5


def test_distinct_leaves_out_only_the_tied_diagonal():
    y = (stack(missing=0)[0] > 2).numpy() * 1.0
    gapped = np.where(np.eye(14, dtype=bool)[..., None], np.nan, y)
    expected = ts.borda(gapped, BLOCKS, 1, symmetric=(0, 1)).to_numpy()
    cells = np.argwhere(upper(y) == 1)
    for form in (y, ts.Entries(cells, np.ones(len(cells)), y.shape, absent="zero")):
        fit = ts.borda(form, BLOCKS, 1, symmetric=(0, 1), mask="distinct")
        assert_allclose(fit.to_numpy(), expected, atol=1e-9)


_NOISE = np.random.default_rng(0).normal(size=(12, 12, 3))
_MIRRORED = _NOISE + _NOISE.swapaxes(0, 1)
_OPPOSED = _NOISE - _NOISE.swapaxes(0, 1)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (_NOISE, {"symmetric": (0, 2)}, "needs modes of equal size"),
        (_NOISE, {"symmetric": (0, 1), "skew": (1, 0)}, "'mode_0' is in two ties"),
        (_NOISE, {"symmetric": [(0, 1), (1, 2)]}, "'mode_1' is in two ties"),
        (_NOISE, {"symmetric": (1, 1)}, "two or more different modes"),
        (_NOISE, {"symmetric": (0, "layer")}, "names 'layer', which is no mode"),
        (_NOISE, {"skew": True}, "skew must be a pair of modes"),
        (_NOISE, {"symmetric": (0, 1), "ordered": 0}, "list all modes of the tie or none"),
        (_OPPOSED, {"symmetric": (0, 1)}, "one is high where the other is low"),
        (_MIRRORED, {"skew": (0, 1)}, "the two rise together"),
        (50 + _OPPOSED, {"skew": (0, 1)}, "add up to about 100"),
    ],
)
@pytest.mark.parametrize("estimator", [ts.borda, ts.lse, ts.denoise])
def test_a_wrong_tie_is_refused(estimator, y, options, message):
    with pytest.raises(ValueError, match=message):
        estimator(y, **options)


EDGES = "layer,from,to\n1,2,3\n1,3,7\n2,7,2\n2,9,3\n"


def test_a_list_of_edges_keeps_its_layers_apart(tmp_path):
    (path := tmp_path / "edges.csv").write_text(EDGES)
    data = ts.read(path, count=True, symmetric=("from", "to"))
    assert [[*map(int, each)] for each in data.labels] == [[1, 2], [2, 3, 7, 9], [2, 3, 7, 9]]
    assert np.array_equal(data.values, data.values.swapaxes(1, 2))
    assert np.argwhere(np.triu(data.values)).tolist() == [
        [0, 0, 1],
        [0, 1, 2],
        [1, 0, 2],
        [1, 1, 3],
    ]


def test_the_command_takes_modes_after_symmetric_and_still_takes_the_file(cli, tmp_path):
    (path := tmp_path / "edges.csv").write_text(EDGES)
    assert (
        "2 (layer) x 4 (from) x 4 (to)" in cli("inspect", path, "--count", "--symmetric", "1,to")[1]
    )
    assert "5 (layer) x 5 (from) x 5 (to)" in cli("inspect", "--symmetric", path, "--count")[1]


def test_a_sweep_takes_a_tie(sweep, tmp_path):
    status, _, error = sweep(
        """
        [[data]]
        model = 2
        shape = [[8, 8, 4]]
        symmetric = [[0, 1]]
        sigma = 0.3
        [[methods]]
        name = "borda"
        blocks = 1
        degree = 1
        symmetric = [false, [0, 1]]
        [[methods]]
        name = "lse"
        blocks = 1
        degree = 1
        """
    )
    assert (status, error) == (0, "")
    header, *rows = (tmp_path / "out" / "results.csv").read_text().splitlines()
    place = header.split(",").index("error")
    untied, tied, _ = (float(row.split(",")[place]) for row in rows)
    assert tied < untied
