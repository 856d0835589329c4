"""Whole, ordinary uses of `denoise`, drawn at random. `promises.py` says what each must keep.

A new option of `denoise` joins by an entry in OPTIONS.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
import xarray as xr
from extras import optional

import torchsmooth as ts

pl = optional("polars")

# Each turns standard normal cells into a variable of its kind.
KINDS = {
    "signed": lambda z, rng: z + rng.normal(),
    "far from zero": lambda z, rng: z + 10 ** rng.uniform(1, 2.5),
    "amount": lambda z, rng: np.exp(rng.uniform(0.3, 0.9) * z),
    "mostly zeros": lambda z, rng: np.exp(0.6 * z) * (rng.random(z.shape) < rng.uniform(0.15, 0.5)),
    "cut off": lambda z, rng: (z + rng.uniform(-0.5, 1)).clip(0),
    "count": lambda z, rng: rng.poisson(np.exp(0.6 * z + rng.uniform(-1, 4))),
    "binary": lambda z, rng: z > rng.uniform(-1, 1),
    "rating": lambda z, rng: (3 + 1.2 * z).round().clip(1, 5),
}
WHOLE = ("count", "binary", "rating")
CONTAINERS = {
    "table": ("array", "tensor", "masked", "pandas", "polars"),
    "series": ("array", "tensor", "pandas", "xarray"),
    "panel": ("array", "tensor", "xarray", "dataset"),
    "tensor": ("array", "tensor", "masked", "xarray"),
    "graph": ("array", "tensor"),
}
NEW = 6  # slices that the fit does not see


@dataclass(frozen=True)
class Use:
    """The last mode holds the variables, unless there is only one kind."""

    layout: str
    kinds: list
    truth: np.ndarray
    lost: np.ndarray
    new: np.ndarray | None  # further slices of the first mode, with gaps of their own
    container: str
    dtype: type
    options: dict = field(default_factory=dict)

    @property
    def y(self):
        return np.where(self.lost, np.nan, self.truth).astype(self.dtype)

    def by_variable(self, x):
        """A row for each variable, of all its cells."""
        return np.asarray(x).reshape(-1, len(self.kinds)).T

    def packed(self, values):
        values = values.astype(self.dtype)
        names = [f"v{n}" for n in range(values.shape[-1])]
        modes = [*"abcd"[: values.ndim]]
        pack = {
            "array": lambda: values,
            "tensor": lambda: torch.from_numpy(values),
            "masked": lambda: np.ma.masked_array(np.nan_to_num(values), np.isnan(values)),
            "pandas": lambda: pd.DataFrame(values, columns=names),
            "polars": lambda: pl.DataFrame(values, names, orient="row", nan_to_null=True),
            "xarray": lambda: xr.DataArray(values, dims=modes),
            "dataset": lambda: xr.Dataset(
                {name: (modes[:-1], values[..., n]) for n, name in enumerate(names)}
            ),
        }
        return pack[self.container]()

    def unpacked(self, packed):
        if self.container == "dataset":
            packed = packed.to_array().transpose(..., "variable")
        if self.container == "masked":
            packed = packed.filled(np.nan)
        return np.asarray(packed, float)

    def fit(self):
        return ts.denoise(self.packed(self.y), **self.options)

    def in_units(self, factors):
        scaled = {k: v * factors for k, v in self.options.items() if k in ("below", "above")}
        return replace(self, truth=self.truth * factors, options=self.options | scaled)

    def __str__(self):
        options = {k: "given" if np.ndim(v) > 1 else v for k, v in self.options.items()}
        options |= {"covariates": "given"} if "covariates" in options else {}
        about = [self.layout, self.truth.shape, self.container, self.dtype.__name__, self.kinds]
        return " ".join(map(str, [*about, options]))


def draw(seed):
    rng = np.random.default_rng(seed)
    layout = rng.choice([*CONTAINERS], p=[0.35, 0.2, 0.15, 0.22, 0.08]).item()
    has_variables = layout in ("table", "series", "panel")
    kinds = rng.choice([*KINDS], rng.integers(3, 7) if has_variables else 1).tolist()
    cells = _standard_cells(rng, layout, len(kinds))
    columns = zip(kinds, cells.reshape(-1, len(kinds)).T, strict=True)
    values = np.stack([KINDS[kind](z, rng) for kind, z in columns], 1).reshape(cells.shape)
    values = values * units(rng, kinds)
    lost = _gaps(rng, layout, values.shape)
    container = rng.choice(CONTAINERS[layout]).item()
    dtype = [np.float32, np.float64][rng.integers(2)]
    values = values.astype(dtype).astype(float)
    options = {"effort": rng.choice(["quick", "normal"], p=[0.85, 0.15]).item()}
    options |= {"ordered": 0} if layout in ("series", "panel") else {}
    if layout == "graph":
        values, lost = (np.triu(x) + np.triu(x, 1).T for x in (values, lost))
        use = Use(layout, kinds, values, lost, None, container, dtype, options)
    else:
        new = np.where(rng.random(values.shape) < 0.2, np.nan, values)[-NEW:]
        use = Use(layout, kinds, values[:-NEW], lost[:-NEW], new, container, dtype, options)
    for chance, add in OPTIONS:
        use = add(use, rng) if rng.random() < chance else use
    return use


def units(rng, kinds):
    """From parts per billion to pascals, or ordinary ones. Whole numbers have none."""
    reach = rng.choice([0.3, 1.0])
    return np.where(np.isin(kinds, WHOLE), 1, 10 ** (reach * rng.uniform(-9, 6, len(kinds))))


def _standard_cells(rng, layout, variables):
    rows = int(rng.integers(40, 240))
    shape = {
        "table": (rows, variables),
        "series": (rows, variables),
        "panel": (rows // 6 + 20, int(rng.integers(3, 7)), variables),
        "tensor": (
            rows // 12 + 16,
            *rng.integers(*[(12, 30), (5, 10), (3, 6)][n := rows % 3], n + 1),
        ),
        "graph": (rows // 8 + 20,) * 2,
    }[layout]
    factors = [rng.normal(size=(size, 2)) for size in shape]
    if layout in ("series", "panel"):
        steps = np.arange(shape[0])[:, None]
        factors[0] = np.sin(2 * np.pi * (steps / rng.uniform(8, 40, 2) + rng.random(2)))
    factors = factors[:1] * 2 if layout == "graph" else factors
    signal = np.einsum(
        *[x for a, f in enumerate(factors) for x in (f, [a, 9])], [*range(len(shape))]
    )
    cells = signal / signal.std() + rng.uniform(0.1, 1) * rng.normal(size=shape)
    columns = cells.reshape(-1, variables)
    return ((columns - columns.mean(0)) / columns.std(0)).clip(-4, 4).reshape(shape)


def _gaps(rng, layout, shape):
    """Scattered cells, and often also runs along the first mode or fibres along the last."""
    lost = rng.random(shape) < rng.uniform(0.05, 0.3)
    pattern = rng.integers(3)
    if pattern == 1 and layout != "graph":
        lost |= (rng.random((shape[0], *shape[1:])) < 0.1).repeat(4, 0)[: shape[0]]
    if pattern == 2 and len(shape) > 2:
        lost |= rng.random((*shape[:-1], 1)) < 0.1
    return lost


def _with(use, **options):
    return replace(use, options=use.options | options)


def _variables(use, rng):
    return _with(use, variables=use.truth.ndim - 1) if len(use.kinds) > 1 else use


def _weights(use, rng):
    weights = rng.uniform(0.3, 3, use.truth.shape)
    return _with(use, weights=weights + weights.T if use.layout == "graph" else weights)


def _bounds(use, rng):
    values = np.append(use.truth, [] if use.new is None else use.new)
    return use if len(use.kinds) > 1 else _with(use, bounds=(np.nanmin(values), np.nanmax(values)))


def _limit(use, rng):
    """The lowest fifth of an amount is known only to lie below a limit."""
    if "amount" not in use.kinds or use.layout == "graph":
        return use
    limits = np.full(len(use.kinds), np.nan)
    column = use.kinds.index("amount")
    limits[column] = np.quantile(use.by_variable(use.truth)[column], 0.2)
    is_low = use.truth < limits
    return _with(replace(use, lost=use.lost | is_low), below=np.where(is_low, limits, np.nan))


def _covariates(use, rng):
    return _with(use, covariates={0: rng.normal(size=(len(use.truth), 2))})


def _symmetric(use, rng):
    return _with(use, symmetric=True) if use.layout == "graph" else use


def _without(use, *names):
    return replace(use, options={k: v for k, v in use.options.items() if k not in names})


def _stack(use, rng):
    """Give a graph layers, each with a fifth of its cells shuffled."""
    if use.layout != "graph":
        return use
    size = len(use.truth)
    draws = rng.random((2, size, size, int(rng.integers(2, 6))))
    is_moved, lost = np.minimum(draws, draws.swapaxes(1, 2)) < 0.1
    order = rng.permutation(size)
    truth = np.where(is_moved, use.truth[np.ix_(order, order)][..., None], use.truth[..., None])
    return _with(_without(replace(use, truth=truth, lost=lost), "weights"), symmetric=(0, 1))


def _skew(use, rng):
    """Turn a graph of signed values into differences, and one of 0 and 1 into wins."""
    if use.layout != "graph" or use.kinds[0] not in ("signed", "binary"):
        return use
    total = float(use.kinds[0] == "binary")
    rows, columns = np.indices(use.truth.shape)[:2]
    truth = np.where(rows < columns, use.truth, total - use.truth)
    truth = np.where(rows == columns, total / 2, truth)
    use = replace(use, truth=truth, lost=use.lost | (rows == columns))
    return _with(_without(use, "symmetric", "bounds"), skew=(0, 1))


def _trials(use, rng):
    is_apt = use.kinds == ["binary"] and use.new is None
    return _with(_without(use, "weights", "likelihood"), trials=1) if is_apt else use


def _listed(use, rng):
    is_apt = use.layout == "tensor" and use.truth.size > 1000 and "below" not in use.options
    return replace(use, lost=use.lost | (rng.random(use.lost.shape) < 0.87)) if is_apt else use


OPTIONS = [
    (0.5, _variables),
    (0.15, _weights),
    (0.2, _bounds),
    (0.15, _limit),
    (0.1, _covariates),
    (0.7, _symmetric),
    (0.1, lambda use, rng: _with(use, likelihood="gaussian")),
    (0.3, lambda use, rng: _with(use, seed=int(rng.integers(100)))),
    (0.5, _stack),
    (0.5, _skew),
    (0.5, _trials),
    (0.15, _listed),
]
