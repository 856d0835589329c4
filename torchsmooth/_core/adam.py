"""Adam (Kingma and Ba, 2015) on named tensors that share one flat vector.

A step is a dozen operations however many tensors there are. `torch.optim` would also cost every
process about a second of imports.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

_SECOND_MOMENT_DECAY = 0.99
# Objectives are log densities. A slope far below this says nothing, and may be only rounding, so it
# must not be scaled up to a full step.
_EPSILON = 0.03
# The rate is constant for this share of the steps. Then it falls, and the iterates are averaged.
_STEADY_SHARE = 0.55
_LAST_RATE = 0.2  # relative to the initial learning rate


@contextmanager
def differentiable() -> Iterator[None]:
    """Enable autograd inside the block, whatever the caller has set."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


class Ascent:
    """Maximises an objective plus zero-mean Gaussian log priors with the named `precisions`.

    The parameters come in groups, which may share names.
    """

    def __init__(
        self,
        start: Sequence[Mapping[str, Tensor]],
        precisions: Mapping[str, float],
        rate: float,
        steps: int,
        momentum: float,
    ) -> None:
        self._shapes = [{name: x.shape for name, x in group.items()} for group in start]
        named = [pair for group in start for pair in group.items()]
        self._flat = torch.cat([x.flatten() for _, x in named]).requires_grad_()
        priors = [x.new_full((x.numel(),), precisions.get(name, 0.0)) for name, x in named]
        self._precisions = torch.cat(priors)
        self._sizes = [len(x) for x in priors]
        self._mean = torch.zeros_like(self._flat)
        self._square = torch.zeros_like(self._flat)
        self._average = self._flat.detach().clone()
        self._gradient_sum = self._precisions.new_zeros(())
        self._rate = rate
        self._steps = steps
        self._momentum = momentum
        self._taken = 0

    def current(self) -> list[dict[str, Tensor]]:
        return self._named(self._flat)

    def result(self) -> list[dict[str, Tensor]]:
        """Return the average of the last iterates, which is far less noisy than the last one."""
        return self._named(self._average)

    @property
    def stayed_finite(self) -> bool:
        """Whether all gradients were finite. Entries that were not have been treated as zero."""
        return bool(self._gradient_sum.isfinite())

    def _named(self, flat: Tensor) -> list[dict[str, Tensor]]:
        parts = iter(flat.split(self._sizes))
        return [
            {name: next(parts).view(shape) for name, shape in each.items()} for each in self._shapes
        ]

    def step(self, outputs: Sequence[Tensor], gradients: Sequence[Tensor]) -> None:
        """Take one step, given the objective's `gradients` with respect to `outputs`.

        The outputs must have been computed from `current()`.
        """
        # Passing output gradients to autograd would import SymPy, which costs half a second and 40
        # MB.
        joined = (torch.cat([x.flatten() for x in each]) for each in (outputs, gradients))
        (gradient,) = torch.autograd.grad(torch.dot(*joined), self._flat)
        with torch.no_grad():
            self._gradient_sum += gradient.sum()
            gradient = gradient.addcmul(self._precisions, self._flat, value=-1).nan_to_num_(0, 0, 0)
            left = (1 - self._taken / self._steps) / (1 - _STEADY_SHARE)
            self._taken += 1
            self._mean.lerp_(gradient, 1 - self._momentum)
            self._square.lerp_(gradient.square_(), 1 - _SECOND_MOMENT_DECAY)
            rate = self._rate * min(1.0, left + _LAST_RATE) / (1 - self._momentum**self._taken)
            rate *= (1 - _SECOND_MOMENT_DECAY**self._taken) ** 0.5
            self._flat.addcdiv_(self._mean, self._square.sqrt().add_(_EPSILON), value=rate)
            # Later steps count for more, in proportion to their number.
            self._average.lerp_(
                self._flat, 2 / max(2, self._taken - _STEADY_SHARE * self._steps + 1)
            )
