import csv
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import fake_slurm
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchsmooth as ts
from torchsmooth._experiments.config import read_config
from torchsmooth._experiments.numerical_rank import numerical_rank

ROOT = Path(__file__).parents[1]
DATA = "repetitions = 2\n[[data]]\nmodel = [1, 4]\nsize = 8\nmissing = 0.1\n"
BORDA = '[[methods]]\nname = "borda"\nblocks = [1, [2, 1, 1]]\ndegree = [0, 1]\n'
RIVAL = '[[methods]]\nname = "block_model"\nlabel = "=rival"\nblocks = 2\n'
FIGURES = '[[figures]]\nname = "a"\nx = "model"\n[[figures]]\nname = "b"\nkind = "slices"\n'


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def errors(folder):
    keys = ("model", "label", "blocks", "degree", "repetition")
    return {tuple(map(r.get, keys)): float(r["error"]) for r in table(folder / "results.csv")}


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda p: p.stem)
def test_every_config_is_valid(cli, path):
    status, output, _ = cli("run", path, "--dry-run")
    assert (status, output.split()[1]) == (0, "jobs")
    assert ("12,000 fits" in output) == (path.stem == "figure3")


def test_tables_figures_and_records(sweep, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")  # still runs here
    assert sweep(DATA + BORDA + RIVAL + FIGURES)[0] == 0
    out = tmp_path / "out"
    assert {"a.png", "b.png", "config.toml", "run.json", "best.csv"} <= set(os.listdir(out))
    assert torch.__version__ in (out / "run.json").read_text()

    job = read_config(tmp_path / "sweep.toml").jobs[1]
    y, signal, _ = ts.simulate(1, (8,) * 3, missing=0.1, seed=job.seed, dtype=torch.float64)
    expected = (ts.borda(y, (2, 1, 1), 1).to_tensor() - signal).square().mean()
    assert_allclose(errors(out)["1", "borda", "2 1 1", "1", "1"], expected)

    runs = [errors(out)["4", "'=rival", "2", "", run] for run in "01"]
    row = table(out / "summary.csv")[-1]
    assert_allclose(
        [float(row["error"]), float(row["standard_error"])], [np.mean(runs), np.ptp(runs) / 2]
    )


def test_results_depend_only_on_a_jobs_own_settings(sweep, tmp_path):
    sweep(DATA + BORDA + RIVAL)
    sweep(DATA.replace("[1, 4]", "[4, 2, 1]") + RIVAL + BORDA, "other")
    assert errors(tmp_path / "out").items() < errors(tmp_path / "other").items()


def test_a_fit_that_is_asked_for_twice_counts_once(sweep, tmp_path):
    sweep(DATA + BORDA + BORDA.replace("[0, 1]", "[1, 2]"))
    assert {row["runs"] for row in table(tmp_path / "out" / "summary.csv")} == {"2"}


def test_only_what_changed_runs_again(sweep, tmp_path):
    assert "4 to run" in sweep(DATA + BORDA + FIGURES)[1]
    assert "0 to run" in sweep(DATA + BORDA)[1]
    assert not (tmp_path / "out" / "a.png").exists()
    assert "4 to run" in sweep(DATA + BORDA + RIVAL)[1]
    assert "8 to run" in sweep(DATA + "sigma = 2\n" + BORDA + RIVAL)[1]
    assert {row["sigma"] for row in table(tmp_path / "out" / "results.csv")} == {"2.0"}


OWN = """import time
def good(x, y): return x * y
def bad(x, y): raise RuntimeError("no good")
def slow(x, y):
    time.sleep(0.2)
    return x
"""


def own(models):
    return f'[[data]]\nmodel = {models}\nsize = 8\norder = 2\n[[methods]]\nname = "spectral"\n'


def test_own_models_and_a_failing_job(sweep, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(OWN)
    status, _, message = sweep(own(["mine:bad", "mine:good"]))
    assert status == 1
    assert "1 of 2 jobs failed" in message
    assert "RuntimeError: no good" in message
    assert [row["model"] for row in table(tmp_path / "out" / "results.csv")] == ["mine:good"]
    (tmp_path / "mine.py").write_text(OWN + "# changed")
    assert "1 to run" in sweep(own(["mine:good"]), "out", "--dry-run")[1]
    monkeypatch.delitem(sys.modules, "mine")


def test_a_killed_run_resumes(sweep, tmp_path):
    (tmp_path / "sleepy.py").write_text(OWN)
    (tmp_path / "sweep.toml").write_text(text := "repetitions = 12\n" + own(["sleepy:slow"]))
    command = [sys.executable, "-m", "torchsmooth", "run", "sweep.toml", "-o", "out"]
    with subprocess.Popen(command, cwd=tmp_path) as process:
        while process.poll() is None and len(list(tmp_path.glob("out/jobs/[!.]*"))) < 2:
            time.sleep(0.01)
        process.kill()
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/jobs/[!.]*")}
    assert 2 <= len(done) < 12
    assert f"; {12 - len(done)} to run" in sweep(text)[1]
    assert len(errors(tmp_path / "out")) == 12
    assert done == {path: path.stat().st_mtime_ns for path in done}


def test_a_version_1_folder_opens(cli, tmp_path):
    stored = ROOT / "tests" / "data" / "sweep_v1"
    out = shutil.copytree(stored, tmp_path / "out")
    status, output, _ = cli("run", out / "config.toml", "-o", out)
    assert (status, "; 0 to run" in output) == (0, True)
    assert errors(out) == errors(stored)
    (out / "run.json").write_text('{"format": 2, "figures": []}')
    assert "newer torchsmooth" in cli("run", out / "config.toml", "-o", out)[2]


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in for sbatch is a shell script")
def test_submitit_gives_the_local_result(sweep, tmp_path, monkeypatch):
    (fake_slurm.install(tmp_path / "bin", monkeypatch) / "works").touch()
    sweep(text := DATA + BORDA + "[slurm]\ntasks = 2\nminutes = 5\n")
    assert sweep(text, "array", "--executor", "slurm")[0] == 0
    assert "0 to run" in sweep(text, "array")[1]
    assert errors(tmp_path / "array") == pytest.approx(errors(tmp_path / "out"), rel=1e-12)


@pytest.mark.skipif(
    "TORCHSMOOTH_SLURM" not in os.environ, reason="set TORCHSMOOTH_SLURM to a Slurm partition"
)
def test_real_slurm_gives_the_local_result(sweep, tmp_path):
    text = DATA + BORDA + f'[slurm]\ntasks = 3\npartition = "{os.environ["TORCHSMOOTH_SLURM"]}"\n'
    sweep(text)
    assert sweep(text, "array", "--executor", "slurm")[0] == 0
    assert errors(tmp_path / "array") == pytest.approx(errors(tmp_path / "out"), rel=1e-12)
    refused = sweep(
        text.replace('partition = "', 'partition = "no-'), "none", "--executor", "slurm"
    )
    assert "Slurm refused" in refused[2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DATA.replace("missing", "mising") + BORDA, "unknown key 'mising'; did you mean 'missing'"),
        (DATA + BORDA + "rank = 2", "unknown key 'rank'"),
        (DATA + BORDA.replace("borda", "bora"), "must be one of 'borda'"),
        (DATA + BORDA.replace("[0, 1]", "[0, -1]"), "degree must be at least 0"),
        (DATA + BORDA.replace("[1, [", "[9, ["), "only 8 indices"),
        (DATA + BORDA.replace("[0, 1]", "[]"), "empty list"),
        (DATA + "noise = 'pink'\n" + BORDA, "noise must be one of"),
        (DATA + RIVAL + "variant = 'bal'", "is for 0/1 data"),
        (DATA + RIVAL + "only = { model = 3 }", "matches no data"),
        (DATA.replace("[1, 4]", "9") + BORDA, "model '9' is unknown"),
        (DATA + "noise = 'bernoulli'\n" + BORDA, "within [0, 1]"),
        (own(["math:sqrt"]), "must take 2 coordinates"),
        (own(["nowhere:f"]), "cannot be imported"),
        (DATA + BORDA + FIGURES.replace('"model"', '"colour"'), "x of the figure 'a'"),
        (DATA + BORDA + FIGURES.replace('"a"', '"../a"'), "name of letters"),
        (DATA + BORDA + "[slurm]\ngpus = 'two'", "whole number"),
        (DATA, "no [[methods]]"),
        ("data = [", "sweep.toml"),
    ],
)
def test_a_bad_config_is_refused_before_anything_runs(sweep, tmp_path, text, message):
    status, _, error = sweep(text)
    assert (status, error.count("\n")) == (1, 1)
    assert message in error
    assert not (tmp_path / "out").exists()


def test_a_folder_with_other_files_is_left_alone(sweep):
    assert "holds other files" in sweep(DATA + BORDA, ".")[2]


def test_numerical_ranks():
    signal = ts.simulate(lambda x, y, z: x * y + z.exp() * x**3, (9, 9, 9)).signal
    assert [numerical_rank(signal, variant)[0] for variant in ("cp", "tucker")] == [2, 2]
    assert numerical_rank(ts.simulate(4, (25,) * 3, symmetric=True).signal, "cp") == (25, None)


def test_chicago_five_folds(sweep, tmp_path, data_folder):
    text = (ROOT / "configs" / "chicago.toml").read_text()
    assert sweep(text[: text.index('[[methods]]\nname = "lse"')])[0] == 0
    quadratic, constant, even, _ = (float(r["error"]) for r in table(tmp_path / "out/summary.csv"))
    assert max(quadratic, even) <= 0.289
    assert constant == pytest.approx(0.40, abs=0.015)
