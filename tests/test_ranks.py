"""Real processes on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose

import torchsmooth as ts
from torchsmooth._sources.ranks import exchange_device

SCRIPT = Path(__file__).with_name("ranks_script.py")
DENOISE = (
    "denoise",
    "y.npy",
    "-o",
    "out.npy",
    "--method",
    "borda",
    "--blocks",
    "1",
    "--degree",
    "1",
)


# Importing takes seconds, so the launcher does it once, and forks the ranks that run a script.
FORKING = "import torchsmooth._cli, torch.distributed.run as torchrun; torchrun.main()"


def torchrun(folder, ranks, *arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run"]
    if arguments[0] == SCRIPT and not torch.cuda.is_available():
        launcher = [sys.executable, "-c", FORKING, "--start-method", "fork", "--run-path"]
    local = ["--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", str(ranks)]
    command = [*launcher, *local, *arguments]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    paths = {"PYTHONPATH": os.pathsep.join([str(SCRIPT.parent), *sys.path])}
    options = {"capture_output": True, "text": True, "timeout": 240}
    return subprocess.run(command, cwd=folder, env=os.environ | loopback | paths, **options)


def test_the_library(tmp_path):
    result = torchrun(tmp_path, 3, SCRIPT, "library")
    assert result.returncode == 0, result.stderr


def test_the_command_with_more_ranks_than_slices(tmp_path):
    np.save(tmp_path / "y.npy", y := reference.noisy((2, 9, 8), missing=0.1) + 2)
    result = torchrun(tmp_path, 3, "-m", "torchsmooth", *DENOISE, "--log1p")
    assert (result.returncode, result.stdout.count("wrote")) == (0, 1), result.stderr
    expected = ts.borda(np.log1p(y), 1, 1).to_numpy()
    assert_allclose(np.load(tmp_path / "out.npy"), expected, atol=1e-8, rtol=0)


def test_bad_input_on_one_rank_ends_all(tmp_path):
    y = reference.noisy((6, 5, 4))
    y[-1, 0, 0] = np.inf
    np.save(tmp_path / "y.npy", y)
    result = torchrun(tmp_path, 2, SCRIPT, "plain", *DENOISE)
    assert (result.returncode, os.listdir(tmp_path)) == (1, ["y.npy"])
    assert "torchsmooth: error: y holds infinity" in result.stderr


def test_a_rank_that_dies_leaves_no_partial_output(tmp_path):
    np.save(tmp_path / "y.npy", reference.noisy((6, 5, 4)))
    result = torchrun(tmp_path, 2, SCRIPT, "die", *DENOISE)
    assert (result.returncode, os.listdir(tmp_path)) == (1, ["y.npy"])
    assert "SIGKILL" in result.stderr


def test_a_full_disk_on_one_rank_ends_the_default_method_on_all(tmp_path):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["y"] = reference.noisy((6, 5, 4))
    result = torchrun(tmp_path, 2, SCRIPT, "full", "denoise", "y.h5", "-o", "out.npy")
    assert (result.returncode, os.listdir(tmp_path)) == (1, ["y.h5"])
    assert "on rank 1, [Errno 28] No space left" in result.stderr


def test_a_timeout_leaves_no_partial_output(tmp_path):
    np.save(tmp_path / "y.npy", reference.noisy((6, 5, 4)))
    result = torchrun(tmp_path, 2, SCRIPT, "hang", *DENOISE, "--timeout", "4")
    assert (result.returncode, os.listdir(tmp_path)) == (1, ["y.npy"])
    assert "raise --timeout" in result.stderr


@pytest.mark.parametrize(
    ("backends", "data", "expected"),
    [
        ("cuda:nccl", "cpu", "cuda"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cpu:gloo", "mps", "cpu"),
    ],
)
def test_sums_go_where_the_group_can_add_them(backends, data, expected, monkeypatch):
    monkeypatch.setattr("torch.distributed.get_backend_config", lambda _: backends)
    assert exchange_device(None, torch.device(data)).type == expected
