"""Fitted rows and their learned distance, kept so that new rows can be compared with them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmooth._core.chunks import in_chunks, shared_row
from torchsmooth._core.runtime import result_dtype, widest_float
from torchsmooth._core.spread import SCALES, off_scale, on_scale
from torchsmooth._families.rows.attention import Metric, Rows, predicted
from torchsmooth._families.rows.gaussian import left_out_means

# An observed cell keeps this share of its own residual, which no data can split into signal and
# noise.
KEPT = 0.5

_Transform = Callable[[Tensor, str], Tensor]  # to or from a scale


class KnownRows(NamedTuple):
    """The fitted rows and their metric. All are tensors, so a file or a layer can store them."""

    centres: Tensor  # (columns,)
    scales: Tensor
    covariance: Tensor  # of the columns, and then of what a table's text adds to them
    rows: Tensor  # (3, rows, columns and indicators), as in `Rows`
    weights: Tensor  # as in `Metric`
    terms: Tensor  # (3, columns): the rest of the metric
    settings: Tensor  # their weight in an estimate, then a one-hot code of their scale in `SCALES`

    def fits(self, columns: int) -> bool:
        """Whether the shapes are those for rows of this length."""
        row = (columns,)
        width = self.rows.shape[-1]
        full = len(self.covariance)
        if not columns <= width <= full:
            return False
        rows = (3, *self.rows.shape[1:2], width)
        shapes = row, row, (full, full), rows, (4, width, width), (3, width)
        return tuple(x.shape for x in self) == (*shapes, (1 + len(SCALES),))

    def in_unit(self, restore: Callable[[Tensor], Tensor], scale: str, share: float) -> "KnownRows":
        """Convert to the data's unit on `scale`. `restore` converts one row."""
        centres = restore(self.centres)
        settings = centres.new_tensor([share, *(each == scale for each in SCALES)])
        scales = restore(self.centres + self.scales) - centres
        return self._replace(centres=centres, scales=scales, settings=settings)

    def mixed_into(self, estimates: Tensor, y: Tensor, context: Tensor | None = None) -> Tensor:
        """Blend the rows' predictions into the estimates of (n, *shape) new slices. NaN is missing.

        `context` is (2, n, added columns): what their text adds, and whether it is known.
        """
        dtype = result_dtype(y.dtype)
        known = KnownRows(*[x.to(dtype) for x in self])
        share, *flags = known.settings.unbind()
        values = y.flatten(1).to(dtype)
        seen = (~y.isnan()).flatten(1)

        def by_scale(change: _Transform, x: Tensor) -> Tensor:
            for flag, scale in zip(flags, SCALES, strict=True):
                x = change(x.where(flag > 0, 1), scale).where(flag > 0, x)
            return x

        values = (by_scale(on_scale, values.where(seen, 1)) - known.centres) / known.scales
        metric = Metric(known.weights, *known.terms)
        others = Rows(*known.rows)
        count = len(known.centres)
        width = others.seen.shape[1]
        marks = seen.to(values.dtype)
        if added := len(known.covariance) - count:
            context = values.new_zeros(2, len(values), added) if context is None else context
            values, marks = torch.cat([torch.stack([values, marks]), context.to(dtype)], 2)
        covariance = self.covariance.to(widest_float(y.device))

        def means(*rows: Tensor) -> Tensor:
            """Return the conditional means. Only these small systems need extra precision."""
            return left_out_means(covariance, *(x.to(covariance.dtype) for x in rows)).to(dtype)

        linear = in_chunks(means, covariance.numel(), values * marks, shared_row(marks))
        values, marks, linear = (x[:, :width] for x in (values, marks, linear))

        def attended(*queries: Tensor) -> Tensor:
            return predicted(metric, Rows(*queries), others)

        features = len(metric.weights) * others.seen.numel()
        found = in_chunks(attended, features, linear.lerp(values, marks), marks, linear)
        found = found.lerp(values, KEPT * marks)[:, :count]
        found = found * known.scales + known.centres
        found = by_scale(lambda x, scale: off_scale(x.clone(), scale), found).view(y.shape)
        return estimates.to(dtype).lerp(found, share).to(estimates.dtype)


class Kept(NamedTuple):
    """What a fit keeps in order to predict new rows."""

    mode: int
    rows: KnownRows
    lookup: Tensor | None = None  # as in `Encoding`
