"""Predict a column of categories from the rest of its table.

Each row's class indicators are kriged from its nearest rows, and the distance has a weight per
column that is learned from left-out rows (Muyskens, Priest, Goumiri and Schneider, 2021).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.adam import Ascent, differentiable
from torchsmooth._core.chunks import in_chunks
from torchsmooth._core.hashing import seeded_generator

_NEIGHBOURS = 40
_QUERIES = 128
_STEPS = 40
_RATE = 0.15
_KNOWN_ROWS = 50_000  # among which neighbours are sought
_CODE_LENGTH = 16  # of the vector that stands for a level; two random ones are about 1 apart
_PRIOR = 0.3  # the precision of a column's log weight


def embedded(codes: Tensor, size: int) -> Tensor:
    """A point for each row, such that different levels are about equally far apart."""
    points = torch.eye(size)
    if size > _CODE_LENGTH:
        points = torch.randn(size, _CODE_LENGTH, generator=seeded_generator(0, "levels"))
        points /= points.norm(dim=1, keepdim=True)
    rows = points.to(codes.device)[codes]
    return rows.where(codes[:, None] >= 0, rows[codes >= 0].mean(0))


@differentiable()
def likeliest(columns: Sequence[Tensor], codes: Tensor, size: int) -> Tensor:
    """Predict the level of each row whose code is -1. Each of the `columns` is (rows, any)."""
    points = torch.cat(list(columns), 1).float()
    widths = torch.tensor([column.shape[1] for column in columns], device=points.device)
    known = (codes >= 0).nonzero()[:, 0]
    known = known[:: -(-len(known) // _KNOWN_ROWS)]
    labels = codes[known]
    others = points[known]
    shares = labels.bincount(minlength=size) / len(labels)
    count = min(_NEIGHBOURS, len(known) - 1)

    def scores(settings: dict[str, Tensor], queries: Tensor, skipped: Tensor | None) -> Tensor:
        weights = (settings["weights"] + settings["level"]).exp().repeat_interleave(widths)
        with torch.no_grad():
            distances = torch.cdist(queries * weights, others * weights)
            if skipped is not None:
                distances.scatter_(1, skipped[:, None], torch.inf)
            nearest = distances.topk(count, largest=False).indices
        near = torch.cat([queries[:, None], others[nearest]], 1) * weights
        kernel = (-(torch.cdist(near, near).square() + 1e-4).sqrt()).exp()
        noise = (settings["noise"].exp() + 1e-3) * torch.eye(count, device=near.device)
        kriging_weights = torch.linalg.solve(kernel[:, 1:, 1:] + noise, kernel[:, 0, 1:])
        return ((1 - kriging_weights.sum(1, keepdim=True)) * shares).scatter_add(
            1, labels[nearest], kriging_weights
        )

    start = {
        "weights": points.new_zeros(len(columns)),
        "level": points.new_tensor(0.5 / len(columns) ** 0.5).log(),
        "noise": points.new_tensor(-2.0),
    }
    ascent = Ascent([start], {"weights": _PRIOR}, _RATE, _STEPS, 0.8)
    generator = seeded_generator(0, "categories")
    for _ in range(_STEPS):
        chosen = torch.randperm(len(known), generator=generator)[:_QUERIES].to(points.device)
        found = scores(ascent.current()[0], others[chosen], chosen)
        hits = found.gather(1, labels[chosen, None])
        brier = found.square().sum(1).mean() - 2 * hits.mean() + 1
        ascent.step([brier], [-min(len(known), _STEPS * _QUERIES) / (2 * brier.detach() + 0.01)])
    with torch.no_grad():
        (settings,) = ascent.result()
        cells = len(known) + size + count * (count + points.shape[1])
        return in_chunks(lambda x: scores(settings, x, None).argmax(1), cells, points[codes < 0])
