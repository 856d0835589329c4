"""A model of time that is fitted once: filling new windows, its cost, and forecasts."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import torch
from common import cpu_timed, data_file, header, in_fresh_process, peak_bytes, row, run_parts
from torch import Tensor

import torchsmooth as ts

STEPS = 96


def _series() -> Iterator[tuple[str, Tensor]]:
    """Yield (steps, channels) series in standard deviations."""
    tables = {
        name: pd.read_csv(data_file(f"series/{file}"), index_col=0).to_numpy()[:, :8]
        for name, file in {"ETTh1": "ETTh1.csv", "AQI-36": "pm25_ground.txt"}.items()
    }
    parks = np.asarray(ts.datasets.birmingham().values, float)
    tables["Car parks"] = parks[:6].reshape(6, -1).T
    for name, x in tables.items():
        yield name, torch.tensor((x - np.nanmean(x, 0)) / np.nanstd(x, 0)).float()


def _with_gaps(x: Tensor, run: int) -> Tensor:
    """Lose 40% of each channel, in runs of this length."""
    rng = np.random.default_rng(0)
    runs = (np.arange(len(x))[:, None] + rng.integers(run, size=x.shape[1])) // run
    is_lost = np.take_along_axis(rng.random((len(x) + 1, x.shape[1])) < 0.4, runs, 0)
    return x.masked_fill(torch.from_numpy(is_lost), torch.nan)


def _plainly(window: Tensor, causal: bool) -> Tensor:
    frame = pd.DataFrame(window.numpy())
    filled = frame.ffill() if causal else frame.interpolate(limit_direction="both")
    return torch.tensor(filled.fillna(0).to_numpy())


def gaps(device: str) -> None:
    """Fit the first 60%, and fill windows of the last 30%. The figures are mean absolute errors."""
    warnings.simplefilter("ignore")
    header("series", "runs", "ours", "linear", "covers", "causal", "last value", "covers")
    for name, x in _series():
        for run in (1, 12):
            y = _with_gaps(x, run)
            fit = ts.denoise(y[: len(y) * 6 // 10], ordered=0, device=device)
            given, truth = (z[len(z) * 7 // 10 :].unfold(0, STEPS, 50).mT for z in (y, x))
            is_scored = given.isnan() & ~truth.isnan()
            figures = []
            for causal in (False, True):
                layer = ts.nn.SeriesDenoiser(fit, causal)
                errors = (layer(given.to(device)).cpu() - truth).abs()
                plain = torch.stack([_plainly(window, causal) for window in given])
                is_covered = errors < 1.645 * layer.deviation(given.to(device)).cpu()
                columns = errors, (plain - truth).abs(), is_covered.float()
                figures += [float(column[is_scored].mean()) for column in columns]
            row(name, run, *figures)


def _cost(shape: tuple[int, int, int], device: str) -> tuple[float, float, str]:
    torch.set_num_threads(1)
    walks = torch.randn(2000, shape[2], generator=torch.Generator().manual_seed(0)).cumsum(0)
    layer = ts.nn.SeriesDenoiser(ts.denoise(walks, ordered=0, effort="quick", device=device))
    y = _with_gaps(walks, 1)[torch.arange(shape[0])[:, None] + torch.arange(shape[1])].to(device)

    def with_gradient(batch: Tensor) -> None:
        layer(batch.clone().requires_grad_()).sum().backward()

    with_gradient(y[:1])  # PyTorch imports much on its first backward pass.
    both = []
    peak = peak_bytes(lambda: both.append(cpu_timed(partial(with_gradient, y))[0]), device)
    return cpu_timed(partial(layer, y))[0], both[0], f"{peak / 2**20:.0f}"


def cost(device: str) -> None:
    header("batch", "CPU s", "with the gradient", "its MB")
    for shape in [(64, 96, 7), (64, 960, 7), (64, 96, 300)]:
        row(" x ".join(map(str, shape)), *in_fresh_process(_cost, shape, device))


def forecasts(device: str) -> None:
    """24 hours of ETTh1 from 20 origins, each by a new fit of the 3,000 hours before it."""
    warnings.simplefilter("ignore")
    x = next(_series())[1]
    figures = []
    for origin in np.linspace(8000, len(x) - 24, 20).astype(int):
        truth = x[origin : origin + 24]
        future = ts.denoise(x[origin - 3000 : origin], ordered=0, device=device).forecast(24)
        low, high = (end.cpu() for end in future.interval(0.9))
        guesses = future.to_tensor().cpu(), x[origin - 1], x[origin - 24 : origin]
        errors = [float((guess - truth).abs().mean()) for guess in guesses]
        figures.append([*errors, float(((low < truth) & (truth < high)).float().mean())])
    header("ours", "last value", "last day", "90% covers")
    row(*np.mean(figures, 0))


if __name__ == "__main__":
    run_parts(__doc__, gaps, cost, forecasts)
