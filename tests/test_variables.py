"""Each variable's unit, sign and kind hold in every answer, whatever the other variables are."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from extras import optional
from numpy.testing import assert_allclose

import torchsmooth as ts
from torchsmooth._core.atoms import Atoms
from torchsmooth._denoise.intervals.error_laws import WalkLaw
from torchsmooth._families.rows import gaussian
from torchsmooth._families.time.walk import Walk

pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")
DATA = Path(__file__).parent / "data"


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def covered(fit, truth):
    low, high = (end.numpy() for end in fit.interval(0.9))
    return (low <= truth) & (truth <= high)


@pytest.mark.parametrize("variables", [1, None])
def test_a_tiny_variable_keeps_its_digits_in_float32(variables):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(120, 1)) + 0.2 * rng.normal(size=(120, 4))
    x = [1e5, 1.01e5, 0.99e5, 6e-18] + z * [400, 300, 500, 8e-19]
    lost = rng.random(x.shape) < 0.15
    fit = ts.denoise(np.where(lost, np.nan, x).astype("f4"), variables=variables, effort="quick")
    assert rms(((fit.to_numpy() - x) / x.std(0))[lost[:, 3], 3]) < 0.45
    assert covered(fit, x)[lost[:, 3], 3].mean() > 0.7
    assert fit.clusters(2).bincount().min() > 20


@pytest.fixture(scope="module")
def claims():
    """A signed variable, an amount, a count, and amounts of which a sixth are not 0."""
    rng = np.random.default_rng(0)
    a, *e = rng.normal(size=(5, 300))
    paid = np.exp(8 + 0.6 * e[2]) * (rng.random(300) < 1 / 6)
    x = np.c_[a + 0.5 * e[0], np.exp(a + 0.5 * e[1]), rng.poisson(np.exp(1 + a / 2)), paid]
    lost = rng.random(x.shape) < 0.2
    return x, lost, ts.denoise(np.where(lost, np.nan, x), effort="quick")


def test_an_amount_keeps_its_sign_beside_a_signed_variable(claims):
    x, _, fit = claims
    for values in (fit.sample(20), torch.stack(fit.interval(0.99)), fit.extend(x - 9).to_tensor()):
        assert values[..., 0].min() < 0 <= values[..., 1:].min()


def test_draws_of_mostly_zeros_keep_the_zeros_and_the_mean(claims):
    x, lost, fit = claims
    draws = fit.sample(100).numpy()[:, lost[:, 3], 3]
    seen = x[~lost[:, 3], 3]
    assert (draws == 0).mean() == pytest.approx((seen == 0).mean(), abs=0.05)
    assert draws.mean() == pytest.approx(seen.mean(), rel=0.25)
    assert covered(fit, x)[lost[:, 3], 3].mean() > 0.8


def test_the_intervals_of_a_count_among_variables_have_whole_ends(claims):
    ends = torch.stack(claims[2].interval(0.9))
    assert not (ends[..., 2] % 1).any()
    assert (ends[..., 0] % 1).all()


def test_the_hurdle_is_saved(claims, tmp_path):
    fit = claims[2]
    fit.save(tmp_path / "fit.npz")
    assert torch.equal(ts.load(tmp_path / "fit.npz").sample(2), fit.sample(2))


def test_a_version_5_file_opens():
    fit, stored = ts.load(DATA / "hurdle_v5.npz"), np.load(DATA / "values_v5.npz")
    found = [fit.to_tensor(), *fit.interval()]
    assert_allclose(found, [stored[n] for n in ("estimate", "low", "high")], rtol=1e-6, atol=1e-9)
    assert fit._variables == 1


def test_older_files_give_up_what_they_held_as_text(tmp_path):
    y = np.random.default_rng(0).normal(size=(30, 3)) * [1, 1e3, 1e-3]
    for fit, name, value in [
        (ts.denoise(y, variables=1, effort="quick"), "_variables", 1),
        (ts.low_rank(np.outer(y[:, 0], y[:8, 0]), 1), "_rank", 1),
    ]:
        fit.save(path := tmp_path / "fit.npz")
        arrays = dict(np.load(path))
        header = json.loads(arrays["torchsmooth_estimate"].tobytes()) | {"version": 4}
        del header["variables"], header["rank"]
        arrays["torchsmooth_estimate"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez(path, **arrays)
        assert getattr(ts.load(path), name) == getattr(fit, name) == value


def test_a_hurdle_has_the_mean_and_variance_of_its_mixture():
    ends = torch.tensor([[0.0], [10.0]])
    atoms = Atoms(None, ends, torch.tensor([[3.0], [7.0]]), -1 - ends / 10, torch.ones(2, 1))
    means = torch.tensor([2.0, 3.0, 6.0])
    hurdle = atoms.split(means, [torch.arange(3)])
    chances = np.r_[hurdle.chances, 1 - hurdle.chances.sum(0, keepdim=True)]
    values = np.r_[ends.expand(2, 3), hurdle.inner[None]]
    assert_allclose(chances[0], 1 / (1 + np.e * (means / 3 + 0.01)), rtol=1e-5)
    assert_allclose((chances * values).sum(0), means, rtol=1e-5)
    variances = (chances * (values - means.numpy()) ** 2).sum(0) + chances[2] * 0.25
    assert_allclose(hurdle.variances(means, torch.full((3,), 0.25)), variances, rtol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_intervals_reach_an_end_that_most_cells_are_at(sign):
    rng = np.random.default_rng(0)
    size = np.einsum("i,j,k->ijk", *(rng.normal(size=d) for d in (20, 8, 6)))
    x = sign * np.exp(size.clip(-2, 2)) * (rng.random(size.shape) < 0.2)
    lost = rng.random(x.shape) < 0.3
    fit = ts.denoise(np.where(lost, np.nan, x), effort="quick")
    assert 0.85 < covered(fit, x)[lost].mean() < 0.96


def test_a_precise_variable_gets_no_lognormal_correction_meant_for_a_noisy_one():
    pd = optional("pandas")
    rng = np.random.default_rng(0)
    firms = np.arange(120) % 4
    price = np.exp(np.array([1, 3, 3.5, 5])[firms] + rng.normal(0, 0.05, 120))
    x = pd.DataFrame({"firm": [f"F{n}" for n in firms], "price": price})
    y = x.assign(price=x.price.mask(x.index % 7 == 0), volume=rng.lognormal(7, 0.3, 120))
    y.loc[7, "volume"] = np.nan  # Only its firm is known.
    filled = ts.denoise(y, likelihood="lognormal", effort="quick").fill(y)
    assert filled.price[7] == pytest.approx(price[7], rel=0.2)
    assert (filled.price / price)[y.price.isna()].mean() == pytest.approx(1, abs=0.05)


def test_draws_of_ratings_are_whole():
    y = np.random.default_rng(0).integers(1, 6, (12, 14))
    assert ts.denoise(y, effort="quick").sample(5).unique().tolist() == [1, 2, 3, 4, 5]


def test_whole_numbers_beside_fractions_are_variables():
    y = np.random.default_rng(0).normal(4, 1, (20, 4, 3))
    y[..., 0] = y[..., 0].round()
    fit = ts.denoise(y, effort="quick")
    assert fit._variables == 2
    assert not (fit.sample(2)[..., 0] % 1).any()


def test_a_limit_keeps_the_sign_the_bounds_and_the_rule():
    rng = np.random.default_rng(0)
    parts = np.exp(rng.normal(size=(60, 3))).round(2)
    x = np.c_[parts, parts.sum(1).round(2), rng.normal(size=60)]
    is_low = (x < 0.4) & (np.arange(5) == 0)
    y = np.where(is_low | ((rng.random(x.shape) < 0.2) & (np.arange(5) == 1)), np.nan, x)
    fit = ts.denoise(y, below=np.where(is_low, 0.4, np.nan), effort="quick")
    for filled in (fit.fill(y), *fit.imputations(y, 3)):
        assert 0 <= filled[is_low].min() <= filled[is_low].max() <= 0.4
        assert_allclose(filled[:, :3].sum(1), filled[:, 3], atol=0.011)
    one = np.where(is_low[:, :1], np.nan, 1 + x[:, :3])
    fit = ts.denoise(one, below=1.4, bounds=(1, None), effort="quick")
    assert fit.sample(5).min() >= 1


def test_rules_hold_beside_a_far_larger_variable():
    rng = np.random.default_rng(0)
    parts = rng.random((60, 2)) * 1e-6
    x = np.c_[parts, parts.sum(1), rng.normal(1e5, 1e3, 60)].astype("f4")
    y = x.copy()
    y[::7, 0] = np.nan
    assert_allclose(ts.denoise(y, variables=1, effort="quick").fill(y), x, rtol=1e-3)


def test_the_law_of_a_walk_is_relative_to_each_series_lone_gaps():
    seen = torch.ones(60, 2, dtype=torch.float64)
    seen[30] = 0
    walk = Walk(torch.tensor([1e3]), torch.tensor([1e-4, 10.0]))
    law = WalkLaw.of(0, torch.zeros_like(seen), seen, torch.arange(60.0), walk)
    assert_allclose(law.deviations()[30], 1, rtol=0.05)


def test_gaps_are_solved_as_plain_conditioning_would():
    rng = np.random.default_rng(0)
    covariance = np.cov(rng.normal(size=(5, 9)))
    seen = rng.choice([0, 0.4, 1, 1], (6, 5))
    values = rng.normal(size=(6, 5)) * (seen > 0)
    total = 1.5 * np.eye(5)
    for row, shares in zip(values, seen, strict=True):
        known = shares > 0
        noisy = covariance[np.ix_(known, known)] + np.diag(1 / shares[known] - 1)
        gain = covariance[:, known] @ np.linalg.inv(noisy)
        total += (
            np.outer(gain @ row[known], gain @ row[known]) + covariance - gain @ covariance[known]
        )
    found = gaussian.learned_covariance(*map(torch.tensor, (covariance, values, seen)), 1)
    assert_allclose(found, total / 7.5, atol=1e-10)

    variances = gaussian.left_out_variances(torch.tensor(covariance), torch.tensor(seen.round()))
    for row, column in np.ndindex(seen.shape):
        known = (seen[row] == 1) | (np.arange(5) == column)
        precision = np.linalg.inv(covariance[np.ix_(known, known)])
        place = known[:column].sum()
        assert variances[row, column] == pytest.approx(1 / precision[place, place])
