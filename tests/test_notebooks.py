"""The notebooks run in this process, since a kernel for each would take seconds to start."""

from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


# Every warning that Python would show in a notebook is an error. Later filters take precedence.
@pytest.mark.filterwarnings(
    "error",
    "ignore::DeprecationWarning",
    "ignore::PendingDeprecationWarning",
    "ignore::ImportWarning",
    "ignore::ResourceWarning",
    "error::DeprecationWarning:__main__",
)
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs_with_no_error_or_warning(path, request, capsys, monkeypatch, tmp_path):
    text = path.read_text("utf-8")
    if "ts.datasets" in text or "TORCHSMOOTH_DATA" in text:
        request.getfixturevalue("data_folder")
    assert "image/png" in text, "store its pictures with: make notebooks"
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    for cell in nbformat.reads(text, as_version=4).cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
    assert plt.get_fignums()
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
    assert "Warning" not in "".join(capsys.readouterr())
