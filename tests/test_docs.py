"""The manual's examples run, and print the lines that it shows."""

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


def first_words(text):
    """Numbers, and choices between near ties, may differ on another machine."""
    return [re.sub(r"[\d.]+", "0", word) for word in re.findall(r"^\S+", text, re.MULTILINE)]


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
        elif language == "text":  # it may show only the beginning
            assert first_words(printed)[: len(first_words(code))] == first_words(code)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("torchsmooth "):
                status, _, error = cli(*shlex.split(line, comments=True)[1:])
                assert (status, error) == (0, "")
    plt.close("all")
    assert ran
