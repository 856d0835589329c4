"""The hidden order itself."""

import numpy as np
import pytest
import torch
from extras import optional
from numpy.testing import assert_array_equal
from scipy.stats import spearmanr

import torchsmooth as ts

pd = optional("pandas")
Figure = optional("matplotlib.figure", "Figure")

X = np.random.default_rng(0).random(70)
GAPS = abs(X[:, None] - X)


def agreement(order, places):
    return abs(spearmanr(range(len(order)), np.asarray(places)[order.cpu().numpy()])[0])


@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize(
    "matrix", [np.exp(-60 * GAPS**2), GAPS, np.exp(-4 * GAPS) - np.eye(70), np.rint(30 * GAPS)]
)
def test_similarities_and_distances(matrix, missing, device):
    mask = np.random.default_rng(1).random(matrix.shape) >= missing
    rows, columns = ts.seriate(matrix, mask, device=device)
    assert agreement(rows, X) > 0.99
    assert_array_equal(rows.cpu(), columns.cpu())


@pytest.mark.parametrize("as_incidence", [False, True])
def test_uneven_totals_do_not_decide_a_table_of_amounts(as_incidence):
    rng = np.random.default_rng(2)
    peaks = rng.random(50)
    rate = np.exp(
        -60 * (X[:, None] - peaks) ** 2 + rng.normal(0.5, 0.8, (70, 1)) + rng.normal(size=50)
    )
    counts = rng.poisson(rate)
    rows, columns = ts.seriate(counts > 0 if as_incidence else counts)
    assert agreement(rows, X) > 0.95
    assert agreement(columns, peaks) > 0.9


def test_counts_that_differ_only_in_their_totals():
    counts = np.random.default_rng(0).poisson(30 * np.outer(X + 0.1, X[:40] + 0.1))
    assert np.corrcoef(range(70), X[ts.seriate(counts)[0]])[0, 1] > 0.97


@pytest.mark.parametrize("shape", [(24, 20, 22), (10, 12, 11, 9), (450, 30)])
def test_any_order_of_tensor_with_flat_slice_means(shape):
    y, _, truth = ts.simulate(lambda *x: (5 * sum(x)).sin(), shape, sigma=0.3, missing=0.2)
    for found, planted in zip(ts.seriate(y), truth, strict=True):
        assert agreement(found, planted.argsort()) > 0.99


def test_the_graves(data_folder):
    shuffle = np.random.default_rng(0).permutation(59)
    assert agreement(ts.seriate(ts.datasets.munsingen().values[shuffle])[0], shuffle) > 0.93


@pytest.mark.parametrize("y", [np.zeros((5, 6)), np.ones((1, 7)), np.eye(6), [[1, np.nan], [2, 3]]])
def test_degenerate_input_still_gives_permutations(y):
    orders = ts.seriate(y)
    assert [sorted(order.tolist()) for order in orders] == [[*range(n)] for n in np.shape(y)]


@pytest.mark.parametrize("degree", [0, 1])
def test_the_order_of_a_fit_runs_from_end_to_end(degree):
    places = np.random.default_rng(0).permutation(48) / 48
    similarity = np.exp(-8 * (places[:, None] - places) ** 2)
    jumbled = np.argsort(places).reshape(6, 8)[[3, 0, 5, 1, 4, 2]]
    jumbled[::2] = jumbled[::2, ::-1]
    fit = ts.lse(similarity, 6, degree, start=[jumbled.ravel()] * 2, relax=False, refine=False)
    assert agreement(fit.order[0], places) > 0.98
    assert agreement(ts.denoise(similarity[:30, :30]).order[0], places[:30]) > 0.98


def test_the_command_writes_labels_and_a_picture(cli, tmp_path):
    names = [f"site {chr(97 + n)}" for n in range(12)]
    pd.DataFrame(GAPS[:12, :12], names, names).to_csv(source := tmp_path / "far.csv")
    assert cli("order", source, "-o", tmp_path / "o.csv", "--picture", tmp_path / "o.png")[0] == 0
    found = pd.read_csv(tmp_path / "o.csv").query("mode == 'row'").label.tolist()
    expected = [names[n] for n in X[:12].argsort()]
    assert found in (expected, expected[::-1])
    assert (tmp_path / "o.png").stat().st_size > 5000
    axes = ts.plot.orders(GAPS, [X.argsort()] * 2, axes=Figure().subplots(1, 2))
    assert_array_equal(axes[1].images[0].get_array(), GAPS[X.argsort()][:, X.argsort()])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [0.1, 7e5, 1e25])
def test_equal_slices_get_an_order_although_rounding_keeps_them_off_their_mean(dtype, unit):
    y = (torch.tensor([1.0624, 0.418, 0.9194, 0.7, 0.31, 0.2], dtype=dtype) * unit).expand(7, 6)
    for orders in (ts.seriate(y), ts.lse(y, 2, 1).order, ts.denoise(y, effort="quick").order):
        assert sorted(orders[0].tolist()) == list(range(7))
        assert orders[1].tolist() in ([5, 4, 1, 3, 2, 0], [0, 2, 3, 1, 4, 5])
