"""`torchsmooth check`: it covers every path, and it can fail."""

import re

import pytest
import torch
from stand_in import DEVICE

import torchsmooth as ts
from torchsmooth._cli import check
from torchsmooth._cli.check_cases import CASES, Check


def rows_of(output):
    _, *lines = output.split("\n\n")[1].splitlines()
    return {name: cells for name, *cells in (re.split(r"\s{2,}", line) for line in lines)}


def problem():
    return ts.simulate(lambda x, y: x + y, (20, 20), sigma=0.1)[:2]


def steady(y):
    return ts.borda(y, 1, 1)


def test_every_path_passes_on_the_cpu(cli):
    status, output, errors = cli("check", "--device", "cpu")
    assert (status, errors) == (0, "")
    assert all(word in output for word in (torch.__version__, "cpu", "float32"))
    results = {name: cells[-1] for name, cells in rows_of(output).items()}
    assert "torchrun --nproc-per-node 2" in results.pop("ranks")
    assert results == dict.fromkeys(CASES, "ok")


def test_a_failure_takes_only_its_own_row(cli, monkeypatch):
    shifts = iter([0.1, 0.1, 0])  # twice on the device, then on the CPU
    estimators = {
        "raising": lambda y: {}["key"],
        "drifting": lambda y: steady(y + next(shifts)),
        "useless": lambda y: y * 0,
        "not finite": lambda y: y * torch.nan,
        "steady": steady,
    }
    monkeypatch.setattr(check, "CASES", {n: Check(problem, f) for n, f in estimators.items()})
    monkeypatch.setattr(check, "check_device", lambda _: DEVICE)
    status, output, errors = cli("check")
    rows = rows_of(output)
    assert rows["raising"][-1] == "FAILED: KeyError: 'key'"
    assert rows["drifting"][-2:] == ["no", "FAILED: far from the CPU's result"]
    assert rows["useless"][-1] == rows["not finite"][-1] == "FAILED: far from the truth"
    assert rows["steady"][-2:] == ["yes", "ok"]
    assert status == 1
    assert "raising; drifting; useless; not finite." in errors


@pytest.mark.parametrize(("device", "runs"), [(torch.device("cpu"), 1), (DEVICE, 3)])
def test_only_another_device_is_warmed_up_and_compared(cli, monkeypatch, device, runs):
    calls = []
    case = Check(problem, lambda y: calls.append(y) or steady(y))
    monkeypatch.setattr(check, "CASES", {"counted": case})
    monkeypatch.setattr(check, "check_device", lambda _: device)
    assert cli("check")[0] == 0
    assert len(calls) == runs
