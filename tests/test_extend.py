"""New slices: `extend`, the frozen layer, the transformer and `torchsmooth apply`."""

import io
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from extras import optional
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import torchsmooth as ts
from torchsmooth._families.registry import FAMILIES
from torchsmooth._result.extension.posterior import extended
from torchsmooth._result.extension.prior import SlicePrior, _spread_out
from torchsmooth.sklearn import Denoiser

pd = optional("pandas")
xr = optional("xarray")
check_estimator = optional("sklearn.utils.estimator_checks", "check_estimator")

Y, SIGNAL, _ = ts.simulate(4, (12, 40, 10), sigma=0.2, missing=0.2, dtype=torch.float64)
OLD, NEW = Y[:, :32], Y[:, 32:]
FIT = ts.borda(OLD, 2, 2)


@pytest.mark.parametrize(
    "estimator", [ts.denoise, ts.borda, partial(ts.lse, blocks=1, degree=3), ts.low_rank]
)
def test_new_slices_do_nearly_as_well_as_fitted_ones(estimator, device, tmp_path):
    together = (estimator(Y).to_tensor() - SIGNAL)[:, 32:].square().mean()
    estimator(OLD).save(tmp_path / "fit.npz")
    new = ts.load(tmp_path / "fit.npz", device=device).extend(NEW, mode=1)
    assert new.shape == NEW.shape
    assert new.error(SIGNAL[:, 32:]) < 1.6 * together


def test_the_posterior_is_that_of_plain_gaussians():
    rng = np.random.default_rng(0)
    basis, centres, roots = (
        rng.normal(size=(6, 2)),
        rng.normal(size=(3, 2)),
        rng.normal(size=(3, 2, 2)),
    )
    axes, novelty = [np.linalg.qr(rng.normal(size=(n, n)))[0] for n in (2, 3)], rng.random((2, 3))
    y, seen = rng.normal(size=6), np.array([0, 2, 3, 5])
    covariances = [basis @ root @ root.T @ basis.T for root in roots]
    blocks = [c[seen][:, seen] + np.eye(4) for c in covariances]
    means = centres @ basis.T
    odds = [
        multivariate_normal(m[seen], b).pdf(y[seen]) for m, b in zip(means, blocks, strict=True)
    ]
    parts = zip(means, covariances, blocks, strict=True)
    fitted = np.average(
        [m + c[:, seen] @ np.linalg.solve(b, (y - m)[seen]) for m, c, b in parts], 0, odds
    )
    process = np.kron(*axes) * novelty.ravel() @ np.kron(*axes).T
    fitted += process[:, seen] @ np.linalg.solve(
        process[seen][:, seen] + np.eye(4), (y - fitted)[seen]
    )

    flat_axes = np.concatenate([axis.ravel() for axis in axes])
    fields = np.ones((2, 3)), np.full((2, 3), 2.0), [-np.inf, np.inf], basis, centres, roots
    prior = SlicePrior(*map(torch.tensor, (*fields, np.zeros(3), novelty, flat_axes)))
    y[[1, 4]] = np.nan
    assert_allclose(
        extended(prior, torch.tensor(1 + 2 * y).view(1, 2, 3))[0].flatten(), 1 + 2 * fitted
    )


def test_a_slice_does_not_depend_on_its_batch_or_on_masked_values():
    batch = FIT.extend(NEW, 1).to_tensor()
    alone = FIT.extend(NEW[:, 3:4].nan_to_num(1e6), 1, mask=~NEW[:, 3:4].isnan())
    assert_allclose(alone.to_tensor(), batch[:, 3:4], atol=1e-10)
    empty = FIT.extend(NEW[:, :1] * np.nan, 1).to_tensor()
    assert_allclose(empty, FIT.to_tensor().mean(1, keepdim=True), atol=0.1)


@pytest.mark.parametrize("unit", [1e25, 1e-25])
def test_extreme_units_in_float32(unit):
    y = (Y[:6, :8, 0] * unit).float()
    fit = ts.denoise(y, effort="quick")
    assert ((fit.extend(y).to_tensor() - fit.to_tensor()) / unit).abs().max() < 0.5


def test_a_fit_of_the_first_format_extends():
    fit = ts.load(Path(__file__).parent / "data" / "blend_v1.npz")
    own = fit.to_tensor()
    assert fit.extend(own[:2]).error(own[:2]) < 0.2 * own.var()


def test_labels_are_matched():
    array = xr.DataArray(Y, {"a": list("abcdefghijkl"), "b": range(40), "c": range(5, 15)})
    fit, new = ts.borda(array[:, :32], 2, 2), array[:, 32:]
    result = fit.extend(new[:0:-1].transpose("c", "b", "a"), "b").to_xarray()
    xr.testing.assert_allclose(result, fit.extend(new.where(new.a != "a"), "b").to_xarray())
    assert result.b.values.tolist() == list(range(32, 40))
    with pytest.raises(ValueError, match="mode 'c' has no label"):
        fit.extend(new.assign_coords(c=range(10)), "b")
    for wrong in (NEW[:5], NEW[:, 0]):
        with pytest.raises(ValueError, match=r"shape \(12, n, 10\)"):
            fit.extend(wrong, "b")


def test_the_frozen_layer(device):
    samples, layer = NEW.movedim(1, 0).to(device), ts.nn.FrozenDenoiser(FIT, 1)
    torch.save(layer.state_dict(), stored := io.BytesIO())
    layer = ts.nn.FrozenDenoiser().to(device)
    layer.load_state_dict(torch.load(io.BytesIO(stored.getvalue())))
    output = layer(
        samples.nan_to_num(9.0).unflatten(0, (2, 4)), ~samples.isnan().unflatten(0, (2, 4))
    )
    assert_allclose(output.flatten(0, 1).cpu(), FIT.extend(NEW, 1).to_tensor().movedim(1, 0))
    assert not list(layer.parameters())
    seen, sample = ~samples[0].isnan(), samples[0].nan_to_num().requires_grad_()
    assert torch.autograd.gradcheck(lambda y: layer(y, seen), sample, fast_mode=True)
    assert layer.float()(samples.half()).dtype == torch.float32
    with pytest.raises(ValueError, match=r"shape \(12, 10\)"):
        layer(samples.mT)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("step", [Denoiser(effort="quick"), Denoiser("borda", blocks=1, degree=1)])
def test_the_transformer_passes_the_estimator_checks(step):
    results = check_estimator(step, on_fail=None)
    assert len(results) > 40
    assert [result["check_name"] for result in results if result["status"] == "failed"] == []


def test_many_short_slices_are_completed_from_their_neighbours(monkeypatch):
    # Learned coordinates find the same five kinds, so either family could take the weight.
    others = [family for family in FAMILIES if family.name not in ("features", "process")]
    monkeypatch.setattr("torchsmooth._estimators.denoise.FAMILIES", others)
    rng = np.random.default_rng(0)
    kinds = rng.integers(5, size=500)
    spans = rng.normal(size=(5, 2, 12))[kinds]
    full = 3 * rng.normal(size=(5, 12))[kinds] + (rng.normal(size=(500, 2, 1)) * spans).sum(1)
    y = np.where(rng.random(full.shape) < 0.25, np.nan, full + rng.normal(0, 0.1, full.shape))
    candidates = {each.name.partition(",")[0]: each for each in ts.denoise(y).candidates[::-1]}
    assert candidates["nearest rows"].error < min(
        x.error for x in candidates.values() if not x.smooth
    )
    assert candidates["nearest rows"].weight > 0.5


def test_the_command_applies_a_saved_fit(cli, tmp_path):
    array = xr.DataArray(Y, {"a": list("abcdefghijkl"), "day": range(40), "c": range(10)})
    for name, part in (("old", array[:, :32]), ("new", array[:, 32:])):
        part.rename("value").to_series().dropna().to_csv(tmp_path / f"{name}.csv")
    fit, out = tmp_path / "fit.npz", tmp_path / "out.csv"
    cli("denoise", tmp_path / "old.csv", "-o", out, "--blocks", 2, "--degree", 2, "--save", fit)
    assert "8 slices of day" in cli("apply", fit, tmp_path / "new.csv", "-o", out)[1]
    assert_allclose(pd.read_csv(out).estimate, FIT.extend(NEW, 1).to_numpy().ravel(), atol=1e-8)
    assert "has no label" in cli("apply", fit, tmp_path / "new.csv", "-o", out, "--mode", "a")[2]


@pytest.mark.parametrize(("gain", "shift"), [(1, 5), (1, -40), (3, 0)])
def test_a_slice_of_another_level_keeps_it(gain, shift):
    rng = np.random.default_rng(0)
    usual = 10 + np.outer(rng.normal(size=9), rng.normal(size=8))
    fit = ts.low_rank(rng.normal(usual, 0.3, (20, 9, 8)))
    signal = gain * usual[None] + shift
    new = np.where(rng.random(signal.shape) < 0.3, np.nan, rng.normal(signal, 0.3))
    assert fit.extend(new).error(signal) < 0.3**2


def test_counted_rows_that_lack_a_label_have_zeros_there():
    rng = np.random.default_rng(0)
    rates = np.where(np.arange(20)[:, None] % 2, [20, 20, 20, 20], [20, 20, 0, 0])
    fit = ts.low_rank(pd.DataFrame(rng.poisson(rates), columns=list("abcd")).stack())
    log = ts.read(pd.DataFrame({"day": 20, "item": list("ab") * 20}), count=True)
    assert_allclose(fit.extend(log).to_numpy(), [[20, 20, 0, 0]], atol=3)
    assert fit.extend(log).observed == 1


def test_the_command_recalls_logarithms_and_matches_dates_across_formats(cli, tmp_path):
    labels = {"site": range(12), "day": pd.date_range("2024-01-01", periods=40), "c": range(10)}
    table = xr.DataArray((Y + 3).exp(), labels, name="value").to_series().dropna().reset_index()
    table[table.site < 10].to_csv(tmp_path / "old.csv", index=False)
    table[table.site >= 10].to_parquet(tmp_path / "new.parquet")
    fit, out = tmp_path / "fit.npz", tmp_path / "out.csv"
    cli("denoise", tmp_path / "old.csv", "-o", out, "--degree", 2, "--log1p", "--save", fit)
    printed = cli("apply", fit, tmp_path / "new.parquet", "-o", out)[1]
    assert "2 slices of site" in printed
    assert "values are log(1 + value)" in printed
    assert_allclose(pd.read_csv(out).estimate, (SIGNAL[10:] + 3).exp().log1p().ravel(), atol=0.5)


def test_rounding_does_not_choose_the_neighbourhoods():
    rng = np.random.default_rng(0)
    pairs = torch.tensor(rng.normal(0, 10, (30, 1, 3)) + rng.normal(size=(30, 2, 3))).flatten(0, 1)
    nudged = (pairs * torch.tensor(1 + 1e-13 * rng.normal(size=(60, 3))) for _ in range(5))
    anchors = [_spread_out(torch.cdist(points, points)).tolist() for points in nudged]
    assert anchors == anchors[:1] * 5
