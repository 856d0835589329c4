"""Learn the distance between rows by stochastic gradients of the leave-one-out error."""

import torch
from torch import Tensor

from torchsmooth._core.adam import Ascent, differentiable
from torchsmooth._core.hashing import seeded_generator
from torchsmooth._core.runtime import CPU
from torchsmooth._families.family import Task
from torchsmooth._families.rows.attention import Attention, Metric, Rows
from torchsmooth._families.rows.search import Shortlists

Parameters = dict[str, Tensor]
# Adam's steps and rate: in the stages of the race, and from a fit to most of the cells.
STAGES, FURTHER = [(10, 0.18), (35, 0.12)], (45, 0.08)
_FULL_COLUMNS = 48  # wider rows get fewer steps, so that the cost stays bounded
_MOMENTUM = 0.8
_TARGET_SHARE = 0.3  # of a query's cells in a step; the shortlist must not have seen them
_PRIORS = dict.fromkeys(("columns", "targets", "pairs", "own"), 0.5)  # precisions of logarithms


def starting_parameters(covariance: Tensor) -> Parameters:
    """Columns count by their correlation with the target. Real tables ended near these levels."""
    columns = len(covariance)
    zeros = covariance.new_zeros
    sizes = covariance.abs().add_(0.1).fill_diagonal_(0)
    sizes = (sizes / sizes.sum(0).clamp(min=0.1) * 4 * columns**0.3).clamp(min=1e-9).log()
    return {
        "correlations": sizes,
        "kinds": sizes.new_tensor([0.0, -1.0, -1.0, -1.5])[:, None, None],
        "columns": zeros(4, columns, 1),
        "targets": zeros(4, 1, columns),
        "pairs": zeros(columns, columns),
        "own": zeros(4, columns, columns),
        "linear": zeros(columns) - 1,
        "shifts": zeros(columns) + 0.7,
        "fallback": zeros(columns) + 1.5,
    }


def metric_of(x: Parameters) -> Metric:
    logs = sum((x[name] for name in _PRIORS), start=x["correlations"].detach() + x["kinds"])
    others = 1 - torch.eye(logs.shape[1], dtype=logs.dtype, device=logs.device)
    return Metric(logs.exp() * others, x["linear"].exp(), x["shifts"], x["fallback"].exp())


@differentiable()
def trained(
    start: Parameters, rows: Rows, targets: int, task: Task, steps: int, rate: float
) -> Parameters:
    """Train the parameters by Adam. Only the first `targets` columns are predicted."""
    rows = Rows(*(x.clone() for x in rows))  # autograd rejects inference-mode tensors
    (count, columns) = rows.seen.shape
    search = Shortlists(rows)
    device = rows.seen.device
    steps = max(1, round(steps * task.effort.steps * min(1, _FULL_COLUMNS / columns)))
    size = min(count, search.queries)
    draw = {"generator": seeded_generator(task.seed, "rows", steps), "device": CPU}
    batches = torch.randint(count, (steps, size), **draw).to(device)  # type: ignore[call-overload]
    chances = torch.rand(steps, size, columns, **draw).to(device)  # type: ignore[call-overload]
    chances[..., targets:] = 1
    share = _TARGET_SHARE if search.count < count else 1.0
    ascent = Ascent([start], _PRIORS, rate, steps, _MOMENTUM)
    gain = min(count / share, steps * size) / size / search.variances.mean().clamp(min=1e-6)
    # What does not depend on the metric is found for all steps at once.
    drawn = rows.at(batches)
    scored = drawn.seen * (chances < share)
    per_step = zip(batches, drawn.seen - scored, scored * gain, *drawn, strict=True)
    for chosen, used, weights, *cells in per_step:
        metric = metric_of(*ascent.current())
        queries = Rows(*cells)
        with torch.no_grad():
            attention = Attention(metric, queries, *search.near(metric, chosen, used))
            gradients = attention.gradients((queries.values - attention.estimates) * weights)
        ascent.step(metric, gradients)
        task.on_step()
    return ascent.result()[0]
