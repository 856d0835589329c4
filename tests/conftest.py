import os
from pathlib import Path

import pytest
import torch
from extras import absent_package

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.failed and (package := absent_package(report.call.excinfo.value)):
        _skip(report, collector, package)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    error = call.excinfo and call.excinfo.value
    # A doctest wraps the error of its example.
    error = error.exc_info[1] if hasattr(error, "exc_info") else error
    if report.failed and (package := absent_package(error)):
        _skip(report, item, package)
    return report


def _skip(report, node, package):
    report.outcome = "skipped"
    report.longrepr = (str(node.path), 1, f"Skipped: it needs {package}")


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return request.param


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("TORCHSMOOTH_DATA")
    if not folder:
        pytest.skip("set TORCHSMOOTH_DATA to the folder that holds the data sets")
    return Path(folder)


@pytest.fixture
def cli(capsys):
    """Run the command in this process; gives its status, output and errors."""
    from torchsmooth._cli import main

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def sweep(cli, tmp_path):
    def run(text, folder="out", *flags):
        (tmp_path / "sweep.toml").write_text(text)
        return cli("run", tmp_path / "sweep.toml", "-o", tmp_path / folder, *flags)

    return run


@pytest.fixture(scope="module")
def only_means_and_paths():
    from torchsmooth._families.registry import FAMILIES

    every = list(FAMILIES)
    FAMILIES[1:] = [family for family in every if family.name == "paths"]
    yield
    FAMILIES[:] = every
