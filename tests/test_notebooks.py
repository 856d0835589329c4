from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs_with_no_error_or_warning(path, request):
    if "ts.datasets" in path.read_text("utf-8"):
        request.getfixturevalue("data_folder")
    assert "image/png" in path.read_text("utf-8"), "store its pictures with: make notebooks"
    notebook = NotebookClient(nbformat.read(path, as_version=4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []
