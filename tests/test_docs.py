"""The manual's examples run, and print what it says."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
# The other pages show fragments, or need a cluster.
PAGES = ["README.md", "CONTRIBUTING.md"]
PAGES += [
    f"docs/{name}.md" for name in ("index", "model", "recipes", "estimators", "answers", "files")
]


def without_numbers(text):
    return re.sub(r"[\d.]+", "0", text).split()


@pytest.mark.parametrize("page", PAGES)
def test_the_examples(page, cli, capsys, tmp_path, monkeypatch, request):
    text = (ROOT / page).read_text("utf-8")
    if "ts.datasets.hangzhou()" in text:
        request.getfixturevalue("data_folder")
    for folder in ("examples", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names, printed, ran = {}, "", 0
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(code, names)
            printed, ran = capsys.readouterr().out, ran + 1
        elif language == "text":  # its last digits may differ on another machine, and it may be cut
            shown = without_numbers(code)
            assert without_numbers(printed)[: len(shown)] == shown
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("torchsmooth "):
                status, _, error = cli(*shlex.split(line, comments=True)[1:])
                assert (status, error) == (0, "")
    plt.close("all")
    assert ran
