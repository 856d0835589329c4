"""Each mode's covariance between its indices, as a function of learned parameters.

    K = F F^T + own I,    F = a k(x, z) (k(z, z) + jitter I)^(-1/2)

This is Nystrom's approximation (Williams and Seeger, 2001) to the mixture of kernels k, with an
amplitude a per index. The inducing points z are those of some indices; in a short mode, of all.
Modes of similar length are padded and handled as one batch, which saves kernel launches.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmooth._core.spectrum import principal_axes, spectrum
from torchsmooth._families.family import Task
from torchsmooth._families.process.kernels import KERNELS, KernelPairs

Parameters = dict[str, Tensor]
# These are the prior precisions of the parameters that each index has.
PRECISIONS = {"points": 3.0, "amplitudes": 1.0}

_START_OWN = -3.0  # log weight, beside those of the kernels
_START_LENGTHS = (1.5, 1.0)  # logs of the steps over which the kernels of position fade
_START_RELEVANCE = 0.25  # small, so that the model starts nearly linear in the coordinates
# A slice needs this many cells times the square of its coordinates, or they overfit its noise.
_CELLS_PER_PAIR = 25
_FEWEST_COORDINATES = 2
MOST_COORDINATES = 24
_FEWEST_INDUCING = 16
_MOST_INDUCING = 128
_INDUCING_PER_CELL = 3
_PAIRS = 1 << 18  # of an index and an inducing point; each takes about 100 bytes in a step
# Padding costs less than the kernel launches that it saves, up to the first length or the second
# number over the count of cells.
_PADDED_LENGTH, _PADDED_WORK = 128, 1 << 23
# It keeps float32's Cholesky factor finite. With a tenth of it, two inducing points that nearly
# coincide multiplied rounding errors a thousandfold in a step.
_JITTER = 1e-4
_JITTER_OF_OWN = (
    0.2  # Directions far weaker than an index's own variance add nothing but such errors.
)


class _Whitening(torch.autograd.Function):
    """F = C S^(-1/2), for an objective that depends only on F F^T = C S^-1 C^T.

    Its gradient in S then needs no derivative of the Cholesky factor, which is a dozen operations.
    """

    @staticmethod
    def forward(ctx: Any, cross: Tensor, inner: Tensor) -> Tensor:
        root = torch.linalg.cholesky_ex(inner).L
        features = torch.linalg.solve_triangular(root.mT, cross, upper=True, left=False)
        ctx.save_for_backward(root, features)
        return features

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        root, features = ctx.saved_tensors
        in_cross = torch.linalg.solve_triangular(root, gradient, upper=False, left=False)
        in_inner = torch.linalg.solve_triangular(root.mT, features.mT @ in_cross, upper=True)
        return in_cross, in_inner.mul_(-0.5)


class ModePriors:
    """The prior covariances of some modes of similar length, in one or more folds."""

    def __init__(
        self,
        modes: Sequence[int],
        scales: Sequence[Sequence[Tensor]],
        cells: float,
        room: int,
        task: Task,
    ) -> None:
        """The covariances are of the values times `scales[fold][mode]`."""
        self.rows = list(itertools.product(range(len(scales)), modes))  # (fold, mode)
        modes = [mode for _, mode in self.rows]
        like = scales[0][0]
        self.sizes = [len(each) for each in self.picked(scales)]
        self._length = length = max(self.sizes)
        self._scales = self.padded([each[:, None] for each in self.picked(scales)])
        self.lengths = self._scales.count_nonzero((1, 2))
        allowed = (round(math.sqrt(cells / size / _CELLS_PER_PAIR)) for size in self.sizes)
        self.counts = [
            min(max(n, _FEWEST_COORDINATES), MOST_COORDINATES, size - 1)
            for n, size in zip(allowed, self.sizes, strict=True)
        ]
        pairs = max(_PAIRS, room // 64)
        # An index with few cells is placed too roughly for many inducing points to matter.
        width = max(
            _FEWEST_INDUCING,
            min(_MOST_INDUCING, pairs // length, round(_INDUCING_PER_CELL * cells / length)),
        )
        width = min(width, length)
        steps = torch.arange(width, device=like.device)
        self._inducing = torch.stack([steps * max(n, width) // width for n in self.sizes])[
            ..., None
        ]
        positions = task.positions
        given = {None: modes, "order": positions, "covariates": task.covariates}
        self._kernels = [k for k in KERNELS if any(a in given[k.needs] for a in modes)]
        self._allowed = like.new_tensor(
            [[a in given[k.needs] for k in self._kernels] + [True] for a in modes]
        ).log()
        self._lags = None
        if any(mode in positions for mode in modes):
            at = self.padded([positions.get(a, like.new_zeros(1)).to(like)[:, None] for a in modes])
            self._lags = (at - at.take_along_dim(self._inducing, 1).mT).abs()[:, None]
        self._known = None
        if any(mode in task.covariates for mode in modes):
            self._known = self.padded(
                [task.covariates.get(a, like.new_zeros(1, 1)).to(like) for a in modes]
            )
        self._identity = torch.eye(width, dtype=like.dtype, device=like.device)

    def picked(self, tensors: Sequence[Sequence[Tensor] | Mapping[int, Tensor]]) -> list[Tensor]:
        """Return `tensors[fold][mode]` for each of `rows`."""
        return [tensors[fold][mode] for fold, mode in self.rows]

    def padded(self, matrices: Sequence[Tensor]) -> Tensor:
        """Pad and stack one matrix per mode, each with a row per index."""
        columns = max(1, *(x.shape[1] for x in matrices))
        return torch.stack(
            [pad(x, (0, columns - x.shape[1], 0, self._length - len(x))) for x in matrices]
        )

    def start(self, summaries: Sequence[Tensor]) -> Parameters:
        """Coordinates from the singular vectors of each mode's (d, columns) summary."""
        points = []
        relevances = []
        amplitudes = []
        for rows, count in zip(summaries, self.counts, strict=True):
            sizes = rows.square().mean(1, keepdim=True).sqrt()
            sizes = sizes + 0.05 * sizes.mean() + 1e-12
            rows = rows / sizes
            energies, vectors = spectrum(rows - rows.mean(0))
            energies = energies[:count].to(rows.dtype) + 1e-6
            vectors = vectors[:, :count]
            # A direction with no variance is arbitrary, and must not be left to rounding.
            points.append(vectors * (energies > 1e-4 * energies[:1]) * math.sqrt(len(rows)))
            shares = ((energies / energies.sum()).log() / 4).clamp(min=-3)
            relevances.append((shares + math.log(_START_RELEVANCE))[None])
            amplitudes.append(sizes.log() - sizes.log().mean())
        like = summaries[0]
        modes = len(self.rows)
        known = (
            {}
            if self._known is None
            else {"known": torch.full_like(self._known[:, :1], -math.log(self._known.shape[2]) / 2)}
        )
        return known | {
            "points": self.padded(points),
            "amplitudes": self.padded(amplitudes),
            "relevances": self.padded(relevances)[:, :1],
            "mixture": like.new_tensor([*(k.start for k in self._kernels), _START_OWN]).repeat(
                modes, 1
            ),
            "lengths": like.new_tensor(_START_LENGTHS).repeat(modes, 1),
            "level": like.new_zeros(modes, 1),
        }

    def covariances(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The (modes, d, m) features F and the (modes, 1) own variances."""
        points = parameters["points"] * parameters["relevances"].exp()
        lags = self._lags
        lags = None if lags is None else lags / parameters["lengths"].exp()[..., None, None]
        known = None
        if self._known is not None:
            scaled = self._known * parameters["known"].exp()
            known = KernelPairs(
                scaled, scaled.take_along_dim(self._inducing, 1), None, None
            ).squared_distances
        pairs = KernelPairs(points, points.take_along_dim(self._inducing, 1), lags, known)
        shares, own = (
            (parameters["mixture"] + self._allowed).softmax(1).split(len(self._kernels), 1)
        )
        parts = torch.stack([kernel.formula(pairs) for kernel in self._kernels], 1)
        cross = (shares[:, None] @ parts.flatten(2)).view_as(pairs.products)
        inner = cross.take_along_dim(self._inducing, 1)
        jitter = _JITTER * inner.detach().diagonal(dim1=1, dim2=2).amax(1)[:, None, None]
        jitter = jitter.add(own.detach()[..., None], alpha=_JITTER_OF_OWN)
        features = _Whitening.apply(cross, inner.addcmul(self._identity, jitter))
        level = parameters["level"].exp()
        return features * (
            parameters["amplitudes"].exp() * self._scales * level[..., None]
        ), own * level.square()

    def coordinates(self, parameters: Parameters) -> list[Tensor]:
        points = parameters["points"] * parameters["relevances"].exp()
        return [
            principal_axes(each[:size, :count])
            for each, size, count in zip(points, self.sizes, self.counts, strict=True)
        ]


def similar_lengths(modes: Sequence[int], shape: Sequence[int], cells: float) -> list[list[int]]:
    """The modes in groups, within which padding at most doubles a long mode."""
    padded = max(_PADDED_LENGTH, _PADDED_WORK / cells)
    groups: list[list[int]] = []
    for mode in sorted(modes, key=shape.__getitem__):
        if not groups or shape[mode] > max(padded, 2 * shape[groups[-1][0]]):
            groups.append([])
        groups[-1].append(mode)
    return groups
