"""A finished fit as a layer."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsmooth._core.runtime import plain_arithmetic, without_autocast
from torchsmooth._families.rows.known import KnownRows
from torchsmooth._inputs import settings
from torchsmooth._paper.batched import check_batch
from torchsmooth._result.estimate import Estimate
from torchsmooth._result.extension.posterior import extended
from torchsmooth._result.extension.prior import SlicePrior
from torchsmooth.nn._base import masked
from torchsmooth.nn._fitted import FittedModule, check_fit
from torchsmooth.nn._parts import in_parts

# These buffers exist only if the fit was to a table.
_NEAR = [f"near_{name}" for name in KnownRows._fields]


class FrozenDenoiser(FittedModule):
    """Denoises and completes each sample with what a fit has learned, as `fit.extend` does.

    A sample is a new slice of `mode`, so the input has the shape (*batch, *the fit's other sizes).
    The layer has no parameters. Gradients pass to the input, and everything that was learned is in
    the `state_dict`.

    Args:
        fit: Any `Estimate`, or None for a layer that `load_state_dict` will fill.
        fill: Leave the observed values as they are, and fill only the gaps. Like any option of a
            layer, it is not in the `state_dict`.

    Examples:
        >>> import torchsmooth as ts
        >>> y = ts.simulate(1, (40, 10, 12)).y
        >>> layer = ts.nn.FrozenDenoiser(ts.borda(y[:32], 1, 2))
        >>> layer(y[32:]).shape
        torch.Size([8, 10, 12])
    """

    _STATE_VERSION = 2  # version 1 has no nearest rows
    fill = False  # for pickles that lack it

    def __init__(
        self, fit: Estimate | None = None, mode: int | str = 0, *, fill: bool = False
    ) -> None:
        super().__init__()
        self.fill = fill
        check_fit(fit)
        with plain_arithmetic():
            axis = settings.check_mode(mode, "mode", fit.modes) if fit else 0
            known = fit and fit._known_slices(axis)
        if fit and fit._neighbours and fit._neighbours.mode == axis:
            for name, tensor in zip(_NEAR, fit._neighbours.rows, strict=True):
                self.register_buffer(name, tensor.clone())
        for name in SlicePrior._fields:
            self.register_buffer(
                name, getattr(known.prior, name).clone() if known else torch.empty(0)
            )
        self._make_limits_finite()

    def forward(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """Denoise y. A cell is missing if it is NaN, or if the broadcast `mask` is False."""
        shape = self._sample_shape()
        with without_autocast(y):
            if tuple(y.shape[-len(shape) :]) != shape:
                raise ValueError(
                    f"y must end in a sample's shape {shape}, but has shape {tuple(y.shape)}"
                )
            check_batch(y, mask, len(shape))
            # The batch stays whole, since samples with the same gaps share their factorisations.
            return self._as_output(in_parts(self._denoised, y, mask, order=None))

    @property
    def _prior(self) -> SlicePrior:
        return SlicePrior(*[getattr(self, name) for name in SlicePrior._fields])

    def _denoised(self, y: Tensor, mask: Tensor | None) -> Tensor:
        prior = self._prior
        y = masked(y, mask)
        estimates = extended(prior, slices := y.reshape(-1, *prior.mean.shape))[0]
        if hasattr(self, _NEAR[0]):
            rows = KnownRows(*[getattr(self, name) for name in _NEAR])
            estimates = rows.mixed_into(estimates, slices).clamp(*prior.limits)
        estimates = estimates.reshape(y.shape).to(y.dtype)
        return estimates.where(y.isnan(), y) if self.fill else estimates

    def _load_from_state_dict(self, state: Mapping[str, Tensor], prefix: str, *rest: Any) -> None:
        for name in _NEAR:
            if prefix + name in state:
                self.register_buffer(name, self.get_buffer("mean").new_empty(0))
            elif hasattr(self, name):
                delattr(self, name)
        super()._load_from_state_dict(state, prefix, *rest)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.get_buffer('mean').shape)}, fill={self.fill}"
