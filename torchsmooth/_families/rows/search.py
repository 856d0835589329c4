"""Find each row's neighbours, and predict all rows from theirs."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.runtime import work_factor
from torchsmooth._families.rows.attention import Metric, Rows, predicted

_KNOWN_ROWS = 20_000
_SHORTLIST = 64
_FADING = 0.25  # of the shortlist's range of distances
# Each row is put further away by up to this squared difference. Otherwise rounding would choose
# among rows that tie, as those of few distinct values do.
_TIE_BREAK = 1e-3
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples spread most evenly over the unit interval.
_LEAST_DEPTH = 3  # Shallower buckets save nothing.
_BATCH_CELLS, _MOST_QUERIES = 3 << 16, 256  # they keep a step within the cache


def spread(count: int, most: int) -> slice:
    """Return a slice that takes at most `most` of `count` items, at even steps."""
    return slice(None, None, -(-count // most))


class Shortlists:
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
        squares.add_((self._numbers[:, None] * _GOLDEN).frac_(), alpha=_TIE_BREAK)
        self._table = torch.cat([-2 * known.values, squares], 1).T.contiguous()
        self.count = min(_SHORTLIST, len(self._numbers))
        # This is also the batch of a training step, so it must not follow the device.
        self.queries = min(_MOST_QUERIES, max(16, _BATCH_CELLS // self.count // rows.seen.shape[1]))

    def near(self, metric: Metric, chosen: Tensor, used: Tensor) -> tuple[Rows, Tensor]:
        """Return the chosen rows' neighbours by their `used` cells, and how much each counts.

        A row itself counts for nothing. Others fade out towards the end of the shortlist, so that
        an estimate does not jump when rounding exchanges the last row for the next.
        """
        numbers = self._numbers
        shares: Tensor | float = 1.0
        if self.count < len(numbers):
            used = used * (metric.weights[0] + metric.weights[1]).mean(1)
            distances = torch.cat([self._rows.values[chosen] * used, used], 1) @ self._table
            distances, places = _least(distances, self.count)
            numbers = numbers[places]
            margins = (distances.amax(1, keepdim=True) - distances).add_(1e-20)
            shares = (margins / (_FADING * margins.amax(1, keepdim=True))).clamp_(max=1)
        picked = self._columns.index_select(1, numbers.flatten()).view(3, -1, *numbers.shape)
        return Rows(*picked.movedim(1, -1)), (chosen[:, None] != numbers) * shares


def _least(distances: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`topk` in two short steps. The least entries all lie in the buckets with the least minima."""
    size = distances.shape[1]
    if (depth := math.isqrt(size // count)) < _LEAST_DEPTH:
        return distances.topk(count, largest=False, sorted=False)
    padded = pad(distances, (0, -size % depth), value=math.inf)
    buckets = padded.unflatten(1, (depth, -1))
    chosen = buckets.amin(1).topk(count, largest=False, sorted=False).indices
    starts = torch.arange(0, padded.shape[1], buckets.shape[2], device=distances.device)
    places = (starts[:, None] + chosen[:, None]).flatten(1)
    least, among = padded.gather(1, places).topk(count, largest=False, sorted=False)
    return least, places.gather(1, among)


def all_predicted(metric: Metric, rows: Rows) -> Tensor:
    search = Shortlists(rows)
    every = torch.arange(len(rows.seen), device=rows.seen.device)
    return torch.cat(
        [
            predicted(metric, rows.at(chosen), *search.near(metric, chosen, rows.seen[chosen]))
            for chosen in every.split(search.queries * work_factor(every.device))
        ]
    )
