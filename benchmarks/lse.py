"""Permutation least squares: optimality, error against the known order, and cost."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial

import torch
from common import (
    cost_of,
    header,
    interleaved,
    mse,
    row,
    run_parts,
    timed,
)

import torchsmooth as ts

TURN = 2 * math.pi
TENSORS = {
    "cos 2pi(x-y) + cos 2pi(y-z)": lambda x, y, z: (TURN * (x - y)).cos() + (TURN * (y - z)).cos(),
    "exp(-8((x-y)^2 + (y-z)^2))": lambda x, y, z: (-8 * ((x - y) ** 2 + (y - z) ** 2)).exp(),
    "sin 6(x+y+z)": lambda x, y, z: (6 * (x + y + z)).sin(),
    "abs(x-y) + abs(y-z)": lambda x, y, z: (x - y).abs() + (y - z).abs(),
}
OTHERS = {
    "sin 9xy + cos 7(y-z)": lambda x, y, z: (9 * x * y).sin() + (7 * (y - z)).cos(),
    "sin 2pi x sin 3pi y + cos 4xz": lambda x, y, z: (
        (TURN * x).sin() * (1.5 * TURN * y).sin() + (4 * x * z).cos()
    ),
    "cos 9 norm(x-.4, y-.5, z-.7)": lambda x, y, z: (
        9 * ((x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.7) ** 2).sqrt()
    ).cos(),
}
MATRICES = {
    "band exp(-8(x-y)^2)": lambda x, y: (-8 * (x - y) ** 2).exp(),
    "band exp(-30(x-y)^2)": lambda x, y: (-30 * (x - y) ** 2).exp(),
    "band exp(-100(x-y)^2)": lambda x, y: (-100 * (x - y) ** 2).exp(),
    "band exp(-5 abs(x-y))": lambda x, y: (-5 * (x - y).abs()).exp(),
    "band max(0, 1 - 4 abs(x-y))": lambda x, y: (1 - 4 * (x - y).abs()).clamp(min=0),
}
PAPER = {f"paper's model {model}": model for model in range(1, 6)}
BATCHED = {
    f"{name}, {missing:.0%} missing": (model, missing)
    for name, model in (TENSORS | {"paper's model 1": 1, "paper's model 4": 4}).items()
    for missing in (0.0, 0.2)
}
VARIANTS = {
    "Borda": ts.borda,
    "discrete only": partial(ts.lse, relax=False),
    "Sinkhorn only": partial(ts.lse, refine=False),
    "both": ts.lse,
    "soft": partial(ts.lse, soft=True),
}


def draw(
    model: Callable | int, name: str, seed: int, device: str, symmetric: bool = False
) -> ts.Simulation:
    shape = (150, 150) if name in MATRICES else (50, 50, 50)
    return ts.simulate(model, shape, symmetric=symmetric, normalize=True, seed=seed, device=device)


def sort(x: torch.Tensor, orders: tuple[torch.Tensor, ...]) -> torch.Tensor:
    return x[torch.meshgrid(*orders, indexing="ij")]


def known_order_error(case: ts.Simulation, blocks: int) -> float:
    fit = ts.borda(sort(case.y, case.order), blocks, 2, ordered=range(case.y.ndim))
    return mse(fit.to_tensor(), sort(case.signal, case.order))


def placement_error(case: ts.Simulation, symmetric: bool) -> float:
    """The error left when the function is known, and only one order at a time is open."""
    noisy, clean = (
        [x.movedim(mode, 0).flatten(1).double() for mode in range(x.ndim)] for x in case[:2]
    )
    if symmetric:
        noisy, clean = [torch.cat(noisy, 1)], [torch.cat(clean, 1)]
    errors = [mse(ts.sinkhorn(y @ s.T, 0.5**2) @ s, s) for y, s in zip(noisy, clean, strict=True)]
    return case.y.ndim * statistics.mean(errors)


def exhaustive(device: str) -> None:
    """The loss of all 720 orders comes from one projection matrix, not from the package."""
    orders = torch.tensor(list(itertools.permutations(range(6))))
    cells = torch.cartesian_prod(*[torch.arange(6.0, dtype=torch.float64)] * 3)
    functions = [1, 2, 3, 4, 5, *TENSORS.values()]
    header("blocks", "degree", "optimum found, of 50")
    for blocks, degree in ((2, 0), (2, 1), (1, 2), (3, 0)):
        block = (cells // (6 // blocks)) @ cells.new_tensor([blocks**2, blocks, 1])
        powers = [p for p in itertools.product(range(3), repeat=3) if sum(p) <= degree]
        terms = [(cells ** cells.new_tensor(p)).prod(1) for p in powers]
        design = torch.stack([t * (block == b) for b in range(blocks**3) for t in terms], 1)
        basis, found = torch.linalg.qr(design).Q, 0
        for seed in range(50):
            model = functions[seed % len(functions)]
            y = ts.simulate(model, (6,) * 3, symmetric=True, seed=seed, dtype=torch.float64).y
            rows = torch.stack([sort(y, (order,) * 3).flatten() for order in orders])
            optimum = float((rows - rows @ basis @ basis.T).square().mean(1).min())
            fit = ts.lse(y, blocks, degree, symmetric=True, device=device)
            found += mse(fit.to_tensor().cpu(), y) < optimum * (1 + 1e-6)
        row(blocks, degree, found)


def known_order(device: str) -> None:
    ratios = ("lse", "soft", "from the true order", "known function", "worst seed")
    header("function", "known order, MSE x 1000", *ratios)
    cases = [(*item, False) for item in {**TENSORS, **OTHERS, **MATRICES}.items()]
    for name, model, symmetric in cases + [(*item, True) for item in MATRICES.items()]:
        errors, lse = [], partial(ts.lse, symmetric=symmetric)
        for seed in range(10):
            case = draw(model, name, seed, device, symmetric)
            hard = lse(case.y, 5, 2)
            soft = lse(case.y, 5, 2, start=hard.order, relax=False, soft=True)
            fits = [hard, soft, lse(case.y, 5, 2, start=case.order)]
            ours = [mse(fit.to_tensor(), case.signal) for fit in fits]
            errors.append([known_order_error(case, 5), *ours, placement_error(case, symmetric)])
        known, *rest = map(statistics.median, zip(*errors, strict=True))
        row(
            name + ", one order" * symmetric,
            1e3 * known,
            *(x / known for x in rest),
            max(e[1] / e[0] for e in errors),
        )


def variants(device: str) -> None:
    header("median MSE x 1000 (seconds)", *VARIANTS)
    for name, model in {**TENSORS, **OTHERS, **dict([*MATRICES.items()][:3]), **PAPER}.items():
        cases = [draw(model, name, seed, device) for seed in range(5)]
        cells = []
        for method in VARIANTS.values():
            runs = [timed(partial(method, case.y, 2 if name in PAPER else 5, 2)) for case in cases]
            errors = [mse(r[1].to_tensor(), c.signal) for r, c in zip(runs, cases, strict=True)]
            seconds = statistics.median(run[0] for run in runs)
            cells.append(f"{1e3 * statistics.median(errors):.3g} ({seconds:.2f})")
        row(name, *cells)


def stages(device: str) -> None:
    """Over the functions of `variants`, at 24^3 with 2 blocks: geometric means of the errors."""
    options = {"starts alone": (False, False), "relaxation": (True, False)}
    options |= {"refinement": (False, True), "both": (True, True)}
    header("error / that with both", *options)
    noises = {"noise 0.5": {}, "noise 2": {"sigma": 2.0}, "80% missing": {"missing": 0.8}}
    for start, (name, noise) in itertools.product(("auto", "borda"), noises.items()):
        logs = []
        for model, seed in itertools.product((TENSORS | OTHERS | PAPER).values(), range(3)):
            draw = partial(ts.simulate, normalize=True, seed=seed, device=device, **noise)
            y, signal, _ = draw(model, (24,) * 3)
            fits = (ts.lse(y, 2, 2, start=start, relax=a, refine=b) for a, b in options.values())
            logs.append([math.log(fit.error(signal)) for fit in fits])
        means = torch.tensor(logs).mean(0)
        row(f"start={start}, {name}", *(means - means[-1]).exp().tolist())


def poor_starts(device: str) -> None:
    header("median MSE x 1000, from Borda's orders alone", "discrete only", "Sinkhorn only", "both")
    for name, model in {**TENSORS, **OTHERS, **dict([*MATRICES.items()][:3])}.items():
        cases = [draw(model, name, seed, device) for seed in range(5)]
        cells = []
        for options in ({"relax": False}, {"refine": False}, {}):
            errors = [ts.lse(c.y, 5, 2, start="borda", **options).error(c.signal) for c in cases]
            cells.append(1e3 * statistics.median(errors))
        row(name, *cells)


def cost(device: str) -> None:
    header("100^3, 3 blocks", "borda, ms", "lse, ms", "lse / borda")
    for name, model in {**TENSORS, "paper's model 1": 1, "paper's model 4": 4}.items():
        y = ts.simulate(model, (100,) * 3, normalize=True, device=device).y
        ten, slow = interleaved(
            [lambda y=y: [ts.borda(y, 3, 2) for _ in range(10)], partial(ts.lse, y, 3, 2)], 3
        )
        row(name, 100 * ten, round(1e3 * slow), round(10 * slow / ten))


def _cases(size: int, count: int, device: str) -> Iterator[list[ts.Simulation]]:
    for model, missing in BATCHED.values():
        options = {"normalize": True, "missing": missing, "device": device}
        yield [ts.simulate(model, (size,) * 3, seed=seed, **options) for seed in range(count)]


def _one_by_one(method: Callable, cases: list[ts.Simulation], device: str) -> tuple[float, float]:
    """The mean error and the median seconds, with two blocks of degree 2."""
    runs = [cost_of(partial(method, case.y, 2, 2), device) for case in cases]
    errors = [fit.error(case.signal) for (_, fit), case in zip(runs, cases, strict=True)]
    return statistics.mean(errors), statistics.median(run[0] for run in runs)


def batch(device: str) -> None:
    """32 samples of 24^3 through the layer, beside `lse` on each."""
    layer = ts.nn.SmoothDenoiser((2, 2, 2), 2, search=True)
    header("function", "error / lse's", "ms a sample", "time / lse's")
    for name, cases in zip(BATCHED, _cases(24, 32, device), strict=True):
        error, seconds = _one_by_one(ts.lse, cases, device)
        y, signal = (torch.stack([case[part] for case in cases]) for part in (0, 1))
        ours = statistics.median(cost_of(partial(layer, y), device)[0] for _ in range(3)) / len(y)
        row(name, mse(layer(y), signal) / error, 1e3 * ours, ours / seconds)


def sizes(device: str) -> None:
    """Geometric means over the functions of `batch`."""
    header("size", "ms", "error / Borda count's", "time / Borda count's")
    for size in (12, 24, 50):
        runs = [
            [_one_by_one(method, cases, device) for method in (ts.lse, ts.borda)]
            for cases in _cases(size, 3, device)
        ]
        ours, theirs = torch.tensor(runs).log().mean(0).exp()
        row(size, 1e3 * float(ours[1]), *(ours / theirs).tolist())


if __name__ == "__main__":
    run_parts(__doc__, exhaustive, known_order, variants, stages, poor_starts, cost, batch, sizes)
