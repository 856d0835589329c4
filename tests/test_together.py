"""Features that each worked alone, used together."""

import dataclasses

import numpy as np
import pytest
import torch
from extras import optional
from numpy.testing import assert_allclose

import torchsmooth as ts
from torchsmooth._denoise.holdout.folds import draw_folds
from torchsmooth._denoise.holdout.gaps import find_gaps
from torchsmooth._denoise.stacking import GROUPS, shrunk_stack
from torchsmooth._families.family import Family, Model, Recipe
from torchsmooth._families.registry import FAMILIES
from torchsmooth._sources.boundary import as_source

pd = optional("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::torchsmooth.UnderdeterminedWarning")


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@pytest.fixture(scope="module")
def visits():
    """Ten visits of eight patients, sorted by date, and the fit of all but the last visit."""
    rng = np.random.default_rng(0)
    day, who = np.divmod(np.arange(80), 8)
    table = pd.DataFrame(who[:, None] + 0.3 * rng.normal(size=(80, 3)), columns=[*"abc"])
    table.insert(0, "date", pd.Timestamp("2024-01-01") + pd.to_timedelta(9 * day + who % 3, "D"))
    table.insert(0, "patient", [f"P{n}" for n in who])
    table.loc[(who == 3) & (day >= 5), "a"] = np.nan
    table.loc[(who == 4) & (day < 2), "a"] = np.nan
    return table, ts.denoise(table[:72], ordered="date", effort="quick")


@pytest.mark.parametrize("estimator", [None, lambda y: ts.borda(y, 1, 1)])
def test_renumbered_rows_are_refused_and_labelled_ones_found(visits, estimator):
    y = visits[0][:72]
    fit = estimator(y) if estimator else visits[1]
    by_patient = y.sort_values(["patient", "date"])
    assert fit.fill(by_patient).sort_index().equals(fit.fill(y))
    for ask in (fit.fill, lambda table: fit.imputations(table, 1)):
        with pytest.raises(ValueError, match=r"renumbering.*extend"):
            ask(by_patient.reset_index(drop=True))


def test_max_gap_counts_a_patients_visits(visits, tmp_path):
    table, fit = visits
    fit.save(tmp_path / "fit.npz")
    for each in (fit, ts.load(tmp_path / "fit.npz")):
        filled = each.fill(table[:72], max_gap=2)
        assert filled.patient[filled.a.isna()].tolist() == ["P3"] * 4
        assert each.fill(table[:72], max_gap=4).a.notna().all()


@pytest.mark.parametrize("rows", [slice(75, 76), slice(74, 77), slice(72, None)])
def test_a_few_new_visits_are_filled_and_saved(visits, rows, tmp_path):
    table, fit = visits
    new = fit.extend(table[rows])
    assert new.fill(table[rows]).a[75] == pytest.approx(3, abs=1)
    new.save(tmp_path / "new.npz")
    assert torch.equal(ts.load(tmp_path / "new.npz").groups[0], new.groups[0])


def test_the_command_orders_by_a_keys_dates_and_applies_to_few_rows(visits, cli, tmp_path):
    table = visits[0].assign(date=[f"{day:%b} {day.day} {day.year}" for day in visits[0].date])
    table = table.assign(b=(10 * table.b).round(), site=["north", "south"] * 40)
    table = table[["patient", "date", "site", *"bca"]]
    old, new, out, fit = (tmp_path / name for name in ("old.csv", "new.csv", "out.csv", "fit.npz"))
    table[:72].to_csv(old, index=False)
    table[73:77].to_csv(new, index=False)
    flags = "--fill", "--ordered", "date", "--effort", "quick", "--save", fit
    assert cli("denoise", old, "-o", out, *flags)[0] == 0
    assert cli("apply", fit, new, "-o", out, "--fill")[0] == 0
    assert pd.read_csv(out).a[2] == pytest.approx(3, abs=1)
    status, _, error = cli("denoise", old, "-o", out, "--fill", "--imputations", 10**9)
    assert (status, "that many files" in error) == (1, True)


def test_a_count_beside_two_texts_is_no_mode():
    pairs = [(f"team {i}", f"team {j}") for i in range(7) for j in range(7) if i != j]
    won = np.random.default_rng(0).binomial(7, 0.55, 42)
    table = pd.DataFrame(pairs, columns=["home", "away"]).assign(won=won, lost=7 - won)
    with pytest.raises(ValueError, match="'won' may hold values"):
        ts.read(table)
    assert ts.read(table, modes=["home", "away"], value=["won", "lost"]).shape == (7, 7, 2)


@pytest.mark.parametrize("marks", [{}, {"missing_value": np.int8(-2)}])
@pytest.mark.filterwarnings("ignore:variable 'v' has multiple fill values")
def test_a_packed_gap_stays_below_the_fill_value(marks, cli, tmp_path):
    netcdf = pytest.importorskip("netCDF4")
    raw = (229 + 2 * np.add.outer(np.arange(8), np.arange(8))).clip(0, 253).astype("u1")
    raw[-1, -1] = 255
    with netcdf.Dataset(tmp_path / "in.nc", "w", format="NETCDF3_CLASSIC") as file:
        modes = [file.createDimension(name, 8) for name in "yx"]
        variable = file.createVariable("v", "i1", modes, fill_value=-1)
        variable.set_auto_maskandscale(False)
        variable.setncatts({"_Unsigned": "true", **marks})
        variable[:] = raw.view("i1")
    flags = "--fill", "--blocks", 1, "--degree", 1, "--ordered", "y,x", "--method", "borda"
    assert cli("denoise", tmp_path / "in.nc", "-o", tmp_path / "out.nc", *flags)[0] == 0
    with netcdf.Dataset(tmp_path / "out.nc") as file:
        file.set_auto_maskandscale(False)
        assert file["v"][:].view("u1")[-1, -1] == 254 - len(marks)


def test_the_domain_may_lie_in_the_inputs_file(cli, tmp_path):
    xr = pytest.importorskip("xarray")
    sea = np.tri(5, 6, 3)
    y = np.random.default_rng(0).normal(size=(4, 5, 6))
    y[0, 0, 0] = y[:, 0, 5] = np.nan
    arrays = {"sst": (("time", "lat", "lon"), y), "sea": (("lat", "lon"), sea)}
    xr.Dataset(arrays).to_netcdf(path := tmp_path / "in.nc")
    flags = "--fill", "--name", "sst", "--domain", path, "--effort", "quick"
    assert cli("denoise", path, "-o", tmp_path / "out.nc", *flags)[0] == 0
    assert np.isnan(xr.load_dataset(tmp_path / "out.nc").sst).sum() == 4


def test_arrow_string_views_are_filled(cli, tmp_path):
    arrow = pytest.importorskip("pyarrow", "21")
    parquet = pytest.importorskip("pyarrow.parquet")
    a = np.random.default_rng(0).normal(size=40)
    kinds = arrow.array([None, *np.where(a[1:] > 0, "u", "v").tolist()], arrow.string_view())
    parquet.write_table(arrow.table({"a": a, "b": a**3, "kind": kinds}), tmp_path / "in.parquet")
    flags = "-o", tmp_path / "out.parquet", "--fill", "--categories", "--effort", "quick"
    assert cli("denoise", tmp_path / "in.parquet", *flags)[0] == 0
    filled = parquet.read_table(tmp_path / "out.parquet")["kind"]
    assert (filled.null_count, filled.type) == (0, arrow.string_view())


def test_symmetric_holds_under_uneven_noise_and_refuses_opposites():
    y = ts.simulate(lambda a, b: a * b, (20, 20), symmetric=True, sigma=0.1).y
    estimate = ts.denoise(y, symmetric=True, effort="quick").to_numpy()
    assert_allclose(estimate, estimate.T, atol=1e-6)
    with pytest.raises(ValueError, match="wins and losses"):
        ts.denoise(y.triu(1) - y.triu(1).T, symmetric=True)


def reaction(rng):
    steps = np.linspace(0, 1, 24)[:, None]
    profiles = np.exp(-(((steps - [0.2, 0.7]) / 0.3) ** 2))
    return np.einsum("ir,jr,kr->ijk", rng.uniform(0.2, 1, (8, 2)), profiles, rng.random((6, 2)))


@pytest.mark.parametrize("gaps", ["whole steps", "interleaved"])
def test_steps_without_a_cell_beat_linear_interpolation(gaps):
    rng = np.random.default_rng(0)
    x = reaction(rng)
    y = x + rng.normal(0, 0.02, x.shape)
    lost = np.zeros(x.shape, bool)
    lost[:, [4, 11, 17]] = gaps == "whole steps"
    lost[:4, ::2] |= gaps == "interleaved"
    lost[4:, 1::2] |= gaps == "interleaved"
    errors = ts.denoise(np.where(lost, np.nan, y), ordered=1, effort="quick").to_numpy() - x
    lines = (y[:, 2:] + y[:, :-2]) / 2 - x[:, 1:-1]
    assert rms(errors[:, 1:-1][lost[:, 1:-1]]) < 0.9 * rms(lines[lost[:, 1:-1]])


def test_one_empty_row_leaves_the_folds_to_the_scattered_gaps():
    rng = np.random.default_rng(0)
    y = np.where(rng.random((300, 4)) < 0.1, np.nan, rng.normal(size=(300, 4)))
    y[7] = np.nan
    data = as_source(y).resident("test")
    scattered, in_rows = next(draw_folds(data, find_gaps(data), 0)).cells.kinds.bincount()
    assert scattered > 0.13 * data.count > 2 * in_rows


@pytest.mark.parametrize("parts", [1, 2])
def test_sparse_communities_are_counted(parts, tmp_path):
    rng = np.random.default_rng(0)
    truth = np.arange(300) * parts // 300
    upper = np.triu(rng.random((300, 300)) < np.where(truth[:, None] == truth, parts / 75, 4e-4), 1)
    ts.denoise((upper | upper.T).astype("f4"), effort="quick").save(tmp_path / "fit.npz")
    found = ts.load(tmp_path / "fit.npz").clusters().numpy()
    assert found.max() + 1 == parts
    assert abs((found == truth).mean() - 0.5) > 0.42


def test_the_edges_of_a_signed_graph_are_no_heavy_tail():
    rng = np.random.default_rng(3)
    camps = rng.integers(3, size=130)
    signs = np.where(camps[:, None] == camps, 1.0, -1.0) * rng.choice(
        [-1, 1], (130, 130), p=[0.05, 0.95]
    )
    upper = np.triu(signs * (rng.random(signs.shape) < 0.3), 1)
    fit = ts.denoise(upper + upper.T, mask="distinct", effort="quick")
    assert fit.likelihood == "gaussian"
    assert len({*zip(camps, fit.clusters(3).tolist(), strict=True)}) == 3


def test_skewed_counts_are_seriated():
    rng = np.random.default_rng(0)
    for _ in range(4):
        time = rng.permutation(24) / 23
        bumps = rng.normal(size=200) * np.exp(-9 * (time[:, None] - rng.random(200)) ** 2)
        rates = np.exp(rng.normal(3, 2, 200) + bumps + rng.normal(0, 0.3, (24, 1)))
        order = ts.seriate(rng.poisson(rates * rng.gamma(10, 0.1, rates.shape)))[0]
        assert abs(np.corrcoef(time[order], np.arange(24))[0, 1]) > 0.95


@dataclasses.dataclass
class Failing(Recipe):
    """It predicts the signal, and fails at one point of the race."""

    signal: torch.Tensor
    when: str

    def reach(self, point):
        if point == self.when:
            torch.linalg.cholesky(-torch.eye(2))

    def models(self, data):
        table = data.unit.standardise(self.signal.to(data.dtype))
        term = ts._core.terms.table_term(table, None, data.shape)
        return {"oracle": Model("the signal", [term], 1)}

    def start(self, split, task):
        self.reach("start")
        return self, self.models(split.train)

    def improved(self, split, models):
        self.reach("stage")

    def fit(self, data, wanted, start):
        self.reach("last fit" if start else "fold")
        return self.models(data)


@pytest.mark.parametrize("when", ["start", "stage", "fold", "last fit"])
def test_a_family_that_fails_is_left_out(when, monkeypatch):
    y, signal, _ = ts.simulate(lambda a, b: a * b, (12, 10), sigma=0.1)
    families = [FAMILIES[0], Family("oracle", "means", Failing(signal, when).start)]
    monkeypatch.setattr("torchsmooth._estimators.denoise.FAMILIES", families)
    with pytest.warns(ts.ConvergenceWarning, match="'oracle' failed"):
        fit = ts.denoise(y)
    assert "left out   oracle" in repr(fit)
    assert not fit.converged
    assert fit.error(signal) < signal.var()


@pytest.mark.parametrize(
    ("limit", "call"),
    [
        ("_paper.refinement.ROUNDS", lambda y: ts.lse(y, 3, 2, start="borda", relax=False)),
        ("_baselines.isotonic._MOST_CHECKS", ts.baselines.isotonic),
        ("_families.low_rank.cp._TOLERANCE", ts.low_rank),
    ],
)
def test_a_fit_that_has_not_converged_warns(limit, call, monkeypatch):
    monkeypatch.setattr(f"torchsmooth.{limit}", 0 if "TOLERANCE" in limit else 1)
    with pytest.warns(ts.ConvergenceWarning, match="ran out of steps"):
        assert not call(ts.simulate(4, (10, 10, 10), sigma=0.2).y).converged


def test_equal_candidates_are_stacked_without_a_warning():
    products = np.full((GROUPS, 2, 2), 0.1) - [[0, 1e-17], [1e-17, 0]]
    with np.errstate(all="raise"):
        weights, _ = shrunk_stack(products, np.array([1.0, 0]), np.array([False, True]), 1)
    assert weights.sum() == 1


def test_a_search_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("torchsmooth._inputs.memory.free_memory", lambda _: 1 << 30)
    with pytest.raises(ValueError, match="smaller batch"):
        ts.nn.SmoothDenoiser((1, 1), 1, search=True)(torch.zeros(64, 4000, 3))
