"""The manual's examples run, and print the lines that it shows."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
# The other pages show fragments, or need a cluster.
PAGES = ["README.md", "CONTRIBUTING.md", "docs/graphons.md", "docs/graphs.md", "docs/ties.md"]
PAGES += ["docs/labels.md", "docs/series.md", "docs/layers.md", "docs/sweeps.md"]
PAGES += [
    f"docs/{name}.md" for name in ("index", "model", "recipes", "estimators", "answers", "files")
]


NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e-?\d+)?")


def check_shown(shown, printed):
    """A page may show only the beginning. Numbers differ a little from one machine to the next."""
    shown = shown.splitlines()
    printed = printed.splitlines()[: len(shown)]
    assert [NUMBER.sub("0", x).split() for x in printed] == [
        NUMBER.sub("0", x).split() for x in shown
    ]
    for ours, theirs in zip(printed, shown, strict=True):
        slack = 5 if "%" in theirs else 0  # the shares of a blend are the least steady
        expected = pytest.approx([*map(float, NUMBER.findall(theirs))], rel=0.1, abs=slack)
        assert [*map(float, NUMBER.findall(ours))] == expected


def test_a_wrong_number_or_word_is_noticed():
    check_shown("RMSE 3.1 in cells", "RMSE 3.2 in cells\nand more")
    for wrong in ("RMSE 4.2 in cells", "RMSE 3.1 in days"):
        with pytest.raises(AssertionError):
            check_shown("RMSE 3.1 in cells", wrong)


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
        elif language == "text":
            check_shown(code, printed)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("torchsmooth "):
                status, _, error = cli(*shlex.split(line, comments=True)[1:])
                assert (status, error) == (0, "")
    plt.close("all")
    assert ran
