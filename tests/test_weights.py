import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from numpy.testing import assert_allclose

import torchsmooth as ts

SHAPE = (9, 8, 7)
Y = reference.noisy(SHAPE, missing=0.1)
WEIGHTS = np.random.default_rng(5).gamma(2, 3, SHAPE) * (
    np.random.default_rng(6).random(SHAPE) > 0.1
)
WEIGHTED = {
    "borda": lambda y, **options: ts.borda(y, 2, 1, **options),
    "tuned borda": ts.borda,
    "lse": lambda y, **options: ts.lse(y, 1, 2, restarts=0, **options),
    "low_rank": ts.low_rank,
    "denoise": ts.denoise,
}


def weighted_borda(y, weights, blocks, degree):
    weights = np.where(np.isnan(y), 0, weights)
    values, out = np.nan_to_num(y), np.empty(y.shape)
    pieces = []
    for mode, size in enumerate(y.shape):
        others = tuple(set(range(y.ndim)) - {mode})
        order = np.argsort((weights * values).sum(others) / weights.sum(others))
        pieces.append(np.split(order, np.cumsum(reference.block_sizes(size, blocks))[:-1]))
    for block in np.ndindex(*[blocks] * y.ndim):
        cells = np.ix_(*(piece[n] for piece, n in zip(pieces, block, strict=True)))
        design, root = reference.design(values[cells].shape, degree), weights[cells].ravel() ** 0.5
        solution = np.linalg.lstsq(design * root[:, None], values[cells].ravel() * root)[0]
        out[cells] = (design @ solution).reshape(values[cells].shape)
    return out


@pytest.mark.parametrize("weights", [WEIGHTS, WEIGHTS[:, :1, :1] + 1, WEIGHTS[0] + 1])
def test_borda_is_weighted_least_squares_from_every_source(weights, tmp_path):
    expected, full = weighted_borda(Y, weights, 2, 1), np.broadcast_to(weights, SHAPE)
    cells = np.argwhere(Y == Y)
    listed = ts.Entries(cells, Y[Y == Y], SHAPE)
    np.save(tmp_path / "w.npy", full)
    fits = [
        ts.borda(Y, 2, 1, weights=weights),
        ts.borda(np.asfortranarray(Y), 2, 1, weights=weights * 1e-30),
        ts.borda(Y, 2, 1, weights=weights, memory=5000),
        ts.borda(Y, 2, 1, weights=np.load(tmp_path / "w.npy", mmap_mode="r"), memory=5000),
        ts.borda(listed, 2, 1, weights=weights),
        ts.borda(listed, 2, 1, weights=full[Y == Y]),
    ]
    for fit in fits:
        assert_allclose(fit.to_numpy(), expected, atol=1e-9)
        assert_allclose(fit.observed, np.mean((Y == Y) & (full > 0)))
        assert_allclose(fit.noise, fits[0].noise)


def test_absent_zeros_have_the_weight_one():
    y = np.where(Y > 2.2, Y, 0)
    listed = ts.Entries(np.argwhere(y), y[y != 0], SHAPE, absent="zero")
    per_entry = ts.borda(listed, 2, 1, weights=WEIGHTS[y != 0])
    assert_allclose(per_entry, weighted_borda(y, np.where(y != 0, WEIGHTS, 1), 2, 1), atol=1e-9)
    assert_allclose(ts.borda(listed, 2, 1, weights=WEIGHTS), weighted_borda(y, WEIGHTS, 2, 1))


@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_of_zero_and_one_are_a_mask(name):
    spoiled = np.where(WEIGHTS > 0, Y, np.inf)
    actual = WEIGHTED[name](spoiled, weights=3.0 * (WEIGHTS > 0))
    assert_allclose(actual, WEIGHTED[name](Y, mask=WEIGHTS > 0))


@pytest.mark.parametrize("name", WEIGHTED)
def test_true_weights_lower_the_error(name):
    rng = np.random.default_rng(0)
    signal = ts.simulate(lambda x, y, z: x + y * z, (14, 13, 12)).signal.double().numpy()
    deviation = np.where(rng.random(signal.shape) < 0.3, 1.0, 0.05)
    y = signal + deviation * rng.standard_normal(signal.shape)
    plain = ts.borda(y, 1, 2).error(signal)
    assert WEIGHTED[name](y, weights=deviation**-2).error(signal) < 0.2 * plain


@pytest.mark.parametrize("name", WEIGHTED)
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-np.ones(7), r"holds -1 at \[0\]"),
        (np.where(Y > 3, np.inf, 1), "holds inf"),
        (np.where(Y > 3, np.nan, 1), "holds nan"),
        (np.ones(9), r"shape \(9,\).*\(9, 1, 1\)"),
        (np.ones((1, *SHAPE)), "does not broadcast"),
        (np.zeros(7), "no observed cell"),
    ],
)
def test_bad_weights(name, weights, message):
    with pytest.raises(ValueError, match=message):
        WEIGHTED[name](Y, weights=weights)


def test_labelled_weights_are_matched_by_label():
    y = xr.DataArray(Y, {"a": range(9), "b": range(8), "c": range(7)})
    weights = y.copy(data=WEIGHTS)
    expected = ts.borda(Y, 2, 1, weights=WEIGHTS)
    assert_allclose(ts.borda(y, 2, 1, weights=weights[::-1].T), expected)
    rows = y.to_series().dropna()
    assert_allclose(ts.borda(rows, 2, 1, weights=weights.to_series()[::-1]), expected)


def test_tables_give_weights_and_counts(cli, tmp_path):
    rows = [
        ("p", "x", 1, 1),
        ("p", "x", 4, 2),
        ("p", "y", 5, 4),
        ("q", "x", 7, 3),
        ("q", "y", 9, 0),
    ]
    frame = pd.DataFrame(rows, columns=["a", "b", "v", "w"])
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    for table in (frame, path):
        data = ts.read(table, weights="w", repeated="mean")
        assert_allclose(data.values, [[3, 5], [7, np.nan]])
        assert_allclose(data.weights, [[3, 4], [3, 0]])
        counted = ts.read(table, modes="a,b", value="v", repeated="mean", weights=True)
        assert_allclose(counted.weights, [[2, 1], [1, 1]])
        assert_allclose(ts.read(table, weights="w", repeated="sum").weights[0, 0], 1 / (1 + 1 / 2))
    flags = ("-o", tmp_path / "o.npy", "--blocks", "1", "--degree", "0", "--repeated", "mean")
    assert cli("denoise", path, *flags, "--weights", "w")[0] == 0
    assert_allclose(np.load(tmp_path / "o.npy"), np.average(frame.v, weights=frame.w))
    assert cli("denoise", path, *flags, "--modes", "a,b", "--value", "v", "--weights")[0] == 0
    assert_allclose(np.load(tmp_path / "o.npy"), frame.v.mean())
    path.write_text("a,b,v,w\np,x,1,1\np,y,2,-3\nq,x,3,1\n")
    with pytest.raises(ValueError, match="line 3 has the weight -3"):
        ts.read(path, weights="w")
    with pytest.raises(ValueError, match="add repeated='mean'"):
        ts.read(path, weights=True)


@pytest.mark.parametrize("heavy", [1e3, 1e8])
def test_a_few_very_precise_cells_do_no_harm(heavy):
    rng = np.random.default_rng(0)
    signal = np.einsum("ir,jr,kr->ijk", *(rng.normal(0.5, 1, (n, 2)) for n in (14, 10, 8)))
    weights = np.where(rng.random(signal.shape) < 0.02, heavy, 1.0)
    y = rng.normal(signal, 0.3 / weights**0.5)
    fit = ts.denoise(y, weights=weights, effort="quick")
    assert fit.error(signal) < 1.1 * ts.denoise(y, effort="quick").error(signal)
    assert len(fit.outliers) == 0
