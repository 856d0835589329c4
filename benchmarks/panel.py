"""Forty-six small problems of six kinds, by which a change to `denoise` is judged.

Real data has some cells hidden, and is scored on those. A simulation is scored against its signal.
"""

import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sklearn.datasets
import tensorly.datasets
from common import data_file

import torchsmooth as ts
from torchsmooth._experiments.random_field import random_field

Generator = np.random.Generator


class Problem(NamedTuple):
    kind: str
    name: str
    y: Any
    truth: np.ndarray  # NaN where it is not scored
    unit: Any  # of the errors
    options: dict[str, Any]
    cells: np.ndarray | None = None  # of a list, to which `truth` belongs

    def estimate(self, **options: Any) -> np.ndarray:
        fit = ts.denoise(self.y, **self.options, **options)
        return fit.to_numpy() if self.cells is None else fit.predict(self.cells).cpu().numpy()

    def rmse(self, estimate: np.ndarray) -> float:
        return float(np.nanmean(np.square((estimate - self.truth) / self.unit)) ** 0.5)


class Task(NamedTuple):
    """Real values, and how to hide some: this share of the boxes that have these lengths."""

    values: Any
    share: float = 0.3
    box: dict[int, int] | None = None  # by mode, where it is not 1
    ordered: tuple[int, ...] = ()
    by_column: bool = False  # whether each column's errors are in its own deviations
    symmetric: bool = False

    def hidden(self, rng: Generator) -> np.ndarray:
        shape = np.shape(self.values)
        boxes = [np.arange(n) // (self.box or {}).get(mode, 1) for mode, n in enumerate(shape)]
        is_lost = (rng.random(shape) < self.share)[np.ix_(*boxes)]
        return np.triu(is_lost, 1) | np.triu(is_lost, 1).T if self.symmetric else is_lost


def _tensors() -> dict[str, Task]:
    crimes = np.asarray(ts.datasets.chicago().values, float)
    pines = tensorly.datasets.load_indian_pines().tensor[70:110, 70:110]
    kinetic = tensorly.datasets.load_kinetic()
    spectra = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
    metro = ts.datasets.hangzhou().values
    flower = sklearn.datasets.load_sample_image("flower.jpg")[100:320:2, 180:460:2]
    return {
        "log crimes": Task(np.log1p(crimes)),
        "crimes": Task(crimes),
        "log crimes, whole fibres": Task(np.log1p(crimes), box={0: len(crimes)}),
        "COVID-19": Task(tensorly.datasets.load_covid19_serology().tensor),
        "IL-2": Task(tensorly.datasets.load_IL2data().tensor),
        "Kinetic": Task(spectra[::3, ..., ::4], 0.5),
        "Indian Pines": Task(pines[..., ::5], 0.6),
        "Indian Pines, whole pixels": Task(pines[..., ::8], box={2: 25}, ordered=(0, 1)),
        "metro": Task(metro[::2, ::2, :14], 0.6, ordered=(1, 2)),
        "metro, whole days": Task(metro[1::2, ::2, 11:], box={1: 54}, ordered=(1, 2)),
        "car parks": Task(ts.datasets.birmingham().values, 0.5, ordered=(1, 2)),
        "digits": Task(sklearn.datasets.load_digits().images[:500], 0.4),
        "photograph": Task(flower, 0.5, box={2: 3}, ordered=(0, 1)),
    }


def _tables() -> dict[str, Task]:
    names = ("iris", "wine", "breast_cancer", "diabetes")
    tables = {name: getattr(sklearn.datasets, f"load_{name}")().data for name in names}
    for name in ("airfoil", "blood", "compression", "wine_white"):
        frame = pd.read_csv(data_file(f"tables/{name}.csv")).filter(regex="^(?!Unnamed)")
        tables[name] = frame.iloc[:1500, :-1].select_dtypes("number").dropna().to_numpy(float)
    return {name: Task(table, by_column=True) for name, table in tables.items()}


def _series() -> dict[str, Task]:
    loads = pd.read_csv(data_file("series/ETTh1.csv"), index_col=0).to_numpy()
    air = pd.read_csv(data_file("series/pm25_ground.txt"), index_col=0).to_numpy()
    return {
        "ETTh1": Task(loads[:1500], ordered=(0,), by_column=True),
        "ETTh1, runs": Task(loads[5000:7000], 0.2, {0: 12}, (0,), by_column=True),
        "AQI-36, runs": Task(air[3000:3800, :20], 0.2, {0: 6}, (0,)),
        "one load, runs": Task(loads[9000:11000, :1], 0.2, {0: 5}, (0,)),
    }


def _relations() -> dict[str, Task]:
    tasks = {}
    for name in ("usair", "celegans"):
        edges = np.array(getattr(ts.datasets, name)().values, float)
        np.fill_diagonal(edges, np.nan)
        tasks[name] = Task(edges, 0.2, symmetric=True)
    douban = np.load(data_file("ratings/douban.npz"))
    ratings = np.full((3000, 3000), np.nan)
    ratings[*douban["train"].astype(int).T] = douban["train_values"]
    users, films = (np.isnan(ratings).sum(axis).argsort(stable=True)[:500] for axis in (1, 0))
    return tasks | {
        "Kinships": Task(ts.datasets.kinships().values[:50, :50], 0.2),
        "Douban": Task(ratings[np.ix_(users, films)], 0.2),
    }


def _simulations(rng: Generator) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Names, signals and observations."""

    def shuffled(function: Callable[..., np.ndarray], *shape: int) -> np.ndarray:
        signal = function(*np.ix_(*(rng.permutation(size) / size for size in shape)))
        return signal / signal.std()

    def observed(signal: np.ndarray, noise: np.ndarray, missing: float = 0.2) -> np.ndarray:
        return np.where(rng.random(signal.shape) < missing, np.nan, signal + noise)

    smooth = {
        "product": shuffled(lambda x, y, z: x * y * z, 30, 30, 30),
        "logistic": shuffled(lambda *x: 1 / (1 + np.exp(-3 * sum(u * u for u in x))), 25, 30, 35),
        "kinked": shuffled(lambda x, y, z: np.log1p(np.maximum(np.maximum(x, y), z)), 30, 30, 30),
        "folded": shuffled(lambda x, y, z: np.cos(5 * (x - y)) * (1 + z), 30, 30, 20),
        "matrix": shuffled(lambda x, y: (x * y + 0.1) ** 0.5, 150, 120),
    }
    for name, signal in smooth.items():
        yield name, signal, observed(signal, rng.normal(size=signal.shape))
    normal = rng.normal(0, 0.3, (90, 70))
    noises = {
        "heavy tails": 0.3 * rng.standard_t(2.5, normal.shape),
        "outliers": normal + 50 * (rng.random(normal.shape) < 0.01),
        "uneven noise": normal * rng.lognormal(0, 0.8, (90, 1)),
    }
    for name, noise in noises.items():
        signal = shuffled(lambda x, y: np.sin(3 * x * y) + x, *noise.shape)
        yield name, signal, observed(signal, noise)
    signal = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 4)) for n in (40, 30, 25))) / 2
    yield "rank 4", signal, observed(signal, rng.normal(0, 0.3, signal.shape), 0.7)
    for shape in ((40, 40, 40), (16, 14, 18, 15)):
        y, signal = random_field(shape, seed=int(rng.integers(1 << 30)))
        yield f"field of order {len(shape)}", signal.numpy(), y.numpy()


def _listed(name: str, shape: Any, ordered: Any, *split: np.ndarray) -> Problem:
    """A cell that the training list repeats gets the mean of its values."""
    cells, values, wanted, truth = split
    means = pd.Series(values).groupby([*cells.T]).mean()
    y = ts.Entries(means.index.to_frame().to_numpy(int), means.to_numpy(), [*map(int, shape)])
    options = {"ordered": [*map(int, ordered)]}
    return Problem("list", name, y, truth, 1.0, options, wanted.astype(int))


def lists() -> Iterator[Problem]:
    """Ratings with contexts, and scattered measurements. Their splits are fixed."""
    for name in ("depaul", "incar", "server", "pm25", "alog"):
        file = np.load(data_file(f"lists/{name}.npz"))
        split = (file[f"{part}_{x}"] for part in ("train", "test") for x in ("cells", "values"))
        yield _listed(name, file["shape"], file["ordered"], *split)
    file = np.load(data_file("lists/infants.npz"))
    logs = np.log(file["counts"] + 0.5)
    ratios = logs - logs.mean(1, keepdims=True)
    samples, taxa = np.indices(ratios.shape)
    cells = np.stack([file["infant"][samples], taxa, file["day"][samples]], -1)
    is_hidden = (np.random.default_rng(0).random(len(ratios)) < 0.2)[samples]
    split = cells[~is_hidden], ratios[~is_hidden], cells[is_hidden], ratios[is_hidden]
    yield _listed("infants", cells.max((0, 1)) + 1, [2], *split)


def problems(seed: int) -> list[Problem]:
    """The seed changes the hidden cells and the simulations."""
    real = {"tensor": _tensors(), "table": _tables(), "series": _series(), "relation": _relations()}
    found = []
    for kind, tasks in real.items():
        for name, task in tasks.items():
            values = np.asarray(task.values, float)
            hidden = task.hidden(np.random.default_rng([seed, zlib.crc32(name.encode())]))
            y = np.where(hidden, np.nan, values)
            truth = np.where(hidden, values, np.nan)
            unit = np.nanstd(values, 0 if task.by_column else None)
            options = {"ordered": task.ordered, "symmetric": task.symmetric}
            found.append(Problem(kind, name, y, truth, unit, options))
    for name, signal, y in _simulations(np.random.default_rng(seed)):
        found.append(Problem("simulated", name, y, signal, 1.0, {}))
    return [*found, *lists()]
