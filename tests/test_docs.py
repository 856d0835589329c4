"""The manual's examples run, and print the lines that it shows."""

import re
import shlex
import shutil
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from extras import optional

import torchsmooth as ts

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "CONTRIBUTING.md", "docs/graphons.md", "docs/graphs.md", "docs/ties.md"]
PAGES += ["docs/labels.md", "docs/series.md", "docs/layers.md", "docs/sweeps.md"]
PAGES += ["docs/large.md", "docs/lists.md"]
PAGES += [
    f"docs/{name}.md" for name in ("index", "model", "recipes", "estimators", "answers", "files")
]

APPLICATIONS = re.compile(r"^## Applications\n.*?(?=^## )", re.DOTALL | re.MULTILINE)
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
    text = APPLICATIONS.sub("", (ROOT / page).read_text("utf-8"))
    if "ts.datasets.hangzhou()" in text:
        request.getfixturevalue("data_folder")
    for folder in ("examples", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    # This stands for torchrun with one process. Port 0 is any free one.
    alone = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    for name, value in alone.items() if "init_process_group" in text else ():
        monkeypatch.setenv(name, value)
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


def write_small_parts(data):
    """The files that the README's applications read, from a corner of each real data set."""
    pd = optional("pandas")
    depaul = np.load(data / "lists/depaul.npz")
    ratings = pd.DataFrame(
        depaul["train_cells"], None, ["user", "film", "time", "place", "company"]
    )
    ratings.assign(rating=depaul["train_values"]).query("user < 6").to_csv(
        "ratings.csv", index=False
    )
    routes = pd.read_csv(data / "layers/euair.edges", sep=" ", names=["airline", "from", "to", "n"])
    routes.query("airline < 4 and to < 40").iloc[:, :3].to_csv("routes.csv", index=False)
    mice = np.full((166, 166, 4), np.nan)
    mice[np.triu_indices(166, 1)] = np.log1p(np.load(data / "layers/mice.npz")["counts"][:, :4])
    np.save("mice.npy", mice[:15, :15])
    games = pd.read_csv(data / "contests/tennis.csv").query("winner < 'P030' and loser < 'P030'")
    games.assign(year=games.date.str[:4]).to_csv("tennis.csv", index=False)


def test_the_applications(data_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ts, "denoise", partial(ts.denoise, effort="quick"))
    write_small_parts(data_folder)
    section = APPLICATIONS.search((ROOT / "README.md").read_text("utf-8"))[0]
    shapes = []
    for code in re.findall(r"```python\n(.*?)```", section, re.DOTALL):
        *steps, last = code.splitlines()
        names = {"np": np, "ts": ts}
        exec("\n".join([*steps, f"result = {last}"]), names)
        result = names["result"]
        shapes.append(len(result.values if isinstance(result, ts.Entries) else result))
    assert shapes == [1, 20, 15, len(names["games"].values)]
