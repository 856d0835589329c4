"""Write the simulated files that the README and the recipes use."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE, RNG = Path(__file__).parent, np.random.default_rng(0)


def ratings() -> None:
    users, films = RNG.normal(size=(50, 2)), RNG.normal(size=(30, 2))
    taste = 3.3 + 0.6 * films[:, 0] + 0.9 * np.outer(users[:, 1], films[:, 1])
    rows = [
        (f"u{u + 1}", f"film {f + 1}", int(np.clip(round(RNG.normal(taste[u, f], 0.5)), 1, 5)))
        for u, f in np.argwhere(RNG.random(taste.shape) < 0.4)
    ]
    table = pd.DataFrame(rows, columns=["user", "film", "rating"])
    table["timestamp"] = RNG.integers(1_700_000_000, 1_730_000_000, len(table))
    table.to_csv(HERE / "ratings.csv", index=False)


def edges() -> None:
    places = RNG.random(45)
    chances = 0.9 * np.exp(-40 * (places[:, None] - places) ** 2)
    pairs = np.argwhere(np.triu(RNG.random(chances.shape) < chances, 1))
    (HERE / "edges.txt").write_text("".join(f"v{a + 1} v{b + 1}\n" for a, b in pairs))


def sensors() -> None:
    hours, days = np.arange(0, 24, 2), pd.date_range("2024-03-01", periods=10)
    daily = RNG.uniform(2, 5, (8, 1, 1)) * np.sin((hours - 9) * np.pi / 12)
    signal = RNG.normal(14, 2, (8, 1, 1)) + RNG.normal(0, 1, (10, 1)).cumsum(0) + daily
    values = RNG.normal(signal, 0.3).round(1)
    values[RNG.random((8, 10)) < 0.15] = np.nan  # a sensor is off for a whole day
    index = pd.MultiIndex.from_product(
        [list("ABCDEFGH"), days, hours], names=["sensor", "day", "hour"]
    )
    pd.Series(values.ravel(), index, name="celsius").dropna().to_csv(HERE / "sensors.csv")


def outage() -> None:
    times = pd.date_range("2024-06-03", periods=12 * 24, freq="h", name="time")
    angles = 2 * np.pi * (np.arange(len(times))[:, None] - RNG.uniform(8, 11, 4)) / 24
    weather = RNG.normal(0, 0.12, (len(times), 1)).cumsum(0)
    signal = RNG.normal(18, 2, 4) + 4 * np.sin(angles) + np.cos(2 * angles) + weather
    table = pd.DataFrame(RNG.normal(signal, 0.3).round(1), times, ["roof", "yard", "hall", "shed"])
    table.drop(times[150:198]).rename_axis(columns="sensor").to_csv(HERE / "outage.csv")


def meetings() -> None:
    teams, lines = RNG.permutation(60).reshape(4, 15), []
    for _ in range(260):
        people = set(RNG.choice(teams[RNG.integers(4)], RNG.integers(2, 5), replace=False))
        if RNG.random() < 0.15:  # A guest joins them.
            people.add(RNG.integers(60))
        lines.append(",".join(f"p{person + 1}" for person in sorted(people)) + "\n")
    (HERE / "meetings.txt").write_text("".join(lines))


if __name__ == "__main__":
    ratings()
    edges()
    sensors()
    outage()
    meetings()
