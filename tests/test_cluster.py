"""What a sweep asks of Slurm, and the limits and quirks of the machines that it runs on."""

import io
import os
import sys
from types import SimpleNamespace

import fake_slurm
import numpy as np
import pandas as pd
import pytest
import submitit
import torch
from numpy.testing import assert_allclose

import torchsmooth as ts
from torchsmooth._cli import main
from torchsmooth._experiments import array_task, executors
from torchsmooth._experiments.config import read_config
from torchsmooth._experiments.folder import Folder
from torchsmooth._inputs.memory import _control_group_limits

SWEEP = 'repetitions = 8\n[[data]]\nmodel = 1\nsize = 8\n[[methods]]\nname = "borda"\n'


def opened(text, path):
    (path / "sweep.toml").write_text(text)
    config, folder = read_config(path / "sweep.toml"), Folder(path / "out")
    folder.open(config.text, [])
    return config, folder


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in for sbatch is a shell script")
def test_what_sbatch_is_given(tmp_path, monkeypatch):
    tools = fake_slurm.install(tmp_path / "bin", monkeypatch)
    for name in ("SLURM_CONF", "SBATCH_ACCOUNT", "SBATCH_QOS", "SLURM_MEM_PER_CPU"):
        monkeypatch.setenv(name, "site")
    slurm = (
        'qos = "long"\ngres = "gpu:a100:4"\nconstraint = "ib"\nsetup = ["module load x"]\ncpus = 8'
    )
    config, folder = opened(f"{SWEEP}[slurm]\n{slurm}", tmp_path)
    executors.run_on_slurm(config, folder, config.jobs, None)
    script = (tools / "script").read_text()
    asked = "qos=long", "gres=gpu:a100:4", "constraint=ib", "ntasks-per-node=4", "cpus-per-task=2"
    assert [line for line in (*asked, "array=0-1", "module load x") if line not in script] == []
    passed = {line for line in (tools / "env").read_text().split() if line.endswith("=site")}
    assert passed == {"SLURM_CONF=site", "SBATCH_ACCOUNT=site"}
    assert os.environ["SLURM_MEM_PER_CPU"] == "site"


def test_each_gpu_takes_its_share_of_a_task(tmp_path, monkeypatch):
    config, folder = opened(SWEEP, tmp_path)
    calls = []
    monkeypatch.setattr(array_task, "supervise", lambda *given: calls.append(given[1:4:2]))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    for rank in range(4):
        place = SimpleNamespace(
            local_rank=rank, global_rank=rank, num_tasks=4, job_id="1", USR_SIG="INT"
        )
        monkeypatch.setattr(submitit, "JobEnvironment", lambda place=place: place)
        array_task.ArrayTask(folder, tmp_path, "cuda")(config.jobs)
    assert calls == [(config.jobs[rank::4], f"cuda:{rank}") for rank in range(4)]


def test_the_dtype_is_a_setting_and_choices_are_recorded(cli, tmp_path):
    more = (
        '[[methods]]\nname = "denoise"\nlikelihood = "robust"\nbounds = [[0, 1]]\neffort = "quick"'
    )
    wide = opened(text := SWEEP.replace("repetitions = 8", "") + more, tmp_path)[0].jobs[0]
    narrow = opened('dtype = "float32"\n' + text, tmp_path)[0].jobs[0]
    drawn = [job.draw(tmp_path, torch.device("cpu"))[0] for job in (wide, narrow)]
    assert [y.dtype for y in drawn] == [torch.float64, torch.float32]
    assert (wide.key != narrow.key, wide.seed == narrow.seed) == (True, True)
    assert cli("run", tmp_path / "sweep.toml", "-o", tmp_path / "out")[0] == 0
    table, fit = pd.read_csv(tmp_path / "out" / "results.csv"), ts.borda(drawn[1])
    assert table.chosen_blocks[0] == " ".join(map(str, fit.blocks))
    assert table.chosen_degree[0] == fit.degree
    assert table.error[1] > max(0.02, table.error[0])  # the bounds cut off much of the signal


@pytest.mark.parametrize(
    ("listing", "file"),
    [
        ("5:cpu:/x\n4:memory:/slurm/job\n0::/", "memory/slurm/memory.limit_in_bytes"),
        ("0::/slurm/job", "slurm/memory.max"),
    ],
)
def test_memory_limits_of_both_kinds_of_control_group(listing, file, tmp_path):
    for name, text in (("proc/self/cgroup", listing), (f"sys/fs/cgroup/{file}", "12345\n")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert _control_group_limits(tmp_path) == [12345]


def test_a_narrow_terminal_encoding_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text("駅,b,v\np,x,1.5\np,y,2\nq,x,3\nq,y,4\n", "utf-8")
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(shown := io.BytesIO(), "cp1252"))
    flags = "--blocks", "1", "--degree", "0"
    assert main(["denoise", str(tmp_path / "t.csv"), "-o", str(tmp_path / "o.csv"), *flags]) == 0
    sys.stdout.flush()
    assert b"\\u99c5" in shown.getvalue()


def test_labels_may_be_integer_tensors():
    fit = ts.borda(pd.DataFrame(np.eye(3), [10, 20, 30], [4, 5, 6]), 1, 1)
    cells = torch.tensor([[20, 5], [30, 4]])
    for given in (cells, list(cells), dict(zip(fit.modes, cells.T, strict=True))):
        assert_allclose(fit.predict_labels(given), fit.predict([[1, 1], [2, 0]]))


@pytest.mark.parametrize("form", [np.asarray, lambda y: torch.tensor(y).to_sparse()])
@pytest.mark.parametrize("options", [{}, {"memory": "1MB"}])
def test_float64_is_narrowed_where_the_device_has_none(form, options, monkeypatch):
    y = np.random.default_rng(0).random((6, 7))
    expected = ts.borda(y, 1, 1).to_tensor()
    monkeypatch.setattr("torchsmooth._core.runtime._WITHOUT_FLOAT64", ("cpu",))
    result = ts.borda(form(y), 1, 1, **(options if form is np.asarray else {})).to_tensor()
    assert result.dtype == torch.float32
    assert_allclose(result, expected, atol=1e-5)
