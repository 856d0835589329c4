"""Questioning a fit: chosen families, a function of one's own, the fitted function and factors."""

import pickle
from functools import partial

import numpy as np
import pytest
import torch
from extras import optional
from torch.testing import assert_close

import torchsmooth as ts

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(30, 12))  # It has no structure that another family could find.
IS_LOST = RNG.random(TRUTH.shape) < 0.2
Y = np.where(IS_LOST, np.nan, RNG.normal(TRUTH, 0.1))
UNITS = 10.0 ** (np.arange(12) % 4)
quick = partial(ts.denoise, effort="quick")


def weight_of(name, fit):
    return sum(each.weight for each in fit.candidates if each[0] == name)


@pytest.mark.parametrize(
    ("y", "truth", "options"),
    [
        (Y, TRUTH, {}),
        (Y * UNITS + 50, TRUTH * UNITS + 50, {"variables": 1}),
        (np.exp(Y), np.exp(TRUTH), {"likelihood": "lognormal"}),
        (RNG.poisson(30 * np.exp(TRUTH)), 30 * np.exp(TRUTH), {"likelihood": "count"}),
        (Y.ravel(), TRUTH.ravel(), {}),
    ],
    ids=["plain", "units", "lognormal", "counts", "series"],
)
def test_a_function_that_knows_the_truth_gets_the_weight(y, truth, options, tmp_path):
    given = []

    def oracle(cells):
        given.append(cells.numpy())
        return truth

    fit = quick(y, families=["low-rank", oracle], **options)
    assert weight_of("oracle", fit) > 0.9
    assert fit.error(truth) < 0.01 * truth.var()
    # It sees the user's own values, and at first not the held-out ones.
    is_seen = ~np.isnan(given[0])
    assert_close(given[0][is_seen], y[is_seen], check_dtype=False)
    assert is_seen.sum() < 0.95 * np.isfinite(y).sum() < np.isfinite(given[-1]).sum()
    fit.save(tmp_path / "fit.npz")
    for copy in (ts.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert_close(copy.interval(), fit.interval())


def test_a_function_that_only_repeats_its_input_earns_nothing():
    signal = np.add.outer(np.arange(30), np.arange(12))
    fit = quick(Y - TRUTH + signal, families=[torch.nan_to_num, "blocks"])
    assert weight_of("nan_to_num", fit) < 0.01
    assert fit.noise == pytest.approx(0.1, rel=0.3)


def test_a_function_gets_a_list_and_a_large_tensor_whole(monkeypatch):
    monkeypatch.setattr("torchsmooth._denoise.validation._PART_CELLS", 100)
    truth = RNG.normal(size=(40, 30, 5))
    for share in (0.05, 0.9):
        cells = np.argwhere(RNG.random(truth.shape) < share)
        y = ts.Entries(cells, RNG.normal(truth[*cells.T], 0.1), truth.shape)
        assert quick(y, families=lambda _: truth).error(truth) < 0.01


def test_names_choose_the_families(cli, tmp_path):
    assert set(quick(Y, families="low-rank")._report.families) == {"low-rank", "means"}
    assert set(quick(Y, families=[])._report.families) == {"means"}
    np.save(tmp_path / "y.npy", Y)
    flags = ["-o", tmp_path / "out.npy", "--families", "blocks,rows", "-v"]
    output = cli("denoise", tmp_path / "y.npy", *flags)[1]
    assert "block-wise polynomials" in output
    assert "Gaussian process" not in output


def broken(y):
    raise RuntimeError("out of luck")


@pytest.mark.parametrize(
    ("families", "text"),
    [
        (["forest"], "no family 'forest'.*'process'.*'low-rank'"),
        ([broken], "'broken'.*out of luck"),
        ([torch.t], r"'t'.*shape \(12, 30\)"),
        ([partial(torch.clone)], "'clone'.*NaN"),
        ([lambda y: None], "'<lambda>'"),
    ],
)
def test_a_bad_family_is_named(families, text):
    with pytest.raises(ValueError, match=text):
        quick(Y, families=families)


@pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
@pytest.mark.parametrize("estimator", [ts.borda, ts.lse])
@pytest.mark.parametrize(
    ("blocks", "options"),
    [((3, 2, 4), {}), ((2, 2, 1), {"symmetric": (0, 1)}), (2, {"skew": (0, 1), "ordered": 2})],
)
def test_the_function_is_the_estimate_on_the_sorted_grid(estimator, blocks, options, tmp_path):
    y = ts.simulate(4, (11, 11, 7)).y + 3
    y = y + y.transpose(0, 1) * (-1 if "skew" in options else "symmetric" in options)
    fit = estimator(y, blocks, 2, **options)
    fit.save(tmp_path / "fit.npz")
    grid = torch.meshgrid(*(torch.arange(1, d + 1) / d for d in fit.shape), indexing="ij")
    expected = fit.to_tensor()[np.ix_(*fit.order)]
    for each in (fit, ts.load(tmp_path / "fit.npz")):
        assert_close(each.function(*grid), expected, atol=1e-4, rtol=0)


def test_the_function_and_its_gradient_are_right_between_the_positions():
    def cubic(x, z):
        return x**3 + 2 * x * z + z

    grid = torch.arange(1, 13).double() / 12
    fit = ts.borda(cubic(grid[torch.randperm(12)][:, None], grid), 2, 3)
    x = torch.tensor([[0.01], [0.3], [0.77]], dtype=torch.float64, requires_grad=True)
    z = np.array([0.2, 0.9])
    found = fit.function(x, z)
    assert_close(found, cubic(x, torch.tensor(z)))
    assert_close(torch.autograd.grad(found.sum(), x)[0], 6 * x**2 + 2 * z.sum())
    assert float(fit.function(1, 0.5)) == pytest.approx(2.5)
    with pytest.raises(ValueError, match="defined on"):
        fit.function(1.5, 0.5)
    with pytest.raises(TypeError, match="2 modes"):
        fit.function(0.5)


def test_factors_give_the_estimate():
    fit = ts.low_rank(ts.simulate(1, (9, 8, 7), sigma=0.05, missing=0.2).y + 5, 3)
    weights, factors = fit.factors
    assert_close(torch.einsum("r,ir,jr,kr->ijk", weights, *factors), fit.to_tensor())
    assert_close(factors[1].norm(dim=0), torch.ones_like(weights))
    found = optional("tensorly", "cp_to_tensor")(fit.factors)
    assert_close(torch.as_tensor(found), fit.to_tensor())


def test_other_fits_say_why_they_have_neither():
    blend = quick(Y, families=[])
    with pytest.raises(ValueError, match="low_rank"):
        _ = blend.factors
    assert not hasattr(blend, "factors")
    with pytest.raises(ValueError, match="borda"):
        blend.function(0.5, 0.5)
    with pytest.raises(ValueError, match="soft=False"):
        ts.lse(Y, 1, 1, soft=True).function(0.5, 0.5)


@pytest.mark.parametrize(("offset", "count"), [(0, 1), (5, 2)])
def test_factors_have_a_constant_only_where_the_fit_needs_one(offset, count):
    y = ts.simulate(1, (12, 12, 12), symmetric=True, sigma=0.01).y + offset
    assert len(ts.low_rank(y, 1).factors[0]) == count


def test_the_function_takes_a_reversed_grid():
    fit = ts.borda(Y, 1, 1)
    grid = np.linspace(0.1, 1, 3)
    assert_close(fit.function(grid[::-1], 0.5), fit.function(grid, 0.5).flip(0))


def test_the_summary_names_a_family_that_does_not_apply():
    assert "not run    time (" in repr(quick(Y, families=["time", "low-rank"]))


def test_the_summary_tells_clusters_from_blocks():
    fit = quick(Y, families=[], ordered=1)
    assert f"clusters   {len(fit.groups[0].unique())} of mode_0\n" in repr(fit)
    assert "blocks" not in repr(fit)


def test_the_candidates_errors_do_not_depend_on_a_variables_unit():
    fits = [quick(Y * unit, families="low-rank", variables=1) for unit in (UNITS, 1000 / UNITS)]
    first, second = ([each.error for each in fit.candidates] for fit in fits)
    assert second == pytest.approx(first, rel=0.1)  # The fits shrink their offsets differently.
    assert first[0] == pytest.approx(1, abs=0.3)  # Nothing predicts these cells.
    assert "MSE / variance" in repr(fits[1])


def test_cells_are_asked_for_by_label():
    pd = optional("pandas")
    table = pd.DataFrame(np.argwhere(~IS_LOST), columns=["user", "film"]).map("id{:02}".format)
    read = partial(ts.read, modes=["user", "film"], value="rating")
    fit = quick(read(table.assign(rating=Y[~IS_LOST])), families=[])
    asked = pd.DataFrame({"film": ["id02", "id11"], "user": ["id29", "id00"]})
    assert fit.indices_of(asked).tolist() == [[29, 2], [0, 11]]
    with pytest.raises(TypeError, match="indices_of"):
        fit.interval(0.9, asked)
    with pytest.warns(ts.UnderdeterminedWarning, match="'id00'.*predict_labels"):
        fit.extend(read(asked.assign(rating=[1.0, np.nan])))
    fit.extend(read(asked.assign(rating=[1.0, np.nan], user=["id29", "new"])))


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_search_operator_takes_the_arguments_that_exported_graphs_hold(symmetric):
    y = ts.simulate(lambda a, b: (6 * (a + b)).sin(), (10, 10), replicates=3, symmetric=True).y
    options = {"blocks": (2, 2), "degree": 1, "symmetric": symmetric}
    start = torch.cat(ts.nn.SmoothDenoiser(**options).orders(y), -1)
    settings = [5, 5, 5, 5], [2, 2], 1, symmetric, []
    found = torch.ops.torchsmooth.search(y, torch.ones_like(y), start, *settings)
    assert_close(found, torch.cat(ts.nn.SmoothDenoiser(**options, search=True).orders(y), -1))


def test_a_layer_prints_all_that_rebuilds_it():
    options = {"symmetric": (0, 1), "ordered": (2,), "padded": True, "shrinkage": 0.123}
    layer = ts.nn.SmoothDenoiser((2, 2, 1), 1, search=True, **options)
    rebuilt = eval(repr(layer), vars(ts.nn).copy())
    assert {name: getattr(rebuilt, name) for name in options} == options
    assert rebuilt.search
