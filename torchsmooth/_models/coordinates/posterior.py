"""A Gaussian process on a grid, whose covariance K is a Kronecker product of one matrix per mode.

Values are in units of the noise. On a complete grid, A = (K + I)^-1 takes one eigendecomposition
per mode. A missing cell is an unknown of a linear system in A, and so is a cell of weight w < 1,
which is a complete cell seen through further noise of variance 1 / w - 1.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmooth._core.contraction import mode_product, multiply, unfold
from torchsmooth._core.spectrum import eigen
from torchsmooth._core.tiles import along

_FULL_WEIGHT = 0.98  # a cell this near the largest weight counts as fully observed
_FIBRE_SHARE = 0.002  # of the cells; fewer in missing fibres are not worth two more products


def outer(vectors: Sequence[Tensor]) -> Tensor:
    return functools.reduce(torch.mul, (along(v, a, len(vectors)) for a, v in enumerate(vectors)))


@dataclass(frozen=True)
class Unknowns:
    """The cells that are solved for. Each mask holds 0 and 1."""

    cells: Tensor
    loose: Tensor  # those that lie in no wholly missing fibre
    fibres: dict[int, Tensor]  # by mode, its wholly missing fibres
    pull: Tensor | None  # the precision of each one's own observation; None if none has any

    @classmethod
    def of(cls, weights: Tensor, is_weighted: bool) -> "Unknowns":
        """For weights of at most 1."""
        cells = (weights < _FULL_WEIGHT).to(weights.dtype)
        empty = {a: (weights.sum(a, keepdim=True) == 0).to(cells) for a in range(weights.ndim)}
        loose, fibres = cells, {}
        for mode in sorted(empty, key=lambda mode: -float(empty[mode].mean())):
            if float((empty[mode] * loose).mean()) > _FIBRE_SHARE:
                fibres[mode], loose = empty[mode], loose * (1 - empty[mode])
        pull = cells * weights / (1 - weights).clamp(min=1e-3) if is_weighted else None
        return cls(cells, loose, fibres, pull)


class Posterior:
    def __init__(self, kernels: Sequence[Tensor], order: int) -> None:
        """One kernel per mode, or one that all modes share."""
        pairs = [eigen(kernel) for kernel in kernels] * (order // len(kernels))
        self.energies = [energies.clamp(min=0) for energies, _ in pairs]
        self.bases = [basis for _, basis in pairs]
        self._back = [basis.T for basis in self.bases]
        self._inverse = outer(self.energies).add_(1).reciprocal_()

    def complete(
        self, x: Tensor, seen: Tensor, unknowns: Unknowns, steps: int, luck: Tensor | None = None
    ) -> Tensor:
        """Move the unknown cells of x towards their posterior mean, by conjugate gradients.

        Given two standard normal tensors as `luck`, towards a draw from the posterior instead.
        """
        pull, coefficients = unknowns.pull, self.weights(x).neg_()
        if luck is not None:
            coefficients.addcmul_(multiply(luck[0], self.bases), self._inverse.sqrt())
        residual = multiply(coefficients, self._back).mul_(unknowns.cells)
        if pull is not None:
            residual.addcmul_(pull, seen - x)
            if luck is not None:
                residual.addcmul_(pull.sqrt(), luck[1])
        precondition = self._preconditioner(unknowns)
        direction = precondition(residual)
        size, tiny = _dot(residual, direction), torch.finfo(x.dtype).tiny ** 0.5
        for _ in range(steps):
            image = multiply(self.weights(direction), self._back).mul_(unknowns.cells)
            image = image if pull is None else image.addcmul_(pull, direction)
            step = size / _dot(direction, image).clamp_(min=tiny)
            x = x.addcmul(direction, step)
            scaled = precondition(residual.addcmul_(image, step, value=-1))
            size, previous = _dot(residual, scaled), size
            direction = scaled.addcmul_(direction, size / previous.clamp_(min=tiny))
        return x

    def weights(self, x: Tensor) -> Tensor:
        """A x, in the eigenbasis."""
        return multiply(x, self.bases).mul_(self._inverse)

    def signal(self, x: Tensor) -> Tensor:
        """The posterior mean of a complete x, in the eigenbasis.

        The part of K that is alike in every direction cannot be told from noise, and is left out.
        """
        white = torch.stack([energies.min() for energies in self.energies]).prod()
        return self.weights(x).mul_(outer(self.energies).sub_(white))

    def gradients(self, x: Tensor, modes: int) -> tuple[list[Tensor], Tensor]:
        """Of a complete x's log likelihood: in the first kernels, and in each cell's log noise."""
        weights, in_kernels = self.weights(x), []
        for mode, basis in enumerate(self.bases[:modes]):
            others = outer([e.new_ones(1) if a == mode else e for a, e in enumerate(self.energies)])
            inner = unfold(weights * others, mode) @ unfold(weights, mode).T
            inner.diagonal().sub_(unfold(self._inverse * others, mode).sum(1))
            in_kernels.append(basis @ inner.div_(2) @ basis.T)
        return in_kernels, multiply(weights, self._back).mul_(x).sub_(1)

    def _preconditioner(self, unknowns: Unknowns) -> "functools.partial[Tensor]":
        """The system's diagonal; within a missing fibre, in the eigenbasis of the fibre's mode.

        A missing fibre's smooth part is thousands of times less certain than its rough part, and
        without this the iteration would need hundreds of steps.
        """
        squares = [basis.square() for basis in self._back]
        diagonal = multiply(self._inverse, squares)
        diagonal = diagonal if unknowns.pull is None else diagonal.add_(unknowns.pull)
        fibres = {
            mode: mask / multiply(self._inverse, [*squares[:mode], None, *squares[mode + 1 :]])
            for mode, mask in unknowns.fibres.items()
        }
        return functools.partial(self._scaled, unknowns.loose / diagonal, fibres)

    def _scaled(self, loose: Tensor, fibres: dict[int, Tensor], residual: Tensor) -> Tensor:
        scaled = residual * loose
        for mode, scales in fibres.items():
            turned = mode_product(residual, mode, self.bases[mode]).mul_(scales)
            scaled += mode_product(turned, mode, self._back[mode])
        return scaled


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return first.flatten() @ second.flatten()
