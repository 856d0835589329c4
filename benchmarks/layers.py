"""The layers: a small network with and without one, the tuned settings, and the cost per batch."""

import itertools
import math
import statistics
from functools import partial
from typing import Any

import torch
from common import cost_of, header, mse, row, run_parts, timed
from sklearn.datasets import load_digits
from torch import nn

import torchsmooth as ts

SIZE, STEPS = 32, 600
SHAPE, SAMPLES, BATCH = (20, 20, 10), 500, 64
LOOPED = 3  # calls of denoise that are timed, and then scaled to all samples
MODELS: dict[str, list[Any]] = {
    "model 1": [1],
    "model 3": [3],
    "models 1 to 5": [1, 2, 3, 4, 5],
    "a kink": [lambda x, y, z: 5 * torch.maximum(x, y) + z],
    "jumps": [lambda x, y, z: 3.0 * (x > 0.5) + 2.0 * (y > 0.5) * (1 + (x > 0.5)) + z],
}


def draw(count: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    """Random smooth functions, each with its own orders, under noise of 0.5."""
    x, z = (torch.rand(count, SIZE).argsort().div(SIZE) for _ in range(2))
    x, z = x[:, :, None], z[:, None]
    a, b, c, d = torch.rand(4, count, 1, 1)
    signal = (1 + a) * x + (1 + b) * z**2 + 2 * c * torch.maximum(x, z) + d * (3 * x * z).sin() - 2
    return (signal + 0.5 * torch.randn_like(signal)).to(device), signal.to(device)


class Exchangeable(nn.Linear):
    """Mixes each cell with its row's, its column's and the overall mean, in any index order."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(4 * inputs, outputs)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        means = [x.mean(axes, keepdim=True).expand_as(x) for axes in (1, 2, (1, 2))]
        return super().forward(torch.cat([x, *means], -1))


class Network(nn.Module):
    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.gate, self.layer = Exchangeable(1, 1), layer
        self.head = nn.Sequential(
            Exchangeable(2, 12), nn.GELU(), Exchangeable(12, 12), nn.GELU(), Exchangeable(12, 1)
        )

    def forward(self, y: torch.Tensor) -> torch.Tensor:
        # The gate comes first, so that training needs gradients through the layer.
        middle = self.layer(y + 0.1 * self.gate(y[..., None])[..., 0])
        return self.head(torch.stack([y, middle], -1))[..., 0]


def train(layer: nn.Module, seed: int, device: str) -> float:
    torch.manual_seed(seed)
    network = Network(layer).to(device)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=STEPS)
    for _ in range(STEPS):
        y, signal = draw(8, device)
        optimizer.zero_grad()
        (network(y) - signal).square().mean().backward()
        optimizer.step()
        schedule.step()
    y, signal = draw(256, device)
    with torch.no_grad():
        return mse(network(y), signal)


def training(device: str) -> None:
    layers = {
        "no layer": nn.Identity(),
        "hard sort": ts.nn.SmoothDenoiser((1, 1), 3),
        "temperature 0.05": ts.nn.SmoothDenoiser((1, 1), 3, 0.05),
    }
    header("network with", "test MSE x 1000", "seconds to train", "the layer alone")
    for name, layer in layers.items():
        runs = [timed(partial(train, layer, seed, device)) for seed in range(3)]
        seconds, error = map(statistics.median, zip(*runs, strict=True))
        y, signal = draw(256, device)
        row(name, 1e3 * error, seconds, 1e3 * mse(layer(y), signal))


def simulated(models: list[Any], count: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    """The models in turn. Each sample has its own orders and noise."""
    draws = [ts.simulate(models[seed % len(models)], SHAPE, seed=seed) for seed in range(count)]
    y, signal = zip(*((each.y, each.signal) for each in draws), strict=True)
    return torch.stack(y).to(device, torch.float32), torch.stack(signal).to(device, torch.float32)


def tuning(device: str) -> None:
    """The best fixed setting is chosen with the true signal, which `tuned` never sees."""
    fixed = [
        ts.nn.SmoothDenoiser((k, k, j), degree)
        for k, j, degree in itertools.product((1, 2, 3, 4, 6, 10), (1, 2, 3, 5), range(7))
        if k * k * j * math.comb(degree + 3, 3) <= math.prod(SHAPE) / 4
    ]
    names = "tuned", "MSE x 1000", f"over the best of {len(fixed)}", "seconds", "loop, scaled"
    header("signal", *names, "share of the loop", f"MSE over denoise's, on {LOOPED}")
    for name, models in MODELS.items():
        y, signal = simulated(models, SAMPLES, device)
        best = min(mse(layer(y), signal) for layer in fixed)
        choosing, layer = cost_of(partial(ts.nn.SmoothDenoiser.tuned, y), device)
        applying, output = cost_of(partial(layer, y), device)
        calls = [cost_of(partial(ts.denoise, x), device) for x in y[:LOOPED]]
        loop = SAMPLES * statistics.mean(seconds for seconds, _ in calls)
        alone = mse(torch.stack([fit.to_tensor() for _, fit in calls]), signal[:LOOPED])
        error, seconds = mse(output, signal), choosing + applying
        row(
            name,
            f"{layer.blocks}, degree {layer.degree}",
            *(1e3 * error, error / best, seconds, round(loop), seconds / loop),
            mse(output[:LOOPED], signal[:LOOPED]) / alone,
        )


def frozen(device: str) -> None:
    """Beside `SmoothDenoiser` with two blocks per mode and degree 2, taking turns."""
    torch.manual_seed(0)
    digits = torch.tensor(load_digits().images[: SAMPLES + BATCH], dtype=torch.float32)
    sets = {
        "20 x 20 x 10": simulated(MODELS["models 1 to 5"], SAMPLES + BATCH, device)[0],
        "digits": (digits + 2 * torch.randn_like(digits)).to(device),
    }
    header("samples", "missing", "frozen, ms", "smooth, ms", "ratio", "exported, largest gap")
    for name, y in sets.items():
        layer, new = ts.nn.FrozenDenoiser(ts.denoise(y[:SAMPLES], effort="quick")), y[SAMPLES:]
        layers = layer, ts.nn.SmoothDenoiser([2] * (y.ndim - 1), 2)
        sizes = [{0: torch.export.Dim("batch")}]
        exported = torch.export.export(layer, (y[:4],), dynamic_shapes=sizes).module()
        for missing in (0, 0.2):
            batch = new.masked_fill(torch.rand_like(new) < missing, torch.nan)
            rounds = [[cost_of(partial(f, batch), device)[0] for f in layers] for _ in range(15)]
            slow, fast = map(statistics.median, zip(*rounds, strict=True))
            gap = float((exported(batch) - layer(batch)).abs().max())
            row(name, f"{missing:.0%}", 1e3 * slow, 1e3 * fast, slow / fast, gap)


if __name__ == "__main__":
    run_parts(__doc__, training, tuning, frozen)
