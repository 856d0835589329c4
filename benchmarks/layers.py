"""Train a small network to denoise shuffled matrices, with and without the layer."""

import statistics
from functools import partial

import torch
from common import header, mse, row, run_parts, timed
from torch import nn

import torchsmooth as ts

SIZE, STEPS = 32, 600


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


if __name__ == "__main__":
    run_parts(__doc__, training)
