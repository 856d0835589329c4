"""Find the smoothest path through some points. All tensors here are small, and on the CPU.

An ordering is scored by the likelihood of the points as a stationary Gaussian process along it, at
the best smoothness and noise level. This weights near and far neighbours by how informative they
are, so one criterion serves both noiseless and very noisy points.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmooth._core.assignment import assign, rearrangements
from torchsmooth._core.runtime import CPU
from torchsmooth._core.scores import invert

# These are the signal-to-noise ratios that are tried for the lowest frequency.
_SIGNAL_TO_NOISE = [4.0**step for step in range(12)]
_FINALISTS = 3  # the number of starts that also get the costly moves
_ROUNDS = 16  # a cap; refinement ends as soon as no move helps
_SCREENED_COORDINATES = 6  # moves are first ranked on this many coordinates
_TRIED = 12  # this many of the best moves are then scored in full
_CHUNK_VALUES = 1 << 22


class Paths:
    def __init__(self, points: Tensor) -> None:
        size = len(points)
        self._points = points - points.mean(0)
        waves = torch.arange(1, size, dtype=points.dtype, device=CPU)
        steps = torch.arange(size, dtype=points.dtype, device=CPU) + 0.5
        self._cosines = (torch.outer(waves, steps) * (math.pi / size)).cos() * math.sqrt(2 / size)
        widths = waves.new_tensor([2.0**n for n in range(max(1, size.bit_length() - 3))])
        shapes = 1 / (1 + (waves / widths[:, None]).square())
        shapes = torch.cat([shapes, shapes.square()])
        self._spectra = 1 + (waves.new_tensor(_SIGNAL_TO_NOISE)[:, None, None] * shapes).flatten(
            0, 1
        )

    def roughness(self, orders: Tensor) -> Tensor:
        """Return the negative log likelihood per value for each of (n, d) orderings.

        It is rounded, so that an ordering ties with its reverse.
        """
        return self._costs(orders).amin(1).round(decimals=7)

    def _costs(self, orders: Tensor) -> Tensor:
        energies = []
        size = len(self._points)
        for chunk in orders.split(max(1, _CHUNK_VALUES // self._points.numel())):
            waves = self._cosines @ self._points[chunk.T].flatten(1)
            energies.append(waves.view(size - 1, len(chunk), -1).square_().sum(2).T)
        whitened = (torch.cat(energies) @ (1 / self._spectra).T).clamp(min=1e-300)
        return whitened.log() + self._spectra.log().mean(1)

    def best(self, starts: Sequence[Tensor], generator: torch.Generator) -> Tensor:
        orders = torch.stack([self.refined(start) for start in starts])
        roughness, places = self.roughness(orders).sort(stable=True)
        differs = roughness.diff(prepend=roughness[:1] - 1) > 0
        orders = torch.stack(
            [self.refined(o, generator) for o in orders[places[differs][:_FINALISTS]]]
        )
        return orders[self.roughness(orders).argmin()]

    def places(self, order: Tensor, points: Tensor, members: Tensor) -> Tensor:
        """Return each point's posterior mean position along the path.

        `members` lists the points that make up the path. Where noise leaves a position in doubt,
        the posterior mean is nearer the truth than the position of best fit is.
        """
        points = points - points[members].mean(0)
        own = self._points[order]
        smoother = self._smoother(order)
        curve = smoother @ own
        leverages = smoother.diagonal()
        # A member of the path is compared with the leave-one-out curve.
        influences = points.new_zeros(len(points), len(order)).index_copy_(
            0, members[order], smoother
        )
        squares = torch.cdist(points, curve).square() / (1 - influences).clamp(min=1e-3).square()
        residuals = (own - curve) / (1 - leverages[:, None]).clamp(min=1e-3)
        variance = residuals.square().mean(0).max().clamp(min=1e-300)
        steps = torch.arange(len(order), dtype=points.dtype, device=CPU)
        return (squares / (-2 * variance)).softmax(1) @ steps

    def _smoother(self, order: Tensor) -> Tensor:
        gains = 1 - 1 / self._spectra[self._costs(order[None]).argmin()]
        return (self._cosines.T * gains) @ self._cosines

    def refined(self, order: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Improve an ordering by local search. With a generator, try the costly moves too."""
        for _ in range(_ROUNDS):
            points = self._points[order]
            smoother = self._smoother(order)
            # Each point is compared with the leave-one-out curve, or it would never move.
            curve = smoother @ points
            own = smoother.diagonal()
            left_out = (curve - own[:, None] * points) / (1 - own[:, None]).clamp(min=1e-3)
            distances = torch.cdist(points, left_out)
            steps = torch.arange(len(order), device=CPU)
            moves = [steps, assign(distances.square())]
            moves.append((distances.argmin(1) + steps / len(order)).argsort(stable=True))
            trials = order[torch.stack(moves)]
            best = int(self.roughness(trials).argmin())
            if not best and generator is not None:
                trials = self._screened(order[rearrangements(points, generator)], smoother)
                trials = torch.cat([order[None], trials])
                best = int(self.roughness(trials).argmin())
            if not best:
                break
            order = trials[best]
        return order

    def _screened(self, orders: Tensor, smoother: Tensor) -> Tensor:
        """Return the few orderings that the current smoother fits best in the first coordinates."""
        points = self._points[:, :_SCREENED_COORDINATES].float()[orders.T].flatten(1)
        left = (points - smoother.float() @ points).mul_(points).view(*orders.T.shape, -1)
        return orders[left.sum((0, 2)).argsort(stable=True)[:_TRIED]]


def rising(orders: Tensor, reference: Tensor) -> Tensor:
    """Reverse those orderings that run against the direction of `reference`."""
    ramp = torch.linspace(-1, 1, orders.shape[-1], dtype=torch.float64, device=CPU)
    falls = invert(reference)[orders].double() @ ramp < 0
    return torch.where(falls[..., None], orders.flip(-1), orders)
