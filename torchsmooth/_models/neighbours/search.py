"""Find each row's neighbours, and predict all rows from theirs."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.runtime import work_factor
from torchsmooth._models.neighbours.attention import Metric, Rows, predicted

_KNOWN_ROWS = 20_000
_SHORTLIST = 64
# Only the nearest row of each bucket competes for the shortlist. With this many, few near rows are
# lost.
_BUCKETS = 256
_BATCH_CELLS, _MOST_QUERIES = 3 << 16, 256  # they keep a step within the cache


def spread(count: int, most: int) -> slice:
    """Return a slice that takes at most `most` of `count` items, at even steps."""
    return slice(None, None, -(-count // most))


class Search:
    """Among many rows, each is compared only with a shortlist."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._columns = torch.cat(rows, 1).T.contiguous()
        squared_errors = ((rows.values - rows.linear).square() * rows.seen).sum(0)
        self.variances = squared_errors / rows.seen.sum(0).clamp(min=1)
        numbers = torch.arange(len(rows.seen), device=rows.seen.device)
        self._numbers = numbers[spread(len(numbers), _KNOWN_ROWS)]
        known = rows.at(self._numbers)
        squares = known.values.square().addcmul_(1 - known.seen, self.variances)
        self._table = torch.cat([-2 * known.values, squares], 1).T.contiguous()
        self.count = min(_SHORTLIST, len(self._numbers))
        # This is also the batch of a training step, so it must not follow the device.
        self.queries = min(_MOST_QUERIES, max(16, _BATCH_CELLS // self.count // rows.seen.shape[1]))

    def near(self, metric: Metric, chosen: Tensor, used: Tensor) -> tuple[Rows, Tensor]:
        """Return the chosen rows' neighbours by their `used` cells, and a mask of self-matches."""
        numbers = self._numbers
        if self.count < len(numbers):
            used = used * (metric.weights[0] + metric.weights[1]).mean(1)
            distances = torch.cat([self._rows.values[chosen] * used, used], 1) @ self._table
            numbers = numbers[_nearly_least(distances, self.count)]
        picked = self._columns.index_select(1, numbers.flatten()).view(3, -1, *numbers.shape)
        return Rows(*picked.movedim(1, -1)), chosen[:, None] == numbers


def _nearly_least(distances: Tensor, count: int) -> Tensor:
    """`topk` among the least of each bucket, in a fifth of the time."""
    padded = pad(distances, (0, -distances.shape[1] % _BUCKETS), value=math.inf)
    buckets = padded.unflatten(1, (-1, _BUCKETS))
    least = buckets.amin(1, keepdim=True)
    depths = torch.arange(buckets.shape[1], dtype=least.dtype, device=least.device)[:, None]
    winners = torch.eq(buckets, least, out=buckets).mul_(depths).amax(1)
    chosen = least[:, 0].topk(count, largest=False, sorted=False).indices
    return winners.gather(1, chosen).long() * _BUCKETS + chosen


def all_predicted(metric: Metric, rows: Rows) -> Tensor:
    search = Search(rows)
    every = torch.arange(len(rows.seen), device=rows.seen.device)
    return torch.cat(
        [
            predicted(metric, rows.at(chosen), *search.near(metric, chosen, rows.seen[chosen]))
            for chosen in every.split(search.queries * work_factor(every.device))
        ]
    )
